//! The calls of a `for_each`: a few at a time, within the limits on their results, and no more than are of use.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures::{StreamExt, stream::FuturesUnordered};
use tokio::time::Instant;

use super::call::{Answer, answer};
use crate::{
    Env, Error, Json, Result,
    message::memory::{Charge, UNCHARGED_UP_TO},
    pipeline::plan::{ForEach, Member, Role},
};

/// Each call comes with the number of times that its result will be used, and takes no room until it begins.
///
/// A list of writes is carried out whole. Reads that have not begun are left out once they can be of no use.
/// If one of them was the cause, the results of the rest are `null`.
pub(super) async fn call_all(
    env: &Env,
    member: &Member,
    each: &ForEach,
    calls: impl ExactSizeIterator<Item = (Env, usize)>,
    kept: &mut Kept<'_>,
) -> Result<Vec<Result<Json>>> {
    let may_stop = !member.adapter.writes(env.method());
    let mut results = vec![Ok(Json::NULL); calls.len()];
    let mut waiting = calls.enumerate();
    let mut running = FuturesUnordered::new();
    for (index, (item_env, uses)) in waiting.by_ref().take(each.concurrency) {
        running.push(call(member, index, item_env, uses));
    }
    let mut failure = None;
    let mut has_required_call_failed = false;
    while let Some(Finished { index, uses, result }) = running.next().await {
        match result {
            // Nothing more is kept.
            _ if failure.is_some() => {}
            Ok(data) => match kept.add(data, uses) {
                Ok(data) => results[index] = Ok(data),
                Err(error) => failure = Some(error),
            },
            Err(error) => {
                has_required_call_failed |= !member.adapter.optional;
                results[index] = Err(error);
            }
        }
        if may_stop && failure.is_none() && !has_required_call_failed && waiting.len() > 0 {
            failure = end_of_request(env, member);
        }
        if may_stop && let Some(error) = failure {
            return Err(error);
        }
        // The calls that are running go on, since the first failure in the list's order is the one that counts.
        if may_stop && has_required_call_failed {
            continue;
        }
        if let Some((index, (item_env, uses))) = waiting.next() {
            running.push(call(member, index, item_env, uses));
        }
    }
    if let Some(error) = failure {
        return Err(error);
    }
    if waiting.len() > 0
        && !env.plan().observers.is_empty()
        && let Some(slot) = env.slot
    {
        let not_called = waiting.map(|(_, (_, uses))| uses).sum();
        env.exchange.slots.progress(slot).items.get_or_insert_default().not_called = not_called;
    }
    Ok(results)
}

struct Finished {
    index: usize,
    uses: usize,
    result: Result<Json>,
}

async fn call(member: &Member, index: usize, mut env: Env, uses: usize) -> Finished {
    env.began = Instant::now();
    let answer = if env.began < env.due() { answer(&env, member).await } else { Answer::failure(Error::timeout()) };
    Finished { index, uses, result: answer.data.unwrap_or(Ok(Json::NULL)) }
}

/// Why the request has no more use for the reads of `member`, if that is so.
fn end_of_request(env: &Env, member: &Member) -> Option<Error> {
    let exchange = &env.exchange;
    if exchange.slots.is_abandoned.load(Relaxed) {
        return Some(Error::protocol("the reply was made without this adapter"));
    }
    if !exchange.route.merger.handler.needs_every_adapter() || member.role != Role::Composed {
        return None;
    }
    let members = &exchange.route.graph.members;
    let mut required = (0..members.len()).filter(|slot| !members[*slot].adapter.optional);
    let failure = required.find_map(|slot| exchange.slots.progress(slot).failure.clone())?;
    // A write may need the results, and a request that writes is carried out whole.
    if members.iter().any(|other| other.adapter.writes(env.method())) {
        return None;
    }
    Some(failure)
}

/// What a list holds in memory, against `max_response` and `max_buffered`.
pub(super) struct Kept<'a> {
    env: &'a Env,
    /// The size of the array that the results will make.
    size: usize,
    /// The bytes that are too few, one by one, to have charges of their own.
    in_small_parts: usize,
    charge: Option<Charge>,
}

impl<'a> Kept<'a> {
    pub(super) fn new(env: &'a Env, item_count: usize) -> Result<Self> {
        /// An item's place in the lists of items, calls and results.
        const PER_ITEM: usize = 96;

        let mut kept = Self { env, size: 0, in_small_parts: 0, charge: None };
        kept.add_small(item_count * PER_ITEM)?;
        Ok(kept)
    }

    fn add(&mut self, data: Json, uses: usize) -> Result<Json> {
        let size = data.as_bytes().len();
        let limit = self.env.plan().server.max_response.0;
        self.size = self.size.saturating_add(size.saturating_mul(uses));
        if self.size > limit {
            return Err(Error::past_max_response(limit));
        }
        if size > UNCHARGED_UP_TO {
            return Ok(data);
        }
        self.add_small(size)?;
        // As a slice it would keep all of the buffer that it was read into.
        Ok(Json::already_valid(Bytes::copy_from_slice(data.as_bytes())))
    }

    fn add_small(&mut self, size: usize) -> Result<()> {
        let steps_before = self.in_small_parts / UNCHARGED_UP_TO;
        self.in_small_parts += size;
        let steps = self.in_small_parts / UNCHARGED_UP_TO;
        if steps == steps_before {
            return Ok(());
        }
        self.charge.get_or_insert_with(|| self.env.room().charge()).cover(self.in_small_parts)
    }
}
