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
    plan::{Lineup, MergerPlan, Plan, Seat},
    request::{Arrival, Exchange, Upload},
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
    if let Some(preflight) = plan.edge.preflight(&head) {
        return at_once(preflight);
    }
    let arrival = Arrival::new(plan, head, peer);
    let (seat, merger, captures) = match admit(&arrival) {
        Ok(admitted) => admitted,
        Err(error) => return at_once(refuse(&arrival, None, &error)),
    };
    let (lineup, free_captures) = match line_up(&arrival, &merger) {
        Ok(lined_up) => lined_up,
        Err(error) => return at_once(refuse(&arrival, Some(&merger), &error)),
    };
    Either::Right(answer(Arc::new(Exchange::new(arrival, merger, lineup, captures, free_captures)), body, seat))
}

async fn answer(mut exchange: Arc<Exchange>, body: Body, seat: Seat) -> Response {
    let is_guarded = exchange.merger.auth.is_some() || exchange.merger.rate_limit.is_some();
    let ready = if is_guarded || !body.is_end_stream() { Box::pin(prepare(&mut exchange, body)).await } else { Ok(()) };
    let result = match ready {
        Ok(()) => dispatch::dispatch(&exchange).await,
        Err(error) => Err(error),
    };
    // To an extended CONNECT any 2xx would mean that the WebSocket is open.
    let is_connect = exchange.arrival.upgrade.as_ref().is_some_and(|upgrade| upgrade.is_connect);
    let result = result.and_then(|response| match is_connect && response.status().is_success() {
        true => Err(Error::protocol("the reply does not open a WebSocket")),
        false => Ok(response),
    });
    let response = dispatch::finish(&exchange, result);
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        return send_off(&exchange.arrival, tunnel::open(&exchange.arrival, response, seat));
    }
    // A reply that is still streaming is still in flight.
    Response(send_off(&exchange.arrival, response).0.map(|body| body.holding(seat)))
}

fn admit(arrival: &Arrival) -> Result<(Seat, Arc<MergerPlan>, Captures)> {
    arrival.flaw.clone().map_or(Ok(()), Err)?;
    let seat = Seat::take(&arrival.plan.shared, arrival.plan.server.max_requests.get())?;
    let (merger, captures) = route(&arrival.plan, &arrival.head)?;
    Ok((seat, merger.clone(), captures))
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

pub(crate) fn line_up(arrival: &Arrival, merger: &MergerPlan) -> Result<(Arc<Lineup>, Vec<Captures>)> {
    let (mut free, mut captures) = (Vec::new(), Vec::new());
    if !arrival.plan.free_adapters.entries().is_empty() {
        let matching = arrival.plan.free_adapters.matches(&arrival.head.method, arrival.head.uri.path());
        (free, captures) = matching
            .filter(|(_, adapter, _)| merger.takes(adapter))
            .map(|(_, adapter, found)| (adapter.clone(), found))
            .unzip();
    }
    let lineup = match &merger.lineup {
        Some(lineup) if free.is_empty() => lineup.clone(),
        _ => Arc::new(Lineup::new(free, &merger.adapters, &merger.mode, &merger.reads).map_err(Error::config)?),
    };
    Ok((lineup, captures))
}

/// Checks who is asking, then takes the body in. No byte of it is read for a caller who is refused.
async fn prepare(shared: &mut Arc<Exchange>, mut body: Body) -> Result<()> {
    let exchange = Arc::get_mut(shared).expect("no adapter has the exchange yet");
    let (merger, arrival) = (&exchange.merger, &exchange.arrival);
    if let Some(limit) = &merger.rate_limit {
        limit.check_address(arrival.client).await?;
    }
    if let Some(auth) = &merger.auth {
        let checked = timeout(merger.timeout, auth.check(&arrival.head.headers)).await.map_err(|_| Error::timeout())?;
        exchange.claims = checked?;
    }
    let (lineup, limit) = (&exchange.lineup, arrival.plan.server.max_body.0);
    // A gRPC client may wait for an answer before it sends more, and trailers are not buffered.
    let must_stream = || arrival.is_grpc() || arrival.head.headers.contains_key(header::TRAILER);
    let gathered = if lineup.can_stream_request && (!lineup.reuses_request || must_stream()) && !body.is_end_stream() {
        Gathered::PastLimit(Bytes::new())
    } else {
        body::gather(&mut body, limit).await.map_err(as_clients_fault)?
    };
    match gathered {
        Gathered::Whole(bytes) => exchange.body = bytes,
        Gathered::PastLimit(start) if lineup.can_stream_request => {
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

fn refuse(arrival: &Arrival, merger: Option<&MergerPlan>, error: &Error) -> Response {
    if error.kind() == ErrorKind::Config {
        tracing::error!("{} {}: {error}", arrival.head.method, arrival.head.uri.path());
    }
    arrival.publish(|| {
        let mut story = arrival.story(error.status().as_u16(), Instant::now(), Some(error));
        story.merger = merger.map(|merger| merger.name.clone());
        story
    });
    send_off(arrival, arrival.error_response(error))
}

fn send_off(arrival: &Arrival, response: Response) -> Response {
    let mut response = response.with_header(headers::REQUEST_ID, arrival.id.clone()).framed_for(&arrival.head.method);
    // The version belongs to the connection, and an upstream's says nothing of the client's.
    *response.0.version_mut() = http::Version::default();
    arrival.plan.edge.apply(&arrival.head, response)
}
