//! The JSON Schema of a method's answer.

use prost_reflect::{FieldDescriptor, Kind, MessageDescriptor, MethodDescriptor};
use serde_json::{Map, Value, json};

use super::types;

pub(super) fn of_answer(method: &MethodDescriptor) -> Value {
    let messages = types::reachable(method.output()).into_iter().filter(|message| !message.is_map_entry());
    let definitions: Map<_, _> = messages.map(|message| (message.full_name().into(), of_message(&message))).collect();
    let one = of_kind(&Kind::Message(method.output()));
    let mut schema = if method.is_server_streaming() { json!({ "type": "array", "items": one }) } else { one };
    schema["$defs"] = definitions.into();
    schema
}

fn of_message(message: &MessageDescriptor) -> Value {
    match (message.full_name().strip_prefix("google.protobuf."), message.get_field_by_name("value")) {
        (Some("Timestamp"), _) => json!({ "type": "string", "format": "date-time" }),
        (Some("Duration" | "FieldMask"), _) => json!({ "type": "string" }),
        (Some(name), Some(wrapped)) if name.ends_with("Value") => of_kind(&wrapped.kind()),
        (Some(_), _) => json!({}),
        (None, _) => {
            let properties: Map<_, _> =
                message.fields().map(|field| (field.json_name().into(), of_field(&field))).collect();
            let always = message.fields().filter(|field| !field.supports_presence());
            let required: Vec<_> = always.map(|field| field.json_name().to_owned()).collect();
            json!({ "type": "object", "properties": properties, "required": required })
        }
    }
}

fn of_field(field: &FieldDescriptor) -> Value {
    match field.kind() {
        Kind::Message(entry) if field.is_map() => {
            json!({ "type": "object", "additionalProperties": of_kind(&entry.map_entry_value_field().kind()) })
        }
        kind if field.is_list() => json!({ "type": "array", "items": of_kind(&kind) }),
        kind => of_kind(&kind),
    }
}

fn of_kind(kind: &Kind) -> Value {
    match kind {
        Kind::Message(message) => json!({ "$ref": format!("#/$defs/{}", message.full_name()) }),
        // A value that the file does not name comes as its number, and NaN as text.
        Kind::Enum(_) => json!({ "type": ["string", "integer", "null"] }),
        Kind::Double | Kind::Float => json!({ "type": ["number", "string"] }),
        Kind::Int32 | Kind::Uint32 | Kind::Sint32 | Kind::Fixed32 | Kind::Sfixed32 => json!({ "type": "integer" }),
        Kind::Bool => json!({ "type": "boolean" }),
        _ => json!({ "type": "string" }),
    }
}
