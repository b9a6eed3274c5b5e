//! Reads WireMock's JSON as forgivingly as WireMock does, and says where it is wrong.

use serde_json::Value;

use crate::data::spelling;

/// A mistake in a stub or an admin request.
#[derive(Debug)]
pub(crate) struct Flaw {
    /// A JSON pointer.
    pub(crate) pointer: String,
    pub(crate) detail: String,
}

pub(crate) type Parsed<T> = Result<T, Flaw>;

impl Flaw {
    pub(crate) fn new(detail: impl ToString) -> Self {
        Self { pointer: String::new(), detail: detail.to_string() }
    }

    pub(crate) fn under(self, key: impl std::fmt::Display) -> Self {
        Self { pointer: format!("/{key}{}", self.pointer), ..self }
    }
}

impl From<Flaw> for crate::Error {
    fn from(Flaw { pointer, detail }: Flaw) -> Self {
        Self::config(if pointer.is_empty() { detail } else { format!("{pointer}: {detail}") })
    }
}

/// An object's fields. One that is `null` counts as absent.
#[derive(Clone, Copy)]
pub(crate) struct Fields<'a>(&'a Value);

impl<'a> Fields<'a> {
    pub(crate) fn of(value: &'a Value) -> Parsed<Self> {
        // PHP writes an empty map as `[]`.
        let is_empty = value.is_null() || value == "" || value.as_array().is_some_and(Vec::is_empty);
        if value.is_object() || is_empty { Ok(Self(value)) } else { Err(Flaw::new("this must be an object")) }
    }

    /// `known` is the names that may be there, with spaces between them.
    pub(crate) fn strict(value: &'a Value, known: &str) -> Parsed<Self> {
        let fields = Self::of(value)?;
        match fields.keys().find(|key| !known.split_whitespace().any(|name| name == *key)) {
            Some(key) => Err(Flaw::new(spelling::unknown("field", key, known.split_whitespace())).under(key)),
            None => Ok(fields),
        }
    }

    pub(crate) fn keys(self) -> impl Iterator<Item = &'a str> {
        self.0.as_object().into_iter().flat_map(|object| object.keys()).map(String::as_str)
    }

    pub(crate) fn get(self, key: &str) -> Option<&'a Value> {
        self.0.get(key).filter(|value| !value.is_null())
    }

    pub(crate) fn read<T>(self, key: &str, parse: impl FnOnce(&'a Value) -> Parsed<T>) -> Parsed<Option<T>> {
        self.get(key).map(|value| parse(value).map_err(|flaw| flaw.under(key))).transpose()
    }

    /// Like [`read`](Self::read), for a value that is not text, where `""` counts as absent too.
    pub(crate) fn unless_blank<T>(self, key: &str, parse: impl FnOnce(&'a Value) -> Parsed<T>) -> Parsed<Option<T>> {
        if self.get(key).is_some_and(|value| value == "") { Ok(None) } else { self.read(key, parse) }
    }

    pub(crate) fn required<T>(self, key: &str, parse: impl FnOnce(&'a Value) -> Parsed<T>) -> Parsed<T> {
        self.read(key, parse)?.ok_or_else(|| Flaw::new(format!("`{key}` is required")))
    }

    pub(crate) fn text(self, key: &str) -> Parsed<Option<String>> {
        self.read(key, text)
    }

    pub(crate) fn flag(self, key: &str) -> Parsed<bool> {
        self.flag_or(key, false)
    }

    pub(crate) fn flag_or(self, key: &str, default: bool) -> Parsed<bool> {
        let parse = |value: &Value| match value.as_i64() {
            Some(number) => Ok(number != 0),
            None => text(value)?.to_lowercase().parse().map_err(|_| Flaw::new("this must be true or false")),
        };
        Ok(self.unless_blank(key, parse)?.unwrap_or(default))
    }

    pub(crate) fn number(self, key: &str) -> Parsed<Option<f64>> {
        self.unless_blank(key, number)
    }

    pub(crate) fn list<T>(self, key: &str, parse: impl Fn(&'a Value) -> Parsed<T>) -> Parsed<Vec<T>> {
        Ok(self.read(key, |value| list(value, parse))?.unwrap_or_default())
    }

    /// The members of the object under `key`.
    pub(crate) fn map<T>(self, key: &str, parse: impl Fn(&'a Value) -> Parsed<T>) -> Parsed<Vec<(String, T)>> {
        let members = |value| {
            let inner = Self::of(value)?;
            inner
                .keys()
                .filter_map(|name| Some(inner.read(name, &parse).transpose()?.map(|parsed| (name.to_owned(), parsed))))
                .collect()
        };
        Ok(self.read(key, members)?.unwrap_or_default())
    }
}

pub(crate) fn text(value: &Value) -> Parsed<String> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Number(_) | Value::Bool(_) => Ok(value.to_string()),
        _ => Err(Flaw::new("this must be a string")),
    }
}

pub(crate) fn number(value: &Value) -> Parsed<f64> {
    let number = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok());
    number.filter(|number| number.is_finite()).ok_or_else(|| Flaw::new("this must be a number"))
}

pub(crate) fn list<'a, T>(value: &'a Value, parse: impl Fn(&'a Value) -> Parsed<T>) -> Parsed<Vec<T>> {
    let elements = value.as_array().ok_or_else(|| Flaw::new("this must be a list"))?;
    elements.iter().enumerate().map(|(index, element)| parse(element).map_err(|flaw| flaw.under(index))).collect()
}

pub(crate) fn base64(value: &Value) -> Parsed<Vec<u8>> {
    decode_base64(&text(value)?).ok_or_else(|| Flaw::new("this is not base64"))
}

pub(crate) fn decode_base64(text: &str) -> Option<Vec<u8>> {
    use ::base64::Engine;

    let bare: String = text.chars().filter(|char| !char.is_whitespace() && *char != '=').collect();
    ::base64::engine::general_purpose::STANDARD_NO_PAD.decode(bare.replace('-', "+").replace('_', "/")).ok()
}

pub(crate) fn encode_base64(bytes: impl AsRef<[u8]>) -> String {
    ::base64::Engine::encode(&::base64::engine::general_purpose::STANDARD, bytes)
}

/// A list of strings, or one in its place.
pub(crate) fn texts(value: &Value) -> Parsed<Vec<String>> {
    if value.is_array() { list(value, text) } else { Ok(vec![text(value)?]) }
}

pub(crate) fn new_id() -> String {
    crate::message::headers::new_uuid().to_str().unwrap_or_default().into()
}
