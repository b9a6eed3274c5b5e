//! What a connection's socket, bodies and requests share.

use std::sync::{Arc, atomic::AtomicBool};

use super::{activity::Activity, batch_limiter::BatchLimiter};
use crate::message::peer::Peer;

pub(crate) struct Connection {
    pub(crate) peer: Peer,
    pub(super) activity: Activity,
    pub(super) batch_limiter: Option<Arc<BatchLimiter>>,
    /// hyper's buffers are to be freed as soon as the connection is idle.
    pub(super) should_rest: AtomicBool,
}

#[cfg(feature = "stubs")]
impl Connection {
    /// The bytes that began the current request. Of a pipelined or HTTP/2 request there are none.
    pub(crate) fn take_head(&self) -> Vec<u8> {
        self.activity.state().head.as_mut().map(std::mem::take).unwrap_or_default()
    }

    pub(crate) fn inject_fault(&self, how: super::ConnectionFault) {
        self.activity.state().fault = Some(how);
    }
}
