//! A client's body, which may not stall for longer than `idle_timeout`.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http::{HeaderValue, StatusCode, header};
use http_body::{Body as HttpBody, SizeHint};
use hyper::body::Incoming;
use tokio::time::{Sleep, sleep};

use super::Connection;
use crate::{Body, Error, message::body::Polled};

pub(super) fn guard(body: Incoming, connection: &Arc<Connection>) -> Body {
    if body.is_end_stream() {
        return Body::default();
    }
    connection.activity.state().uploading += 1;
    Body::boxed(Guarded { body, connection: connection.clone(), stall: None, has_ended: false })
}

struct Guarded {
    body: Incoming,
    connection: Arc<Connection>,
    stall: Option<Pin<Box<Sleep>>>,
    has_ended: bool,
}

impl HttpBody for Guarded {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        if let Poll::Ready(frame) = Pin::new(&mut this.body).poll_frame(cx) {
            (this.stall, this.has_ended) = (None, frame.is_none());
            let broken = |cause| Error::bad_request("the request's body broke off").because(cause);
            return Poll::Ready(frame.map(|frame| frame.map_err(broken)));
        }
        ready!(
            this.stall.get_or_insert_with(|| Box::pin(sleep(this.connection.activity.idle_timeout))).as_mut().poll(cx)
        );
        let stalled =
            Error::refuse(StatusCode::REQUEST_TIMEOUT, "the request's body stalled for longer than idle_timeout");
        Poll::Ready(Some(Err(stalled.with_header(header::CONNECTION, HeaderValue::from_static("close")))))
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
        state.uploading -= 1;
        state.has_unread_input |= !self.has_ended && !self.body.is_end_stream();
    }
}
