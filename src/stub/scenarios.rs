//! The state that each scenario is in.

use std::collections::BTreeMap;

pub(super) const STARTED: &str = "Started";

/// A snapshot. A transition replaces it whole, which is what makes transitions atomic.
#[derive(Clone, Default)]
pub(super) struct Scenarios(pub(super) BTreeMap<String, String>);

impl Scenarios {
    pub(super) fn get(&self, scenario: &str) -> &str {
        self.0.get(scenario).map_or(STARTED, String::as_str)
    }

    pub(super) fn are_in(&self, required: &[(String, String)]) -> bool {
        required.iter().all(|(scenario, state)| self.get(scenario) == state)
    }

    pub(super) fn with(&self, changes: &[(String, String)]) -> Self {
        Self(self.0.clone().into_iter().chain(changes.iter().cloned()).collect())
    }
}
