//! A request's spans, with the attributes of OpenTelemetry's HTTP conventions.

use std::time::{Duration, UNIX_EPOCH};

use http::{Method, Uri};

use super::proto::{KeyValue, Kind, Span};
use crate::observe::{Chapter, Story, TraceContext};

pub(super) fn of_request(story: &Story, context: TraceContext) -> Vec<Span<'_>> {
    let at = |offset: Duration| (story.time + offset).duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64;
    let merger = story.merger.as_deref().unwrap_or_default();
    let (path, query) = story.path.split_once('?').map_or((&*story.path, None), |(path, query)| (path, Some(query)));
    let has_failed = story.status >= 500;
    let mut attributes = method_attributes(&story.method);
    attributes.extend([
        KeyValue::text("url.path", path),
        KeyValue::text("url.scheme", if story.is_https { "https" } else { "http" }),
        KeyValue::number("http.response.status_code", story.status),
        KeyValue::text("tom.merger", merger),
        KeyValue::text("tom.request_id", &story.id),
    ]);
    attributes.extend(query.map(|query| KeyValue::text("url.query", query)));
    attributes.extend(story.client.map(|client| KeyValue::text("client.address", client)));
    attributes.extend(has_failed.then(|| KeyValue::text("error.type", story.status)));
    let request = Span {
        trace: context.trace,
        id: context.span,
        parent: context.parent,
        state: &story.trace_state,
        name: format!("{} {merger}", known_method(&story.method).unwrap_or("HTTP")).trim_end().into(),
        kind: Kind::Server,
        times: at(Duration::ZERO)..at(story.took),
        error: has_failed.then(|| story.error.as_deref().unwrap_or_default()),
        attributes,
    };
    let called = story.adapters.iter().enumerate().filter(|(_, chapter)| chapter.was_called());
    let adapters = called.map(|(slot, chapter)| Span {
        trace: context.trace,
        id: context.span_of(slot),
        parent: Some(context.span),
        state: &story.trace_state,
        name: chapter.name.to_string(),
        kind: Kind::Client,
        times: at(chapter.start)..at(chapter.end),
        error: chapter.error.as_deref().or(chapter.status.filter(|status| *status >= 400).map(|_| "")),
        attributes: adapter_attributes(chapter),
    });
    [request].into_iter().chain(adapters).collect()
}

fn adapter_attributes(chapter: &Chapter) -> Vec<KeyValue> {
    let mut attributes = vec![KeyValue::text("tom.adapter", &chapter.name)];
    // An answer from the cache has no host, and is no HTTP call.
    let with_host = chapter.calls.iter().rev().find_map(|call| {
        let origin: Uri = call.url.splitn(4, '/').take(3).collect::<Vec<_>>().join("/").parse().ok()?;
        let port = origin.port_u16().unwrap_or(if origin.scheme_str()? == "https" { 443 } else { 80 });
        Some((call, origin.host()?.trim_matches(['[', ']']).to_owned(), port))
    });
    if let Some((call, host, port)) = with_host {
        attributes.extend(method_attributes(&call.method));
        attributes.extend([
            KeyValue::text("url.full", &call.url),
            KeyValue::text("server.address", host),
            KeyValue::number("server.port", port),
        ]);
    }
    attributes.extend(chapter.status.map(|status| KeyValue::number("http.response.status_code", status)));
    attributes.extend(match chapter.status {
        Some(status @ 400..) => Some(KeyValue::text("error.type", status)),
        _ => chapter.error_kind.map(|kind| KeyValue::text("error.type", format!("{kind:?}").to_lowercase())),
    });
    attributes
}

/// A method that a client made up must not become a new span name or attribute value.
fn known_method(method: &Method) -> Option<&str> {
    const KNOWN: [&str; 10] = ["GET", "HEAD", "POST", "PUT", "DELETE", "CONNECT", "OPTIONS", "TRACE", "PATCH", "QUERY"];
    Some(method.as_str()).filter(|name| KNOWN.contains(name))
}

fn method_attributes(method: &Method) -> Vec<KeyValue> {
    match known_method(method) {
        Some(name) => vec![KeyValue::text("http.request.method", name)],
        None => vec![
            KeyValue::text("http.request.method", "_OTHER"),
            KeyValue::text("http.request.method_original", method),
        ],
    }
}
