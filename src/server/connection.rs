//! What a connection's socket, bodies and requests share.

use std::sync::Arc;

use super::{activity::Activity, batch_limiter::BatchLimiter};
use crate::message::peer::Peer;

pub(crate) struct Connection {
    pub(crate) peer: Peer,
    pub(super) activity: Activity,
    pub(super) batch_limiter: Option<Arc<BatchLimiter>>,
}

#[cfg(feature = "stubs")]
impl Connection {
    pub(crate) fn inject_fault(&self, how: super::ConnectionFault) {
        self.activity.state().fault = Some(how);
    }
}
