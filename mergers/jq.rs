//! `jq`: a program, run on the keyed object.

use crate::{Jq, Options, prelude::*};

#[cfg(test)]
#[derive(schemars::JsonSchema)]
#[allow(dead_code, reason = "it only describes the key to the schema")]
pub(crate) struct Keys {
    /// For "jq": the program.
    jq: String,
}

pub(crate) struct Program(Jq);

impl Program {
    pub(crate) fn new(options: &mut Options<'_>) -> crate::Result<Self> {
        options.jq("jq")?.map(Self).ok_or_else(|| options.mistake("jq", "`jq` is required: the program to run"))
    }
}

#[async_trait]
impl Merger for Program {
    fn needs_every_adapter(&self) -> bool {
        true
    }

    fn reads_headers(&self) -> bool {
        false
    }

    async fn merge(&self, env: &Env, responses: Responses) -> crate::Result<Response> {
        let keyed =
            Json::object(responses.values()?.into_iter().map(|(name, value)| (name, value.unwrap_or(Json::NULL))));
        Ok(self.0.run(env, keyed).await?.into())
    }
}
