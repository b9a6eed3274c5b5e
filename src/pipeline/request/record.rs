//! Tells the observers of a request, once nothing more can happen in it.

use std::{
    num::NonZeroUsize,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use tokio::time::Instant;

use super::{Exchange, Nesting};
use crate::{
    Error, ErrorKind, Identity,
    observe::{AdapterRecord, AdapterState, CallerRecord, Interest, NestedRecord, RequestRecord},
    pipeline::plan::{Rereading, Role},
};

/// nginx's status for a client that left before the reply.
const CLIENT_LEFT: u16 = 499;
/// Nested requests past this many are counted and traced, but left out of the client's record.
const MAX_NESTED_RECORDS: usize = 64;

/// The record is told last, so that it has the shadows and the rest of a write in it.
impl Drop for Exchange {
    fn drop(&mut self) {
        if !self.is_observed {
            return;
        }
        match &self.nesting {
            None => self.inbound.publish(|| self.record()),
            Some(nesting) => self.publish_nested(nesting),
        }
    }
}

impl Exchange {
    /// The parent is told later, since this keeps it alive.
    fn publish_nested(&self, nesting: &Nesting) {
        let observers = &self.inbound.plan.observers;
        if observers.is_empty() {
            return;
        }
        let request = Arc::new(self.record());
        for observer in observers {
            observer.observe_nested(&request);
        }
        // One that holds others must stay, or they would be lost with it.
        let is_past_limit = self.root().nested.record_count.fetch_add(1, Relaxed) >= MAX_NESTED_RECORDS;
        if is_past_limit && request.routes.is_empty() {
            return;
        }
        let parent = &nesting.parent;
        parent.nested.records.lock().push(NestedRecord {
            adapter: nesting.slot.map(|slot| parent.adapter(slot).name.clone()),
            item: nesting.item,
            start: self.inbound.started - parent.inbound.started,
            request,
        });
    }

    fn record(&self) -> RequestRecord {
        let (status, replied, error) = match self.reply.sent.get() {
            Some((status, at, error)) => (status.as_u16(), *at, error.as_ref()),
            None => (CLIENT_LEFT, Instant::now(), None),
        };
        let mut record = self.inbound.record(status, replied, error);
        record.merger = Some(self.route.merger.name.clone());
        record.route = self.inbound.traced_route(&self.route.merger);
        record.merge_start = self.reply.merge_began.get().map(|began| *began - self.inbound.started);
        record.traces = self.traces.all();
        record.rules = std::mem::take(&mut self.reply.rules.lock());
        record.routes = std::mem::take(&mut self.nested.records.lock());
        record.streamed = self.reply.is_streamed.load(Relaxed);
        record.replay_of = self.reply.replay_of.get().cloned();
        record.caller = match &self.identity {
            Some(identity) => self.caller_record(identity),
            None => self.reply.refused_caller.get().cloned(),
        };
        record.adapters = (0..self.route.graph.members.len()).map(|slot| self.adapter_record(slot)).collect();
        record
    }

    pub(crate) fn note_refused_caller(&self, identity: &Identity) {
        if let Some(caller) = self.caller_record(identity) {
            self.reply.refused_caller.get_or_init(|| caller);
        }
    }

    /// `None` if there is no console to show it.
    fn caller_record(&self, identity: &Identity) -> Option<Box<CallerRecord>> {
        const MAX_SUB: usize = 200;

        let plan = &self.inbound.plan;
        if !cfg!(feature = "console") || plan.admin.is_none() {
            return None;
        }
        let mut caller =
            CallerRecord { auth: identity.table.clone(), sub: None, by_session: identity.is_by_session, claims: None };
        if let Some(claims) = identity.claims() {
            if let Some(sub) = claims.member("sub") {
                let sub = sub.to_text();
                caller.sub = Some(plan.secrets().message(&sub[..sub.floor_char_boundary(MAX_SUB)]).into_owned());
            }
            caller.claims =
                self.snapshot(&http::HeaderMap::new(), || Some(claims.clone().into_bytes()), Interest::Ordinary);
        }
        Some(Box::new(caller))
    }

    fn adapter_record(&self, slot: usize) -> AdapterRecord {
        let member = &self.route.graph.members[slot];
        let mut progress = self.slots.progress(slot);
        let since_start = |at: Instant| at - self.inbound.started;
        let end = since_start(progress.ended.unwrap_or_else(Instant::now));
        // Under `for_each`, only the calls have statuses.
        let status = if member.adapter.repeat.is_once() { progress.status } else { None };
        let failure = match (&progress.failure, status) {
            (Some(failure), _) => Some(failure.clone()),
            // The client gets such an answer as it is, but it is the upstream's failure all the same.
            (None, Some(status)) if status.is_server_error() && member.role == Role::PassThrough => {
                Some(Error::new(ErrorKind::Status, format!("the upstream answered {}", status.as_u16())))
            }
            (None, _) => None,
        };
        AdapterRecord {
            name: member.adapter.name.clone(),
            needs: member.adapter.needs.clone(),
            shadow: member.role == Role::Shadow,
            skipped_for: progress.skipped_for,
            state: match (progress.began, progress.ended, &failure) {
                (None, _, Some(_)) => AdapterState::Blocked,
                (None, _, None) => AdapterState::Skipped,
                (_, None, _) => AdapterState::Cancelled,
                (_, _, Some(_)) => AdapterState::Failed,
                (_, _, None) => AdapterState::Ok,
            },
            start: progress.began.map_or(end, since_start),
            end,
            status: status.map(|status| status.as_u16()),
            error: failure.as_ref().map(|error| self.inbound.plan.shown_error(error)),
            error_kind: failure.as_ref().map(Error::kind),
            calls: std::mem::take(&mut progress.calls),
            call_count: progress.call_count,
            unlisted_calls: std::mem::take(&mut progress.unlisted_calls),
            pages: NonZeroUsize::new(progress.pages),
            polled: matches!(member.adapter.rereading.as_deref(), Some(Rereading::Poll(_))),
            undone: progress.undone,
            undos: progress.undos.take(),
            items: progress.items.take(),
            data: progress.data.take(),
        }
    }
}
