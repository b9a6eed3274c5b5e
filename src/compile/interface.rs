//! A merger's `description`, `tool`, `params` and `response_schema`.

use serde_json::Value;

use super::Context;
#[cfg(feature = "schema")]
use crate::pipeline::stages::schema::BodySchema;
use crate::{
    Result,
    config::{self, Section, Switch},
    data::charset,
    pipeline::plan::{Interface, Param, WrittenSchema},
};

/// A schema that is written in the config counts as a file of this name beside it.
const INLINE: &str = "(inline)";

pub(super) fn compile(
    context: &Context<'_>,
    name: &str,
    extras: &config::MergerExtras,
    section: &Section<'_>,
) -> Result<Interface> {
    let mut interface = Interface { description: extras.description.clone(), ..Interface::default() };
    interface.tool = match &extras.tool {
        None | Some(Switch::Flag(false)) => None,
        // A default is meant for the routes that clients can reach.
        Some(_) if extras.internal && !section.has("tool") => None,
        Some(_) if cfg!(not(feature = "mcp")) => return Err(section.lacks_feature("tool", "mcp")),
        Some(Switch::Flag(true)) => Some(name.into()),
        Some(Switch::Value(name)) => Some(name.clone()),
    };
    if extras.params.is_some() {
        interface.params = params(section)?;
    }
    if extras.response_schema.is_some() {
        interface.response_schema = written_schema(context, section, "response_schema")?;
    }
    if cfg!(not(feature = "schema")) {
        if !interface.params.is_empty() {
            return Err(section.lacks_feature("params", "schema"));
        }
        if interface.response_schema.is_some() {
            return Err(section.lacks_feature("response_schema", "schema"));
        }
    }
    Ok(interface)
}

fn params(section: &Section<'_>) -> Result<Vec<Param>> {
    let Some(written) = section.json("params")? else { return Ok(Vec::new()) };
    if written.as_bytes() == b"false" {
        return Ok(Vec::new());
    }
    let Some(members) = written.members() else {
        return Err(section.mistake("params", "write `params.NAME = { type = \"integer\" }`, or false for none"));
    };
    let mut params = Vec::new();
    for (name, schema) in members {
        let key = format!("params.{name}");
        let Ok(Value::Object(mut keywords)) = schema.parse() else {
            return Err(section.mistake(&key, "this must be a JSON Schema, such as { type = \"integer\" }"));
        };
        let is_required = match keywords.get("required") {
            None => false,
            Some(Value::Bool(flag)) => *flag,
            Some(_) => return Err(section.mistake(&key, "a parameter's `required` is true or false")),
        };
        keywords.retain(|keyword, _| keyword != "required");
        let schema = WrittenSchema { value: keywords.into(), place: section.resolve("params", INLINE.as_ref()) };
        params.push(Param { name: name.into(), schema, is_required });
    }
    Ok(params)
}

/// The schema under `key`, which is a table or the name of a file. `None` if it is absent or false.
pub(super) fn written_schema(context: &Context<'_>, section: &Section<'_>, key: &str) -> Result<Option<WrittenSchema>> {
    let mistake = |why: String| section.mistake(key, why);
    let Some(written) = section.json(key)? else { return Ok(None) };
    if written.as_bytes() == b"false" {
        return Ok(None);
    }
    if written.is_object() {
        let value = written.parse().map_err(|error| mistake(error.to_string()))?;
        return Ok(Some(WrittenSchema { value, place: section.resolve(key, INLINE.as_ref()) }));
    }
    if !written.is_string() {
        return Err(mistake("this must be a table, or the name of a JSON file".into()));
    }
    let place = context.file(section, key, written.to_text().as_ref().as_ref());
    let text = charset::read_text(&place).map_err(|error| mistake(error.to_string()))?;
    match serde_json::from_str(&text) {
        Ok(value) => Ok(Some(WrittenSchema { value, place })),
        Err(error) => Err(mistake(format!("{} is not JSON: {error}", place.display()))),
    }
}

/// Compiles the schema that is written under `key`, and warns of its misspelt keywords.
#[cfg(feature = "schema")]
pub(super) fn checked(written: &WrittenSchema, section: &Section<'_>, key: &str) -> Result<BodySchema> {
    for warning in BodySchema::misspellings(written.value.clone()) {
        section.warn(key, warning);
    }
    BodySchema::new(written.value.clone(), &written.place).map_err(|why| section.mistake(key, why))
}
