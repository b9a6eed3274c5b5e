//! One call for each element of another adapter's list.

use std::sync::Arc;

use indexmap::IndexMap;

use super::{
    batch,
    call::Answer,
    many_calls::{Kept, call_all},
};
use crate::{
    Env, Error, ErrorKind, Json, Result,
    data::{
        json::{Lone, Path},
        template::{Source, Value, Values},
    },
    pipeline::{
        plan::{Calls, ForEach, Member},
        request::{CallState, Exchange, Item, Lookups},
    },
};

/// The data is an array with one result for each element, in the list's order.
pub(super) async fn run(env: &Env, member: &Member, each: &ForEach) -> Answer {
    results(env, member, each).await.map_or_else(Answer::failure, Answer::of_data)
}

/// Refuses a list from the client that the adapter could not go through.
pub(super) fn check_request(exchange: &Arc<Exchange>, slot: usize) -> Result<()> {
    let adapter = exchange.adapter(slot);
    let env = Env::new(exchange, Some(slot));
    let Some(each) = adapter.repeat.each().filter(|each| each.list.is_request()) else { return validate(&env) };
    let items = items(&env, each)?;
    if adapter.optional {
        // An element that is unfit gets the fallback.
        return Ok(());
    }
    let undo = if exchange.is_write() { adapter.undo.as_ref() } else { None };
    let placeholders = || adapter.reads.of_item.iter().chain(undo.into_iter().flat_map(|undo| &undo.of_item));
    for (rank, item_env) in item_envs(&env, items).enumerate() {
        let checked = match adapter.repeat.batch() {
            Some(batch) => batch.value.batched_value(&item_env).map(drop),
            None => placeholders()
                .try_for_each(|placeholder| placeholder.check(&item_env))
                .and_then(|()| validate(&item_env)),
        };
        checked.map_err(|error| {
            Error::bad_request(format!("in element {rank} of {}, {}", each.written, error.message()))
        })?;
    }
    Ok(())
}

/// Asks the adapter's own code. One that waits for others lacks their data, so only its refusals count.
pub(super) fn validate(env: &Env) -> Result<()> {
    let adapter = env.member().map(|member| &member.adapter);
    let Some(adapter) = adapter.filter(|one| one.has_code() && !one.optional && env.exchange.is_write()) else {
        return Ok(());
    };
    let env = Env { call: Some(Arc::new(CallState { is_validation: true, ..CallState::default() })), ..env.clone() };
    match std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| adapter.handler.validate(&env))) {
        Ok(Err(error)) if error.kind() != ErrorKind::Refused && !adapter.needs.is_empty() => Ok(()),
        validated => validated.unwrap_or_else(|payload| Err(Error::panic(&*payload))),
    }
    .map_err(|error| error.with_adapter(&adapter.name))
}

async fn results(env: &Env, member: &Member, each: &ForEach) -> Result<Json> {
    let items = items(env, each)?;
    let mut kept = Kept::new(env, items.len())?;
    let of_item = match member.adapter.repeat.batch() {
        Some(batch) => {
            let values = batch::Values::gather(batch, item_envs(env, items));
            if !member.adapter.optional
                && let Some(error) = values.first_unfit()
            {
                return Err(error);
            }
            let calls = values.calls(batch).into_iter().map(|call| (call, 1));
            let answers = call_all(env, member, each, calls, &mut kept).await?;
            values.results(batch, answers).await
        }
        None => call_for_each(env, member, each, items, &mut kept).await?,
    };
    note_items(env, member, &of_item);
    let limit = env.plan().server.max_response.0;
    if of_item.iter().flatten().map(|data| data.as_bytes().len()).sum::<usize>() > limit {
        return Err(Error::past_max_response(limit));
    }
    if let Some(error) = of_item.iter().find_map(|result| result.as_ref().err()) {
        if !member.adapter.optional {
            return Err(error.clone());
        }
        if let Some(slot) = env.slot {
            env.exchange.mark_failed(slot, error);
        }
    }
    let fallback = |_| member.adapter.fallback.clone().unwrap_or(Json::NULL);
    let array = Json::array(of_item.iter().map(|result| result.clone().unwrap_or_else(fallback)));
    // The array takes over the room of its parts.
    drop(of_item);
    drop(kept);
    env.room().keep_json(array)
}

/// Makes each distinct call once, and gives a result for each item.
async fn call_for_each(
    env: &Env,
    member: &Member,
    each: &ForEach,
    items: Vec<Json>,
    kept: &mut Kept<'_>,
) -> Result<Vec<Result<Json>>> {
    let lookups = Arc::<Lookups>::default();
    let env_of = |rank: usize| item_env(env, rank, items[rank].clone(), &lookups);
    let (calls, call_of_item) = distinct_calls(member, (0..items.len()).map(env_of));
    let calls = calls.into_iter().map(|call| (env_of(call.first_item), call.uses));
    let results = call_all(env, member, each, calls, kept).await?;
    Ok(call_of_item.into_iter().map(|index| results[index].clone()).collect())
}

/// Logs the first few failures, and keeps them for the request's record.
fn note_items(env: &Env, member: &Member, results: &[Result<Json>]) {
    const MAX_CAUSES: usize = 10;

    let Some(slot) = env.slot else { return };
    let failures = || results.iter().enumerate().filter_map(|(rank, result)| Some((rank, result.as_ref().err()?)));
    for (rank, error) in failures().take(MAX_CAUSES) {
        env.exchange.log_failure(slot, Some(rank), error);
    }
    if env.plan().observers.is_empty() {
        return;
    }
    let causes = failures().take(MAX_CAUSES).map(|(rank, error)| (rank, env.plan().shown_error(error))).collect();
    let mut progress = env.exchange.slots.progress(slot);
    let items = progress.items.get_or_insert_default();
    items.count = results.len();
    items.failed = failures().count();
    items.batched = member.adapter.repeat.batch().is_some();
    items.causes = causes;
}

fn items(env: &Env, each: &ForEach) -> Result<Vec<Json>> {
    let (source, path, kind) = match &each.list {
        Source::Adapter(name, path) => (env.data(name)?, env.spelt(name, path).into_owned(), ErrorKind::Protocol),
        of_request => match env.look_up(of_request)? {
            Some(Value::Data(list)) => (list, Path::default(), ErrorKind::Refused),
            Some(Value::Text(one)) => (Json::array([Json::string(&one)]), Path::default(), ErrorKind::Refused),
            _ => return Err(Error::bad_request(format!("{} has no value", each.written))),
        },
    };
    let lone = match &each.list {
        Source::Adapter(name, _) => env.lone_in(name),
        _ => Lone::NoList,
    };
    let no_list = || Error::new(kind, format!("{} is not a list", each.written));
    let items = path.items(&source, lone, each.max_items).ok_or_else(no_list)?;
    if items.count > each.max_items {
        let message = format!("the list has {} items, more than max_items ({})", items.count, each.max_items);
        return Err(Error::new(if kind == ErrorKind::Refused { kind } else { ErrorKind::TooLarge }, message));
    }
    if each.into.is_some() && items.first.iter().any(|item| !matches!(**item, [b'{', ..] | [b'n', ..])) {
        return Err(Error::protocol("`into` needs a list of objects"));
    }
    Ok(items.first.into_iter().map(|item| source.part(item)).collect())
}

fn item_env(env: &Env, rank: usize, value: Json, lookups: &Arc<Lookups>) -> Env {
    Env { item: Some(Item { rank, value, is_batch: false, lookups: lookups.clone() }), ..env.clone() }
}

fn item_envs(env: &Env, items: Vec<Json>) -> impl Iterator<Item = Env> {
    let lookups = Arc::<Lookups>::default();
    items.into_iter().enumerate().map(move |(rank, value)| item_env(env, rank, value, &lookups))
}

struct DistinctCall {
    first_item: usize,
    /// How many items share it.
    uses: usize,
}

/// The calls to make, and for each item the index of its call.
fn distinct_calls(member: &Member, item_envs: impl Iterator<Item = Env>) -> (Vec<DistinctCall>, Vec<usize>) {
    let adapter = &member.adapter;
    // Other code may read more of an item than its placeholders do.
    let reads_only_placeholders = adapter.calls != Calls::Own && !adapter.reads.whole_item;
    let mut calls = IndexMap::new();
    let mut call_of_item = Vec::with_capacity(item_envs.size_hint().0);
    for (rank, item_env) in item_envs.enumerate() {
        let read: Vec<_> = if reads_only_placeholders {
            adapter.reads.of_item.iter().map(|placeholder| placeholder.raw_value(&item_env)).collect()
        } else {
            vec![item_env.item().cloned().map(Json::into_bytes)]
        };
        let entry = calls.entry(read);
        call_of_item.push(entry.index());
        entry.or_insert(DistinctCall { first_item: rank, uses: 0 }).uses += 1;
    }
    (calls.into_values().collect(), call_of_item)
}
