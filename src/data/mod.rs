//! Data and text, with no knowledge of requests or sockets.

pub(crate) mod charset;
#[cfg(feature = "tls")]
pub(crate) mod der;
#[cfg(any(feature = "cli", feature = "stubs"))]
pub(crate) mod document;
pub(crate) mod form;
#[cfg(test)]
pub(crate) mod fuzz;
pub(crate) mod host_pattern;
#[cfg(feature = "jq")]
pub(crate) mod jq;
pub(crate) mod json;
pub(crate) mod redact;
pub(crate) mod rendezvous;
pub(crate) mod spelling;
pub(crate) mod template;
pub(crate) mod url_path;
pub(crate) mod url_reference;
#[cfg(feature = "tls")]
pub(crate) mod x509;
#[cfg(feature = "xml")]
pub(crate) mod xml;
#[cfg(any(feature = "cli", feature = "stubs"))]
pub(crate) mod yaml;

#[cfg(feature = "jq")]
pub(crate) use self::jq::Library as JqLibrary;

/// Without the `jq` feature there are no definitions.
#[cfg(not(feature = "jq"))]
#[derive(Default)]
pub(crate) struct JqLibrary {}
