//! The traits and the builder, with no socket in front.

use serde::Deserialize;
use tom::{Mode, Template, http, prelude::*};
use tower::{Layer, ServiceExt};

use crate::support::*;

pub(crate) async fn call(gateway: &Gateway, target: &str) -> (u16, Value) {
    let Ok(reply) =
        gateway.clone().oneshot(http::Request::get(target).extension(7u8).body(Body::default()).unwrap()).await;
    (reply.status().as_u16(), serde_json::from_slice(&reply.into_body().read(1 << 20).await.unwrap()).unwrap())
}

#[tokio::test]
async fn a_table_configures_an_adapter_from_code() {
    let up = upstream([echo()]);
    let config = format!(
        "adapters.sheldon = {{ host = '{}/v1/', headers.x-id = '{{id}}' }}\nmergers.all = {{ route = '^/', kind = 'static', body = [0] }}",
        up.url()
    );
    let builder =
        Gateway::builder()
            .config_text(config)
            .adapter("sheldon", r"/nodes/(?<id>\d+)", |env: Env| async move {
                env.forward_request(env.rewrite_request()).await
            })
            .merger(
                "node",
                Route::new("^/nodes/").methods([http::Method::GET]),
                |_, mut responses: Responses| async move { responses.take("sheldon") },
            );
    let gateway = builder.build().await.unwrap();
    assert_eq!(
        [call(&gateway, "/nodes/7?a").await, call(&gateway, "/other").await],
        [(200, json!("/v1/nodes/7?a")), (200, json!([0]))]
    );
    up.verify(Stub::get("/v1/nodes/7").with_header("x-id", "7"), 1).unwrap();
}

#[tokio::test]
async fn a_panic_is_a_failure_of_its_adapter_or_merger_alone() {
    let builder = Gateway::builder()
        .config_text("mergers.keyed.route = '^/'")
        .adapter("bad", "^/adapter", |_| async { panic!("secret") })
        .merger("worse", "^/merger", |_, _| async { panic!("secret") });
    let gateway = builder.build().await.unwrap();
    let ((in_adapter, problem), (in_merger, other)) =
        (call(&gateway, "/adapter").await, call(&gateway, "/merger").await);
    assert_eq!((in_adapter, &problem["adapter"], in_merger), (502, &json!("bad"), 500));
    assert!(!format!("{problem}{other}").contains("secret"));
    assert_eq!(call(&gateway, "/").await, (200, json!({})));
}

struct Greeter(Template, u8);

#[async_trait]
impl Adapter for Greeter {
    async fn handle(&self, env: &Env) -> tom::Result<Response> {
        env.trace("greeted");
        env.contribute(
            "extra",
            Response::json(&json!([
                env.settings().get("shop.name"),
                env.extensions().get::<u8>(),
                env.trace_stats()[0].0
            ]))?,
        );
        Response::json(&env.render(&self.0)?.repeat(self.1.into()))
    }
}

#[tokio::test]
async fn a_kind_from_code_gets_checked_options_and_may_contribute() {
    #[derive(Deserialize)]
    struct Keys {
        times: u8,
    }

    let build = |keys: &str| {
        let config = format!(
            "settings.shop.name = 'Tea'\n[mergers.m]\nroute = '^/'\nadapters.hi = {{ kind = 'greeter', text = '{{query.to}}!', {keys} }}"
        );
        Gateway::builder()
            .config_text(config)
            .adapter_kind("greeter", |options| {
                Ok(Greeter(options.template("text")?.unwrap(), options.parse::<Keys>()?.times))
            })
            .build()
    };
    assert_eq!(
        call(&build("times = 2").await.unwrap(), "/?to=Ada").await.1,
        json!({ "hi": "Ada!Ada!", "extra": ["Tea", 7, "greeted"] })
    );
    assert_eq!(
        build("tims = 2").await.err().unwrap().to_string(),
        "config:4: mergers.m.adapters.hi.tims: unknown key `tims`; did you mean `times`?"
    );
}

struct Fastest;

#[async_trait]
impl Merger for Fastest {
    async fn merge(&self, _: &Env, mut responses: Responses) -> tom::Result<Response> {
        let outcome = responses.next().await.unwrap();
        let chunks = [format!("[\"{}\",", outcome.name()), format!("{}]", outcome.took().as_millis())];
        Ok(Response::new(Body::stream(futures::stream::iter(chunks.map(Ok)))))
    }

    fn mode(&self) -> Mode {
        Mode::AsTheyFinish
    }
}

#[tokio::test(start_paused = true)]
async fn a_merger_may_reply_early_with_a_streamed_body() {
    let after = |delay| move |_| futures::FutureExt::map(tokio::time::sleep(ms(delay)), |()| Response::json(&0));
    let builder = Gateway::builder()
        .adapter("slow", "^/", after(9000))
        .adapter("quick", "^/", after(20))
        .merger("fastest", "^/", Fastest);
    assert_eq!(call(&builder.build().await.unwrap(), "/").await, (200, json!(["quick", 20])));
}

#[tokio::test]
async fn stubs_as_a_layer_answer_what_they_match_and_pass_on_the_rest() {
    let stubs = upstream([Stub::get("/stubbed").body("stub")]);
    let gateway = Gateway::builder()
        .config_text("mergers.m = { route = '^/', kind = 'static', body = 'real' }")
        .build()
        .await
        .unwrap();
    for (path, expected) in [("/stubbed", "stub"), ("/other", "real")] {
        let Ok(reply) =
            stubs.layer().layer(gateway.clone()).oneshot(http::Request::get(path).body(Body::default()).unwrap()).await;
        assert_eq!(reply.into_body().read(9).await.unwrap(), expected);
    }
    stubs.wait_for(Stub::get("/stubbed"), 1, ms(10)).await.unwrap();
    assert!(stubs.wait_for(Stub::get("/stubbed"), 2, ms(10)).await.unwrap_err().message().contains("but got 1"));
}
