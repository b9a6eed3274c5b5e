//! The text of a mapping or fixture: JSON with comments and single quotes, as WireMock reads it, or YAML.

use std::path::Path;

use serde_json::Value;

use super::{
    fields::{Flaw, Parsed},
    root,
};
use crate::{Error, Json, Result, data::charset};

pub(crate) struct Document {
    name: String,
    /// For JSON, the text with every line where it was.
    text: bytes::Bytes,
    is_yaml: bool,
    pub(crate) json: Json,
}

impl Document {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        // WireMock loads such a file, so one stray byte must not keep a whole folder from loading.
        let text = charset::read_text_or(path, |bytes, mistake| {
            tracing::warn!("{mistake}");
            Ok(decode_as_java(bytes))
        })?;
        Self::parse(&path.display().to_string(), &text, root::has_extension(path, &["yaml", "yml"]))
    }

    /// For text that is not from a file: YAML unless it starts as JSON does.
    pub(crate) fn guess(text: &str) -> Result<Self> {
        Self::parse(
            "stub",
            text,
            !text.trim_start_matches(['\u{feff}', ' ', '\t', '\r', '\n']).starts_with(['{', '[', '/']),
        )
    }

    fn parse(name: &str, text: &str, is_yaml: bool) -> Result<Self> {
        let at = |line: usize, why: &dyn std::fmt::Display| Error::config(format!("{name}:{line}: {why}"));
        if is_yaml {
            let value = serde_yaml_ng::from_str(text)
                .and_then(|mut value: serde_yaml_ng::Value| value.apply_merge().map(|()| value));
            let value = value.map_err(|error| at(error.location().map_or(1, |place| place.line()), &error))?;
            let json = Json::from_value(&value).map_err(|error| at(1, &error))?;
            return Ok(Self { name: name.into(), text: text.to_owned().into(), is_yaml, json });
        }
        let text = bytes::Bytes::from(to_strict(text));
        let json = first_value(&text).map_err(|(line, why)| at(line, &why))?;
        Ok(Self { name: name.into(), text, is_yaml, json })
    }

    /// WireMock reads no YAML, so its folders may hold some that has nothing to do with stubs.
    pub(crate) fn is_foreign(&self) -> bool {
        let is_stub = |stub: &Json| ["request", "response"].iter().any(|key| stub.member(key).is_some());
        self.is_yaml && !self.stubs().iter().any(|(_, stub)| is_stub(stub))
    }

    /// Each stub in it, with its pointer.
    pub(crate) fn stubs(&self) -> Vec<(String, Json)> {
        let (prefix, list) = self.json.member("mappings").map_or(("", self.json.clone()), |list| ("/mappings", list));
        match list.elements() {
            Some(stubs) => stubs.enumerate().map(|(index, stub)| (format!("{prefix}/{index}"), stub)).collect(),
            None if list.is_null() => Vec::new(),
            None => vec![(prefix.into(), list.clone())],
        }
    }

    /// `file:line`, for the value at a JSON pointer.
    pub(crate) fn place(&self, pointer: &str) -> String {
        let steps = pointer.split('/').skip(1);
        let offset = if self.is_yaml {
            // YAML has lost its positions by now, so this follows the keys through the text.
            steps.fold(0, |from, key| {
                memchr::memmem::find(&self.text[from..], format!("{key}:").as_bytes())
                    .map_or(from, |found| from + found)
            })
        } else {
            let step = |value: Json, key: &str| {
                value.member(key).or_else(|| value.elements()?.nth(key.parse().ok()?)).unwrap_or(value)
            };
            steps.fold(self.json.clone(), step).as_bytes().as_ptr().addr().saturating_sub(self.text.as_ptr().addr())
        };
        format!("{}:{}", self.name, self.text.iter().take(offset).filter(|byte| **byte == b'\n').count() + 1)
    }

    pub(crate) fn mistake(&self, stub: &str, flaw: Flaw) -> Error {
        let pointer = format!("{stub}{}", flaw.pointer);
        Error::config(format!("{}: {}", self.place(&pointer), Error::from(Flaw { pointer, ..flaw })))
    }
}

/// For a body that was sent to the admin API, or JSON inside a string.
pub(crate) fn lenient(text: &str) -> Parsed<Json> {
    first_value(&to_strict(text).into()).map_err(|(_, why)| Flaw::new(why))
}

pub(crate) fn tree(json: &Json) -> Parsed<Value> {
    serde_json::from_slice(json.as_bytes()).map_err(Flaw::new)
}

/// Whatever follows the first value is ignored, as WireMock ignores it.
fn first_value(text: &bytes::Bytes) -> Result<Json, (usize, String)> {
    Json::new(text.clone()).or_else(|_| {
        let mut values = serde_json::Deserializer::from_slice(text).into_iter::<serde::de::IgnoredAny>();
        values
            .next()
            .ok_or((1, "there is no JSON here".into()))?
            .map_err(|error| (error.line(), format!("not valid JSON: {error}")))?;
        Json::new(text.slice(..values.byte_offset())).map_err(|error| (1, error.to_string()))
    })
}

fn to_strict(text: &str) -> String {
    let (mut out, mut chars) =
        (String::with_capacity(text.len()), text.trim_start_matches('\u{feff}').chars().peekable());
    while let Some(char) = chars.next() {
        match char {
            '"' | '\'' => {
                out.push('"');
                while let Some(inner) = chars.next().filter(|inner| *inner != char) {
                    match inner {
                        '\\' if chars.next_if_eq(&'\'').is_some() => out.push('\''),
                        '\\' => out.extend([inner].into_iter().chain(chars.next())),
                        '"' => out.push_str("\\\""),
                        _ => out.push(inner),
                    }
                }
                out.push('"');
            }
            '/' if chars.next_if_eq(&'/').is_some() => while chars.next_if(|char| *char != '\n').is_some() {},
            '/' if chars.next_if_eq(&'*').is_some() => {
                while let Some(inner) = chars.next().filter(|inner| *inner != '*' || chars.next_if_eq(&'/').is_none()) {
                    out.extend((inner == '\n').then_some('\n'));
                }
            }
            _ => out.push(char),
        }
    }
    out
}

/// UTF-8 with U+FFFD for what is invalid. Unlike Rust, Java spends only one on an encoded surrogate.
pub(crate) fn decode_as_java(mut bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    while let Some(chunk) = bytes.utf8_chunks().next() {
        text.push_str(chunk.valid());
        bytes = &bytes[chunk.valid().len()..];
        text.extend((!bytes.is_empty()).then_some(char::REPLACEMENT_CHARACTER));
        bytes = match bytes {
            [0xed, 0xa0..=0xbf, 0x80..=0xbf, rest @ ..] | [0xed, 0xa0..=0xbf, rest @ ..] => rest,
            _ => &bytes[chunk.invalid().len()..],
        };
    }
    text
}

/// JSON as Jackson's default pretty printer writes it.
pub(crate) fn pretty(json: &Value, depth: usize) -> String {
    match json {
        Value::Array(elements) if elements.is_empty() => "[ ]".into(),
        Value::Array(elements) => {
            format!("[ {} ]", elements.iter().map(|element| pretty(element, depth)).collect::<Vec<_>>().join(", "))
        }
        Value::Object(members) if members.is_empty() => "{ }".into(),
        Value::Object(members) => {
            let margin = "  ".repeat(depth);
            let lines: Vec<_> = members
                .iter()
                .map(|(key, value)| format!("{margin}  {} : {}", serde_json::json!(key), pretty(value, depth + 1)))
                .collect();
            format!("{{\n{}\n{margin}}}", lines.join(",\n"))
        }
        scalar => scalar.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_and_single_quotes_are_read_and_keep_their_lines() {
        let document =
            Document::guess("\u{feff}/* a\n * b */ {'a': 'it\\'s \"x\" //', // c\r\n\"b\": [1,\n 2]} trailing")
                .unwrap();
        assert_eq!(document.json.compact().to_string(), r#"{"a":"it's \"x\" //","b":[1,2]}"#);
        assert_eq!(document.place("/b/1"), "stub:4");
    }
}
