//! The JSON that the console shows.

use std::collections::HashMap;

use http::StatusCode;
use serde_json::{Value, json};

use super::not_found;
use crate::{
    Error, Response, Result,
    observe::{AdapterState, Dashboard, RequestRecord},
    pipeline::{
        plan::{AdapterPlan, MergerPlan, Plan},
        routing::Matcher,
    },
    upstream::{Host, HostState, Upstream},
};

pub(super) fn get(plan: &Plan, dashboard: &Dashboard, path: &[&str], query: &str) -> Result<Response> {
    Response::json(&match path {
        ["requests"] => requests(dashboard, &form_urlencoded::parse(query.as_bytes()).into_owned().collect())?,
        ["requests", wanted] => {
            let records = dashboard.records();
            let id = percent_encoding::percent_decode_str(wanted).decode_utf8_lossy();
            let by_serial = records.iter().find(|(serial, _)| wanted.parse() == Ok(*serial));
            let found = by_serial.or_else(|| records.iter().find(|(_, record)| record.id == id)).cloned();
            let gone =
                || Error::refuse(StatusCode::NOT_FOUND, "this request is not in the history, which keeps the last 500");
            found.map(|(serial, record)| detail(serial, &record)).ok_or_else(gone)?
        }
        ["routes"] => json!({
            "mergers": plan.mergers.entries().iter().map(|(route, merger)| describe_merger(plan, dashboard, route, merger)).collect::<Vec<_>>(),
            "upstreams": plan.upstreams.iter().map(|upstream| describe_upstream(upstream)).collect::<Vec<_>>(),
        }),
        _ => return Err(not_found()),
    })
}

fn requests(dashboard: &Dashboard, query: &HashMap<String, String>) -> Result<Value> {
    let given = |name: &str| query.get(name).filter(|value| !value.is_empty());
    let number = |name: &str, default: f64| {
        given(name).map_or(Ok(default), |text| {
            text.parse().map_err(|_| Error::bad_request(format!("`{name}` must be a number")))
        })
    };
    let after = number("after", 0.0)?;
    let min_ms = number("min_ms", 0.0)?;
    let limit = number("limit", 100.0)?;
    let has_status = |record: &RequestRecord, wanted: &str| match wanted {
        "failed" => record.status >= 500 || record.adapters.iter().any(|adapter| adapter.error.is_some()),
        _ => record.status.to_string().starts_with(wanted.trim_end_matches(['x', 'X'])),
    };
    // Each word is a status, a class of them, or a part of the path or of the request's id.
    let has_word = |record: &RequestRecord, word: &str| match word.as_bytes() {
        [b'1'..=b'5', b'x', b'x'] => has_status(record, word),
        _ => {
            word == record.status.to_string()
                || word == record.method
                || record.path.contains(word)
                || (word.len() > 3 && record.id.contains(word))
        }
    };
    let wanted = dashboard.records().into_iter().filter(|(serial, record)| {
        *serial as f64 > after
            && total_ms(record) >= min_ms
            && given("q").is_none_or(|words| words.split_whitespace().all(|word| has_word(record, word)))
            && given("merger").is_none_or(|name| record.merger.as_deref() == Some(name))
            && given("status").is_none_or(|status| has_status(record, status))
    });
    let summary = |(serial, record): (u64, std::sync::Arc<RequestRecord>)| {
        let failed: Vec<_> =
            record.adapters.iter().filter(|adapter| adapter.error.is_some()).map(|adapter| &*adapter.name).collect();
        let mut summary = json!(*record);
        if let Some(fields) = summary.as_object_mut() {
            fields.retain(|key, _| !matches!(key.as_str(), "adapters" | "rules" | "traces" | "merge_start_ms"));
        }
        summary["total_ms"] = total_ms(&record).into();
        summary["serial"] = json!(serial);
        summary["failed"] = json!(failed);
        summary
    };
    Ok(json!({ "requests": wanted.take(limit as usize).map(summary).collect::<Vec<_>>() }))
}

pub(super) fn detail(serial: u64, record: &RequestRecord) -> Value {
    let mut detail = json!(record);
    detail["serial"] = json!(serial);
    detail["headers"] = json!(record.headers.lines().filter_map(|line| line.split_once(": ")).collect::<Vec<_>>());
    detail["critical_path"] = json!(critical_path(record));
    detail["total_ms"] = total_ms(record).into();
    for (slot, adapter) in record.adapters.iter().enumerate() {
        let shown = &mut detail["adapters"][slot];
        if let Some(data) = &adapter.data {
            shown["data"] = json!(data);
        }
        for (index, call) in adapter.calls.iter().enumerate() {
            if call.request.is_some() || call.response.is_some() {
                shown["calls"][index]["request"] = json!(call.request);
                shown["calls"][index]["response"] = json!(call.response);
            }
        }
    }
    detail
}

/// A stream begins at once, and ends with its last adapter.
fn total(record: &RequestRecord) -> std::time::Duration {
    if !record.streamed {
        return record.took;
    }
    record.adapters.iter().map(|adapter| adapter.end).fold(record.took, Ord::max)
}

fn total_ms(record: &RequestRecord) -> f64 {
    total(record).as_micros() as f64 / 1e3
}

/// The adapter that the reply waited for last, what that one waited for last, and so on; earliest first.
fn critical_path(record: &RequestRecord) -> Vec<&str> {
    let awaited = || record.adapters.iter().filter(|adapter| !adapter.shadow && adapter.state != AdapterState::Skipped);
    let ended = total(record);
    let in_time = awaited().filter(|adapter| adapter.end <= ended).max_by_key(|adapter| adapter.end);
    let last = in_time.or_else(|| awaited().max_by_key(|adapter| adapter.end));
    let chain = std::iter::successors(last, |later| {
        awaited().filter(|adapter| later.needs.contains(&adapter.name)).max_by_key(|adapter| adapter.end)
    });
    let mut names: Vec<_> = chain.map(|adapter| &*adapter.name).collect();
    names.reverse();
    names
}

fn describe_merger(plan: &Plan, dashboard: &Dashboard, route: &Matcher, merger: &MergerPlan) -> Value {
    let describe = |adapter: &AdapterPlan, own_route: Option<&Matcher>| {
        json!({
            "name": &*adapter.name,
            "kind": adapter.kind,
            "route": own_route.map(|matcher| &matcher.route.patterns),
            "upstream": adapter.target.as_ref().map(|target| &target.upstream.name),
            "needs": adapter.needs.iter().map(|need| &**need).collect::<Vec<_>>(),
            "optional": adapter.optional,
            "hidden": adapter.hidden,
            "for_each": !adapter.repeat.is_once(),
            "batch": adapter.repeat.batch().map(|batch| batch.size),
            "background": adapter.is_background,
            "undo": adapter.undo.is_some(),
            "stats": dashboard.summary(&merger.name, Some(&adapter.name)),
        })
    };
    // Whether two regexes overlap is hard to know, so a free-standing adapter shows where it is likely or was seen.
    let example = route.examples().next();
    let is_likely = |matcher: &Matcher, adapter: &AdapterPlan| {
        example.as_ref().is_some_and(|path| matcher.captures(path).is_some())
            || dashboard.summary(&merger.name, Some(&adapter.name)).total > 0
    };
    let free = plan
        .free_adapters
        .entries()
        .iter()
        .filter(|(matcher, adapter)| merger.takes(adapter) && is_likely(matcher, adapter));
    let adapters = free
        .map(|(matcher, adapter)| describe(adapter, Some(matcher)))
        .chain(merger.adapters.iter().map(|adapter| describe(adapter, None)));
    json!({
        "name": &*merger.name,
        "kind": merger.kind,
        "route": route.route.patterns,
        "methods": route.route.methods.as_ref().map(|methods| methods.iter().map(|method| method.as_str()).collect::<Vec<_>>()),
        "example": example,
        "enabled": merger.is_enabled(),
        "auth": merger.guard.is_some(),
        "roles": merger.guard.as_ref().map_or(&[][..], |guard| &guard.roles),
        "scopes": merger.guard.as_ref().map_or(&[][..], |guard| &guard.scopes),
        "rate_limit": merger.stages.has("rate_limit"),
        "match": route.conditions.is_some(),
        "schema": merger.stages.has("schema"),
        "idempotency": merger.stages.has("idempotency"),
        "rules": merger.rules.len(),
        "adapters": adapters.collect::<Vec<_>>(),
        "stats": dashboard.summary(&merger.name, None),
    })
}

fn describe_upstream(upstream: &Upstream) -> Value {
    let hosts = upstream.members.iter().map(|member| describe_host(&member.host, member.state()));
    json!({
        "name": upstream.name,
        "stubs": upstream.stub.is_some(),
        "breaker": upstream.breaker.as_ref().map(|breaker| breaker.state()),
        "hosts": hosts.collect::<Vec<_>>(),
    })
}

fn describe_host(host: &Host, state: HostState) -> Value {
    let name = match state {
        HostState::Up => "up",
        HostState::Untried => "untried",
        HostState::Ejected(_) => "ejected",
        HostState::Unhealthy => "unhealthy",
        HostState::Unreachable => "unreachable",
    };
    let mut described =
        json!({ "url": host.address.url, "up": state.is_up(), "state": name, "in_flight": host.load() });
    if let HostState::Ejected(left) = state {
        described["ejected_for_s"] = json!(left.as_secs() + 1);
    }
    described
}
