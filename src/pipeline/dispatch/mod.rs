//! Fires a request's adapters, and hands their responses to its merger.

mod adapter;
mod call;
mod for_each;
mod reply;
mod uncancellable;

use std::{
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use futures::{FutureExt, future::join_all};
use tokio::{sync::mpsc, time::Instant};

use self::{call::guarded, uncancellable::Uncancellable};
use super::request::{Completion, Exchange, GRACE};
use crate::{Env, Mode, Outcome, Response, Responses, Result, message::headers};

pub(crate) use self::reply::finish;

pub(crate) async fn dispatch(exchange: &Arc<Exchange>) -> Result<Response> {
    check_templates(exchange)?;
    if !is_write(exchange) {
        return fan_out(exchange).await;
    }
    let owned = exchange.clone();
    let work = Some(Box::pin(async move { fan_out(&owned).await }));
    Uncancellable { work, tasks: &exchange.inbound.plan.shared.background_tasks }.await
}

async fn fan_out(exchange: &Arc<Exchange>) -> Result<Response> {
    if exchange.route.graph.has_shadows {
        detach_shadows(exchange);
    }
    let expected = exchange.route.graph.members.iter().filter(|member| !member.hidden).count();
    let responses = if exchange.route.merger.mode == Mode::AsTheyFinish {
        Responses { finished: Vec::new(), running: Some(run_in_background(exchange)), expected }
    } else {
        let outcomes = join_all(exchange.route.graph.slots(false).map(|slot| adapter::run(exchange, slot))).await;
        Responses {
            finished: outcomes.into_iter().flatten().flat_map(Outcome::with_contributions).collect(),
            running: None,
            expected,
        }
    };
    let env = Env::new(exchange, None);
    exchange.reply.merge_began.get_or_init(|| env.began);
    env.within(GRACE, pin!(guarded(async { exchange.route.merger.handler.merge(&env, responses).await }))).await
}

fn is_write(exchange: &Exchange) -> bool {
    exchange.route.graph.writes || !headers::is_read(&exchange.inbound.head.method)
}

/// Refuses a request that lacks a value before any adapter has fired.
fn check_templates(exchange: &Arc<Exchange>) -> Result<()> {
    let unconditional =
        exchange.route.graph.slots(false).filter(|&slot| !exchange.route.graph.members[slot].is_conditional);
    let readers = unconditional.map(|slot| (Some(slot), &exchange.adapter(slot).reads));
    let is_write = is_write(exchange);
    for (slot, reads) in readers.chain([(None, &exchange.route.merger.reads)]) {
        // A capture is almost never unfit, and on a read no harm is done by finding out late.
        for placeholder in reads.of_request.iter().filter(|placeholder| is_write || !placeholder.is_capture()) {
            placeholder.check(&Env::untimed(exchange, slot))?;
        }
        #[cfg(feature = "jq")]
        if reads.body_in_jq {
            Env::new(exchange, slot).body_for_jq()?;
        }
        if let Some(slot) = slot {
            for_each::check_request(exchange, slot)?;
        }
    }
    Ok(())
}

fn detach_shadows(exchange: &Arc<Exchange>) {
    let room = exchange.inbound.plan.shared.detached.clone().try_acquire_owned();
    // A body that was too large to buffer can go to one adapter only.
    let Some(permit) = room.ok().filter(|_| exchange.payload.upload.is_none()) else {
        for slot in exchange.route.graph.slots(true) {
            exchange.slots.progress(slot).ended = Some(Instant::now());
            _ = exchange.slots.completion(slot).set(Completion::Skipped);
        }
        return;
    };
    let owned = exchange.clone();
    spawn(exchange, async move {
        join_all(owned.route.graph.slots(true).map(|slot| adapter::run(&owned, slot))).await;
        drop(permit);
    });
}

fn run_in_background(exchange: &Arc<Exchange>) -> mpsc::UnboundedReceiver<Outcome> {
    // The channel holds at most the graph's outcomes.
    let (sender, receiver) = mpsc::unbounded_channel();
    let owned = exchange.clone();
    spawn(exchange, async move {
        let (exchange, sender) = (&owned, &sender);
        let deliver = |slot| {
            adapter::run(exchange, slot).map(move |outcome| {
                let visible = outcome.filter(|outcome| !outcome.is_hidden());
                visible.into_iter().flat_map(Outcome::with_contributions).for_each(|outcome| _ = sender.send(outcome));
            })
        };
        let mut all = pin!(join_all(exchange.route.graph.slots(false).map(deliver)));
        tokio::select! {
            biased;
            _ = &mut all => return,
            () = sender.closed(), if !is_write(exchange) => {}
        }
        // Cancelling an HTTP/1 call closes its connection, so losers run to their end while there is room.
        exchange.slots.is_abandoned.store(true, Relaxed);
        if let Ok(_permit) = exchange.inbound.plan.shared.detached.try_acquire() {
            all.await;
        }
    });
    receiver
}

fn spawn(exchange: &Exchange, work: impl Future<Output = ()> + Send + 'static) {
    if is_write(exchange) {
        exchange.inbound.plan.shared.background_tasks.spawn(Box::pin(work));
    } else {
        tokio::spawn(Box::pin(work));
    }
}
