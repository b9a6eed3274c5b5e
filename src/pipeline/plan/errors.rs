//! What a client is sent for an error.

use std::sync::Arc;

use http::HeaderValue;

use super::Program;
use crate::config::UpstreamErrors;

#[derive(Clone, Default)]
pub(crate) struct Errors {
    /// With none, problem documents go as they are.
    pub(crate) format: Option<Arc<ErrorFormat>>,
    pub(crate) upstream: UpstreamErrors,
}

pub(crate) struct ErrorFormat {
    pub(crate) program: Program,
    pub(crate) content_type: HeaderValue,
}
