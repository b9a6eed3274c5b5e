//! Holds `config/gateway.schema.json` to the config types. `UPDATE=1 cargo test schema` rewrites it.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, generate::SchemaSettings, json_schema};
use serde_json::{Value, json};

use super::*;
use crate::{adapters, mergers};

impl<T: JsonSchema> JsonSchema for List<T> {
    fn schema_name() -> Cow<'static, str> {
        format!("List of {}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let one = generator.subschema_for::<T>();
        json_schema!({ "anyOf": [one, { "type": "array", "items": one }] })
    }
}

fn properties<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    let mut schema = settings.into_generator().into_root_schema_for::<T>().to_value();
    tidy(&mut schema);
    schema["properties"].take()
}

/// TOML has no null, and the descriptions give the defaults.
fn tidy(schema: &mut Value) {
    if let Some(fields) = schema.as_object_mut() {
        fields.retain(|key, value| key != "default" && !(key == "format" && value.is_string()));
        fields.values_mut().for_each(tidy);
        // One variable may stand for a number or a boolean.
        let types = fields.get("type").map(|kind| kind.as_array().cloned().unwrap_or(vec![kind.clone()]));
        if let Some([kind]) = types.as_deref().filter(|types| *types == ["integer"] || *types == ["boolean"]) {
            fields.extend([("type".into(), json!([kind, "string"])), ("pattern".into(), json!(r"^\$\{.*\}$"))]);
        }
    } else if let Some(choices) = schema.as_array_mut() {
        choices.retain(|choice| !choice.is_null() && *choice != "null" && *choice != json!({ "type": "null" }));
        choices.iter_mut().for_each(tidy);
    }
}

fn table(parts: &[Value]) -> Value {
    let properties: serde_json::Map<_, _> = parts.iter().flat_map(|part| part.as_object().unwrap().clone()).collect();
    json!({ "type": "object", "properties": properties, "additionalProperties": false })
}

/// A kind that is registered in code has keys of its own.
fn of_kinds(kinds: &[&str], parts: &[Value]) -> Value {
    let mut schema = table(parts);
    let names: Vec<_> = schema["properties"].as_object().unwrap().keys().cloned().collect();
    schema["additionalProperties"] = json!(true);
    schema["if"] = json!({ "properties": { "kind": { "enum": kinds } } });
    schema["then"] = json!({ "propertyNames": { "enum": names } });
    schema
}

fn named(schema: Value) -> Value {
    json!({ "type": "object", "additionalProperties": schema })
}

fn generate() -> Value {
    let adapters = named(json!({ "$ref": "#/definitions/adapter" }));
    let adapter = [
        properties::<Adapter>(),
        properties::<AdapterExtras>(),
        properties::<presets::Uses>(),
        properties::<adapters::dedupe::Keys>(),
        json!({ "key": { "type": "string", "description": "For \"dedupe\": a template for the keys. Default: `key` in the query or form." } }),
        properties::<adapters::workers::Keys>(),
        properties::<adapters::graphql::Keys>(),
        properties::<adapters::grpc::Keys>(),
    ];
    let merger = [
        properties::<Merger>(),
        properties::<mergers::only::Only>(),
        properties::<Endpoints>(),
        properties::<MergerExtras>(),
        properties::<presets::Uses>(),
        json!({ "body": { "description": "For \"static\": a template. A table is sent as JSON." }, "adapters": adapters }),
        properties::<mergers::files::Keys>(),
        properties::<mergers::jq::Keys>(),
        properties::<mergers::merge::Merge>(),
        properties::<mergers::quorum::Quorum>(),
    ];
    let mut root = table(&[json!({
        "include": { "type": ["string", "array"], "items": { "type": "string" }, "description": "Files or globs, relative to this file." },
        "defaults": table(&[json!({ "merger": { "$ref": "#/definitions/merger" }, "adapter": { "$ref": "#/definitions/adapter" } })]),
    "server": table(&[properties::<Server>()]),
        "upstreams": named(table(&[properties::<Upstream>(), properties::<UpstreamDefaults>()])),
        "presets": named(json!({ "anyOf": [{ "$ref": "#/definitions/merger" }, { "$ref": "#/definitions/adapter" }] })),
        "adapters": adapters,
        "mergers": named(json!({ "$ref": "#/definitions/merger" })),
        "auth": named(of_kinds(&["jwt", "oidc", "api_key", "introspection"], &[properties::<Auth>(), properties::<Oidc>(), properties::<Introspection>(), properties::<Jwt>(), properties::<ApiKey>()])),
        "jq": table(&[properties::<jq::Jq>()]),
        "signers": named(table(&[properties::<Signer>()])),
        "mcp": table(&[properties::<Mcp>()]),
        "admin": table(&[properties::<Admin>()]),
        "redis": table(&[properties::<Redis>()]),
        "store": table(&[properties::<Store>()]),
        "telemetry": table(&[properties::<Telemetry>()]),
        "settings": { "type": "object", "description": "Your own, for adapters and mergers in code." },
    })]);
    root["$schema"] = json!("http://json-schema.org/draft-07/schema#");
    root["title"] = json!("gateway.toml");
    root["definitions"] = json!({
        "adapter": of_kinds(&["http", "graphql", "grpc", "dedupe", "workers", "value", "route"], &adapter),
        "merger": of_kinds(&["keyed", "merge", "concat", "only", "static", "jq", "first", "quorum", "stream", "files"], &merger),
    });
    root
}

#[test]
fn the_schema_file_is_current() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/config/gateway.schema.json");
    let text = format!("{:#}\n", generate());
    if std::env::var_os("UPDATE").is_some() {
        std::fs::write(path, &text).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap().replace('\r', "") == text, "run `UPDATE=1 cargo test schema`");
}

#[test]
fn the_schema_takes_the_shipped_configs_and_refuses_a_typo() {
    let mut compiler = boon::Compiler::new();
    let mut schemas = boon::Schemas::new();
    compiler.add_resource("schema:///gateway.json", generate()).unwrap();
    let index = compiler.compile("schema:///gateway.json", &mut schemas).unwrap();
    let is_valid = |text: &str| schemas.validate(&toml::from_str(text).unwrap(), index).is_ok();
    assert!(
        is_valid(include_str!("../../config/gateway.toml")) && is_valid(include_str!("../../config/demo/gateway.toml"))
    );
    assert!(is_valid("adapters.a = { kind = 'mine', anything = 1 }"));
    assert!(!is_valid("adapters.a.timout = '1s'") && !is_valid("server.threads = 'two'"));
}

#[test]
fn the_reference_names_every_key() {
    let docs = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("docs");
    let others =
        ["config.md", "graphql.md", "grpc.md", "tools.md", "dedupe-and-workers.md"].map(|page| docs.join(page));
    let pages = docs.join("reference").read_dir().unwrap().map(|entry| entry.unwrap().path()).chain(others);
    let reference: String = pages.map(|page| std::fs::read_to_string(page).unwrap()).collect();
    let mut unvisited = vec![generate()];
    while let Some(schema) = unvisited.pop() {
        for (key, value) in schema["properties"].as_object().into_iter().flatten() {
            // A table has a section, and any other key has a row with an example.
            let has_row =
                reference.lines().any(|line| line.starts_with(&format!("| `{key}` |")) && line.contains(" = "));
            let is_table = value.to_string().contains("roperties\"");
            let has_section =
                is_table && [format!("`{key}`"), format!("`[{key}")].iter().any(|form| reference.contains(form));
            assert!(has_row || has_section || reference.contains(&format!("`[{key}]`")), "the reference lacks `{key}`");
        }
        unvisited.extend(
            schema
                .as_object()
                .into_iter()
                .flat_map(|fields| fields.values())
                .chain(schema.as_array().into_iter().flatten())
                .cloned(),
        );
    }
}
