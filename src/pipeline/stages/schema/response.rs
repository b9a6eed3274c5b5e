//! Under `tom test`, holds each reply that succeeds to its merger's `response_schema`.

use async_trait::async_trait;
use http::{Method, StatusCode};

use super::BodySchema;
use crate::{Env, Response, Result, Stage};

pub(crate) struct ResponseSchema(pub(crate) BodySchema);

#[async_trait]
impl Stage for ResponseSchema {
    async fn on_reply(&self, env: &Env, reply: Result<Response>) -> Result<Response> {
        let reply = reply?;
        let has_no_body = matches!(reply.status(), StatusCode::NO_CONTENT | StatusCode::RESET_CONTENT)
            || env.method() == Method::HEAD;
        if let Some(simulation) = &env.plan().simulation
            && reply.status().is_success()
            && !has_no_body
            && !reply.body().is_streamed()
        {
            for fault in self.faults(&reply) {
                simulation.fail_test(format!("response_schema of `{}`: {fault}", env.exchange.route.merger.name));
            }
        }
        Ok(reply)
    }
}

impl ResponseSchema {
    fn faults(&self, reply: &Response) -> Vec<String> {
        let Ok(body) = reply.to_json() else { return vec!["the reply is not JSON".into()] };
        let Err(misfit) = self.0.check(&body) else { return Vec::new() };
        let mut faults = Vec::new();
        for fault in misfit.errors() {
            let place = fault["pointer"].as_str().unwrap_or_default().replace('/', ".");
            faults.push(format!("json{place}: {}", fault["detail"].as_str().unwrap_or_default()));
        }
        faults
    }
}
