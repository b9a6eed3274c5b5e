//! The end of serving: requests finish, writes that cannot are cut off and undone, and the store is closed.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use tokio::time::{sleep, timeout};

use crate::{
    observe::print_status,
    pipeline::{plan::Plan, writes::recovery},
};

/// How long the undos of writes that were cut off may take.
const FOR_UNDOS: Duration = Duration::from_secs(5);
/// Enough for a write that has nothing to undo to log that it was cut off.
const FOR_LOGS: Duration = Duration::from_millis(100);

/// Polls, so that no request has to signal its end.
pub(super) async fn requests_ended(plan: &Plan) {
    while plan.shared.in_flight.load(Relaxed) > 0 {
        sleep(Duration::from_millis(10)).await;
    }
}

/// `connections` ends when the last client has had its reply.
pub(super) async fn drain(plan: &Plan, connections: impl Future<Output = ()>) {
    let shared = &plan.shared;
    shared.has_stopped.store(true, Relaxed);
    shared.open_writes.close();
    let drained = async {
        connections.await;
        shared.background_tasks.close();
        shared.background_tasks.wait().await;
        shared.open_writes.wait().await;
    };
    if timeout(plan.server.drain.0, drained).await.is_err() {
        print_status("requests were still in flight when server.drain ran out");
        for of_loop in shared.cut_off.iter() {
            of_loop.notify_waiters();
        }
        sleep(FOR_LOGS).await;
        drop(timeout(FOR_UNDOS, shared.open_writes.wait()).await);
    }
    if let Some(tags) = &plan.tags {
        tags.flush().await;
    }
    recovery::log_losses(plan).await;
    plan.store.vault.close().await;
    for observer in &plan.observers {
        observer.flush().await;
    }
}
