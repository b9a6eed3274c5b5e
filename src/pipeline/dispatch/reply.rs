//! The status and headers that the dispatcher adds to a merger's reply.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use tokio::time::Instant;

use crate::{
    Env, Error, Mode, Response, Result,
    message::{
        caching::{Caching, make_private},
        headers::{self, ADAPTERS_FAILED, ADAPTERS_UNDONE, ADAPTERS_USED, NO_STORE, SERVER_TIMING},
    },
    pipeline::{
        plan::{AdapterGraph, Role},
        request::{Exchange, Slots, Traces},
    },
};

pub(crate) fn finish(exchange: &Arc<Exchange>, result: Result<Response>) -> Response {
    let (mut response, error) = match result {
        Ok(response) => (response, None),
        Err(error) => (exchange.error_response(&error), Some(error)),
    };
    if let Some(error) = error.as_ref().filter(|error| error.status().is_server_error() && error.adapter().is_none()) {
        tracing::error!(
            request = exchange.inbound.id.to_str().unwrap_or_default(),
            route = exchange.inbound.shown_route(),
            merger = &*exchange.route.merger.name,
            "{error}"
        );
    }
    name_outcomes(exchange, response.headers_mut());
    if exchange.reply.has_read_cookie.load(Relaxed) {
        make_private(response.headers_mut());
        headers::add_vary(response.headers_mut(), ["cookie"]);
    }
    if exchange.reply.has_private_part.load(Relaxed) {
        make_private(response.headers_mut());
    }
    if exchange.reply.reports_failure.load(Relaxed) {
        response.headers_mut().insert(header::CACHE_CONTROL, NO_STORE);
    }
    if exchange.inbound.plan.server.server_timing {
        response.headers_mut().append(
            SERVER_TIMING,
            timing(&exchange.route.graph, &exchange.slots, &exchange.traces, exchange.inbound.started),
        );
    }
    if exchange.route.merger.mode == Mode::AsTheyFinish {
        exchange.reply.is_streamed.store(response.body().is_streamed(), Relaxed);
    }
    let status = error.as_ref().map_or(response.status(), Error::status);
    exchange.reply.sent.get_or_init(|| (status, Instant::now(), error));
    response
}

/// Says in the reply which adapters were used, failed and were undone.
pub(super) fn name_outcomes(exchange: &Exchange, reply: &mut HeaderMap) {
    let graph = &exchange.route.graph;
    let has_merged = exchange.reply.merge_began.get().is_some();
    if !graph.undo_order.is_empty() && (has_merged || exchange.journal.get().is_some()) {
        name_undone(graph, &exchange.slots, reply);
    }
    if has_merged {
        name_adapters(graph, &exchange.slots, reply);
    }
}

/// Does to a merger's reply what its config asks.
pub(super) fn complete(env: &Env, mut response: Response) -> Result<Response> {
    let exchange = &env.exchange;
    let merger = &env.exchange.route.merger;
    if let Some(status) = &merger.status
        && response.status().is_success()
        && response.status() != StatusCode::PARTIAL_CONTENT
    {
        let status =
            status.render(env)?.parse().ok().filter(|status: &StatusCode| (200..600).contains(&status.as_u16()));
        response = response.with_status(status.ok_or_else(|| Error::protocol("`status` is not from 200 to 599"))?);
        if matches!(response.status().as_u16(), 204 | 205 | 304) {
            *response.body_mut() = crate::Body::default();
        }
    }
    if !exchange.route.graph.is_pass_through {
        compose(exchange, &mut response);
    } else if !exchange.route.graph.vary.is_empty() {
        vary_by(&exchange.route.graph.vary, response.headers_mut());
    }
    for (name, lines) in &merger.headers {
        match *name {
            header::SET_COOKIE | header::VARY => lines.append(name, response.headers_mut(), env)?,
            _ => lines.replace(name, response.headers_mut(), env)?,
        }
    }
    Ok(response)
}

/// The upstream of a pass-through cannot know which headers chose it, or made its request.
fn vary_by(names: &[HeaderName], reply: &mut HeaderMap) {
    headers::add_vary(reply, names.iter().map(HeaderName::as_str));
    if names.iter().any(headers::is_credential) {
        make_private(reply);
    }
}

fn compose(exchange: &Exchange, response: &mut Response) {
    let graph = &exchange.route.graph;
    // What has not finished when a stream begins may yet fail, or forbid caching.
    let is_open_ended = exchange.route.merger.mode == Mode::AsTheyFinish && response.body().is_streamed();
    let reply = response.headers_mut();
    let mut upstreams = None::<Caching>;
    let mut vary = Vec::<HeaderValue>::new();
    for slot in graph.foreground_slots() {
        let mut progress = exchange.slots.progress(slot);
        upstreams = [upstreams, progress.caching].into_iter().flatten().reduce(Caching::and);
        for (name, value) in std::mem::take(&mut progress.reply_headers) {
            match name {
                header::VARY => vary.push(value),
                _ if reply.get_all(&name).iter().any(|line| *line == value) => {}
                _ => {
                    reply.append(name, value);
                }
            }
        }
    }
    let is_personal = exchange.reply.is_personal.load(Relaxed) || graph.vary.iter().any(headers::is_credential);
    let has_own = reply.contains_key(header::CACHE_CONTROL);
    if !has_own || is_personal {
        let mut caching = if has_own { Caching::of(reply) } else { upstreams.unwrap_or_default() };
        caching.private |= is_personal;
        caching.no_store |= is_open_ended && !has_own;
        if let Some(value) = caching.to_header() {
            reply.insert(header::CACHE_CONTROL, value);
        }
    }
    if !vary.is_empty() || !graph.vary.is_empty() {
        for line in vary {
            reply.append(header::VARY, line);
        }
        headers::add_vary(reply, graph.vary.iter().map(|name| name.as_str()));
    }
}

fn name_adapters(graph: &AdapterGraph, slots: &Slots, reply: &mut HeaderMap) {
    let mut not_called = Vec::new();
    let mut failed = Vec::new();
    let named = || graph.members.iter().enumerate().filter(|(_, member)| member.role != Role::Background);
    for (slot, member) in named() {
        let progress = slots.progress(slot);
        if progress.began.is_none() && progress.ended.is_some() {
            not_called.push(slot);
        }
        if progress.failure.is_some() && member.is_foreground() {
            failed.push(&*member.adapter.name);
        }
    }
    let used = if not_called.is_empty() {
        graph.all_names.clone()
    } else {
        let called = named().filter(|(slot, _)| !not_called.contains(slot));
        headers::joined(called.map(|(_, member)| &*member.adapter.name), ",")
    };
    if let Some(used) = used {
        reply.insert(ADAPTERS_USED, used);
    }
    match headers::joined(failed, ",") {
        Some(failed) => {
            reply.insert(ADAPTERS_FAILED, failed);
            reply.insert(header::CACHE_CONTROL, NO_STORE);
        }
        // Another gateway upstream may have set its own.
        None => {
            reply.remove(ADAPTERS_FAILED);
        }
    }
}

fn name_undone(graph: &AdapterGraph, slots: &Slots, reply: &mut HeaderMap) {
    let undone = graph.undo_order.iter().filter(|slot| slots.progress(**slot).undone == Some(true));
    match headers::joined(undone.map(|slot| &*graph.members[*slot].adapter.name), ",") {
        Some(undone) => reply.insert(ADAPTERS_UNDONE, undone),
        None => reply.remove(ADAPTERS_UNDONE),
    };
}

fn timing(graph: &AdapterGraph, slots: &Slots, traces: &Traces, started: Instant) -> HeaderValue {
    let metric = |name: &str, took: Duration| {
        let token: String = name
            .chars()
            .map(|char| if char.is_ascii_alphanumeric() || "-.".contains(char) { char } else { '_' })
            .collect();
        format!("{};dur={:.3}", if token.is_empty() { "_" } else { &token }, took.as_secs_f64() * 1e3)
    };
    let adapters = graph.members.iter().enumerate().filter_map(|(slot, member)| {
        let progress = slots.progress(slot);
        Some(metric(&member.adapter.name, progress.ended? - progress.began?))
    });
    let mut metrics: Vec<_> = adapters.collect();
    metrics.extend(traces.all().iter().map(|(name, took)| metric(name, *took)));
    metrics.push(metric("total", started.elapsed()));
    headers::value(metrics.join(", "))
}
