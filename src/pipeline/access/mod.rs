//! Who may ask, and how often. A check that cannot be made fails closed.

#[cfg(feature = "jwt")]
mod jwks;
#[cfg(feature = "jwt")]
mod jwt;
#[cfg(feature = "jwt")]
mod key;
#[cfg(feature = "rate-limit")]
mod rate_limit;
#[cfg(feature = "jwt")]
mod token;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use subtle::{Choice, ConstantTimeEq};

#[cfg(feature = "rate-limit")]
pub(crate) use self::rate_limit::{Limiter, RateLimit};
#[cfg(feature = "jwt")]
pub(crate) use self::{
    jwks::Jwks,
    jwt::{Jwt, Keys},
    key::Key,
};
use crate::{Error, Json, Result};

pub(crate) enum Auth {
    ApiKey {
        header: HeaderName,
        keys: Vec<String>,
    },
    #[cfg(feature = "jwt")]
    Jwt(Box<Jwt>),
}

impl Auth {
    /// Starts fetching any published keys.
    pub(crate) fn start(&self) {
        #[cfg(feature = "jwt")]
        if let Self::Jwt(jwt) = self
            && let Keys::Published(jwks) = &jwt.keys
        {
            jwks.start();
        }
    }

    /// Gives the claims, if the credential has any.
    pub(crate) async fn check(&self, headers: &HeaderMap) -> Result<Option<Json>> {
        match self {
            #[cfg(feature = "jwt")]
            Self::Jwt(jwt) => jwt.check(headers).await.map(Some),
            Self::ApiKey { header, keys } => {
                let given = sole(headers, header)
                    .ok_or_else(|| unauthorized(format!("the header {header} must hold an API key"), "ApiKey"))?;
                let spellings = [Some(given.as_bytes()), bearer_token(given).map(str::as_bytes)];
                let is_known = spellings.into_iter().flatten().any(|given| is_among(given, keys));
                if is_known { Ok(None) } else { Err(unauthorized("the API key is not valid".into(), "ApiKey")) }
            }
        }
    }

    /// The header that holds a key for the gateway alone, and so never goes up.
    pub(crate) fn key_header(&self) -> Option<&HeaderName> {
        match self {
            Self::ApiKey { header, .. } => Some(header),
            #[cfg(feature = "jwt")]
            Self::Jwt(_) => None,
        }
    }
}

/// Compares with every secret, in a time that depends on no secret's content or length.
pub(crate) fn is_among(given: &[u8], secrets: &[impl AsRef<[u8]>]) -> bool {
    let equals = |secret: &[u8]| {
        let pairs = given.iter().zip(secret.iter().cycle());
        pairs.fold(given.len().ct_eq(&secret.len()), |same, (a, b)| same & a.ct_eq(b))
    };
    secrets.iter().fold(Choice::from(0), |found, secret| found | equals(secret.as_ref())).into()
}

/// A credential that is given twice could be checked here as one and used upstream as the other.
pub(crate) fn sole<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a HeaderValue> {
    let mut lines = headers.get_all(name).iter();
    lines.next().filter(|_| lines.next().is_none())
}

pub(crate) fn bearer_token(authorization: &HeaderValue) -> Option<&str> {
    let (scheme, token) = authorization.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

pub(crate) fn unauthorized(message: String, challenge: &'static str) -> Error {
    Error::refuse(StatusCode::UNAUTHORIZED, message)
        .with_header(header::WWW_AUTHENTICATE, HeaderValue::from_static(challenge))
}

/// Without the `rate-limit` feature there are no limits.
#[cfg(not(feature = "rate-limit"))]
pub(crate) enum RateLimit {}

#[cfg(not(feature = "rate-limit"))]
impl RateLimit {
    pub(crate) async fn check_address(&self, _: Option<std::net::IpAddr>) -> Result<()> {
        match *self {}
    }

    pub(crate) async fn check_template(&self, _: &impl crate::data::template::Values) -> Result<()> {
        match *self {}
    }
}
