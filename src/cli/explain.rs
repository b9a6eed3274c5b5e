//! `tom explain`: the real routing and templates, with nothing sent.

use std::{fmt::Write, sync::Arc};

use super::{Explain, destination::Destination, print};
use crate::{
    Builder, Env, Error, Identity, Json, Result,
    data::redact,
    message::peer::Peer,
    pipeline::{
        arrival, dispatch, nested,
        plan::{AdapterGraph, Calls, Member, MergerPlan, Plan, Rereading, Role},
        request::{Exchange, Inbound},
        routing::Asker,
    },
};

/// Those that have a note or a line of their own.
const BUILT_IN_STAGES: [&str; 11] = [
    "allow_ips",
    "auth",
    "deny_ips",
    "etag",
    "idempotency",
    "params",
    "private",
    "rate_limit",
    "require",
    "schema",
    "sign",
];

pub(super) fn run(builder: &Builder, arguments: &Explain) -> Result<()> {
    let plan = Arc::new(Plan { observers: Vec::new(), ..builder.compile()? });
    let claims = arguments.jwt.as_deref().map(claims).transpose()?;
    let mut request = http::Request::builder().method(&*arguments.method.to_ascii_uppercase()).uri(&arguments.path);
    for header in &arguments.headers {
        let (name, value) = super::header(header)?;
        request = request.header(name, value);
    }
    let (head, ()) =
        request.body(()).map_err(|cause| Error::config(format!("this is no request: {cause}")))?.into_parts();
    if plan.is_heartbeat(&head.method, &head.uri) {
        print("the heartbeat answers OK, before any routing\n");
        return Ok(());
    }
    let mut inbound = Inbound::new(plan, head, &Peer::default());
    let routed = match inbound.flaw.clone() {
        Some(flaw) => Err(flaw),
        None => arrival::route(&mut inbound, Asker::Client),
    };
    let (merger, captures) =
        routed.map_err(|error| Error::config(format!("the reply would be {}: {error}", error.status().as_u16())))?;
    if !merger.is_enabled() {
        return Err(Error::config(format!("the reply would be 404: the merger `{}` is not enabled", merger.name)));
    }
    merger.guard.iter().try_for_each(|guard| guard.strip_query(&mut inbound.head))?;
    let route = arrival::select_adapters(&inbound, &merger, captures)?;
    let mut exchange = Exchange::new(inbound, route);
    exchange.payload.bytes = arguments.body.clone().unwrap_or_default().into();
    if merger.guard.as_ref().is_some_and(|guard| guard.has_claims()) || exchange.route.graph.calls_routes {
        exchange.identity = claims.map(Identity::with_claims);
    }
    print(describe(&Arc::new(exchange)));
    Ok(())
}

fn claims(written: &str) -> Result<Json> {
    match Json::new(written.to_owned()) {
        Ok(claims) if claims.is_object() => Ok(claims),
        _ => Err(Error::config(r#"--jwt takes a JSON object of claims, such as '{"sub": "ada"}'"#)),
    }
}

fn describe(exchange: &Arc<Exchange>) -> String {
    let merger = &exchange.route.merger;
    let graph = &exchange.route.graph;
    let mut out = format!("merger {}{}\n", merger.name, notes(merger));
    if let Some(guard) = &merger.guard
        && let Some(claims) = exchange.identity.as_ref().and_then(Identity::claims)
        && let Some(refusal) = guard.refusal_of(claims)
    {
        _ = writeln!(out, "  this caller would get {}: {}", refusal.status().as_u16(), refusal.message());
    }
    for named in merger.stages.all() {
        if !BUILT_IN_STAGES.contains(&named.name.as_str()) {
            _ = writeln!(out, "  the stage `{}` may answer first", named.name);
        }
    }
    for rule in &merger.rules {
        let when = if rule.needs.is_empty() { "first".into() } else { format!("after {}", rule.needs.join(", ")) };
        _ = writeln!(out, "  a rule is tested {when}, and may refuse with {}", rule.status.as_u16());
    }
    let mut order: Vec<_> = (0..graph.members.len()).collect();
    order.sort_by_cached_key(|&slot| step(graph, slot));
    for slot in order {
        let member = &graph.members[slot];
        let env = Env::new(exchange, Some(slot));
        _ = writeln!(
            out,
            "  {}. {}: {}{}",
            step(graph, slot),
            member.adapter.name,
            call(&env, member),
            remarks(&env, member)
        );
        if member.adapter.calls == Calls::Route {
            for line in describe_route(&env, member).lines() {
                _ = writeln!(out, "     {line}");
            }
        }
        if let Some(undo) = &member.adapter.undo {
            let target = undo.rewrite.sketch(&env);
            _ = writeln!(out, "     undone by {} {}", undo.rewrite.method_for(&env), redact::url(&target));
        }
    }
    if graph.members.is_empty() {
        out.push_str("  no adapter fires\n");
    }
    out
}

/// What becomes of the request that a `route` adapter makes.
fn describe_route(env: &Env, member: &Member) -> String {
    let target = member.adapter.rewrite.sketch(env);
    let is_open = target.split('?').next().is_some_and(|path| path.contains('{'));
    let known = env.plan().reached_by(&member.adapter).map(|(_, merger)| &merger.name);
    if is_open && known.is_none() {
        return "the values decide which merger answers".into();
    }
    let exchange = match (route_of(env, &target), known) {
        (Ok(exchange), _) if !is_open || known == Some(&exchange.route.merger.name) => exchange,
        (Err(error), _) if !is_open => return format!("it fails with {}: {error}", error.status().as_u16()),
        (_, name) => return format!("merger {}", name.map_or("", |name| name)),
    };
    let name = &exchange.route.merger.name;
    if env.exchange.lineage().any(|outer| outer.route.merger.name == *name) {
        return format!("merger {name} again");
    }
    // A placeholder that was left as it is written has been escaped like a value.
    describe(&Arc::new(exchange)).replace("%7B", "{").replace("%7D", "}")
}

fn route_of(env: &Env, target: &str) -> Result<Exchange> {
    let (mut head, ()) = http::Request::get(target.replace('{', "%7B").replace('}', "%7D")).body(())?.into_parts();
    head.headers = env.try_rewrite_request().map_or_else(|_| env.headers().clone(), |own| own.into_parts().0.headers);
    let mut exchange = nested::route::prepare(env, head)?;
    if let Some(guard) = &exchange.route.merger.guard {
        guard.strip_query(&mut exchange.inbound.head)?;
        exchange.identity = env.exchange.root().identity.clone();
    }
    Ok(exchange)
}

fn notes(merger: &MergerPlan) -> String {
    let guard = merger.guard.as_ref();
    let (roles, scopes) = guard.map_or((&[][..], &[][..]), |guard| (&guard.roles, &guard.scopes));
    in_brackets(&[
        (true, &merger.kind),
        (merger.stages.has("allow_ips") || merger.stages.has("deny_ips"), "only some addresses"),
        (guard.is_some(), if guard.is_some_and(|guard| guard.is_optional) { "optional auth" } else { "auth" }),
        (!roles.is_empty(), &format!("role {}", roles.join(" or "))),
        (!scopes.is_empty(), &format!("scope {}", scopes.join(" and "))),
        (merger.stages.has("rate_limit"), "rate limit"),
        (merger.interface.tool.is_some(), "a tool"),
        (merger.stages.has("params"), "checked parameters"),
        (merger.stages.has("schema"), "body schema"),
        (merger.stages.has("sign"), "signs fields of the reply"),
        (merger.stages.has("etag"), "etag"),
        (merger.errors.format.is_some(), "own error format"),
        (merger.stages.has("idempotency"), "once for each idempotency key"),
    ])
}

/// 1 for an adapter that starts at once, and one more than the latest of its needs for any other.
fn step(graph: &AdapterGraph, slot: usize) -> usize {
    let mut steps = vec![1; graph.members.len()];
    for _ in 0..steps.len() {
        steps = graph
            .members
            .iter()
            .map(|member| 1 + member.needs.iter().map(|&need| steps[need]).max().unwrap_or(0))
            .collect();
    }
    steps[slot]
}

fn call(env: &Env, member: &Member) -> String {
    let adapter = &member.adapter;
    if adapter.calls == Calls::Route {
        return format!("route GET {}", redact::url(&adapter.rewrite.sketch(env)));
    }
    let Some(target) = &adapter.target else { return adapter.kind.clone() };
    let mut hosts = Destination::of(target, env).hosts(env).into_iter();
    let host = hosts.next().unwrap_or_default();
    let path = adapter.rewrite.sketch(env);
    let others: String = hosts.map(|other| format!(" or {other}")).collect();
    format!("{} {host}{}{others}", adapter.rewrite.method_for(env), redact::url(&path))
}

fn remarks(env: &Env, member: &Member) -> String {
    let exchange = &env.exchange;
    let adapter = &member.adapter;
    let destination = adapter.target.as_ref().map(|target| Destination::of(target, env));
    let mut targets = destination.iter().flat_map(|destination| &destination.targets);
    let credentials = targets.find_map(|target| target.upstream.credentials.as_ref());
    let choices = destination.as_ref().map(|destination| destination.choices.join("; ")).unwrap_or_default();
    let rereading = match adapter.rereading.as_deref() {
        Some(Rereading::Pages(pages)) => format!("up to {} pages", pages.max_pages),
        Some(Rereading::Poll(poll)) => format!("polled every {}", humantime::format_duration(poll.every)),
        None => String::new(),
    };
    let batch = adapter.repeat.batch();
    let each = batch.map_or("for each item".into(), |batch| format!("for each {} items", batch.size));
    let after = format!("after {}", adapter.needs.join(", "));
    let into = adapter.repeat.join().map(|(source, ..)| format!("into {source}"));
    in_brackets(&[
        (!adapter.needs.is_empty(), &after),
        (adapter.when.is_some(), "if its `when` holds"),
        (dispatch::rules::hold_back(exchange, member), "once every rule has passed"),
        (!adapter.repeat.is_once(), &each),
        (!rereading.is_empty(), &rereading),
        (!choices.is_empty(), &choices),
        (adapter.is_read, "read"),
        (credentials.is_some(), credentials.map_or("", |credentials| credentials.description())),
        (into.is_some(), into.as_deref().unwrap_or_default()),
        (adapter.optional, "optional"),
        (adapter.hidden && !adapter.is_background, "hidden"),
        (!adapter.tags.invalidated.is_empty(), "ends cached answers"),
        (adapter.is_background, "in the background, after a success"),
        (adapter.fail_when.is_some(), "unless its `fail_when` holds"),
        (member.role == Role::Shadow, "shadow"),
        (member.role == Role::PassThrough, "passed through"),
    ])
}

fn in_brackets(notes: &[(bool, &str)]) -> String {
    let notes: Vec<_> = notes.iter().filter(|(applies, _)| *applies).map(|(_, note)| *note).collect();
    if notes.is_empty() { String::new() } else { format!(" ({})", notes.join("; ")) }
}
