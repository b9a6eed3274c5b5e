//! How a request that has a journal ends: its success is committed, or its writes are undone.

use std::{pin::pin, sync::Arc};

use http::{StatusCode, header};

use super::{background, journaled::is_recorded, reply};
use crate::{
    Env, Error, ErrorKind, Response, Result,
    message::{body::Gathered, memory::Sender},
    pipeline::{
        admission,
        journal::{Job, Journal, StoredReply},
        plan::Role,
        request::{Exchange, GRACE},
        writes::{Courier, work},
    },
};

/// `result` is what the merger made. Gives what the client is to get.
pub(super) async fn conclude(env: &Env, journal: &Arc<Journal>, result: Result<Response>) -> Result<Response> {
    let exchange = &env.exchange;
    let result = match result {
        // A relayed 202 or 303 is no failure, but must not hide one.
        Err(relayed) if !is_refusal(relayed.status()) => Err(first_failure(exchange).unwrap_or(relayed)),
        result => result,
    };
    let has_failed = is_failure(&result) || hands_on_refusal(exchange, &result);
    let mut result = admission::pass_out(env, result).await;
    let has_key = journal.run().key.is_some();
    if has_key
        && let Ok(reply) = &mut result
        && let Err(error) = gather_for_store(env, reply).await
    {
        result = Err(error);
    }
    if has_failed || is_failure(&result) {
        return fail(env, journal, result).await;
    }
    let background = background::prepare_all(exchange).await;
    let before = journal.run().clone();
    match commit(env, journal, &result, background).await {
        Ok(()) => result,
        // The store may have the success, and would then replay it. Whoever takes the run up finds out which.
        Err(error) if journal.is_unsure().await && (has_key || !journal.run().jobs.is_empty()) => {
            let why = "it is not known whether this request was recorded; repeat it with the same key to find out";
            Err(Error::new(ErrorKind::Unavailable, why).because(error))
        }
        Err(error) => {
            journal.edit(|run, _| *run = before);
            fail(env, journal, Err(error)).await
        }
    }
}

fn is_refusal(status: StatusCode) -> bool {
    status.as_u16() >= 400
}

fn is_failure(result: &Result<Response>) -> bool {
    result.as_ref().is_err_and(|error| is_refusal(error.status()))
}

/// That of a required adapter.
fn first_failure(exchange: &Exchange) -> Option<Error> {
    let required = exchange.route.graph.foreground_slots().filter(|slot| !exchange.adapter(*slot).optional);
    let mut failures = required.filter_map(|slot| exchange.slots.progress(slot).failure.clone());
    failures.find(|error| is_refusal(error.status()))
}

/// A pass-through, or a merger in code, may hand on an adapter's refusal as its reply.
fn hands_on_refusal(exchange: &Exchange, result: &Result<Response>) -> bool {
    if !result.as_ref().is_ok_and(|reply| is_refusal(reply.status())) {
        return false;
    }
    let is_refused = |slot: usize| exchange.slots.progress(slot).status.is_some_and(is_refusal);
    first_failure(exchange).is_some() || exchange.route.graph.slots_of(Role::PassThrough).any(is_refused)
}

/// The success, the reply and the background calls are one change to the record.
async fn commit(env: &Env, journal: &Arc<Journal>, result: &Result<Response>, background: Vec<Job>) -> Result<()> {
    if background.is_empty() && !is_recorded(journal) {
        return Ok(());
    }
    let shared = &env.plan().shared;
    let mut room = None;
    if !background.is_empty() {
        room = shared.background_calls.clone().try_acquire_owned().ok();
    }
    offer_reply(&env.exchange, journal, result);
    journal.edit(|run, _| {
        run.succeed(background);
        run.settle_reply();
        if room.is_none() {
            run.release();
        }
    });
    if let Err(error) = journal.save().await {
        if !journal.is_unsure().await {
            return Err(error);
        }
        journal.save().await?;
    }
    if let Some(room) = room {
        // A slow background call must not keep a seat under the merger's `max_requests`.
        *env.exchange.inbound.write_permit.lock() = None;
        let journal = journal.clone();
        let courier = Courier::Live(env.exchange.clone());
        let resaves = shared.resaves.clone();
        shared.open_writes.spawn(Box::pin(async move {
            journal.holding(work::make_due_jobs(&journal, &courier)).await;
            drop(work::release(&journal, &resaves).await);
            drop(room);
        }));
    }
    Ok(())
}

async fn fail(env: &Env, journal: &Arc<Journal>, mut result: Result<Response>) -> Result<Response> {
    // Whoever has taken the run over undoes all that the record told them of.
    let journal = &if journal.is_lost().await { Arc::new(journal.unrecorded_part()) } else { journal.clone() };
    journal.edit(|run, _| run.fail());
    let has_undos = !journal.run().jobs.is_empty();
    if has_undos && let Ok(reply) = &mut result {
        let_connection_go(env, reply).await;
    }
    work::make_due_jobs(journal, &Courier::Live(env.exchange.clone())).await;
    if !is_recorded(journal) && journal.run().jobs.is_empty() {
        return result;
    }
    offer_reply(&env.exchange, journal, &result);
    match work::release(journal, &env.plan().shared.resaves).await {
        // A reply that is final must be in the store before the client has it.
        Err(error) if journal.run().final_reply().is_some() => Err(error),
        _ => result,
    }
}

/// A refusal that is being passed through holds a connection, which an undo may need. If it cannot be read whole,
/// the client gets its head alone.
async fn let_connection_go(env: &Env, reply: &mut Response) {
    if !reply.body().is_streamed() {
        return;
    }
    let mut body = std::mem::take(reply.body_mut());
    match env.within(GRACE, pin!(env.intake().read_whole(&mut body))).await {
        Ok(bytes) => *reply.body_mut() = bytes.into(),
        Err(_) => drop(reply.headers_mut().remove(header::CONTENT_ENCODING)),
    }
}

/// Reads as much of a streamed reply as could be stored.
async fn gather_for_store(env: &Env, reply: &mut Response) -> Result<()> {
    if !reply.body().is_streamed() {
        return Ok(());
    }
    let mut intake = env.intake();
    intake.limit = StoredReply::MAX_BODY;
    let mut body = std::mem::take(reply.body_mut());
    let gathered = env.within(GRACE, pin!(intake.gather(&mut body, Sender::Upstream))).await?;
    *reply.body_mut() = match gathered {
        Gathered::Whole(bytes) => bytes.into(),
        Gathered::PastLimit(start) => body.after(start),
    };
    Ok(())
}

fn offer_reply(exchange: &Exchange, journal: &Journal, result: &Result<Response>) {
    if journal.run().key.is_none() {
        return;
    }
    let problem;
    let response = match result {
        Ok(response) => response,
        Err(error) => {
            problem = exchange.error_response(error);
            &problem
        }
    };
    let mut headers = response.headers().clone();
    reply::name_outcomes(exchange, &mut headers);
    let fits = response.body().size_in_memory() <= StoredReply::MAX_BODY;
    let body = if fits { response.body().to_bytes() } else { None };
    journal.edit(|run, _| run.offer_reply(StoredReply::new(response.status(), &headers, body)));
}
