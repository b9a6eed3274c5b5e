//! What the adapters and the merger of one request share.

use std::{
    sync::{Arc, OnceLock, atomic::AtomicBool},
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderName, HeaderValue, StatusCode, header};
use parking_lot::{Mutex, MutexGuard};
use tokio::{sync::SetOnce, time::Instant};

use super::Inbound;
use crate::{
    Body, Error, Json, Response, Result,
    message::caching::Caching,
    observe::{AdapterRecord, Call, RequestRecord, State},
    pipeline::{
        plan::{AdapterGraph, AdapterPlan, MergerPlan, Role},
        routing::Captures,
    },
};

/// nginx's status for a client that left before the reply.
const CLIENT_LEFT: u16 = 499;

pub(crate) struct Exchange {
    pub(crate) inbound: Inbound,
    pub(crate) merger: Arc<MergerPlan>,
    pub(crate) graph: Arc<AdapterGraph>,
    pub(crate) captures: Captures,
    /// One for each free-standing adapter.
    pub(crate) free_captures: Vec<Captures>,
    pub(crate) claims: Option<Json>,
    pub(crate) body: Bytes,
    pub(crate) parsed_body: OnceLock<Result<Json>>,
    pub(crate) upload: Option<Upload>,
    /// When the request had arrived whole.
    pub(crate) received: Instant,
    /// The reply depends on who asked.
    pub(crate) is_personal: AtomicBool,
    /// The reply to a read is made, so adapters that have not started need not.
    pub(crate) is_abandoned: AtomicBool,
    pub(crate) traces: Mutex<Vec<(String, Duration)>>,
    pub(crate) merger_traced: Mutex<Option<Instant>>,
    pub(crate) merge_began: OnceLock<Instant>,
    pub(crate) reply: OnceLock<(StatusCode, Instant, Option<Error>)>,
    slots: Box<[Slot]>,
}

#[derive(Default)]
struct Slot {
    progress: Mutex<Progress>,
    completion: SetOnce<Completion>,
}

/// What is known so far of one adapter's part in the request.
#[derive(Default)]
pub(crate) struct Progress {
    pub(crate) began: Option<Instant>,
    pub(crate) ended: Option<Instant>,
    pub(crate) last_trace: Option<Instant>,
    pub(crate) status: Option<StatusCode>,
    pub(crate) failure: Option<Error>,
    pub(crate) caching: Option<Caching>,
    /// `Vary`, and the merger's `relay_headers`.
    pub(crate) reply_headers: Vec<(HeaderName, HeaderValue)>,
    pub(crate) contributed: Vec<(Arc<str>, Response)>,
    pub(crate) calls: Vec<Call>,
    pub(crate) call_count: usize,
}

/// How an adapter ended, for those that wait for it.
pub(crate) enum Completion {
    Skipped,
    /// Its data may still be an error, if it is hidden or passed through and so was not required to be JSON.
    Succeeded(Result<Json>),
    Failed(Error),
}

/// A request body that goes up as it arrives.
pub(crate) struct Upload {
    pub(crate) body: Mutex<Option<Body>>,
    /// When it last moved, or `None` while the client is being waited for.
    moved: Arc<Mutex<Option<Instant>>>,
}

impl Upload {
    pub(crate) fn new(body: Body) -> Self {
        let moved = Arc::new(Mutex::new(Some(Instant::now())));
        let noted = moved.clone();
        let body = body.watched(move |polled| *noted.lock() = polled.is_ready().then(Instant::now));
        Self { body: Mutex::new(Some(body)), moved }
    }
}

impl Exchange {
    pub(crate) fn new(
        inbound: Inbound,
        merger: Arc<MergerPlan>,
        graph: Arc<AdapterGraph>,
        captures: Captures,
        free_captures: Vec<Captures>,
    ) -> Self {
        Self {
            slots: graph.members.iter().map(|_| Slot::default()).collect(),
            received: inbound.started,
            inbound,
            merger,
            graph,
            captures,
            free_captures,
            claims: None,
            body: Bytes::new(),
            parsed_body: OnceLock::new(),
            upload: None,
            is_personal: AtomicBool::new(false),
            is_abandoned: AtomicBool::new(false),
            traces: Mutex::default(),
            merger_traced: Mutex::default(),
            merge_began: OnceLock::new(),
            reply: OnceLock::new(),
        }
    }

    pub(crate) fn adapter(&self, slot: usize) -> &AdapterPlan {
        &self.graph.members[slot].adapter
    }

    pub(crate) fn progress(&self, slot: usize) -> MutexGuard<'_, Progress> {
        self.slots[slot].progress.lock()
    }

    pub(crate) fn completion(&self, slot: usize) -> &SetOnce<Completion> {
        &self.slots[slot].completion
    }

    /// The end of the request, from which timeouts count. An upload that is moving pushes it on.
    pub(crate) fn request_end(&self) -> Instant {
        self.upload.as_ref().map_or(self.received, |upload| upload.moved.lock().unwrap_or_else(Instant::now))
    }

    /// Counts the adapter as failed.
    pub(crate) fn mark_failed(&self, slot: usize, error: &Error) {
        let mut progress = self.progress(slot);
        if progress.failure.is_none() {
            progress.failure = Some(error.clone());
            drop(progress);
            let (id, name) = (self.inbound.id.to_str().unwrap_or_default(), &self.adapter(slot).name);
            if error.status().is_server_error() {
                tracing::warn!(request = id, merger = &*self.merger.name, adapter = &**name, "{error}");
            }
        }
    }

    /// Keeps what a composed reply takes from the head of a response that went into it.
    pub(crate) fn note_reply_headers(&self, slot: usize, response: &Response) {
        let (headers, mut progress) = (response.headers(), self.progress(slot));
        let caching = Caching::of(headers);
        progress.caching = Some(progress.caching.map_or(caching, |earlier| earlier.and(caching)));
        for name in [header::VARY].iter().chain(&self.merger.relay_headers) {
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
        for &joiner in self.graph.members[slot].joiners.iter().filter(|joiner| wanted(**joiner)) {
            let adapter = self.adapter(joiner);
            let Some((_, list, key)) = adapter.for_each.as_ref().and_then(|for_each| for_each.join()) else {
                continue;
            };
            data = match self.completion(joiner).get() {
                Some(Completion::Succeeded(Ok(results))) => {
                    let results = self.joined(joiner, results.clone(), wanted)?;
                    list.join(&data, key, results.elements().into_iter().flatten())
                }
                Some(Completion::Failed(error)) if !adapter.optional => return Err(error.clone()),
                Some(Completion::Failed(_)) => {
                    list.join(&data, key, std::iter::repeat(adapter.fallback.clone().unwrap_or(Json::NULL)))
                }
                _ => continue,
            };
            if data.as_bytes().len() > limit {
                return Err(Error::past_max_response(limit).with_adapter(&adapter.name));
            }
        }
        Ok(data)
    }

    fn record(&self) -> RequestRecord {
        let (status, replied, error) = match self.reply.get() {
            Some((status, at, error)) => (status.as_u16(), *at, error.as_ref()),
            None => (CLIENT_LEFT, Instant::now(), None),
        };
        let mut record = self.inbound.record(status, replied, error);
        record.merger = Some(self.merger.name.clone());
        record.merge_start = self.merge_began.get().map(|began| *began - self.inbound.started);
        record.traces = std::mem::take(&mut self.traces.lock());
        record.adapters = (0..self.slots.len()).map(|slot| self.adapter_record(slot)).collect();
        record
    }

    fn adapter_record(&self, slot: usize) -> AdapterRecord {
        let (member, mut progress) = (&self.graph.members[slot], self.progress(slot));
        let since_start = |at: Instant| at - self.inbound.started;
        let end = since_start(progress.ended.unwrap_or_else(Instant::now));
        AdapterRecord {
            name: member.adapter.name.clone(),
            needs: member.adapter.needs.clone(),
            shadow: member.role == Role::Shadow,
            state: match (progress.began, progress.ended, &progress.failure) {
                (None, _, Some(_)) => State::Blocked,
                (None, _, None) => State::Skipped,
                (_, None, _) => State::Cancelled,
                (_, _, Some(_)) => State::Failed,
                (_, _, None) => State::Ok,
            },
            start: progress.began.map_or(end, since_start),
            end,
            status: progress.status.map(|status| status.as_u16()),
            error: progress.failure.as_ref().map(Error::to_string),
            error_kind: progress.failure.as_ref().map(Error::kind),
            calls: std::mem::take(&mut progress.calls),
            call_count: progress.call_count,
        }
    }
}

/// The record is told last, so that it has the shadows and the rest of a write in it.
impl Drop for Exchange {
    fn drop(&mut self) {
        self.inbound.publish(|| self.record());
    }
}
