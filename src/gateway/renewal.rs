//! Keeps ACME's certificate fresh for as long as the gateway listens.

use std::{sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use tokio::time::{Instant, sleep};

use crate::{pipeline::plan::Plan, server::acme::Challenge};

/// How soon a reload is noticed.
const TICK: Duration = Duration::from_millis(500);

/// It must begin only once the listeners are open, since the authority calls them.
pub(super) async fn keep_renewing(plan: Arc<ArcSwap<Plan>>, challenges: &'static [Challenge]) {
    loop {
        let Some(acme) = plan.load().acme().cloned() else {
            sleep(TICK).await;
            continue;
        };
        let pause = acme.tend(challenges).await;
        let next = Instant::now() + pause;
        while Instant::now() < next && plan.load().acme().is_some_and(|current| Arc::ptr_eq(current, &acme)) {
            sleep(TICK).await;
        }
    }
}
