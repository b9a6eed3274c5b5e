//! An index of routes, so that thousands cost about what ten do.
//!
//! Each regex is filed under the rarest piece of text that it requires. One Aho-Corasick pass over
//! the path then names the few regexes worth running, whether they are anchored or not. Many routes
//! that share a path are filed under their `match` as well.

use std::collections::HashMap;

use aho_corasick::AhoCorasick;
use http::{HeaderName, Method, request::Parts};
use indexmap::{IndexMap, IndexSet};
use smallvec::SmallVec;

use super::{Asker, Captures, Conditions, Matcher, condition_index::ConditionIndex};

/// Trying this many routes costs less than looking them up.
const MAX_TRIED_IN_TURN: usize = 4;

type Ranks = SmallVec<[usize; 8]>;

pub(crate) struct Router<T> {
    entries: Vec<(Matcher, T)>,
    literals: Option<AhoCorasick>,
    shelves_by_literal: Vec<Shelf>,
    unindexed: Shelf,
}

/// The entries that are filed under one piece of text.
struct Shelf {
    /// These are tried whatever the request has.
    plain: Vec<usize>,
    /// The others, and their index.
    conditional: Option<Box<(Vec<usize>, ConditionIndex)>>,
}

impl Shelf {
    /// A route is left to the index if it requires something, and follows enough routes of its path and methods.
    ///
    /// The first of them to test each set of headers stays plain. So a request still passes one for each header
    /// that it would have been tested on, and `Vary` is the same as if all were tried.
    fn new<T>(ranks: Vec<usize>, entries: &[(Matcher, T)]) -> Self {
        let mut plain = Vec::new();
        let mut conditional: Vec<(usize, &Conditions)> = Vec::new();
        let mut seen = HashMap::<_, usize>::new();
        for rank in ranks {
            let matcher = &entries[rank].0;
            let Some(conditions) = matcher.conditions.as_deref().filter(|all| all.requires_something()) else {
                plain.push(rank);
                continue;
            };
            let headers: Vec<_> = conditions.tested_headers().collect();
            let route = &matcher.route;
            let likeness =
                (&route.patterns, matcher.endpoint().is_some(), &route.methods, matcher.is_internal, headers);
            let alike = seen.entry(likeness).or_default();
            *alike += 1;
            if *alike > MAX_TRIED_IN_TURN {
                conditional.push((rank, conditions));
            } else {
                plain.push(rank);
            }
        }
        if conditional.is_empty() {
            return Self { plain, conditional: None };
        }
        let ranks = conditional.iter().map(|(rank, _)| *rank).collect();
        Self { plain, conditional: Some(Box::new((ranks, ConditionIndex::new(&conditional)))) }
    }

    /// With a `head`, leaves out routes whose `match` cannot hold for it.
    fn add_candidates(&self, head: Option<&Parts>, candidates: &mut Ranks) {
        candidates.extend_from_slice(&self.plain);
        let Some((all, index)) = self.conditional.as_deref() else { return };
        match head {
            Some(head) => candidates.extend(index.candidates(head)),
            None => candidates.extend_from_slice(all),
        }
    }
}

impl<T> Router<T> {
    /// Entries are tried in the order given.
    pub(crate) fn new(entries: Vec<(Matcher, T)>) -> Self {
        let patterns = || {
            let numbered = entries.iter().enumerate();
            numbered.flat_map(|(rank, (matcher, _))| matcher.patterns.iter().map(move |pattern| (rank, pattern)))
        };
        let mut uses = HashMap::<&[u8], usize>::new();
        for literal in patterns().flat_map(|(_, pattern)| &pattern.literals) {
            *uses.entry(literal).or_default() += 1;
        }
        let mut filed = IndexMap::<&[u8], Vec<usize>>::new();
        let mut unindexed = Vec::new();
        for (rank, pattern) in patterns() {
            match pattern.literals.iter().min_by_key(|literal| (uses[&literal[..]], usize::MAX - literal.len())) {
                Some(literal) => filed.entry(literal).or_default().push(rank),
                None => unindexed.push(rank),
            }
        }
        let literals =
            if filed.is_empty() { None } else { AhoCorasick::builder().prefilter(false).build(filed.keys()).ok() };
        if literals.is_none() {
            unindexed = (0..entries.len()).collect();
        }
        let shelves_by_literal = filed.into_values().map(|ranks| Shelf::new(ranks, &entries)).collect();
        let unindexed = Shelf::new(unindexed, &entries);
        Self { entries, literals, shelves_by_literal, unindexed }
    }

    /// Every entry that takes the method and path, in order, with its rank and captures.
    pub(crate) fn matches(&self, method: &Method, path: &str) -> impl Iterator<Item = (usize, &T, Captures)> {
        self.candidates(path, None).into_iter().filter_map(move |rank| {
            let (matcher, value) = &self.entries[rank];
            if matcher.takes_method(method) { Some((rank, value, matcher.captures(path)?)) } else { None }
        })
    }

    /// The first entry whose `match` holds too. `vary` gets the headers on which that depended.
    pub(crate) fn first(
        &self,
        asker: Asker,
        head: &Parts,
        path: &str,
        vary: &mut Vec<HeaderName>,
    ) -> Option<(usize, &T, Captures)> {
        self.first_for(asker, &head.method, head, path, vary)
    }

    /// What would take the request, had it this method and path.
    pub(crate) fn taker(&self, method: &Method, head: &Parts, path: &str) -> Option<(&T, Captures)> {
        let (_, value, captures) = self.first_for(Asker::Client, method, head, path, &mut Vec::new())?;
        Some((value, captures))
    }

    fn first_for(
        &self,
        asker: Asker,
        method: &Method,
        head: &Parts,
        path: &str,
        vary: &mut Vec<HeaderName>,
    ) -> Option<(usize, &T, Captures)> {
        for &rank in &self.candidates(path, Some(head)) {
            let (matcher, value) = &self.entries[rank];
            if !matcher.takes_method(method) || !matcher.exists_for(asker) {
                continue;
            }
            let Some(captures) = matcher.captures(path) else { continue };
            if let Some(conditions) = &matcher.conditions {
                vary.extend(conditions.tested_headers());
                if !conditions.hold_for(head) {
                    continue;
                }
            }
            return Some((rank, value, captures));
        }
        None
    }

    /// The methods with which the request would be taken, if an endpoint is among those that take it.
    pub(crate) fn allowed_methods(&self, head: &Parts) -> Option<IndexSet<&str>> {
        let path = head.uri.path();
        let mut methods = IndexSet::new();
        let mut has_endpoint = false;
        for rank in self.candidates(path, Some(head)) {
            let matcher = &self.entries[rank].0;
            if matcher.is_internal || matcher.is_disabled {
                continue;
            }
            if matcher.captures(path).is_none() || matcher.conditions.as_ref().is_some_and(|all| !all.hold_for(head)) {
                continue;
            }
            has_endpoint |= matcher.endpoint().is_some();
            for method in matcher.route.methods.iter().flatten() {
                methods.insert(method.as_str());
                if method == Method::GET {
                    methods.insert("HEAD");
                }
            }
        }
        has_endpoint.then_some(methods)
    }

    /// Whether some entry takes the method and path from a client, whatever its `match`.
    pub(crate) fn takes(&self, method: &Method, path: &str) -> bool {
        let takes = |matcher: &Matcher| {
            !matcher.is_internal && matcher.takes_method(method) && matcher.captures(path).is_some()
        };
        // Each route in an index has a plain one of its path and methods before it.
        let shelves = self.literals_in(path).into_iter().map(|literal| &self.shelves_by_literal[literal]);
        shelves.chain([&self.unindexed]).flat_map(|shelf| &shelf.plain).any(|&rank| takes(&self.entries[rank].0))
    }

    fn candidates(&self, path: &str, head: Option<&Parts>) -> Ranks {
        let mut candidates = Ranks::new();
        self.unindexed.add_candidates(head, &mut candidates);
        for &literal in &self.literals_in(path) {
            self.shelves_by_literal[literal].add_candidates(head, &mut candidates);
        }
        candidates.sort_unstable();
        candidates.dedup();
        candidates
    }

    #[inline]
    fn literals_in(&self, path: &str) -> SmallVec<[usize; 8]> {
        let mut found = SmallVec::new();
        let Some(literals) = &self.literals else { return found };
        for hit in literals.find_overlapping_iter(path) {
            if !found.contains(&hit.pattern().as_usize()) {
                found.push(hit.pattern().as_usize());
            }
        }
        found
    }

    pub(crate) fn entries(&self) -> &[(Matcher, T)] {
        &self.entries
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Route, data::host_pattern::HostPattern, pipeline::routing::Expected};

    fn with_conditions(endpoint: &str, conditions: Conditions) -> (Matcher, ()) {
        let mut matcher = Matcher::for_endpoint(endpoint).unwrap();
        matcher.conditions = Some(conditions.into());
        (matcher, ())
    }

    fn random_conditions(rng: &mut fastrand::Rng) -> Conditions {
        let expected = |rng: &mut fastrand::Rng| match rng.usize(..6) {
            0 => Expected::Present(rng.bool()),
            _ => Expected::OneOf((0..rng.usize(1..3)).map(|_| rng.usize(..30).to_string()).collect()),
        };
        let mut conditions = Conditions::default();
        for _ in 0..rng.usize(..3) {
            let host = format!("{}T{}.test", rng.choice(["", "*."]).unwrap(), rng.usize(..30));
            conditions.hosts.extend(HostPattern::new(&host));
        }
        if rng.bool() {
            conditions.headers.push((rng.choice(["x-a", "x-b"]).unwrap().parse().unwrap(), expected(rng)));
        }
        if rng.bool() || conditions.hosts.is_empty() {
            conditions.parameters.push(("p".into(), expected(rng)));
        }
        conditions
    }

    fn random_head(rng: &mut fastrand::Rng) -> Parts {
        let uri = format!("{}?p={}&p=%3{}", rng.choice(["/a/1", "/a"]).unwrap(), rng.usize(..30), rng.usize(..10));
        let host = format!(
            "{}t{}.TEST{}",
            rng.choice(["", "a.b."]).unwrap(),
            rng.usize(..30),
            rng.choice(["", ".:80"]).unwrap()
        );
        let request = http::Request::get(uri).header("host", host).header("x-a", rng.usize(..30));
        request.header(rng.choice(["x-a", "x-b"]).unwrap(), rng.usize(..30)).body(()).unwrap().into_parts().0
    }

    #[test]
    fn the_index_of_conditions_gives_the_route_and_vary_that_trying_each_gives() {
        let mut rng = fastrand::Rng::with_seed(22);
        let endpoints = ["GET /a/{id}", "POST /a/{id}", "GET /a", "* /{*rest}"];
        for _ in 0..40 {
            let routes = (0..150).map(|_| with_conditions(rng.choice(endpoints).unwrap(), random_conditions(&mut rng)));
            let router = Router::new(routes.collect());
            for _ in 0..50 {
                let head = random_head(&mut rng);
                let mut tested = IndexSet::new();
                let expected = router.entries.iter().position(|(matcher, ())| {
                    let conditions = matcher.conditions.as_ref().unwrap();
                    if !matcher.takes_method(&head.method) || matcher.captures(head.uri.path()).is_none() {
                        return false;
                    }
                    tested.extend(conditions.headers.iter().map(|(name, _)| name.clone()));
                    conditions.hold_for(&head)
                });
                let mut vary = Vec::new();
                assert_eq!(
                    router.first(Asker::Client, &head, head.uri.path(), &mut vary).map(|(rank, ..)| rank),
                    expected
                );
                assert_eq!(IndexSet::<_>::from_iter(vary), tested);
            }
        }
    }

    #[test]
    fn few_of_many_tenants_are_tried() {
        let tenant = |number: usize| Conditions {
            hosts: Vec::from_iter(HostPattern::new("api.test")),
            parameters: vec![("tenant".into(), Expected::OneOf(vec![number.to_string()]))],
            ..Conditions::default()
        };
        let router = Router::new((0..1000).map(|number| with_conditions("GET /a", tenant(number))).collect());
        let head = http::Request::get("/a?tenant=999").header("host", "api.test").body(()).unwrap().into_parts().0;
        assert_eq!(router.candidates("/a", Some(&head))[..], [0, 1, 2, 3, 999]);
    }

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
