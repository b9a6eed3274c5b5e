//! The one error type: what happened, whose fault it is, and what a client may be told.

use std::{borrow::Cow, fmt, ops::Range, sync::Arc};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

/// A result whose error defaults to [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// What went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A mistake in the configuration, or a failure to start.
    Config,
    /// The client's request is at fault: a 4xx.
    Refused,
    /// No answer in time: 504.
    Timeout,
    /// The upstream could not be reached: 502.
    Connect,
    /// The answer broke off or could not be read: 502.
    Protocol,
    /// The answer is past a limit: 502, or 503 if `max_buffered` had no room for it.
    TooLarge,
    /// The answer is not a 2xx. A 4xx is relayed to the client; any other is a 502.
    Status,
    /// The call was shed, or its breaker is open: 503.
    Unavailable,
    /// An adapter (502) or a merger (500) panicked.
    Panic,
    /// Any other failure of an adapter (502) or a merger (500).
    Other,
}

/// A failure of the gateway, an adapter or a merger.
///
/// Clients see its [`message`](Self::message). Its cause goes to the log alone.
#[derive(Clone)]
pub struct Error(Arc<Details>);

#[derive(Clone)]
struct Details {
    kind: ErrorKind,
    message: Cow<'static, str>,
    cause: Option<Arc<dyn std::error::Error + Send + Sync>>,
    adapter: Option<Arc<str>>,
    status: Option<StatusCode>,
    headers: HeaderMap,
    relayed_body: Option<Bytes>,
    /// `on_status` says to relay it.
    is_relayed_on_purpose: bool,
    /// The `errors` of the problem document.
    errors: Vec<serde_json::Value>,
    /// The `login` of the problem document.
    login: Option<String>,
    place: Option<Box<Place>>,
    /// The other mistakes that were found in the same run.
    others: Vec<Error>,
}

/// Where in a file a mistake is.
#[derive(Clone)]
#[cfg_attr(not(feature = "cli"), allow(dead_code))]
pub(crate) struct Place {
    /// Counts through all of the config's files.
    pub(crate) offset: usize,
    pub(crate) line_number: usize,
    pub(crate) line: String,
    /// The word at fault, within `line`.
    pub(crate) word: Range<usize>,
}

impl Error {
    /// An error whose `message` may be shown to the client.
    pub fn new(kind: ErrorKind, message: impl Into<Cow<'static, str>>) -> Self {
        Self(Arc::new(Details {
            kind,
            message: message.into(),
            cause: None,
            adapter: None,
            status: None,
            headers: HeaderMap::new(),
            relayed_body: None,
            is_relayed_on_purpose: false,
            errors: Vec::new(),
            login: None,
            place: None,
            others: Vec::new(),
        }))
    }

    /// Refuses the client's request with `status`.
    pub fn refuse(status: StatusCode, message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(ErrorKind::Refused, message).edit(|details| details.status = Some(status))
    }

    /// Wraps any error. It is logged, and the client learns nothing of it.
    pub fn other(cause: impl Into<BoxError>) -> Self {
        Self::new(ErrorKind::Other, "an internal error occurred").because(cause)
    }

    /// Adds the cause, for the log.
    #[must_use]
    pub fn because(self, cause: impl Into<BoxError>) -> Self {
        self.edit(|details| details.cause = Some(cause.into().into()))
    }

    /// Adds a header to the client's reply, such as `WWW-Authenticate` or `Retry-After`.
    #[must_use]
    pub fn with_header(self, name: HeaderName, value: HeaderValue) -> Self {
        self.edit(|details| {
            details.headers.append(name, value);
        })
    }

    /// The headers that the client's reply gets.
    pub fn headers(&self) -> &HeaderMap {
        &self.0.headers
    }

    /// This error, and then the other mistakes that were found in the same config.
    pub fn mistakes(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(&self.0.others)
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The text that is safe to show to a client.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The adapter at fault, if one is.
    pub fn adapter(&self) -> Option<&str> {
        self.0.adapter.as_deref()
    }

    /// The status that a client gets for this error.
    pub fn status(&self) -> StatusCode {
        self.0.status.unwrap_or(match self.0.kind {
            ErrorKind::Refused => StatusCode::BAD_REQUEST,
            ErrorKind::Timeout => StatusCode::GATEWAY_TIMEOUT,
            ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            ErrorKind::Config => StatusCode::INTERNAL_SERVER_ERROR,
            ErrorKind::Panic | ErrorKind::Other if self.0.adapter.is_none() => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::BAD_GATEWAY,
        })
    }

    pub(crate) fn config(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(ErrorKind::Config, message)
    }

    pub(crate) fn bad_request(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(ErrorKind::Refused, message)
    }

    pub(crate) fn protocol(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(ErrorKind::Protocol, message)
    }

    pub(crate) fn timeout() -> Self {
        Self::new(ErrorKind::Timeout, "no answer within the timeout")
    }

    pub(crate) fn past_max_response(limit: usize) -> Self {
        let message = format!("the answer is larger than max_response ({limit} bytes)");
        Self::new(ErrorKind::TooLarge, message)
    }

    /// `max_buffered` has no room for a body. It is not `Unavailable`, since the call may have been made.
    pub(crate) fn no_room(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(ErrorKind::TooLarge, message).with_status(StatusCode::SERVICE_UNAVAILABLE)
    }

    /// Such an error is the gateway's own, and says nothing of an upstream's health.
    pub(crate) fn is_lack_of_room(&self) -> bool {
        self.kind() == ErrorKind::TooLarge && self.status() == StatusCode::SERVICE_UNAVAILABLE
    }

    pub(crate) fn too_slow() -> Self {
        let message = "the body moved too slowly while others were waiting for room in max_buffered";
        Self::refuse(StatusCode::SERVICE_UNAVAILABLE, message)
    }

    pub(crate) fn panic(payload: &(dyn std::any::Any + Send)) -> Self {
        let text = payload.downcast_ref::<&str>().copied();
        let text = text.or_else(|| payload.downcast_ref::<String>().map(String::as_str));
        Self::new(ErrorKind::Panic, "an internal error occurred")
            .because(format!("panicked: {}", text.unwrap_or("no message")))
    }

    /// Names the adapter at fault, unless one is named already.
    pub(crate) fn with_adapter(self, adapter: &Arc<str>) -> Self {
        if self.0.adapter.is_some() {
            return self;
        }
        self.edit(|details| details.adapter = Some(adapter.clone()))
    }

    pub(crate) fn with_status(self, status: StatusCode) -> Self {
        self.edit(|details| details.status = Some(status))
    }

    /// Makes the client get an upstream's own answer in place of a problem document.
    pub(crate) fn relaying(self, status: StatusCode, body: Bytes) -> Self {
        self.with_status(status).edit(|details| details.relayed_body = Some(body))
    }

    pub(crate) fn relayed_on_purpose(self) -> Self {
        self.edit(|details| details.is_relayed_on_purpose = true)
    }

    /// Makes the client get a problem document after all, unless the upstream's answer is relayed on purpose.
    pub(crate) fn keeping_answer_inside(self) -> Self {
        if self.0.relayed_body.is_none() || self.0.is_relayed_on_purpose {
            return self;
        }
        self.edit(|details| {
            details.relayed_body = None;
            details.headers.remove(http::header::CONTENT_TYPE);
            details.headers.remove(http::header::LOCATION);
        })
    }

    #[cfg(feature = "schema")]
    pub(crate) fn with_errors(self, errors: Vec<serde_json::Value>) -> Self {
        self.edit(|details| details.errors = errors)
    }

    /// Says where the client can log in, unless that has been said already.
    #[cfg(feature = "oidc")]
    pub(crate) fn with_login(self, path: String) -> Self {
        if self.0.login.is_some() {
            return self;
        }
        self.edit(|details| details.login = Some(path))
    }

    pub(crate) fn login(&self) -> Option<&str> {
        self.0.login.as_deref()
    }

    pub(crate) fn at(self, place: Place) -> Self {
        self.edit(|details| details.place = Some(place.into()))
    }

    pub(crate) fn place(&self) -> Option<&Place> {
        self.0.place.as_deref()
    }

    pub(crate) fn with_others(self, others: impl IntoIterator<Item = Self>) -> Self {
        self.edit(|details| details.others.extend(others))
    }

    pub(crate) fn errors(&self) -> &[serde_json::Value] {
        &self.0.errors
    }

    pub(crate) fn relayed_body(&self) -> Option<&Bytes> {
        self.0.relayed_body.as_ref()
    }

    fn causes(&self) -> impl Iterator<Item = &(dyn std::error::Error + 'static)> {
        let first = self.0.cause.as_deref().map(|cause| cause as &(dyn std::error::Error + 'static));
        std::iter::successors(first, |&cause| cause.source())
    }

    fn edit(mut self, change: impl FnOnce(&mut Details)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }
}

/// Shows the message and every cause, so it is for logs and not for clients.
impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)?;
        for cause in self.causes() {
            write!(f, ": {cause}")?;
            // It has shown its own causes.
            if cause.is::<Self>() {
                break;
            }
        }
        Ok(())
    }
}

/// The same as `Display`, because this is what `fn main() -> tom::Result<()>` prints.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        // hyper would find an upstream's HTTP/2 reset among a body's causes, and give its code to the client.
        if self.causes().any(|cause| cause.is::<h2::Error>()) {
            return None;
        }
        self.causes().next()
    }
}

impl From<BoxError> for Error {
    fn from(cause: BoxError) -> Self {
        cause.downcast().map_or_else(Self::other, |error| *error)
    }
}

impl From<std::io::Error> for Error {
    fn from(cause: std::io::Error) -> Self {
        Self::other(cause)
    }
}

impl From<serde_json::Error> for Error {
    fn from(cause: serde_json::Error) -> Self {
        Self::other(cause)
    }
}

impl From<http::Error> for Error {
    fn from(cause: http::Error) -> Self {
        Self::other(cause)
    }
}

#[cfg(feature = "client")]
impl From<reqwest::Error> for Error {
    fn from(cause: reqwest::Error) -> Self {
        let error = if cause.is_timeout() {
            Self::timeout()
        } else if cause.is_connect() {
            Self::new(ErrorKind::Connect, "the upstream could not be reached")
        } else {
            Self::protocol("the call failed")
        };
        // The URL may hold credentials.
        error.because(cause.without_url())
    }
}

#[cfg(test)]
mod tests {
    use std::error::Error as _;

    use super::*;

    #[test]
    fn the_cause_is_the_source() {
        let error = Error::other(std::io::Error::from(std::io::ErrorKind::NotFound));
        assert!(error.source().unwrap().is::<std::io::Error>());
    }

    #[test]
    fn each_cause_is_shown_once() {
        let error = Error::config("a").because(Error::config("b").because("c"));
        assert_eq!(error.to_string(), "a: b: c");
    }

    #[test]
    fn an_upstreams_reset_is_no_source() {
        let error = Error::protocol("broke off").because(h2::Error::from(h2::Reason::REFUSED_STREAM));
        assert!(error.source().is_none());
    }
}
