//! An adapter's cache: reuse of answers, one call for equal reads, and stale answers in place of failures.

use std::{
    collections::{HashMap, HashSet},
    hash::{BuildHasher, RandomState},
    sync::{Arc, LazyLock},
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use parking_lot::Mutex;
use quick_cache::Weighter;
use tokio::{sync::OnceCell, time::Instant};

use super::{Target, begin_telling, fetch, finish_telling};
use crate::{
    Env, Response, Result,
    message::{
        body::{self, Gathered},
        caching::Caching,
        headers,
    },
    observe::CallKind,
    upstream::Outgoing,
};

const MAX_VARIANTS: usize = 8;
const MAX_UNSHAREABLE: usize = 16 << 10;
const STREAM_TYPES: [&str; 3] = ["text/event-stream", "application/x-ndjson", "multipart/x-mixed-replace"];

pub(crate) struct Cache {
    pub(crate) store: Arc<Store>,
    /// Tells this upstream's answers from another's.
    pub(crate) upstream: String,
    pub(crate) fresh_for: Duration,
    pub(crate) stale_for: Duration,
}

type Key = Vec<u8>;

/// What the first of several equal calls got. `None` is an answer that is for its caller alone.
type Flight = Arc<OnceCell<Result<Option<Arc<Entry>>>>>;

/// All adapters' entries, under one bound.
pub(crate) struct Store {
    entries: quick_cache::sync::Cache<Key, Arc<[Arc<Entry>]>, BySize>,
    flights: Mutex<HashMap<Key, Flight>>,
    /// Digests of the keys whose last answer was for its caller alone. Reads of those do not wait for each other.
    unshareable: quick_cache::sync::Cache<u64, ()>,
    hasher: RandomState,
}

struct Entry {
    status: StatusCode,
    headers: HeaderMap,
    /// The letter case of the names, if it is preserved.
    extensions: http::Extensions,
    body: Bytes,
    stored: Instant,
    caching: Caching,
    /// The request's values of the headers that `Vary` names.
    varies: Vec<(HeaderName, Vec<u8>)>,
}

#[derive(Clone)]
struct BySize;

impl Weighter<Key, Arc<[Arc<Entry>]>> for BySize {
    fn weight(&self, key: &Key, variants: &Arc<[Arc<Entry>]>) -> u64 {
        let size = |entry: &Arc<Entry>| {
            let headers: usize =
                entry.headers.iter().map(|(name, value)| 128 + name.as_str().len() + value.len()).sum();
            // The extensions cannot be copied out of the connection's buffer, and so keep it alive.
            let fixed = if entry.extensions.is_empty() { 512 } else { 16 << 10 };
            fixed + entry.body.len() + headers + entry.varies.iter().map(|(_, value)| value.len()).sum::<usize>()
        };
        (key.len() + variants.iter().map(size).sum::<usize>()) as u64
    }
}

impl Store {
    pub(crate) fn new(bytes: usize) -> Self {
        // Few and large shards, since an entry must fit in one.
        let expected_entries = (bytes >> 20).clamp(32, 128);
        Self {
            entries: quick_cache::sync::Cache::with_weighter(expected_entries, bytes as u64, BySize),
            flights: Mutex::default(),
            unshareable: quick_cache::sync::Cache::new(MAX_UNSHAREABLE),
            hasher: RandomState::new(),
        }
    }

    fn find(&self, key: &Key, request: &Outgoing) -> Option<Arc<Entry>> {
        self.entries.get(key)?.iter().find(|entry| entry.suits(request)).cloned()
    }

    fn replace(&self, key: &Key, request: &Outgoing, entry: Option<Arc<Entry>>) {
        let others = self.entries.peek(key).unwrap_or_default();
        let kept = entry.into_iter().chain(others.iter().filter(|other| !other.suits(request)).cloned());
        match kept.take(MAX_VARIANTS).collect::<Arc<[_]>>() {
            variants if variants.is_empty() => _ = self.entries.remove(key),
            variants => self.entries.insert(key.clone(), variants),
        }
    }
}

impl Cache {
    pub(super) async fn fetch(&self, env: &Env, target: &Target, request: &Outgoing) -> Result<Response> {
        if !is_cacheable(request) {
            return fetch(env, target, request).await;
        }
        let key = self.key(env, request);
        let kept = self.store.find(&key, request);
        let reuse = |entry: &Entry, kind| {
            finish_telling(env, begin_telling(env, kind, "", request), || Ok(entry.status.as_u16()));
            Ok(entry.response())
        };
        if let Some(entry) = kept.as_ref().filter(|entry| self.may_use(entry, self.fresh_for)) {
            return reuse(entry, CallKind::Cached);
        }
        // This timer is polled before the adapter's own, so that a timeout too can be answered stale.
        let result = env.within(Duration::ZERO, std::pin::pin!(self.share(env, target, request, &key))).await;
        let failed = result.as_ref().map_or(true, |response| response.status().is_server_error());
        match kept.filter(|entry| failed && self.may_stand_in(entry)) {
            Some(entry) => reuse(&entry, CallKind::Stale),
            None => result,
        }
    }

    fn may_stand_in(&self, entry: &Entry) -> bool {
        !self.stale_for.is_zero() && self.may_use(entry, self.fresh_for + self.stale_for)
    }

    fn may_use(&self, entry: &Entry, up_to: Duration) -> bool {
        entry.stored.elapsed() < entry.caching.hard_lifetime(self.fresh_for).map_or(up_to, |hard| hard.min(up_to))
    }

    /// Makes the call, unless an equal one is under way whose answer will do.
    async fn share(&self, env: &Env, target: &Target, request: &Outgoing, key: &Key) -> Result<Response> {
        if self.store.unshareable.get(&self.store.hasher.hash_one(key)).is_some() {
            return Ok(self.load(env, target, request, key).await?.0);
        }
        let seat = Seat::take(&self.store, key);
        let mut own = None;
        let lead = async || {
            let (response, entry) = self.load(env, target, request, key).await?;
            own = Some(response);
            Ok(entry)
        };
        let shared = seat.flight.get_or_init(lead).await.clone();
        drop(seat);
        match (own, shared?) {
            (Some(response), _) => Ok(response),
            (None, Some(entry)) if entry.suits(request) => {
                finish_telling(env, begin_telling(env, CallKind::Shared, "", request), || Ok(entry.status.as_u16()));
                Ok(entry.response())
            }
            (None, _) => Ok(self.load(env, target, request, key).await?.0),
        }
    }

    async fn load(
        &self,
        env: &Env,
        target: &Target,
        request: &Outgoing,
        key: &Key,
    ) -> Result<(Response, Option<Arc<Entry>>)> {
        let mut response = fetch(env, target, request).await?;
        let (mut entry, reading) = (None, &env.own_member()?.adapter.reading);
        if is_shareable(response.headers()) {
            match body::gather(response.body_mut(), env.plan().server.max_response.0).await? {
                Gathered::Whole(bytes) => {
                    entry = Some(Arc::new(Entry::new(request, &response, &bytes)));
                    *response.body_mut() = bytes.into();
                }
                Gathered::PastLimit(start) => *response.body_mut() = std::mem::take(response.body_mut()).after(start),
            }
        }
        match (&entry, self.store.hasher.hash_one(key)) {
            (Some(_), digest) => _ = self.store.unshareable.remove(&digest),
            // An error is often `no-store`, and must not send a crowd at an upstream that is in trouble.
            (None, _) if response.status().is_server_error() => {}
            (None, digest) => self.store.unshareable.insert(digest, ()),
        }
        // A 200 that cannot be read is a failure too, and must not replace the answer that can stand in for it.
        if let Some(stale) = self.store.find(key, request).filter(|kept| self.may_stand_in(kept))
            && response.status().is_success()
            && !env.is_pass_through()
            && let Err(error) = reading.check_format(&response)
            && reading.check_format(&stale.response()).is_ok()
        {
            return Err(error);
        }
        match response.status().as_u16() {
            200 | 203 | 204 => self.store.replace(key, request, entry.clone()),
            404 | 410 => self.store.replace(key, request, None),
            _ => {}
        }
        Ok((response, entry))
    }

    /// The URL, and every header that goes up but the harmless ones that the adapter neither set nor asked for.
    fn key(&self, env: &Env, request: &Outgoing) -> Key {
        let sent = &request.head.headers;
        let counts = |name: &&HeaderName| match name.as_str() {
            "traceparent" | "x-request-id" => false,
            "accept" if !env.is_pass_through() => true,
            text if !is_harmless(text) => true,
            _ => {
                env.member().is_some_and(|member| member.adapter.rewrite.names_header(name))
                    || sent.get_all(*name) != env.headers().get_all(*name)
            }
        };
        let mut names: Vec<_> = sent.keys().filter(counts).collect();
        names.sort_unstable_by_key(|name| name.as_str());
        let mut key = format!("{} {} {}", self.upstream, env.is_pass_through(), request.target()).into_bytes();
        for name in names {
            key.extend([b"\n", name.as_str().as_bytes(), b":", &lines(sent, name)].concat());
        }
        key
    }
}

/// A place among those waiting for one call. The last to leave, or the first after its end, clears it away.
struct Seat<'a> {
    store: &'a Store,
    key: &'a Key,
    flight: Flight,
}

impl<'a> Seat<'a> {
    fn take(store: &'a Store, key: &'a Key) -> Self {
        Self { store, key, flight: store.flights.lock().entry(key.clone()).or_default().clone() }
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        let (mut flights, flight) = (self.store.flights.lock(), std::mem::take(&mut self.flight));
        let is_over = flight.initialized() || Arc::strong_count(&flight) == 2;
        if is_over && flights.get(self.key).is_some_and(|current| Arc::ptr_eq(current, &flight)) {
            flights.remove(self.key);
        }
    }
}

impl Entry {
    /// Everything is copied, since the originals are slices of a connection's far larger buffer.
    fn new(request: &Outgoing, response: &Response, body: &[u8]) -> Self {
        let copy = |(name, value): (&HeaderName, &HeaderValue)| {
            Some((name.clone(), HeaderValue::from_bytes(value.as_bytes()).ok()?))
        };
        // An encoded answer suits only those who accept its encoding, whether or not it says so.
        let implied = response.headers().contains_key(header::CONTENT_ENCODING).then_some(header::ACCEPT_ENCODING);
        let names =
            headers::tokens(response.headers(), header::VARY).filter_map(|name| name.parse().ok()).chain(implied);
        Self {
            status: response.status(),
            headers: response.headers().iter().filter_map(copy).collect(),
            extensions: response.0.extensions().clone(),
            body: Bytes::copy_from_slice(body),
            stored: Instant::now(),
            caching: Caching::of(response.headers()),
            varies: names.map(|name| (HeaderName::clone(&name), lines(&request.head.headers, &name))).collect(),
        }
    }

    fn suits(&self, request: &Outgoing) -> bool {
        self.varies.iter().all(|(name, value)| lines(&request.head.headers, name) == *value)
    }

    fn response(&self) -> Response {
        let mut response = Response::new(self.body.clone()).with_status(self.status);
        *response.headers_mut() = self.headers.clone();
        *response.0.extensions_mut() = self.extensions.clone();
        let came_aged = self.headers.get(header::AGE).and_then(|age| age.to_str().ok()?.parse().ok()).unwrap_or(0);
        response.with_header(header::AGE, self.stored.elapsed().as_secs().saturating_add(came_aged).into())
    }
}

fn lines(headers: &HeaderMap, name: &HeaderName) -> Vec<u8> {
    headers.get_all(name).iter().flat_map(|line| [line.as_bytes(), b"\r"]).collect::<Vec<_>>().concat()
}

/// Whether a header tells requests or browsers apart, and not callers. Any other might name a user.
/// An upstream that does answer by one of these says so in `Vary`.
fn is_harmless(name: &str) -> bool {
    const TRACING: &str = "b3 baggage cf-ray correlation-id newrelic request-context request-id sentry-trace \
        tracestate uber-trace-id x-amz-cf-id x-amzn-trace-id x-cloud-trace-context x-correlation-id x-request-start \
        x-trace-id";
    const BROWSERS: &str = "accept accept-charset accept-encoding accept-language cache-control dnt pragma priority \
        purpose referer sec-gpc sec-purpose upgrade-insecure-requests user-agent";
    const PROXIES: &str = "cdn-loop cf-connecting-ip true-client-ip via x-forwarded-for x-real-ip";
    const FAMILIES: [&str; 4] = ["sec-ch-", "sec-fetch-", "x-b3-", "x-datadog-"];
    static NAMES: LazyLock<HashSet<&str>> =
        LazyLock::new(|| [TRACING, BROWSERS, PROXIES].into_iter().flat_map(str::split_whitespace).collect());
    NAMES.contains(name) || FAMILIES.iter().any(|family| name.starts_with(family))
}

fn is_cacheable(request: &Outgoing) -> bool {
    let asks_for_part = |name: &HeaderName| name == header::RANGE || name.as_str().starts_with("if-");
    request.head.method == Method::GET
        && request.buffered_body().is_some_and(Bytes::is_empty)
        && !request.is_upgrade()
        && !request.head.headers.keys().any(asks_for_part)
}

fn is_shareable(headers: &HeaderMap) -> bool {
    let caching = Caching::of(headers);
    let content_type = headers.get(header::CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
    let is_endless = STREAM_TYPES.iter().any(|kind| content_type.starts_with(kind.as_bytes()));
    let is_personal =
        caching.private || headers.contains_key(header::SET_COOKIE) || headers::has_token(headers, header::VARY, "*");
    !(caching.no_store || caching.no_cache || is_personal || is_endless || headers.contains_key(header::TRAILER))
}
