//! The seam where the stub server stands in for upstreams or records them, unknown to the core.

use std::{net::SocketAddr, path::Path, sync::Arc};

use futures::future::BoxFuture;
use http::HeaderName;

use crate::{Request, Response, Result, runtime::keep::Keep};

pub(crate) trait Doubles: Send + Sync {
    /// What answers in place of the upstream `name`, which may have asked for the folder `stubs`.
    fn stand_in(&self, name: &str, stubs: Option<&Path>, keep: &Keep) -> Result<Option<Arc<dyn Double>>>;

    /// What is shown the traffic of the upstream `name`.
    fn tap(&self, name: &str, keep: &Keep) -> Result<Option<Arc<dyn Tap>>>;
}

/// A server on loopback that takes an upstream's place.
pub(crate) trait Double: Send + Sync {
    fn address(&self) -> SocketAddr;

    /// Starts serving, unless it has already.
    fn start(&self) -> Result<()>;

    /// Answers a call to its admin API.
    fn admin(&self, request: Request) -> BoxFuture<'_, Response>;
}

pub(crate) trait Tap: Send + Sync {
    /// Both bodies are buffered. `telling` names the headers that templates set.
    fn record(&self, request: Request, telling: &[HeaderName], response: &Response);
}
