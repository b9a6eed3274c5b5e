//! A host as one of an upstream's.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use super::{
    Host, HostState,
    balance::{Candidate, Fitness},
};

pub(crate) struct Member {
    pub(crate) host: Arc<Host>,
    pub(super) failed_probe: AtomicBool,
}

impl Member {
    pub(super) fn new(host: Arc<Host>) -> Self {
        Self { host, failed_probe: AtomicBool::new(false) }
    }

    pub(crate) fn state(&self) -> HostState {
        let state = self.host.state();
        if self.failed_probe.load(Relaxed) { state.max(HostState::Unhealthy) } else { state }
    }

    pub(super) fn is_well(&self) -> bool {
        !self.failed_probe.load(Relaxed) && self.host.is_well()
    }

    pub(super) fn as_candidate(&self, index: usize) -> Candidate {
        let condition = self.host.condition();
        Candidate {
            index,
            fitness: if self.failed_probe.load(Relaxed) { Fitness::Down } else { condition.fitness },
            load: self.host.load(),
            is_suspect: condition.is_suspect,
        }
    }
}
