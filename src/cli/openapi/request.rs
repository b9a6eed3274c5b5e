//! What a client sends to a route: its parameters and its body.

use indexmap::IndexMap;
use serde_json::{Value, json};

use super::Route;
use crate::{
    Result,
    cli::{
        schema::{self, any, list_of, of_type},
        spec::Converter,
    },
    data::{
        charset,
        json::path::Step,
        template::{Placeholder, Source},
    },
    message::headers,
    pipeline::{
        plan::{Member, OutgoingBody, Passed, Role},
        routing::Expected,
    },
};

/// OpenAPI describes these elsewhere, and ignores them as parameters.
const NO_PARAMETERS: [&str; 4] = ["accept", "content-type", "authorization", "cookie"];

fn captures(path: &str) -> impl Iterator<Item = &str> {
    path.split('{').skip(1).filter_map(|piece| Some(piece.split_once('}')?.0))
}

pub(super) fn with_captures(path: &str, value: &str) -> String {
    captures(path).fold(path.into(), |path: String, name| path.replace(&format!("{{{name}}}"), value))
}

/// Each parameter, by its place and name.
#[derive(Default)]
struct Parameters(IndexMap<(&'static str, String), Value>);

impl Parameters {
    fn add(&mut self, place: &'static str, name: &str, schema: Value, is_required: bool) {
        let name = if place == "header" { name.to_ascii_lowercase() } else { name.into() };
        if place != "header" || !NO_PARAMETERS.contains(&&*name) {
            let new = json!({ "name": name, "in": place, "required": false, "schema": schema });
            let parameter = self.0.entry((place, name)).or_insert(new);
            parameter["required"] = (is_required || parameter["required"] == true).into();
        }
    }

    fn add_condition(&mut self, place: &'static str, name: &str, expected: &Expected) {
        match expected {
            Expected::Present(false) => {}
            Expected::Present(true) => self.add(place, name, of_type("string"), true),
            Expected::OneOf(choices) => self.add(place, name, json!({ "type": "string", "enum": choices }), true),
        }
    }
}

/// How a list or an object is written in a query. Swagger 2 joins a list with commas unless it says otherwise.
fn style(parameter: &Value) -> Vec<(&'static str, Value)> {
    let joined = |style: &str| vec![("style", style.into()), ("explode", false.into())];
    match parameter["collectionFormat"].as_str() {
        None | Some("csv") if parameter["type"] == "array" => joined("form"),
        Some("ssv") => joined("spaceDelimited"),
        Some("pipes") => joined("pipeDelimited"),
        _ => ["style", "explode"].into_iter().filter_map(|key| Some((key, parameter.get(key)?.clone()))).collect(),
    }
}

impl Route<'_> {
    fn members(&self) -> impl Iterator<Item = &Member> {
        self.graph.members.iter().filter(|member| member.role != Role::Shadow)
    }

    /// Each placeholder that reads the request, with whether a request that lacks its value is refused.
    fn placeholders(&self) -> impl Iterator<Item = (&Placeholder, bool)> {
        let of_adapters = self.members().map(|member| (&member.adapter.reads, !member.is_conditional));
        let all = of_adapters.chain([(&self.merger.reads, true)]);
        all.flat_map(|(reads, always)| reads.of_request.iter().map(move |one| (one, always && one.is_required())))
    }

    fn lists(&self) -> impl Iterator<Item = (&Source, bool)> {
        self.members().filter_map(|member| Some((&member.adapter.repeat.each()?.list, !member.is_conditional)))
    }

    pub(super) fn parameters(&self, path: &str) -> Vec<Value> {
        let mut all = Parameters::default();
        captures(path).for_each(|name| all.add("path", name, of_type("string"), true));
        if let Some(conditions) = &self.matcher.conditions {
            for (name, expected) in &conditions.headers {
                all.add_condition("header", name.as_str(), expected);
            }
            for (name, expected) in &conditions.parameters {
                all.add_condition("query", name, expected);
            }
            for (name, expected) in &conditions.cookies {
                all.add_condition("cookie", name, expected);
            }
        }
        for (list, is_required) in self.lists() {
            if let Source::Query(name) = list {
                all.add("query", name, list_of(of_type("string")), is_required);
            }
        }
        for (placeholder, is_required) in self.placeholders() {
            match &placeholder.source {
                Source::Query(name) => all.add("query", name, of_type("string"), is_required),
                Source::Cookie(name) => all.add("cookie", name, of_type("string"), is_required),
                Source::Header(name) => all.add("header", name.as_str(), of_type("string"), is_required),
                _ => {}
            }
        }
        if let Some(header) = &self.merger.key_header
            && !headers::is_read(self.method)
        {
            let written = self.section.json("idempotency").ok().flatten();
            let is_required =
                written.and_then(|table| table.member("required")).is_some_and(|flag| flag.as_bytes() == b"true");
            all.add("header", header.as_str(), of_type("string"), is_required);
        }
        self.add_passed_parameters(&mut all);
        for member in self.members() {
            if let Passed::Only(listed) = &member.adapter.rewrite.forward_query {
                for name in listed {
                    all.add("query", name, of_type("string"), false);
                }
            }
        }
        self.add_declared_parameters(path, &mut all);
        all.0.into_values().collect()
    }

    /// What `params` says of a parameter beats what was worked out.
    fn add_declared_parameters(&self, path: &str, all: &mut Parameters) {
        // `path` may be an earlier merger's, which has other names for the same captures.
        let mut outlines = self.matcher.outlines().filter_map(|(_, outline)| outline);
        let own_path = outlines.find(|own| with_captures(own, "{}") == with_captures(path, "{}")).unwrap_or_default();
        for param in &self.merger.interface.params {
            let (place, name) = match captures(&own_path).zip(captures(path)).find(|(own, _)| *own == param.name) {
                Some((_, shown)) => ("path", shown),
                None => ("query", param.name.as_str()),
            };
            all.add(place, name, any(), param.is_required);
            let Some(parameter) = all.0.get_mut(&(place, name.to_owned())) else { continue };
            let mut schema = param.schema.value.clone();
            if let Some(description) = schema.get("description") {
                parameter["description"] = description.clone();
            }
            if schema.to_string().contains("\"$ref\"") {
                schema = Converter::convert_alone(schema, &param.schema.place, &self.contracts.schemas);
            }
            parameter["schema"] = schema;
        }
    }

    fn add_passed_parameters(&self, all: &mut Parameters) {
        let member = self.members().find(|member| member.role == Role::PassThrough);
        let Some((operation, rewrite)) = self.passed.as_ref().zip(member.map(|member| &member.adapter.rewrite)) else {
            return;
        };
        for parameter in operation.parameters() {
            let name = parameter["name"].as_str().unwrap_or_default();
            let place = match (parameter["in"].as_str(), &rewrite.forward_query, &rewrite.forward_headers) {
                (Some("query"), ..) if rewrite.own_parameters.iter().any(|own| own == name) => continue,
                (Some("query"), Passed::Only(listed), _) if !listed.iter().any(|one| one == name) => continue,
                (Some("query"), ..) => "query",
                (Some("header"), ..)
                    if rewrite.header_names().chain(&rewrite.removed_headers).any(|own| own == name) =>
                {
                    continue;
                }
                (Some("header"), _, Passed::Only(listed)) if !listed.iter().any(|one| one == name) => continue,
                (Some("header"), ..) => "header",
                _ => continue,
            };
            all.add(
                place,
                name,
                operation.parameter_schema(parameter, &self.contracts.schemas),
                parameter["required"] == true,
            );
            if let Some(Value::Object(added)) = all.0.get_mut(&("query", name.to_owned())) {
                added.extend(style(parameter).into_iter().map(|(key, value)| (key.into(), value)));
            }
        }
    }

    pub(super) fn request_body(&self) -> Result<Option<Value>> {
        if headers::is_read(self.method) {
            return Ok(None);
        }
        let sends_it = |member: &Member| {
            matches!(member.adapter.rewrite.body, OutgoingBody::Clients)
                && member.adapter.writes(self.method)
                && self.method != "DELETE"
        };
        let passed = if self.members().any(sends_it) { self.passed.as_ref() } else { None };
        let is_read =
            self.merger.reads.body || self.members().any(|member| sends_it(member) || member.adapter.reads.body);
        let as_json = |(schema, is_required)| (json!({ "application/json": { "schema": schema } }), is_required);
        let body = self
            .declared_body()?
            .map(|schema| as_json((schema, self.method != "DELETE")))
            .or_else(|| passed?.request(&self.contracts.schemas))
            .or_else(|| self.form_that_is_read())
            .or_else(|| is_read.then(|| as_json(self.body_that_is_read())));
        Ok(body.map(|(content, is_required)| json!({ "required": is_required, "content": content })))
    }

    fn declared_body(&self) -> Result<Option<Value>> {
        if !self.merger.stages.has("schema") {
            return Ok(None);
        }
        let Some(written) = self.section.json("schema")? else {
            return Ok(None);
        };
        let name = if written.is_string() { written.to_text() } else { "(inline)".into() };
        let path = self.section.resolve("schema", name.as_ref().as_ref());
        let schema =
            if written.is_string() { serde_json::from_str(&charset::read_text(&path)?)? } else { written.parse()? };
        Ok(Some(Converter::convert_alone(schema, &path, &self.contracts.schemas)))
    }

    /// The content of a form, with the fields that placeholders name, and whether it is required.
    fn form_that_is_read(&self) -> Option<(Value, bool)> {
        let mut fields = IndexMap::<String, (Value, bool)>::new();
        let lists = self.lists().map(|(source, is_required)| (source, list_of(of_type("string")), is_required));
        let texts = self.placeholders().map(|(one, is_required)| (&one.source, of_type("string"), is_required));
        for (source, schema, is_required) in lists.chain(texts) {
            if let Source::Form(name) = source {
                fields.entry(name.to_string()).or_insert((schema, false)).1 |= is_required;
            }
        }
        let is_read_in_jq =
            self.merger.reads.form_in_jq || self.members().any(|member| member.adapter.reads.form_in_jq);
        if fields.is_empty() && !is_read_in_jq {
            return None;
        }
        let is_required = fields.values().any(|(_, is_required)| *is_required);
        let fields = fields.into_iter().map(|(name, (schema, is_required))| (name, schema, is_required));
        let media = json!({ "schema": schema::object(fields) });
        Some((json!({ "application/x-www-form-urlencoded": media, "multipart/form-data": media }), is_required))
    }

    /// The members that placeholders name.
    fn body_that_is_read(&self) -> (Value, bool) {
        let mut members = IndexMap::<String, bool>::new();
        for (source, is_required) in
            self.placeholders().map(|(one, is_required)| (&one.source, is_required)).chain(self.lists())
        {
            match source {
                Source::Body(path) if let Some(Step::Named(name, None)) = path.0.first() => {
                    *members.entry(name.to_string()).or_default() |= is_required;
                }
                Source::Body(_) => return (any(), is_required),
                _ => {}
            }
        }
        let is_required = members.values().any(|is_required| *is_required);
        let object = (!members.is_empty())
            .then(|| schema::object(members.into_iter().map(|(name, is_required)| (name, any(), is_required))));
        (object.unwrap_or_else(any), is_required)
    }
}
