//! From an adapter's response to its data: the status, the format, then shaping.

use http::header;

use super::plan::Reading;
use crate::{Env, Error, ErrorKind, Json, Response, Result, config::Format, data::charset, runtime::cpu};

/// Bodies larger than this are read on the CPU pool.
const INLINE_UP_TO: usize = 1 << 20;

#[cfg(not(feature = "jq"))]
impl super::plan::Program {
    pub(crate) fn new(_: &str, _: &mut crate::data::template::Reads) -> Result<Self> {
        Err(Error::config("this build lacks the Cargo feature `jq`"))
    }

    pub(crate) async fn run(&self, _: &Env, _: Json) -> Result<Json> {
        match *self {}
    }
}

#[derive(Clone)]
#[cfg_attr(not(feature = "cache"), allow(dead_code))]
struct Parsed {
    body: bytes::Bytes,
    data: Json,
}

impl Reading {
    /// Leaves what it parsed on the response, for [`data`](Self::data) to find.
    #[cfg(feature = "cache")]
    pub(crate) fn check_format(&self, response: &mut Response) -> Result<()> {
        let body = response.buffered()?;
        let data = parse(self.format, body.clone(), charset::declared(response.headers()))?;
        response.0.extensions_mut().insert(Parsed { body, data });
        Ok(())
    }

    pub(crate) async fn data(&self, env: &Env, response: &Response) -> Result<Json> {
        check_status(response)?;
        let (body, declared, format) = (response.buffered()?, charset::declared(response.headers()), self.format);
        let inline_up_to = if format == Format::Xml { INLINE_UP_TO / 16 } else { INLINE_UP_TO };
        // An adapter in code may have replaced the body since.
        let parsed = response.0.extensions().get::<Parsed>().filter(|parsed| std::ptr::eq(&*parsed.body, &*body));
        let data = if let Some(parsed) = parsed {
            self.shape.apply(parsed.data.clone())
        } else if body.len() <= inline_up_to {
            self.shape.apply(parse(format, body, declared)?)
        } else {
            let shape = self.shape.clone();
            Box::pin(cpu::run(move || parse(format, body, declared).map(|data| shape.apply(data)))).await??
        };
        match &self.jq {
            Some(jq) => Box::pin(jq.run(env, data)).await,
            None => Ok(data),
        }
    }
}

fn parse(format: Format, body: bytes::Bytes, declared: Option<&'static encoding_rs::Encoding>) -> Result<Json> {
    match format {
        Format::Json => Json::from_body(charset::transcode(body, declared)?),
        _ if body.is_empty() => Ok(Json::NULL),
        #[cfg(feature = "xml")]
        Format::Xml => crate::data::xml::to_json(body, declared),
        _ => match std::str::from_utf8(&charset::transcode(body, declared)?) {
            Ok(text) => Ok(Json::string(text)),
            Err(_) => Err(Error::protocol("the body is not valid UTF-8")),
        },
    }
}

/// Fails unless the status is 2xx. A 4xx makes an error that relays the response to the client.
pub(crate) fn check_status(response: &Response) -> Result<()> {
    let status = response.status();
    if status.is_success() {
        return Ok(());
    }
    let error = Error::new(ErrorKind::Status, format!("the upstream answered {}", status.as_u16()));
    if !status.is_client_error() {
        return Err(error);
    }
    let relayed = [header::CONTENT_TYPE, header::WWW_AUTHENTICATE, header::RETRY_AFTER];
    let lines = response.headers().iter().filter(|(name, _)| relayed.contains(name));
    let error = error.relaying(status, response.body().to_bytes().unwrap_or_default());
    Err(lines.fold(error, |error, (name, value)| error.with_header(name.clone(), value.clone())))
}
