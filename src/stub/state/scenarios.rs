//! The state that each scenario is in.

use std::collections::BTreeMap;

pub(crate) const STARTED: &str = "Started";

/// A snapshot. A transition replaces it whole, which is what makes transitions atomic.
#[derive(Clone, Default)]
pub(crate) struct Scenarios(pub(crate) BTreeMap<String, String>);

impl Scenarios {
    pub(crate) fn get(&self, scenario: &str) -> &str {
        self.0.get(scenario).map_or(STARTED, String::as_str)
    }

    pub(crate) fn are_in(&self, required: &[(String, String)]) -> bool {
        required.iter().all(|(scenario, state)| self.get(scenario) == state)
    }

    pub(crate) fn with(&self, changes: &[(String, String)]) -> Self {
        Self(self.0.clone().into_iter().chain(changes.iter().cloned()).collect())
    }
}
