//! Whose turn it is to order. One record is both the lock and the count of failures, so instances back off together.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::TABLE;
use crate::{
    Result,
    store::{
        Term, Vault, now,
        vault::{Put, new_version},
    },
};

/// An instance that dies holds the others up for this long.
const LEASE_MILLIS: u64 = 15_000;
const EXTEND_EVERY: Duration = Duration::from_secs(4);
const SHORT_PAUSE_MILLIS: u64 = 10_000;
const KEPT_MILLIS: u64 = 24 * 3600 * 1000;

/// Times are in milliseconds.
#[derive(Default, Deserialize, Serialize)]
struct Attempts {
    /// Set while an order goes on.
    holder: Option<u64>,
    written: u64,
    failures: u32,
    /// How long after `written` the next order may begin.
    pause: u64,
}

/// How much of the pause after a failure to wait out.
#[derive(Clone, Copy)]
pub(super) enum Patience {
    Full,
    Short,
}

pub(super) enum Asked<'a> {
    Granted(Turn<'a>),
    NotYet { failures: u32 },
}

pub(super) struct Turn<'a> {
    vault: &'a Vault,
    key: String,
    holder: u64,
    /// Of the orders before this one, in a row.
    pub(super) failures: u32,
}

impl<'a> Turn<'a> {
    pub(super) async fn ask(vault: &'a Vault, subject: &str, patience: Patience) -> Result<Asked<'a>> {
        let key = vault.key(&[b"turn", subject.as_bytes()]).await?;
        let stored = vault.get::<Attempts>(TABLE, &key).await?;
        let version = stored.as_ref().map(|found| found.version);
        let last = stored.map(|found| found.value).unwrap_or_default();
        let pause = match (last.holder, patience) {
            (Some(_), _) if vault.is_shared() => LEASE_MILLIS,
            // With a store of its own, the holder was this gateway before it was stopped.
            (Some(_), _) => 0,
            (None, Patience::Full) => last.pause,
            (None, Patience::Short) => last.pause.min(SHORT_PAUSE_MILLIS),
        };
        let turn = Self { vault, key, holder: new_version(), failures: last.failures };
        if now() >= last.written.saturating_add(pause) && turn.put(version, &turn.held()).await? {
            return Ok(Asked::Granted(turn));
        }
        Ok(Asked::NotYet { failures: last.failures })
    }

    /// Extends the lease, and ends only if another instance has taken the turn.
    pub(super) async fn hold(&self) {
        loop {
            tokio::time::sleep(EXTEND_EVERY).await;
            if matches!(self.replace(&self.held()).await, Ok(false)) {
                return;
            }
        }
    }

    pub(super) async fn succeed(self) -> Result<()> {
        self.replace(&Attempts::default()).await.map(drop)
    }

    pub(super) async fn fail(self, pause: Duration) -> Result<()> {
        let failures = self.failures.saturating_add(1);
        let failed = Attempts { holder: None, written: now(), failures, pause: pause.as_millis() as u64 };
        self.replace(&failed).await.map(drop)
    }

    fn held(&self) -> Attempts {
        Attempts { holder: Some(self.holder), written: now(), failures: self.failures, pause: 0 }
    }

    /// Says whether the turn was still this one's.
    async fn replace(&self, attempts: &Attempts) -> Result<bool> {
        match self.vault.get::<Attempts>(TABLE, &self.key).await? {
            Some(found) if found.value.holder != Some(self.holder) => Ok(false),
            found => self.put(found.map(|found| found.version), attempts).await,
        }
    }

    async fn put(&self, expected: Option<u64>, attempts: &Attempts) -> Result<bool> {
        self.vault.put(TABLE, &self.key, expected, Put::new(attempts, Term::Expires(now() + KEPT_MILLIS))).await
    }
}
