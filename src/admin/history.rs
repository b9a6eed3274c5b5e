//! `/api/requests`: the latest requests.

use std::collections::HashMap;

use http::StatusCode;
use serde_json::{Value, json};

use crate::{
    Error, Result,
    observe::{AdapterState, Dashboard, RequestRecord},
};

pub(super) fn list(dashboard: &Dashboard, query: &HashMap<String, String>) -> Result<Value> {
    let given = |name: &str| query.get(name).filter(|value| !value.is_empty());
    let number = |name: &str, default: f64| match given(name) {
        Some(text) => text.parse().map_err(|_| Error::bad_request(format!("`{name}` must be a number"))),
        None => Ok(default),
    };
    let after = number("after", 0.0)?;
    let min_ms = number("min_ms", 0.0)?;
    let limit = number("limit", 100.0)?;
    let wanted = dashboard.records().into_iter().filter(|(serial, record)| {
        *serial as f64 > after
            && total_ms(record) >= min_ms
            && given("id").is_none_or(|id| record.id == *id)
            && given("q").is_none_or(|words| words.split_whitespace().all(|word| has_word(record, word)))
            && given("merger").is_none_or(|name| record.merger.as_deref() == Some(name))
            && given("status").is_none_or(|status| has_status(record, status))
    });
    let summaries = wanted.take(limit as usize).map(|(serial, record)| summary(dashboard, serial, &record));
    Ok(json!({ "requests": summaries.collect::<Vec<_>>() }))
}

fn has_status(record: &RequestRecord, wanted: &str) -> bool {
    match wanted {
        "failed" => {
            record.status >= 500
                || record.adapters.iter().any(|adapter| adapter.error.is_some() || adapter.undone == Some(false))
        }
        _ => record.status.to_string().starts_with(wanted.trim_end_matches(['x', 'X'])),
    }
}

/// A word is a status, a class of them, a method, a caller, or a part of the path or of the request's id.
fn has_word(record: &RequestRecord, word: &str) -> bool {
    if let [b'1'..=b'5', b'x', b'x'] = word.as_bytes() {
        return has_status(record, word);
    }
    word == record.status.to_string()
        || word == record.method
        || record.path.contains(word)
        || word == record.id
        || record.caller.as_ref().is_some_and(|caller| caller.sub.as_deref() == Some(word))
        || (word.len() > 3 && record.id.contains(word))
}

fn summary(dashboard: &Dashboard, serial: u64, record: &RequestRecord) -> Value {
    let failed = record.adapters.iter().filter(|adapter| adapter.error.is_some());
    let mut summary = outline(dashboard, serial, record);
    if let Some(fields) = summary.as_object_mut() {
        fields.retain(|key, _| !matches!(key.as_str(), "adapters" | "routes" | "rules" | "traces" | "merge_start_ms"));
    }
    if let Some(caller) = summary["caller"].as_object_mut() {
        caller.remove("claims");
    }
    summary["failed"] = failed.map(|adapter| &*adapter.name).collect();
    summary["undo_failed"] = json!(record.adapters.iter().any(|adapter| adapter.undone == Some(false)));
    summary
}

/// `wanted` is a request's link, or else a serial number, or else an id.
pub(super) fn one(dashboard: &Dashboard, wanted: &str) -> Result<Value> {
    let wanted = percent_encoding::percent_decode_str(wanted).decode_utf8_lossy();
    let records = dashboard.records();
    let found = records
        .iter()
        .find(|(serial, _)| wanted.parse() == Ok(*serial) || dashboard.link(*serial) == wanted)
        .or_else(|| records.iter().find(|(_, record)| record.id == wanted));
    match found {
        Some((serial, record)) => Ok(detail(dashboard, *serial, record)),
        None => {
            Err(Error::refuse(StatusCode::NOT_FOUND, "this request is not in the history, which keeps the last 500"))
        }
    }
}

/// The line of the access log, with what the API adds to every request.
fn outline(dashboard: &Dashboard, serial: u64, record: &RequestRecord) -> Value {
    let mut outline = json!(record);
    outline["serial"] = json!(serial);
    outline["link"] = json!(dashboard.link(serial));
    outline["caller"] = json!(record.caller);
    outline["total_ms"] = json!(total_ms(record));
    outline
}

pub(super) fn detail(dashboard: &Dashboard, serial: u64, record: &RequestRecord) -> Value {
    let mut detail = outline(dashboard, serial, record);
    detail["headers"] = json!(record.headers.lines().filter_map(|line| line.split_once(": ")).collect::<Vec<_>>());
    detail["critical_path"] = json!(critical_path(record));
    for (index, nested) in record.routes.iter().enumerate() {
        detail["routes"][index]["request"] = self::detail(dashboard, serial, &nested.request);
    }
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
