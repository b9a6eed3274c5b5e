//! Ordered expectations: which stubs have had their request, and what came that should not have.

use std::{collections::HashSet, sync::Arc};

use crate::stub::{mapping::Mapping, values::request::ReceivedRequest};

const MAX_FAULTS: usize = 200;

#[derive(Default)]
pub(crate) struct Expectations {
    met: HashSet<String>,
    faults: Vec<String>,
    left_out: usize,
}

impl Expectations {
    /// The first expected stub that fits and is still waiting. It outranks all others, so that equal
    /// requests can get different answers in turn.
    pub(crate) fn waiting<'m>(
        &self,
        expected: &'m [Arc<Mapping>],
        fits: impl Fn(&Mapping) -> bool,
    ) -> Option<&'m Arc<Mapping>> {
        expected.iter().find(|mapping| !self.met.contains(&mapping.id) && fits(mapping))
    }

    /// For a request that an expected stub answered.
    pub(crate) fn note_met(&mut self, expected: &[Arc<Mapping>], mapping: &Mapping, received: &ReceivedRequest) {
        let next = self.waiting(expected, |_| true);
        self.met.retain(|id| expected.iter().any(|mapping| mapping.id == *id));
        if !self.met.insert(mapping.id.clone()) {
            self.note_unexpected(received);
        } else if let Some(next) = next.filter(|next| next.id != mapping.id) {
            self.note(|| {
                format!("out of order: {} {:.500} came before {}", received.method, received.url, next.describe())
            });
        }
    }

    pub(crate) fn note_unexpected(&mut self, received: &ReceivedRequest) {
        self.note(|| format!("unexpected: {} {:.500}", received.method, received.url));
    }

    fn note(&mut self, fault: impl FnOnce() -> String) {
        if self.faults.len() < MAX_FAULTS { self.faults.push(fault()) } else { self.left_out += 1 }
    }

    /// One line for each thing that is wrong.
    pub(crate) fn report(&self, expected: &[Arc<Mapping>]) -> Vec<String> {
        let missed = expected
            .iter()
            .filter(|mapping| !self.met.contains(&mapping.id))
            .map(|mapping| format!("missed: {}", mapping.describe()));
        self.faults
            .iter()
            .cloned()
            .chain((self.left_out > 0).then(|| format!("and {} more", self.left_out)))
            .chain(missed)
            .collect()
    }
}
