//! Reading on past a mistake, without reporting those that merely follow from it.

use super::{Section, mistake};
use crate::{Error, Result};

/// Without one of these, the rest of a table means nothing.
const ESSENTIAL: [&str; 2] = ["kind", "adapters"];

impl Section<'_> {
    /// Reads the table, again and again, each time without the key that was at fault. Every mistake is reported.
    pub(crate) fn recover<T>(&self, mut read: impl FnMut() -> Result<T>) -> Option<T> {
        let (known, mut found) = (self.asked.borrow().len(), Vec::new());
        let result = loop {
            let error = match read() {
                Ok(value) => break Some(value),
                Err(error) => error,
            };
            let key = self.key_at_fault(&error);
            let goes_on = key.is_some_and(|key| !ESSENTIAL.contains(&key));
            let follows = self.follows_from_others(&error, key, false);
            if let Some(key) = key.filter(|_| goes_on) {
                self.set_aside(key, suggestion(&error));
            }
            found.extend((!follows).then_some((error, key)));
            if !goes_on {
                break None;
            }
            self.asked.borrow_mut().truncate(known);
        };
        // A misspelt key may come to light only after the mistake that it causes.
        let own = found.into_iter().filter(|(error, key)| !self.follows_from_others(error, *key, true));
        own.for_each(|(error, _)| self.source.findings.report(error));
        result
    }

    /// Notes a mistake, so that reading can go on with the next table.
    #[cfg(feature = "cli")]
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
        let keys = self.table.filter(|_| !set_aside.is_empty()).into_iter().flat_map(|table| table.keys());
        keys.filter_map(|key| Some((key.to_string(), set_aside.get(&key.span().start)?.clone()))).collect()
    }

    fn key_at_fault(&self, error: &Error) -> Option<&str> {
        let key = mistake::entry_at(self.table?, error.place()?.offset)?;
        self.offset_of_key(key).map(|_| key)
    }

    fn follows_from_others(&self, error: &Error, key: Option<&str>, only_misspelt: bool) -> bool {
        let own = self.keys_set_aside();
        let suspects = own.iter().chain(&self.suspects).filter(|(written, _)| Some(&**written) != key);
        let mut names = suspects.filter_map(|(written, meant)| meant.as_ref().or((!only_misspelt).then_some(written)));
        let is_vague = key.is_none() && !own.is_empty() && !only_misspelt;
        !is_unknown_key(error) && (is_vague || names.any(|name| error.message().contains(&format!("`{name}`"))))
    }
}

fn is_unknown_key(error: &Error) -> bool {
    error.message().contains(": unknown key `")
}

fn suggestion(error: &Error) -> Option<String> {
    let (_, rest) = error.message().split_once("did you mean `").filter(|_| is_unknown_key(error))?;
    rest.split('`').next().map(String::from)
}
