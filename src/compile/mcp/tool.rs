//! One merger as a tool: its arguments, and what a model is told of it.

use std::sync::Arc;

use http::Method;
use indexmap::IndexMap;
use serde_json::{Map, Value, json};

use super::embed::embedded;
use crate::{
    Credential, Error, Json, Result,
    compile::{Context, interface::written_schema},
    config::Section,
    data::template::{Reads, Source},
    message::headers,
    pipeline::{
        mcp::{Argument, Place, Tool},
        plan::{Auth, MergerPlan, Passed, Role},
        routing::Matcher,
    },
};

const MAX_NAME: usize = 128;

pub(super) fn compile(
    context: &Context<'_>,
    name: &str,
    (matcher, merger): (&Matcher, &Arc<MergerPlan>),
    endpoint_count: usize,
    section: &Section<'_>,
) -> Result<Tool> {
    let mistake = |why: &str| section.mistake("tool", why);
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
    if !is_plain || name.is_empty() || name.len() > MAX_NAME {
        return Err(mistake("a tool's name has 1 to 128 letters, digits, `_`, `-` and `.`"));
    }
    let Some(description) = merger.interface.description.as_ref().filter(|text| !text.trim().is_empty()) else {
        return Err(mistake("a tool needs a `description`, by which a model chooses it"));
    };
    let (Some(endpoint), Some([method]), 1) = (matcher.endpoint(), matcher.route.methods.as_deref(), endpoint_count)
    else {
        return Err(mistake("a tool needs one `endpoint` with one method, such as \"GET /orders/{id}\""));
    };
    if matcher.is_internal {
        return Err(mistake("only `route` adapters reach an `internal` merger, so it cannot be a tool"));
    }
    if merger
        .guard
        .as_ref()
        .is_some_and(|guard| !guard.is_optional && !guard.auths.iter().any(|auth| admits_agents(auth)))
    {
        section.warn("tool", "a cookie never counts for a tool, and this merger's `auth` takes nothing else");
    }
    let mut inputs = Inputs::default();
    for capture in endpoint.names() {
        let is_required = !matcher.may_span(capture);
        inputs.add(capture, Place::Path, json!({ "type": "string" }), is_required);
    }
    inputs.add_params(merger, section)?;
    inputs.add_queries(merger);
    if !headers::is_read(method) {
        inputs.add_body(context, merger, method, section)?;
    }
    if merger.key_header.is_some()
        && (!headers::is_read(method) || merger.adapters.iter().any(|adapter| adapter.writes(method)))
    {
        inputs.add_idempotency_key(merger, section)?;
    }
    let mut listing = json!({
        "name": name,
        "description": description,
        "inputSchema": inputs.schema(),
        "annotations": { "readOnlyHint": headers::is_read(method) },
    });
    if let Some(schema) = output_schema(merger).map_err(|why| section.mistake("response_schema", why))? {
        listing["outputSchema"] = schema;
    }
    let own_endpoint = format!("{method} {}", matcher.route.patterns.concat());
    Ok(Tool {
        merger: merger.clone(),
        matcher: Matcher::for_endpoint(&own_endpoint).map_err(Error::config)?,
        method: method.clone(),
        arguments: inputs.0.into_values().map(|(argument, _)| argument).collect(),
        listing: Json::from_value(&listing)?,
    })
}

pub(super) fn admits_agents(auth: &Auth) -> bool {
    let is_in_header = |credential: &Credential| matches!(credential, Credential::Bearer | Credential::Header(_));
    auth.credentials.is_empty() || auth.credentials.iter().any(is_in_header)
}

/// Each argument with its schema, by its name.
#[derive(Default)]
struct Inputs(IndexMap<String, (Argument, Value)>);

impl Inputs {
    /// The first to use a name says what it is.
    fn add(&mut self, name: &str, place: Place, schema: Value, is_required: bool) {
        let new = (Argument { name: name.into(), place, is_required }, schema);
        let (argument, _) = self.0.entry(name.into()).or_insert(new);
        argument.is_required |= is_required;
    }

    fn add_params(&mut self, merger: &MergerPlan, section: &Section<'_>) -> Result<()> {
        for param in &merger.interface.params {
            let at = format!("/properties/{}", param.name.replace('~', "~0").replace('/', "~1"));
            let schema = embedded(&param.schema, &at).map_err(|why| section.mistake("params", why))?;
            // The `params` stage knows whether it may be a list.
            self.add(&param.name, Place::QueryList, Value::Null, param.is_required);
            self.0[&param.name].1 = schema;
        }
        Ok(())
    }

    fn add_queries(&mut self, merger: &MergerPlan) {
        let text = || json!({ "type": "string" });
        for adapter in &merger.adapters {
            let member = merger.graph.as_ref().and_then(|graph| Some(&graph.members[graph.position(&adapter.name)?]));
            let always_runs = match member {
                Some(member) => !member.is_conditional && member.role != Role::Shadow,
                None => adapter.when.is_none(),
            };
            if let Some(Source::Query(name)) = adapter.repeat.each().map(|each| &each.list) {
                self.add(name, Place::QueryList, json!({ "type": "array", "items": text() }), always_runs);
            }
            for (name, is_required) in queries_in(&adapter.reads) {
                self.add(name, Place::Query, text(), is_required && always_runs);
            }
            if let Passed::Only(listed) = &adapter.rewrite.forward_query {
                for name in listed {
                    self.add(name, Place::Query, text(), false);
                }
            }
        }
        for (name, is_required) in queries_in(&merger.reads) {
            self.add(name, Place::Query, text(), is_required);
        }
    }

    fn add_body(
        &mut self,
        context: &Context<'_>,
        merger: &MergerPlan,
        method: &Method,
        section: &Section<'_>,
    ) -> Result<()> {
        let written = if merger.stages.has("schema") { written_schema(context, section, "schema")? } else { None };
        let is_read = merger.reads.body || merger.adapters.iter().any(|adapter| adapter.reads.body);
        let schema = match &written {
            Some(written) => embedded(written, "/properties/body").map_err(|why| section.mistake("schema", why))?,
            None if is_read => {
                section.warn("tool", "this route reads its body, and only a `schema` can tell a model what to send");
                json!({})
            }
            None => return Ok(()),
        };
        if self.0.contains_key("body") {
            return Err(
                section.mistake("tool", "a tool's argument `body` is its body, so no parameter can have that name")
            );
        }
        self.add("body", Place::Body, schema, written.is_some() && method != Method::DELETE);
        Ok(())
    }

    fn add_idempotency_key(&mut self, merger: &MergerPlan, section: &Section<'_>) -> Result<()> {
        const NAME: &str = "idempotency_key";

        if self.0.contains_key(NAME) {
            let why = "a tool's argument `idempotency_key` is its key, so no parameter can have that name";
            return Err(section.mistake("tool", why));
        }
        let description = "A new unique text, such as a UUID. Give the same one only to try this very call again.";
        let schema = json!({ "type": "string", "minLength": 1, "maxLength": 255, "description": description });
        self.add(NAME, Place::IdempotencyKey, schema, merger.requires_key);
        Ok(())
    }

    fn schema(&self) -> Value {
        let mut properties = Map::new();
        let mut required = Vec::new();
        for (name, (argument, schema)) in &self.0 {
            properties.insert(name.clone(), schema.clone());
            if argument.is_required {
                required.push(name);
            }
        }
        json!({ "type": "object", "properties": properties, "required": required, "additionalProperties": false })
    }
}

/// Each with whether a request fails without it.
fn queries_in(reads: &Reads) -> impl Iterator<Item = (&str, bool)> {
    reads.of_request.iter().filter_map(|placeholder| match &placeholder.source {
        Source::Query(name) => Some((&**name, placeholder.is_required())),
        _ => None,
    })
}

/// `None` unless the schema says whether the reply is an object, on which the result's form depends.
fn output_schema(merger: &MergerPlan) -> Result<Option<Value>, String> {
    let Some(written) = &merger.interface.response_schema else { return Ok(None) };
    match written.value["type"].as_str() {
        None => Ok(None),
        Some("object") => embedded(written, "").map(Some),
        Some(_) => {
            let result = embedded(written, "/properties/result")?;
            Ok(Some(json!({ "type": "object", "properties": { "result": result }, "required": ["result"] })))
        }
    }
}
