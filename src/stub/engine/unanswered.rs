//! The requests in the journal that no stub took, and that none would take now either.

use serde::Serialize;

use super::Engine;
use crate::{
    data::redact,
    stub::{mapping::Mapping, matching::Difference, values::request::ReceivedRequest},
};

/// The console asks every second, so only this many of the latest are looked at, and fewer are compared in full.
const MAX_CHECKED: usize = 1000;
const MAX_COMPARED: usize = 50;
const MAX_EXPLAINED: usize = 10;

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Unanswered {
    /// The latest, of which no two are alike.
    requests: Vec<Explained>,
    /// Those that are neither among them nor like one, or that were not looked at.
    others: usize,
    /// All the requests in the journal.
    total: usize,
    request_journal_disabled: bool,
}

/// It holds no credential.
#[derive(PartialEq, Serialize)]
struct Explained {
    method: String,
    url: String,
    closest: Option<String>,
    differences: Vec<Difference>,
}

impl Engine {
    pub(crate) fn unanswered(&self) -> Unanswered {
        let entries = self.journal.lock().entries();
        let mut found = Unanswered {
            total: entries.len(),
            request_journal_disabled: self.options.max_journal_entries == 0,
            ..Unanswered::default()
        };
        let mut compared = 0;
        for (place, entry) in entries.iter().rev().filter(|entry| entry.mapping.is_none()).enumerate() {
            if place < MAX_CHECKED && self.would_take(&entry.received) {
                continue;
            }
            if place >= MAX_CHECKED || compared == MAX_COMPARED || found.requests.len() == MAX_EXPLAINED {
                found.others += 1;
                continue;
            }
            compared += 1;
            let explained = self.explain(&entry.received);
            if !found.requests.contains(&explained) {
                found.requests.push(explained);
            }
        }
        found
    }

    /// Unlike `choose`, it moves no scenario on.
    fn would_take(&self, received: &ReceivedRequest) -> bool {
        let index = self.index.read();
        let states = self.states.load();
        let fits = |mapping: &Mapping| states.are_in(&mapping.requires) && mapping.pattern.matches(received);
        index.find(received, fits).is_some()
    }

    fn explain(&self, received: &ReceivedRequest) -> Explained {
        let mut explained = Explained {
            method: received.method.to_string(),
            url: redact::url(&received.url).into_owned(),
            closest: None,
            differences: Vec::new(),
        };
        if let Some(miss) = self.near_misses(received).into_iter().next() {
            explained.closest = Some(miss.mapping.describe());
            explained.differences = miss.differences;
        }
        explained
    }
}
