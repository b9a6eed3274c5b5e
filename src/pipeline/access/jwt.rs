//! Checks a bearer JWT.

use std::{
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use http::{HeaderMap, HeaderValue, StatusCode, header};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::Value;

use super::{Jwks, Key, bearer_token, sole, unauthorized};
use crate::{Error, Json, Result};

/// For clocks that differ a little from the issuer's.
const LEEWAY_SECONDS: f64 = 2.0;

pub(crate) struct Jwt {
    pub(crate) keys: Keys,
    pub(crate) issuers: Vec<String>,
    pub(crate) audiences: Vec<String>,
    pub(crate) scopes: Vec<String>,
}

pub(crate) enum Keys {
    Fixed(Key),
    Published(Arc<Jwks>),
}

/// A token in its parts. Nothing in it is believed yet.
pub(super) struct Token<'a> {
    head: Head,
    signed: &'a str,
    signature: Vec<u8>,
    payload: &'a str,
}

#[derive(Deserialize)]
struct Head {
    alg: String,
    kid: Option<String>,
    crit: Option<Vec<IgnoredAny>>,
}

/// The claims that RFC 7519 gives a meaning. One that stands twice makes the token malformed.
#[derive(Deserialize)]
struct Registered {
    exp: Option<f64>,
    nbf: Option<f64>,
    iss: Option<Value>,
    aud: Option<Value>,
}

impl<'a> Token<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let (signed, signature) = text.rsplit_once('.')?;
        let (head, payload) = signed.split_once('.')?;
        let head: Head = serde_json::from_slice(&URL_SAFE_NO_PAD.decode(head).ok()?).ok()?;
        // `crit` lists extensions that a reader must understand, and none is understood here.
        let signature =
            URL_SAFE_NO_PAD.decode(signature).ok().filter(|_| head.crit.as_ref().is_none_or(Vec::is_empty))?;
        Some(Self { head, signed, signature, payload })
    }

    pub(super) fn key_id(&self) -> Option<&str> {
        self.head.kid.as_deref()
    }

    pub(super) fn is_signed_by(&self, key: &Key) -> bool {
        key.verifies(&self.head.alg, self.signed.as_bytes(), &self.signature)
    }

    fn claims(&self) -> Option<(Json, Registered)> {
        let claims = Json::new(URL_SAFE_NO_PAD.decode(self.payload).ok()?).ok().filter(Json::is_object)?;
        let registered = claims.parse().ok()?;
        Some((claims, registered))
    }
}

impl Jwt {
    pub(super) async fn check(&self, headers: &HeaderMap) -> Result<Json> {
        let token = sole(headers, &header::AUTHORIZATION).and_then(bearer_token);
        let token = token.ok_or_else(|| unauthorized("the request needs one bearer token".into(), "Bearer"))?;
        let token = Token::parse(token).ok_or_else(|| invalid("is malformed"))?;
        let is_signed = match &self.keys {
            Keys::Fixed(key) => token.is_signed_by(key),
            Keys::Published(jwks) => jwks.has_signed(&token).await?,
        };
        if !is_signed {
            return Err(invalid("is not signed by a known key"));
        }
        let (claims, registered) = token.claims().ok_or_else(|| invalid("is malformed"))?;
        self.check_registered(&registered)?;
        self.check_scopes(claims)
    }

    fn check_registered(&self, claims: &Registered) -> Result<()> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).map_err(Error::other)?.as_secs() as f64;
        let lacks = |name: &str| invalid(&format!("lacks the claim `{name}`"));
        if claims.exp.ok_or_else(|| lacks("exp"))? < now - LEEWAY_SECONDS {
            return Err(invalid("has expired"));
        }
        if claims.nbf.is_some_and(|start| start > now + LEEWAY_SECONDS) {
            return Err(invalid("is not valid yet"));
        }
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

fn invalid(why: &str) -> Error {
    unauthorized(format!("the token {why}"), r#"Bearer error="invalid_token""#)
}
