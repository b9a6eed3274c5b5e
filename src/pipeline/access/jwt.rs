//! Checks a bearer JWT.

use std::{
    ops::RangeInclusive,
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use http::{HeaderMap, HeaderValue, StatusCode, header};
use parking_lot::Mutex;

use super::{
    Jwks, Key, bearer_token, sole,
    token::{Registered, Token},
    unauthorized,
};
use crate::{Error, Json, Result, runtime::event_loops::PerLoop};

/// For clocks that differ a little from the issuer's.
const LEEWAY_SECONDS: f64 = 2.0;

const MAX_CACHED_BYTES: u64 = 4 << 20;

pub(crate) struct Jwt {
    pub(crate) keys: Keys,
    pub(crate) issuers: Vec<String>,
    pub(crate) audiences: Vec<String>,
    pub(crate) scopes: Vec<String>,
    /// It ends with this plan, so a reload forgets every token.
    pub(crate) verified: PerLoop<Mutex<VerifiedTokens>>,
}

/// Tokens that passed every check, by their digests.
pub(crate) struct VerifiedTokens(quick_cache::unsync::Cache<[u8; 32], Verified, BySize>);

#[derive(Clone)]
struct Verified {
    claims: Json,
    /// From `nbf` to `exp`, in seconds since 1970.
    lifetime: RangeInclusive<f64>,
    /// The published set that had its key. The token is verified again once that is no longer the current one.
    key_set: Option<u64>,
}

#[derive(Clone)]
struct BySize;

impl quick_cache::Weighter<[u8; 32], Verified> for BySize {
    fn weight(&self, _: &[u8; 32], token: &Verified) -> u64 {
        200 + token.claims.as_bytes().len() as u64
    }
}

impl Default for VerifiedTokens {
    fn default() -> Self {
        Self(quick_cache::unsync::Cache::with_weighter(MAX_CACHED_BYTES, BySize))
    }
}

pub(crate) enum Keys {
    Fixed(Key),
    Published(Arc<Jwks>),
}

impl Jwt {
    pub(super) async fn check(&self, headers: &HeaderMap) -> Result<Json> {
        let token = sole(headers, &header::AUTHORIZATION).and_then(bearer_token);
        let token = token.ok_or_else(|| unauthorized("the request needs one bearer token".into(), "Bearer"))?;
        let digest = ring::digest::digest(&ring::digest::SHA256, token.as_bytes());
        let digest: [u8; 32] = digest.as_ref().try_into().map_err(Error::other)?;
        let current = match &self.keys {
            Keys::Fixed(_) => None,
            Keys::Published(jwks) => jwks.current_set(),
        };
        let known = self.verified.local().lock().0.get(&digest).filter(|known| known.key_set == current).cloned();
        let verified = match known {
            Some(known) => known,
            None => {
                let verified = Box::pin(self.verify(token)).await?;
                self.verified.local().lock().0.insert(digest, verified.clone());
                verified
            }
        };
        check_lifetime(&verified.lifetime).map(|()| verified.claims)
    }

    async fn verify(&self, token: &str) -> Result<Verified> {
        let token = Token::parse(token).ok_or_else(|| invalid("is malformed"))?;
        let key_set = match &self.keys {
            Keys::Fixed(key) => token.is_signed_by(key).then_some(None),
            Keys::Published(jwks) => jwks.set_that_signed(&token).await?.map(Some),
        };
        let key_set = key_set.ok_or_else(|| invalid("is not signed by a known key"))?;
        let (claims, registered) = token.claims().ok_or_else(|| invalid("is malformed"))?;
        let lifetime = registered.nbf.unwrap_or(f64::MIN)..=registered.exp.ok_or_else(|| lacks("exp"))?;
        check_lifetime(&lifetime)?;
        self.check_parties(&registered)?;
        Ok(Verified { claims: self.check_scopes(claims)?, lifetime, key_set })
    }

    fn check_parties(&self, claims: &Registered) -> Result<()> {
        let checks = [
            ("iss", &claims.iss, &self.issuers, "is from another issuer"),
            ("aud", &claims.aud, &self.audiences, "is for another audience"),
        ];
        for (name, claim, accepted, why) in checks.into_iter().filter(|check| !check.2.is_empty()) {
            let claim = claim.as_ref().ok_or_else(|| lacks(name))?;
            let given = claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice);
            if !given.iter().any(|one| accepted.iter().any(|name| one == name)) {
                return Err(invalid(why));
            }
        }
        Ok(())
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

fn check_lifetime(lifetime: &RangeInclusive<f64>) -> Result<()> {
    match SystemTime::now().duration_since(UNIX_EPOCH).map_err(Error::other)?.as_secs() as f64 {
        now if now - LEEWAY_SECONDS > *lifetime.end() => Err(invalid("has expired")),
        now if now + LEEWAY_SECONDS < *lifetime.start() => Err(invalid("is not valid yet")),
        _ => Ok(()),
    }
}

fn lacks(claim: &str) -> Error {
    invalid(&format!("lacks the claim `{claim}`"))
}

fn invalid(why: &str) -> Error {
    unauthorized(format!("the token {why}"), r#"Bearer error="invalid_token""#)
}
