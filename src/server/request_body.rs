//! A client's body, which may not stall for longer than `idle_timeout`.

use std::{
    pin::Pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll},
};

use bytes::Bytes;
use http_body::{Body as HttpBody, SizeHint};
use hyper::body::Incoming;

use super::{Connection, rest::SMALL_UPLOAD};
use crate::{
    Body, Error,
    message::{body::Polled, idle::Stall},
};

pub(super) fn guard(body: Incoming, connection: &Arc<Connection>) -> Body {
    if body.is_end_stream() {
        return Body::default();
    }
    connection.activity.state().uploading += 1;
    Body::boxed(Guarded {
        body,
        connection: connection.clone(),
        stall: Stall::default(),
        has_ended: false,
        received: 0,
    })
}

struct Guarded {
    body: Incoming,
    connection: Arc<Connection>,
    stall: Stall,
    has_ended: bool,
    received: usize,
}

impl HttpBody for Guarded {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        let broken = |cause| Error::bad_request("the request's body broke off").because(cause);
        let polled = Pin::new(&mut this.body).poll_frame(cx).map_err(broken);
        if let Poll::Ready(Some(Ok(frame))) = &polled {
            this.received = this.received.saturating_add(frame.data_ref().map_or(0, Bytes::len));
        }
        this.has_ended = matches!(polled, Poll::Ready(None));
        this.stall.watch(polled, || this.connection.activity.idle_timeout(), cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Guarded {
    fn drop(&mut self) {
        let mut state = self.connection.activity.state();
        if self.received > SMALL_UPLOAD {
            self.connection.should_rest.store(true, Relaxed);
        }
        state.uploading -= 1;
        state.has_unread_input |= !self.has_ended && !self.body.is_end_stream();
    }
}
