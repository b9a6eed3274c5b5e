//! The start of a request's walk: what is decided from its head alone, with no waiting.

use std::{sync::Arc, time::Duration};

use http::{StatusCode, header, request::Parts};

use super::{
    plan::{MergerPlan, Plan, RequestPermit},
    request::{Exchange, Inbound, RouteMatch},
    routing::{Asker, Captures},
};
use crate::{
    Body, Error, Response, Result,
    data::url_path,
    message::{headers, idle::IdleTimeouts, peer::Peer},
};

/// The reply to a request that the gateway answers itself, whatever its routes.
#[inline]
pub(super) fn own_reply(plan: &Plan, head: &Parts) -> Option<Response> {
    if plan.is_heartbeat(&head.method, &head.uri) {
        let reply = Response::text("OK").with_header(header::CACHE_CONTROL, headers::NO_STORE);
        return Some(reply.framed_for(&head.method));
    }
    plan.reply_layers.preflight(head)
}

/// Gives a sound request a place among those in flight, and finds its merger.
pub(super) fn admit(inbound: &mut Inbound) -> Result<(RequestPermit, Arc<MergerPlan>, Captures)> {
    if let Some(flaw) = &inbound.flaw {
        return Err(flaw.clone());
    }
    let permit = RequestPermit::take(&inbound.plan.shared, inbound.plan.server.max_requests.get())?;
    let (merger, captures) = route(inbound, Asker::Client)?;
    Ok((permit, merger, captures))
}

/// Gives the request a place among its merger's, and finds its adapters.
#[inline]
pub(super) fn enter(
    inbound: &Inbound,
    merger: &Arc<MergerPlan>,
    captures: Captures,
    permit: &mut RequestPermit,
) -> Result<RouteMatch> {
    permit.enter(merger.max_requests.as_ref())?;
    select_adapters(inbound, merger, captures)
}

/// Has a write count for its merger's `max_requests` until it ends. Shadows must not keep a place, however slow.
pub(super) fn keep_place(exchange: &Exchange, permit: &RequestPermit) {
    if let Some(of_route) = &permit.of_route
        && exchange.is_write()
        && !exchange.route.graph.has_shadows
    {
        *exchange.inbound.write_permit.lock() = Some(of_route.clone());
    }
}

pub(crate) fn route(inbound: &mut Inbound, asker: Asker) -> Result<(Arc<MergerPlan>, Captures)> {
    let plan = &inbound.plan;
    let head = &inbound.head;
    let mut first_for = |path: &str| plan.mergers.first(asker, head, path, &mut inbound.vary);
    let Some((rank, merger, captures)) = first_for(head.uri.path()) else {
        return Err(unrouted(plan, head));
    };
    if let Some(decoded) = url_path::with_slashes_decoded(head.uri.path(), plan.server.slashes())
        && let Some((other_rank, ..)) = first_for(&decoded)
        && other_rank < rank
    {
        return Err(Error::bad_request("the path would take another route if its %2F were slashes"));
    }
    if merger.kind == "files" {
        for spelling in url_path::other_spellings(head.uri.path()) {
            if let Some((other_rank, other, _)) = first_for(&spelling)
                && other_rank < rank
                && !Arc::ptr_eq(other, merger)
            {
                return Err(Error::bad_request("the path would take another route if it were escaped differently"));
            }
        }
    }
    Ok((merger.clone(), captures))
}

fn unrouted(plan: &Plan, head: &Parts) -> Error {
    if plan.mergers.takes(&head.method, head.uri.path()) {
        return Error::refuse(StatusCode::NOT_FOUND, "no merger's `match` holds for this request");
    }
    match plan.mergers.allowed_methods(head).and_then(|methods| headers::joined(methods, ", ")) {
        Some(allowed) => Error::refuse(StatusCode::METHOD_NOT_ALLOWED, "no merger takes this method on this path")
            .with_header(header::ALLOW, allowed),
        None => Error::refuse(StatusCode::NOT_FOUND, "no merger takes this method and path"),
    }
}

pub(crate) fn select_adapters(inbound: &Inbound, merger: &Arc<MergerPlan>, captures: Captures) -> Result<RouteMatch> {
    let mut free = Vec::new();
    let mut free_captures = Vec::new();
    if !inbound.plan.free_adapters.entries().is_empty() {
        for (_, adapter, found) in inbound.plan.free_adapters.matches(&inbound.head.method, inbound.head.uri.path()) {
            if merger.takes(adapter) {
                free.push(adapter.clone());
                free_captures.push(found);
            }
        }
    }
    let graph = match &merger.graph {
        Some(graph) if free.is_empty() => graph.clone(),
        _ => Arc::new(merger.graph_with(free, &inbound.head.method).map_err(Error::config)?),
    };
    Ok(RouteMatch { captures, free_captures, ..RouteMatch::new(merger.clone(), graph) })
}

/// How long the bodies of a request and its reply may stand still.
pub(super) enum Pacing {
    OfServer,
    /// The route's own `idle_timeout`, with the connection that must heed it.
    OfRoute(IdleTimeouts, Duration),
}

impl Pacing {
    pub(super) fn new(merger: &MergerPlan, peer: &Peer) -> Self {
        match merger.idle_timeout {
            Some(timeout) => Self::OfRoute(peer.idle_timeouts.clone(), timeout),
            None => Self::OfServer,
        }
    }

    #[inline]
    pub(super) fn apply(&self, body: Body) -> Body {
        match self {
            Self::OfServer => body,
            Self::OfRoute(connection, timeout) => connection.apply(*timeout, body),
        }
    }
}
