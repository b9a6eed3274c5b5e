//! The JSON that the console shows.

use serde_json::{Value, json};

use super::{history, not_found};
use crate::{
    Response, Result,
    observe::Dashboard,
    pipeline::{
        plan::{AdapterPlan, MergerPlan, Plan, Rereading},
        routing::Matcher,
    },
    upstream::{Host, HostState, Upstream},
};

pub(super) fn get(plan: &Plan, dashboard: &Dashboard, path: &[&str], query: &str) -> Result<Response> {
    Response::json(&match path {
        ["requests"] => history::list(dashboard, &form_urlencoded::parse(query.as_bytes()).into_owned().collect())?,
        ["requests", wanted] => history::one(dashboard, wanted)?,
        ["routes"] => json!({
            "mergers": plan.mergers.entries().iter().map(|(route, merger)| describe_merger(plan, dashboard, route, merger)).collect::<Vec<_>>(),
            "upstreams": plan.upstreams.iter().map(|upstream| describe_upstream(upstream)).collect::<Vec<_>>(),
        }),
        #[cfg(feature = "tls")]
        ["certificates"] => json!({ "certificates": super::certificates::list(plan) }),
        #[cfg(not(feature = "tls"))]
        ["certificates"] => json!({ "certificates": [] }),
        _ => return Err(not_found()),
    })
}

fn describe_merger(plan: &Plan, dashboard: &Dashboard, route: &Matcher, merger: &MergerPlan) -> Value {
    let describe = |adapter: &AdapterPlan, own_route: Option<&Matcher>| {
        json!({
            "name": &*adapter.name,
            "kind": adapter.kind,
            "route": own_route.map(|matcher| &matcher.route.patterns),
            "upstream": adapter.target.as_ref().map(|target| &target.upstream.name),
            "needs": adapter.needs.iter().map(|need| &**need).collect::<Vec<_>>(),
            "optional": adapter.optional,
            "hidden": adapter.hidden,
            "for_each": !adapter.repeat.is_once(),
            "batch": adapter.repeat.batch().map(|batch| batch.size),
            "paginate": matches!(adapter.rereading.as_deref(), Some(Rereading::Pages(_))),
            "poll": matches!(adapter.rereading.as_deref(), Some(Rereading::Poll(_))),
            "background": adapter.is_background,
            "undo": adapter.undo.is_some(),
            "stats": dashboard.summary(&merger.name, Some(&adapter.name)),
        })
    };
    // Whether two regexes overlap is hard to know, so a free-standing adapter shows where it is likely or was seen.
    let example = route.examples().next();
    let is_likely = |matcher: &Matcher, adapter: &AdapterPlan| {
        example.as_ref().is_some_and(|path| matcher.captures(path).is_some())
            || dashboard.summary(&merger.name, Some(&adapter.name)).total > 0
    };
    let free = plan
        .free_adapters
        .entries()
        .iter()
        .filter(|(matcher, adapter)| merger.takes(adapter) && is_likely(matcher, adapter));
    let adapters = free
        .map(|(matcher, adapter)| describe(adapter, Some(matcher)))
        .chain(merger.adapters.iter().map(|adapter| describe(adapter, None)));
    json!({
        "name": &*merger.name,
        "kind": merger.kind,
        "route": route.route.patterns,
        "methods": route.route.methods.as_ref().map(|methods| methods.iter().map(|method| method.as_str()).collect::<Vec<_>>()),
        "description": merger.interface.description,
        "tool": merger.interface.tool,
        "example": example,
        "enabled": merger.is_enabled(),
        "auth": merger.guard.is_some(),
        "roles": merger.guard.as_ref().map_or(&[][..], |guard| &guard.roles),
        "scopes": merger.guard.as_ref().map_or(&[][..], |guard| &guard.scopes),
        "rate_limit": merger.stages.has("rate_limit"),
        "internal": route.is_internal,
        "match": route.conditions.is_some(),
        "schema": merger.stages.has("schema"),
        "idempotency": merger.stages.has("idempotency"),
        "rules": merger.rules.len(),
        "adapters": adapters.collect::<Vec<_>>(),
        "stats": dashboard.summary(&merger.name, None),
    })
}

fn describe_upstream(upstream: &Upstream) -> Value {
    let hosts = upstream.members.iter().map(|member| describe_host(&member.host, member.state()));
    json!({
        "name": upstream.name,
        "stubs": upstream.stub.is_some(),
        "breaker": upstream.breaker.as_ref().map(|breaker| breaker.state()),
        "hosts": hosts.collect::<Vec<_>>(),
    })
}

fn describe_host(host: &Host, state: HostState) -> Value {
    let name = match state {
        HostState::Up => "up",
        HostState::Untried => "untried",
        HostState::Ejected(_) => "ejected",
        HostState::Unhealthy => "unhealthy",
        HostState::Unreachable => "unreachable",
    };
    let mut described =
        json!({ "url": host.address.url, "up": state.is_up(), "state": name, "in_flight": host.load() });
    if let HostState::Ejected(left) = state {
        described["ejected_for_s"] = json!(left.as_secs() + 1);
    }
    described
}
