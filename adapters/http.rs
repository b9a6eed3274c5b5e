//! `http`: calls the configured host.

use crate::{Options, prelude::*};

/// Templates, shaping, retries and the cache are configured for any adapter, so nothing is left to do here.
pub(crate) struct Http;

impl Http {
    pub(crate) fn new(options: &mut Options<'_>) -> crate::Result<Self> {
        options.forwards();
        Ok(Self)
    }
}

#[async_trait]
impl Adapter for Http {
    async fn handle(&self, env: &Env) -> crate::Result<Response> {
        env.forward().await
    }

    fn streams_request(&self) -> bool {
        true
    }
}
