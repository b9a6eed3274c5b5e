//! The end of a request's walk: a result or a refusal becomes the reply that the client is sent.

mod sending;
mod tunnel;

use std::sync::Arc;

use http::StatusCode;
use tokio::time::Instant;

use super::{
    arrival::Pacing,
    dispatch,
    plan::{MergerPlan, RequestPermit},
    request::{Exchange, Inbound},
};
use crate::{
    Error, ErrorKind, Response, Result,
    message::{caching::make_private, headers},
};

/// The reply holds `permit` until it has been sent.
#[inline]
pub(super) fn reply(
    exchange: &Arc<Exchange>,
    mut result: Result<Response>,
    permit: RequestPermit,
    pacing: &Pacing,
) -> Response {
    if let Ok(response) = &result
        && let Err(error) = check(exchange, response)
    {
        result = Err(error);
    }
    let response = dispatch::finish(exchange, result);
    let mut response = if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        finalize(&exchange.inbound, tunnel::open(exchange, response, permit))
    } else {
        let mut response = finalize(&exchange.inbound, response);
        let body = pacing.apply(std::mem::take(response.body_mut()));
        *response.body_mut() = sending::hold_until_sent(exchange, body, permit);
        response
    };
    for name in &exchange.route.merger.removed_headers {
        response.headers_mut().remove(name);
    }
    response
}

fn check(exchange: &Exchange, response: &Response) -> Result<()> {
    tunnel::check_not_mistaken_for_one(exchange, response)?;
    sending::make_room(exchange, response)
}

/// For a request that got no further than its head.
pub(super) fn refuse(inbound: &Inbound, merger: Option<&MergerPlan>, error: &Error) -> Response {
    if error.kind() == ErrorKind::Config {
        tracing::error!("{}: {error}", inbound.shown_route());
    }
    inbound.publish(|| {
        let mut record = inbound.record(error.status().as_u16(), Instant::now(), Some(error));
        record.merger = merger.map(|merger| merger.name.clone());
        record.route = merger.and_then(|merger| inbound.traced_route(merger));
        record
    });
    finalize(inbound, inbound.error_response(merger, error))
}

fn finalize(inbound: &Inbound, response: Response) -> Response {
    let mut response = response.with_header(headers::REQUEST_ID, inbound.id.clone()).framed_for(&inbound.head.method);
    inbound.own_cookies.write_to(response.headers_mut(), &inbound.plan.own_cookies);
    if !inbound.vary.is_empty() {
        headers::add_vary(response.headers_mut(), inbound.vary.iter().map(|name| name.as_str()));
        if inbound.vary.contains(&http::header::COOKIE) {
            make_private(response.headers_mut());
        }
    }
    // The version belongs to the connection, and an upstream's says nothing of the client's.
    *response.0.version_mut() = http::Version::default();
    inbound.plan.reply_layers.apply(&inbound.head, response)
}
