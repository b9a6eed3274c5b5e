//! One adapter's table, whether it stands free or belongs to a merger.

use std::sync::Arc;

use super::{
    Context, Options, check_adapter_name, declared_type, dependencies, header_templates, pair_up, program,
    routes::matcher, upstream,
};
use crate::{
    Adapter, Result, Template,
    config::{self, Format, List, Section, Switch},
    data::{
        json::{Path, Shape},
        template::{Scope, UrlTemplate},
    },
    pipeline::{
        plan::{AdapterPlan, Passed, Reading, Rewrite, Target},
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
        let config: config::Adapter = section.parse()?;
        let matcher =
            matcher(in_code.map(|in_code| &in_code.route), config.route.as_ref(), config.methods.as_ref(), section)?;
        let captures = matcher.capture_names();
        let scope = Scope { captures, adapters: names.clone(), has_jwt: !context.auths.is_empty(), ..Scope::default() };
        compiled.push((matcher, compile(context, name, name, &config, scope, section)?));
    }
    dependencies::check_for_cycle(&compiled.iter().map(|(_, adapter)| &**adapter).collect::<Vec<_>>(), root)?;
    Ok(compiled)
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
    let for_each = dependencies::for_each(config, &mut scope, section)?;
    let registered = context.definition.adapters.iter().find(|registered| registered.name == name);
    // In a merger's table, `kind` means an adapter of its own that only shares the name.
    let in_code: Option<&Arc<dyn Adapter>> =
        registered.filter(|_| label == name || !section.has("kind")).map(|registered| &registered.handler);
    let kind = if in_code.is_some() { "code" } else { config.kind.as_deref().unwrap_or("http") };
    let mut options =
        Options { name, section, scope: &mut scope, declared_type: declared_type(&config.headers), context };
    let handler = options.make(in_code, &context.definition.adapter_kinds, kind)?;
    section.finish()?;
    let (target, upstream_gets_credentials) = target(context, label, config, section)?.unzip();
    if target.is_none() && kind == "http" {
        return Err(section.mistake("", "`host` or `upstream` is required"));
    }
    let mut rewrite = rewrite(config, &mut scope, section)?;
    rewrite.forward_credentials = config.forward_credentials.or(upstream_gets_credentials.filter(|forward| *forward));
    let fallback = section.json("fallback")?;
    if fallback.is_some() && config.optional == Some(false) {
        return Err(section.mistake("optional", "an adapter with a `fallback` is optional"));
    }
    Ok(Arc::new(AdapterPlan {
        name: name.into(),
        kind: kind.into(),
        needs: dependencies::needs(config, &*handler, &mut scope, section)?,
        when: program(config.when.as_deref(), "when", &mut scope, section)?,
        reading: reading(config, &mut scope, section)?,
        timeout: config.timeout.as_ref().map(|time| time.0),
        optional: config.optional.unwrap_or(fallback.is_some()),
        hidden: config.hidden,
        reads: scope.reads,
        handler,
        rewrite,
        target,
        fallback,
        for_each,
    }))
}

/// Also says whether the upstream has `forward_credentials`.
fn target(
    context: &Context<'_>,
    label: &str,
    config: &config::Adapter,
    section: &Section<'_>,
) -> Result<Option<(Target, bool)>> {
    let (upstream, gets_credentials) = match (&config.host, &config.upstream) {
        (Some(_), Some(_)) => return Err(section.mistake("upstream", "set either `host` or `upstream`, not both")),
        (Some(host), None) => (upstream::inline(context, label, host, section)?, false),
        (None, Some(name)) => upstream::named(context, name, section)?,
        (None, None) => {
            let stray = ["retries", "hedge", "cache", "stale_if_error"].into_iter().find(|key| section.has(key));
            return stray
                .map_or(Ok(None), |key| Err(section.mistake(key, format!("`{key}` needs `host` or `upstream`"))));
        }
    };
    let caches = config.cache.is_some() || config.stale_if_error.is_some();
    if caches && cfg!(not(feature = "cache")) {
        return Err(section.lacks_feature("cache", "cache"));
    }
    let recorder = context.definition.stub_provider.as_ref().map(|stub_provider| {
        stub_provider.recorder(config.upstream.as_deref().unwrap_or(label), &context.shared.registry)
    });
    let target = Target {
        retries: config.retries,
        hedge: config.hedge.as_ref().map(|time| time.0),
        #[cfg(feature = "cache")]
        cache: caches.then(|| cache(context, config, &upstream)),
        recorder: recorder.transpose()?.flatten(),
        upstream,
    };
    Ok(Some((target, gets_credentials)))
}

#[cfg(feature = "cache")]
fn cache(
    context: &Context<'_>,
    config: &config::Adapter,
    upstream: &crate::upstream::Upstream,
) -> crate::pipeline::plan::Cache {
    let size = context.server.max_cache.0;
    let [fresh_for, stale_for] =
        [&config.cache, &config.stale_if_error].map(|time| time.as_ref().map(|time| time.0).unwrap_or_default());
    crate::pipeline::plan::Cache {
        store: context.shared.registry.get_or(&size.to_string(), || crate::upstream::cache::Store::new(size)),
        upstream: upstream
            .members
            .iter()
            .fold(upstream.name.clone(), |key, member| key + " " + &member.host.address.url),
        fresh_for,
        stale_for,
    }
}

fn rewrite(config: &config::Adapter, scope: &mut Scope, section: &Section<'_>) -> Result<Rewrite> {
    fn passed<T, U>(written: Option<&Switch<List<T>>>, by_default: bool, convert: impl Fn(&T) -> U) -> Passed<U> {
        match written.unwrap_or(&Switch::Flag(by_default)) {
            Switch::Flag(true) => Passed::All,
            Switch::Flag(false) => Passed::Only(Vec::new()),
            Switch::Value(names) => Passed::Only(names.0.iter().map(convert).collect()),
        }
    }
    let path = config
        .path
        .as_ref()
        .map(|path| UrlTemplate::new(path, scope))
        .transpose()
        .map_err(|why| section.mistake("path", why))?;
    let body = section.json("body")?.map(|body| Template::body(&body, declared_type(&config.headers), scope));
    Ok(Rewrite {
        method: config.method.as_ref().map(|method| method.0.clone()),
        own_parameters: path.as_ref().map(UrlTemplate::parameter_names).unwrap_or_default(),
        headers: header_templates(&config.headers, scope, section)?,
        body: body.transpose().map_err(|why| section.mistake("body", why))?,
        forward_headers: passed(config.forward_headers.as_ref(), true, |header| header.0.clone()),
        forward_query: passed(config.forward_query.as_ref(), path.is_none(), String::clone),
        forward_credentials: None,
        path,
    })
}

fn reading(config: &config::Adapter, scope: &mut Scope, section: &Section<'_>) -> Result<Reading> {
    if config.format == Format::Xml && cfg!(not(feature = "xml")) {
        return Err(section.lacks_feature("format", "xml"));
    }
    let path = |key: &str, dotted: &str| match dotted {
        "" => Err(section.mistake(key, "a path cannot be empty")),
        // Taken as plain keys these would match nothing, and a `deny` would let its secret through.
        _ if dotted.starts_with("$.") || dotted.split('.').any(is_subscripted) => {
            let meant = dotted.trim_start_matches("$.").replace("[]", ".*").replace('[', ".").replace(']', "");
            Err(section.mistake(key, format!("paths are dotted, so write `{}`", meant.trim_start_matches('.'))))
        }
        _ => Path::new(dotted).map_err(|why| section.mistake(key, why)),
    };
    let paths =
        |key: &str, list: &List<String>| list.0.iter().map(|dotted| path(key, dotted)).collect::<Result<Vec<_>>>();
    let mut renames = Vec::new();
    if let Some(table) = section.json("rename")? {
        flatten_renames("", &table, &mut renames)
            .ok_or_else(|| section.mistake("rename", "this must be a table such as { old = \"new\" }"))?;
    }
    let shape = Shape {
        select: config.select.as_ref().map(|dotted| path("select", dotted)).transpose()?,
        allow: config.allow.as_ref().map(|list| paths("allow", list)).transpose()?,
        deny: paths("deny", &config.deny)?,
        rename: renames.into_iter().map(|(old, new)| Ok((path("rename", &old)?, new))).collect::<Result<_>>()?,
    };
    Ok(Reading {
        format: config.format,
        shape: Arc::new(shape),
        jq: program(config.jq.as_deref(), "jq", scope, section)?,
    })
}

fn is_subscripted(step: &str) -> bool {
    let subscript = step.strip_suffix(']').and_then(|rest| rest.rsplit_once('['));
    subscript.is_some_and(|(_, inside)| inside.bytes().all(|byte| byte == b'*' || byte.is_ascii_digit()))
}

/// TOML reads the unquoted `{ a.b = "c" }` as tables within tables.
fn flatten_renames(prefix: &str, table: &crate::Json, renames: &mut Vec<(String, String)>) -> Option<()> {
    for (key, value) in table.members()? {
        match value.parse() {
            Ok(new) => renames.push((format!("{prefix}{key}"), new)),
            Err(_) => flatten_renames(&format!("{prefix}{key}."), &value, renames)?,
        }
    }
    Some(())
}
