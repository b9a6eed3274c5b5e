//! The reply for a file that has been found.

use std::{fs, ops::Range, sync::Arc};

use futures::stream;

use super::{
    accept::Coding,
    conditions::{self, Wanted},
    disk, media_types,
    root::{Content, File},
};
use crate::{
    Body, Env, Error, Response, Result,
    http::{HeaderValue, Method, StatusCode, header},
};

const CHUNK: u64 = 64 << 10;
/// With those that the gateway adds later.
const HEADER_COUNT: usize = 12;

/// `coding` is given if the file is a compressed twin.
pub(super) fn reply(env: &Env, file: &File, media_type: &'static str, coding: Option<Coding>) -> Result<Response> {
    let mut reply = Response::default();
    let headers = reply.headers_mut();
    headers.reserve(HEADER_COUNT);
    headers.insert(header::ETAG, file.etag.clone());
    // Looking for twins that this client would not take costs more than saying that there may be some.
    headers.insert(header::VARY, const { HeaderValue::from_static("accept-encoding") });
    if media_type == media_types::HTML {
        // A page names the scripts of its own release, so an old one must not be used unchecked.
        headers.insert(header::CACHE_CONTROL, const { HeaderValue::from_static("no-cache") });
    }
    let mut status = StatusCode::OK;
    let span = match conditions::judge(env.method(), env.headers(), file) {
        Wanted::Whole => 0..file.size,
        Wanted::Part(part) => {
            status = StatusCode::PARTIAL_CONTENT;
            headers.insert(header::CONTENT_RANGE, content_range(&format!("{}-{}", part.start, part.end - 1), file)?);
            part
        }
        Wanted::NotModified => return Ok(reply.with_status(StatusCode::NOT_MODIFIED)),
        Wanted::PreconditionFailed => {
            return Err(Error::refuse(StatusCode::PRECONDITION_FAILED, "the file is not the one that was expected"));
        }
        Wanted::BeyondEnd => {
            let refusal = Error::refuse(StatusCode::RANGE_NOT_SATISFIABLE, "the range is beyond the end of the file");
            return Err(refusal.with_header(header::CONTENT_RANGE, content_range("*", file)?));
        }
    };
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    headers.insert(header::LAST_MODIFIED, file.last_modified.clone());
    headers.insert(header::ACCEPT_RANGES, const { HeaderValue::from_static("bytes") });
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, const { HeaderValue::from_static("nosniff") });
    if let Some(coding) = coding {
        headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static(coding.name()));
    }
    if matches!(file.content, Content::OnDisk(_)) || *env.method() == Method::HEAD {
        headers.insert(header::CONTENT_LENGTH, (span.end - span.start).into());
    }
    *reply.body_mut() = match &file.content {
        Content::InMemory(bytes) => bytes.slice(span.start as usize..span.end as usize).into(),
        Content::OnDisk(opened) => in_chunks(opened.clone(), span),
    };
    Ok(reply.with_status(status))
}

fn content_range(span: &str, file: &File) -> Result<HeaderValue> {
    HeaderValue::try_from(format!("bytes {span}/{}", file.size)).map_err(Error::other)
}

/// Each chunk is read when the connection has room for it. A file that has shrunk breaks the reply off.
fn in_chunks(opened: Arc<fs::File>, span: Range<u64>) -> Body {
    Body::stream(stream::try_unfold((opened, span), |(opened, span)| async move {
        if span.is_empty() {
            return Ok(None);
        }
        // A fast client and a warm page cache would otherwise keep the thread from its other connections.
        tokio::task::yield_now().await;
        let size = CHUNK.min(span.end - span.start);
        let chunk = disk::read(&opened, span.start, size as usize).await?;
        Ok(Some((chunk, (opened, span.start + size..span.end))))
    }))
}
