//! From a request's method and path to the things that take it.

#[cfg(any(feature = "cli", feature = "console"))]
mod example;
pub(crate) mod path;
mod pattern;
mod route;
mod router;

pub(crate) use self::{
    pattern::{Captures, Matcher},
    router::Router,
};
pub use route::Route;
