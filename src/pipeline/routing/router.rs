//! An index of routes, so that thousands cost about what ten do.
//!
//! Each regex is filed under the rarest piece of text that it requires. One Aho-Corasick pass over
//! the path then names the few regexes worth running, whether they are anchored or not.

use std::collections::HashMap;

use aho_corasick::AhoCorasick;
use http::{HeaderName, Method, request::Parts};
use indexmap::{IndexMap, IndexSet};
use smallvec::SmallVec;

use super::{Captures, Matcher};

pub(crate) struct Router<T> {
    entries: Vec<(Matcher, T)>,
    literals: Option<AhoCorasick>,
    entries_by_literal: Vec<Vec<usize>>,
    unindexed: Vec<usize>,
}

impl<T> Router<T> {
    /// Entries are tried in the order given.
    pub(crate) fn new(entries: Vec<(Matcher, T)>) -> Self {
        let patterns = || {
            let numbered = entries.iter().enumerate();
            numbered.flat_map(|(index, (matcher, _))| matcher.patterns.iter().map(move |pattern| (index, pattern)))
        };
        let mut uses = HashMap::<&[u8], usize>::new();
        for literal in patterns().flat_map(|(_, pattern)| &pattern.literals) {
            *uses.entry(literal).or_default() += 1;
        }
        let (mut filed, mut unindexed) = (IndexMap::<&[u8], Vec<usize>>::new(), Vec::new());
        for (index, pattern) in patterns() {
            match pattern.literals.iter().min_by_key(|literal| (uses[&literal[..]], usize::MAX - literal.len())) {
                Some(literal) => filed.entry(literal).or_default().push(index),
                None => unindexed.push(index),
            }
        }
        let literals =
            (!filed.is_empty()).then(|| AhoCorasick::builder().prefilter(false).build(filed.keys()).ok()).flatten();
        if literals.is_none() {
            unindexed = (0..entries.len()).collect();
        }
        let entries_by_literal = filed.into_values().collect();
        Self { entries, literals, entries_by_literal, unindexed }
    }

    /// Every entry that takes the method and path, in order, with its rank and captures.
    pub(crate) fn matches(&self, method: &Method, path: &str) -> impl Iterator<Item = (usize, &T, Captures)> {
        self.candidates(path).into_iter().filter_map(move |index| {
            let (matcher, value) = &self.entries[index];
            Some((index, value, matcher.takes_method(method).then(|| matcher.captures(path))??))
        })
    }

    /// The first entry whose `match` holds too. `vary` gets the headers on which that depended.
    pub(crate) fn first(&self, head: &Parts, path: &str, vary: &mut Vec<HeaderName>) -> Option<(usize, &T, Captures)> {
        self.matches(&head.method, path).find(|(rank, ..)| {
            self.entries[*rank].0.conditions.as_ref().is_none_or(|conditions| {
                vary.extend(conditions.headers.iter().map(|(name, _)| name.clone()));
                conditions.hold_for(head)
            })
        })
    }

    /// The methods with which the request would be taken, if an endpoint is among those that take it.
    pub(crate) fn allowed_methods(&self, head: &Parts) -> Option<IndexSet<&str>> {
        let path = head.uri.path();
        let takes = |matcher: &&Matcher| {
            matcher.captures(path).is_some() && matcher.conditions.as_ref().is_none_or(|all| all.hold_for(head))
        };
        let takers: Vec<_> = self.candidates(path).iter().map(|&index| &self.entries[index].0).filter(takes).collect();
        let listed = takers.iter().flat_map(|matcher| matcher.route.methods.iter().flatten());
        let methods = listed.flat_map(|method| [Some(method.as_str()), (method == Method::GET).then_some("HEAD")]);
        takers.iter().any(|matcher| matcher.endpoint().is_some()).then(|| methods.flatten().collect())
    }

    fn candidates(&self, path: &str) -> SmallVec<[usize; 8]> {
        let mut found = SmallVec::<[usize; 8]>::new();
        for hit in self.literals.iter().flat_map(|literals| literals.find_overlapping_iter(path)) {
            if !found.contains(&hit.pattern().as_usize()) {
                found.push(hit.pattern().as_usize());
            }
        }
        let mut candidates = SmallVec::<[usize; 8]>::from_slice(&self.unindexed);
        candidates.extend(found.iter().flat_map(|&literal| self.entries_by_literal[literal].iter().copied()));
        candidates.sort_unstable();
        candidates.dedup();
        candidates
    }

    pub(crate) fn entries(&self) -> &[(Matcher, T)] {
        &self.entries
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Route;

    #[test]
    fn the_index_finds_exactly_what_trying_every_regex_finds() {
        let mut rng = fastrand::Rng::with_seed(7);
        let pieces = ["/a", "/ab", "/b", r"/\d+", "(/c)?", "(/a|/b)", "/*", "(?i:/A)", "(/ab)+", ".*"];
        for _ in 0..20 {
            let mut regex = || {
                let middle: String = (0..rng.usize(1..4)).map(|_| rng.choice(pieces).unwrap()).collect();
                format!("{}{middle}{}", rng.choice(["", "^"]).unwrap(), rng.choice(["", "$"]).unwrap())
            };
            let sources: Vec<String> = (0..15).map(|_| regex()).collect();
            let plain: Vec<_> = sources.iter().map(|source| regex::Regex::new(source).unwrap()).collect();
            let router =
                Router::new(sources.iter().map(|source| (Matcher::new(Route::new(source)).unwrap(), ())).collect());
            for _ in 0..50 {
                let path: String =
                    (0..rng.usize(1..5)).map(|_| rng.choice(["/a", "/ab", "/b", "/c", "/7"]).unwrap()).collect();
                let found: Vec<_> = router.matches(&Method::GET, &path).map(|(rank, ..)| rank).collect();
                let expected: Vec<_> = (0..plain.len()).filter(|&rank| plain[rank].is_match(&path)).collect();
                assert_eq!(found, expected, "{path} against {sources:?}");
            }
        }
    }
}
