//! Checks a bearer JWT.

use std::{
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::{
    Jwks, Key, bearer_token, sole,
    token::{Registered, Token},
    unauthorized,
};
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
