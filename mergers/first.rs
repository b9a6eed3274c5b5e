//! `first`: the data of the first adapter to succeed.

use crate::{ErrorKind, Mode, prelude::*};

pub(crate) struct First;

#[async_trait]
impl Merger for First {
    async fn merge(&self, _env: &Env, mut responses: Responses) -> crate::Result<Response> {
        while let Some(outcome) = responses.next().await {
            if let Ok(data) = outcome.data() {
                return Ok(data.into());
            }
        }
        Err(Error::new(ErrorKind::Status, "no adapter succeeded"))
    }

    fn mode(&self) -> Mode {
        Mode::AsTheyFinish
    }
}
