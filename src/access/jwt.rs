//! Checks a bearer JWT.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, StatusCode, header};
use jsonwebtoken::{DecodingKey, Header, Validation, errors::ErrorKind as Flaw};
use serde_json::value::RawValue;

use super::{Jwks, bearer_token, sole, unauthorized};
use crate::{Error, Json, Result};

/// For clocks that differ a little from the issuer's.
const LEEWAY_SECONDS: u64 = 2;

pub(crate) struct Jwt {
    pub(crate) keys: Keys,
    pub(crate) issuers: Vec<String>,
    pub(crate) audiences: Vec<String>,
    pub(crate) scopes: Vec<String>,
}

pub(crate) enum Keys {
    Fixed(DecodingKey),
    Published(Arc<Jwks>),
}

impl Keys {
    pub(crate) fn secret(secret: &str) -> Result<Self, String> {
        DecodingKey::from_secret(secret.as_bytes())
            .map(Self::Fixed)
            .map_err(|error| format!("the secret cannot be used: {error}"))
    }

    pub(crate) fn public(pem: &str) -> Result<Self, String> {
        let readers = [DecodingKey::from_rsa_pem, DecodingKey::from_ec_pem, DecodingKey::from_ed_pem];
        let key =
            readers.iter().find_map(|read| read(pem.trim().as_bytes()).ok()).filter(|_| pem.contains("PUBLIC KEY"));
        key.map(Self::Fixed).ok_or_else(|| "this is not an RSA, EC or Ed25519 public key in PEM".into())
    }
}

impl Jwt {
    pub(super) async fn check(&self, headers: &HeaderMap) -> Result<Json> {
        let token = sole(headers, &header::AUTHORIZATION).and_then(bearer_token);
        let token = token.ok_or_else(|| unauthorized("the request needs one bearer token".into(), "Bearer"))?;
        let head = jsonwebtoken::decode_header(token).map_err(|_| invalid("is malformed"))?;
        let claims = match &self.keys {
            Keys::Fixed(key) => self.verify_with_any(token, &head, std::slice::from_ref(key)),
            Keys::Published(jwks) => match self.verify_with_any(token, &head, &jwks.keys_for(&head).await?) {
                // With no key id, a failure is the only sign of a rotation.
                Err(_) if head.kid.is_none() => {
                    jwks.catch_up().await;
                    self.verify_with_any(token, &head, &jwks.keys_for(&head).await?)
                }
                verdict => verdict,
            },
        };
        self.check_scopes(claims?)
    }

    fn verify_with_any(&self, token: &str, head: &Header, keys: &[DecodingKey]) -> Result<Json> {
        let mut verdict = Err(invalid("is not signed by a known key"));
        // The key decides the kind of algorithm, so a public key can never be used as a shared secret.
        for key in keys.iter().filter(|key| key.family().algorithms().contains(&head.alg)) {
            verdict = verdict.or_else(|_| self.verify(token, key, Validation::new(head.alg)));
        }
        verdict
    }

    fn verify(&self, token: &str, key: &DecodingKey, mut rules: Validation) -> Result<Json> {
        (rules.leeway, rules.validate_nbf, rules.validate_aud) = (LEEWAY_SECONDS, true, !self.audiences.is_empty());
        if !self.audiences.is_empty() {
            rules.set_audience(&self.audiences);
            rules.required_spec_claims.insert("aud".into());
        }
        if !self.issuers.is_empty() {
            rules.set_issuer(&self.issuers);
            rules.required_spec_claims.insert("iss".into());
        }
        let decoded =
            jsonwebtoken::decode::<Box<RawValue>>(token, key, &rules).map_err(|error| match error.kind() {
                Flaw::ExpiredSignature => invalid("has expired"),
                Flaw::ImmatureSignature => invalid("is not valid yet"),
                Flaw::InvalidAudience => invalid("is for another audience"),
                Flaw::InvalidIssuer => invalid("is from another issuer"),
                Flaw::MissingRequiredClaim(claim) => invalid(&format!("lacks the claim `{claim}`")),
                _ => invalid("is malformed, or its signature is wrong"),
            })?;
        Json::new(decoded.claims.get().to_owned()).map_err(|_| invalid("is malformed"))
    }

    /// Issuers write scopes as `scope` or `scp`, in one string or as a list.
    fn check_scopes(&self, claims: Json) -> Result<Json> {
        let claimed = ["scope", "scp", "scopes"]
            .into_iter()
            .filter(|_| !self.scopes.is_empty())
            .filter_map(|name| claims.get(name));
        let words = |claim: Json| {
            claim
                .parse::<Vec<String>>()
                .or_else(|_| claim.parse::<String>().map(|text| text.split(' ').map(String::from).collect()))
        };
        let granted: Vec<String> = claimed.flat_map(words).flatten().collect();
        match self.scopes.iter().find(|scope| !granted.contains(scope)) {
            None => Ok(claims),
            Some(scope) => Err(Error::refuse(StatusCode::FORBIDDEN, format!("the token lacks the scope `{scope}`"))
                .with_header(
                    header::WWW_AUTHENTICATE,
                    HeaderValue::from_static(r#"Bearer error="insufficient_scope""#),
                )),
        }
    }
}

fn invalid(why: &str) -> Error {
    unauthorized(format!("the token {why}"), r#"Bearer error="invalid_token""#)
}
