//! One adapter's part in a request: wait for its needs, answer, read the data, take in its joins.

use std::{
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tokio::time::Instant;

use super::{
    call::{Answer, answer, read},
    for_each, rules,
};
use crate::{
    Env, Error, Json, Outcome, Response, Result,
    observe::{Interest, SkipCause},
    pipeline::{
        guarded::guarded,
        plan::{Member, Repeat, Role},
        reading,
        request::{Completion, Exchange, ResponseHead},
    },
};

/// Gives `None` if the adapter is skipped.
pub(super) async fn run(exchange: &Arc<Exchange>, slot: usize) -> Option<Outcome> {
    let member = &exchange.route.graph.members[slot];
    let waits = !member.needs.is_empty() || !member.follows.is_empty();
    let is_gated = waits || member.adapter.when.is_some() || rules::hold_back(exchange, member);
    let skip_cause = if is_gated { Box::pin(wait_for_needs(exchange, slot)).await } else { Ok(None) };
    let env = Env::new(exchange, Some(slot));
    let answer = match skip_cause {
        Ok(Some(cause)) => {
            exchange.slots.skip(slot, env.began, cause);
            return None;
        }
        Ok(None) => {
            exchange.slots.progress(slot).began = Some(env.began);
            match &member.adapter.repeat {
                Repeat::Once => answer(&env, member).await,
                Repeat::ForEach(each) | Repeat::Batch(each, _) => Box::pin(for_each::run(&env, member, each)).await,
            }
        }
        Err(error) => Answer::failure(error),
    };
    let mut outcome = complete(&env, slot, answer);
    if !exchange.slots.progress(slot).contributed.is_empty() {
        outcome.contributions = Box::pin(contributions(&env, slot)).await;
    }
    if !member.joiners.is_empty() && !member.hidden {
        Box::pin(apply_joins(&env, member, &mut outcome)).await;
    }
    if exchange.inbound.plan.admin.is_some()
        && let Some(Ok(data)) = &outcome.data
    {
        let snapshot =
            exchange.snapshot(&http::HeaderMap::new(), || Some(data.clone().into_bytes()), Interest::Ordinary);
        exchange.slots.progress(slot).data = snapshot;
    }
    Some(outcome)
}

/// Waits for the adapter's needs, in written order so that the same one is always blamed, then tests its `when`.
/// Gives the cause for skipping it, if there is one.
async fn wait_for_needs(exchange: &Arc<Exchange>, slot: usize) -> Result<Option<SkipCause>> {
    let members = &exchange.route.graph.members;
    let member = &members[slot];
    let whole_request = Env::new(exchange, None);
    let mut failure = None;
    for &need in &member.needs {
        match whole_request.completion(need).await? {
            Completion::Skipped => return Ok(Some(SkipCause::Need)),
            // There is no list to go into, and the reply is meant to do without it.
            Completion::Failed(_) if exchange.adapter(need).optional && members[need].joiners.contains(&slot) => {
                return Ok(Some(SkipCause::Need));
            }
            Completion::Failed(error) => failure = failure.or(Some(error.clone())),
            Completion::Succeeded(_) => {}
        }
    }
    for &earlier in &member.follows {
        whole_request.completion(earlier).await?;
    }
    if rules::hold_back(exchange, member) && !rules::have_passed(&whole_request).await {
        return Ok(Some(SkipCause::Rule));
    }
    if exchange.slots.is_abandoned.load(Relaxed) {
        return Ok(Some(SkipCause::Unwanted));
    }
    if let Some(error) = failure {
        return Err(error);
    }
    if member.role != Role::Background && Instant::now() >= whole_request.due() {
        return Err(Error::timeout());
    }
    let Some(condition) = &member.adapter.when else { return Ok(None) };
    let env = Env::new(exchange, Some(slot));
    let verdict = env.within(Duration::ZERO, pin!(condition.run(&env, env.needed_data()))).await?;
    match verdict.as_bytes() {
        b"false" | b"null" => Ok(Some(SkipCause::When)),
        _ => Ok(None),
    }
}

/// Records how the adapter ended, which lets its dependents start.
fn complete(env: &Env, slot: usize, answer: Answer) -> Outcome {
    let exchange = &env.exchange;
    let member = &env.exchange.route.graph.members[slot];
    let now = Instant::now();
    let outcome = outcome(env, slot, member.adapter.name.clone(), answer, now);
    let status = outcome.response.as_ref().ok().map(Response::status);
    let mut progress = exchange.slots.progress(slot);
    progress.ended = Some(now);
    progress.status = status;
    if exchange.route.graph.keeps_heads && progress.head.is_none() {
        progress.head = outcome.response.as_ref().ok().map(|response| Arc::new(ResponseHead::of(response)));
    }
    drop(progress);
    let refusal = || match &outcome.response {
        Ok(response) => reading::check_status(response).err().map(|error| error.with_adapter(&outcome.name)),
        Err(error) => Some(error.clone()),
    };
    // A body that is not JSON counts as a failure only once something tries to use it as data.
    if (status.is_none() || member.role != Role::PassThrough)
        && let Some(error) = refusal()
    {
        exchange.mark_failed(slot, &error);
    }
    if member.is_awaited {
        let data = outcome.data.clone().unwrap_or(Ok(Json::NULL));
        _ = exchange.slots.completion(slot).set(match (refusal(), data) {
            (Some(error), _) => Completion::Failed(error),
            (None, Err(error)) if !member.hidden && member.role == Role::Composed => Completion::Failed(error),
            (None, data) => Completion::Succeeded(data),
        });
    }
    outcome
}

fn outcome(env: &Env, slot: usize, name: Arc<str>, answer: Answer, ended: Instant) -> Outcome {
    Outcome {
        response: answer.response.map_err(|error| error.with_adapter(&name)),
        data: answer.data.map(|data| data.map_err(|error| error.with_adapter(&name))),
        took: ended - env.began,
        exchange: env.exchange.clone(),
        contributions: Vec::new(),
        failed_join: None,
        name,
        slot,
    }
}

async fn contributions(env: &Env, slot: usize) -> Vec<Outcome> {
    let member = &env.exchange.route.graph.members[slot];
    let mut outcomes = Vec::new();
    let contributed = std::mem::take(&mut env.exchange.slots.progress(slot).contributed);
    for (name, response) in contributed {
        let work = pin!(guarded(async { Ok(read(env, member, response).await) }));
        outcomes.push(outcome(
            env,
            slot,
            name,
            env.within(Duration::ZERO, work).await.unwrap_or_else(Answer::failure),
            Instant::now(),
        ));
    }
    outcomes
}

async fn apply_joins(env: &Env, member: &Member, outcome: &mut Outcome) {
    let Some(Ok(data)) = outcome.data.clone() else { return };
    let exchange = &env.exchange;
    let whole_request = Env::new(&env.exchange, None);
    let mut awaited = member.joiners.clone();
    while let Some(joiner) = awaited.pop() {
        _ = whole_request.completion(joiner).await;
        awaited.extend(&exchange.route.graph.members[joiner].joiners);
    }
    match exchange.joined(outcome.slot, data, &|_| true).and_then(|joined| env.room().keep_json(joined)) {
        Ok(joined) => outcome.data = Some(Ok(joined)),
        Err(error) => outcome.failed_join = Some(error),
    }
}
