//! The list of jobs that have failed, for a person to look at. The jobs themselves stay in their runs' records.

use serde::{Deserialize, Serialize};

use crate::{
    Result,
    data::redact,
    pipeline::journal::{Job, JobKind, Journal},
    store::{Term, Vault, now, vault::Put},
};

const PENDING: &str = "pending";
const MAX_LISTED: usize = 1000;
const MAX_COUNTED: usize = 100_000;

/// It holds no secret.
#[derive(Serialize, Deserialize)]
pub(crate) struct Entry {
    id: String,
    kind: JobKind,
    merger: String,
    adapter: String,
    request: String,
    method: String,
    url: String,
    why: String,
    tries: u32,
    /// `None` if it waits for a person.
    next_try_at: Option<u64>,
}

#[derive(Serialize, Deserialize)]
struct Listing {
    /// The key of the run's record.
    run: String,
    entry: Entry,
}

async fn key_of(vault: &Vault, id: &str) -> Result<String> {
    vault.key(&[b"pending", id.as_bytes()]).await
}

/// Only the holder of the job's run calls this, so nothing else changes the entry meanwhile.
pub(super) async fn list(journal: &Journal, job: &Job) -> Result<()> {
    let entry = {
        let run = journal.run();
        Entry {
            id: job.id.clone(),
            kind: job.kind,
            merger: run.merger.clone(),
            adapter: job.adapter.clone(),
            request: run.request_id.clone(),
            method: job.method.clone(),
            url: job.url.clone(),
            why: redact::message(job.why.as_deref().unwrap_or_default()).into_owned(),
            tries: job.tries,
            next_try_at: job.next_try_at,
        }
    };
    let listing = Listing { run: journal.key().await?, entry };
    let vault = &journal.vault;
    let key = key_of(vault, &job.id).await?;
    let (expected, term) = match vault.get::<Listing>(PENDING, &key).await? {
        Some(found) => (Some(found.version), found.term),
        None => (None, Term::Due(now())),
    };
    vault.put(PENDING, &key, expected, Put::new(&listing, term)).await.map(drop)
}

pub(super) async fn unlist(journal: &Journal, job: &Job) {
    if job.may_be_listed {
        // An entry that is left behind goes when a person acts on it.
        drop(remove(&journal.vault, &job.id).await);
    }
}

pub(super) async fn remove(vault: &Vault, id: &str) -> Result<()> {
    let key = key_of(vault, id).await?;
    if let Some(found) = vault.get::<Listing>(PENDING, &key).await? {
        vault.delete(PENDING, &key, found.version).await?;
    }
    Ok(())
}

/// The key of the run that has the job.
pub(super) async fn run_of(vault: &Vault, id: &str) -> Result<Option<String>> {
    let found = vault.get::<Listing>(PENDING, &key_of(vault, id).await?).await?;
    Ok(found.map(|found| found.value.run))
}

/// The oldest first.
pub(crate) async fn entries(vault: &Vault) -> Result<Vec<Entry>> {
    let keys = vault.due(PENDING, u64::MAX, MAX_LISTED).await?;
    let found = futures::future::try_join_all(keys.iter().map(|key| vault.get::<Listing>(PENDING, key))).await?;
    let mut found: Vec<_> = found.into_iter().flatten().collect();
    found.sort_by_key(|found| found.term);
    Ok(found.into_iter().map(|found| found.value.entry).collect())
}

pub(crate) async fn count(vault: &Vault) -> Result<usize> {
    Ok(vault.due(PENDING, u64::MAX, MAX_COUNTED).await?.len())
}
