//! `gateway.toml` as it is written: one file for each section, and the strict reader they share.

mod access;
mod adapter;
mod defaults;
mod document;
mod errors;
mod findings;
mod jq;
#[cfg(feature = "mcp")]
mod mcp;
mod merger;
mod mistake;
#[cfg(feature = "oidc")]
mod oidc;
mod presets;
mod recovery;
#[cfg(all(test, feature = "default"))]
mod schema;
mod section;
mod server;
mod services;
mod signer;
mod source;
#[cfg(feature = "cli")]
mod standalone;
mod store;
mod upstream;
mod values;
mod variables;

#[cfg(feature = "mcp")]
pub(crate) use self::mcp::Mcp;
#[cfg(feature = "oidc")]
pub(crate) use self::oidc::{ClaimSource, Oidc};
#[cfg(feature = "cli")]
pub(crate) use self::standalone::read_standalone;
pub(crate) use self::{
    access::*,
    adapter::*,
    document::Document,
    errors::{Errors, UpstreamErrors},
    findings::Findings,
    merger::*,
    section::Section,
    server::*,
    services::*,
    signer::*,
    source::{Inputs, Origin, Source},
    store::Store,
    upstream::*,
    values::*,
};
