//! Testing an adapter of your own against the stub server. `cargo test --example test_with_stubs` runs it.

use tom::{http::HeaderValue, prelude::*};

/// Asks its upstream in the language that the query names.
struct Translated;

#[async_trait]
impl Adapter for Translated {
    async fn handle(&self, env: &Env) -> tom::Result<Response> {
        let mut request = env.rewrite_request();
        let language = if env.query("lang").is_some_and(|lang| lang == "fr") { "fr" } else { "en" };
        request.headers_mut().insert("accept-language", HeaderValue::from_static(language));
        env.forward_request(request).await
    }
}

fn gateway(host: &str) -> tom::Builder {
    let config = format!("adapters.greeting.host = '{host}'\nmergers.page.route = '^/greeting$'");
    Gateway::builder().config_text(config).adapter("greeting", "^/greeting$", Translated)
}

fn main() -> tom::Result<()> {
    gateway("localhost:9001").run()
}

#[cfg(test)]
mod tests {
    use tom::{
        http::{Request, StatusCode},
        stub::{Fault, Stub, StubServer},
    };
    use tower::ServiceExt;

    use super::*;

    async fn get(upstream: &StubServer, target: &str) -> tom::Result<(StatusCode, Json)> {
        let Ok(reply) =
            gateway(&upstream.url()).build().await?.oneshot(Request::get(target).body(Body::default())?).await;
        Ok((reply.status(), Json::new(reply.into_body().read(1024).await?)?))
    }

    #[tokio::test]
    async fn it_asks_in_french() -> tom::Result<()> {
        let upstream = StubServer::start()?.strict();
        upstream.add(Stub::get("/greeting").with_header("Accept-Language", "fr").json(&"bonjour"))?;

        assert_eq!(
            get(&upstream, "/greeting?lang=fr").await?,
            (StatusCode::OK, Json::new(r#"{"greeting": "bonjour"}"#)?)
        );
        upstream.verify(Stub::get("/greeting"), 1)
    }

    #[tokio::test]
    async fn a_reset_connection_is_a_502() -> tom::Result<()> {
        let upstream = StubServer::start()?;
        upstream.add(Stub::get("/greeting").fault(Fault::ConnectionResetByPeer))?;

        assert_eq!(get(&upstream, "/greeting").await?.0, StatusCode::BAD_GATEWAY);
        Ok(())
    }
}
