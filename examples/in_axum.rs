//! The gateway mounted in an axum application, under a tower-http layer.
//!
//! `cargo run --example in_axum`, then `curl localhost:8080/api/hello?name=Ada`.

use std::net::SocketAddr;

use axum::{
    Router,
    extract::{ConnectInfo, Request},
    middleware::map_request,
    routing::get,
};
use tom::prelude::*;
use tower_http::cors::CorsLayer;

const CONFIG: &str = r#"
[mergers.hello]
route = '^/hello$'
kind = "static"
body = { hello = "{query.name:-world}", from = "{header.x-forwarded-for}" }
"#;

/// The gateway learns the client's address from a `SocketAddr` in the extensions.
async fn with_address(ConnectInfo(address): ConnectInfo<SocketAddr>, mut request: Request) -> Request {
    request.extensions_mut().insert(address);
    request
}

#[tokio::main]
async fn main() -> tom::Result<()> {
    let gateway = Gateway::builder().config_text(CONFIG).build().await?;
    let app = Router::new()
        .route("/", get(async || "axum answers this, and the gateway answers /api/*\n"))
        .nest_service("/api", gateway)
        .layer(map_request(with_address))
        .layer(CorsLayer::permissive());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:8080").await?;
    Ok(axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?)
}
