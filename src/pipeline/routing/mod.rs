//! From a request's method and path to the things that take it.

#[cfg(any(feature = "cli", feature = "console"))]
mod example;
mod pattern;
mod route;
mod router;

pub(crate) use self::{
    pattern::{Captures, Matcher},
    router::Router,
};
pub use route::Route;
