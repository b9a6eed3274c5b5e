//! The stubs that came closest to taking a request, and what differed.

use std::{fmt::Write, sync::Arc};

use serde_json::{Value, json};

use super::Engine;
use crate::{
    data::redact,
    stub::{mapping::Mapping, matching::Difference, values::request::ReceivedRequest},
};

/// Only this many stubs, those whose URLs start most like the request's, are compared in full.
const SHORTLIST: usize = 50;
const SHOWN: usize = 3;

pub(crate) struct NearMiss {
    pub(super) mapping: Arc<Mapping>,
    distance: f64,
    pub(super) differences: Vec<Difference>,
}

impl Engine {
    pub(crate) fn near_misses(&self, received: &ReceivedRequest) -> Vec<NearMiss> {
        let shared_start = |mapping: &Mapping| {
            mapping.pattern.url.written().bytes().zip(received.url.bytes()).take_while(|(a, b)| a == b).count()
        };
        let index = self.index.read();
        let mut candidates: Vec<_> = index
            .iter()
            .filter(|mapping| mapping.redirect.is_none())
            .map(|mapping| (usize::MAX - shared_start(mapping), mapping))
            .collect();
        if candidates.len() > SHORTLIST {
            candidates.select_nth_unstable_by_key(SHORTLIST, |(unlikeness, mapping)| (*unlikeness, mapping.rank));
        }
        let shortlist: Vec<_> = candidates.into_iter().take(SHORTLIST).map(|(_, mapping)| mapping.clone()).collect();
        drop(index);
        let mut misses: Vec<_> = shortlist.into_iter().map(|mapping| self.compare(mapping, received)).collect();
        misses.sort_by(|a, b| a.distance.total_cmp(&b.distance).then(a.mapping.rank.cmp(&b.mapping.rank)));
        misses.truncate(SHOWN);
        misses
    }

    fn compare(&self, mapping: Arc<Mapping>, received: &ReceivedRequest) -> NearMiss {
        let mut differences = mapping.pattern.differences(received);
        let states = self.states.load();
        for (scenario, state) in mapping.requires.iter().filter(|(scenario, state)| states.get(scenario) != state) {
            differences.push(Difference::new(&format!("scenario {scenario}"), state, states.get(scenario)));
        }
        differences.extend(mapping.is_disabled.then(|| Difference::new("stub", "enabled", "disabled")));
        let distance = Difference::distance(&differences);
        differences.iter_mut().for_each(Difference::mask);
        NearMiss { distance, differences, mapping }
    }

    /// The body of a 404.
    pub(crate) fn explain_miss(&self, received: &ReceivedRequest) -> String {
        let mut out = format!("Request was not matched: {} {}\n", received.method, redact::url(&received.url));
        let Some(closest) = self.near_misses(received).into_iter().next() else {
            return out + "There are no stub mappings.\n";
        };
        _ = writeln!(out, "\nClosest stub: {}", closest.mapping.describe());
        for Difference { field, expected, actual } in &closest.differences {
            _ = writeln!(out, "  {field} does not match\n    expected: {expected}\n    actual:   {actual}");
        }
        out
    }
}

impl NearMiss {
    pub(crate) fn to_json(&self, received: &ReceivedRequest, with_differences: bool) -> Value {
        let mut result = json!({ "distance": self.distance });
        if with_differences {
            result["differences"] = json!(self.differences);
        }
        json!({
            "request": received.to_json(),
            "stubMapping": self.mapping.to_json(),
            "matchResult": result,
        })
    }
}
