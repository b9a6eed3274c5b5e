//! One merger's table, with its own adapters.

use std::sync::Arc;

use http::Method;

use super::{
    Context, Options, Registered, access, adapter, declared_type, dependencies, header_templates, pair_up, routes,
};
use crate::{
    Merger, Mode, Result,
    config::{self, Section},
    data::{spelling, template::Scope},
    pipeline::{
        plan::{AdapterGraph, AdapterPlan, MergerPlan},
        routing::Matcher,
    },
};

type Free = [(Matcher, Arc<AdapterPlan>)];

/// Every merger, in the order in which they are tried.
pub(super) fn all<'s>(
    context: &Context<'_>,
    root: &Section<'s>,
    tables: Vec<(&str, Section<'s>)>,
    free: &Free,
) -> Result<Vec<(Matcher, Arc<MergerPlan>)>> {
    let all = pair_up(&context.definition.mergers, tables, &root.child("mergers")?)?;
    let mut entries = Vec::with_capacity(all.len());
    for (name, section, in_code) in &all {
        let (matchers, merger) = compile(context, name, *in_code, free, section)?;
        entries.extend(matchers.into_iter().map(|matcher| (matcher, merger.clone())));
    }
    Ok(routes::sorted(entries))
}

fn compile(
    context: &Context<'_>,
    name: &str,
    in_code: Option<&Registered<dyn Merger>>,
    free: &Free,
    section: &Section<'_>,
) -> Result<(Vec<Matcher>, Arc<MergerPlan>)> {
    let (config, tables): (config::Merger, _) = (section.parse()?, section.children("adapters")?);
    let mut matchers = routes::of_merger(in_code.map(|in_code| &in_code.route), &config, section)?;
    let auth = config.auth.as_ref().map(|auth| {
        let unknown =
            || section.mistake("auth", spelling::unknown("auth", auth, context.auths.keys().map(String::as_str)));
        context.auths.get(auth).cloned().ok_or_else(unknown)
    });
    let (auth, captures) = (auth.transpose()?, matchers.iter().flat_map(Matcher::capture_names).collect::<Vec<_>>());
    let free: Vec<_> = free
        .iter()
        .map(|(_, adapter)| adapter)
        .filter(|free| tables.iter().all(|(own, _)| **own != *free.name))
        .collect();
    let names = || {
        free.iter().map(|free| free.name.to_string()).chain(tables.iter().map(|(name, _)| name.to_string())).collect()
    };
    let has_jwt = auth.as_ref().is_some_and(|auth| auth.key_header().is_none());
    let scope = |adapters| Scope { captures: captures.clone(), adapters, has_jwt, ..Scope::default() };

    let mut own_scope = scope(names());
    let kind = if in_code.is_some() { "code" } else { config.kind.as_deref().unwrap_or("keyed") };
    let mut options =
        Options { name, section, scope: &mut own_scope, declared_type: declared_type(&config.headers), context };
    let handler = options.make(in_code.map(|in_code| &in_code.handler), &context.definition.merger_kinds, kind)?;
    routes::claim_endpoint(&config, section)?;
    let extras: config::MergerExtras = section.parse_unclaimed()?;
    section.finish()?;
    let conditions = extras.r#match.as_ref().map(|_| routes::conditions(section)).transpose()?;
    matchers.iter_mut().for_each(|matcher| matcher.conditions = conditions.clone());
    let headers = header_templates(&config.headers, &mut own_scope, section)?;
    let timeout = config.timeout.as_ref().unwrap_or(&context.server.timeout).0;
    let mut limit_scope = scope(Vec::new());
    let rate_limit = config
        .rate_limit
        .as_ref()
        .map(|limit| access::rate_limit(context, name, timeout, limit, &mut limit_scope, section))
        .transpose()?;
    own_scope.reads.body |= limit_scope.reads.body;

    let adapters = tables
        .iter()
        .map(|(own, table)| own_adapter(context, name, own, scope(names()), table))
        .collect::<Result<Vec<_>>>()?;
    // So that a read route never fans out a DELETE by accident.
    if config.methods.is_none() && adapters.iter().any(|adapter| adapter.rewrite.path.is_some()) {
        for matcher in matchers.iter_mut().filter(|matcher| matcher.endpoint().is_none()) {
            matcher.route.methods.get_or_insert_with(|| vec![Method::GET]);
        }
    }
    if let Some(clash) = free.iter().find(|free| captures.iter().any(|capture| **capture == *free.name)) {
        return Err(section.mistake("route", format!("the capture `{}` has the name of an adapter", clash.name)));
    }
    dependencies::check_for_cycle(
        &adapters.iter().chain(free.iter().copied()).map(|adapter| &**adapter).collect::<Vec<_>>(),
        section,
    )?;

    let mode = handler.mode();
    let graph = match AdapterGraph::new(Vec::new(), &adapters, &mode, &own_scope.reads) {
        Ok(graph) => Some(Arc::new(graph)),
        Err(why) if free.is_empty() || mode == Mode::Own || is_ambiguous(&mode, &adapters) => {
            return Err(section.mistake("", why));
        }
        // It takes a free-standing adapter to complete it, and which of those match depends on the request.
        Err(_) => None,
    };
    let relay_headers = config.relay_headers.0.into_iter().map(|header| header.0).collect::<Vec<_>>();
    if let Some(name) = relay_headers
        .iter()
        .find(|name| matches!(name.as_str(), "content-length" | "content-encoding" | "transfer-encoding"))
    {
        return Err(section.mistake("relay_headers", format!("`{name}` describes an upstream's body, not the reply's")));
    }
    let (name, kind, reads) = (name.into(), kind.into(), own_scope.reads);
    let plan = MergerPlan {
        name,
        kind,
        handler,
        mode,
        adapters,
        graph,
        timeout,
        headers,
        relay_headers,
        auth,
        rate_limit,
        reads,
    };
    Ok((matchers, Arc::new(plan)))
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
        !adapter.hidden && adapter.for_each.as_ref().is_none_or(|each| each.into.is_none())
    };
    *mode == Mode::Only(None) && own.iter().filter(is_visible).count() > 1
}
