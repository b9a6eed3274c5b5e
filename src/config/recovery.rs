//! Reading on past a mistake, without reporting those that merely follow from it.

use super::{Section, mistake};
use crate::{Error, Result};

/// Without one of these, the rest of a table means nothing.
const ESSENTIAL: [&str; 2] = ["kind", "adapters"];

impl Section<'_> {
    /// Reads the table, again and again, each time without the key that was at fault. Every mistake is reported.
    pub(crate) fn recover<T>(&self, mut read: impl FnMut() -> Result<T>) -> Option<T> {
        let known = self.asked.borrow().len();
        let mut found = Vec::new();
        let result = loop {
            let error = match read() {
                Ok(value) => break Some(value),
                Err(error) => error,
            };
            let key = self.key_at_fault(&error);
            let follows = self.follows_from_others(&error, key);
            let dispensable = key.filter(|key| !ESSENTIAL.contains(key));
            if let Some(key) = dispensable {
                self.set_aside(key, suggestion(&error));
            }
            if !follows {
                found.push((error, key));
            }
            if dispensable.is_none() {
                break None;
            }
            self.asked.borrow_mut().truncate(known);
        };
        // A misspelt key may come to light only after the mistake that it causes.
        for (error, key) in found {
            if !self.follows_from_misspelling(&error, key) {
                self.source.findings.report(error);
            }
        }
        result
    }

    /// Notes a mistake, so that reading can go on with the next table.
    pub(crate) fn report(&self, mistake: Error) {
        self.source.findings.report(mistake);
    }

    /// From now on the table reads as if it did not have the key.
    pub(crate) fn set_aside(&self, key: &str, meant: Option<String>) {
        let entry = self.offset_of_key(key).map(|offset| (offset, meant));
        self.source.findings.set_aside.borrow_mut().extend(entry);
    }

    /// Each key that is set aside, with the name that was probably meant.
    pub(super) fn keys_set_aside(&self) -> Vec<(String, Option<String>)> {
        let set_aside = self.source.findings.set_aside.borrow();
        if set_aside.is_empty() {
            return Vec::new();
        }
        let keys = self.table.into_iter().flat_map(|table| table.keys());
        keys.filter_map(|key| Some((key.to_string(), set_aside.get(&key.span().start)?.clone()))).collect()
    }

    fn key_at_fault(&self, error: &Error) -> Option<&str> {
        let key = mistake::entry_at(self.table?, error.place()?.offset)?;
        self.offset_of_key(key).map(|_| key)
    }

    fn follows_from_others(&self, error: &Error, key: Option<&str>) -> bool {
        let is_vague = key.is_none() && !self.keys_set_aside().is_empty();
        let mut names = self.suspects_besides(key).map(|(written, meant)| meant.unwrap_or(written));
        !is_unknown_key(error) && (is_vague || names.any(|name| quotes(error, &name)))
    }

    fn follows_from_misspelling(&self, error: &Error, key: Option<&str>) -> bool {
        let mut names = self.suspects_besides(key).filter_map(|(_, meant)| meant);
        !is_unknown_key(error) && names.any(|name| quotes(error, &name))
    }

    /// The other keys that are at fault, each with the name that was probably meant.
    fn suspects_besides(&self, key: Option<&str>) -> impl Iterator<Item = (String, Option<String>)> {
        let suspects = self.keys_set_aside().into_iter().chain(self.suspects.iter().cloned());
        suspects.filter(move |(written, _)| Some(&**written) != key)
    }
}

fn quotes(error: &Error, name: &str) -> bool {
    error.message().contains(&format!("`{name}`"))
}

fn is_unknown_key(error: &Error) -> bool {
    error.message().contains(": unknown key `")
}

fn suggestion(error: &Error) -> Option<String> {
    if !is_unknown_key(error) {
        return None;
    }
    let (_, rest) = error.message().split_once("did you mean `")?;
    rest.split('`').next().map(String::from)
}
