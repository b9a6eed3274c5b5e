//! `[mcp]`.

use serde::Deserialize;

use super::{List, Network, RateLimit, Switch};

#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default)]
pub(crate) struct Mcp {
    /// Where the tools are served. Default "/mcp".
    pub(crate) path: Option<String>,
    /// The server's name, which clients show. Default "tom".
    pub(crate) name: Option<String>,
    /// What a model is told of the tools as a whole.
    pub(crate) instructions: Option<String>,
    /// The `[auth]` tables that guard the whole endpoint, of which any one will do.
    pub(crate) auth: Option<Switch<List<String>>>,
    /// One limit or several on the endpoint's messages, or false for none.
    pub(crate) rate_limit: Option<Switch<List<RateLimit>>>,
    /// The only networks whose clients are admitted, or false for all.
    pub(crate) allow_ips: Option<Switch<List<Network>>>,
    /// Networks whose clients are refused, or false for none.
    pub(crate) deny_ips: Option<Switch<List<Network>>>,
    /// The endpoint's URL as clients know it. Default: `path` on the request's host.
    pub(crate) url: Option<String>,
}
