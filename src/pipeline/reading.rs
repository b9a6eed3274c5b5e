//! From an adapter's response to its data: the status, the format, then shaping.

use std::sync::Arc;

use http::header;

use super::plan::{FailWhen, Reading};
use crate::{
    Env, Error, ErrorKind, Json, Response, Result,
    config::Format,
    data::{charset, json::Path},
    runtime::cpu,
};

/// Bodies larger than this are read on the CPU pool.
const INLINE_UP_TO: usize = 1 << 20;

#[cfg(not(feature = "jq"))]
impl super::plan::Program {
    pub(crate) fn new(_: &str, _: &crate::data::JqLibrary, _: &mut crate::data::template::Reads) -> Result<Self> {
        Err(Error::config("this build lacks the Cargo feature `jq`"))
    }

    pub(crate) fn flaw(_: &str) -> Option<String> {
        None
    }

    pub(crate) fn text(&self) -> &str {
        match *self {}
    }

    pub(crate) fn keys_of(&self, _: &str) -> std::iter::Empty<&str> {
        match *self {}
    }

    pub(crate) fn names_in(&self, _: &str) -> std::iter::Empty<&str> {
        match *self {}
    }

    pub(crate) fn required_claims(&self) -> std::iter::Empty<&[String]> {
        match *self {}
    }

    pub(crate) fn request_for(&self, _: &Env) -> Result<Json> {
        match *self {}
    }

    pub(crate) fn run_on_head(&self, _: &super::request::Inbound, _: Json) -> Result<Json> {
        match *self {}
    }

    pub(crate) async fn run_on(&self, _: &Env, _: Json, _: Json) -> Result<Json> {
        match *self {}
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

/// Marks a response whose body is the items of many pages, as JSON whatever the pages' format.
#[derive(Clone)]
pub(crate) struct JoinedPages;

impl Reading {
    /// Leaves what it parsed on the response, for [`data`](Self::data) to find.
    #[cfg(feature = "cache")]
    pub(crate) fn check_format(&self, response: &mut Response) -> Result<()> {
        let body = response.buffered()?;
        let data = parse(self.format, &self.arrays, body.clone(), charset::declared(response.headers()))?;
        response.0.extensions_mut().insert(Parsed { body, data });
        Ok(())
    }

    pub(crate) async fn data(&self, env: &Env, response: &Response) -> Result<Json> {
        check_status(response)?;
        let body = response.buffered()?;
        let declared = charset::declared(response.headers());
        let is_joined = self.format != Format::Json && response.0.extensions().get::<JoinedPages>().is_some();
        let format = if is_joined { Format::Json } else { self.format };
        let inline_up_to = if format == Format::Xml { INLINE_UP_TO / 16 } else { INLINE_UP_TO };
        // An adapter in code may have replaced the body since.
        let parsed = response.0.extensions().get::<Parsed>().filter(|parsed| std::ptr::eq(&*parsed.body, &*body));
        let data = if let Some(parsed) = parsed {
            self.shape.apply(parsed.data.clone())
        } else if let Some(made) = response.body().known_json()
            && format == Format::Json
            && body.len() <= inline_up_to
        {
            self.shape.apply(made)
        } else if body.len() <= inline_up_to {
            self.shape.apply(parse(format, &self.arrays, body, declared)?)
        } else {
            let shape = self.shape.clone();
            let arrays = self.arrays.clone();
            Box::pin(cpu::run(move || parse(format, &arrays, body, declared).map(|data| shape.apply(data)))).await??
        };
        self.after_shaping(env, data).await
    }

    /// The whole body, before any shaping.
    pub(crate) async fn unshaped(&self, response: &Response) -> Result<Json> {
        parse_whole(self.format, self.arrays.clone(), response).await
    }

    pub(crate) async fn after_shaping(&self, env: &Env, data: Json) -> Result<Json> {
        let data = match &self.jq {
            Some(jq) => Box::pin(jq.run(env, data)).await?,
            None => data,
        };
        env.room().keep_json(self.wrap.iter().rev().fold(data, |inner, key| Json::object([(key, inner)])))
    }
}

impl FailWhen {
    /// The failure that a 2xx `response` reports, if any. An error means that the condition could not be decided.
    pub(crate) async fn reported(&self, env: &Env, format: Format, response: &Response) -> Result<Option<Error>> {
        let arrays = match env.member() {
            Some(member) if !env.is_job() => member.adapter.reading.arrays.clone(),
            _ => Arc::default(),
        };
        let input = parse_whole(format, arrays, response).await?;
        let undecided = |cause| Error::protocol("`fail_when` could not be decided").because(cause);
        if matches!(self.condition.run(env, input).await.map_err(undecided)?.as_bytes(), b"false" | b"null") {
            return Ok(None);
        }
        let failure = Error::new(ErrorKind::Status, self.detail.clone()).with_status(self.status);
        Ok(Some(failure.because(format!("`{}` holds", self.written))))
    }
}

async fn parse_whole(format: Format, arrays: Arc<[Path]>, response: &Response) -> Result<Json> {
    let body = response.buffered()?;
    let declared = charset::declared(response.headers());
    if body.len() <= INLINE_UP_TO / 16 {
        return parse(format, &arrays, body, declared);
    }
    cpu::run(move || parse(format, &arrays, body, declared)).await?
}

#[cfg_attr(not(feature = "xml"), allow(unused_variables))]
fn parse(
    format: Format,
    arrays: &[Path],
    body: bytes::Bytes,
    declared: Option<&'static encoding_rs::Encoding>,
) -> Result<Json> {
    match format {
        Format::Json => Json::from_body(charset::transcode(body, declared)?),
        _ if body.is_empty() => Ok(Json::NULL),
        #[cfg(feature = "xml")]
        Format::Xml => crate::data::xml::to_json(body, declared, arrays),
        _ => match std::str::from_utf8(&charset::transcode(body, declared)?) {
            Ok(text) => Ok(Json::string(text)),
            Err(_) => Err(Error::protocol("the body is not valid UTF-8")),
        },
    }
}

/// What `on_status` has made of a response.
#[derive(Clone)]
pub(crate) struct Verdict(pub(crate) Result<()>);

/// Fails unless the status is 2xx, or `on_status` says otherwise. A 4xx makes an error that relays the response.
pub(crate) fn check_status(response: &Response) -> Result<()> {
    match response.0.extensions().get() {
        Some(Verdict(verdict)) => verdict.clone(),
        None if response.status().is_success() => Ok(()),
        None if response.status().is_client_error() => Err(relayed(response)),
        None => Err(status_error(response)),
    }
}

/// A response's status, body and media type as data, under `key`.
pub(crate) fn report(key: &str, response: &Response) -> Result<Json> {
    let text = |bytes: &[u8]| (!bytes.is_empty()).then(|| Json::string(&String::from_utf8_lossy(bytes)));
    let members = [
        ("http_status_code", Some(Json::from_value(&response.status().as_u16())?)),
        ("http_body", text(&response.buffered()?)),
        ("http_body_encoding", response.headers().get(header::CONTENT_TYPE).and_then(|kind| text(kind.as_bytes()))),
    ];
    Ok(Json::object([(key, Json::object(members.into_iter().filter_map(|(name, value)| Some((name, value?)))))]))
}

pub(crate) fn status_error(response: &Response) -> Error {
    Error::new(ErrorKind::Status, format!("the upstream answered {}", response.status().as_u16()))
}

/// An error for which the client gets the response's own status and body.
pub(crate) fn relayed(response: &Response) -> Error {
    let kept = [header::CONTENT_TYPE, header::WWW_AUTHENTICATE, header::RETRY_AFTER, header::LOCATION];
    let lines = response.headers().iter().filter(|(name, _)| kept.contains(name));
    let error = status_error(response).relaying(response.status(), response.body().to_bytes().unwrap_or_default());
    lines.fold(error, |error, (name, value)| error.with_header(name.clone(), value.clone()))
}
