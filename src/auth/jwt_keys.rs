//! The keys and algorithms that a `jwt` table names.

use std::{path::Path, sync::Arc};

use super::{
    jwks::{Jwks, KeySet},
    jwks_discovery::JwksDiscovery,
    key::Key,
};
use crate::{Options, Result, config, runtime::signer::decode_secret};

const OF_SECRETS: &str = "HS256 HS384 HS512";
const OF_KEYS: &str = "RS256 RS384 RS512 PS256 PS384 PS512 ES256 ES384 EdDSA Ed25519";

pub(super) enum Keys {
    Fixed(Key),
    Local(KeySet),
    Published(Arc<Jwks>),
}

impl Keys {
    pub(super) fn new(config: &config::Jwt, options: &Options<'_>) -> Result<Self> {
        if config.secret_is_base64 && config.secret.is_none() {
            return Err(options.mistake("secret_is_base64", "this needs a `secret`"));
        }
        match (&config.secret, &config.public_key, &config.jwks_url, &config.jwks_file) {
            (Some(secret), None, None, None) if secret.is_empty() => {
                Err(options.mistake("secret", "the secret is empty"))
            }
            (Some(secret), None, None, None) if config.secret_is_base64 => decoded_secret(secret, options),
            (Some(secret), None, None, None) => Ok(Self::Fixed(Key::secret(secret.as_bytes()))),
            (None, Some(key), None, None) => public_key(key, options),
            (None, None, Some(url), None) => published(url, options),
            (None, None, None, Some(_)) => in_file(options),
            (None, None, None, None) if !config.issuer.0.is_empty() => discovered(&config.issuer.0, options),
            _ => {
                let why = "exactly one of `secret`, `public_key`, `jwks_url` and `jwks_file` is required, \
                           or else an `issuer` to find the keys at";
                Err(options.mistake("", why))
            }
        }
    }
}

fn decoded_secret(written: &str, options: &Options<'_>) -> Result<Keys> {
    let secret = decode_secret(written).map_err(|why| options.mistake("secret", why))?;
    Ok(Keys::Fixed(Key::secret(&secret)))
}

fn public_key(written: &Path, options: &Options<'_>) -> Result<Keys> {
    let pem = match written.to_str() {
        Some(text) if text.contains("-----BEGIN") => text.into(),
        _ => options.file("public_key")?.unwrap_or_default(),
    };
    Key::from_pem(&pem).map(Keys::Fixed).map_err(|why| options.mistake("public_key", why))
}

fn in_file(options: &Options<'_>) -> Result<Keys> {
    let text = options.file("jwks_file")?.unwrap_or_default();
    let why = match KeySet::parse(text.as_bytes()) {
        Ok(set) if set.is_empty() => "it has no RSA, P-256, P-384 or Ed25519 signing key".into(),
        Ok(set) => return Ok(Keys::Local(set)),
        Err(error) => format!("this is not a key set such as {{\"keys\": [...]}}: {error}"),
    };
    Err(options.mistake("jwks_file", why))
}

fn published(written: &str, options: &Options<'_>) -> Result<Keys> {
    let url = options.http_url("jwks_url", written)?;
    fetched("jwks_url", written, options, || Jwks::new(url, options.client().clone()))
}

fn discovered(issuers: &[String], options: &Options<'_>) -> Result<Keys> {
    let [issuer] = issuers else {
        let why = "each issuer has keys of its own, so give each a table, and list those in the merger's `auth`";
        return Err(options.mistake("issuer", why));
    };
    let discovery = JwksDiscovery::new(issuer).map_err(|why| options.mistake("issuer", why))?;
    fetched("issuer", issuer, options, || Jwks::discovered(discovery, options.client().clone()))
}

/// `key` says where the set is, and `written` is its value.
fn fetched(key: &str, written: &str, options: &Options<'_>, new: impl FnOnce() -> Jwks) -> Result<Keys> {
    if !options.has("audience") {
        let why = "with no `audience`, a token that this issuer made for any other service is accepted too; \
                   if that is meant, write `audience = []`";
        options.warn(key, why);
    }
    if options.is_simulated() {
        return Ok(Keys::Local(KeySet::parse(br#"{"keys": []}"#)?));
    }
    Ok(Keys::Published(options.keep(&format!("{key} {written}"), new)))
}

/// None means any that the key has.
pub(super) fn algorithms(config: &config::Jwt, options: &Options<'_>) -> Result<Vec<String>> {
    let Some(listed) = &config.algorithms else { return Ok(Vec::new()) };
    let known = if config.secret.is_some() { OF_SECRETS } else { OF_KEYS };
    if listed.0.is_empty() || listed.0.iter().any(|name| !known.split(' ').any(|known| known == name)) {
        return Err(options.mistake("algorithms", format!("for this kind of key, list one or more of {known}")));
    }
    Ok(listed.0.clone())
}
