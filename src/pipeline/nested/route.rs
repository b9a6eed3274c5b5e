//! An adapter's call to one of the gateway's own routes.

use std::time::Duration;

use http::{Method, StatusCode, request::Parts};

use super::{
    caller,
    walk::{self, Ending},
};
use crate::{
    Body, Env, Error, ErrorKind, Request, Response, Result,
    message::memory::UNCHARGED_UP_TO,
    pipeline::{
        arrival,
        request::{Exchange, Nesting},
        routing::Asker,
    },
};

pub(crate) const MAX_DEPTH: usize = 8;
/// A nested request times out this much sooner than its adapter, so that its own fallbacks still get through.
const HEAD_START: Duration = Duration::from_millis(2);

impl Env {
    /// GETs the request's path and query from the gateway's own routes, in process.
    ///
    /// The request has the client's address and credentials, and passes that route's guards. It fails if the route
    /// would write, or if routes call each other more than 8 deep.
    pub async fn call_route(&self, request: Request) -> Result<Response> {
        let (mut head, _) = request.into_parts();
        if let Some(failure) = head.extensions.remove::<Error>() {
            return Err(failure);
        }
        self.exchange.count_call()?;
        let ending = match prepare(self, head).map(Env::of) {
            Ok(nested) => walk::walk(nested, Body::default()).await,
            Err(error) => Ending::refused(&self.exchange, error),
        };
        let mut reply = as_answer(self, ending)?;
        // The nested request's room in memory has ended with it.
        if reply.body().size_in_memory() > UNCHARGED_UP_TO.min(self.intake().limit) && !self.streams() {
            *reply.body_mut() = self.intake().read_whole(reply.body_mut()).await?.into();
        }
        Ok(reply)
    }
}

/// Routes the request that `outer` makes, and does nothing more.
pub(crate) fn prepare(outer: &Env, mut head: Parts) -> Result<Exchange> {
    let depth = outer.exchange.nesting.as_ref().map_or(0, |nesting| nesting.depth) + 1;
    if depth > MAX_DEPTH {
        return Err(Error::protocol(format!("routes call each other more than {MAX_DEPTH} deep")));
    }
    head.method = Method::GET;
    caller::add_client(&mut head, &outer.exchange);
    let mut inbound = outer.exchange.inbound.nested(head)?;
    let (merger, captures) = arrival::route(&mut inbound, Asker::Gateway)?;
    let nesting = Nesting {
        parent: outer.exchange.clone(),
        slot: outer.slot,
        item: outer.item.as_ref().map(|item| item.rank),
        depth,
        deadline: outer.due() - HEAD_START,
        is_for_tool: outer.exchange.nesting.as_ref().is_some_and(|nesting| nesting.is_for_tool),
    };
    let mut exchange = walk::enter(inbound, &merger, captures, nesting)?;
    if exchange.route.graph.writer().is_some() {
        exchange.is_observed = false;
        let refusal = Error::protocol("a route that another one calls may not write");
        return Err(refusal.because(format!("the merger `{}` does", merger.name)));
    }
    Ok(exchange)
}

/// The gateway's own failure stays an error, which keeps its reason, unless the adapter's config asks for the status.
fn as_answer(outer: &Env, ending: Ending) -> Result<Response> {
    let Some(failure) = ending.failure else { return Ok(ending.reply) };
    let status = failure.status();
    let has_action = outer.member().is_some_and(|member| member.adapter.on_status.action(status).is_some());
    let is_status_read = status.is_client_error() && outer.exchange.route.graph.keeps_heads;
    if has_action || is_status_read || failure.relayed_body().is_some() {
        return Ok(ending.reply);
    }
    let kind = match status {
        _ if !status.is_server_error() => return Err(failure),
        StatusCode::GATEWAY_TIMEOUT => ErrorKind::Timeout,
        StatusCode::SERVICE_UNAVAILABLE => ErrorKind::Unavailable,
        _ => ErrorKind::Status,
    };
    let error = Error::new(kind, failure.message().to_owned());
    match std::error::Error::source(&failure) {
        Some(cause) => Err(error.because(cause.to_string())),
        None => Err(error),
    }
}
