//! Warnings about a config that is valid, but unlikely to be what was meant.

use std::collections::HashMap;

use http::Method;

use crate::{
    Result,
    config::Section,
    data::template::{QUOTE_HINT, Reads},
    pipeline::{
        plan::{MergerPlan, Plan},
        routing::{Endpoint, Matcher},
    },
};

const METHODS: [Method; 5] = [Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE];

/// Paths that an endpoint takes, so unlike that a route which takes them all takes any.
pub(crate) fn samples(endpoint: &Endpoint) -> [String; 3] {
    [("1", ""), ("a-B_c", "a"), ("~.%20", "a/b.c/d/e/f/g/h/i/j/k")].map(|(one, rest)| endpoint.filled(one, rest))
}

pub(crate) fn warn(plan: &Plan, root: &Section<'_>) -> Result<()> {
    let mergers = root.child("mergers")?;
    let free = root.child("adapters")?;
    if plan.mergers.entries().is_empty() {
        mergers.warn("", "there is no merger, so every request gets 404");
    }
    let mut survey = Survey { plan, takers: HashMap::new() };
    for (rank, (matcher, merger)) in plan.mergers.entries().iter().enumerate() {
        let section = mergers.child(&merger.name)?;
        let found = [
            behind_heartbeat(plan, matcher, merger),
            shadowed(&mut survey, rank, matcher, merger),
            falls_through(&mut survey, rank, matcher, merger),
        ];
        let key = if matcher.endpoint().is_some() { "endpoint" } else { "route" };
        for warning in found.into_iter().flatten() {
            section.warn(key, warning);
        }
        lookalikes(&merger.reads, &section);
        for adapter in &merger.adapters {
            lookalikes(&adapter.reads, &section.child("adapters")?.child(&adapter.name)?);
        }
    }
    for (_, adapter) in plan.free_adapters.entries() {
        lookalikes(&adapter.reads, &free.child(&adapter.name)?);
    }
    Ok(())
}

fn lookalikes(reads: &Reads, section: &Section<'_>) {
    for text in &reads.lookalikes {
        section.warn(section.key_with(text), format!("`{text}` is plain text; {QUOTE_HINT}"));
    }
}

fn behind_heartbeat(plan: &Plan, matcher: &Matcher, merger: &MergerPlan) -> Option<String> {
    let path = plan.server.heartbeat()?;
    let is_hidden =
        !matcher.is_internal && matcher.takes_method(&Method::GET) && matcher.examples().any(|example| example == path);
    is_hidden.then(|| {
        format!("the merger `{}` never gets GET {path}, unless server.heartbeat is moved or false", merger.name)
    })
}

/// Finds the takers of each method and path once, however many routes share them.
struct Survey<'p> {
    plan: &'p Plan,
    takers: HashMap<(Method, String), Takers>,
}

/// The ranks of the routes that take one method and path, in order.
#[derive(Default)]
struct Takers {
    /// Those with no `match`.
    unconditional: Vec<usize>,
    /// Those with no guard that a request may get as far as.
    open: Vec<usize>,
    /// The same, without the endpoints that name this very method and path, and so are open on purpose.
    open_by_chance: Vec<usize>,
}

impl Survey<'_> {
    fn takers(&mut self, method: &Method, path: &str) -> &Takers {
        self.takers.entry((method.clone(), path.into())).or_insert_with(|| Takers::find(self.plan, method, path))
    }
}

impl Takers {
    fn find(plan: &Plan, method: &Method, path: &str) -> Self {
        let mut takers = Self::default();
        for (rank, merger, _) in plan.mergers.matches(method, path) {
            let matcher = &plan.mergers.entries()[rank].0;
            if matcher.is_internal {
                continue;
            }
            let is_harmless = matches!(&*merger.kind, "static" | "files") || !merger.is_enabled();
            if takers.unconditional.is_empty() && guard_key(merger).is_none() && !is_harmless {
                takers.open.push(rank);
                if matcher.route.methods.is_none() || matcher.endpoint().is_none_or(|endpoint| endpoint.takes_rest) {
                    takers.open_by_chance.push(rank);
                }
            }
            if matcher.conditions.is_none() {
                takers.unconditional.push(rank);
            }
        }
        takers
    }
}

fn shadowed(survey: &mut Survey<'_>, rank: usize, later: &Matcher, merger: &MergerPlan) -> Option<String> {
    let entries = survey.plan.mergers.entries();
    let methods = later.route.methods.as_deref().unwrap_or(&METHODS);
    let takes_all = |earlier: &Matcher| {
        let covers_paths = match later.endpoint() {
            Some(endpoint) => samples(endpoint).iter().all(|path| earlier.captures(path).is_some()),
            None => later.route.patterns.iter().all(|pattern| covers(earlier, pattern)),
        };
        covers_paths && methods.iter().all(|method| earlier.takes_method(method))
    };
    let takers = survey.takers(&methods[0], &later.examples().next()?);
    let before = takers.unconditional.iter().take_while(|other| **other < rank);
    let (_, earlier) = before.map(|other| &entries[*other]).find(|(matcher, _)| takes_all(matcher))?;
    Some(format!("the merger `{}` never answers, because `{}` takes all its requests first", merger.name, earlier.name))
}

/// Whether it is plain that every path which `pattern` matches, `earlier` matches too.
fn covers(earlier: &Matcher, pattern: &str) -> bool {
    let (start, is_anchored, rest) = split_literal(pattern);
    if is_anchored && rest == "$" {
        return earlier.captures(&start).is_some();
    }
    earlier.endpoint().is_none()
        && earlier.route.patterns.iter().any(|own| match split_literal(own) {
            _ if own == pattern => true,
            (_, _, rest) if !matches!(rest, "" | ".*" | ".*$" | "(.*)" | "(.*)$") => false,
            (text, ..) if text.is_empty() || text == "/" => true,
            (text, true, _) => is_anchored && start.starts_with(&text),
            (text, false, _) => start.contains(&text),
        })
}

/// The plain text that a regex starts with, whether it is anchored, and the rest of it.
fn split_literal(pattern: &str) -> (String, bool, &str) {
    let body = pattern.strip_prefix('^').unwrap_or(pattern);
    let special = body.find(|char| r"\.+*?()|[]{}^$".contains(char)).unwrap_or(body.len());
    // A repetition takes the character before it, and an alternation may do without the start altogether.
    let end = match body[special..].chars().next() {
        _ if body.contains('|') && !body.contains('(') => 0,
        Some('*' | '?' | '{') => body.floor_char_boundary(special.saturating_sub(1)),
        _ => special,
    };
    (body[..end].into(), body.len() < pattern.len(), &body[end..])
}

fn falls_through(survey: &mut Survey<'_>, rank: usize, guarded: &Matcher, merger: &MergerPlan) -> Option<String> {
    if guarded.is_internal {
        return None;
    }
    let key = guard_key(merger)?;
    let paths: Vec<_> = guarded.examples().collect();
    METHODS.iter().filter(|method| !guarded.takes_method(method) || guarded.conditions.is_some()).find_map(|method| {
        let is_match_missed = guarded.takes_method(method);
        let (path, open) = paths.iter().find_map(|path| Some((path, open_taker(survey, rank, method, path)?)))?;
        Some(format!(
            "the merger `{}` has `{key}`, but {method} {path}{} falls through to `{}`, which has none",
            merger.name,
            if is_match_missed { " that misses its `match`" } else { "" },
            open.name
        ))
    })
}

/// The key by which the merger keeps some callers out.
fn guard_key(merger: &MergerPlan) -> Option<&'static str> {
    let has_auth = merger.guard.as_ref().is_some_and(|guard| !guard.is_optional);
    if has_auth {
        return Some("auth");
    }
    if !merger.rules.is_empty() {
        return Some("require");
    }
    ["allow_ips", "deny_ips"].into_iter().find(|key| merger.stages.has(key))
}

/// A merger after `rank` that has no guard, and may get the request.
fn open_taker<'p>(survey: &mut Survey<'p>, rank: usize, method: &Method, path: &str) -> Option<&'p MergerPlan> {
    let entries = survey.plan.mergers.entries();
    let takers = survey.takers(method, path);
    let open = if entries[rank].0.takes_method(method) { &takers.open } else { &takers.open_by_chance };
    let next = open.get(open.partition_point(|other| *other <= rank))?;
    Some(&entries[*next].1)
}
