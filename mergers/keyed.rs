//! `keyed`: each adapter's data under its name.

use crate::prelude::*;

pub(crate) struct Keyed;

#[async_trait]
impl Merger for Keyed {
    fn needs_every_adapter(&self) -> bool {
        true
    }

    fn reads_headers(&self) -> bool {
        false
    }

    async fn merge(&self, _env: &Env, responses: Responses) -> crate::Result<Response> {
        Ok(Response::keyed(responses.values()?.into_iter().map(|(name, value)| (name, value.unwrap_or(Json::NULL)))))
    }
}
