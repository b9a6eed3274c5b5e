//! What adapters and mergers answer with.

use bytes::Bytes;
use http::{
    HeaderMap, HeaderValue, StatusCode,
    header::{CONTENT_LENGTH, CONTENT_TYPE, IntoHeaderName},
};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Body, Error, Json, Result,
    data::{charset, json},
};

/// An outgoing request. Its URI is a path and query; the host is the adapter's own.
pub type Request = http::Request<Body>;

pub(crate) const JSON_TYPE: HeaderValue = HeaderValue::from_static("application/json");
pub(crate) const TEXT_TYPE: HeaderValue = HeaderValue::from_static("text/plain; charset=utf-8");

/// An HTTP response: an upstream's, an adapter's own, or the reply to the client.
#[derive(Default)]
pub struct Response(
    /// Boxed, since a response is handed up through a dozen futures.
    pub(crate) Box<http::Response<Body>>,
);

impl std::fmt::Debug for Response {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut headers = self.headers().clone();
        for (name, value) in &mut headers {
            if crate::data::redact::is_secret(name.as_str()) {
                value.set_sensitive(true);
            }
        }
        f.debug_struct("Response")
            .field("status", &self.status())
            .field("headers", &headers)
            .field("body", self.body())
            .finish()
    }
}

/// On a 304 that the gateway made, what is known of the body that it stands for.
#[derive(Clone)]
#[cfg_attr(not(feature = "compression"), allow(dead_code))]
pub(crate) struct Unsent {
    pub(crate) content_type: Option<HeaderValue>,
    pub(crate) size: Option<u64>,
}

impl Response {
    /// A 200 with no headers.
    pub fn new(body: impl Into<Body>) -> Self {
        Self(Box::new(http::Response::new(body.into())))
    }

    /// A 200 of plain text.
    pub fn text(text: impl Into<String>) -> Self {
        Self::new(text.into()).with_header(CONTENT_TYPE, TEXT_TYPE)
    }

    /// A 200 of `value` as JSON. For a [`Json`], `Response::from` does the same with no copy.
    pub fn json(value: &impl Serialize) -> Result<Self> {
        Json::from_value(value).map(Self::from)
    }

    /// A 200 of one JSON object with these members. Large values are not copied.
    pub fn keyed<'a>(members: impl IntoIterator<Item = (&'a str, Json)>) -> Self {
        /// Under this size a copy is cheaper than one more slice in the write.
        const COPY_BELOW: usize = 8 << 10;

        let members: smallvec::SmallVec<[_; 8]> = members.into_iter().collect();
        let is_copied = |value: &Json| value.as_bytes().len() < COPY_BELOW;
        let mut size = 2;
        for (key, value) in &members {
            size += key.len() + 4;
            if is_copied(value) {
                size += value.as_bytes().len();
            }
        }
        let mut pieces = Vec::new();
        let mut text = Vec::with_capacity(size);
        text.push(b'{');
        for (index, (key, value)) in members.into_iter().enumerate() {
            if index > 0 {
                text.push(b',');
            }
            json::write_string(&mut text, key);
            text.push(b':');
            if is_copied(&value) {
                text.extend_from_slice(value.as_bytes());
            } else {
                pieces.extend([Bytes::from(std::mem::take(&mut text)), value.into_bytes()]);
            }
        }
        text.push(b'}');
        let body = if pieces.is_empty() {
            Body::of_json(Json::already_valid(text.into()))
        } else {
            pieces.push(text.into());
            Body::pieces(pieces)
        };
        Self::new(body).with_header(CONTENT_TYPE, JSON_TYPE)
    }

    /// Sets the status.
    #[must_use]
    pub fn with_status(mut self, status: StatusCode) -> Self {
        *self.0.status_mut() = status;
        self
    }

    /// Sets a header, replacing any of that name.
    #[must_use]
    pub fn with_header(mut self, name: impl IntoHeaderName, value: HeaderValue) -> Self {
        self.0.headers_mut().insert(name, value);
        self
    }

    /// The status.
    pub fn status(&self) -> StatusCode {
        self.0.status()
    }

    /// The headers.
    pub fn headers(&self) -> &HeaderMap {
        self.0.headers()
    }

    /// The headers, to change.
    pub fn headers_mut(&mut self) -> &mut HeaderMap {
        self.0.headers_mut()
    }

    /// The body.
    pub fn body(&self) -> &Body {
        self.0.body()
    }

    /// The body, to replace.
    pub fn body_mut(&mut self) -> &mut Body {
        self.0.body_mut()
    }

    /// Reads the body as JSON, in the charset that it declares. An empty body is `null`.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        self.to_json()?.parse()
    }

    /// The 304 that stands for this response.
    pub(crate) fn into_not_modified(mut self) -> Self {
        let size = http_body::Body::size_hint(&std::mem::take(self.body_mut())).exact();
        let content_type = self.headers_mut().remove(CONTENT_TYPE);
        self.0.extensions_mut().insert(Unsent { content_type, size });
        self.with_status(StatusCode::NOT_MODIFIED)
    }

    /// Makes the declared length true, whatever was done to the body, and leaves a HEAD's body off.
    pub(crate) fn framed_for(mut self, method: &http::Method) -> Self {
        let size = http_body::Body::size_hint(self.body()).exact();
        let declared = self.headers().get(CONTENT_LENGTH);
        if method == http::Method::HEAD {
            if let Some(size) = size.filter(|size| *size > 0) {
                self.headers_mut().insert(CONTENT_LENGTH, size.into());
            }
            *self.body_mut() = Body::default();
        } else if size.is_some()
            && declared.is_some_and(|declared| declared.to_str().ok().and_then(|text| text.parse().ok()) != size)
        {
            self.headers_mut().remove(CONTENT_LENGTH);
        }
        self
    }

    pub(crate) fn buffered(&self) -> Result<Bytes> {
        self.body().to_bytes().ok_or_else(|| Error::other("the body is streamed, so it cannot be parsed"))
    }

    pub(crate) fn to_json(&self) -> Result<Json> {
        Json::from_body(charset::to_utf8(self.buffered()?, self.headers())?)
    }
}

impl From<Json> for Response {
    fn from(json: Json) -> Self {
        Self::new(Body::of_json(json)).with_header(CONTENT_TYPE, JSON_TYPE)
    }
}

impl<B: Into<Body>> From<http::Response<B>> for Response {
    fn from(response: http::Response<B>) -> Self {
        Self(Box::new(response.map(Into::into)))
    }
}

impl From<Response> for http::Response<Body> {
    fn from(response: Response) -> Self {
        *response.0
    }
}
