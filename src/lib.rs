//! A parallel fan-out API gateway.
//!
//! A dispatcher matches each request against route regexes, fires every matching [`Adapter`] at
//! once, and hands the keyed [`Responses`] to the one matching [`Merger`]. No merger means 404.
//!
//! ```no_run
#![doc = include_str!("../examples/sheldon.rs")]
//! ```
//!
//! [`Builder`] puts a gateway together from code and from `gateway.toml`. [`Env`] is the request as
//! an adapter or merger sees it.
#![cfg_attr(feature = "stubs", doc = "[`stub`] has a WireMock-compatible server to test them against.")]

mod access;
mod adapter;
#[path = "../adapters/mod.rs"]
mod adapters;
mod admin;
mod body;
mod charset;
#[cfg(feature = "cli")]
mod cli;
mod compile;
#[cfg(feature = "compression")]
mod compress;
#[cfg_attr(not(feature = "default"), allow(dead_code, reason = "a missing feature's keys are read only to be refused"))]
mod config;
#[cfg(feature = "console")]
mod console;
mod cpu;
mod dispatch;
mod edge;
mod encoding;
mod error;
mod forward;
#[cfg(test)]
mod fuzz;
mod gateway;
mod headers;
#[cfg(feature = "jq")]
mod jq;
mod json;
mod keep;
mod merger;
#[path = "../mergers/mod.rs"]
mod mergers;
mod observe;
mod pipeline;
mod plan;
mod problem;
mod reading;
mod redact;
#[cfg(feature = "redis")]
mod redis;
mod request;
mod response;
mod responses;
mod routing;
mod server;
mod spelling;
#[cfg(feature = "stubs")]
pub mod stub;
mod template;
#[cfg(feature = "tls")]
mod tls;
mod tunnel;
mod turn;
mod upstream;
#[cfg(feature = "xml")]
mod xml;

pub use async_trait::async_trait;
pub use http;

#[cfg(feature = "jq")]
pub use self::jq::Jq;
#[cfg(feature = "redis")]
pub use self::redis::Redis;
pub use self::{
    adapter::Adapter,
    body::Body,
    compile::Options,
    error::{Error, ErrorKind, Result},
    gateway::{Builder, Gateway},
    json::Json,
    merger::{Merger, Mode},
    request::Env,
    response::{Request, Response},
    responses::{Outcome, Responses},
    routing::Route,
    template::Template,
};

#[cfg(all(doctest, feature = "default"))]
#[doc = concat!(include_str!("../README.md"), include_str!("../docs/library.md"), include_str!("../docs/stubs.md"))]
struct DocsSnippets;

/// What most adapters and mergers need.
pub mod prelude {
    pub use crate::{Adapter, Body, Env, Error, Gateway, Json, Merger, Response, Responses, Route, async_trait};
}

// This is the one place where the core meets the built-ins and the stub server.
impl Gateway {
    /// A builder that knows the built-in kinds of adapter and merger.
    pub fn builder() -> Builder {
        let recipe = compile::Recipe {
            #[cfg(feature = "stubs")]
            doubles: Some(Box::new(stub::Backstage::default())),
            ..Default::default()
        };
        mergers::register(adapters::register(Builder { recipe }))
    }
}
