//! `value`: makes no call. Its data is what its `jq` makes of the data of its `needs`.

use crate::{Options, prelude::*};

/// Any adapter's `jq` is run on its answer, so this one only has to answer with the input.
pub(crate) struct Value;

impl Value {
    pub(crate) fn new(options: &mut Options<'_>) -> crate::Result<Self> {
        options.computes()?;
        Ok(Self)
    }
}

#[async_trait]
impl Adapter for Value {
    async fn handle(&self, env: &Env) -> crate::Result<Response> {
        Ok(env.needed_data().into())
    }

    fn is_read(&self) -> bool {
        true
    }
}
