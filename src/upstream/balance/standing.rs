//! How an address's calls have gone lately, and whether it is ejected for that.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{
    Error, ErrorKind, Response,
    config::{self, Switch},
};

const MAX_EJECTION: Duration = Duration::from_secs(300);
/// After this many good calls in a row, an address that failed is no longer suspect.
const CALLS_TO_CLEAR: u32 = 32;

/// What a call says of whoever took it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Verdict {
    Good,
    /// It answered 429, as fast as a failure would be.
    Throttled,
    /// An answer of no use, for which the host may not be to blame: a 501, or one that is too large.
    Flawed,
    /// No whole answer in time, or a 500, 502, 503 or 504.
    Failed,
    /// The client or the gateway was at fault, or the call was given up early.
    Unknown,
}

impl Verdict {
    pub(crate) fn of_answer(response: &Response) -> Self {
        match response.status().as_u16() {
            429 => Self::Throttled,
            500 | 502..=504 => Self::Failed,
            501..=599 => Self::Flawed,
            _ => Self::Good,
        }
    }

    pub(crate) fn of_error(error: &Error) -> Self {
        match error.kind() {
            _ if error.is_lack_of_room() => Self::Unknown,
            ErrorKind::Refused | ErrorKind::Unavailable => Self::Unknown,
            ErrorKind::Timeout | ErrorKind::Connect | ErrorKind::Protocol => Self::Failed,
            _ => Self::Flawed,
        }
    }

    pub(crate) fn is_failure(self) -> bool {
        matches!(self, Self::Flawed | Self::Failed)
    }
}

/// An upstream's `eject`.
#[derive(Clone, Copy)]
pub(crate) struct Eject {
    failures: u32,
    first_for: Duration,
}

impl Eject {
    pub(crate) fn new(config: Option<&Switch<config::Eject>>) -> Option<Self> {
        let default = Self { failures: 5, first_for: Duration::from_secs(10) };
        match config {
            Some(Switch::Flag(false)) => None,
            Some(Switch::Flag(true)) | None => Some(default),
            Some(Switch::Value(table)) => Some(Self {
                failures: table.failures.map_or(default.failures, u32::from),
                first_for: table.first_for.as_ref().map_or(default.first_for, |time| time.0),
            }),
        }
    }
}

#[derive(Default)]
pub(crate) struct Standing {
    record: Mutex<Record>,
    /// Something is on record. While nothing is, good calls need not take the lock.
    is_marked: AtomicBool,
}

#[derive(Default)]
struct Record {
    failures_in_a_row: u32,
    last_call_failed: bool,
    good_calls_owed: u32,
    /// The latest, which is remembered after its end so that the next can be longer.
    ejection: Option<Ejection>,
}

#[derive(Clone, Copy)]
struct Ejection {
    began: Instant,
    length: Duration,
}

impl Standing {
    pub(crate) fn is_ejected(&self) -> bool {
        self.is_marked.load(Relaxed) && self.record.lock().is_ejected()
    }

    /// What is left of its ejection.
    pub(crate) fn ejected_for(&self) -> Option<Duration> {
        let ejection = self.record.lock().ejection?;
        ejection.length.checked_sub(ejection.began.elapsed())
    }

    pub(crate) fn is_suspect(&self) -> bool {
        self.is_marked.load(Relaxed) && self.record.lock().good_calls_owed > 0
    }

    /// Whether there is no reason to expect its next call to fail.
    pub(crate) fn is_well(&self) -> bool {
        let record = self.record.lock();
        !record.last_call_failed && !record.is_ejected()
    }

    /// If this call gets it ejected, says for how long.
    pub(crate) fn note(&self, verdict: Verdict, eject: Option<Eject>) -> Option<Duration> {
        if verdict == Verdict::Unknown || (verdict == Verdict::Good && !self.is_marked.load(Relaxed)) {
            return None;
        }
        let mut record = self.record.lock();
        record.count(verdict);
        let ejected_for = match eject {
            Some(eject) if record.failures_in_a_row >= eject.failures => Some(record.eject(eject)),
            _ => None,
        };
        self.is_marked.store(record.good_calls_owed > 0 || record.ejection.is_some(), Relaxed);
        ejected_for
    }
}

impl Record {
    fn is_ejected(&self) -> bool {
        self.ejection.is_some_and(|ejection| ejection.began.elapsed() < ejection.length)
    }

    fn count(&mut self, verdict: Verdict) {
        self.last_call_failed = verdict.is_failure();
        // Calls that end during an ejection must not lengthen it.
        let counts = verdict == Verdict::Failed && !self.is_ejected();
        self.failures_in_a_row = if counts { self.failures_in_a_row.saturating_add(1) } else { 0 };
        if verdict != Verdict::Good {
            self.good_calls_owed = CALLS_TO_CLEAR;
            return;
        }
        self.good_calls_owed = self.good_calls_owed.saturating_sub(1);
        // It has been back for as long as it was away, and it works.
        if self.ejection.is_some_and(|ejection| ejection.began.elapsed() >= ejection.length.saturating_mul(2)) {
            self.ejection = None;
        }
    }

    fn eject(&mut self, eject: Eject) -> Duration {
        let length = match self.ejection {
            Some(last) => last.length.saturating_mul(2).min(MAX_EJECTION).max(eject.first_for),
            None => eject.first_for,
        };
        self.ejection = Some(Ejection { began: Instant::now(), length });
        self.failures_in_a_row = 0;
        length
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    /// Gives the seconds for which the last of these failures ejects it.
    fn fail(standing: &Standing, times: u32) -> Option<u64> {
        let mut ejected_for = None;
        for _ in 0..times {
            ejected_for = standing.note(Verdict::Failed, Eject::new(None));
        }
        ejected_for.map(|length| length.as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn five_failures_eject_for_ten_seconds() {
        let standing = Standing::default();
        assert_eq!(fail(&standing, 5), Some(10));
        advance(Duration::from_millis(9_999)).await;
        assert!(standing.is_ejected());
        advance(Duration::from_millis(1)).await;
        assert!(!standing.is_ejected());
    }

    #[tokio::test(start_paused = true)]
    async fn any_other_answer_starts_the_count_again() {
        for verdict in [Verdict::Good, Verdict::Throttled, Verdict::Flawed] {
            let standing = Standing::default();
            fail(&standing, 4);
            standing.note(verdict, Eject::new(None));
            fail(&standing, 4);
            assert!(!standing.is_ejected());
        }
    }

    #[tokio::test(start_paused = true)]
    async fn each_ejection_is_twice_as_long_up_to_five_minutes() {
        let standing = Standing::default();
        for seconds in [10, 20, 40, 80, 160, 300, 300] {
            assert_eq!(fail(&standing, 5), Some(seconds));
            advance(Duration::from_secs(seconds)).await;
        }
    }

    #[tokio::test(start_paused = true)]
    async fn failures_during_an_ejection_do_not_lengthen_it() {
        let standing = Standing::default();
        fail(&standing, 100);
        advance(Duration::from_secs(10)).await;
        assert!(!standing.is_ejected());
    }

    #[tokio::test(start_paused = true)]
    async fn an_address_that_has_worked_for_a_while_starts_afresh() {
        let standing = Standing::default();
        fail(&standing, 5);
        advance(Duration::from_secs(20)).await;
        standing.note(Verdict::Good, Eject::new(None));
        assert_eq!(fail(&standing, 5), Some(10));
    }

    #[test]
    fn only_a_run_of_good_calls_clears_a_suspect() {
        let standing = Standing::default();
        standing.note(Verdict::Throttled, None);
        for _ in 0..CALLS_TO_CLEAR {
            assert!(standing.is_suspect());
            standing.note(Verdict::Good, None);
        }
        assert!(!standing.is_suspect());
    }
}
