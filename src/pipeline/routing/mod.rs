//! From a request's method and path to the things that take it.

mod condition_index;
mod conditions;
mod endpoint;
#[cfg(any(feature = "cli", feature = "console"))]
mod example;
#[cfg_attr(not(feature = "cli"), allow(dead_code))]
mod outline;
mod pattern;
mod reach;
mod route;
mod router;

#[cfg(feature = "cli")]
pub(crate) use self::endpoint::Endpoint;
#[cfg(feature = "cli")]
pub(crate) use self::outline::takes_slash;
pub(crate) use self::{
    conditions::{Conditions, Expected},
    pattern::{Asker, Captures, Matcher},
    reach::Reach,
    router::Router,
};
pub use route::Route;
