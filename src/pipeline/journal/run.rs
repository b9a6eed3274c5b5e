//! What is recorded of one run of a request, and the steps between its states. docs/writes.md has them as a table.
//!
//! These types are a stored format. A field may be added with a default, but never renamed or given another meaning.

use serde::{Deserialize, Serialize};

use super::message::{PreparedCall, StoredReply};
use crate::{
    Error,
    config::Format,
    message::problem,
    pipeline::fate::Fate,
    store::{Term, now},
    upstream::tags::Stale,
};

/// A success that leaves nothing to keep is recorded all the same, since only that proves that its claim still held.
const FINISHED_MILLIS: u64 = 15_000;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Run {
    pub(crate) id: String,
    pub(crate) merger: String,
    pub(crate) request_id: String,
    /// The caller's, as JSON, for the tokens that later calls go up with.
    pub(crate) claims: Option<String>,
    /// The caller's own, if a later call's upstream exchanges it.
    pub(crate) token: Option<String>,
    /// The process that is at work on it.
    pub(crate) holder: Option<u64>,
    /// It has not yet succeeded or failed.
    pub(crate) is_running: bool,
    pub(crate) key: Option<KeyTerms>,
    /// While it is running, the writes that have been begun.
    pub(crate) writes: Vec<Write>,
    /// While it is running, the cached answers that those end, for whoever takes it over to drop.
    pub(crate) stale: Vec<Stale>,
    /// Afterwards, the undos or background calls that have yet to be made, in their order.
    pub(crate) jobs: Vec<Job>,
    /// A write stands or is in doubt, and no undo is certain to take it back.
    pub(crate) has_lasting_write: bool,
    reply: Option<StoredReply>,
    /// When the reply became final. Until then the key may yet be freed.
    replied_at: Option<u64>,
}

/// What came with an idempotency key.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct KeyTerms {
    /// Tells the request from another with the same key.
    pub(crate) fingerprint: String,
    pub(crate) ttl_millis: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Write {
    pub(crate) fate: Fate,
    pub(crate) undo: Option<Job>,
    /// Lower ones are undone first.
    pub(crate) undo_rank: usize,
    /// The journal's revision in which its end was noted.
    #[serde(skip)]
    pub(crate) ended_in: Option<u64>,
}

/// A call that is owed.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Job {
    pub(crate) id: String,
    pub(crate) kind: JobKind,
    pub(crate) adapter: String,
    pub(crate) destination: Destination,
    /// `None` if it could not be put together, and `why` then says so.
    pub(crate) call: Option<PreparedCall>,
    /// The method and URL, with secrets masked.
    pub(crate) method: String,
    pub(crate) url: String,
    /// The jq condition under which a 2xx is a failure.
    pub(crate) fail_when: Option<String>,
    /// How the answer is read for that.
    #[serde(default)]
    pub(crate) format: Format,
    /// The cached answers that it ends.
    #[serde(default)]
    pub(crate) stale: Vec<Stale>,
    /// How many of its adapter's jobs are made at once.
    pub(crate) concurrency: usize,
    /// The write may not have arrived yet, so a 404 proves nothing.
    pub(crate) is_write_in_doubt: bool,
    /// There may be nothing left to undo, so a 404 is no failure.
    pub(crate) may_be_gone: bool,
    pub(crate) tries: u32,
    pub(crate) first_failed_at: Option<u64>,
    /// `None` if it waits for a person.
    pub(crate) next_try_at: Option<u64>,
    pub(crate) why: Option<String>,
    /// It may have an entry under `/pending`.
    pub(crate) may_be_listed: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum JobKind {
    Undo,
    Background,
}

/// Where a job's call goes, in terms that hold even if the config has lost the route.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Destination {
    pub(crate) upstream: String,
    pub(crate) hosts: Vec<String>,
    /// Whether the upstream gave the call its token, which the hosts alone cannot do.
    #[serde(default)]
    pub(crate) has_credentials: bool,
    pub(crate) timeout_millis: u64,
    /// The kind whose code must make the call, unless it can go up as it is.
    pub(crate) made_by: Option<String>,
    /// The hash of the value by which the upstream picks its host.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) affinity: Option<u64>,
    /// For an undo on such an upstream, the host that its write went to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) written_to: Option<String>,
}

impl Job {
    pub(crate) fn is_due(&self, now: u64) -> bool {
        self.next_try_at.is_some_and(|at| at <= now)
    }
}

impl Run {
    /// Its writes stand, and `background` is owed.
    pub(crate) fn succeed(&mut self, background: Vec<Job>) {
        self.is_running = false;
        self.has_lasting_write = !background.is_empty() || self.writes.iter().any(|write| write.fate.may_stand());
        self.writes = Vec::new();
        self.jobs = background;
    }

    /// Each write that may stand is owed its undo: dependents first, and a list's last item first.
    pub(crate) fn fail(&mut self) {
        self.is_running = false;
        let mut writes = std::mem::take(&mut self.writes);
        writes.retain(|write| write.fate.may_stand());
        writes.reverse();
        writes.sort_by_key(|write| write.undo_rank);
        for write in writes {
            let Some(mut undo) = write.undo else {
                self.has_lasting_write = true;
                continue;
            };
            undo.is_write_in_doubt = write.fate == Fate::InDoubt;
            self.jobs.push(undo);
        }
    }

    /// Its holder has died, perhaps after making calls of which the record knows nothing.
    pub(super) fn recover(&mut self) {
        if self.is_running {
            self.fail();
        }
        for job in &mut self.jobs {
            job.may_be_gone = true;
            job.may_be_listed = true;
        }
    }

    /// Keeps the reply that the client is about to get, in case it becomes final.
    pub(crate) fn offer_reply(&mut self, reply: StoredReply) {
        self.reply = Some(reply);
    }

    /// Once a write stands, the key can never be free again, so its reply is final.
    pub(crate) fn settle_reply(&mut self) {
        self.has_lasting_write |= self.jobs.iter().any(|job| job.why.is_some());
        if self.key.is_some() && self.has_lasting_write && self.replied_at.is_none() {
            self.reply.get_or_insert_with(reply_after_crash);
            self.replied_at = Some(now());
        }
    }

    pub(crate) fn final_reply(&self) -> Option<&StoredReply> {
        self.replied_at.and(self.reply.as_ref())
    }

    /// Gives up the claim.
    pub(crate) fn release(&mut self) {
        self.settle_reply();
        self.holder = None;
        self.stale = Vec::new();
        if self.jobs.is_empty() {
            self.claims = None;
            self.token = None;
        }
    }

    /// How long the record is kept. `None` deletes it, which frees its key.
    pub(super) fn term(&self) -> Option<Term> {
        if self.holder.is_some() {
            return Some(Term::Due(now() + super::CLAIM_MILLIS));
        }
        if !self.jobs.is_empty() {
            let next = self.jobs.iter().filter_map(|job| job.next_try_at).min();
            return Some(next.map_or(Term::Forever, Term::Due));
        }
        match (&self.key, self.replied_at) {
            (Some(key), Some(replied_at)) => Some(Term::Expires(replied_at.saturating_add(key.ttl_millis))),
            _ if self.has_lasting_write => Some(Term::Expires(now() + FINISHED_MILLIS)),
            _ => None,
        }
    }
}

/// The failure of a run that left no reply of its own.
pub(crate) fn crash_error() -> Error {
    Error::protocol("the gateway stopped while it was carrying this request out, and a write may stand")
}

/// It is a plain problem document, since the route may be gone by now.
pub(crate) fn reply_after_crash() -> StoredReply {
    let response = problem::response(&crash_error());
    StoredReply::new(response.status(), response.headers(), response.body().to_bytes())
}
