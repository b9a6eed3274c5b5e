//! `only`: one adapter's response, untouched unless that adapter shapes it.

use serde::Deserialize;

use crate::{Mode, Options, http::header::LOCATION, prelude::*};

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub(crate) struct Only {
    /// For "only": the adapter that answers. Default: the sole one.
    adapter: Option<String>,
}

impl Only {
    pub(crate) fn new(options: &mut Options<'_>) -> crate::Result<Self> {
        let only: Self = options.parse()?;
        match &only.adapter {
            Some(name) if !options.adapters().contains(name) => Err(options.mistake(
                "adapter",
                format!("unknown adapter `{name}`; the choices are {}", options.adapters().join(", ")),
            )),
            _ => Ok(only),
        }
    }
}

#[async_trait]
impl Merger for Only {
    async fn merge(&self, env: &Env, mut responses: Responses) -> crate::Result<Response> {
        let has_response = responses.iter().any(|outcome| !outcome.is_hidden() && outcome.response().is_ok());
        if env.is_pass_through()
            && has_response
            && let Some(outcome) = responses.next().await
        {
            return outcome.into_response();
        }
        let value = responses.values()?.into_iter().next().and_then(|(_, value)| value);
        let mut reply = Response::from(value.unwrap_or(Json::NULL));
        let shaped = responses.iter().find(|outcome| !outcome.is_hidden() && outcome.data().is_ok());
        // The other successes describe a body that is absent or partial, which the shaped one is not.
        let is_kept = |response: &&Response| matches!(response.status().as_u16(), 200..=203 | 207);
        if let Some(original) = shaped.and_then(|outcome| outcome.response().ok()).filter(is_kept) {
            reply.headers_mut().extend(original.headers().get(LOCATION).map(|place| (LOCATION, place.clone())));
            reply = reply.with_status(original.status());
        }
        Ok(reply)
    }

    fn mode(&self) -> Mode {
        Mode::Only(self.adapter.clone())
    }
}
