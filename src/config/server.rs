//! `[server]`.

use std::{num::NonZeroUsize, path::PathBuf, time::Duration};

use serde::Deserialize;

use super::{Errors, Header, List, Listen, Network, Size, Switch, Time, Verb};
use crate::data::url_path::Slashes;

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Server {
    /// Where to listen. Default "127.0.0.1:8080".
    pub(crate) listen: Listen,
    /// I/O threads. Default: the cores available.
    pub(crate) threads: Option<NonZeroUsize>,
    /// A path that answers `OK` before routing, or false. Default "/status".
    pub(crate) heartbeat: Switch<String>,
    /// From the end of the request to the start of the reply. Default "15s".
    pub(crate) timeout: Time,
    /// The largest request body that is buffered. Default "10MiB".
    pub(crate) max_body: Size,
    /// The largest upstream reply that is buffered, once decoded. Default "32MiB".
    pub(crate) max_response: Size,
    /// All the bodies that are in memory at once. Default "512MiB", or the largest `max_body` or `max_response`.
    pub(crate) max_buffered: Option<Size>,
    /// The memory that all adapters' caches share. Default "64MiB".
    pub(crate) max_cache: Size,
    /// How long a client has to send a request's head. Default "10s".
    pub(crate) header_timeout: Time,
    /// How long a connection or a body may stand still. Default "75s".
    pub(crate) idle_timeout: Time,
    /// Requests in flight. Default 10000.
    pub(crate) max_requests: NonZeroUsize,
    /// How long requests in flight have to finish after SIGTERM. Default "25s".
    pub(crate) drain: Time,
    /// Whether repeated slashes in a path count as one. Default true.
    pub(crate) merge_slashes: bool,
    /// Whether an HTTP/1 pass-through keeps the letter case of header names, both ways. Default false.
    pub(crate) preserve_header_case: bool,
    /// Whether replies carry `Server-Timing`. Default false.
    pub(crate) server_timing: bool,
    /// Writes a line for each request to stdout. Default false.
    pub(crate) access_log: Switch<LogFormat>,
    /// The proxies whose `X-Forwarded-*` headers are believed.
    pub(crate) trusted_proxies: List<Network>,
    /// Serves HTTPS.
    pub(crate) tls: Option<Tls>,
    /// A plain listener that sends clients on to HTTPS, such as "0.0.0.0:80".
    pub(crate) redirect: Option<Listen>,
    /// Compresses replies for clients that accept it. Default false.
    pub(crate) compression: bool,
    /// Lets pages from other origins call the gateway.
    pub(crate) cors: Option<Cors>,
    /// Gives errors a format of your own.
    pub(crate) errors: Option<Errors>,
}

impl Default for Server {
    fn default() -> Self {
        let seconds = |seconds| Time(Duration::from_secs(seconds));
        Self {
            listen: Listen(([127, 0, 0, 1], 8080).into()),
            threads: None,
            heartbeat: Switch::Flag(true),
            timeout: seconds(15),
            max_body: Size(10 << 20),
            max_response: Size(32 << 20),
            max_buffered: None,
            max_cache: Size(64 << 20),
            header_timeout: seconds(10),
            idle_timeout: seconds(75),
            max_requests: const { NonZeroUsize::new(10_000).unwrap() },
            drain: seconds(25),
            merge_slashes: true,
            preserve_header_case: false,
            server_timing: false,
            access_log: Switch::Flag(false),
            trusted_proxies: List::default(),
            tls: None,
            redirect: None,
            compression: false,
            cors: None,
            errors: None,
        }
    }
}

impl Server {
    pub(crate) fn slashes(&self) -> Slashes {
        if self.merge_slashes { Slashes::Merged } else { Slashes::Kept }
    }

    pub(crate) fn heartbeat(&self) -> Option<&str> {
        match &self.heartbeat {
            Switch::Flag(on) => on.then_some("/status"),
            Switch::Value(path) => Some(path),
        }
    }
}

#[derive(Clone, Copy, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogFormat {
    Text,
    Json,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a table with `cert` and `key`, `certs` or `acme`")]
pub(crate) struct Tls {
    /// The certificate chain, in PEM.
    pub(crate) cert: Option<PathBuf>,
    /// The private key, in PEM.
    pub(crate) key: Option<PathBuf>,
    /// More certificates. A client gets the one that has the name it asks for.
    #[serde(default)]
    pub(crate) certs: List<CertAndKey>,
    /// Gets a certificate from an ACME authority, and renews it.
    pub(crate) acme: Option<Acme>,
    /// Requires client certificates signed by this CA.
    pub(crate) client_ca: Option<PathBuf>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a table with `cert` and `key`")]
pub(crate) struct CertAndKey {
    /// The certificate chain, in PEM.
    pub(crate) cert: PathBuf,
    /// The private key, in PEM.
    pub(crate) key: PathBuf,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a table with `domains`")]
pub(crate) struct Acme {
    /// The names that the certificate is for.
    pub(crate) domains: List<String>,
    /// The address at which the authority can reach you.
    pub(crate) email: Option<String>,
    /// The URL of the authority's directory. Default: Let's Encrypt's.
    pub(crate) directory: Option<String>,
    /// The CA that has signed the authority's own HTTPS certificate, in PEM. Default: the system's.
    pub(crate) ca: Option<PathBuf>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a table with `origins`")]
pub(crate) struct Cors {
    /// Origins such as `https://app.example.com` or `https://*.example.com`, or "*".
    pub(crate) origins: List<String>,
    /// Default: whichever the browser asks for.
    pub(crate) methods: Option<List<Verb>>,
    /// The request headers to allow. Default: whichever the browser asks for.
    pub(crate) headers: Option<List<Header>>,
    /// Reply headers that a page may read, besides the gateway's own.
    #[serde(default)]
    pub(crate) expose_headers: List<Header>,
    /// How long a browser may keep the answer to a preflight. Default "10m".
    pub(crate) max_age: Option<Time>,
    /// Whether cookies may be sent. Default false.
    #[serde(default)]
    pub(crate) credentials: bool,
}
