//! What the adapters and the merger of one request share.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use http::{StatusCode, header};
use tokio::time::Instant;

use super::{Completion, Inbound, Payload, RouteMatch, Slots, Traces};
use crate::{
    Error, Identity, Json, Response, Result,
    message::caching::Caching,
    observe::{CallerRecord, Inspector, Interest, NestedRecord, RuleRecord, Snapshot},
    pipeline::{
        journal::{Journal, Run},
        plan::AdapterPlan,
    },
    store::{hex, random_bytes},
};

/// One request in flight. Each part has its own type, so that a stage can be given only what it may touch.
pub(crate) struct Exchange {
    pub(crate) inbound: Inbound,
    pub(crate) route: RouteMatch,
    pub(crate) identity: Option<Identity>,
    pub(crate) payload: Payload,
    pub(crate) slots: Slots,
    pub(crate) reply: ReplyState,
    pub(crate) traces: Traces,
    /// Only a request with an idempotency key, an undo or a background call has one.
    pub(crate) journal: OnceLock<Arc<Journal>>,
    /// It is a request, of which the observers are told, and not a call that has outlived one.
    pub(crate) is_observed: bool,
    pub(crate) run_id: OnceLock<Box<str>>,
    /// Set if the gateway has made this request to itself.
    pub(crate) nesting: Option<Box<Nesting>>,
    pub(super) nested: NestedState,
}

/// A request's place within the one that made it.
pub(crate) struct Nesting {
    pub(crate) parent: Arc<Exchange>,
    /// The adapter that made it, if one did.
    pub(crate) slot: Option<usize>,
    pub(crate) item: Option<usize>,
    /// How many routes were called to get here.
    pub(crate) depth: usize,
    pub(crate) deadline: Instant,
    /// It is a tool's call, or is nested in one.
    pub(crate) is_for_tool: bool,
}

/// What a request keeps of those that are nested in it. Only a client's request has the counts.
#[derive(Default)]
pub(super) struct NestedState {
    pub(super) call_count: AtomicUsize,
    pub(super) record_count: AtomicUsize,
    pub(super) records: parking_lot::Mutex<Vec<NestedRecord>>,
}

// The compiler would otherwise prove these anew for each async `Adapter` or `Merger`, through every type that a plan
// holds. That took over a second for each, in this crate and in its users', and over half of a `cargo check`.
// SAFETY: the constant below does not compile unless every field is `Send` and `Sync`.
#[allow(unsafe_code)]
unsafe impl Send for Exchange {}
#[allow(unsafe_code)]
unsafe impl Sync for Exchange {}

const _: fn(&mut Exchange) = |exchange| {
    fn is_send_and_sync(_: impl Send + Sync) {}
    let Exchange {
        inbound,
        route,
        identity,
        payload,
        slots,
        reply,
        traces,
        journal,
        is_observed,
        run_id,
        nesting,
        nested,
    } = exchange;
    is_send_and_sync((inbound, route, identity, payload, slots, reply, traces, journal, is_observed, run_id));
    is_send_and_sync((nesting, nested));
};

#[derive(Default)]
pub(crate) struct ReplyState {
    /// The reply depends on who asked.
    pub(crate) is_personal: AtomicBool,
    /// A template or a program has looked for a cookie, whether it was there or not.
    pub(crate) has_read_cookie: AtomicBool,
    /// A route that was called for the reply is for this caller alone.
    pub(crate) has_private_part: AtomicBool,
    /// `on_status` has put a failure into the data, which no cache should keep.
    pub(crate) reports_failure: AtomicBool,
    /// A response that `on_status` relays, and that the client gets whatever the merger makes.
    pub(crate) relayed: OnceLock<Error>,
    pub(crate) merge_began: OnceLock<Instant>,
    pub(crate) is_streamed: AtomicBool,
    pub(crate) rules: parking_lot::Mutex<Vec<RuleRecord>>,
    pub(crate) inspector: Inspector,
    /// The id of the request whose stored reply this is.
    pub(crate) replay_of: OnceLock<Box<str>>,
    /// One whose credential was good, and who was refused all the same.
    pub(crate) refused_caller: OnceLock<Box<CallerRecord>>,
    pub(crate) sent: OnceLock<(StatusCode, Instant, Option<Error>)>,
    stages_passed: AtomicUsize,
}

impl ReplyState {
    pub(crate) fn count_stage_passed(&self) {
        self.stages_passed.fetch_add(1, Relaxed);
    }

    /// No stage is to see the reply.
    pub(crate) fn skip_stages(&self) {
        self.stages_passed.store(0, Relaxed);
    }

    pub(crate) fn stages_passed(&self) -> usize {
        self.stages_passed.load(Relaxed)
    }
}

impl Exchange {
    pub(crate) fn new(inbound: Inbound, route: RouteMatch) -> Self {
        Self {
            identity: None,
            payload: Payload::empty(inbound.started),
            slots: Slots::new(route.graph.members.len()),
            reply: ReplyState::default(),
            traces: Traces::default(),
            journal: OnceLock::new(),
            is_observed: true,
            run_id: OnceLock::new(),
            nesting: None,
            nested: NestedState::default(),
            inbound,
            route,
        }
    }

    /// The record of this run as it begins.
    pub(crate) fn new_run(&self) -> Run {
        let mut run = Run::default();
        run.id = self.run_id().into();
        run.merger = self.route.merger.name.to_string();
        run.request_id = self.inbound.id.to_str().unwrap_or_default().into();
        run.claims = self.identity.as_ref().and_then(Identity::claims).map(Json::to_string);
        let mut adapters = self.route.graph.members.iter().map(|member| &member.adapter);
        if adapters.any(|adapter| adapter.leaves_jobs() && adapter.trades_token()) {
            run.token = self.identity.as_ref().and_then(|identity| identity.token.as_deref()).map(String::from);
        }
        run.holder = Some(self.inbound.plan.shared.process);
        run.is_running = true;
        run
    }

    /// Tells this run of a request from any other, whatever the client says.
    pub(crate) fn run_id(&self) -> &str {
        // A split draws by it, and one draw must serve the routes that the request calls too.
        if let Some(nesting) = &self.nesting {
            return nesting.parent.run_id();
        }
        self.run_id
            .get_or_init(|| hex(&random_bytes::<16>().unwrap_or_else(|_| fastrand::u128(..).to_le_bytes())).into())
    }

    pub(crate) fn adapter(&self, slot: usize) -> &AdapterPlan {
        &self.route.graph.members[slot].adapter
    }

    /// Whether the request must be carried out to its end, even if its client leaves.
    pub(crate) fn is_write(&self) -> bool {
        let graph = &self.route.graph;
        graph.writes || !(crate::message::headers::is_read(&self.inbound.head.method) || graph.only_reads)
    }

    /// Counts the adapter as failed.
    pub(crate) fn mark_failed(&self, slot: usize, error: &Error) {
        let mut progress = self.slots.progress(slot);
        if progress.failure.is_none() {
            progress.failure = Some(error.clone());
            // The failures of a list's elements have been logged one by one.
            let is_logged = progress.items.as_ref().is_some_and(|items| items.failed > 0);
            drop(progress);
            if error.status().is_server_error() && !is_logged {
                self.log_failure(slot, None, error);
            }
        }
    }

    pub(crate) fn log_failure(&self, slot: usize, item: Option<usize>, error: &Error) {
        let id = self.inbound.id.to_str().unwrap_or_default();
        let route = self.inbound.shown_route();
        let merger = &*self.route.merger.name;
        let adapter = &*self.adapter(slot).name;
        tracing::warn!(request = id, route, merger, adapter, item, "{}", self.inbound.plan.shown_error(error));
    }

    /// Names the writes that have been begun, since the process may end before anything more is known of them.
    pub(crate) fn log_cut_off(&self) {
        let members = self.route.graph.members.iter().enumerate();
        let writers = members.filter(|(_, member)| member.adapter.writes(&self.inbound.head.method));
        let begun = writers.filter(|(slot, _)| self.slots.progress(*slot).began.is_some());
        let names: Vec<_> = begun.map(|(_, member)| &*member.adapter.name).collect();
        tracing::error!(
            request = self.inbound.id.to_str().unwrap_or_default(),
            route = self.inbound.shown_route(),
            merger = &*self.route.merger.name,
            writes = names.join(","),
            "server.drain ran out during this request; its writes may stand, unless their undos work in time",
        );
    }

    /// For the console, if `admin.inspect` is on.
    pub(crate) fn snapshot(
        &self,
        headers: &http::HeaderMap,
        body: impl FnOnce() -> Option<bytes::Bytes>,
        interest: Interest,
    ) -> Option<Box<Snapshot>> {
        let plan = &self.inbound.plan;
        let (admin, _) = plan.admin.as_ref()?;
        if !admin.inspect {
            return None;
        }
        self.reply.inspector.snapshot(headers, body().as_deref(), plan.secrets(), interest)
    }

    /// Keeps what a composed reply takes from the head of a response that went into it.
    pub(crate) fn note_reply_headers(&self, slot: usize, response: &Response) {
        let headers = response.headers();
        let mut progress = self.slots.progress(slot);
        let caching = Caching::of(headers);
        progress.caching = Some(progress.caching.map_or(caching, |earlier| earlier.and(caching)));
        for name in [header::VARY].iter().chain(&self.route.merger.relay_headers) {
            for line in headers.get_all(name) {
                if !progress.reply_headers.iter().any(|(kept, value)| kept == name && value == line) {
                    progress.reply_headers.push((name.clone(), line.clone()));
                }
            }
        }
    }

    /// An adapter's data, with the results of those of its joiners that `wanted` accepts put in.
    pub(crate) fn joined(&self, slot: usize, mut data: Json, wanted: &dyn Fn(usize) -> bool) -> Result<Json> {
        let limit = self.inbound.plan.server.max_response.0;
        for &joiner in self.route.graph.members[slot].joiners.iter().filter(|joiner| wanted(**joiner)) {
            let adapter = self.adapter(joiner);
            let Some((_, list, key)) = adapter.repeat.join() else {
                continue;
            };
            let list = self.adapter(slot).spelt(list);
            let lone = self.adapter(slot).reading.shape.lone;
            data = match self.slots.completion(joiner).get() {
                Some(Completion::Succeeded(Ok(results))) => {
                    let results = self.joined(joiner, results.clone(), wanted)?;
                    list.join(&data, lone, key, results.elements().into_iter().flatten())
                }
                Some(Completion::Failed(error)) if !adapter.optional => return Err(error.clone()),
                Some(Completion::Failed(_)) => {
                    list.join(&data, lone, key, std::iter::repeat(adapter.fallback.clone().unwrap_or(Json::NULL)))
                }
                _ => continue,
            };
            if data.as_bytes().len() > limit {
                return Err(Error::past_max_response(limit).with_adapter(&adapter.name));
            }
        }
        Ok(data)
    }
}
