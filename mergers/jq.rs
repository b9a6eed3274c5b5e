//! `jq`: a program, run on the keyed object.

use serde::Deserialize;

use crate::{Jq, Options, prelude::*};

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub(crate) struct Keys {
    /// For "jq": the program.
    jq: String,
}

pub(crate) struct Program(Jq);

impl Program {
    pub(crate) fn new(options: &mut Options<'_>) -> crate::Result<Self> {
        Jq::new(&options.parse::<Keys>()?.jq).map(Self).map_err(|error| options.mistake("jq", error.message()))
    }
}

#[async_trait]
impl Merger for Program {
    async fn merge(&self, env: &Env, responses: Responses) -> crate::Result<Response> {
        let keyed =
            Json::object(responses.values()?.into_iter().map(|(name, value)| (name, value.unwrap_or(Json::NULL))));
        Ok(self.0.run(env, keyed).await?.into())
    }
}
