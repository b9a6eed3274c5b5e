//! `/__admin/scenarios`, `/__admin/state` and `/__admin/settings`.

use std::{collections::BTreeMap, sync::Arc};

use http::StatusCode;
use indexmap::IndexSet;
use serde_json::{Value, json};

use super::{Answered, Call, done, no_such, reply};
use crate::{
    Error,
    stub::{
        engine::Engine,
        mapping::{Mapping, reply::Delay},
        state::scenarios::STARTED,
        values::fields::{self, Fields, Flaw},
    },
};

const MAX_STATES: usize = 10_000;

/// Each scenario's possible states, and its stubs.
fn known(engine: &Engine) -> BTreeMap<String, (IndexSet<String>, Vec<Arc<Mapping>>)> {
    let mut known = BTreeMap::<_, (IndexSet<_>, Vec<Arc<Mapping>>)>::new();
    let mappings = engine.index.read().ranked();
    for mapping in mappings.iter().rev() {
        let started = mapping.scenario.iter().map(|name| (name.clone(), STARTED.into()));
        for (name, state) in started.chain(mapping.requires.iter().chain(&mapping.sets).cloned()) {
            let (states, stubs) = known.entry(name).or_default();
            states.extend([STARTED.into(), state]);
            stubs.extend(stubs.last().is_none_or(|last| last.id != mapping.id).then(|| mapping.clone()));
        }
    }
    known
}

pub(super) fn scenarios(call: &Call, method: &str, path: &[&str]) -> Answered {
    let engine = &*call.engine;
    match (method, path) {
        ("GET", []) => {
            let states = engine.states.load();
            let scenarios = known(engine).into_iter().map(|(name, (possible, stubs))| {
                let stubs: Vec<_> = stubs.iter().map(|mapping| mapping.to_json()).collect();
                json!({ "id": name, "name": name, "state": states.get(&name), "possibleStates": possible, "mappings": stubs })
            });
            reply(json!({ "scenarios": scenarios.collect::<Value>() }))
        }
        ("POST", ["reset"]) => {
            engine.reset_scenarios();
            done(())
        }
        ("PUT", [name, "state"]) => {
            let state = Fields::of(&call.tree()?)?.text("state")?.unwrap_or(STARTED.into());
            if !known(engine).get(*name).ok_or_else(|| no_such("scenario"))?.0.contains(&state) {
                return Err(Error::refuse(
                    StatusCode::UNPROCESSABLE_ENTITY,
                    format!("Scenario {name} does not support state {state}"),
                )
                .into());
            }
            engine.set_states(&[(name.to_string(), state)]);
            done(())
        }
        _ => Err(no_such("admin route")),
    }
}

/// Any number of scenarios at once, whether or not a stub names them yet.
pub(super) fn all(call: &Call, method: &str) -> Answered {
    let engine = &*call.engine;
    match method {
        "GET" => {}
        "PUT" | "POST" => {
            let changes = Fields::of(&json!({ "state": call.tree()? }))?.map("state", fields::text)?;
            let is_absurd = changes.iter().any(|(name, state)| name.len() + state.len() > 4096);
            if is_absurd || engine.states.load().0.len() + changes.len() > MAX_STATES {
                return Err(Flaw::new(format!("at most {MAX_STATES} states of 4 KiB each are kept")).into());
            }
            engine.set_states(&changes);
        }
        "DELETE" => engine.reset_scenarios(),
        _ => return Err(no_such("admin route")),
    }
    reply(json!(engine.states.load().0))
}

pub(super) fn settings(call: &Call, method: &str, path: &[&str]) -> Answered {
    let mut settings = call.engine.settings.write();
    match (method, path) {
        ("GET", []) => {
            let mut shown = settings.0.clone();
            shown["proxyPassThrough"] = shown["proxyPassThrough"].as_bool().unwrap_or(true).into();
            reply(json!({ "settings": shown }))
        }
        ("POST" | "PUT", []) => {
            let given = call.tree()?;
            let delay = Delay::parse(
                Fields::strict(&given, "fixedDelay delayDistribution extended proxyPassThrough")?,
                "fixedDelay",
            )?;
            *settings = (given, delay);
            done(())
        }
        _ => Err(no_such("admin route")),
    }
}
