//! The built-in adapters. They use only the crate's public API, as a user's own would.

#[cfg(feature = "dedupe")]
pub(crate) mod dedupe;
#[cfg(feature = "graphql")]
pub(crate) mod graphql;
#[cfg(feature = "grpc")]
pub(crate) mod grpc;
pub(crate) mod http;
pub(crate) mod route;
#[cfg(feature = "jq")]
mod value;
#[cfg(feature = "workers")]
pub(crate) mod workers;

use crate::Builder;

pub(crate) fn register(builder: Builder) -> Builder {
    let builder = builder.adapter_kind("http", http::Http::new);
    let builder = builder.adapter_kind("route", route::OwnRoute::new);
    #[cfg(feature = "dedupe")]
    let builder = builder.adapter_kind("dedupe", dedupe::Dedupe::new);
    #[cfg(feature = "graphql")]
    let builder = builder.adapter_kind("graphql", graphql::GraphQl::new);
    #[cfg(feature = "grpc")]
    let builder = builder.adapter_kind("grpc", grpc::Grpc::new);
    #[cfg(feature = "jq")]
    let builder = builder.adapter_kind("value", value::Value::new);
    #[cfg(feature = "workers")]
    let builder = builder.adapter_kind("workers", workers::Workers::new);
    builder
}
