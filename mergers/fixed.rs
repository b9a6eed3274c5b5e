//! `static`: a reply written in the config.

use serde::Deserialize;

use crate::{
    Mode, Options, Template,
    http::{StatusCode, header::CONTENT_TYPE},
    prelude::*,
};

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub(crate) struct Keys {
    /// For "static": the status. Default 200.
    status: Option<u16>,
}

pub(crate) struct Fixed {
    status: StatusCode,
    body: Option<Template>,
}

impl Fixed {
    pub(crate) fn new(options: &mut Options<'_>) -> crate::Result<Self> {
        let status = options.parse::<Keys>()?.status.unwrap_or(200);
        let status = StatusCode::from_u16(status).ok().filter(|_| (200..600).contains(&status));
        Ok(Self {
            status: status.ok_or_else(|| options.mistake("status", "the status must be from 200 to 599"))?,
            body: options.body("body")?,
        })
    }
}

#[async_trait]
impl Merger for Fixed {
    async fn merge(&self, env: &Env, responses: Responses) -> crate::Result<Response> {
        responses.check()?;
        let response = match &self.body {
            Some(body) => Response::new(env.render(body)?).with_header(CONTENT_TYPE, body.content_type()),
            None => Response::default(),
        };
        Ok(response.with_status(self.status))
    }

    fn mode(&self) -> Mode {
        Mode::Own
    }
}
