//! A route's own `idle_timeout`, which may be shorter or longer than its connection's.

use std::{
    collections::BTreeMap,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderValue, StatusCode, header};
use http_body::{Body as HttpBody, SizeHint};
use parking_lot::Mutex;
use tokio::time::{Sleep, sleep};

use super::body::Polled;
use crate::{Body, Error};

/// The idle timeouts of the bodies that one connection is carrying, each with how many have it.
#[derive(Clone, Default)]
pub(crate) struct IdleTimeouts(Arc<Mutex<BTreeMap<Duration, usize>>>);

impl IdleTimeouts {
    pub(crate) fn longest(&self, at_least: Duration) -> Duration {
        self.0.lock().last_key_value().map_or(at_least, |(longest, _)| at_least.max(*longest))
    }

    /// The body fails if it stalls for `timeout`, and while it lives its connection waits at least as long.
    pub(crate) fn apply(&self, timeout: Duration, body: Body) -> Body {
        if !body.is_streamed() {
            return body;
        }
        *self.0.lock().entry(timeout).or_default() += 1;
        Body::boxed(Timed { body, timeout, stall: Stall::default(), connection: self.clone() })
    }
}

/// Times the wait for a body's next frame.
#[derive(Default)]
pub(crate) struct Stall(Option<Pin<Box<Sleep>>>);

impl Stall {
    pub(crate) fn watch(&mut self, polled: Polled, timeout: impl FnOnce() -> Duration, cx: &mut Context<'_>) -> Polled {
        if polled.is_ready() {
            self.0 = None;
            return polled;
        }
        ready!(self.0.get_or_insert_with(|| Box::pin(sleep(timeout()))).as_mut().poll(cx));
        let stalled = Error::refuse(StatusCode::REQUEST_TIMEOUT, "the body stalled for longer than idle_timeout");
        Poll::Ready(Some(Err(stalled.with_header(header::CONNECTION, HeaderValue::from_static("close")))))
    }
}

struct Timed {
    body: Body,
    timeout: Duration,
    stall: Stall,
    connection: IdleTimeouts,
}

impl HttpBody for Timed {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        this.stall.watch(Pin::new(&mut this.body).poll_frame(cx), || this.timeout, cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Timed {
    fn drop(&mut self) {
        let mut timeouts = self.connection.0.lock();
        timeouts.entry(self.timeout).and_modify(|count| *count -= 1);
        timeouts.retain(|_, count| *count > 0);
    }
}
