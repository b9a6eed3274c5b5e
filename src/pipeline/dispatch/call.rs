//! One call of an adapter: held to its timeout, kept from panicking, and read.

use std::{
    pin::pin,
    sync::{Arc, OnceLock},
    time::Duration,
};

use http::{StatusCode, header};

use super::{
    accept::{buffer, check_fail_when},
    journaled, pages, poll,
};
use crate::{
    Env, Error, Json, Response, Result,
    message::headers,
    observe::SkipCause,
    pipeline::{
        fate::{Ending, Fate},
        guarded::guarded,
        plan::{Member, OutgoingBody, Rereading, Role, StatusAction},
        reading::{self, Verdict},
        request::{CallState, ResponseHead, Undone},
        writes::prepare,
    },
};

pub(super) struct Answer {
    pub(super) response: Result<Response>,
    /// `None` for a response that is passed through unread.
    pub(super) data: Option<Result<Json>>,
}

impl Answer {
    pub(super) fn failure(error: Error) -> Self {
        Self { response: Err(error.clone()), data: Some(Err(error)) }
    }

    pub(super) fn of_data(data: Json) -> Self {
        Self { response: Ok(data.clone().into()), data: Some(Ok(data)) }
    }
}

/// One call of the adapter, held to its timeout.
pub(super) async fn answer(env: &Env, member: &Member) -> Answer {
    let adapter = &member.adapter;
    if adapter.rewrite.path.as_ref().is_some_and(|path| path.leads_nowhere(env)) {
        if let (Some(slot), None) = (env.slot, &env.item) {
            env.exchange.slots.progress(slot).skipped_for = Some(SkipCause::NoValue);
        }
        return Answer::of_data(Json::NULL);
    }
    if env.exchange.journal.get().is_some() || adapter.needs_call_state() {
        return Box::pin(answer_with_state(env, member)).await.unwrap_or_else(Answer::failure);
    }
    let work = pin!(guarded(async { Ok(read(env, member, adapter.handler.handle(env).await?).await) }));
    env.within(Duration::ZERO, work).await.unwrap_or_else(Answer::failure)
}

async fn answer_with_state(env: &Env, member: &Member) -> Result<Answer> {
    let prepared = env.slot.and_then(|slot| env.exchange.slots.progress(slot).body.take());
    let body = match &member.adapter.rewrite.body {
        OutgoingBody::Program(program) if prepared.is_none() => {
            Some(env.within(Duration::ZERO, pin!(program.run(env, env.needed_data()))).await?)
        }
        _ => prepared,
    };
    if member.role == Role::Background {
        return prepare_background(env, member, body).await;
    }
    if let Some(rereading) = &member.adapter.rereading {
        return Box::pin(answer_by_rereading(env, member, rereading, body)).await;
    }
    let call = Arc::new(CallState { body, ..CallState::default() });
    let env = &Env { call: Some(call.clone()), ..env.clone() };
    let entry = match env.exchange.journal.get() {
        Some(journal) if member.is_foreground() && member.adapter.writes(env.method()) => {
            Some(journaled::Entry::begin(env, member, journal).await?)
        }
        _ => None,
    };
    let mut head = None;
    let answer = {
        let work = pin!(guarded(async {
            let response = member.adapter.handler.handle(env).await?;
            head = Some(ResponseHead::of(&response));
            Ok(read(env, member, response).await)
        }));
        env.within(Duration::ZERO, work).await.unwrap_or_else(Answer::failure)
    };
    if !member.adapter.writes(env.method()) {
        return Ok(answer);
    }
    let (fate, answered) = outcome_of_write(env, member, &call, head, &answer).await;
    if fate.may_stand() && !member.adapter.tags.invalidated.is_empty() {
        env.plan().invalidate(&prepare::stale(env, Undone { item: None, answer: answered.clone() }));
    }
    if let Some(entry) = entry {
        entry.end(fate, answered).await?;
    }
    Ok(answer)
}

/// The timeout holds for all the reads together.
async fn answer_by_rereading(env: &Env, member: &Member, rereading: &Rereading, body: Option<Json>) -> Result<Answer> {
    let work = pin!(guarded(async {
        let response = match rereading {
            Rereading::Pages(plan) => pages::read_all(env, member, plan, body).await?,
            Rereading::Poll(plan) => poll::read_until(env, member, plan, body).await?,
        };
        Ok(read(env, member, response).await)
    }));
    env.within(Duration::ZERO, work).await
}

/// Lets the adapter's code put its request together, and keeps that as a job.
async fn prepare_background(env: &Env, member: &Member, body: Option<Json>) -> Result<Answer> {
    let call = Arc::new(CallState { body, kept_request: Some(OnceLock::new()), ..CallState::default() });
    let env = &Env { call: Some(call.clone()), ..env.clone() };
    let ending = env.within(Duration::ZERO, pin!(guarded(member.adapter.handler.handle(env)))).await;
    let Some(request) = call.kept_request.as_ref().and_then(OnceLock::get) else {
        return ending.map(|_| Answer::of_data(Json::NULL));
    };
    let job = prepare::background(env, prepare::job_id(env), Ok(request.clone()))?;
    if let Some(slot) = env.slot {
        env.exchange.slots.progress(slot).jobs.push(job);
    }
    Ok(Answer::of_data(Json::NULL))
}

/// What became of a write, and its answer if it was made. `head` is that of the adapter's response, if it gave one.
async fn outcome_of_write(
    env: &Env,
    member: &Member,
    call: &CallState,
    head: Option<ResponseHead>,
    answer: &Answer,
) -> (Fate, Option<(ResponseHead, Result<Json>)>) {
    let noted = call.noted_answer.lock().take();
    if let Some(noted) = noted {
        let data = member.adapter.reading.data(env, &noted).await;
        return (Fate::Made, Some((ResponseHead::of(&noted), data)));
    }
    let ending = match (&head, &answer.response) {
        (Some(head), _) => Ending::Answered(head.status),
        (None, Ok(response)) => Ending::Answered(response.status()),
        (None, Err(error)) => Ending::Failed(error),
    };
    let ending = call.judged.lock().unwrap_or(ending);
    match (call.attempts.fate(member.adapter.calls, ending), head) {
        (Fate::Made, Some(head)) => (Fate::Made, Some((head, answer.data.clone().unwrap_or(Ok(Json::NULL))))),
        (fate, _) => (fate, None),
    }
}

pub(super) async fn read(env: &Env, member: &Member, mut response: Response) -> Answer {
    if env.exchange.route.graph.keeps_heads
        && env.item.is_none()
        && let Some(slot) = env.slot
    {
        env.exchange.slots.progress(slot).head.get_or_insert_with(|| Arc::new(ResponseHead::of(&response)));
    }
    if let Some(fail_when) = &member.adapter.fail_when
        && response.status().is_success()
        // Each of several reads has been judged by itself.
        && member.adapter.rereading.is_none()
        && let Err(error) = Box::pin(check_fail_when(env, member, fail_when, &mut response)).await
    {
        return Answer::failure(error);
    }
    let action = member.adapter.on_status.action(response.status());
    if member.role == Role::PassThrough {
        match action {
            Some(StatusAction::Data(data)) => return Answer::of_data(data.clone()),
            Some(StatusAction::Fail(status)) => {
                return Answer::failure(reading::status_error(&response).with_status(*status));
            }
            Some(StatusAction::Body) => response = response.with_status(StatusCode::OK),
            Some(StatusAction::Relay | StatusAction::Report(_)) | None => {}
        }
    }
    if env.streams() {
        if member.adapter.has_code() && response.status() != StatusCode::SWITCHING_PROTOCOLS {
            headers::strip_hop_by_hop(response.headers_mut());
        }
        return Answer { response: Ok(response), data: None };
    }
    let is_raw = response.body().is_streamed() || response.headers().contains_key(header::CONTENT_ENCODING);
    if is_raw && let Err(error) = Box::pin(buffer(env, &mut response)).await {
        return Answer::failure(error);
    }
    if let Some(action) = action
        && member.role != Role::PassThrough
    {
        judge(env, member, action, &mut response);
    }
    let data = match action {
        Some(StatusAction::Data(data)) => Ok(data.clone()),
        Some(StatusAction::Report(key)) => {
            env.exchange.reply.reports_failure.store(true, std::sync::atomic::Ordering::Relaxed);
            reading::report(key, &response)
        }
        _ => member.adapter.reading.data(env, &response).await,
    };
    if let Some(slot) = env.slot
        && (response.status().is_success() || data.is_ok())
        && !member.adapter.is_computed
    {
        env.exchange.note_reply_headers(slot, &response);
    }
    Answer { response: Ok(response), data: Some(data) }
}

fn judge(env: &Env, member: &Member, action: &StatusAction, response: &mut Response) {
    let verdict = match action {
        StatusAction::Data(_) | StatusAction::Body | StatusAction::Report(_) => Ok(()),
        StatusAction::Fail(status) => Err(reading::status_error(response).with_status(*status)),
        StatusAction::Relay => Err(reading::relayed(response).relayed_on_purpose().with_adapter(&member.adapter.name)),
    };
    if let (StatusAction::Relay, Err(error), Role::Composed) = (action, &verdict, member.role) {
        _ = env.exchange.reply.relayed.set(error.clone());
    }
    response.0.extensions_mut().insert(Verdict(verdict));
}
