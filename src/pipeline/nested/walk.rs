//! A nested request's way from its merger's first stage to its reply.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use super::caller;
use crate::{
    Body, Env, Error, Response, Result,
    config::UpstreamErrors,
    message::{caching::make_private, headers},
    pipeline::{
        admission, arrival, dispatch,
        plan::{MergerPlan, Role, RoutePermit},
        request::{Exchange, Inbound, Nesting},
        routing::Captures,
    },
};

/// How a nested request has ended.
pub(super) struct Ending {
    /// What a client would have been sent.
    pub(super) reply: Response,
    /// The error that the reply was made from.
    pub(super) failure: Option<Error>,
}

impl Ending {
    /// For a request that got no further than its head.
    pub(super) fn refused(outer: &Exchange, error: Error) -> Self {
        Self { reply: outer.error_response(&error), failure: Some(error) }
    }
}

pub(super) fn enter(
    mut inbound: Inbound,
    merger: &Arc<MergerPlan>,
    captures: Captures,
    nesting: Nesting,
) -> Result<Exchange> {
    if let Some(guard) = &merger.guard {
        caller::add_credentials(&mut inbound.head, guard, &nesting.parent)?;
    }
    let route = arrival::select_adapters(&inbound, merger, captures)?;
    let mut exchange = Exchange::new(inbound, route);
    exchange.nesting = Some(Box::new(nesting));
    Ok(exchange)
}

/// It takes no place among `server.max_requests`, since the client's request has one.
pub(super) async fn walk(mut env: Env, body: Body) -> Ending {
    let limit = env.exchange.route.merger.max_requests.as_ref();
    let permit = match limit.map(|limit| limit.take()).transpose() {
        Ok(permit) => permit,
        Err(error) => return finish(&env, Err(error), None),
    };
    if env.exchange.is_write() {
        *env.exchange.inbound.write_permit.lock() = permit.clone();
    }
    let mut from_stage = None;
    if admission::has_work(&env, &body) {
        from_stage = Box::pin(admission::pass_in(&mut env, body)).await.transpose();
    }
    if from_stage.is_none()
        && let Err(error) = withhold_agents_token(&mut env)
    {
        from_stage = Some(Err(error));
    }
    let result = match from_stage {
        None => dispatch::dispatch(&env).await,
        Some(result) => Box::pin(admission::pass_out(&env, result)).await,
    };
    finish(&env, result, permit)
}

/// A token for the tools is for the gateway alone. Once the guards have read it, no adapter or template can.
fn withhold_agents_token(env: &mut Env) -> Result<()> {
    if env.exchange.nesting.as_ref().is_some_and(|nesting| nesting.is_for_tool) {
        env.headers_mut()?.remove(http::header::AUTHORIZATION);
    }
    Ok(())
}

fn finish(env: &Env, result: Result<Response>, permit: Option<Arc<RoutePermit>>) -> Ending {
    let exchange = &env.exchange;
    let mut failure = result.as_ref().err().cloned();
    if matches!(exchange.route.merger.errors.upstream, UpstreamErrors::Problem) {
        failure = failure.map(Error::keeping_answer_inside);
    }
    let mut reply = dispatch::finish(exchange, result);
    if let Some(nesting) = &exchange.nesting {
        exchange.inbound.own_cookies.hand_to(&nesting.parent.inbound.own_cookies);
        if is_private(exchange) && is_for_reply(nesting) {
            nesting.parent.reply.has_private_part.store(true, Relaxed);
        }
    }
    if !exchange.inbound.vary.is_empty() {
        headers::add_vary(reply.headers_mut(), exchange.inbound.vary.iter().map(|name| name.as_str()));
        if exchange.inbound.vary.contains(&http::header::COOKIE) {
            make_private(reply.headers_mut());
        }
    }
    for name in &exchange.route.merger.removed_headers {
        reply.headers_mut().remove(name);
    }
    if let Some(permit) = permit {
        *reply.body_mut() = std::mem::take(reply.body_mut()).holding(permit);
    }
    Ending { reply, failure }
}

/// Whether the reply is private whatever `headers` say, as one that is made from it must then be.
fn is_private(exchange: &Exchange) -> bool {
    let stages = &exchange.route.merger.stages;
    stages.has("private")
        || stages.has("sign")
        || exchange.reply.has_read_cookie.load(Relaxed)
        || exchange.reply.has_private_part.load(Relaxed)
        || exchange.inbound.vary.contains(&http::header::COOKIE)
}

fn is_for_reply(nesting: &Nesting) -> bool {
    let Some(slot) = nesting.slot else { return false };
    let member = nesting.parent.route.graph.members.get(slot);
    member.is_none_or(|member| !matches!(member.role, Role::Shadow | Role::Background))
}
