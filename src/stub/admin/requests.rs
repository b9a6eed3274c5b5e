//! `/__admin/requests` and `/__admin/near-misses`.

use std::{collections::BTreeMap, sync::Arc};

use serde_json::{Value, json};

use super::{Answered, Call, done, no_such, reply, uuid, waited};
use crate::{
    Json, Response,
    stub::{
        matching::{Difference, Matcher, Pattern},
        state::journal::Entry,
        values::request::ReceivedRequest,
    },
};

/// Near misses are worked out for at most this many of the latest unmatched requests.
const MAX_EXPLAINED: usize = 200;

pub(super) fn route(call: &Call, method: &str, path: &[&str]) -> Answered {
    let engine = &*call.engine;
    let is_disabled = call.engine.options.max_journal_entries == 0;
    let all = || engine.journal.lock().entries().into_iter();
    let pattern = || Pattern::parse(&call.tree()?);
    let requests = |entries: &mut dyn Iterator<Item = Arc<Entry>>| {
        reply(
            json!({ "requests": entries.map(|entry| entry.received.to_json()).collect::<Value>(), "requestJournalDisabled": is_disabled }),
        )
    };
    let remove = |unwanted: &dyn Fn(&Entry) -> bool| {
        let removed = engine.journal.lock().remove(unwanted);
        Ok(Response::keyed([("serveEvents", events(removed.iter())?)]))
    };
    match (method, path) {
        ("GET", []) => list(call, is_disabled),
        ("DELETE", []) | ("POST", ["reset"]) => {
            engine.reset_requests();
            done(())
        }
        ("POST", ["count"]) => {
            let count = if is_disabled { -1 } else { count(call, &pattern()?) as i64 };
            reply(json!({ "count": count, "requestJournalDisabled": is_disabled }))
        }
        ("GET", ["counts"]) => {
            let mut counts = BTreeMap::<String, BTreeMap<u16, u64>>::new();
            for entry in all() {
                *counts
                    .entry(entry.received.path().into())
                    .or_default()
                    .entry(entry.answer.status.as_u16())
                    .or_default() += 1
            }
            reply(json!({ "counts": counts }))
        }
        ("POST", ["find"]) => {
            pattern().map(|pattern| requests(&mut all().filter(|entry| pattern.matches(&entry.received))))?
        }
        ("POST", ["remove"]) => pattern().map(|pattern| remove(&|entry| pattern.matches(&entry.received)))?,
        ("POST", ["remove-by-metadata"]) => {
            let matcher = Matcher::parse(&call.tree()?)?;
            remove(&|entry| entry.mapping.as_ref().is_some_and(|mapping| mapping.has_metadata(&matcher)))
        }
        ("GET", ["unmatched"]) => requests(&mut all().rev().filter(|entry| entry.mapping.is_none())),
        ("GET", ["unanswered"]) => Ok(Response::json(&engine.unanswered())?),
        ("GET", ["unmatched", "near-misses"]) => {
            let unmatched = all().rev().filter(|entry| entry.mapping.is_none()).take(MAX_EXPLAINED);
            reply(
                json!({ "nearMisses": unmatched.flat_map(|entry| misses_of(call, &entry.received)).collect::<Value>() }),
            )
        }
        ("GET", [id]) => {
            let id = uuid(id)?;
            Ok(all().find(|entry| entry.id == id).ok_or_else(|| no_such("request"))?.to_json()?.into())
        }
        ("DELETE", [id]) => uuid(id).map(|id| remove(&|entry| entry.id == id))?,
        _ => Err(no_such("admin route")),
    }
}

fn list(call: &Call, is_disabled: bool) -> Answered {
    let since = call.parameter::<jiff::Timestamp>("since")?;
    let stub = call.parameter::<String>("matchingStub")?;
    let only_unmatched = call.parameter("unmatched")?.unwrap_or(false);
    let mut entries = call.engine.journal.lock().entries();
    entries.retain(|entry| {
        let id = entry.mapping.as_ref().map(|mapping| &mapping.id);
        (!only_unmatched || id.is_none()) && (stub.is_none() || id == stub.as_ref())
    });
    let recent = entries
        .iter()
        .rev()
        .filter(|entry| since.is_none_or(|since| entry.received.time > std::time::SystemTime::from(since)));
    let events = events(recent.take(call.parameter("limit")?.unwrap_or(usize::MAX)))?;
    let rest = Json::from_value(&json!({ "meta": { "total": entries.len() }, "requestJournalDisabled": is_disabled }))?;
    Ok(Json::merge([&Json::object([("requests", events)]), &rest]).into())
}

fn events<'a>(entries: impl Iterator<Item = &'a Arc<Entry>>) -> crate::Result<Json> {
    entries.map(|entry| entry.to_json()).collect::<Result<Vec<_>, _>>().map(Json::array)
}

fn count(call: &Call, pattern: &Pattern) -> u64 {
    let entries = call.engine.journal.lock().entries();
    entries.iter().filter(|entry| pattern.matches(&entry.received)).count() as u64
}

pub(super) async fn wait(call: &Call) -> Answered {
    let pattern = Pattern::parse(&call.tree()?)?;
    let (wanted, max_wait) = call.max_wait()?;
    waited(call.engine.wait(wanted, max_wait, || count(call, &pattern)).await)
}

fn misses_of(call: &Call, received: &ReceivedRequest) -> Vec<Value> {
    // Only when asked, since WireMock's Java client refuses fields that it does not know.
    let with_differences = matches!(call.parameter("differences"), Ok(Some(true)));
    call.engine.near_misses(received).iter().map(|miss| miss.to_json(received, with_differences)).collect()
}

pub(super) fn near_misses(call: &Call, of: &str) -> Answered {
    let given = call.tree()?;
    let misses = match of {
        "request" => misses_of(call, &ReceivedRequest::from_json(&given)?),
        "request-pattern" => {
            let pattern = Pattern::parse(&given)?;
            let entries = call.engine.journal.lock().entries();
            let mut compared: Vec<_> = entries
                .iter()
                .map(|entry| (Difference::distance(&pattern.differences(&entry.received)), &entry.received))
                .collect();
            compared.sort_by(|(a, _), (b, _)| a.total_cmp(b));
            let describe = |(distance, received): &(f64, &ReceivedRequest)| json!({ "request": received.to_json(), "requestPattern": given, "matchResult": { "distance": distance } });
            compared.iter().take(3).map(describe).collect()
        }
        _ => return Err(no_such("admin route")),
    };
    reply(json!({ "nearMisses": misses }))
}
