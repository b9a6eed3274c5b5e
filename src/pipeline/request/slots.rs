//! How far each of a request's adapters has got.

use super::{ResponseHead, Undone, timer::SharedTimer};
use crate::{
    Error, Json, Response, Result,
    message::caching::Caching,
    observe::{Call, CallKind, ItemsRecord, SkipCause, Snapshot, UndosRecord},
    pipeline::journal::Job,
};
use http::{HeaderName, HeaderValue, StatusCode};
use parking_lot::{Mutex, MutexGuard};
use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::AtomicBool},
};
use tokio::{sync::SetOnce, time::Instant};

/// One slot for each member of the request's graph.
pub(crate) struct Slots {
    slots: Box<[Slot]>,
    /// The reply to a read is made, so adapters that have not started need not.
    pub(crate) is_abandoned: AtomicBool,
    /// Whether every rule has passed.
    pub(crate) rules_passed: SetOnce<bool>,
    pub(super) timer: SharedTimer,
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
    pub(crate) skipped_for: Option<SkipCause>,
    pub(crate) status: Option<StatusCode>,
    pub(crate) failure: Option<Error>,
    pub(crate) caching: Option<Caching>,
    /// `Vary`, and the merger's `relay_headers`.
    pub(crate) reply_headers: Vec<(HeaderName, HeaderValue)>,
    pub(crate) contributed: Vec<(Arc<str>, Response)>,
    pub(crate) calls: Vec<Call>,
    pub(crate) call_count: usize,
    /// Those of them that are not in `calls`.
    pub(crate) unlisted_calls: BTreeMap<CallKind, usize>,
    /// How many pages it has asked for.
    pub(crate) pages: usize,
    /// Kept only if something reads it.
    pub(crate) head: Option<Arc<ResponseHead>>,
    /// What `body_jq` gave, if the request alone was enough to run it.
    pub(crate) body: Option<Json>,
    /// The calls that an `undo` would take back, by the ids of those undos.
    pub(crate) writes: BTreeMap<String, Undone>,
    /// A background adapter's calls, until they are committed.
    pub(crate) jobs: Vec<Job>,
    /// Whether the undos worked, if any were due.
    pub(crate) undone: Option<bool>,
    pub(crate) undos: Option<Box<UndosRecord>>,
    pub(crate) items: Option<Box<ItemsRecord>>,
    pub(crate) data: Option<Box<Snapshot>>,
}

/// How an adapter ended, for those that wait for it.
pub(crate) enum Completion {
    Skipped,
    /// Its data may still be an error, if it is hidden or passed through and so was not required to be JSON.
    Succeeded(Result<Json>),
    Failed(Error),
}

impl Slots {
    pub(super) fn new(count: usize) -> Self {
        Self {
            slots: (0..count).map(|_| Slot::default()).collect(),
            is_abandoned: AtomicBool::new(false),
            rules_passed: SetOnce::new(),
            timer: SharedTimer::default(),
        }
    }

    pub(crate) fn progress(&self, slot: usize) -> MutexGuard<'_, Progress> {
        self.slots[slot].progress.lock()
    }

    pub(crate) fn skip(&self, slot: usize, now: Instant, cause: SkipCause) {
        let mut progress = self.progress(slot);
        progress.ended = Some(now);
        progress.skipped_for = Some(cause);
        drop(progress);
        _ = self.completion(slot).set(Completion::Skipped);
    }

    pub(crate) fn completion(&self, slot: usize) -> &SetOnce<Completion> {
        &self.slots[slot].completion
    }
}
