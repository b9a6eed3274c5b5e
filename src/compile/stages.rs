//! A merger's stages, put into the order in which a request passes them.

use std::sync::Arc;

use super::{
    Context, Definition, Options,
    guard::{self, Table},
    networks, routes,
};
use crate::{
    Error, Result,
    config::{Section, Switch},
    data::template::Scope,
    pipeline::{
        plan::Stages,
        stages::{
            Disabled, EarlyRules, Etag, OnRoute, Private,
            one_reading::{OneReading, Reader},
        },
    },
};

/// `scope` has no adapters, since none has run yet. `own` are the stages of kinds registered in code.
pub(super) fn compile(table: &Table<'_>, own: Stages, scope: &mut Scope) -> Result<Stages> {
    let mut stages = Stages::default();
    #[cfg(feature = "schema")]
    add_response_schema(table, &mut stages)?;
    if table.extras.enabled == Some(false) {
        stages.push_before_body("enabled", Arc::new(Disabled));
    }
    networks::add(table, &mut stages)?;
    let judges_address = stages.has("allow_ips") || stages.has("deny_ips");
    let limits = guard::rate_limits(table, scope)?;
    let limits_read_body = scope.reads.body;
    if let Some(by_address) = limits.by_address {
        stages.push_before_body("rate_limit", by_address);
    }
    if let Some(guard) = table.guard {
        stages.push_before_body("auth", guard.clone());
    }
    #[cfg(feature = "schema")]
    add_params(table, &mut stages)?;
    if judges_address || table.guard.is_some() || !table.rules.is_empty() {
        stages.push("private", Arc::new(Private));
    }
    if table.extras.etag {
        stages.push("etag", Arc::new(Etag::OfComposed));
    }
    if table.rules.iter().any(|rule| !rule.needs.is_empty()) {
        stages.push("require", Arc::new(Etag::OfLookup));
    }
    if limits_read_body || !table.rules.is_empty() {
        let is_read = limits_read_body || table.rules.iter().any(|rule| rule.reads_body);
        let reader = if is_read { Reader::Guard } else { Reader::LookupAtMost };
        stages.push("require", Arc::new(OneReading::new(reader, table.rules.iter().map(|rule| rule.condition.text()))));
    }
    if let Some(by_template) = limits.by_template {
        stages.push("rate_limit", by_template);
    }
    if let Some(schema) = guard::schema(table)? {
        stages.push("schema", schema);
    }
    if table.rules.iter().any(|rule| rule.needs.is_empty()) {
        stages.push("require", Arc::new(EarlyRules));
    }
    match &table.extras.sign {
        None | Some(Switch::Flag(false)) => {}
        #[cfg(feature = "jwt")]
        Some(Switch::Value(sign)) => stages.push("sign", super::signers::stage(table, sign)?),
        #[cfg(not(feature = "jwt"))]
        Some(Switch::Value(_)) => return Err(table.section.lacks_feature("sign", "jwt")),
        Some(Switch::Flag(true)) => {
            return Err(table.section.mistake("sign", "this must be a table with `signer` and `fields`"));
        }
    }
    for (name, stage) in &table.context.stages {
        stages.push(name, stage.clone());
    }
    for named in own.all() {
        stages.push(&named.name, named.stage.clone());
    }
    Ok(stages)
}

#[cfg(feature = "schema")]
fn add_params(table: &Table<'_>, stages: &mut Stages) -> Result<()> {
    use crate::pipeline::stages::schema::{ParamCheck, Params};

    let mut checks = Vec::new();
    for param in &table.interface.params {
        let key = format!("params.{}", param.name);
        let schema = super::interface::checked(&param.schema, table.section, &key)?;
        checks.push(ParamCheck::new(param, schema).map_err(|why| table.section.mistake(&key, why))?);
    }
    if !checks.is_empty() {
        stages.push_before_body("params", Arc::new(Params(checks)));
    }
    Ok(())
}

/// It is the first stage, so that it sees the reply last. Only `tom test` has it.
#[cfg(feature = "schema")]
fn add_response_schema(table: &Table<'_>, stages: &mut Stages) -> Result<()> {
    use crate::pipeline::stages::schema::ResponseSchema;

    let Some(written) = &table.interface.response_schema else { return Ok(()) };
    let schema = super::interface::checked(written, table.section, "response_schema")?;
    if table.context.definition.simulation.is_some() {
        stages.push_before_body("response_schema", Arc::new(ResponseSchema(schema)));
    }
    Ok(())
}

/// A stage for each key of the merger that is the name of a kind registered in code.
pub(super) fn of_kinds(
    context: &Context<'_>,
    merger: &str,
    section: &Section<'_>,
    scope: &mut Scope,
) -> Result<Stages> {
    let kinds = &context.definition.stage_kinds;
    let mut stages = Stages::default();
    for key in kinds.keys() {
        let Some(table) = section.switched_child(key)? else { continue };
        let stage = Options::new(context, merger, &table, scope).make(None, kinds, key)?;
        table.finish()?;
        stages.push(key, stage);
    }
    Ok(stages)
}

/// The stages that code has registered for a route. Every merger has them, since any may answer on that route.
pub(super) fn registered(definition: &Definition) -> Result<Vec<(&str, Arc<OnRoute>)>> {
    let mut stages = Vec::new();
    for registered in &definition.stages {
        let name = registered.name.as_str();
        let matcher = routes::in_code(&registered.route)
            .map_err(|why| Error::config(format!("the route of the stage `{name}`: {why}")))?;
        stages.push((name, Arc::new(OnRoute { matcher, stage: registered.handler.clone() })));
    }
    Ok(stages)
}
