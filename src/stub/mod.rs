//! A stub server that speaks WireMock's files and admin API, to stand in for upstreams in tests.
//!
//! ```
//! use tom::{http, prelude::*, stub::{Stub, StubServer}};
//! use tower::ServiceExt;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> tom::Result<()> {
//! let users = StubServer::start()?.strict();
//! users.add(Stub::get("/users/7").json(&["Ada"]))?;
//!
//! let config = format!("mergers.m = {{ route = '^/', adapters.user.host = '{}' }}", users.url());
//! let gateway = Gateway::builder().config_text(config).build().await?;
//! let reply = gateway.oneshot(http::Request::get("/users/7").body(Body::default())?).await.unwrap();
//!
//! assert_eq!(reply.into_body().read(100).await?, r#"{"user":["Ada"]}"#);
//! users.verify(Stub::get("/users/7"), 1)
//! # }
//! ```

mod admin;
mod engine;
mod handlebars;
pub(crate) mod mapping;
mod matching;
mod recording;
mod serve;
mod state;
mod stubbed_upstreams;
mod testing;
mod values;
mod wire;

#[cfg(feature = "cli")]
pub(crate) use self::handlebars::permit_system_keys;
pub(crate) use self::stubbed_upstreams::StubbedUpstreams;
pub use self::testing::{Fault, Stub, StubLayer, StubServer, StubService};
#[cfg(feature = "cli")]
pub(crate) use self::{
    admin::{AdminAccess, WIREMOCK_VERSION},
    engine::{Engine, Options},
    serve::StubHandler,
    state::journal::DEFAULT_ENTRIES,
    values::root::Root,
};
