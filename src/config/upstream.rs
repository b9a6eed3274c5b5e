//! `[upstreams.NAME]`.

use std::{
    num::{NonZeroU32, NonZeroUsize},
    path::PathBuf,
};

use indexmap::IndexMap;
use serde::Deserialize;

use super::{AnyValue, Header, List, Switch, Time, Token};

#[derive(Debug, Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Upstream {
    /// One host or several, as URLs or `name:port`. A URL's path is a prefix.
    pub(crate) host: List<String>,
    /// A folder of stubs that stands in for the hosts.
    pub(crate) stubs: Option<PathBuf>,
    /// A template whose value picks the host, or the upstream in `split` or `choose`.
    pub(crate) by: Option<String>,
    /// Other upstreams with their weights, in place of `host`.
    pub(crate) split: Option<IndexMap<String, f64>>,
    /// Values of `by`, or "*" for any other, each with the upstream that it leads to, in place of `host`.
    pub(crate) choose: Option<IndexMap<String, String>>,
    /// Sends `Authorization` and `Cookie` up in composed replies too.
    pub(crate) forward_credentials: bool,
    /// Probes each host, and passes over those that fail.
    pub(crate) health: Option<Health>,
    /// Passes over a host or address whose calls keep failing. Default true.
    pub(crate) eject: Option<Switch<Eject>>,
    /// Stops calling an upstream that keeps failing.
    pub(crate) breaker: Option<Breaker>,
    /// The CA to trust in place of the system's, in PEM.
    pub(crate) ca: Option<PathBuf>,
    /// A client certificate, in PEM.
    pub(crate) cert: Option<PathBuf>,
    /// The client certificate's key, in PEM.
    pub(crate) key: Option<PathBuf>,
    /// The name for TLS and for `Host`. Default: the one in `host`.
    pub(crate) server_name: Option<String>,
    /// Gets a token from an issuer, and sends it with every call.
    pub(crate) oauth2: Option<OAuth2>,
    /// Signs a token, and sends it with every call.
    pub(crate) token: Option<Token>,
    /// For "grpc" adapters: `.proto` files, or a descriptor set. Default: server reflection.
    pub(crate) proto: List<PathBuf>,
    /// The folders in which imports are looked for. Default: those above each `proto`.
    pub(crate) proto_path: List<PathBuf>,
    /// The upstream's OpenAPI or Swagger file, to which `tom check` holds its adapters.
    pub(crate) openapi: Option<PathBuf>,
    /// Speaks HTTP/2.
    pub(crate) http2: bool,
    /// Default "5s".
    pub(crate) connect_timeout: Option<Time>,
    /// Calls at once to each host. Further ones wait their turn.
    pub(crate) max_connections: Option<NonZeroUsize>,
    /// Requests that may wait for this upstream at once. Further ones get 503.
    pub(crate) max_requests: Option<NonZeroUsize>,
}

#[derive(Clone, Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a table with `token_url`, `client_id` and `client_secret`")]
pub(crate) struct OAuth2 {
    /// The issuer's token endpoint.
    pub(crate) token_url: String,
    /// The gateway's name at the issuer.
    pub(crate) client_id: String,
    /// The gateway's secret at the issuer.
    pub(crate) client_secret: String,
    /// The scopes to ask for.
    #[serde(default)]
    pub(crate) scopes: List<String>,
    /// The `audience` to ask for, which some issuers want.
    pub(crate) audience: Option<String>,
    /// Trades the caller's token for one that is meant for this upstream. Default false.
    #[serde(default)]
    pub(crate) exchange: bool,
    /// Further fields of the request for a token.
    #[serde(default)]
    pub(crate) params: IndexMap<String, List<String>>,
    /// How the secret is sent. Default: "basic", and "post" if that is refused.
    pub(crate) auth: Option<ClientAuth>,
}

/// Where a request to an issuer has the gateway's name and secret.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub(crate) enum ClientAuth {
    Basic,
    Post,
}

/// The keys of an upstream that its adapters inherit.
#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default)]
pub(crate) struct UpstreamDefaults {
    /// Headers that each of its adapters sends.
    pub(crate) headers: IndexMap<String, List<String>>,
    /// The default for its adapters.
    pub(crate) timeout: Option<Time>,
    /// The default for its adapters.
    pub(crate) retries: Option<u32>,
    /// The default for its adapters.
    pub(crate) forward_headers: Option<Switch<List<Header>>>,
    /// The default for its adapters.
    #[allow(dead_code, reason = "it is checked here, and read as JSON")]
    on_status: IndexMap<String, AnyValue>,
}

#[derive(Clone, Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a table with `path`")]
pub(crate) struct Health {
    /// What to GET. Any status below 400 is healthy.
    pub(crate) path: String,
    /// Default "5s".
    pub(crate) interval: Option<Time>,
}

#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a table with `failures` and `cooldown`")]
pub(crate) struct Breaker {
    /// Failures and 5xx in a row that open it. Default 5.
    pub(crate) failures: Option<NonZeroU32>,
    /// How long it stays open before one call is tried. Default "10s".
    pub(crate) cooldown: Option<Time>,
}

#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a table with `failures` and `for`")]
pub(crate) struct Eject {
    /// Failures in a row after which a host is passed over. Default 5.
    pub(crate) failures: Option<NonZeroU32>,
    /// How long it is passed over the first time. That doubles each time, up to 5 minutes. Default "10s".
    #[serde(rename = "for")]
    pub(crate) first_for: Option<Time>,
}
