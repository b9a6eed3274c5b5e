//! A merger's `auth`, `roles`, `scopes`, `rate_limit` and `schema`.

use std::{sync::Arc, time::Duration};

use super::Context;
use crate::{
    Result, Stage,
    config::{self, Section, Switch},
    data::{spelling, template::Scope},
    pipeline::plan::{Guard, Interface, Rule},
};

/// A merger's table, as far as it has been read.
pub(super) struct Table<'a> {
    pub(super) context: &'a Context<'a>,
    #[cfg_attr(not(all(feature = "rate-limit", feature = "redis")), allow(dead_code))]
    pub(super) name: &'a str,
    pub(super) section: &'a Section<'a>,
    pub(super) config: &'a config::Merger,
    pub(super) extras: &'a config::MergerExtras,
    #[cfg_attr(not(all(feature = "rate-limit", feature = "redis")), allow(dead_code))]
    pub(super) timeout: Duration,
    pub(super) guard: Option<&'a Arc<Guard>>,
    pub(super) rules: &'a [Rule],
    #[cfg_attr(not(feature = "schema"), allow(dead_code))]
    pub(super) interface: &'a Interface,
}

/// A guard of the merger's `auth` alone, which is all that is known before its kind has read its keys.
pub(super) fn guard(context: &Context<'_>, config: &config::Merger, section: &Section<'_>) -> Result<Option<Guard>> {
    let names = match &config.auth {
        None | Some(Switch::Flag(false)) => return Ok(None),
        Some(Switch::Value(names)) if !names.0.is_empty() => &names.0,
        Some(_) => return Err(section.mistake("auth", "name one `[auth]` table or several, or write false for none")),
    };
    if names.iter().any(|name| context.broken_auths.contains(name)) {
        section.set_aside("auth", None);
        return Ok(None);
    }
    let named = |name: &String| {
        let unknown =
            || section.mistake("auth", spelling::unknown("auth", name, context.auths.keys().map(String::as_str)));
        context.auths.get(name).cloned().ok_or_else(unknown)
    };
    let auths = names.iter().map(named).collect::<Result<_>>()?;
    Ok(Some(Guard { auths, is_optional: false, roles: Vec::new(), scopes: Vec::new() }))
}

pub(super) fn add_permissions(
    guard: Option<&mut Guard>,
    extras: &config::MergerExtras,
    section: &Section<'_>,
) -> Result<()> {
    let asked = [("roles", extras.roles.is_some()), ("scopes", !extras.scopes.0.is_empty())];
    if let Some((key, _)) = asked.into_iter().find(|(_, is_set)| *is_set) {
        if !guard.as_ref().is_some_and(|guard| guard.has_claims()) {
            return Err(
                section.mistake(key, format!("`{key}` needs an `auth` of kind \"jwt\", or another that gives claims"))
            );
        }
        if extras.auth_optional {
            let why = format!("a caller with no token has no `{key}`, so they cannot go with `auth_optional`");
            return Err(section.mistake("auth_optional", why));
        }
    }
    if extras.roles.as_ref().is_some_and(|roles| roles.0.is_empty() || roles.0.iter().any(String::is_empty)) {
        return Err(section.mistake("roles", "there must be at least one role, and none may be empty"));
    }
    if extras.scopes.0.iter().any(|scope| scope.is_empty() || scope.contains(' ')) {
        return Err(section.mistake("scopes", "a scope is one word; several are written as a list"));
    }
    match guard {
        Some(guard) => {
            guard.is_optional = extras.auth_optional;
            guard.roles = extras.roles.clone().unwrap_or_default().0;
            guard.scopes = extras.scopes.0.clone();
            Ok(())
        }
        None if extras.auth_optional && section.has("auth_optional") => {
            Err(section.mistake("auth_optional", "`auth_optional` needs `auth`"))
        }
        None => Ok(()),
    }
}

#[derive(Default)]
pub(super) struct Limits {
    pub(super) by_address: Option<Arc<dyn Stage>>,
    pub(super) by_template: Option<Arc<dyn Stage>>,
}

pub(super) fn rate_limits(table: &Table<'_>, scope: &mut Scope) -> Result<Limits> {
    match &table.config.rate_limit {
        Some(Switch::Value(limits)) if !limits.0.is_empty() => limit_stages(table, &limits.0, scope),
        Some(Switch::Flag(true)) => {
            Err(table.section.mistake("rate_limit", "this must be a limit, a list of them, or false"))
        }
        _ => Ok(Limits::default()),
    }
}

#[cfg(feature = "rate-limit")]
fn limit_stages(table: &Table<'_>, configs: &[config::RateLimit], scope: &mut Scope) -> Result<Limits> {
    use crate::pipeline::stages::rate_limit::{AddressLimits, Limiter, RateLimit, TemplateLimits};

    let context = table.context;
    let mut by_address = Vec::new();
    let mut by_template = Vec::new();
    for (index, config) in configs.iter().enumerate() {
        let mut name = format!("{}:{}:{}", table.name, config.requests, config.per.0.as_millis());
        if configs[..index].iter().any(|other| other.requests == config.requests && other.per.0 == config.per.0) {
            name += &format!(":{index}");
        }
        let limiter = || Limiter::new(config.requests, config.per.0);
        let limit = Arc::new(RateLimit {
            by: caller(config, scope, table.section)?,
            limiter: context.shared.registry.get_or(&format!("{name} {:?}", config.by), limiter),
            #[cfg(feature = "redis")]
            shared: context.redis.clone().map(|redis| (redis, name, redis_wait(table))),
        });
        match limit.by {
            None => by_address.push(limit),
            Some(_) => by_template.push(limit),
        }
    }
    let mut limits = Limits::default();
    // Tests must not use up each other's allowance.
    if context.definition.simulation.is_some() {
        return Ok(limits);
    }
    if !by_address.is_empty() {
        limits.by_address = Some(Arc::new(AddressLimits(by_address)));
    }
    if !by_template.is_empty() {
        limits.by_template = Some(Arc::new(TemplateLimits(by_template)));
    }
    Ok(limits)
}

#[cfg(all(feature = "rate-limit", feature = "redis"))]
fn redis_wait(table: &Table<'_>) -> Duration {
    (table.timeout / 4).min(Duration::from_millis(500))
}

#[cfg(feature = "rate-limit")]
fn caller(config: &config::RateLimit, scope: &mut Scope, section: &Section<'_>) -> Result<Option<crate::Template>> {
    use crate::data::template::QUOTE_HINT;

    let mistake = |why: String| section.mistake("rate_limit.by", why);
    let by = match config.by.as_deref() {
        None | Some("ip") => None,
        Some(text @ ("IP" | "Ip" | "client_ip")) => {
            return Err(mistake(spelling::unknown("value", text, ["ip"])));
        }
        Some(text) if text.contains('.') && !text.contains('{') => {
            return Err(mistake(format!("this would put all callers under one limit; did you mean `{{{text}}}`?")));
        }
        Some(text) => Some(crate::Template::text(text, scope).map_err(mistake)?),
    };
    if let Some(text) = scope.reads.lookalikes.first() {
        return Err(mistake(format!(
            "`{text}` is plain text, which would put all callers under one limit; {QUOTE_HINT}"
        )));
    }
    Ok(by)
}

#[cfg(not(feature = "rate-limit"))]
fn limit_stages(table: &Table<'_>, _: &[config::RateLimit], _: &mut Scope) -> Result<Limits> {
    Err(table.section.lacks_feature("rate_limit", "rate-limit"))
}

#[cfg(not(feature = "schema"))]
pub(super) fn schema(table: &Table<'_>) -> Result<Option<Arc<dyn Stage>>> {
    match table.extras.schema {
        Some(_) => Err(table.section.lacks_feature("schema", "schema")),
        None => Ok(None),
    }
}

#[cfg(feature = "schema")]
pub(super) fn schema(table: &Table<'_>) -> Result<Option<Arc<dyn Stage>>> {
    use super::interface::{checked, written_schema};
    use crate::pipeline::stages::schema::SchemaStage;

    if table.extras.schema.is_none() {
        return Ok(None);
    }
    let Some(written) = written_schema(table.context, table.section, "schema")? else { return Ok(None) };
    Ok(Some(Arc::new(SchemaStage(Arc::new(checked(&written, table.section, "schema")?)))))
}
