//! The answers that all adapters' caches hold, and the calls that equal reads are waiting for.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    sync::Arc,
};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use parking_lot::Mutex;
use quick_cache::Weighter;
use tokio::{sync::OnceCell, time::Instant};

use super::Outgoing;
use crate::{
    Response, Result,
    message::{
        caching::{self, Caching},
        headers,
    },
};

const MAX_VARIANTS: usize = 8;

const MAX_UNSHAREABLE: usize = 16 << 10;

pub(crate) type Key = Vec<u8>;

/// What the first of several equal calls got. `None` is an answer that is for its caller alone.
pub(crate) type Flight = Arc<OnceCell<Result<Option<Arc<Entry>>>>>;

/// All adapters' entries, under one bound.
pub(crate) struct Answers {
    entries: quick_cache::sync::Cache<Key, Arc<[Arc<Entry>]>, BySize>,
    flights: Mutex<HashMap<Key, Flight>>,
    /// Digests of the keys whose last answer was for its caller alone. Reads of those do not wait for each other.
    unshareable: quick_cache::sync::Cache<u64, ()>,
    hasher: RandomState,
}

pub(crate) struct Entry {
    pub(crate) status: StatusCode,
    headers: HeaderMap,
    /// The letter case of the names, if it is preserved.
    extensions: http::Extensions,
    body: Bytes,
    pub(crate) stored: Instant,
    pub(crate) caching: Caching,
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

impl Answers {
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

    pub(crate) fn is_unshareable(&self, key: &Key) -> bool {
        self.unshareable.get(&self.hasher.hash_one(key)).is_some()
    }

    pub(crate) fn mark_unshareable(&self, key: &Key) {
        self.unshareable.insert(self.hasher.hash_one(key), ());
    }

    pub(crate) fn mark_shareable(&self, key: &Key) {
        self.unshareable.remove(&self.hasher.hash_one(key));
    }

    pub(crate) fn find(&self, key: &Key, request: &Outgoing) -> Option<Arc<Entry>> {
        self.entries.get(key)?.iter().find(|entry| entry.suits(request)).cloned()
    }

    pub(crate) fn replace(&self, key: &Key, request: &Outgoing, entry: Option<Arc<Entry>>) {
        let others = self.entries.peek(key).unwrap_or_default();
        let kept = entry.into_iter().chain(others.iter().filter(|other| !other.suits(request)).cloned());
        let variants: Arc<[_]> = kept.take(MAX_VARIANTS).collect();
        if variants.is_empty() {
            self.entries.remove(key);
        } else {
            self.entries.insert(key.clone(), variants);
        }
    }
}

/// A place among those waiting for one call. The last to leave, or the first after its end, clears it away.
pub(crate) struct Waiter<'a> {
    answers: &'a Answers,
    key: &'a Key,
    pub(crate) flight: Flight,
    /// Nobody was waiting before it, so it is to make the call.
    pub(crate) is_first: bool,
}

impl<'a> Waiter<'a> {
    pub(crate) fn take(answers: &'a Answers, key: &'a Key) -> Self {
        let mut flights = answers.flights.lock();
        let flight = flights.entry(key.clone()).or_default().clone();
        let is_first = Arc::strong_count(&flight) == 2;
        Self { answers, key, flight, is_first }
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut flights = self.answers.flights.lock();
        let flight = std::mem::take(&mut self.flight);
        let is_over = flight.initialized() || Arc::strong_count(&flight) == 2;
        if is_over && flights.get(self.key).is_some_and(|current| Arc::ptr_eq(current, &flight)) {
            flights.remove(self.key);
        }
    }
}

impl Entry {
    /// Everything is copied, since the originals are slices of a connection's far larger buffer.
    pub(crate) fn new(request: &Outgoing, response: &Response, body: &[u8]) -> Self {
        let copy = |(name, value): (&HeaderName, &HeaderValue)| {
            Some((name.clone(), HeaderValue::from_bytes(value.as_bytes()).ok()?))
        };
        // An encoded answer suits only those who accept its encoding, whether or not it says so.
        let implied = response.headers().contains_key(header::CONTENT_ENCODING).then_some(header::ACCEPT_ENCODING);
        let names =
            headers::tokens(response.headers(), header::VARY).filter_map(|name| name.parse().ok()).chain(implied);
        let mut headers: HeaderMap = response.headers().iter().filter_map(copy).collect();
        // Each copy gets a few more, and should not have to grow its index for them.
        headers.reserve(3);
        Self {
            status: response.status(),
            headers,
            extensions: response.0.extensions().clone(),
            body: Bytes::copy_from_slice(body),
            stored: Instant::now(),
            caching: Caching::of(response.headers()),
            varies: names.map(|name| (HeaderName::clone(&name), lines(request.headers.map(), &name))).collect(),
        }
    }

    pub(crate) fn suits(&self, request: &Outgoing) -> bool {
        self.varies.iter().all(|(name, value)| lines(request.headers.map(), name) == *value)
    }

    pub(crate) fn response(&self) -> Response {
        let mut response = Response::new(self.body.clone()).with_status(self.status);
        *response.headers_mut() = self.headers.clone();
        *response.0.extensions_mut() = self.extensions.clone();
        let came_aged = caching::age(&self.headers);
        response.with_header(header::AGE, self.stored.elapsed().as_secs().saturating_add(came_aged).into())
    }
}

fn lines(headers: &HeaderMap, name: &HeaderName) -> Vec<u8> {
    headers.get_all(name).iter().flat_map(|line| [line.as_bytes(), b"\r"]).collect::<Vec<_>>().concat()
}
