//! `[mergers.NAME]`.

use indexmap::IndexMap;
use serde::Deserialize;

use super::{AnyValue, Header, List, RateLimit, Time, Verb};

#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default)]
pub(crate) struct Merger {
    /// "keyed" (the default), "merge", "concat", "only", "static", "jq", "first", "quorum", "stream",
    /// or a kind registered in code.
    pub(crate) kind: Option<String>,
    /// The regexes of the paths that it answers.
    pub(crate) route: Option<List<String>>,
    /// Default: all, but only GET if one of its own adapters sets `path`.
    pub(crate) methods: Option<List<Verb>>,
    /// A higher priority is tried first. Default 0.
    pub(crate) priority: Option<i64>,
    /// In place of `server.timeout`.
    pub(crate) timeout: Option<Time>,
    /// Templates for headers of the reply.
    pub(crate) headers: IndexMap<String, String>,
    /// Upstream headers to pass on.
    pub(crate) relay_headers: List<Header>,
    /// The name of an `[auth]` table.
    pub(crate) auth: Option<String>,
    /// Refuses callers that ask too often.
    pub(crate) rate_limit: Option<RateLimit>,
}

/// It is read before the merger's kind is made, which needs the captures.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub(crate) struct Endpoints {
    /// Such as "GET /users/{id}", in place of `route` and `methods`.
    pub(crate) endpoint: Option<List<String>>,
}

/// The keys that a kind registered in code may claim for itself.
#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default)]
pub(crate) struct MergerExtras {
    /// The `host`, `header` and `query` values that the request must have.
    pub(crate) r#match: Option<AnyValue>,
}
