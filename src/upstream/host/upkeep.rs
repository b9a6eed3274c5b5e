//! What a host needs done between calls, for as long as some plan uses it.

use std::{
    pin::pin,
    sync::{Arc, Weak},
    time::Duration,
};

use futures::future::{join_all, select};
use tokio::time::sleep;

use super::{Host, endpoint::Endpoint};
use crate::runtime::descriptors::POOLS_GIVE_WAY;

const BETWEEN_SWEEPS: Duration = Duration::from_secs(5);
const SWEEPS_PER_LOOKUP: u32 = 6;

pub(super) async fn run(host: Weak<Host>) {
    select(pin!(sweep(&host)), pin!(give_way(&host))).await;
}

/// Closes old connections, and keeps the addresses current.
async fn sweep(host: &Weak<Host>) {
    for round in (1..=SWEEPS_PER_LOOKUP).cycle() {
        sleep(BETWEEN_SWEEPS).await;
        let Some(host) = host.upgrade() else { return };
        let all = host.endpoints.all();
        for transport in all.iter().flat_map(|endpoint| endpoint.transports()) {
            transport.sweep();
        }
        probe_the_dead(&all).await;
        // If DNS is down, the last addresses are the best guess.
        if round == SWEEPS_PER_LOOKUP
            && host.address.needs_lookup()
            && let Some(origin) = &host.origin
            && let Ok(found) = origin.dialer.look_up(&host.address).await
        {
            host.endpoints.replace(found, origin);
        }
    }
}

/// While another address is up, or while there are no calls, nothing else would find out that one is back.
async fn probe_the_dead(all: &[Arc<Endpoint>]) {
    let mut probes = Vec::new();
    for endpoint in all {
        if let Some(connector) = &endpoint.connector
            && connector.is_down()
        {
            probes.push(connector.probe());
        }
    }
    join_all(probes).await;
}

/// Closes the idle connections whenever descriptors are short.
async fn give_way(host: &Weak<Host>) {
    loop {
        POOLS_GIVE_WAY.next().await;
        let Some(host) = host.upgrade() else { return };
        for transport in host.endpoints.all().iter().flat_map(|endpoint| endpoint.transports()) {
            transport.close_idle();
        }
    }
}
