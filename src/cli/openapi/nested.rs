//! What a route takes on from those that its `route` adapters call.

use http::Method;
use serde_json::Value;

use super::Route;
use crate::{
    Result,
    cli::{
        contract::Contracts,
        schema::{any, either},
    },
    pipeline::{
        nested::route::MAX_DEPTH,
        plan::{Guard, MergerPlan, Plan},
    },
};

/// Works out the reply of each route that an adapter calls, which is then that adapter's contract.
pub(in crate::cli) fn learn_replies<'a>(plan: &'a Plan, contracts: &'a Contracts<'a>) -> Result<()> {
    for adapter in plan.adapters() {
        if let Some(rank) = adapter.reaches.get() {
            learn_reply(plan, contracts, *rank, 1)?;
        }
    }
    Ok(())
}

fn learn_reply<'a>(plan: &'a Plan, contracts: &'a Contracts<'a>, rank: usize, depth: usize) -> Result<()> {
    if depth > MAX_DEPTH || contracts.replies.borrow().contains_key(&rank) {
        return Ok(());
    }
    // A route that calls itself finds this.
    contracts.replies.borrow_mut().insert(rank, any());
    let (matcher, merger) = &plan.mergers.entries()[rank];
    for inner in merger.adapters.iter().filter_map(|adapter| adapter.reaches.get()) {
        learn_reply(plan, contracts, *inner, depth + 1)?;
    }
    let Some(route) = Route::new(plan, contracts, (matcher, merger), const { &Method::GET })? else { return Ok(()) };
    let responses = route.responses(&Value::Null)?;
    let mut choices = Vec::new();
    for (status, response) in responses.as_object().into_iter().flatten() {
        if status.starts_with('2') {
            choices.push(response["content"]["application/json"].get("schema").cloned().unwrap_or_else(any));
        }
    }
    contracts.replies.borrow_mut().insert(rank, either(choices));
    Ok(())
}

impl Route<'_> {
    /// The mergers whose refusal is this route's, since it cannot do without them.
    fn required_routes(&self) -> Vec<&MergerPlan> {
        let mut adapters: Vec<_> = self.graph.members.iter().map(|member| &member.adapter).collect();
        let mut found: Vec<&MergerPlan> = Vec::new();
        while let Some(adapter) = adapters.pop() {
            if let Some((_, merger)) = self.plan.reached_by(adapter)
                && !adapter.optional
                && found.iter().all(|known| known.name != merger.name)
            {
                found.push(merger);
                adapters.extend(&merger.adapters);
            }
        }
        found
    }

    pub(super) fn nested_guard(&self) -> Option<&Guard> {
        self.required_routes().into_iter().find_map(|merger| merger.guard.as_deref())
    }

    pub(super) fn nested_error_statuses(&self) -> Vec<u16> {
        let mut statuses = Vec::new();
        for merger in self.required_routes() {
            if merger.guard.is_some() {
                statuses.extend([401, 403]);
            }
            for (stage, status) in [("params", 400), ("allow_ips", 403), ("deny_ips", 403), ("rate_limit", 429)] {
                if merger.stages.has(stage) {
                    statuses.push(status);
                }
            }
            statuses.extend(merger.rules.iter().map(|rule| rule.status.as_u16()));
        }
        statuses
    }
}
