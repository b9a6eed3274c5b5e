//! One adapter's table, whether it stands free or belongs to a merger.

mod overrides;
mod repeat;
mod rereading;
mod route;
mod target;
mod writes;

use std::sync::Arc;

use super::{
    Context, Options, check_adapter_name, declared_type, dependencies, pair_up,
    program::program,
    reading,
    rewrite::{self, Table},
    routes::matcher,
};
use crate::{
    Adapter, Result,
    config::{self, Findings, Section},
    data::template::Scope,
    pipeline::{
        plan::{AdapterPlan, Calls},
        routing::Matcher,
    },
};

pub(super) fn free_standing<'s>(
    context: &Context<'_>,
    root: &Section<'s>,
    tables: Vec<(&str, Section<'s>)>,
) -> Result<Vec<(Matcher, Arc<AdapterPlan>)>> {
    let all = pair_up(&context.definition.adapters, tables, &root.child("adapters")?)?;
    let names: Vec<_> = all.iter().map(|(name, ..)| name.clone()).collect();
    let mut compiled = Vec::with_capacity(all.len());
    for (name, section, in_code) in &all {
        compiled.extend(section.recover_using_presets(|| {
            let config: config::Adapter = section.parse()?;
            let route = in_code.map(|in_code| &in_code.route);
            let matcher = matcher(route, config.route.as_ref(), config.methods.as_ref(), section)?;
            let captures = matcher.capture_names();
            let has_jwt = !context.auths.is_empty() || !context.broken_auths.is_empty();
            let scope = Scope { captures, adapters: names.clone(), has_jwt, ..Scope::default() };
            Ok((matcher, compile(context, name, name, &config, scope, section)?))
        }));
    }
    if compiled.len() < all.len() {
        return Err(Findings::reported());
    }
    dependencies::check_for_cycle(&compiled.iter().map(|(_, adapter)| &**adapter).collect::<Vec<_>>(), root)?;
    Ok(compiled)
}

/// All that can be checked of an adapter whose merger has a mistake.
pub(super) fn check_keys(section: &Section<'_>) {
    section.recover(|| {
        let is_http = section.parse::<config::Adapter>()?.kind.is_none_or(|kind| kind == "http");
        if !is_http {
            return Ok(());
        }
        section.parse::<config::AdapterExtras>()?;
        section.check_presets()?;
        section.finish()
    });
}

/// `label` tells the adapter from those of the same name in other mergers.
pub(super) fn compile(
    context: &Context<'_>,
    name: &str,
    label: &str,
    config: &config::Adapter,
    mut scope: Scope,
    section: &Section<'_>,
) -> Result<Arc<AdapterPlan>> {
    check_adapter_name(name, &scope.captures, section)?;
    let for_each = repeat::for_each(config, &mut scope, section)?;
    let in_code = in_code(context, name, label, section);
    let kind = if in_code.is_some() { "code" } else { config.kind.as_deref().unwrap_or("http") };
    let mut options = Options::new(context, name, section, &mut scope);
    options.declared_type = declared_type(&config.headers);
    options.upstream = config.upstream.as_deref();
    let handler = options.make(in_code, &context.definition.adapter_kinds, kind)?;
    let calls = options.calls;
    let states_effect = options.knows_effect;
    let is_computed = options.is_computed;
    let translation = options.translation;
    // The defaults that its kind has passed over are gone by now.
    let reread = if is_computed { Some(section.parse::<config::Adapter>()?) } else { None };
    let config = reread.as_ref().unwrap_or(config);
    let mut extras: config::AdapterExtras = section.parse_unclaimed()?;
    let is_plainly_write = states_effect || writes::is_plainly_write(Table { config, extras: &extras, section });
    extras.read = handler.is_read() || (extras.read && (section.has("read") || !is_plainly_write));
    section.check_presets()?;
    section.finish()?;
    if calls == Calls::Route {
        route::check_keys(config, &mut extras, section)?;
    }
    let table = Table { config, extras: &extras, section };
    let target = match calls {
        Calls::Route => None,
        _ => target::compile(context, name, label, table, &mut scope)?,
    };
    let (target, upstream_gets_credentials) = target.unzip();
    if target.is_none() && !matches!(calls, Calls::Own | Calls::Route) {
        return Err(section.mistake("", "`host` or `upstream` is required"));
    }
    let mut rewrite = rewrite::request(table, &mut scope)?;
    if let Some((method, path)) = &translation {
        rewrite::translate(&mut rewrite, table, method, path, &mut scope)?;
    }
    rewrite.forward_credentials = config.forward_credentials.or(upstream_gets_credentials.filter(|forward| *forward));
    if calls == Calls::Route {
        route::make_plain_get(&mut rewrite);
    }
    let fallback = section.json("fallback")?;
    if fallback.is_some() && config.optional == Some(false) {
        return Err(section.mistake("optional", "an adapter with a `fallback` is optional"));
    }
    let when = config.when.as_ref().map(|text| program(text, "when", &mut scope, section)).transpose()?;
    let reads_itself = scope.reads.awaits(name);
    let mut reading = reading::compile(config, &extras, &*handler, &mut scope, section)?;
    if is_computed && let Some(program) = &reading.jq {
        dependencies::check_input(program, config, &mut scope, section)?;
    }
    let fail_when = super::fail_when::compile(extras.fail_when.as_ref(), &mut scope, section)?;
    let rereading = rereading::compile(table, calls, &mut rewrite, &mut scope)?;
    // Its `jq` runs on its own response, whose head is then there to be read.
    scope.reads.responses.retain(|read| reads_itself || **read != *name);
    if reads_itself && extras.undo.is_some() {
        return Err(section.mistake("", format!("only its `undo` can read the data of `{name}` itself")));
    }
    if target.is_none() {
        writes::check_undo_without_host(table, &*handler)?;
        if in_code.is_some() {
            target::warn_of_idle_defaults(config, section);
        }
    }
    if extras.background {
        writes::check_background(table, calls)?;
    }
    if extras.undo.is_some() && section.has("hedge") {
        section.warn("hedge", "a write that has an `undo` is never hedged, since the loser could land after the undo");
    }
    let tags = super::tags::compile(context, name, config, &extras, &mut scope, section)?;
    let path = rewrite::path(table, translation.as_ref().map(|(_, path)| path));
    let undo = rewrite::undo(name, table, path, rewrite.forward_credentials, &mut scope)?;
    let repeat = repeat::compile(for_each, table, &*handler, &mut reading, &scope)?;
    Ok(Arc::new(AdapterPlan {
        name: name.into(),
        kind: kind.into(),
        needs: dependencies::needs(config, &*handler, &rewrite.body, when.as_ref(), &mut scope, section)?,
        on_status: overrides::on_status(context, table)?,
        is_read: extras.read,
        calls,
        is_computed,
        reaches: Default::default(),
        has_other_names: handler.other_names("").is_some(),
        is_meant_as_shadow: extras.shadow,
        is_background: extras.background,
        undo,
        fail_when,
        tags,
        when,
        reading,
        timeout: config.timeout.as_ref().map(|time| time.0),
        optional: config.optional.unwrap_or(fallback.is_some()),
        hidden: config.hidden || extras.background,
        reads: scope.reads,
        handler,
        rewrite,
        target,
        fallback,
        repeat,
        rereading,
    }))
}

/// The adapter that code has registered under this name, if the table is meant for it.
fn in_code<'c>(context: &Context<'c>, name: &str, label: &str, section: &Section<'_>) -> Option<&'c Arc<dyn Adapter>> {
    // In a merger's table, `kind` means an adapter of its own that only shares the name.
    if label != name && section.has("kind") {
        return None;
    }
    let registered = context.definition.adapters.iter().find(|registered| registered.name == name)?;
    Some(&registered.handler)
}
