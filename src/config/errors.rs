//! `[server.errors]`, and a merger's `errors`.

use serde::Deserialize;

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a table with `jq`, `content_type` or `upstream`")]
pub(crate) struct Errors {
    /// A jq program that turns each problem document into the body to send.
    pub(crate) jq: Option<String>,
    /// The media type of what `jq` gives. Default "application/json".
    pub(crate) content_type: Option<String>,
    /// What a client gets of an upstream's 4xx in a composed reply. Default "relay".
    pub(crate) upstream: Option<UpstreamErrors>,
}

#[derive(Clone, Copy, Default, Deserialize, PartialEq)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub(crate) enum UpstreamErrors {
    #[default]
    Relay,
    Problem,
}
