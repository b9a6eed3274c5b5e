//! `[admin]`, `[redis]` and `[telemetry]`.

use std::path::PathBuf;

use serde::Deserialize;

use super::{List, Listen};

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(crate) struct Admin {
    /// Where to serve metrics and the console.
    pub(crate) listen: Listen,
    /// A bearer token. Required beyond loopback.
    pub(crate) token: Option<String>,
    /// Keeps the start of each call's headers and body for the console, with credentials masked. Default false.
    #[serde(default)]
    pub(crate) inspect: bool,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(crate) struct Redis {
    /// Such as `redis://127.0.0.1:6379`, or `rediss://` for TLS. For a cluster, one node or several.
    pub(crate) url: List<String>,
    /// The CA to trust in place of the system's, in PEM.
    pub(crate) ca: Option<PathBuf>,
    /// A client certificate, in PEM.
    pub(crate) cert: Option<PathBuf>,
    /// The client certificate's key, in PEM.
    pub(crate) key: Option<PathBuf>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(crate) struct Telemetry {
    /// An OTLP/HTTP collector. Default: OTEL_EXPORTER_OTLP_ENDPOINT, or else `http://localhost:4318`.
    pub(crate) otlp: Option<String>,
    /// The `service.name` of the spans. Default: OTEL_SERVICE_NAME, or else "tom".
    pub(crate) service: Option<String>,
}
