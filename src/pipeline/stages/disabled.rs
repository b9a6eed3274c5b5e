//! `enabled = false`: the merger keeps its requests, and answers each as if there were no such route.

use async_trait::async_trait;
use http::StatusCode;

use crate::{Env, Error, Response, Result, Stage};

pub(crate) struct Disabled;

#[async_trait]
impl Stage for Disabled {
    async fn on_request(&self, _: &mut Env) -> Result<Option<Response>> {
        let refusal = Error::refuse(StatusCode::NOT_FOUND, "no merger takes this method and path");
        Err(refusal.because("the merger has `enabled = false`"))
    }
}
