//! The seam where `tom test` stands in for upstreams and for token issuers.

use std::sync::Arc;

use crate::{Json, upstream::Transport};

pub(crate) trait Simulation: Send + Sync {
    /// What carries one adapter's calls, whose bodies are buffered.
    fn transport(self: Arc<Self>, adapter: &str, kind: Option<&str>) -> Arc<dyn Transport>;

    /// The claims of a token that counts as verified.
    fn claims(&self) -> Option<Json>;

    /// Fails the test that is running, and lets its request go on.
    #[cfg(feature = "schema")]
    fn fail_test(&self, why: String);
}
