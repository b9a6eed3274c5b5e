//! Puts an adapter's calls into the request's record, if anything is listening.

use crate::{
    Env, Error, Response,
    observe::{Call, CallKind, Interest, Snapshot},
    upstream::{Host, Outgoing, Turn},
};

/// This many of an adapter's calls are listed, and as many of its undos. The rest are counted.
const MAX_LISTED: usize = 64;
/// Calls that fail have room beyond that, since they are what a person comes to look for.
const MAX_WITH_FAILURES: usize = 80;

/// One call that has begun.
pub(super) enum CallRecord {
    Unobserved,
    /// By its place among the adapter's calls.
    Listed(usize),
    /// It will be listed only if it fails.
    Unlisted(Box<Call>),
}

impl CallRecord {
    pub(super) fn begin(env: &Env, kind: CallKind, host: &str, request: &Outgoing) -> Self {
        if env.plan().observers.is_empty() {
            return Self::Unobserved;
        }
        let Some(slot) = env.slot else { return Self::Unobserved };
        let target = env.plan().shown_target(request.target());
        let mut call = Call::new(kind, &request.head.method, host, &target, env.exchange.inbound.started.elapsed());
        call.item = env.item.as_ref().map(|item| item.rank);
        call.page = env.page().map(|page| page.number);
        let mut progress = env.exchange.slots.progress(slot);
        progress.call_count += 1;
        if count_alike(&progress.calls, kind) >= MAX_LISTED {
            *progress.unlisted_calls.entry(kind).or_default() += 1;
            return Self::Unlisted(Box::new(call));
        }
        call.request = snapshot_of(env, request, Interest::Ordinary);
        progress.calls.push(call);
        Self::Listed(progress.calls.len() - 1)
    }

    /// The call goes to `host`, for the first time or again.
    pub(super) fn take_turn(&mut self, env: &Env, kind: CallKind, host: &Host, turn: Turn<'_>, request: &Outgoing) {
        match turn {
            Turn::First => *self = Self::begin(env, kind, &host.address.url, request),
            // Upstreams close idle connections as a matter of course, so this is no failure, and no second call.
            Turn::Reconnect => match (self, env.slot) {
                (Self::Listed(index), Some(slot)) => env.exchange.slots.progress(slot).calls[*index].reconnected = true,
                (Self::Unlisted(call), _) => call.reconnected = true,
                _ => {}
            },
            Turn::Failover(cause) => {
                std::mem::replace(self, Self::Unobserved).finish(env, request, Err(cause));
                let kind = if kind == CallKind::Undo { kind } else { CallKind::Failover };
                *self = Self::begin(env, kind, &host.address.url, request);
            }
        }
    }

    pub(super) fn finish(self, env: &Env, request: &Outgoing, result: Result<&Response, &Error>) {
        let Some(slot) = env.slot else { return };
        let has_failed = !result.is_ok_and(|response| response.status().as_u16() < 400);
        let index = match self {
            Self::Listed(index) => Some(index),
            Self::Unlisted(call) if has_failed => list_failure(env, slot, *call),
            Self::Unlisted(_) | Self::Unobserved => None,
        };
        let Some(index) = index else { return };
        let exchange = &env.exchange;
        let interest = if has_failed { Interest::Failure } else { Interest::Ordinary };
        let mut progress = exchange.slots.progress(slot);
        let call = &mut progress.calls[index];
        call.end = Some(exchange.inbound.started.elapsed());
        match result {
            Ok(response) => {
                call.status = Some(response.status().as_u16());
                call.response = exchange.snapshot(response.headers(), || response.body().to_bytes(), interest);
            }
            Err(error) => call.error = Some(env.plan().shown_error(error)),
        }
        if has_failed && call.request.is_none() {
            call.request = snapshot_of(env, request, interest);
        }
    }
}

/// The headers are put into a map only if the console will show them.
fn snapshot_of(env: &Env, request: &Outgoing, interest: Interest) -> Option<Box<Snapshot>> {
    if !env.plan().inspects() {
        return None;
    }
    env.exchange.snapshot(request.headers.map(), || request.buffered_body().cloned(), interest)
}

/// Gives its place in the list, if there is room.
fn list_failure(env: &Env, slot: usize, call: Call) -> Option<usize> {
    let mut progress = env.exchange.slots.progress(slot);
    if count_alike(&progress.calls, call.kind) >= MAX_WITH_FAILURES {
        return None;
    }
    progress.unlisted_calls.entry(call.kind).and_modify(|count| *count -= 1);
    progress.unlisted_calls.retain(|_, count| *count > 0);
    progress.calls.push(call);
    Some(progress.calls.len() - 1)
}

/// Undos come last, so they have a share of their own.
fn count_alike(calls: &[Call], kind: CallKind) -> usize {
    calls.iter().filter(|call| (call.kind == CallKind::Undo) == (kind == CallKind::Undo)).count()
}
