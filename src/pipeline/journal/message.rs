//! Requests and replies as plain data.

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, Version, header, request::Parts};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Error, Request, Response, Result};

/// A call whose templates have been filled in, so that it can be made without the request that it came from.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PreparedCall {
    pub(crate) method: String,
    pub(crate) target: String,
    headers: Vec<(String, Blob)>,
    body: Blob,
    is_http2: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct StoredReply {
    status: u16,
    headers: Vec<(String, Blob)>,
    body: Blob,
}

impl PreparedCall {
    pub(crate) fn new(head: &Parts, body: Bytes) -> Self {
        // That is what was left of the request's own time.
        let headers = to_lines(&head.headers, |name| name != "grpc-timeout");
        let target = head.uri.path_and_query().map_or("/", |target| target.as_str()).into();
        let is_http2 = head.version == Version::HTTP_2;
        Self { method: head.method.to_string(), target, headers, body: Blob(body), is_http2 }
    }

    pub(crate) fn to_request(&self) -> Result<Request> {
        let version = if self.is_http2 { Version::HTTP_2 } else { Version::HTTP_11 };
        let head = http::Request::builder().method(&*self.method).uri(&self.target).version(version);
        let mut request = head.body(self.body.0.clone().into())?;
        *request.headers_mut() = from_lines(&self.headers)?;
        Ok(request)
    }

    pub(crate) fn has_header(&self, name: &HeaderName) -> bool {
        self.headers.iter().any(|(own, _)| own == name.as_str())
    }
}

impl StoredReply {
    /// A larger body is left out.
    pub(crate) const MAX_BODY: usize = 1 << 20;

    /// `body` is `None` if it is too large to keep.
    pub(crate) fn new(status: StatusCode, headers: &HeaderMap, body: Option<Bytes>) -> Self {
        let is_kept = |name: &HeaderName| match *name {
            header::SET_COOKIE | header::CONTENT_LENGTH => false,
            header::CONTENT_ENCODING => body.is_some(),
            _ => true,
        };
        Self { status: status.as_u16(), headers: to_lines(headers, is_kept), body: Blob(body.unwrap_or_default()) }
    }

    pub(crate) fn is_error(&self) -> bool {
        self.status >= 400
    }

    pub(crate) fn to_response(&self) -> Result<Response> {
        let status = StatusCode::from_u16(self.status).map_err(Error::other)?;
        let mut response = Response::new(self.body.0.clone()).with_status(status);
        *response.headers_mut() = from_lines(&self.headers)?;
        Ok(response)
    }
}

fn to_lines(headers: &HeaderMap, is_kept: impl Fn(&HeaderName) -> bool) -> Vec<(String, Blob)> {
    let kept = headers.iter().filter(|(name, _)| is_kept(name));
    kept.map(|(name, value)| (name.as_str().into(), Blob(Bytes::copy_from_slice(value.as_bytes())))).collect()
}

fn from_lines(lines: &[(String, Blob)]) -> Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    for (name, value) in lines {
        let name = HeaderName::try_from(name).map_err(Error::other)?;
        headers.try_append(name, HeaderValue::from_bytes(&value.0).map_err(Error::other)?).map_err(Error::other)?;
    }
    Ok(headers)
}

/// Bytes, which are stored as text if they are text, and else in base64.
#[derive(Clone, PartialEq)]
struct Blob(Bytes);

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum WrittenBlob {
    Text(String),
    Binary { base64: String },
}

impl Serialize for Blob {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match std::str::from_utf8(&self.0) {
            Ok(text) => serializer.serialize_str(text),
            Err(_) => WrittenBlob::Binary { base64: STANDARD.encode(&self.0) }.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Blob {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match WrittenBlob::deserialize(deserializer)? {
            WrittenBlob::Text(text) => Ok(Self(text.into())),
            WrittenBlob::Binary { base64 } => {
                STANDARD.decode(base64).map(|bytes| Self(bytes.into())).map_err(serde::de::Error::custom)
            }
        }
    }
}
