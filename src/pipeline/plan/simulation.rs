//! The seam where `tom test` stands in for upstreams and for token issuers.

use crate::{Json, Response, Result, upstream::Outgoing};

pub(crate) trait Simulation: Send + Sync {
    /// The upstream's answer to one try of a call, whose body is buffered.
    fn answer(&self, adapter: &str, kind: &str, request: &Outgoing) -> Result<Response>;

    /// The claims of a token that counts as verified.
    fn claims(&self) -> Option<Json>;
}
