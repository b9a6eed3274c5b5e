//! One run's record in the store, and the claim under which one process alone may change it.

mod message;
mod run;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::{Mutex, MutexGuard};
use serde::de::IgnoredAny;

use crate::{
    Error, ErrorKind, Result,
    store::{
        Term, Vault, hex, now,
        vault::{Found, Put, new_version},
    },
};

pub(crate) use self::{
    message::{PreparedCall, StoredReply},
    run::{Destination, Job, JobKind, KeyTerms, Run, Write, crash_error, reply_after_crash},
};

pub(crate) const RUNS: &str = "runs";
/// For how long a claim holds unless it is renewed.
pub(crate) const CLAIM_MILLIS: u64 = 12_000;
const BETWEEN_RENEWALS: Duration = Duration::from_secs(3);

pub(crate) struct Journal {
    pub(crate) vault: Arc<Vault>,
    run: Mutex<Run>,
    /// Counts the changes to `run`.
    revision: AtomicU64,
    /// The last of them that the store is known to have.
    saved_revision: AtomicU64,
    /// Whoever holds it is saving. Those who wait share the next save.
    stored: tokio::sync::Mutex<Stored>,
}

/// What is known of the record in the store.
#[derive(Default)]
struct Stored {
    key: Option<String>,
    version: Option<u64>,
    /// The versions of saves whose outcome is not known.
    unsure: Vec<u64>,
    /// Another process has taken the record over.
    is_lost: bool,
}

/// What came of asking for an idempotency key.
pub(crate) enum Claim {
    Won(Journal),
    /// The run that has the key.
    Taken(Run),
}

impl Journal {
    /// For a run that has no idempotency key. Nothing is stored until it is saved.
    pub(crate) fn new(vault: Arc<Vault>, run: Run) -> Self {
        Self::of(vault, run, Stored::default())
    }

    fn of(vault: Arc<Vault>, run: Run, stored: Stored) -> Self {
        let revision = AtomicU64::new(1);
        Self { vault, run: Mutex::new(run), revision, saved_revision: AtomicU64::new(0), stored: stored.into() }
    }

    /// Stores the run under `key`, unless another is there.
    pub(crate) async fn claim(vault: Arc<Vault>, key: String, run: Run) -> Result<Claim> {
        for _ in 0..3 {
            let put = Put::new(&run, Term::Due(now() + CLAIM_MILLIS));
            let version = put.version;
            if vault.put(RUNS, &key, None, put).await? {
                let stored = Stored { key: Some(key), version: Some(version), ..Stored::default() };
                return Ok(Claim::Won(Self::of(vault, run, stored)));
            }
            // The other run may have freed the key since.
            if let Some(found) = vault.get(RUNS, &key).await? {
                return Ok(Claim::Taken(found.value));
            }
        }
        Err(Error::new(ErrorKind::Unavailable, "other requests keep taking this idempotency key"))
    }

    /// Claims a record that was found in the store. `None` if a living process holds it, or took it first.
    pub(crate) async fn take_over(
        vault: Arc<Vault>,
        key: &str,
        found: Found<Run>,
        process: u64,
    ) -> Result<Option<Self>> {
        let mut run = found.value;
        // Only one process uses a store that is not shared, so any other that is named there is dead.
        let may_be_alive = run.holder.is_some_and(|holder| holder == process || vault.is_shared());
        if may_be_alive && found.term > Term::Due(now()) {
            return Ok(None);
        }
        if run.holder.is_some() {
            run.recover();
        }
        run.holder = Some(process);
        let put = Put::new(&run, Term::Due(now() + CLAIM_MILLIS));
        let stored = Stored { key: Some(key.into()), version: Some(put.version), ..Stored::default() };
        let is_won = vault.put(RUNS, key, Some(found.version), put).await?;
        Ok(is_won.then(|| Self::of(vault, run, stored)))
    }

    pub(crate) fn run(&self) -> MutexGuard<'_, Run> {
        self.run.lock()
    }

    /// Changes the run in memory. `change` is told the revision that it makes.
    pub(crate) fn edit<T>(&self, change: impl FnOnce(&mut Run, u64) -> T) -> T {
        let mut run = self.run.lock();
        change(&mut run, self.revision.fetch_add(1, Relaxed) + 1)
    }

    fn saved_revision(&self) -> u64 {
        self.saved_revision.load(Relaxed)
    }

    /// For a journal that is lost: a run of its own, with the writes whose end the new holder cannot know of.
    pub(crate) fn unrecorded_part(&self) -> Self {
        let mut run = self.run().clone();
        run.key = None;
        run.writes.retain(|write| write.ended_in.is_none_or(|revision| revision > self.saved_revision()));
        for undo in run.writes.iter_mut().flat_map(|write| &mut write.undo) {
            undo.id.push_str("-late");
            undo.may_be_gone = true;
        }
        Self::of(self.vault.clone(), run, Stored { key: Some(hex(&new_version().to_le_bytes())), ..Stored::default() })
    }

    pub(crate) async fn is_lost(&self) -> bool {
        self.stored.lock().await.is_lost
    }

    /// Whether the store may have a save that was reported as failed.
    pub(crate) async fn is_unsure(&self) -> bool {
        let stored = self.stored.lock().await;
        !stored.unsure.is_empty() && !stored.is_lost
    }

    /// The record's key in the store.
    pub(crate) async fn key(&self) -> Result<String> {
        self.key_in(&mut *self.stored.lock().await).await
    }

    async fn key_in(&self, stored: &mut Stored) -> Result<String> {
        if let Some(key) = &stored.key {
            return Ok(key.clone());
        }
        let id = self.run().id.clone();
        Ok(stored.key.insert(self.vault.key(&[b"run", id.as_bytes()]).await?).clone())
    }

    /// Returns once the store has every change so far. That also renews the claim, and proves that it still held.
    pub(crate) async fn save(&self) -> Result<()> {
        let wanted = self.revision.load(Relaxed);
        let mut stored = self.stored.lock().await;
        if self.saved_revision() >= wanted {
            return Ok(());
        }
        let key = self.key_in(&mut stored).await?;
        let (run, revision) = self.snapshot();
        while !stored.is_lost {
            if self.try_save(&mut stored, &key, &run).await? {
                self.saved_revision.store(revision, Relaxed);
                return Ok(());
            }
            match self.vault.get::<IgnoredAny>(RUNS, &key).await? {
                Some(found) if stored.unsure.contains(&found.version) => {
                    stored.version = Some(found.version);
                    stored.unsure.clear();
                }
                None if run.term().is_none() => return Ok(()),
                _ => stored.is_lost = true,
            }
        }
        Err(Error::new(ErrorKind::Unavailable, "this request took too long, and another process has taken it over"))
    }

    fn snapshot(&self) -> (Run, u64) {
        let run = self.run();
        (run.clone(), self.revision.load(Relaxed))
    }

    /// Says whether the record was still as this process had left it.
    async fn try_save(&self, stored: &mut Stored, key: &str, run: &Run) -> Result<bool> {
        let Some(term) = run.term() else {
            let Some(version) = stored.version else { return Ok(stored.unsure.is_empty()) };
            return self.vault.delete(RUNS, key, version).await;
        };
        let put = Put::new(run, term);
        let version = put.version;
        // It is noted first, since this future may be dropped while the store is at work.
        stored.unsure.push(version);
        let result = self.vault.put(RUNS, key, stored.version, put).await;
        match &result {
            Ok(true) => {
                stored.version = Some(version);
                stored.unsure.clear();
            }
            Err(error) if error.kind() != ErrorKind::Unavailable => {}
            Ok(false) | Err(_) => drop(stored.unsure.pop()),
        }
        result
    }

    /// Renews the claim for as long as `work` takes.
    pub(crate) async fn holding<T>(&self, work: impl Future<Output = T>) -> T {
        tokio::select! {
            biased;
            output = work => output,
            never = self.keep_renewing() => match never {},
        }
    }

    async fn keep_renewing(&self) -> std::convert::Infallible {
        loop {
            tokio::time::sleep(BETWEEN_RENEWALS).await;
            if self.stored.lock().await.version.is_some() {
                self.revision.fetch_add(1, Relaxed);
                // The work's own next save finds out what is wrong.
                drop(Box::pin(self.save()).await);
            }
        }
    }
}
