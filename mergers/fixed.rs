//! `static`: a reply written in the config.

use crate::{Mode, Options, Template, http::header::CONTENT_TYPE, prelude::*};

pub(crate) struct Fixed {
    body: Option<Template>,
}

impl Fixed {
    pub(crate) fn new(options: &mut Options<'_>) -> crate::Result<Self> {
        Ok(Self { body: options.body("body")? })
    }
}

#[async_trait]
impl Merger for Fixed {
    async fn merge(&self, env: &Env, responses: Responses) -> crate::Result<Response> {
        responses.check()?;
        Ok(match &self.body {
            Some(body) => Response::new(env.render(body)?).with_header(CONTENT_TYPE, body.content_type()),
            None => Response::default(),
        })
    }

    fn mode(&self) -> Mode {
        Mode::Own
    }
}
