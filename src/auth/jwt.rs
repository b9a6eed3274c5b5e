//! `jwt`: verifies a JSON Web Token.

use std::{
    borrow::Cow,
    ops::RangeInclusive,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use async_trait::async_trait;
use http::header;
use parking_lot::Mutex;

use super::{
    jwt_keys::{self, Keys},
    token::{Registered, Token},
};
use crate::{
    Authenticator, Credential, Env, Error, Identity, Json, Options, Result, config,
    message::{
        cookies,
        credential::{after_bearer, bearer_token, sole, unauthorized},
    },
    pipeline::identity::check_scopes,
    runtime::{
        event_loops::PerLoop,
        memo::{digest, time_until},
    },
};

const MAX_CACHED_BYTES: u64 = 4 << 20;

pub(super) struct Jwt {
    keys: Keys,
    issuers: Vec<String>,
    audiences: Vec<String>,
    scopes: Vec<String>,
    /// Any that the key has will do if there are none.
    algorithms: Vec<String>,
    /// For clocks that differ a little from the issuer's.
    leeway: Duration,
    cookie: Option<String>,
    query: Option<String>,
    closes_on_expiry: bool,
    /// It ends with this plan, so a reload forgets every token.
    verified: PerLoop<Mutex<VerifiedTokens>>,
}

/// Tokens that passed every check, by their digests.
struct VerifiedTokens(quick_cache::unsync::Cache<[u8; 32], Verified, BySize>);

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

#[async_trait]
impl Authenticator for Jwt {
    /// Takes the header's token, or else the query's, or else the cookie's.
    async fn authenticate(&self, env: &Env) -> Result<Option<Identity>> {
        let headers = env.headers();
        if let Some(token) = sole(headers, &header::AUTHORIZATION).and_then(bearer_token) {
            return Ok(Some(self.admit(env, token).await?));
        }
        if headers.get_all(header::AUTHORIZATION).iter().count() > 1 {
            return Err(not_one_token());
        }
        if let Some(token) = self.token_in_query(env)? {
            return Ok(Some(self.admit(env, &token).await?));
        }
        if let Some(token) = self.token_in_cookie(env)? {
            return Ok(Some(self.admit(env, &token).await?.by_cookie()));
        }
        if headers.contains_key(header::AUTHORIZATION) { Err(not_one_token()) } else { Ok(None) }
    }

    fn credentials(&self) -> Vec<Credential> {
        let mut all = vec![Credential::Bearer];
        all.extend(self.cookie.clone().map(Credential::Cookie));
        all.extend(self.query.clone().map(Credential::Query));
        all
    }

    fn identify(&self, claims: Json) -> Result<Identity> {
        check_scopes(&claims, &self.scopes)?;
        Ok(Identity::with_claims(claims))
    }

    async fn start(&self) -> Result<()> {
        if let Keys::Published(jwks) = &self.keys {
            jwks.start();
        }
        Ok(())
    }
}

impl Jwt {
    pub(super) fn new(options: &mut Options<'_>) -> Result<Self> {
        let config: config::Jwt = options.parse()?;
        options.refuse_unknown_keys()?;
        options.splits_roles = true;
        for (key, name) in [("cookie", &config.cookie), ("query", &config.query)] {
            if name.as_ref().is_some_and(|name| name.is_empty() || name.contains(['=', ';', '&'])) {
                return Err(options.mistake(key, "this must be a name, with no `=`, `;` or `&` in it"));
            }
        }
        let leeway = match humantime::parse_duration(config.leeway.as_deref().unwrap_or("2s")) {
            Ok(leeway) if leeway.as_secs() <= 3600 => leeway,
            _ => return Err(options.mistake("leeway", r#"this must be a duration from "0s" to "1h""#)),
        };
        Ok(Self {
            keys: Keys::new(&config, options)?,
            algorithms: jwt_keys::algorithms(&config, options)?,
            leeway,
            issuers: config.issuer.0,
            audiences: config.audience.0,
            scopes: config.scopes.0,
            cookie: config.cookie,
            query: config.query,
            closes_on_expiry: config.close_on_expiry,
            verified: PerLoop::default(),
        })
    }

    fn token_in_query<'e>(&self, env: &'e Env) -> Result<Option<Cow<'e, str>>> {
        let Some(wanted) = &self.query else { return Ok(None) };
        let parameters = form_urlencoded::parse(env.uri().query().unwrap_or_default().as_bytes());
        one_token(parameters.filter(|(name, _)| name == wanted).map(|(_, value)| value))
    }

    fn token_in_cookie<'e>(&self, env: &'e Env) -> Result<Option<Cow<'e, str>>> {
        let Some(wanted) = &self.cookie else { return Ok(None) };
        let values = cookies::all(env.headers()).filter(|(name, _)| name == wanted);
        one_token(values.map(|(_, value)| match value {
            Cow::Borrowed(value) => Cow::Borrowed(without_scheme(value)),
            Cow::Owned(value) => Cow::Owned(without_scheme(&value).into()),
        }))
    }

    async fn admit(&self, env: &Env, token: &str) -> Result<Identity> {
        let verified = self.check(token).await?;
        let mut identity = Identity::with_claims(verified.claims);
        if self.closes_on_expiry {
            let end = verified.lifetime.end() + self.leeway.as_secs_f64();
            identity = identity.until(async move { tokio::time::sleep(time_until(end)).await });
        }
        if env.exchange.route.graph.trades_token {
            identity = identity.with_token(token);
        }
        Ok(identity)
    }

    async fn check(&self, token: &str) -> Result<Verified> {
        let digest = digest(token.as_bytes());
        let current = match &self.keys {
            Keys::Fixed(_) | Keys::Local(_) => None,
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
        self.check_lifetime(&verified.lifetime)?;
        Ok(verified)
    }

    async fn verify(&self, token: &str) -> Result<Verified> {
        let token = Token::parse(token).ok_or_else(|| invalid("is malformed"))?;
        if !self.algorithms.is_empty() && !self.algorithms.iter().any(|taken| taken == token.algorithm()) {
            return Err(invalid("is signed with an algorithm that is not accepted"));
        }
        let key_set = match &self.keys {
            Keys::Local(set) => set.has_signed(&token).then_some(None),
            Keys::Fixed(key) => token.is_signed_by(key).then_some(None),
            Keys::Published(jwks) => jwks.set_that_signed(&token).await?.map(Some),
        };
        let key_set = key_set.ok_or_else(|| invalid("is not signed by a known key"))?;
        let (claims, registered) = token.claims().ok_or_else(|| invalid("is malformed"))?;
        let lifetime = registered.nbf.unwrap_or(f64::MIN)..=registered.exp.ok_or_else(|| lacks("exp"))?;
        self.check_lifetime(&lifetime)?;
        self.check_parties(&registered)?;
        check_scopes(&claims, &self.scopes).map(|()| Verified { claims, lifetime, key_set })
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

    fn check_lifetime(&self, lifetime: &RangeInclusive<f64>) -> Result<()> {
        let leeway = self.leeway.as_secs_f64();
        match SystemTime::now().duration_since(UNIX_EPOCH).map_err(Error::other)?.as_secs_f64() {
            now if now - leeway > *lifetime.end() => Err(invalid("has expired")),
            now if now + leeway < *lifetime.start() => Err(invalid("is not valid yet")),
            _ => Ok(()),
        }
    }
}

/// Some frameworks put a whole `Authorization` value into the cookie, with its space escaped or not.
fn without_scheme(cookie: &str) -> &str {
    let escaped = ["Bearer%20", "bearer%20", "Bearer+"].into_iter().find_map(|start| cookie.strip_prefix(start));
    escaped.or_else(|| after_bearer(cookie)).unwrap_or(cookie)
}

/// Two that differ could be checked here as one, and used upstream as the other.
fn one_token<'e>(given: impl Iterator<Item = Cow<'e, str>>) -> Result<Option<Cow<'e, str>>> {
    let mut given = given.filter(|token| !token.is_empty());
    let Some(first) = given.next() else { return Ok(None) };
    if given.any(|other| other != first) { Err(not_one_token()) } else { Ok(Some(first)) }
}

fn not_one_token() -> Error {
    unauthorized("the request needs one bearer token".into(), "Bearer")
}

fn lacks(claim: &str) -> Error {
    invalid(&format!("lacks the claim `{claim}`"))
}

fn invalid(why: &str) -> Error {
    unauthorized(format!("the token {why}"), r#"Bearer error="invalid_token""#)
}
