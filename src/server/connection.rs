//! What a connection's socket, bodies and requests share.

use std::sync::Arc;

use super::{activity::Activity, gate::Gate};
use crate::message::peer::Peer;

pub(crate) struct Connection {
    pub(crate) peer: Peer,
    pub(super) activity: Activity,
    pub(super) gate: Option<Arc<Gate>>,
}

#[cfg(feature = "stubs")]
impl Connection {
    pub(crate) fn sabotage(&self, how: super::Sabotage) {
        self.activity.state().sabotage = Some(how);
    }
}
