//! A request's head, checked and put into the one form that routes, templates and upstreams all see.

use std::{borrow::Cow, net::IpAddr, sync::Arc, time::SystemTime};

use http::{HeaderMap, HeaderValue, Method, StatusCode, Version, header, request::Parts, uri::Authority};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::{Upgrade, own_cookies::OwnCookies};
use crate::{
    Error, Result,
    data::url_path,
    message::{
        headers::{self, REQUEST_ID},
        memory::{Holdings, Room},
        peer::Peer,
    },
    observe::{RequestRecord, TraceContext},
    pipeline::plan::{MergerPlan, Plan, RoutePermit},
};

const MAX_FIELDS: usize = 100;

pub(crate) struct Inbound {
    pub(crate) plan: Arc<Plan>,
    pub(crate) head: Parts,
    pub(crate) id: HeaderValue,
    pub(crate) client: Option<IpAddr>,
    pub(crate) started: Instant,
    pub(crate) trace: Option<TraceContext>,
    pub(crate) upgrade: Option<Upgrade>,
    /// The client has said `TE: trailers`.
    pub(crate) takes_trailers: bool,
    /// The headers that decided which merger answers.
    pub(crate) vary: Vec<http::HeaderName>,
    pub(crate) own_cookies: OwnCookies,
    /// Why the head cannot be served.
    pub(crate) flaw: Option<Error>,
    holdings: Holdings,
    /// Closes the connection, if that carries no other request.
    pub(crate) hang_up: Option<Arc<CancellationToken>>,
    /// A write goes on after its client has left, and so keeps its place under the merger's `max_requests`.
    pub(crate) write_permit: Mutex<Option<Arc<RoutePermit>>>,
}

impl Inbound {
    pub(crate) fn new(plan: Arc<Plan>, mut head: Parts, peer: &Peer) -> Self {
        let upgrade = Upgrade::take_from(&mut head);
        let flaw = check_fields(&mut head).and_then(|()| normalise_target(&mut head, plan.server.slashes())).err();
        let takes_trailers = headers::has_token(&head.headers, header::TE, "trailers");
        headers::strip_hop_by_hop(&mut head.headers);
        let own_cookies = OwnCookies::take_from(&mut head.headers, &plan.own_cookies);
        head.headers.reserve(5);
        let client = peer.set_forwarded_headers(&mut head.headers, head.version, &plan.trusted_proxies);
        let id =
            head.headers.get(REQUEST_ID).filter(|id| is_well_formed(id)).cloned().unwrap_or_else(headers::new_uuid);
        head.headers.insert(REQUEST_ID, id.clone());
        let trace = plan.sampler.map(|sampler| TraceContext::continuing(&mut head.headers, sampler));
        let hang_up = if head.version < Version::HTTP_2 { peer.hang_up.clone() } else { None };
        Self {
            plan,
            head,
            id,
            client,
            started: Instant::now(),
            trace,
            upgrade,
            takes_trailers,
            vary: Vec::new(),
            own_cookies,
            flaw,
            holdings: Holdings::default(),
            hang_up,
            write_permit: Mutex::new(None),
        }
    }

    /// A request that the gateway makes to itself for the same client. `head` has been made from this one's.
    pub(crate) fn nested(&self, mut head: Parts) -> Result<Self> {
        normalise_target(&mut head, self.plan.server.slashes())?;
        headers::strip_hop_by_hop(&mut head.headers);
        let trace = self.plan.sampler.map(|sampler| TraceContext::continuing(&mut head.headers, sampler));
        Ok(Self {
            plan: self.plan.clone(),
            head,
            id: self.id.clone(),
            client: self.client,
            started: Instant::now(),
            trace,
            upgrade: None,
            takes_trailers: false,
            vary: Vec::new(),
            own_cookies: self.own_cookies.as_sent(),
            flaw: None,
            holdings: Holdings::default(),
            hang_up: None,
            write_permit: Mutex::new(None),
        })
    }

    /// Where this request's bodies are charged to `max_buffered`.
    pub(crate) fn room(&self) -> Room<'_> {
        Room::new(&self.plan.allowance, &self.holdings)
    }

    pub(crate) fn is_grpc(&self) -> bool {
        let kind = self.head.headers.get(header::CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
        matches!(kind.strip_prefix(b"application/grpc"), Some([] | [b'+' | b';', ..]))
    }

    /// The record of a request that has been answered with `status`, as far as its head tells it.
    pub(crate) fn record(&self, status: u16, replied: Instant, error: Option<&Error>) -> RequestRecord {
        let secrets = self.plan.secrets();
        let mut record = RequestRecord::new(&self.head, SystemTime::now() - self.started.elapsed(), secrets);
        if cfg!(feature = "console") && self.plan.admin.is_some() {
            record.keep_headers(&self.head, secrets);
        }
        record.id = self.id.to_str().unwrap_or_default().into();
        record.client = self.client;
        record.status = status;
        record.took = replied - self.started;
        record.error = error.map(|error| self.plan.shown_error(error));
        record.trace = self.trace;
        if self.trace.is_some() {
            let text = |name| self.head.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
            record.trace_state = text(headers::TRACESTATE).into();
            record.is_https = text(headers::FORWARDED_PROTO) == "https";
        }
        record
    }

    /// The method and path, for a log.
    pub(crate) fn shown_route(&self) -> String {
        format!("{} {}", self.head.method, self.plan.secrets().url(self.head.uri.path()))
    }

    /// For a span. It is looked up again, so that a request that is not traced pays nothing for it.
    pub(crate) fn traced_route(&self, merger: &MergerPlan) -> Option<String> {
        self.trace?;
        let path = self.head.uri.path();
        let mut matches = self.plan.mergers.matches(&self.head.method, path);
        let (rank, ..) = matches.find(|(_, found, _)| found.name == merger.name)?;
        let (matcher, _) = &self.plan.mergers.entries()[rank];
        matcher.pattern_for(path).map(String::from)
    }

    pub(crate) fn publish(&self, record: impl FnOnce() -> RequestRecord) {
        if !self.plan.observers.is_empty() {
            let record = Arc::new(record());
            for observer in &self.plan.observers {
                observer.observe(&record);
            }
        }
    }
}

fn check_fields(head: &mut Parts) -> Result<()> {
    if head.version == Version::HTTP_2 {
        join_cookies(&mut head.headers);
    }
    if head.headers.len() > MAX_FIELDS {
        let message = format!("the request has more than {MAX_FIELDS} header fields");
        return Err(Error::refuse(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, message));
    }
    let mut hosts = head.headers.get_all(header::HOST).iter();
    if !hosts.next().is_none_or(|host| host.is_empty() || is_host(host.as_bytes())) || hosts.next().is_some() {
        return Err(Error::bad_request("the request must have one valid Host header"));
    }
    // HTTP/2's authority, and a target in absolute form, outrank the header.
    if let Some(authority) = head.uri.authority() {
        let host = authority.as_str().rsplit('@').next().unwrap_or_default();
        head.headers.insert(header::HOST, headers::value(host.into()));
    }
    Ok(())
}

fn is_host(host: &[u8]) -> bool {
    let name_length = host.iter().take_while(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-')).count();
    match &host[name_length..] {
        // Parsing an authority copies it, which the usual ones can do without.
        [] if name_length > 0 => true,
        [b':', port @ ..] if name_length > 0 && port.len() <= 5 && port.iter().all(u8::is_ascii_digit) => true,
        _ => !host.contains(&b'@') && Authority::try_from(host).is_ok(),
    }
}

/// HTTP/2 lets a client split its cookies, which HTTP/1 upstreams do not expect.
fn join_cookies(headers: &mut HeaderMap) {
    let crumbs: Vec<_> = headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if crumbs.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&crumbs.join(&b"; "[..]))
    {
        headers.insert(header::COOKIE, joined);
    }
}

fn normalise_target(head: &mut Parts, slashes: url_path::Slashes) -> Result<()> {
    if head.method == Method::CONNECT || !head.uri.path().starts_with('/') {
        return Err(Error::bad_request("the request's target must be a path"));
    }
    let path = url_path::normalise(head.uri.path(), slashes)?;
    if matches!(path, Cow::Owned(_)) {
        let target = head.uri.query().map_or_else(|| path.to_string(), |query| format!("{path}?{query}"));
        let target = http::uri::PathAndQuery::try_from(target);
        head.uri =
            target.map_err(|_| Error::refuse(StatusCode::URI_TOO_LONG, "the request's target is too long"))?.into();
    } else if let Some(target) = head.uri.authority().and(head.uri.path_and_query()) {
        head.uri = if target.as_str().starts_with('/') {
            target.clone().into()
        } else {
            format!("/{}", target.as_str()).parse().map_err(http::Error::from)?
        };
    }
    Ok(())
}

fn is_well_formed(id: &HeaderValue) -> bool {
    (1..=128).contains(&id.len())
        && id.as_bytes().iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:=+/@".contains(byte))
}
