//! Who may ask, how often, and with what. A check that cannot be made fails closed.

mod auth;
mod credential;
mod cross_site;
mod guard;
#[cfg(feature = "jwt")]
mod jwks;
#[cfg(feature = "jwt")]
mod jwt;
#[cfg(feature = "jwt")]
mod key;
#[cfg(feature = "rate-limit")]
mod rate_limit;
#[cfg(feature = "schema")]
mod schema;
#[cfg(feature = "jwt")]
mod token;

#[cfg(feature = "rate-limit")]
pub(crate) use self::rate_limit::{Limiter, RateLimit, Spent};
#[cfg(feature = "schema")]
pub(crate) use self::schema::BodySchema;
pub(crate) use self::{
    auth::Auth,
    credential::{bearer_token, is_among, sole, unauthorized},
    guard::Guard,
};
#[cfg(feature = "jwt")]
pub(crate) use self::{
    jwks::{Jwks, KeySet},
    jwt::{Jwt, Keys},
    key::Key,
};

/// Without the `rate-limit` feature there are no limits.
#[cfg(not(feature = "rate-limit"))]
pub(crate) enum RateLimit {}
