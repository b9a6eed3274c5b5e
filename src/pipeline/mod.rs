//! A request's way through the gateway, from top to bottom.

pub(crate) mod adapter;
mod admission;
pub(crate) mod arrival;
pub(crate) mod authenticator;
pub(crate) mod dispatch;
mod fate;
pub(crate) mod forward;
mod guarded;
pub(crate) mod identity;
mod journal;
#[cfg(feature = "mcp")]
pub(crate) mod mcp;
pub(crate) mod merger;
pub(crate) mod nested;
mod outbound;
pub(crate) mod plan;
pub(crate) mod reading;
pub(crate) mod request;
pub(crate) mod responses;
pub(crate) mod routing;
mod rule;
pub(crate) mod stage;
pub(crate) mod stages;
pub(crate) mod writes;

use std::sync::Arc;

use self::{
    arrival::Pacing,
    plan::{Plan, RequestPermit},
    request::{Exchange, Inbound},
};
use crate::{Body, Env, Request, Response, message::peer::Peer};

#[inline]
pub(crate) fn handle(plan: Arc<Plan>, request: Request, peer: &Peer) -> impl Future<Output = Response> + use<> {
    answer(arrive(plan, request, peer))
}

/// A request that has been routed, with its place among those in flight.
struct Arrived {
    env: Env,
    body: Body,
    permit: RequestPermit,
    pacing: Pacing,
}

/// Checks and routes the request, or gives its reply. That needs no waiting, and is done at once to keep the future small.
fn arrive(plan: Arc<Plan>, request: Request, peer: &Peer) -> Result<Arrived, Response> {
    let (head, body) = request.into_parts();
    if let Some(reply) = arrival::own_reply(&plan, &head) {
        return Err(reply);
    }
    let mut inbound = Inbound::new(plan, head, peer);
    let (mut permit, merger, captures) = match arrival::admit(&mut inbound) {
        Ok(admitted) => admitted,
        Err(error) => return Err(outbound::refuse(&inbound, None, &error)),
    };
    let route = match arrival::enter(&inbound, &merger, captures, &mut permit) {
        Ok(route) => route,
        Err(error) => return Err(outbound::refuse(&inbound, Some(&merger), &error)),
    };
    let env = Env::of(Exchange::new(inbound, route));
    Ok(Arrived { env, body, permit, pacing: Pacing::new(&merger, peer) })
}

/// Takes the request through the stages to the adapters and the merger, unless a stage answers or refuses it.
async fn answer(arrived: Result<Arrived, Response>) -> Response {
    let Arrived { mut env, body, permit, pacing } = match arrived {
        Ok(arrived) => arrived,
        Err(reply) => return reply,
    };
    arrival::keep_place(&env.exchange, &permit);
    let mut from_stage = None;
    if admission::has_work(&env, &body) {
        from_stage = Box::pin(admission::pass_in(&mut env, pacing.apply(body))).await.transpose();
    }
    let result = match from_stage {
        None => dispatch::dispatch(&env).await,
        Some(result) => Box::pin(admission::pass_out(&env, result)).await,
    };
    outbound::reply(&env.exchange, result, permit, &pacing)
}
