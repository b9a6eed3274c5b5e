//! The built-in stages. A check that cannot be made fails closed.

pub(crate) mod cross_site;
mod cut_off;
mod disabled;
mod early_rules;
mod etag;
mod guard;
mod idempotency;
mod networks;
mod on_route;
pub(crate) mod one_reading;
mod private;
#[cfg(feature = "rate-limit")]
pub(crate) mod rate_limit;
#[cfg(feature = "schema")]
pub(crate) mod schema;
#[cfg(feature = "jwt")]
pub(crate) mod sign;

pub(crate) use self::{
    disabled::Disabled, early_rules::EarlyRules, etag::Etag, idempotency::Idempotency, networks::Networks,
    on_route::OnRoute, private::Private,
};
