//! Between protobuf's JSON mapping and its messages.

use std::io;

use bytes::Bytes;
use prost_reflect::{DynamicMessage, FieldDescriptor, Kind, MessageDescriptor, SerializeOptions};
use serde_json::Value;

use super::types;
use crate::{Error, ErrorKind, Result};

pub(super) fn to_message(text: &str, kind: MessageDescriptor) -> Result<DynamicMessage, String> {
    DynamicMessage::deserialize(kind.clone(), &mut serde_json::Deserializer::from_str(text)).or_else(|_| {
        let mut value = serde_json::from_str(text).map_err(|_| "the message is not JSON")?;
        convert_message(&mut value, &kind);
        DynamicMessage::deserialize(kind.clone(), &value).map_err(|error| misfit(&value, &kind, &error))
    })
}

/// Names the first field that does not fit.
fn misfit(value: &Value, kind: &MessageDescriptor, error: &serde_json::Error) -> String {
    let fits = |(key, value): &(&String, &Value)| {
        DynamicMessage::deserialize(kind.clone(), Value::from_iter([(*key, (*value).clone())])).is_ok()
    };
    let field = value.as_object().into_iter().flatten().find(|member| !fits(member));
    let text = format!("the value for `{}` does not fit: {error}", field.map_or("message", |(key, _)| key));
    text.chars().take(300).collect()
}

fn field_named(kind: &MessageDescriptor, key: &str) -> Option<FieldDescriptor> {
    kind.get_field_by_json_name(key).or_else(|| kind.get_field_by_name(key))
}

fn has_own_json_form(kind: &MessageDescriptor) -> bool {
    kind.package_name() == "google.protobuf"
}

/// A request's values are mostly text, and a parameter that stands once is no list.
fn convert_message(value: &mut Value, kind: &MessageDescriptor) {
    if has_own_json_form(kind) {
        let wrapped = kind.get_field_by_name("value").filter(|_| kind.name().ends_with("Value"));
        return wrapped.iter().for_each(|field| convert(value, &field.kind()));
    }
    for (key, value) in value.as_object_mut().into_iter().flatten().filter(|(_, value)| !value.is_null()) {
        let Some(field) = field_named(kind, key) else { continue };
        if field.is_list() && !value.is_array() {
            *value = Value::Array(vec![value.take()]);
        }
        match (value, field.kind()) {
            (Value::Object(map), Kind::Message(entry)) if field.is_map() => {
                map.values_mut().for_each(|value| convert(value, &entry.map_entry_value_field().kind()));
            }
            (Value::Array(list), kind) if field.is_list() => list.iter_mut().for_each(|value| convert(value, &kind)),
            (value, kind) => convert(value, &kind),
        }
    }
}

fn convert(value: &mut Value, kind: &Kind) {
    let converted = match (kind, &*value) {
        (Kind::Message(inner), _) => return convert_message(value, inner),
        (Kind::Bool, Value::String(text)) => text.parse::<bool>().ok().map(Value::from),
        (Kind::Enum(_), Value::String(text)) => text.parse::<i32>().ok().map(Value::from),
        (Kind::String, Value::Number(_) | Value::Bool(_)) => Some(value.to_string().into()),
        _ => None,
    };
    converted.into_iter().for_each(|converted| *value = converted);
}

/// Every field of a `message` table must exist, and every value that has no placeholder must fit.
pub(super) fn check_template(written: &Value, kind: &MessageDescriptor) -> Result<(), String> {
    let is_template = |value: &Value| value.to_string().split('"').skip(1).step_by(2).any(|text| text.contains('{'));
    for (key, value) in written.as_object().into_iter().flatten().filter(|_| !has_own_json_form(kind)) {
        let unknown = || types::unknown("field", key, kind.fields().map(|field| field.name().into()));
        let field = field_named(kind, key).ok_or_else(unknown)?;
        match field.kind() {
            Kind::Message(inner) if is_template(value) && !field.is_map() => {
                let elements = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
                elements.iter().try_for_each(|element| check_template(element, &inner))?;
            }
            _ if is_template(value) => {}
            _ => _ = to_message(&Value::from_iter([(key, value.clone())]).to_string(), kind.clone())?,
        }
    }
    Ok(())
}

/// JSON can be far larger than the message that it is made of, so it is cut off at the limit as it is written.
pub(super) struct Output {
    bytes: Vec<u8>,
    limit: usize,
}

impl Output {
    pub(super) fn new(limit: usize) -> Self {
        Self { bytes: Vec::with_capacity(2048), limit }
    }

    pub(super) fn push(&mut self, text: &str) {
        self.bytes.extend_from_slice(text.as_bytes());
    }

    /// A decoded map has no order, so `has_maps` has the keys sorted, and equal messages give equal text.
    pub(super) fn write_message(&mut self, message: Bytes, kind: MessageDescriptor, has_maps: bool) -> Result<()> {
        let unreadable = || Error::new(ErrorKind::Protocol, "the answer is not a message of the method's type");
        let message = DynamicMessage::decode(kind, message).map_err(|cause| unreadable().because(cause))?;
        let (options, start) = (SerializeOptions::new().skip_default_fields(false), self.bytes.len());
        match message.serialize_with_options(&mut serde_json::Serializer::new(&mut *self), &options) {
            Err(cause) if cause.is_io() => Err(Error::new(
                ErrorKind::TooLarge,
                format!("the answer is larger than max_response ({} bytes)", self.limit),
            )),
            Err(cause) => Err(unreadable().because(cause)),
            Ok(()) if has_maps => {
                let mut value: Value = serde_json::from_slice(&self.bytes.split_off(start))
                    .map_err(|cause| unreadable().because(cause))?;
                value.sort_all_objects();
                Ok(serde_json::to_writer(&mut self.bytes, &value)?)
            }
            Ok(()) => Ok(()),
        }
    }

    pub(super) fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }
}

impl io::Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.bytes.len() + bytes.len() > self.limit {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.bytes.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
