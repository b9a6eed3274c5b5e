//! A request's way through the gateway, from top to bottom.

pub(crate) mod access;
pub(crate) mod adapter;
mod dispatch;
pub(crate) mod forward;
pub(crate) mod merger;
pub(crate) mod plan;
pub(crate) mod reading;
pub(crate) mod request;
pub(crate) mod responses;
pub(crate) mod routing;
mod tunnel;

use std::sync::Arc;

use bytes::Bytes;
use futures::future::{Either, ready};
use http::{StatusCode, header, request::Parts};
use http_body::Body as _;
use tokio::time::{Instant, timeout};

use self::{
    plan::{AdapterGraph, MergerPlan, Plan, RequestPermit},
    request::{Exchange, Inbound, Upload},
    routing::Captures,
};
use crate::{
    Body, Env, Error, ErrorKind, Request, Response, Result,
    data::url_path,
    message::{
        body::{self, Gathered},
        headers,
        peer::Peer,
    },
};

/// Does at once all that needs no waiting, which keeps the future small.
pub(crate) fn handle(plan: Arc<Plan>, request: Request, peer: &Peer) -> impl Future<Output = Response> + use<> {
    let at_once = |response| Either::Left(ready(response));
    let (head, body) = request.into_parts();
    if plan.is_heartbeat(&head) {
        return at_once(
            Response::text("OK").with_header(header::CACHE_CONTROL, headers::NO_STORE).framed_for(&head.method),
        );
    }
    if let Some(preflight) = plan.reply_layers.preflight(&head) {
        return at_once(preflight);
    }
    let inbound = Inbound::new(plan, head, peer);
    let (permit, merger, captures) = match admit(&inbound) {
        Ok(admitted) => admitted,
        Err(error) => return at_once(refuse(&inbound, None, &error)),
    };
    let (graph, free_captures) = match select_adapters(&inbound, &merger) {
        Ok(selected) => selected,
        Err(error) => return at_once(refuse(&inbound, Some(&merger), &error)),
    };
    Either::Right(answer(Arc::new(Exchange::new(inbound, merger, graph, captures, free_captures)), body, permit))
}

async fn answer(mut exchange: Arc<Exchange>, body: Body, permit: RequestPermit) -> Response {
    let is_guarded = exchange.merger.auth.is_some() || exchange.merger.rate_limit.is_some();
    let ready = if is_guarded || !body.is_end_stream() { Box::pin(prepare(&mut exchange, body)).await } else { Ok(()) };
    let result = match ready {
        Ok(()) => dispatch::dispatch(&exchange).await,
        Err(error) => Err(error),
    };
    // To an extended CONNECT any 2xx would mean that the WebSocket is open.
    let is_connect = exchange.inbound.upgrade.as_ref().is_some_and(|upgrade| upgrade.is_connect);
    let result = result.and_then(|response| match is_connect && response.status().is_success() {
        true => Err(Error::protocol("the reply does not open a WebSocket")),
        false => Ok(response),
    });
    let response = dispatch::finish(&exchange, result);
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        return finalize(&exchange.inbound, tunnel::open(&exchange.inbound, response, permit));
    }
    // A reply that is still streaming is still in flight.
    Response(finalize(&exchange.inbound, response).0.map(|body| body.holding(permit)))
}

fn admit(inbound: &Inbound) -> Result<(RequestPermit, Arc<MergerPlan>, Captures)> {
    inbound.flaw.clone().map_or(Ok(()), Err)?;
    let permit = RequestPermit::take(&inbound.plan.shared, inbound.plan.server.max_requests.get())?;
    let (merger, captures) = route(&inbound.plan, &inbound.head)?;
    Ok((permit, merger.clone(), captures))
}

pub(crate) fn route<'p>(plan: &'p Plan, head: &Parts) -> Result<(&'p Arc<MergerPlan>, Captures)> {
    let first_for = |path: &str| plan.mergers.matches(&head.method, path).next();
    let not_found = || Error::refuse(StatusCode::NOT_FOUND, "no merger takes this method and path");
    let (rank, merger, captures) = first_for(head.uri.path()).ok_or_else(not_found)?;
    let other_reading = url_path::with_slashes_decoded(head.uri.path(), plan.server.merge_slashes);
    if other_reading.is_some_and(|path| first_for(&path).is_some_and(|(other, ..)| other < rank)) {
        return Err(Error::bad_request("the path would take another route if its %2F were slashes"));
    }
    Ok((merger, captures))
}

pub(crate) fn select_adapters(inbound: &Inbound, merger: &MergerPlan) -> Result<(Arc<AdapterGraph>, Vec<Captures>)> {
    let (mut free, mut captures) = (Vec::new(), Vec::new());
    if !inbound.plan.free_adapters.entries().is_empty() {
        let matching = inbound.plan.free_adapters.matches(&inbound.head.method, inbound.head.uri.path());
        (free, captures) = matching
            .filter(|(_, adapter, _)| merger.takes(adapter))
            .map(|(_, adapter, found)| (adapter.clone(), found))
            .unzip();
    }
    let graph = match &merger.graph {
        Some(graph) if free.is_empty() => graph.clone(),
        _ => Arc::new(AdapterGraph::new(free, &merger.adapters, &merger.mode, &merger.reads).map_err(Error::config)?),
    };
    Ok((graph, captures))
}

/// Checks who is asking, then takes the body in. No byte of it is read for a caller who is refused.
async fn prepare(shared: &mut Arc<Exchange>, mut body: Body) -> Result<()> {
    let exchange = Arc::get_mut(shared).expect("no adapter has the exchange yet");
    let (merger, inbound) = (&exchange.merger, &exchange.inbound);
    if let Some(limit) = &merger.rate_limit {
        limit.check_address(inbound.client).await?;
    }
    if let Some(auth) = &merger.auth {
        let checked = timeout(merger.timeout, auth.check(&inbound.head.headers)).await.map_err(|_| Error::timeout())?;
        exchange.claims = checked?;
    }
    let (graph, limit) = (&exchange.graph, inbound.plan.server.max_body.0);
    // A gRPC client may wait for an answer before it sends more, and trailers are not buffered.
    let must_stream = || inbound.is_grpc() || inbound.head.headers.contains_key(header::TRAILER);
    let gathered = if graph.can_stream_request && (!graph.reuses_request || must_stream()) && !body.is_end_stream() {
        Gathered::PastLimit(Bytes::new())
    } else {
        body::gather(&mut body, limit).await.map_err(as_clients_fault)?
    };
    match gathered {
        Gathered::Whole(bytes) => exchange.body = bytes,
        Gathered::PastLimit(start) if graph.can_stream_request => {
            exchange.upload = Some(Upload::new(body.after(start)))
        }
        Gathered::PastLimit(_) => {
            return Err(Error::refuse(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("the body is larger than max_body ({limit} bytes)"),
            ));
        }
    }
    if let Some(limit) = &shared.merger.rate_limit {
        limit.check_template(&Env::new(shared, None)).await?;
    }
    // The wait for Redis is not the adapters' time.
    Arc::get_mut(shared).expect("no adapter has the exchange yet").received = Instant::now();
    Ok(())
}

fn as_clients_fault(error: Error) -> Error {
    if error.kind() == ErrorKind::Refused {
        error
    } else {
        Error::bad_request("the request's body broke off").because(error)
    }
}

fn refuse(inbound: &Inbound, merger: Option<&MergerPlan>, error: &Error) -> Response {
    if error.kind() == ErrorKind::Config {
        tracing::error!("{} {}: {error}", inbound.head.method, inbound.head.uri.path());
    }
    inbound.publish(|| {
        let mut record = inbound.record(error.status().as_u16(), Instant::now(), Some(error));
        record.merger = merger.map(|merger| merger.name.clone());
        record
    });
    finalize(inbound, inbound.error_response(error))
}

fn finalize(inbound: &Inbound, response: Response) -> Response {
    let mut response = response.with_header(headers::REQUEST_ID, inbound.id.clone()).framed_for(&inbound.head.method);
    // The version belongs to the connection, and an upstream's says nothing of the client's.
    *response.0.version_mut() = http::Version::default();
    inbound.plan.reply_layers.apply(&inbound.head, response)
}
