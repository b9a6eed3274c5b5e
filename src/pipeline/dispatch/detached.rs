//! Adapters that run in a task of their own, and so may outlive the reply.

use std::{
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use futures::future::join_all;
use tokio::{sync::mpsc, time::Instant};

use super::adapter;
use crate::{
    Outcome,
    observe::SkipCause,
    pipeline::{plan::Role, request::Exchange},
};

pub(super) fn start_shadows(exchange: &Arc<Exchange>) {
    let permit = match exchange.inbound.plan.shared.detached.clone().try_acquire_owned() {
        // A body that was too large to buffer can go to one adapter only.
        Ok(permit) if exchange.payload.upload.is_none() => permit,
        _ => {
            for slot in exchange.route.graph.slots_of(Role::Shadow) {
                exchange.slots.skip(slot, Instant::now(), SkipCause::NoRoom);
            }
            return;
        }
    };
    let owned = exchange.clone();
    spawn(exchange, async move {
        join_all(owned.route.graph.slots_of(Role::Shadow).map(|slot| adapter::run(&owned, slot))).await;
        drop(permit);
    });
}

/// For a merger that takes each outcome as it comes.
pub(super) fn start_foreground(exchange: &Arc<Exchange>) -> mpsc::UnboundedReceiver<Outcome> {
    // The channel holds at most the graph's outcomes.
    let (sender, receiver) = mpsc::unbounded_channel();
    let owned = exchange.clone();
    spawn(exchange, async move { run_foreground(&owned, &sender).await });
    receiver
}

async fn run_foreground(exchange: &Arc<Exchange>, sender: &mpsc::UnboundedSender<Outcome>) {
    let slots = exchange.route.graph.foreground_slots();
    let mut all = pin!(join_all(slots.map(|slot| run_and_send(exchange, slot, sender))));
    tokio::select! {
        biased;
        _ = &mut all => return,
        () = sender.closed(), if !exchange.is_write() => {}
    }
    // Cancelling an HTTP/1 call closes its connection, so losers run to their end while there is room.
    exchange.slots.is_abandoned.store(true, Relaxed);
    if let Ok(_permit) = exchange.inbound.plan.shared.detached.try_acquire() {
        all.await;
    }
}

async fn run_and_send(exchange: &Arc<Exchange>, slot: usize, sender: &mpsc::UnboundedSender<Outcome>) {
    let Some(outcome) = adapter::run(exchange, slot).await else { return };
    if outcome.is_hidden() {
        return;
    }
    for outcome in outcome.with_contributions() {
        // The merger may have replied already.
        drop(sender.send(outcome));
    }
}

fn spawn(exchange: &Arc<Exchange>, work: impl Future<Output = ()> + Send + 'static) {
    let work = Box::pin(work);
    if !exchange.is_write() {
        tokio::spawn(work);
        return;
    }
    let owned = exchange.clone();
    exchange.inbound.plan.shared.background_tasks.spawn(async move {
        tokio::select! {
            biased;
            () = work => {}
            () = owned.inbound.plan.shared.cut_off.local().notified() => owned.log_cut_off(),
        }
    });
}
