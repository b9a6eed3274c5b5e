//! Which of several hosts, or of a name's several addresses, gets a call.

mod by_hash;
mod least_load;
mod standing;

use smallvec::SmallVec;

use super::outgoing::Tried;

pub(super) use self::{
    by_hash::ByHash,
    least_load::LeastLoad,
    standing::{Eject, Standing, Verdict},
};

pub(super) trait Balancer: Send + Sync {
    /// Picks among two or more that are equally fit, and gives that one's `index`.
    fn pick(&self, candidates: &[Candidate], round: Round) -> usize;
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Round {
    First,
    /// A retry, a hedge or a failover.
    Again,
}

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fitness {
    Fit,
    /// An address of the family that the resolver put second. IPv4 and IPv6 are most often the same servers.
    Spare,
    Ejected,
    /// It cannot be reached, or fails its health check.
    Down,
}

#[derive(Clone, Copy)]
pub(super) struct Candidate {
    /// Its place among the upstream's hosts, or the host's addresses.
    pub(super) index: usize,
    pub(super) fitness: Fitness,
    pub(super) load: usize,
    /// It has failed lately, so a low load may only mean that it fails fast.
    pub(super) is_suspect: bool,
}

/// Has the balancer pick among the fittest, however unfit they are, and for a retry among those not tried yet.
pub(super) fn choose(balancer: &dyn Balancer, all: impl Iterator<Item = Candidate>, tried: &Tried) -> Option<usize> {
    let rank = |candidate: &Candidate| (candidate.fitness, tried.contains(candidate.index));
    let mut best = SmallVec::<[Candidate; 8]>::new();
    for candidate in all {
        match best.first().map(rank) {
            Some(known) if known < rank(&candidate) => continue,
            Some(known) if known > rank(&candidate) => best.clear(),
            _ => {}
        }
        best.push(candidate);
    }
    let round = if tried.is_empty() { Round::First } else { Round::Again };
    let picked = match &best[..] {
        [] => return None,
        [only] => only.index,
        several => balancer.pick(several, round),
    };
    tried.insert(picked);
    Some(picked)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fit(index: usize, load: usize) -> Candidate {
        Candidate { index, fitness: Fitness::Fit, load, is_suspect: false }
    }

    fn picks(all: &[Candidate]) -> Vec<usize> {
        let balancer = LeastLoad::default();
        (0..6).map(|_| choose(&balancer, all.iter().copied(), &Tried::default()).unwrap()).collect()
    }

    #[test]
    fn equals_take_turns() {
        assert_eq!(picks(&[fit(0, 0), fit(1, 0)]), [0, 1, 0, 1, 0, 1]);
    }

    #[test]
    fn the_least_loaded_wins() {
        assert_eq!(picks(&[fit(0, 4), fit(1, 1), fit(2, 4)]), [1; 6]);
    }

    #[test]
    fn a_suspect_wins_only_in_its_turn() {
        let suspect = Candidate { is_suspect: true, ..fit(1, 0) };
        assert_eq!(picks(&[fit(0, 4), suspect, fit(2, 4)]), [0, 1, 2, 0, 1, 2]);
    }

    #[test]
    fn a_suspect_does_not_get_the_turns_of_the_ejected() {
        let suspect = |index, load| Candidate { is_suspect: true, ..fit(index, load) };
        let ejected = Candidate { fitness: Fitness::Ejected, ..fit(2, 0) };
        assert_eq!(picks(&[suspect(0, 4), suspect(1, 0), ejected]), [0, 1, 0, 1, 0, 1]);
    }

    #[test]
    fn if_all_are_ejected_all_are_used() {
        let ejected = |index| Candidate { fitness: Fitness::Ejected, ..fit(index, 0) };
        assert_eq!(picks(&[ejected(0), ejected(1)]), [0, 1, 0, 1, 0, 1]);
    }

    #[test]
    fn retries_do_not_bring_a_suspects_turn_sooner() {
        let all = [Candidate { is_suspect: true, ..fit(0, 0) }, fit(1, 0), fit(2, 0)];
        let balancer = LeastLoad::default();
        let mut failures = 0;
        for _ in 0..30 {
            let tried = Tried::default();
            while choose(&balancer, all.into_iter(), &tried) == Some(0) {
                failures += 1;
            }
        }
        assert_eq!(failures, 10);
    }
}
