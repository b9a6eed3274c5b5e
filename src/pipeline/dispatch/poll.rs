//! `poll`: one read, repeated until a condition holds on its body.

use std::sync::Arc;

use tokio::time::{Instant, sleep};

use super::accept::read_once;
use crate::{
    Env, Error, ErrorKind, Json, Response, Result,
    pipeline::{
        plan::{Member, Poll, StatusAction},
        request::CallState,
    },
};

/// Gives the first response that satisfies the condition, or that has no body to test it on.
pub(super) async fn read_until(env: &Env, member: &Member, poll: &Poll, body: Option<Json>) -> Result<Response> {
    let env = &Env { call: Some(Arc::new(CallState { body, ..CallState::default() })), ..env.clone() };
    // `tom test` counts the pauses, and does not wait them out.
    let mut simulated_now = Instant::now();
    loop {
        let response = read_once(env, member).await?;
        if !has_data(member, &response) || is_done(env, member, poll, &response).await? {
            return Ok(response);
        }
        drop(response);
        if env.plan().simulation.is_none() {
            sleep(poll.every).await;
            continue;
        }
        simulated_now += poll.every;
        if simulated_now >= env.due() {
            return Err(Error::timeout());
        }
    }
}

fn has_data(member: &Member, response: &Response) -> bool {
    match member.adapter.on_status.action(response.status()) {
        Some(action) => matches!(action, StatusAction::Body),
        None => response.status().is_success(),
    }
}

async fn is_done(env: &Env, member: &Member, poll: &Poll, response: &Response) -> Result<bool> {
    let body = member.adapter.reading.unshaped(response).await?;
    match poll.until.run(env, body).await {
        Ok(verdict) => Ok(!matches!(verdict.as_bytes(), b"false" | b"null")),
        Err(cause) if cause.kind() == ErrorKind::Timeout => Err(cause),
        Err(cause) => Err(Error::protocol("`poll.until` could not be decided").because(cause)),
    }
}
