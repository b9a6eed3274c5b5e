//! `quorum`: the value that enough adapters agree on, as soon as they have.

use std::num::NonZeroUsize;

use serde::Deserialize;

use crate::{ErrorKind, Mode, Options, prelude::*};

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub(crate) struct Quorum {
    /// For "quorum": how many adapters must give the same value. Default: a majority.
    agree: Option<NonZeroUsize>,
}

impl Quorum {
    pub(crate) fn new(options: &mut Options<'_>) -> crate::Result<Self> {
        let (quorum, adapters): (Self, _) = (options.parse()?, options.adapters().len());
        match quorum.agree {
            Some(agree) if agree.get() > adapters => {
                Err(options.mistake("agree", format!("there are only {adapters} adapters to agree")))
            }
            _ => Ok(quorum),
        }
    }
}

#[async_trait]
impl Merger for Quorum {
    async fn merge(&self, _env: &Env, mut responses: Responses) -> crate::Result<Response> {
        let needed = self.agree.map_or(responses.expected() / 2 + 1, usize::from);
        let mut votes = Vec::new();
        while let Some(outcome) = responses.next().await {
            let Ok(vote) = outcome.data() else { continue };
            if votes.iter().filter(|earlier| **earlier == vote).count() + 1 >= needed {
                return Ok(vote.into());
            }
            votes.push(vote);
        }
        Err(Error::new(ErrorKind::Status, format!("no {needed} adapters gave the same value")))
    }

    fn mode(&self) -> Mode {
        Mode::AsTheyFinish
    }
}
