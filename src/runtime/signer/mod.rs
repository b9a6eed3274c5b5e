//! Makes the gateway's own JSON Web Tokens.

mod key;

use std::{sync::Arc, time::Duration};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use indexmap::IndexMap;

use super::{cpu, memo::unix_seconds};
use crate::{Json, Result};

pub(crate) use self::key::PrivateKey;

/// One `[signers]` table, with the one of its keys that signs.
pub(crate) struct Signer {
    key: PrivateKey,
    algorithm: &'static str,
    /// The first part of every token, encoded.
    head: String,
    pub(crate) issuer: Option<String>,
    /// In whole seconds.
    pub(crate) ttl: Duration,
}

pub(crate) struct Signed {
    pub(crate) token: String,
    /// In seconds since 1970.
    pub(crate) issued_at: f64,
}

impl Signer {
    /// `algorithm` is one of the key's own.
    pub(crate) fn new(
        key: PrivateKey,
        algorithm: &'static str,
        key_id: Option<&str>,
        issuer: Option<String>,
        ttl: Duration,
    ) -> Self {
        let mut head = vec![("alg", Json::string(algorithm)), ("typ", Json::string("JWT"))];
        if let Some(key_id) = key_id {
            head.push(("kid", Json::string(key_id)));
        }
        let head = BASE64_URL_SAFE_NO_PAD.encode(Json::object(head).as_bytes());
        Self { key, algorithm, head, issuer, ttl }
    }

    /// A token with the members of `claims`, and with `iss`, `iat` and `exp` where those lack them.
    pub(crate) async fn sign(self: &Arc<Self>, claims: &Json) -> Result<Signed> {
        let now = unix_seconds().floor();
        let payload = BASE64_URL_SAFE_NO_PAD.encode(self.completed(claims, now as u64)?.as_bytes());
        let message = format!("{}.{payload}", self.head);
        let token = if self.key.is_slow() {
            let signer = self.clone();
            cpu::run(move || signer.with_signature(message)).await??
        } else {
            self.with_signature(message)?
        };
        Ok(Signed { token, issued_at: now })
    }

    fn completed(&self, claims: &Json, now: u64) -> Result<Json> {
        let mut own = vec![("iat", Json::from_value(&now)?), ("exp", Json::from_value(&(now + self.ttl.as_secs()))?)];
        if let Some(issuer) = &self.issuer {
            own.push(("iss", Json::string(issuer)));
        }
        // A name that stood twice could be read as either value.
        let mut members: IndexMap<_, _> = claims.members().into_iter().flatten().collect();
        for (name, value) in own {
            if members.get(name).is_none_or(Json::is_null) {
                members.insert(name.into(), value);
            }
        }
        Ok(Json::object(members).compact())
    }

    fn with_signature(&self, message: String) -> Result<String> {
        let signature = self.key.sign(self.algorithm, message.as_bytes())?;
        Ok(format!("{message}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature)))
    }
}

/// For a secret that has `secret_is_base64`. It may be in either alphabet, padded or not.
pub(crate) fn decode_secret(written: &str) -> Result<Vec<u8>, &'static str> {
    let url_safe = written.trim().trim_end_matches('=').replace('+', "-").replace('/', "_");
    match BASE64_URL_SAFE_NO_PAD.decode(url_safe) {
        Ok(secret) if !secret.is_empty() => Ok(secret),
        _ => Err("the secret is not base64, which `secret_is_base64` says that it is"),
    }
}
