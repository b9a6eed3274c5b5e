//! `route`: asks one of the gateway's own routes.

use crate::{Options, prelude::*};

pub(crate) struct OwnRoute;

impl OwnRoute {
    pub(crate) fn new(options: &mut Options<'_>) -> crate::Result<Self> {
        options.calls_route();
        Ok(Self)
    }
}

#[async_trait]
impl Adapter for OwnRoute {
    async fn handle(&self, env: &Env) -> crate::Result<Response> {
        env.call_route(env.try_rewrite_request()?).await
    }

    fn is_read(&self) -> bool {
        true
    }
}
