//! Makes the response that a stub defines.

use std::{sync::OnceLock, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, stream};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use parking_lot::Mutex;
use tokio::io::AsyncReadExt;

use super::Engine;
use crate::{
    Body, Error, Response, Result,
    message::{headers, letter_case},
    server::ConnectionFault,
    stub::{
        handlebars::{self, Value},
        mapping::{
            Mapping,
            reply::{Content, Fault, Text},
        },
        state::filled::{Filled, Line},
        values::request::ReceivedRequest,
    },
};

/// Larger body files are streamed.
const BUFFER_UP_TO: u64 = 4 << 20;
const MAX_TEMPLATE: usize = 32 << 20;
const CHUNK: usize = 64 << 10;

const STUB_ID: HeaderName = HeaderName::from_static("matched-stub-id");
const STUB_NAME: HeaderName = HeaderName::from_static("matched-stub-name");

/// One stub answering one request.
pub(crate) struct Responder<'a> {
    pub(crate) engine: &'a Engine,
    pub(crate) mapping: &'a Mapping,
    pub(crate) received: &'a ReceivedRequest,
    pub(crate) request_id: &'a str,
    pub(crate) model: OnceLock<Value>,
    pub(crate) filled: Mutex<Filled>,
}

impl Responder<'_> {
    pub(crate) async fn respond(&self) -> Response {
        let made = match &self.mapping.reply.proxy {
            Some(proxy) => Box::pin(self.proxy(proxy)).await,
            None => self.make().await,
        };
        let mut response = made.unwrap_or_else(|error| {
            tracing::warn!("{}: {error}", self.mapping.describe());
            *self.filled.lock() = Filled::default();
            Response::text(error.to_string()).with_status(StatusCode::INTERNAL_SERVER_ERROR)
        });
        let names = [(STUB_ID, Some(&self.mapping.id)), (STUB_NAME, self.mapping.name.as_ref())];
        response.headers_mut().extend(
            names.into_iter().filter_map(|(name, text)| Some((name, HeaderValue::from_bytes(text?.as_bytes()).ok()?))),
        );
        response
    }

    async fn make(&self) -> Result<Response> {
        let reply = &self.mapping.reply;
        let mut response = match &reply.content {
            Content::Inline(text) => {
                self.filled.lock().has_body = text.template.is_some();
                Response::new(self.fill(text)?)
            }
            Content::File(name) => Box::pin(self.file(name)).await?,
        };
        self.add_headers("headers", &reply.headers, response.headers_mut())?;
        if !reply.spellings.is_empty() {
            let spelling = reply.spelling.get_or_init(|| Box::pin(letter_case::extensions_for(&reply.spellings))).await;
            response.0.extensions_mut().extend(spelling.clone());
        }
        // The answer to a HEAD has no body by which to know its length.
        let length = reply
            .headers
            .iter()
            .find(|(name, _)| name == header::CONTENT_LENGTH && self.received.method == http::Method::HEAD);
        if let Some(length) =
            length.and_then(|(_, text)| String::from_utf8_lossy(&self.fill(text).ok()?).trim().parse::<u64>().ok())
        {
            *response.body_mut() = Body::default();
            response.headers_mut().insert(header::CONTENT_LENGTH, length.into());
        }
        let reason = reply.reason.clone().and_then(|reason| hyper::ext::ReasonPhrase::try_from(reason).ok());
        reason.map(|reason| response.0.extensions_mut().insert(reason));
        Ok(response.with_status(reply.status))
    }

    async fn file(&self, name: &Text) -> Result<Response> {
        // WireMock's journal has either the file's name filled in, or its text.
        let name =
            if self.mapping.reply.templates_files { self.fill(name)? } else { self.fill_key("bodyFileName", name)? };
        let name = String::from_utf8_lossy(&name);
        let mut response = read_file(self.engine, &name).await?;
        if self.mapping.reply.templates_files {
            let too_large = |_| {
                Error::config(format!(
                    "`{name}` is too large to be a template; set the parameter disableBodyFileTemplating"
                ))
            };
            let bytes = std::mem::take(&mut response).0.into_body().read(MAX_TEMPLATE).await.map_err(too_large)?;
            // WireMock reads any file of a templated stub as text, and drop-in means doing the same.
            let text = crate::stub::values::document::decode_as_java(&bytes);
            if text.as_bytes() != bytes {
                tracing::warn!(
                    "templating spoils `{name}`, which is not text; set the parameter disableBodyFileTemplating"
                );
            }
            *response.body_mut() = self.fill(&Text::new(text, true))?.into();
            self.filled.lock().has_body = true;
        }
        Ok(response)
    }

    /// Recorded stubs carry the framing of the response that they were recorded from, which no longer holds.
    /// `key` is where they stand in the response.
    pub(crate) fn add_headers(
        &self,
        key: &'static str,
        defined: &[(HeaderName, Text)],
        to: &mut HeaderMap,
    ) -> Result<()> {
        let has_template = defined.iter().any(|(_, text)| text.template.is_some());
        for (name, text) in defined {
            if matches!(*name, header::CONTENT_LENGTH | header::TRANSFER_ENCODING) {
                continue;
            }
            let value = self.fill(text)?;
            let mut line = value.to_vec();
            if has_template {
                self.filled.lock().lines.push(Line { key, name: name.clone(), value });
            }
            // WireMock's server writes Latin-1. A gateway's recording must give back the bytes that it saw.
            if self.engine.options.is_standalone && !line.is_ascii() {
                line = String::from_utf8_lossy(&line).chars().map(|char| u8::try_from(char).unwrap_or(b' ')).collect();
            }
            line.iter_mut().filter(|byte| byte.is_ascii_control()).for_each(|byte| *byte = b' ');
            to.append(name, HeaderValue::from_bytes(&line).map_err(Error::other)?);
        }
        Ok(())
    }

    /// Fills in the text under a key of the response, and keeps the result for the journal.
    pub(crate) fn fill_key(&self, key: &'static str, text: &Text) -> Result<Bytes> {
        let filled = self.fill(text)?;
        if text.template.is_some() {
            self.filled.lock().texts.push((key, filled.clone()));
        }
        Ok(filled)
    }

    pub(crate) fn fill(&self, text: &Text) -> Result<Bytes> {
        let Some(template) = &text.template else { return Ok(text.plain.clone()) };
        let model = self.model.get_or_init(|| {
            let mapping = self.mapping;
            let fixtures = self.engine.fixtures.load();
            handlebars::model(
                self.received,
                self.request_id,
                &mapping.pattern.url,
                &mapping.reply.parameters,
                &fixtures.for_templates,
            )
        });
        template.render(model).map(Bytes::from).map_err(Error::config)
    }
}

/// A file under `__files`.
pub(crate) async fn read_file(engine: &Engine, name: &str) -> Result<Response> {
    let unreadable = |cause| Error::config(format!("the body file `{name}` cannot be read")).because(cause);
    if let Some(content) = engine.root.embedded(name) {
        return Ok(Response::new(content));
    }
    let path = engine.root.body_file(name)?;
    let size = path.metadata().map_err(unreadable)?.len();
    if size <= BUFFER_UP_TO {
        let read = if size <= CHUNK as u64 { std::fs::read(path) } else { tokio::fs::read(path).await };
        return Ok(Response::new(read.map_err(unreadable)?));
    }
    let file = tokio::fs::File::open(path).await.map_err(unreadable)?.take(size);
    let chunks = stream::try_unfold(file, async |mut file| {
        let mut chunk = Vec::with_capacity(CHUNK);
        Ok((file.read_buf(&mut chunk).await? > 0).then_some((chunk, file)))
    });
    Ok(Response::new(Body::stream(chunks)).with_header(header::CONTENT_LENGTH, headers::value(size.to_string())))
}

/// Sends a buffered body in `count` chunks, with a pause before each.
pub(crate) fn dribble(body: Body, count: u32, over: Duration) -> Body {
    let Some(bytes) = body.to_bytes().filter(|bytes| !bytes.is_empty()) else { return body };
    let count = bytes.len().min(count as usize);
    Body::stream(stream::iter(0..count).then(move |index| {
        let chunk = bytes.slice(index * bytes.len() / count..(index + 1) * bytes.len() / count);
        async move {
            tokio::time::sleep(over / count as u32).await;
            Ok(chunk)
        }
    }))
}

pub(crate) fn connection_fault(fault: Fault) -> ConnectionFault {
    // It starts with what can be neither a status line nor a chunk's size.
    let garbage = || format!("zq{}\r\n", std::iter::repeat_with(fastrand::alphanumeric).take(32).collect::<String>());
    match fault {
        Fault::Reset => ConnectionFault::Reset,
        Fault::Empty => ConnectionFault::Send(Bytes::new()),
        Fault::MalformedChunk => {
            ConnectionFault::Send(format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n{}", garbage()).into())
        }
        Fault::RandomData => ConnectionFault::Send(garbage().into()),
    }
}
