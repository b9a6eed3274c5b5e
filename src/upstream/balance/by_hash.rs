//! The balancer that gives one value the same host for as long as that is among the candidates.

use super::{Balancer, Candidate, Round};
use crate::data::rendezvous;

pub(crate) struct ByHash<'a> {
    pub(crate) hash: u64,
    /// The hash of each host's URL.
    pub(crate) seeds: &'a [u64],
}

impl Balancer for ByHash<'_> {
    fn pick(&self, candidates: &[Candidate], _: Round) -> usize {
        let indexes = candidates.iter().map(|candidate| candidate.index);
        indexes.max_by_key(|index| rendezvous::score(self.hash, self.seeds[*index])).unwrap_or_default()
    }
}
