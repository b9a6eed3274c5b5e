//! A merger that decides for itself what a failed adapter means.
//!
//! `cargo run --example failed_adapter`, then `curl -i localhost:8080/products/tea`.

use serde_json::json;
use tom::{ErrorKind, prelude::*};

struct ProductPage;

#[async_trait]
impl Merger for ProductPage {
    async fn merge(&self, _env: &Env, responses: Responses) -> tom::Result<Response> {
        // Without the product there is no page, so its failure becomes the reply.
        let product = responses.data("product")?;
        let stock = match responses.data("stock") {
            Ok(count) => json!({ "count": count }),
            Err(error) if error.kind() == ErrorKind::Timeout => json!({ "note": "still counting" }),
            Err(_) => json!({ "note": "ask in the shop" }),
        };
        Response::json(&json!({ "product": product, "stock": stock }))
    }
}

fn main() -> tom::Result<()> {
    let route = r"^/products/(?<name>\w+)$";
    Gateway::builder()
        .adapter("product", route, |env: Env| async move { Response::json(&json!({ "name": env.capture("name") })) })
        .adapter("stock", route, |_| async { Err(Error::new(ErrorKind::Connect, "the warehouse is offline")) })
        .merger("page", route, ProductPage)
        .run()
}
