//! One adapter and one merger in code. `[adapters.sheldon]` in `gateway.toml` gives the host.

use tom::prelude::*;

struct Sheldon;

#[async_trait]
impl Adapter for Sheldon {
    async fn handle(&self, env: &Env) -> tom::Result<Response> {
        env.forward_request(env.rewrite_request()).await
    }
}

struct OnlySheldon;

#[async_trait]
impl Merger for OnlySheldon {
    async fn merge(&self, _env: &Env, mut responses: Responses) -> tom::Result<Response> {
        responses.take("sheldon")
    }
}

fn main() -> tom::Result<()> {
    Gateway::builder()
        .config_file("gateway.toml")
        .adapter("sheldon", "/nodes/*", Sheldon)
        .merger("only_sheldon", "^/nodes/[0-9]+$", OnlySheldon)
        .run()
}
