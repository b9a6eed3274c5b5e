//! A request that can be sent again, for as long as its body allows.

mod headers;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use http::{Extensions, HeaderValue, Method, Uri, Version, header, request::Parts};
use parking_lot::Mutex;

use super::{Address, replay::Replay};
use crate::{Body, Error, ErrorKind, Request, Result, message::memory::Room};

pub(crate) use self::headers::{OutgoingHeaders, write_line};

pub(crate) struct Outgoing {
    pub(crate) head: Head,
    pub(crate) headers: OutgoingHeaders,
    body: RequestBody,
    /// It changes nothing, whatever its method.
    pub(crate) is_read: bool,
    /// An undo is tried even while the breaker is open.
    pub(crate) is_undo: bool,
    /// The gateway's own token. It is kept out of `headers`, which caches and recordings see.
    pub(super) authorization: Mutex<Option<HeaderValue>>,
    /// A connection broke after it had been sent.
    pub(super) was_cut_off: AtomicBool,
    /// A health probe does not wait for `max_connections`.
    pub(super) is_probe: bool,
    /// It has waited for `max_connections` or for a descriptor, so a timeout need not be the upstream's fault.
    pub(super) has_queued: AtomicBool,
    /// Its answer goes to the client as it is.
    pub(crate) is_passed_through: bool,
    pub(crate) affinity: Affinity,
    pub(crate) answer_headers: AnswerHeaders,
    pub(super) tried_hosts: Tried,
    pub(super) tried_addresses: Tried,
}

/// Which of an upstream's hosts a request wants.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Affinity {
    None,
    /// The one that this hash of a value leads to, while it is up.
    Hash(u64),
    /// The one at this place and no other, since it has the write that is to be undone.
    Host(usize),
}

/// A request's head, but for its headers.
#[derive(Clone)]
pub(crate) struct Head {
    pub(crate) method: Method,
    pub(crate) uri: Uri,
    pub(crate) version: Version,
    pub(crate) extensions: Extensions,
}

/// Which headers of a 2xx answer anything will read. Any other answer keeps all.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum AnswerHeaders {
    All,
    /// Only its data is used, so a transport may leave out what does not [bear on that](Self::bears_on_data).
    OfData,
}

impl AnswerHeaders {
    /// Whether a header says how to read the body, where it goes on, or how a reply made from it may be cached.
    pub(super) fn bears_on_data(name: &str, value: &[u8]) -> bool {
        let is = |known: &str| name.eq_ignore_ascii_case(known);
        let may_name_charset = is("content-type") && value.contains(&b';');
        may_name_charset || is("content-encoding") || is("link") || is("cache-control") || is("age") || is("vary")
    }
}

/// A bit for each host or address that has had the request, by its place modulo 64.
#[derive(Default)]
pub(super) struct Tried(AtomicU64);

impl Tried {
    pub(super) fn is_empty(&self) -> bool {
        self.0.load(Relaxed) == 0
    }

    pub(super) fn contains(&self, index: usize) -> bool {
        self.0.load(Relaxed) & (1 << (index % 64)) != 0
    }

    pub(super) fn insert(&self, index: usize) {
        self.0.fetch_or(1 << (index % 64), Relaxed);
    }
}

enum RequestBody {
    Buffered(Bytes),
    Streamed(Replay),
}

impl Outgoing {
    pub(crate) fn new(request: Request) -> Self {
        let (Parts { method, uri, version, headers, extensions, .. }, body) = request.into_parts();
        Self::of(Head { method, uri, version, extensions }, OutgoingHeaders::Map(headers), body)
    }

    #[inline]
    pub(crate) fn of(head: Head, headers: OutgoingHeaders, mut body: Body) -> Self {
        let body = match body.take_whole(usize::MAX).or_else(|| body.to_bytes()) {
            Some(bytes) => RequestBody::Buffered(bytes),
            None => RequestBody::Streamed(Replay::new(body)),
        };
        Self {
            head,
            headers,
            body,
            is_read: false,
            is_undo: false,
            authorization: Mutex::default(),
            was_cut_off: AtomicBool::new(false),
            is_probe: false,
            has_queued: AtomicBool::new(false),
            is_passed_through: false,
            affinity: Affinity::None,
            answer_headers: AnswerHeaders::All,
            tried_hosts: Tried::default(),
            tried_addresses: Tried::default(),
        }
    }

    /// Counts a body that was made for this call. If there is no room for it, the call is shed.
    pub(crate) fn charge_to(&mut self, room: Room<'_>) -> Result<()> {
        if let RequestBody::Buffered(bytes) = &mut self.body {
            let shed = |error: Error| Error::new(ErrorKind::Unavailable, error.message().to_owned());
            *bytes = room.keep(std::mem::take(bytes)).map_err(shed)?;
        }
        Ok(())
    }

    pub(crate) fn target(&self) -> &str {
        self.head.uri.path_and_query().map_or("/", |target| target.as_str())
    }

    pub(crate) fn buffered_body(&self) -> Option<&Bytes> {
        match &self.body {
            RequestBody::Buffered(bytes) => Some(bytes),
            RequestBody::Streamed(..) => None,
        }
    }

    pub(crate) fn is_idempotent(&self) -> bool {
        self.is_read || self.head.method.is_idempotent()
    }

    pub(crate) fn was_cut_off(&self) -> bool {
        self.was_cut_off.load(Relaxed)
    }

    pub(super) fn wants_http2(&self) -> bool {
        self.head.version == Version::HTTP_2
    }

    pub(crate) fn is_upgrade(&self) -> bool {
        self.headers.lines().is_none() && self.headers.map().contains_key(header::UPGRADE)
    }

    pub(crate) fn can_repeat(&self) -> bool {
        !matches!(&self.body, RequestBody::Streamed(body) if !body.can_repeat())
    }

    /// `None` if it is not known until the body has ended.
    pub(super) fn body_length(&self) -> Option<u64> {
        match &self.body {
            RequestBody::Buffered(bytes) => Some(bytes.len() as u64),
            RequestBody::Streamed(body) => body.size.exact(),
        }
    }

    /// The body from its start.
    pub(super) fn body(&self) -> Body {
        match &self.body {
            RequestBody::Buffered(bytes) => Body::sliced(bytes.clone()),
            RequestBody::Streamed(body) => body.reader(),
        }
    }

    /// A copy of its head, with the headers.
    pub(crate) fn to_parts(&self) -> Parts {
        let (mut parts, ()) = http::Request::new(()).into_parts();
        Head { method: parts.method, uri: parts.uri, version: parts.version, extensions: parts.extensions } =
            self.head.clone();
        parts.headers = self.headers.map().clone();
        parts
    }

    pub(super) fn for_http2(&self, address: &Address) -> Result<Request> {
        let mut request = Request::from_parts(self.to_parts(), self.body());
        let headers = request.headers_mut();
        headers.remove(header::CONTENT_LENGTH);
        // A body is framed by its size, but nothing would be said of an empty one.
        let expects_body = matches!(self.head.method, Method::POST | Method::PUT | Method::PATCH);
        if expects_body && self.buffered_body().is_some_and(Bytes::is_empty) {
            headers.insert(header::CONTENT_LENGTH, HeaderValue::from_static("0"));
        }
        if let Some(token) = self.authorization.lock().clone() {
            headers.insert(header::AUTHORIZATION, token);
        }
        let authority = headers.remove(header::HOST).unwrap_or_else(|| address.authority.clone());
        *request.uri_mut() = Uri::builder()
            .scheme(if address.is_https { "https" } else { "http" })
            .authority(authority.as_bytes())
            .path_and_query([&address.prefix, self.target()].concat())
            .build()?;
        Ok(request)
    }
}
