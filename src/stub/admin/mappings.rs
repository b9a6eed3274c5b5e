//! `/__admin/mappings`.

use std::{
    collections::HashSet,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use http::StatusCode;

use super::{Answered, Call, Refusal, done, no_such, uuid, waited};
use crate::{
    Json, Response,
    stub::{
        engine::Engine,
        mapping::{Mapping, with_member},
        matching::Matcher,
        values::{
            document,
            fields::{Fields, Flaw},
        },
    },
};

pub(super) fn route(call: &Call, method: &str, path: &[&str]) -> Answered {
    let engine = &*call.engine;
    let all = || engine.index.read().ranked();
    let by_metadata = || {
        Matcher::parse(&call.tree()?)
            .map(|matcher| all().into_iter().filter(|mapping| mapping.has_metadata(&matcher)).collect::<Vec<_>>())
    };
    let unmatched = || all().into_iter().filter(|mapping| mapping.hits.load(Relaxed) == 0).collect::<Vec<_>>();
    match (method, path) {
        ("GET", []) => list(call, &all()),
        ("POST", [] | ["new"]) if call.received.body.trim_ascii().is_empty() => {
            Err(Flaw::new("the body is empty").into())
        }
        ("POST", [] | ["new"]) => {
            let mapping = engine.compile(&call.json()?)?;
            if engine.index.read().get(&mapping.id).is_some() {
                return Err(Flaw::new(format!("the id {} is already taken by another stub", mapping.id))
                    .under("id")
                    .into());
            }
            Ok(Response::from(put(call, mapping)?.to_json()).with_status(StatusCode::CREATED))
        }
        ("DELETE", []) => {
            engine.remove_all()?;
            engine.reset_scenarios();
            done(())
        }
        ("POST", ["reset"]) => done(engine.reset()?),
        ("POST", ["save"]) => done(engine.save_all()?),
        ("GET", ["unsaved"]) => Ok(Response::json(&engine.unsaved())?),
        ("POST", ["edit"]) => {
            let mapping = engine.compile(&call.json()?)?;
            find(engine, &mapping.id)?;
            engine.put(mapping)?;
            Ok(Response::default().with_status(StatusCode::NO_CONTENT))
        }
        ("POST", ["import"]) => import(call),
        ("POST", ["find-by-metadata"]) => list(call, &by_metadata()?),
        ("POST", ["remove-by-metadata"]) => remove(engine, &by_metadata()?),
        ("POST", ["remove"]) => remove(engine, &meant_by(engine, &engine.compile(&call.json()?)?)),
        ("GET", ["unmatched"]) => list(call, &unmatched()),
        ("DELETE", ["unmatched"]) => remove(engine, &unmatched()),
        ("GET", [id]) => Ok(find(engine, id)?.to_json().into()),
        ("PUT", [id]) => {
            let id = Json::string(&find(engine, id)?.id);
            let written =
                Some(call.json()?).filter(Json::is_object).ok_or_else(|| Flaw::new("a stub must be an object"))?;
            Ok(put(call, engine.compile(&with_member(&written, "id", id))?)?.to_json().into())
        }
        ("DELETE", [id]) if is_draft(call)? => {
            engine.remove_draft(&*find(engine, id)?);
            Ok(Json::object::<&str>([]).into())
        }
        ("DELETE", [id]) => remove(engine, &[find(engine, id)?]),
        _ => Err(no_such("admin route")),
    }
}

pub(super) async fn wait(call: &Call, id: &str) -> Answered {
    let mapping = find(&call.engine, id)?;
    let (count, max_wait) = call.max_wait()?;
    waited(call.engine.wait(count, max_wait, || mapping.hits.load(Relaxed)).await)
}

fn find(engine: &Engine, id: &str) -> Result<Arc<Mapping>, Refusal> {
    engine.index.read().get(&uuid(id)?).cloned().ok_or_else(|| no_such("stub"))
}

/// The stub with the given one's id, or else every stub with its request.
fn meant_by(engine: &Engine, given: &Mapping) -> Vec<Arc<Mapping>> {
    let index = engine.index.read();
    if let Some(mapping) = index.get(&given.id) {
        return vec![mapping.clone()];
    }
    let request_of = |mapping: &Mapping| document::tree(&mapping.to_json().member("request")?).ok();
    let wanted = request_of(given);
    index.ranked().into_iter().filter(|mapping| request_of(mapping) == wanted).collect()
}

fn list(call: &Call, mappings: &[Arc<Mapping>]) -> Answered {
    let page = mappings
        .iter()
        .skip(call.parameter("offset")?.unwrap_or(0))
        .take(call.parameter("limit")?.unwrap_or(usize::MAX));
    let meta = Json::object([("total", Json::from_value(&mappings.len())?)]);
    Ok(Response::keyed([("mappings", Json::array(page.map(|mapping| mapping.to_json()))), ("meta", meta)]))
}

fn remove(engine: &Engine, mappings: &[Arc<Mapping>]) -> Answered {
    mappings.iter().try_for_each(|mapping| engine.remove(mapping))?;
    Ok(Json::object::<&str>([]).into())
}

/// With `?draft=true`, a change reaches the files only when the stubs are saved.
fn is_draft(call: &Call) -> Result<bool, Refusal> {
    Ok(call.parameter("draft")?.unwrap_or(false))
}

fn put(call: &Call, mapping: Mapping) -> Result<Arc<Mapping>, Refusal> {
    Ok(if is_draft(call)? { call.engine.put_draft(mapping)? } else { call.engine.put(mapping)? })
}

/// Nothing is changed unless every stub is valid. The first of them ends up the newest, as in WireMock.
fn import(call: &Call) -> Answered {
    let engine = &*call.engine;
    let body = call.json()?;
    let tree = call.tree()?;
    let options = Fields::of(&tree["importOptions"])?;
    let stubs = body.member("mappings").and_then(|list| Some(list.elements()?.collect::<Vec<_>>()));
    let stubs = stubs.ok_or_else(|| Flaw::new("`mappings` must be a list"))?;
    let compile =
        |(index, stub): (usize, &Json)| engine.compile(stub).map_err(|flaw| flaw.under(index).under("mappings"));
    let mappings = stubs.iter().enumerate().rev().map(compile).collect::<Result<Vec<_>, _>>()?;
    let (ids, overwrites): (HashSet<_>, _) = (
        mappings.iter().map(|mapping| mapping.id.clone()).collect(),
        options.text("duplicatePolicy")?.is_none_or(|policy| policy != "IGNORE"),
    );
    let deletes_others = options.flag("deleteAllNotInImport")?;
    let is_wanted = |mapping: &Mapping| overwrites || engine.index.read().get(&mapping.id).is_none();
    mappings.into_iter().filter(is_wanted).try_for_each(|mapping| engine.put(mapping).map(drop))?;
    let others =
        engine.index.read().ranked().into_iter().filter(|mapping| deletes_others && !ids.contains(&mapping.id));
    done(others.collect::<Vec<_>>().iter().try_for_each(|mapping| engine.remove(mapping))?)
}
