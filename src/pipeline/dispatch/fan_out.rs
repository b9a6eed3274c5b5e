//! Runs the adapters that the reply waits for, and then the merger.

use std::{pin::pin, sync::Arc};

use futures::{FutureExt, future::join_all};
use http::StatusCode;

use super::{adapter, detached, precheck, reply, rules};
use crate::{
    Env, Error, Mode, Outcome, Response, Responses, Result,
    pipeline::{
        guarded::guarded,
        request::{Exchange, GRACE},
    },
};

pub(super) async fn fan_out(exchange: &Arc<Exchange>) -> Result<Response> {
    let graph = &exchange.route.graph;
    precheck::check_request(exchange).await?;
    if graph.has_shadows {
        detached::start_shadows(exchange);
    }
    let expected = graph.members.iter().filter(|member| !member.hidden).count();
    let mut responses = Responses { finished: Vec::new(), running: None, expected };
    let wants_early_start = exchange.route.merger.mode == Mode::AsTheyFinish;
    // Whether a request with a journal has succeeded is known only when every adapter has ended.
    if wants_early_start && exchange.journal.get().is_none() {
        responses.running = Some(detached::start_foreground(exchange));
        if graph.has_late_rules {
            Box::pin(rules::check_late(exchange)).await?;
        }
        return merge(exchange, responses).await;
    }
    if graph.has_late_rules {
        responses.finished = Box::pin(run_all_under_rules(exchange)).await?;
    } else {
        responses.finished = run_all(exchange).await;
    }
    check_chosen_write(exchange)?;
    let failure = if wants_early_start { responses.check().err() } else { None };
    let reply = merge(exchange, responses).await?;
    match failure {
        // A stream would report the failure in one line, and what has been undone as done in the others.
        Some(failure) if reply.body().is_streamed() => Err(failure),
        _ => Ok(reply),
    }
}

async fn merge(exchange: &Arc<Exchange>, responses: Responses) -> Result<Response> {
    let env = Env::new(exchange, None);
    exchange.reply.merge_began.get_or_init(|| env.began);
    let merging = pin!(guarded(async { exchange.route.merger.handler.merge(&env, responses).await }));
    let merged = env.within(GRACE, merging).await;
    match exchange.reply.relayed.get() {
        Some(error) => Err(error.clone()),
        None => reply::complete(&env, merged?),
    }
}

/// Under `only` the reply stands for one adapter, so a success would say that its write was made.
fn check_chosen_write(exchange: &Exchange) -> Result<()> {
    let Some(slot) = exchange.route.graph.chosen else { return Ok(()) };
    let adapter = exchange.adapter(slot);
    if adapter.writes(&exchange.inbound.head.method) && exchange.slots.progress(slot).skipped_for.is_some() {
        let why = "the write was not made, since the request does not meet its conditions";
        return Err(Error::refuse(StatusCode::UNPROCESSABLE_ENTITY, why).with_adapter(&adapter.name));
    }
    Ok(())
}

async fn run_all(exchange: &Arc<Exchange>) -> Vec<Outcome> {
    let graph = &exchange.route.graph;
    let mut finished = Vec::with_capacity(graph.members.len());
    let run = |slot| Box::pin(adapter::run(exchange, slot));
    if let [only] = &graph.members[..]
        && only.is_foreground()
    {
        add(&mut finished, run(0).await);
    } else {
        for outcome in join_all(graph.foreground_slots().map(run)).await {
            add(&mut finished, outcome);
        }
    }
    finished
}

fn add(finished: &mut Vec<Outcome>, outcome: Option<Outcome>) {
    let Some(mut outcome) = outcome else { return };
    let mut contributions = std::mem::take(&mut outcome.contributions);
    finished.push(outcome);
    finished.append(&mut contributions);
}

/// A refusal cancels the reads. It waits for a write that a rule needed, which is never cut short.
async fn run_all_under_rules(exchange: &Arc<Exchange>) -> Result<Vec<Outcome>> {
    let method = &exchange.inbound.head.method;
    let members = &exchange.route.graph.members;
    let verdict = rules::check_late(exchange);
    let all = run_all(exchange);
    if members.iter().any(|member| member.precedes_rules && member.adapter.writes(method)) {
        let (verdict, outcomes) = tokio::join!(verdict, all);
        verdict?;
        return Ok(outcomes);
    }
    let ((), outcomes) = tokio::try_join!(verdict, all.map(Ok))?;
    Ok(outcomes)
}
