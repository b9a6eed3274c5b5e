//! What is known of a host, for people and for metrics.

use std::time::Duration;

/// From best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum HostState {
    Up,
    /// Nothing has been sent to it yet.
    Untried,
    /// For this much longer.
    Ejected(Duration),
    /// It fails its health check.
    Unhealthy,
    /// The last try to connect, or to look up its name, failed.
    Unreachable,
}

impl HostState {
    pub(crate) fn is_up(self) -> bool {
        matches!(self, Self::Up | Self::Untried)
    }
}
