//! Finds the merger that each `route` adapter reaches, and refuses what could never work.

use std::{collections::HashMap, sync::Arc};

use http::Method;

use crate::{
    Result,
    config::{Findings, Section},
    data::{template::Source, url_path},
    pipeline::{
        nested::route::MAX_DEPTH,
        plan::{AdapterPlan, Calls, MergerPlan, Plan},
        routing::{Matcher, Reach},
    },
};

pub(super) fn link(plan: &Plan, root: &Section<'_>, findings: &Findings) -> Result<()> {
    if plan.adapters().all(|adapter| adapter.calls != Calls::Route) {
        return Ok(());
    }
    let entries = plan.mergers.entries();
    let reaches: Vec<_> = entries.iter().map(|(matcher, _)| Reach::of(matcher)).collect();
    for (matcher, adapter) in plan.free_adapters.entries() {
        if let Err(why) = find_route(plan, &reaches, adapter, &[matcher]) {
            findings.report(root.child("adapters")?.child(&adapter.name)?.mistake("path", why));
        }
    }
    for merger in plan.distinct_mergers() {
        for adapter in merger.adapters.iter().filter(|adapter| adapter.calls == Calls::Route) {
            let own = entries.iter().filter(|(_, other)| Arc::ptr_eq(other, merger));
            let matchers: Vec<_> = own.map(|(matcher, _)| matcher).collect();
            if let Err(why) = find_route(plan, &reaches, adapter, &matchers) {
                findings.report(section_of(root, merger, adapter)?.mistake("path", why));
            }
        }
    }
    let mut search = Search { plan, root, chain: Vec::new(), heights: HashMap::new() };
    for merger in plan.distinct_mergers() {
        search.height(merger)?;
    }
    Ok(())
}

fn section_of<'s>(root: &Section<'s>, merger: &MergerPlan, adapter: &AdapterPlan) -> Result<Section<'s>> {
    root.child("mergers")?.child(&merger.name)?.child("adapters")?.child(&adapter.name)
}

/// Sets `reaches` if only one merger can answer the adapter. `matchers` are the routes that fire it.
fn find_route(plan: &Plan, reaches: &[Reach<'_>], adapter: &AdapterPlan, matchers: &[&Matcher]) -> Result<(), String> {
    let Some(outline) = outline(plan, adapter, matchers) else { return Ok(()) };
    let entries = plan.mergers.entries();
    let mut takers = Vec::new();
    for (rank, reach) in reaches.iter().enumerate() {
        if entries[rank].0.takes_method(&Method::GET) && reach.may_take(&outline) {
            takers.push(rank);
            if reach.always_takes(&outline) {
                break;
            }
        }
    }
    let Some(&first) = takers.first() else { return Err(format!("no merger takes GET {outline}")) };
    let merger = &entries[first].1;
    if takers.iter().any(|rank| !Arc::ptr_eq(&entries[*rank].1, merger)) {
        return Ok(());
    }
    if let Some(writer) = merger.adapters.iter().find(|one| one.is_background || one.writes(&Method::GET)) {
        return Err(format!(
            "a route that another one calls may not write, and the adapter `{}` of `{}` does; \
             if it only looks something up, give it `read = true`",
            writer.name, merger.name
        ));
    }
    adapter.reaches.get_or_init(|| first);
    Ok(())
}

/// `None` if the adapter calls no route, or a value may hold any number of its path's segments.
fn outline(plan: &Plan, adapter: &AdapterPlan, matchers: &[&Matcher]) -> Option<String> {
    if adapter.calls != Calls::Route {
        return None;
    }
    let may_span = |source: &Source| match source {
        Source::Capture(name) => matchers.iter().any(|matcher| matcher.may_span(name)),
        _ => false,
    };
    let written = adapter.rewrite.path.as_ref()?.outline(may_span)?;
    let path = format!("/{}", written.strip_prefix('/').unwrap_or(&written));
    Some(url_path::normalise(&path, plan.server.slashes()).ok()?.into_owned())
}

/// Follows the calls that are sure to be made.
struct Search<'a> {
    plan: &'a Plan,
    root: &'a Section<'a>,
    /// The mergers that lead to the one in hand.
    chain: Vec<&'a str>,
    heights: HashMap<&'a str, usize>,
}

impl<'a> Search<'a> {
    /// How deep the routes that this merger calls are nested.
    fn height(&mut self, merger: &'a MergerPlan) -> Result<usize> {
        if let Some(height) = self.heights.get(&*merger.name) {
            return Ok(*height);
        }
        self.chain.push(&merger.name);
        let mut height = 0;
        for adapter in merger.adapters.iter().filter(|adapter| merger.is_enabled() && !may_end_circle(merger, adapter))
        {
            let Some((_, next)) = self.plan.reached_by(adapter) else { continue };
            let section = section_of(self.root, merger, adapter)?;
            if let Some(start) = self.chain.iter().position(|name| **name == *next.name) {
                let circle = self.chain[start..].join(" -> ");
                let why = format!("these routes call each other in a circle: {circle} -> {}", next.name);
                return Err(section.mistake("path", why));
            }
            if self.chain.len() <= MAX_DEPTH {
                height = height.max(1 + self.height(next)?);
            }
            if self.chain.len() > MAX_DEPTH || height > MAX_DEPTH {
                return Err(section.mistake("path", format!("routes call each other more than {MAX_DEPTH} deep here")));
            }
        }
        self.chain.pop();
        self.heights.insert(&merger.name, height);
        Ok(height)
    }
}

/// Whether the call differs from one request to the next and is not always made, as in a walk down a tree.
fn may_end_circle(merger: &MergerPlan, adapter: &AdapterPlan) -> bool {
    let Some(path) = &adapter.rewrite.path else { return true };
    let is_conditional = match &merger.graph {
        Some(graph) => graph.position(&adapter.name).is_some_and(|slot| graph.members[slot].is_conditional),
        None => adapter.when.is_some(),
    };
    let may_lack_data = adapter.optional && !adapter.needs.is_empty();
    !path.is_fixed() && (is_conditional || may_lack_data || adapter.repeat.each().is_some() || path.may_lead_nowhere())
}
