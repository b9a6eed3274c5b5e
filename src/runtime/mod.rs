//! What the process lends to everything above: threads, state that outlives a reload, and TLS.

pub(crate) mod batched_stream;
pub(crate) mod batching;
pub(crate) mod cpu;
pub(crate) mod descriptors;
pub(crate) mod event_loops;
#[cfg(any(feature = "jwt", feature = "oauth2"))]
pub(crate) mod memo;
pub(crate) mod registry;
#[cfg(feature = "jwt")]
pub(crate) mod signer;
#[cfg(feature = "tls")]
pub(crate) mod tls;

use std::{
    pin::pin,
    task::{Context, Poll, Waker},
};

/// Tokio's budget is lifted, since a yield that it forced would pass for a socket that has nothing to read.
pub(crate) fn poll_once<T>(future: impl Future<Output = T>, waker: &Waker) -> Poll<T> {
    pin!(tokio::task::coop::unconstrained(future)).poll(&mut Context::from_waker(waker))
}
