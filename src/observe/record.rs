//! What happened to one request. It copies what it keeps, with credentials masked.

use std::{
    collections::BTreeMap,
    fmt,
    net::IpAddr,
    num::NonZeroUsize,
    sync::Arc,
    time::{Duration, SystemTime},
};

use http::{Method, request::Parts};
use serde::{Serialize, Serializer};

use super::{Snapshot, TraceContext, inspection::shown_header};
use crate::data::redact::Secrets;

const MAX_URL: usize = 2 << 10;
const MAX_HEADERS: usize = 4 << 10;

/// What happened to one request, as [`Builder::on_record`](crate::Builder::on_record) is told it.
///
/// Credentials are masked. As JSON it is a line of the access log, which also has each call to an upstream.
#[derive(Serialize)]
pub struct RequestRecord {
    /// When it arrived.
    #[serde(serialize_with = "as_timestamp")]
    pub time: SystemTime,
    /// Its `X-Request-Id`.
    pub id: String,
    /// The client's address.
    pub client: Option<IpAddr>,
    /// The client's method.
    #[serde(serialize_with = "as_method")]
    pub method: Method,
    /// The path and query.
    pub path: String,
    /// The reply's, or 499 if the client left before it.
    pub status: u16,
    /// Until the reply began.
    #[serde(rename = "ms", serialize_with = "as_millis")]
    pub took: Duration,
    /// `None` if no merger took it.
    pub merger: Option<Arc<str>>,
    #[serde(rename = "merge_start_ms", serialize_with = "as_optional_millis")]
    pub(crate) merge_start: Option<Duration>,
    /// Why it failed, with the causes.
    pub error: Option<String>,
    /// Each adapter that matched it.
    pub adapters: Vec<AdapterRecord>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) rules: Vec<RuleRecord>,
    /// The id of the request whose stored reply this one got, for its idempotency key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) replay_of: Option<Box<str>>,
    /// For the console alone, since a log is kept for longer and read by more people.
    #[serde(skip)]
    #[cfg_attr(not(feature = "console"), allow(dead_code))]
    pub(crate) caller: Option<Box<CallerRecord>>,
    /// The requests that the gateway made to itself for this one, as they ended.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) routes: Vec<NestedRecord>,
    /// The reply began before the adapters had ended, and went on as they did.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) streamed: bool,
    #[serde(serialize_with = "as_traces")]
    pub(crate) traces: Vec<(String, Duration)>,
    /// A `name: value` line for each header.
    #[serde(skip)]
    pub(crate) headers: String,
    #[serde(rename = "trace_id", skip_serializing_if = "Option::is_none")]
    pub(crate) trace: Option<TraceContext>,
    #[serde(skip)]
    pub(crate) trace_state: String,
    #[serde(skip)]
    pub(crate) is_https: bool,
    /// The endpoint's path or the regex that matched, as it is written. Only a traced request has it.
    #[serde(skip)]
    #[cfg_attr(not(feature = "otlp"), allow(dead_code))]
    pub(crate) route: Option<String>,
    #[serde(skip)]
    #[cfg_attr(not(feature = "console"), allow(dead_code))]
    pub(crate) trial: Option<Trial>,
}

/// Whom a credential stood for, though the route may have refused them.
#[derive(Clone, Serialize)]
pub(crate) struct CallerRecord {
    /// The `[auth]` table that knew them.
    pub(crate) auth: Option<Arc<str>>,
    pub(crate) sub: Option<String>,
    pub(crate) by_session: bool,
    /// Only with `inspect`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) claims: Option<Box<Snapshot>>,
}

/// Marks a request that the console sent, so that it finds that one's record whatever its id is.
#[derive(Clone, Copy, PartialEq)]
#[cfg_attr(not(feature = "console"), allow(dead_code))]
pub(crate) struct Trial(pub(crate) u64);

/// One adapter's part. Times count from the request's arrival.
#[derive(Serialize)]
pub struct AdapterRecord {
    /// The adapter's name.
    pub name: Arc<str>,
    /// How it ended.
    pub state: AdapterState,
    /// Its response's, if it gave just one.
    pub status: Option<u16>,
    /// When it began.
    #[serde(rename = "start_ms", serialize_with = "as_millis")]
    pub start: Duration,
    /// When it ended.
    #[serde(rename = "end_ms", serialize_with = "as_millis")]
    pub end: Duration,
    /// Why it failed, with the causes.
    pub error: Option<String>,
    #[serde(skip)]
    #[cfg_attr(not(feature = "otlp"), allow(dead_code))]
    pub(crate) error_kind: Option<crate::ErrorKind>,
    pub(crate) needs: Vec<Arc<str>>,
    pub(crate) shadow: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) skipped_for: Option<SkipCause>,
    pub(crate) calls: Vec<Call>,
    pub(crate) call_count: usize,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) unlisted_calls: BTreeMap<CallKind, usize>,
    /// How many pages it asked for, under `paginate`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) pages: Option<NonZeroUsize>,
    /// Its calls are the rounds of a `poll`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) polled: bool,
    /// Whether its undos worked, if any were due.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) undone: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) undos: Option<Box<UndosRecord>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) items: Option<Box<ItemsRecord>>,
    /// Its data, after shaping.
    #[serde(skip)]
    #[cfg_attr(not(feature = "console"), allow(dead_code))]
    pub(crate) data: Option<Box<Snapshot>>,
}

/// A request that a `route` adapter or a tool made.
#[derive(Serialize)]
pub(crate) struct NestedRecord {
    pub(crate) adapter: Option<Arc<str>>,
    pub(crate) item: Option<usize>,
    #[serde(rename = "start_ms", serialize_with = "as_millis")]
    pub(crate) start: Duration,
    /// Its times count from its own start.
    pub(crate) request: Arc<RequestRecord>,
}

/// The elements that a `for_each` went through.
#[derive(Default, Serialize)]
pub(crate) struct ItemsRecord {
    pub(crate) count: usize,
    pub(crate) failed: usize,
    /// They were left out once another had failed.
    pub(crate) not_called: usize,
    pub(crate) batched: bool,
    /// Of the first few that failed: the place in the list, and the cause.
    pub(crate) causes: Vec<(usize, String)>,
}

/// The undos that were due for an adapter's writes.
#[derive(Default, Serialize)]
pub(crate) struct UndosRecord {
    pub(crate) count: usize,
    pub(crate) failed: usize,
    /// Of the first few that failed.
    pub(crate) causes: Vec<String>,
}

/// One of a merger's `require` rules, if its turn came.
#[derive(Serialize)]
pub(crate) struct RuleRecord {
    pub(crate) that: Arc<str>,
    pub(crate) passed: bool,
    /// Why it did not pass.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) error: Option<String>,
    /// An adapter that it needs failed, and the client is told of that in place of a refusal.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) undecided: bool,
    #[serde(rename = "start_ms", serialize_with = "as_millis")]
    pub(crate) start: Duration,
    #[serde(rename = "end_ms", serialize_with = "as_millis")]
    pub(crate) end: Duration,
}

/// How an adapter ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum AdapterState {
    /// It answered.
    Ok,
    /// It gave an error, a response that the reply could not use, or a 5xx that was passed through.
    Failed,
    /// It was still running when its answer was no longer wanted.
    Cancelled,
    /// It was not called, because an adapter that it needs failed.
    Blocked,
    /// It was not called, as when its `when` is false.
    Skipped,
}

/// Why an adapter made no call.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SkipCause {
    When,
    /// One that it needs was skipped, or left no list to go into.
    Need,
    Rule,
    /// An optional value in its path is missing.
    NoValue,
    /// The reply was made without it.
    Unwanted,
    /// It is a shadow, and there were too many, or the body could not be copied.
    NoRoom,
}

#[derive(Serialize)]
pub(crate) struct Call {
    pub(crate) kind: CallKind,
    #[serde(serialize_with = "as_method")]
    pub(crate) method: Method,
    pub(crate) url: String,
    pub(crate) item: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) page: Option<usize>,
    #[serde(rename = "start_ms", serialize_with = "as_millis")]
    pub(crate) start: Duration,
    /// `None` if it was cancelled.
    #[serde(rename = "end_ms", serialize_with = "as_optional_millis")]
    pub(crate) end: Option<Duration>,
    pub(crate) status: Option<u16>,
    pub(crate) error: Option<String>,
    /// The upstream had closed the connection, so the call went again on a new one.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) reconnected: bool,
    #[serde(skip)]
    pub(crate) request: Option<Box<Snapshot>>,
    #[serde(skip)]
    #[cfg_attr(not(feature = "console"), allow(dead_code))]
    pub(crate) response: Option<Box<Snapshot>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
#[cfg_attr(not(feature = "cache"), allow(dead_code))]
pub(crate) enum CallKind {
    Call,
    Retry,
    Hedge,
    Failover,
    Cached,
    Shared,
    Stale,
    Undo,
}

impl fmt::Debug for RequestRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_as_json(self, f)
    }
}

impl fmt::Debug for AdapterRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_as_json(self, f)
    }
}

/// That leaves out the headers and bodies that are kept for the console.
fn write_as_json(record: &impl Serialize, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    f.write_str(&serde_json::to_string(record).map_err(|_| fmt::Error)?)
}

impl RequestRecord {
    pub(crate) fn new(head: &Parts, time: SystemTime, secrets: Secrets<'_>) -> Self {
        Self {
            time,
            id: String::new(),
            client: None,
            method: head.method.clone(),
            path: shown_url("", &secrets.url(head.uri.path_and_query().map_or("", |target| target.as_str()))),
            status: 0,
            took: Duration::ZERO,
            merger: None,
            merge_start: None,
            error: None,
            adapters: Vec::new(),
            rules: Vec::new(),
            replay_of: None,
            caller: None,
            routes: Vec::new(),
            streamed: false,
            traces: Vec::new(),
            headers: String::new(),
            trace: None,
            trace_state: String::new(),
            is_https: false,
            route: None,
            trial: head.extensions.get().copied(),
        }
    }

    pub(crate) fn keep_headers(&mut self, head: &Parts, secrets: Secrets<'_>) {
        self.headers.reserve(256);
        for (name, value) in &head.headers {
            if self.headers.len() + name.as_str().len() < MAX_HEADERS {
                self.headers.extend([name.as_str(), ": ", &shown_header(name, value, secrets), "\n"]);
            }
        }
    }
}

impl AdapterRecord {
    pub(crate) fn was_called(&self) -> bool {
        !matches!(self.state, AdapterState::Blocked | AdapterState::Skipped)
    }
}

impl ItemsRecord {
    pub(super) fn called(&self) -> usize {
        self.count.saturating_sub(self.not_called)
    }
}

impl Call {
    /// `target` has been masked.
    pub(crate) fn new(kind: CallKind, method: &Method, host: &str, target: &str, start: Duration) -> Self {
        Self {
            kind,
            method: method.clone(),
            url: shown_url(host, target),
            item: None,
            page: None,
            start,
            end: None,
            status: None,
            error: None,
            reconnected: false,
            request: None,
            response: None,
        }
    }
}

fn shown_url(host: &str, target: &str) -> String {
    [host, &target[..target.floor_char_boundary(MAX_URL)]].concat()
}

pub(crate) fn millis(time: Duration) -> f64 {
    time.as_micros() as f64 / 1e3
}

fn as_millis<S: Serializer>(time: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    millis(*time).serialize(serializer)
}

fn as_optional_millis<S: Serializer>(time: &Option<Duration>, serializer: S) -> Result<S::Ok, S::Error> {
    time.map(millis).serialize(serializer)
}

fn as_traces<S: Serializer>(traces: &[(String, Duration)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(traces.iter().map(|(name, took)| serde_json::json!({ "name": name, "ms": millis(*took) })))
}

fn as_method<S: Serializer>(method: &Method, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(method.as_str())
}

fn as_timestamp<S: Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_rfc3339_millis(*time))
}
