//! One merger's table, with its own adapters.

use std::{sync::Arc, time::Duration};

use http::{HeaderName, Method};

use super::{
    Context, Options, Registered, adapter, declared_type, dependencies, guard, header_templates, interface, pair_up,
    routes, rules, stages,
};
use crate::{
    Json, Merger, Mode, Result, Template,
    config::{self, Findings, Header, List, Section},
    data::template::Scope,
    pipeline::{
        plan::{AdapterGraph, AdapterPlan, Guard, MergerPlan, Role, RouteLimit},
        routing::Matcher,
    },
};

type Free = [(Matcher, Arc<AdapterPlan>)];

/// Every merger, in the order in which they are tried. With no `free`, which had a mistake, only keys are checked.
pub(super) fn all<'s>(
    context: &Context<'_>,
    root: &Section<'s>,
    tables: Vec<(&str, Section<'s>)>,
    free: Option<&Free>,
) -> Result<Vec<(Matcher, Arc<MergerPlan>)>> {
    let all = pair_up(&context.definition.mergers, tables, &root.child("mergers")?)?;
    let mut entries = Vec::with_capacity(all.len());
    for (name, section, in_code) in &all {
        let compiled =
            free.and_then(|free| section.recover_using_presets(|| compile(context, name, *in_code, free, section)));
        let Some((matchers, merger)) = compiled else {
            section.children("adapters").iter().flatten().for_each(|(_, table)| adapter::check_keys(table));
            continue;
        };
        entries.extend(matchers.into_iter().map(|matcher| (matcher, merger.clone())));
    }
    let mut sorted = of_logins(context, root)?;
    sorted.extend(routes::sorted(entries));
    Ok(sorted)
}

/// The routes that `[auth]` tables bring. Each has a dot in its name, so that no table or default can change it.
fn of_logins(context: &Context<'_>, root: &Section<'_>) -> Result<Vec<(Matcher, Arc<MergerPlan>)>> {
    /// One of them may make several calls in turn.
    const TIMEOUT: Duration = Duration::from_secs(30);

    let mergers = root.child("mergers")?;
    let mut entries = Vec::new();
    for auth in context.auths.values() {
        let kind = root.child("auth")?.child(&auth.name)?.json("kind")?.unwrap_or(Json::NULL);
        for (name, route, handler) in auth.handler.routes() {
            let own = Registered { name: format!("{}.{name}", auth.name), route, handler };
            let (matchers, mut merger) = compile(context, &own.name, Some(&own), &[], &mergers.child(&own.name)?)?;
            if let Some(merger) = Arc::get_mut(&mut merger) {
                merger.kind = kind.to_text().into();
                merger.mode = Mode::Own;
                merger.timeout = TIMEOUT;
            }
            entries.extend(matchers.into_iter().map(|matcher| (matcher, merger.clone())));
        }
    }
    Ok(entries)
}

fn compile(
    context: &Context<'_>,
    name: &str,
    in_code: Option<&Registered<dyn Merger>>,
    free: &Free,
    section: &Section<'_>,
) -> Result<(Vec<Matcher>, Arc<MergerPlan>)> {
    let config: config::Merger = section.parse()?;
    let tables = section.children("adapters")?;
    let mut matchers = routes::of_merger(in_code.map(|in_code| &in_code.route), &config, section)?;
    let mut guard = guard::guard(context, &config, section)?;
    let captures: Vec<_> = matchers.iter().flat_map(Matcher::capture_names).collect();
    let free: Vec<_> = free
        .iter()
        .map(|(_, adapter)| adapter)
        .filter(|free| tables.iter().all(|(own, _)| **own != *free.name))
        .collect();
    let names = || {
        free.iter().map(|free| free.name.to_string()).chain(tables.iter().map(|(name, _)| name.to_string())).collect()
    };
    let has_jwt = guard.as_ref().is_some_and(Guard::has_claims);
    let scope = |adapters| Scope { captures: captures.clone(), adapters, has_jwt, ..Scope::default() };

    let mut own_scope = scope(names());
    let kind = if in_code.is_some() { "code" } else { config.kind.as_deref().unwrap_or("keyed") };
    let mut options = Options::new(context, name, section, &mut own_scope);
    options.declared_type = declared_type(&config.headers);
    let handler = options.make(in_code.map(|in_code| &in_code.handler), &context.definition.merger_kinds, kind)?;
    routes::claim_endpoint(&config, section)?;
    if let Some(key) = ["require", "roles", "scopes", "schema"].into_iter().find(|key| section.is_claimed(key)) {
        section.warn(key, format!("the kind `{kind}` reads this key itself, so the gateway does not enforce it"));
    }
    let mut stage_scope = scope(Vec::new());
    let own_stages = stages::of_kinds(context, name, section, &mut stage_scope)?;
    let mut extras: config::MergerExtras = section.parse_unclaimed()?;
    section.check_presets()?;
    section.finish()?;
    let conditions = extras.r#match.as_ref().map(|_| routes::conditions(section)).transpose()?;
    for matcher in &mut matchers {
        matcher.conditions = conditions.clone();
        matcher.is_internal = extras.internal;
        matcher.is_disabled = extras.enabled == Some(false);
    }
    let headers = header_templates(&config.headers, &mut own_scope, section)?;
    let timeout = config.timeout.as_ref().unwrap_or(&context.server.timeout).0;
    guard::add_permissions(guard.as_mut(), &extras, section)?;
    let mut rules = rules::compile(extras.require.take(), &mut own_scope, section)?;
    let status = extras.status.as_ref().map(|_| status(&mut own_scope, section)).transpose()?;
    if handler.streams() && matches!(extras.sign, Some(config::Switch::Value(_))) {
        return Err(section.mistake("sign", "a streamed reply is not one JSON value, so nothing in it can be signed"));
    }
    let errors = super::errors::of_merger(&extras, &context.errors, section)?;
    let guard = guard.map(Arc::new);
    let interface = interface::compile(context, name, &extras, section)?;
    let table = guard::Table {
        context,
        name,
        section,
        config: &config,
        extras: &extras,
        timeout,
        guard: guard.as_ref(),
        rules: &rules,
        interface: &interface,
    };
    let stages = stages::compile(&table, own_stages, &mut stage_scope)?;
    own_scope.reads.body |= stage_scope.reads.body;

    let adapters = tables
        .iter()
        .filter_map(|(own, table)| {
            table.recover_using_presets(|| own_adapter(context, name, own, scope(names()), table))
        })
        .collect::<Vec<_>>();
    if adapters.len() < tables.len() {
        return Err(Findings::reported());
    }
    // So that a read route never fans out a DELETE by accident.
    if config.methods.is_none() && adapters.iter().any(|adapter| adapter.rewrite.path.is_some()) {
        for matcher in matchers.iter_mut().filter(|matcher| matcher.endpoint().is_none()) {
            matcher.route.methods.get_or_insert_with(|| vec![Method::GET]);
        }
    }
    if let Some(clash) = free.iter().find(|free| captures.iter().any(|capture| **capture == *free.name)) {
        return Err(section.mistake("route", format!("the capture `{}` has the name of an adapter", clash.name)));
    }
    let all: Vec<_> = adapters.iter().chain(free.iter().copied()).map(|adapter| &**adapter).collect();
    dependencies::check_for_cycle(&all, section)?;
    dependencies::warn_of_unseen_joins(&all, section);
    rules::add_joins(&mut rules, &all, &mut own_scope.reads);
    rules::check_needs(&rules, &all, &matchers, section)?;

    let mut plan = MergerPlan {
        name: name.into(),
        kind: kind.into(),
        mode: handler.mode(),
        graph: None,
        relay_headers: reply_header_names(&config.relay_headers, "relay_headers", section)?,
        removed_headers: reply_header_names(&extras.remove_headers, "remove_headers", section)?,
        max_body: extras.max_body.map(|size| size.0),
        max_requests: extras.max_requests.map(|max| RouteLimit::new(&context.shared.registry, name, max.get())),
        idle_timeout: extras.idle_timeout.map(|time| time.0),
        errors,
        reads: own_scope.reads,
        interface,
        handler,
        adapters,
        timeout,
        headers,
        status,
        guard,
        stages,
        rules,
        key_header: None,
        requires_key: false,
    };
    plan.removed_headers.retain(|name| plan.headers.iter().all(|(own, _)| own != name));
    plan.graph = graph(&plan, &free).map_err(|why| section.mistake("", why))?;
    check_shadows(&plan, section)?;
    super::idempotency::add(context, extras.idempotency.as_ref(), &mut plan, &matchers, section)?;
    Ok((matchers, Arc::new(plan)))
}

/// `None` if it takes a free-standing adapter to complete it, since which of those match depends on the request.
fn graph(plan: &MergerPlan, free: &[&Arc<AdapterPlan>]) -> Result<Option<Arc<AdapterGraph>>, String> {
    match plan.graph_with(Vec::new(), &Method::GET) {
        Err(_) if !free.is_empty() && plan.mode != Mode::Own && !is_ambiguous(&plan.mode, &plan.adapters) => Ok(None),
        graph => graph.map(|graph| Some(Arc::new(graph))),
    }
}

fn check_shadows(plan: &MergerPlan, section: &Section<'_>) -> Result<()> {
    for member in plan.graph.iter().flat_map(|graph| &graph.members) {
        let key = format!("adapters.{}", member.adapter.name);
        match (member.role == Role::Shadow, member.adapter.is_meant_as_shadow) {
            (true, _) if member.adapter.undo.is_some() => {
                return Err(
                    section.mistake(&key, "a shadow is never undone; let the adapter that answers need this one")
                );
            }
            (true, false) => section.warn(
                &key,
                "this is a shadow: it is called, but never waited for; if that is meant, write `shadow = true`",
            ),
            (false, true) => {
                return Err(
                    section.mistake(&key, "a shadow is an adapter of an \"only\" merger that the reply does not need")
                );
            }
            _ => {}
        }
    }
    Ok(())
}

fn status(scope: &mut Scope, section: &Section<'_>) -> Result<Template> {
    let written = section.json("status")?.unwrap_or(Json::NULL);
    let is_template = written.is_string() && written.to_text().contains('{');
    if !is_template && !written.to_text().parse().is_ok_and(|status: u16| (200..600).contains(&status)) {
        return Err(section.mistake("status", "the status must be from 200 to 599, or a template"));
    }
    Template::text(&written.to_text(), scope).map_err(|why| section.mistake("status", why))
}

fn reply_header_names(written: &List<Header>, key: &str, section: &Section<'_>) -> Result<Vec<HeaderName>> {
    let frames_body =
        |name: &&Header| matches!(name.0.as_str(), "content-length" | "content-encoding" | "transfer-encoding");
    match written.0.iter().find(frames_body) {
        Some(name) => Err(section
            .mistake(key, format!("`{}` describes an upstream's body, and the gateway sets the reply's", name.0))),
        None => Ok(written.0.iter().map(|name| name.0.clone()).collect()),
    }
}

fn own_adapter(
    context: &Context<'_>,
    merger: &str,
    name: &str,
    scope: Scope,
    section: &Section<'_>,
) -> Result<Arc<AdapterPlan>> {
    if let Some(key) = ["route", "methods"].into_iter().find(|key| section.has(key)) {
        let hint = if key == "methods" { "; `method` sets what it sends" } else { "" };
        return Err(section.mistake(
            key,
            format!("a merger's own adapter fires whenever the merger answers, so it has no `{key}`{hint}"),
        ));
    }
    adapter::compile(context, name, &format!("{merger}.{name}"), &section.parse()?, scope, section)
}

fn is_ambiguous(mode: &Mode, own: &[Arc<AdapterPlan>]) -> bool {
    let is_visible = |adapter: &&Arc<AdapterPlan>| {
        !adapter.hidden && !adapter.is_meant_as_shadow && adapter.repeat.each().is_none_or(|each| each.into.is_none())
    };
    *mode == Mode::Only(None) && own.iter().filter(is_visible).count() > 1
}
