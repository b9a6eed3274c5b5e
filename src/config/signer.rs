//! `[signers.NAME]`, and the tables that name one.

use std::path::PathBuf;

use serde::Deserialize;

use super::{AnyValue, List, Time};

#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Signer {
    /// An RSA, P-256, P-384 or Ed25519 private key: a PEM file, or the PEM text itself. Of several, the first signs.
    pub(crate) key: List<PathBuf>,
    /// A shared secret, for HS256, HS384 and HS512. Of several, the first signs.
    pub(crate) secret: List<String>,
    /// Says that each `secret` is written in base64 or base64url.
    pub(crate) secret_is_base64: bool,
    /// Default: RS256, ES256, ES384, EdDSA or HS256, going by the key.
    pub(crate) algorithm: Option<String>,
    /// A name for each key. Default: its thumbprint.
    pub(crate) kid: List<String>,
    /// The `iss` of its tokens.
    pub(crate) issuer: Option<String>,
    /// How long a token lasts. Default "5m".
    pub(crate) ttl: Option<Time>,
    /// The path at which the gateway publishes the public keys.
    pub(crate) jwks_path: Option<String>,
}

#[derive(Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a table with `signer`")]
pub(crate) struct Token {
    /// The name of a `[signers]` table.
    pub(crate) signer: String,
    /// The token's `aud`.
    #[serde(default)]
    pub(crate) audience: List<String>,
    /// A table of claims, whose strings are templates.
    #[allow(dead_code, reason = "it is read as JSON, which keeps its order")]
    pub(crate) claims: Option<AnyValue>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a table with `signer` and `fields`")]
pub(crate) struct Sign {
    /// The name of a `[signers]` table.
    pub(crate) signer: String,
    /// The dotted paths of the objects in the reply that become tokens.
    pub(crate) fields: List<String>,
}
