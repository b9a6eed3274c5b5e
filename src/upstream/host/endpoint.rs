//! The addresses that a host's name stands for, each with its own transports, load and standing.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::ArcSwap;

use super::HostState;
use crate::upstream::{
    balance::{self, Candidate, Fitness, LeastLoad, Standing},
    outgoing::Tried,
    transport::{self, Connector, Origin, Protocol, Transport},
};

const MAX_ADDRESSES: usize = 64;
/// A host that cannot be reached is left alone for this long.
pub(super) const DOWN_FOR: Duration = Duration::from_secs(1);

pub(super) struct Endpoint {
    /// A stand-in has no sockets.
    pub(super) connector: Option<Arc<Connector>>,
    http1: Arc<dyn Transport>,
    http2: Arc<dyn Transport>,
    pub(super) load: AtomicUsize,
    pub(super) standing: Standing,
}

impl Endpoint {
    fn at(socket: SocketAddr, origin: &Arc<Origin>) -> Self {
        let connector = Arc::new(Connector::new(origin.clone(), socket));
        Self {
            http1: transport::speaking(Protocol::Http1, connector.clone()),
            http2: transport::speaking(Protocol::Http2, connector.clone()),
            connector: Some(connector),
            load: AtomicUsize::new(0),
            standing: Standing::default(),
        }
    }

    pub(super) fn transport(&self, protocol: Protocol) -> &dyn Transport {
        match protocol {
            Protocol::Http1 => &*self.http1,
            Protocol::Http2 => &*self.http2,
        }
    }

    pub(super) fn transports(&self) -> [&dyn Transport; 2] {
        [&*self.http1, &*self.http2]
    }

    pub(super) fn socket(&self) -> Option<SocketAddr> {
        Some(self.connector.as_ref()?.socket)
    }

    /// The last dial failed. It gets no calls while another address is up.
    pub(super) fn is_down(&self) -> bool {
        self.connector.as_ref().is_some_and(|connector| connector.is_down())
    }

    pub(super) fn state(&self) -> HostState {
        if self.is_down() {
            return HostState::Unreachable;
        }
        self.standing.ejected_for().map_or(HostState::Up, HostState::Ejected)
    }

    fn was_just_tried(&self) -> bool {
        self.connector.as_ref().is_some_and(|connector| connector.since_last_try() < DOWN_FOR)
    }

    fn is_of_family(&self, other: &Self) -> bool {
        self.socket().map(|socket| socket.is_ipv4()) == other.socket().map(|socket| socket.is_ipv4())
    }

    /// `first` is the resolver's first choice.
    fn fitness(&self, first: &Self) -> Fitness {
        if self.is_down() {
            Fitness::Down
        } else if self.standing.is_ejected() {
            Fitness::Ejected
        } else if self.is_of_family(first) {
            Fitness::Fit
        } else {
            Fitness::Spare
        }
    }
}

#[derive(Default)]
pub(super) struct Endpoints {
    current: ArcSwap<Vec<Arc<Endpoint>>>,
    balancer: LeastLoad,
}

/// How a host stands, going by its best addresses.
pub(crate) struct Condition {
    pub(crate) fitness: Fitness,
    pub(crate) is_suspect: bool,
}

impl Endpoints {
    pub(super) fn standing_in(transport: Arc<dyn Transport>) -> Self {
        let endpoint = Endpoint {
            connector: None,
            http1: transport.clone(),
            http2: transport,
            load: AtomicUsize::new(0),
            standing: Standing::default(),
        };
        Self { current: ArcSwap::from_pointee(vec![Arc::new(endpoint)]), balancer: LeastLoad::default() }
    }

    pub(super) fn all(&self) -> Arc<Vec<Arc<Endpoint>>> {
        self.current.load_full()
    }

    /// An address that stays keeps its connections and its standing.
    pub(super) fn replace(&self, mut found: Vec<SocketAddr>, origin: &Arc<Origin>) {
        found.truncate(MAX_ADDRESSES);
        origin.address_count.store(found.len(), Relaxed);
        self.current.rcu(|old| {
            let endpoint = |&socket: &SocketAddr| match old.iter().find(|known| known.socket() == Some(socket)) {
                Some(known) => known.clone(),
                None => Arc::new(Endpoint::at(socket, origin)),
            };
            found.iter().map(endpoint).collect::<Vec<_>>()
        });
    }

    pub(super) fn pick(&self, passed_over: &[Arc<Endpoint>], tried: &Tried) -> Option<Arc<Endpoint>> {
        let all = self.current.load();
        if let [only] = &all[..]
            && passed_over.is_empty()
        {
            return Some(only.clone());
        }
        let is_left = |endpoint: &Endpoint| passed_over.iter().all(|other| other.socket() != endpoint.socket());
        let left = all.iter().enumerate().filter(|(_, endpoint)| is_left(endpoint));
        let candidates = left.map(|(index, endpoint)| Candidate {
            index,
            fitness: endpoint.fitness(&all[0]),
            load: endpoint.load.load(Relaxed),
            is_suspect: endpoint.standing.is_suspect(),
        });
        let index = balance::choose(&self.balancer, candidates, tried)?;
        Some(all[index].clone())
    }

    pub(super) fn condition(&self) -> Condition {
        let all = self.current.load();
        let mut best = Condition { fitness: Fitness::Down, is_suspect: false };
        for endpoint in all.iter() {
            let fitness = endpoint.fitness(&all[0]);
            if fitness < best.fitness {
                best = Condition { fitness, is_suspect: false };
            }
            if fitness == best.fitness {
                best.is_suspect |= endpoint.standing.is_suspect();
            }
        }
        // Only a call finds out that a dead host is back.
        let is_worth_a_try = best.fitness == Fitness::Down && !all.iter().any(|endpoint| endpoint.was_just_tried());
        if best.fitness == Fitness::Spare || is_worth_a_try {
            best.fitness = Fitness::Fit;
        }
        best
    }

    /// Whether some address that gets calls is not failing them, or none has been looked up yet.
    pub(super) fn has_well_one(&self) -> bool {
        let all = self.current.load();
        let reachable = || all.iter().filter(|endpoint| !endpoint.is_down());
        let Some(first) = reachable().next() else { return all.is_empty() };
        reachable().any(|endpoint| endpoint.is_of_family(first) && endpoint.standing.is_well())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::upstream::{
        Address, Dialer,
        balance::{Eject, Verdict},
        pool::Sharing,
    };

    const TWO: [&str; 2] = ["127.0.0.1:1", "127.0.0.1:2"];
    const BOTH_FAMILIES: [&str; 2] = ["[::1]:6", "127.0.0.1:4"];

    fn endpoints(addresses: [&str; 2]) -> Endpoints {
        let dialer = Dialer {
            timeout: Duration::ZERO,
            protocol: Protocol::Http1,
            preserve_case: false,
            #[cfg(feature = "tls")]
            tls: None,
        };
        let origin = Origin {
            address: Address::parse("localhost").unwrap(),
            dialer,
            sharing: Sharing::PerLoop,
            uploads: Default::default(),
            address_count: AtomicUsize::new(0),
        };
        let endpoints = Endpoints::default();
        endpoints.replace(addresses.map(|address| address.parse().unwrap()).into(), &Arc::new(origin));
        endpoints
    }

    fn picks(endpoints: &Endpoints) -> [u16; 4] {
        [(); 4].map(|()| endpoints.pick(&[], &Tried::default()).unwrap().socket().unwrap().port())
    }

    fn eject(endpoints: &Endpoints, index: usize) {
        for _ in 0..5 {
            endpoints.all()[index].standing.note(Verdict::Failed, Eject::new(None));
        }
    }

    #[test]
    fn calls_one_after_another_take_the_addresses_in_turn() {
        assert_eq!(picks(&endpoints(TWO)), [1, 2, 1, 2]);
    }

    #[test]
    fn the_other_family_is_used_only_while_the_first_is_down() {
        let endpoints = endpoints(BOTH_FAMILIES);
        assert_eq!(picks(&endpoints), [6; 4]);
        endpoints.all()[0].connector.as_ref().unwrap().mark_down();
        assert_eq!(picks(&endpoints), [4; 4]);
    }

    #[tokio::test(start_paused = true)]
    async fn an_ejected_address_is_passed_over_until_its_time_is_up() {
        let endpoints = endpoints(TWO);
        eject(&endpoints, 0);
        assert_eq!(picks(&endpoints), [2; 4]);
        tokio::time::advance(Duration::from_secs(10)).await;
        assert_eq!(picks(&endpoints), [1, 2, 1, 2]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_host_is_ejected_only_when_all_its_addresses_are() {
        let endpoints = endpoints(TWO);
        eject(&endpoints, 0);
        assert_eq!(endpoints.condition().fitness, Fitness::Fit);
        eject(&endpoints, 1);
        assert_eq!(endpoints.condition().fitness, Fitness::Ejected);
    }

    #[test]
    fn an_address_that_gets_no_calls_does_not_make_its_host_well() {
        let endpoints = endpoints(BOTH_FAMILIES);
        endpoints.all()[0].standing.note(Verdict::Failed, None);
        assert!(!endpoints.has_well_one());
    }
}
