//! A request that can be sent again, for as long as its body allows.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use http::{HeaderValue, Method, Uri, header, request::Parts};

use parking_lot::Mutex;

use super::{Address, replay::Replay};
use crate::{Body, Error, ErrorKind, Request, Result, message::memory::Room};

pub(crate) struct Outgoing {
    pub(crate) head: Parts,
    body: RequestBody,
    /// It changes nothing, whatever its method.
    pub(crate) is_read: bool,
    /// An undo is tried even while the breaker is open.
    pub(crate) is_undo: bool,
    /// The gateway's own token. It is kept out of `head`, which caches and recordings see.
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
        let (head, body) = request.into_parts();
        let body = match body.to_bytes() {
            Some(bytes) => RequestBody::Buffered(bytes),
            None => RequestBody::Streamed(Replay::new(body)),
        };
        Self {
            head,
            body,
            is_read: false,
            is_undo: false,
            authorization: Mutex::default(),
            was_cut_off: AtomicBool::new(false),
            is_probe: false,
            has_queued: AtomicBool::new(false),
            is_passed_through: false,
            affinity: Affinity::None,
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
        self.head.version == http::Version::HTTP_2
    }

    pub(crate) fn is_upgrade(&self) -> bool {
        self.head.headers.contains_key(header::UPGRADE)
    }

    pub(crate) fn can_repeat(&self) -> bool {
        !matches!(&self.body, RequestBody::Streamed(body) if !body.can_repeat())
    }

    pub(super) fn for_http1(&self, address: &Address) -> Result<Request> {
        let mut request = self.unaddressed();
        let headers = request.headers_mut();
        if headers.contains_key(header::TE) {
            headers.append(header::CONNECTION, HeaderValue::from_static("te"));
        }
        // hyper drops a GET's body of unknown size unless it is told this.
        if matches!(&self.body, RequestBody::Streamed(body) if body.size.exact().is_none()) {
            headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        headers.entry(header::HOST).or_insert_with(|| address.authority.clone());
        *request.uri_mut() = match self.head.uri.authority() {
            None if address.prefix.is_empty() => self.head.uri.clone(),
            _ => [&address.prefix, self.target()].concat().try_into().map_err(http::Error::from)?,
        };
        Ok(request)
    }

    pub(super) fn for_http2(&self, address: &Address) -> Result<Request> {
        let mut request = self.unaddressed();
        let authority = request.headers_mut().remove(header::HOST).unwrap_or_else(|| address.authority.clone());
        *request.uri_mut() = Uri::builder()
            .scheme(if address.is_https { "https" } else { "http" })
            .authority(authority.as_bytes())
            .path_and_query([&address.prefix, self.target()].concat())
            .build()?;
        Ok(request)
    }

    #[inline(always)]
    fn unaddressed(&self) -> Request {
        let mut request = Request::new(match &self.body {
            RequestBody::Buffered(bytes) => Body::sliced(bytes.clone()),
            RequestBody::Streamed(body) => body.reader(),
        });
        *request.method_mut() = self.head.method.clone();
        *request.headers_mut() = self.head.headers.clone();
        // hyper keeps the letter case of the names there.
        *request.extensions_mut() = self.head.extensions.clone();
        request.headers_mut().remove(header::CONTENT_LENGTH);
        // hyper frames a body by its size, but says nothing of an empty one.
        let expects_body = matches!(self.head.method, Method::POST | Method::PUT | Method::PATCH);
        if expects_body && self.buffered_body().is_some_and(Bytes::is_empty) {
            request.headers_mut().insert(header::CONTENT_LENGTH, HeaderValue::from_static("0"));
        }
        if let Some(token) = self.authorization.lock().clone() {
            request.headers_mut().insert(header::AUTHORIZATION, token);
        }
        request
    }
}
