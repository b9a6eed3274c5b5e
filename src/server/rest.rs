//! Frees the buffers of an HTTP/1 connection that is idle.
//!
//! hyper keeps 16 KiB for each, and more after an upload. So a connection that is not busy has its socket taken back
//! between requests, and is served anew when bytes come. hyper does not say when it is idle, so its reply and its
//! writes are followed.

use std::{
    pin::Pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll},
    time::Duration,
};

use super::Connection;
use crate::Body;

/// An upload of up to this size leaves the buffer small.
pub(super) const SMALL_UPLOAD: usize = 32 << 10;

/// A client that pauses for less between requests is busy, and keeps its buffers.
pub(super) const SHORT_PAUSE: Duration = Duration::from_millis(100);

pub(super) enum Stop {
    Ended(hyper::Result<()>),
    Idle,
}

pub(super) fn poll_until_idle(
    served: &mut (impl Future<Output = hyper::Result<()>> + Unpin),
    connection: &Connection,
    cx: &mut Context<'_>,
) -> Poll<Stop> {
    let mut idle_after = None;
    loop {
        if let Poll::Ready(ended) = Pin::new(&mut *served).poll(cx) {
            return Poll::Ready(Stop::Ended(ended));
        }
        if !connection.should_rest.load(Relaxed) {
            return Poll::Pending;
        }
        let state = connection.activity.state();
        if !state.is_between_requests() {
            return Poll::Pending;
        }
        // hyper may have yielded just before it would close the connection, so it is polled once more.
        if idle_after.replace(state.requests) == Some(state.requests) {
            connection.should_rest.store(false, Relaxed);
            return Poll::Ready(Stop::Idle);
        }
    }
}

/// Notes when hyper has taken all of a reply. One that is in one buffer is taken along with its head.
pub(super) fn follow_reply(body: &mut Body, connection: &Arc<Connection>) {
    if body.is_in_one_buffer() {
        return;
    }
    let mut state = connection.activity.state();
    if state.expects_heads {
        state.replying += 1;
        *body = std::mem::take(body).with_guard(Replying(connection.clone()));
    }
}

struct Replying(Arc<Connection>);

impl Drop for Replying {
    fn drop(&mut self) {
        self.0.activity.state().replying -= 1;
    }
}
