//! Makes the jobs of one run that are due, and says when those that fail are tried again.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream};
use tokio::{sync::Semaphore, time::sleep};

use super::{
    Courier,
    delivery::{Delivery, deliver},
    pending,
};
use crate::{
    Error, Result,
    pipeline::journal::{Job, JobKind, Journal},
    store::now,
};

/// Between a job's first three tries.
const PAUSES: [Duration; 2] = [Duration::from_millis(50), Duration::from_millis(250)];
/// Before its fourth. Each later wait is twice as long.
const FIRST_WAIT_MILLIS: u64 = 5_000;
const LONGEST_WAIT_MILLIS: u64 = 3_600_000;
const GIVE_UP_AFTER_MILLIS: u64 = 24 * 3_600_000;
/// How long a write that is in doubt is given to arrive.
const LATE_WRITE_MILLIS: u64 = 30_000;
/// How often, a second apart, a record is offered to a store that is away.
const MAX_RESAVES: u32 = 3600;
const BACKGROUND_AT_ONCE: usize = 16;

/// One adapter's undos follow another's. One that fails does not stop the rest.
pub(crate) async fn make_due_jobs(journal: &Journal, courier: &Courier) {
    let now = now();
    let due: Vec<Job> = journal.run().jobs.iter().filter(|job| job.is_due(now)).cloned().collect();
    let go_together = |one: &Job, other: &Job| one.kind == JobKind::Background || one.adapter == other.adapter;
    for group in due.chunk_by(go_together) {
        let at_once = match group[0].kind {
            JobKind::Undo => group[0].concurrency.max(1),
            JobKind::Background if group[0].adapter == group[group.len() - 1].adapter => group[0].concurrency.max(1),
            JobKind::Background => BACKGROUND_AT_ONCE,
        };
        let jobs: Vec<_> = group.iter().map(|job| make(journal, courier, job.clone())).collect();
        stream::iter(jobs).buffer_unordered(at_once).collect::<()>().await;
    }
}

async fn make(journal: &Journal, courier: &Courier, mut job: Job) {
    let delivery = Box::pin(try_few_times(journal, courier, &mut job)).await;
    match &delivery {
        Delivery::Done | Delivery::TooEarly => courier.note_undone(&job, None),
        Delivery::Failed(error) | Delivery::Refused(error) => courier.note_undone(&job, Some(error)),
    }
    let id = job.id.clone();
    let left = match delivery {
        Delivery::Done => {
            pending::unlist(journal, &job).await;
            None
        }
        Delivery::TooEarly => {
            pending::unlist(journal, &job).await;
            let next_try_at = Some(now() + LATE_WRITE_MILLIS);
            Some(Job { is_write_in_doubt: false, may_be_gone: true, tries: 0, why: None, next_try_at, ..job })
        }
        Delivery::Failed(error) => {
            job.next_try_at = next_try(&mut job);
            Some(note_failure(journal, job, &error).await)
        }
        Delivery::Refused(error) => {
            job.next_try_at = None;
            Some(note_failure(journal, job, &error).await)
        }
    };
    journal.edit(|run, _| {
        let Some(place) = run.jobs.iter().position(|job| job.id == id) else { return };
        match left {
            Some(job) => run.jobs[place] = job,
            None => drop(run.jobs.remove(place)),
        }
    });
}

/// A new job has three tries, and an old one has one.
async fn try_few_times(journal: &Journal, courier: &Courier, job: &mut Job) -> Delivery {
    let Some(call) = job.call.clone() else {
        return Delivery::Refused(Error::protocol(job.why.clone().unwrap_or_default()));
    };
    loop {
        let delivery = match courier.env_for(journal, job) {
            Ok(env) => {
                let delivery = deliver(&env, job, &call).await;
                env.plan().invalidate(&job.stale);
                delivery
            }
            Err(error) => Delivery::Refused(error),
        };
        let pause = PAUSES.get(job.tries as usize);
        job.tries = job.tries.saturating_add(1);
        match (delivery, pause) {
            (Delivery::Failed(_), Some(pause)) => sleep(*pause).await,
            (delivery, _) => return delivery,
        }
    }
}

/// `None` once it has failed for a day.
fn next_try(job: &mut Job) -> Option<u64> {
    let now = now();
    let failing_for = now.saturating_sub(*job.first_failed_at.get_or_insert(now));
    let wait = FIRST_WAIT_MILLIS << job.tries.saturating_sub(3).min(16);
    (failing_for < GIVE_UP_AFTER_MILLIS).then_some(now + wait.min(LONGEST_WAIT_MILLIS))
}

async fn note_failure(journal: &Journal, mut job: Job, error: &Error) -> Job {
    {
        let run = journal.run();
        let what = if job.kind == JobKind::Undo { "undo" } else { "background call" };
        tracing::error!(
            request = run.request_id,
            merger = run.merger,
            adapter = job.adapter,
            "the {what} {} {} failed: {error}",
            job.method,
            job.url,
        );
    }
    job.why = Some(error.to_string());
    job.may_be_listed = true;
    // Nobody would ever find a job that waits for a person and is not listed, so it is due again until it is.
    if pending::list(journal, &job).await.is_err() {
        job.next_try_at.get_or_insert(now() + FIRST_WAIT_MILLIS);
    }
    job
}

/// Records what is left to do, and gives up the claim. If the store is away, a task keeps offering it the record,
/// as far as `room` allows. Without that, whoever takes the run over makes its jobs once more.
pub(crate) async fn release(journal: &Arc<Journal>, room: &Arc<Semaphore>) -> Result<()> {
    journal.edit(|run, _| run.release());
    let saved = journal.save().await;
    if saved.is_err()
        && let Ok(permit) = room.clone().try_acquire_owned()
    {
        let journal = journal.clone();
        tokio::spawn(async move {
            keep_saving(&journal).await;
            drop(permit);
        });
    }
    saved
}

async fn keep_saving(journal: &Journal) {
    for _ in 0..MAX_RESAVES {
        if journal.is_lost().await {
            return;
        }
        sleep(Duration::from_secs(1)).await;
        if journal.save().await.is_ok() {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failing(tries: u32, for_millis: u64) -> Job {
        let job = serde_json::json!({
            "id": "1", "kind": "undo", "adapter": "a", "method": "DELETE", "url": "/", "concurrency": 1,
            "destination": { "upstream": "u", "hosts": [], "timeout_millis": 1 },
            "is_write_in_doubt": false, "may_be_gone": false, "may_be_listed": true,
            "tries": tries, "first_failed_at": now() - for_millis,
        });
        serde_json::from_value(job).unwrap()
    }

    #[test]
    fn a_job_is_tried_less_and_less_often() {
        let wait = |tries| (next_try(&mut failing(tries, 0)).unwrap() - now()).div_ceil(1000).next_multiple_of(5);
        assert_eq!([3, 4, 5, 40].map(wait), [5, 10, 20, 3600]);
    }

    #[test]
    fn a_job_that_has_failed_for_a_day_waits_for_a_person() {
        assert_eq!(next_try(&mut failing(40, GIVE_UP_AFTER_MILLIS + 1)), None);
    }
}
