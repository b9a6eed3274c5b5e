//! `only`: one adapter's response, untouched unless that adapter shapes it.

use serde::Deserialize;

use crate::{Mode, Options, prelude::*};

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
        Ok(value.unwrap_or(Json::NULL).into())
    }

    fn mode(&self) -> Mode {
        Mode::Only(self.adapter.clone())
    }
}
