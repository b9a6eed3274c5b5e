//! One table of the file, read strictly: a key that nothing asks for is a mistake.

use std::{
    cell::RefCell,
    path::{Path, PathBuf},
};

use serde::de::{self, DeserializeOwned};
use toml::{
    Spanned,
    de::{DeTable, DeValue, ValueDeserializer},
};

use super::{Source, mistake};
use crate::{Error, Json, Result, data::spelling};

pub(crate) struct Section<'s> {
    source: &'s Source,
    path: String,
    table: Option<&'s DeTable<'s>>,
    offset: usize,
    asked: RefCell<Vec<String>>,
}

impl<'s> Section<'s> {
    pub(crate) fn root(source: &'s Source, table: &'s DeTable<'s>) -> Self {
        Self { source, path: String::new(), table: Some(table), offset: 0, asked: RefCell::default() }
    }

    /// The dotted path of this table, such as `mergers.cart`.
    pub(crate) fn path(&self) -> &str {
        &self.path
    }

    pub(crate) fn exists(&self) -> bool {
        self.table.is_some()
    }

    pub(crate) fn has(&self, key: &str) -> bool {
        self.table.is_some_and(|table| table.contains_key(key))
    }

    /// The table under `key`. If there is none, it reads as empty.
    pub(crate) fn child(&self, key: &str) -> Result<Self> {
        let value = self.ask(key);
        let not_a_table = || self.mistake(key, "this must be a table, written [name] or { key = value }");
        let table = value.map(|value| value.get_ref().as_table().ok_or_else(not_a_table)).transpose()?;
        let offset = value.map_or(self.offset, |value| value.span().start);
        Ok(Self { source: self.source, path: self.path_of(key), table, offset, asked: RefCell::default() })
    }

    /// The named tables under `key`, in written order.
    pub(crate) fn children(&self, key: &str) -> Result<Vec<(&'s str, Self)>> {
        let parent = self.child(key)?;
        parent.keys().map(|name| Ok((name, parent.child(name)?))).collect()
    }

    /// Reads the keys that the struct `T` has. Any other type gets every key not yet asked for.
    pub(crate) fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        let wanted: Vec<&str> = match T::deserialize(FieldNames) {
            Err(Fields(Some(fields))) => fields.to_vec(),
            _ => self.keys().filter(|key| !self.was_asked(key)).collect(),
        };
        self.asked.borrow_mut().extend(wanted.iter().map(|key| key.to_string()));
        let entries = self.table.into_iter().flatten().filter(|(key, _)| wanted.contains(&key.get_ref().as_ref()));
        let subset = DeValue::Table(entries.map(|(key, value)| (key.clone(), value.clone())).collect());
        T::deserialize(ValueDeserializer::from(Spanned::new(self.offset..self.offset, subset))).map_err(|error| {
            let offset = error.span().map_or(self.offset, |span| span.start);
            let key = self.table.and_then(|table| mistake::key_at(table, offset)).unwrap_or_default();
            // A key that is missing has most likely been misspelt.
            let misspelt = error.message().starts_with("missing field").then(|| self.finish().err()).flatten();
            misspelt
                .unwrap_or_else(|| self.source.mistake(offset, &self.path_of(&key), &mistake::reword(error.message())))
        })
    }

    /// Any value, as JSON.
    pub(crate) fn json(&self, key: &str) -> Result<Option<Json>> {
        self.ask(key).map(|value| to_json(value.get_ref()).map_err(|why| self.mistake(key, why))).transpose()
    }

    pub(crate) fn resolve(&self, path: &Path) -> PathBuf {
        self.source.resolve(path)
    }

    /// A mistake at a dotted `key` of this table, or at the table if that is empty.
    pub(crate) fn mistake(&self, key: &str, message: impl AsRef<str>) -> Error {
        let offset = self.table.and_then(|table| mistake::offset_of(table, key)).unwrap_or(self.offset);
        if self.table.is_none() {
            return Error::config(format!("{}: {}", self.path_of(key), message.as_ref()));
        }
        self.source.mistake(offset, &self.path_of(key), message.as_ref())
    }

    /// The mistake of using a key whose Cargo feature is off.
    #[allow(dead_code, reason = "unused when every feature is on")]
    pub(crate) fn lacks_feature(&self, key: &str, feature: &str) -> Error {
        self.mistake(key, format!("this build lacks the Cargo feature `{feature}`"))
    }

    /// Fails on the first key that nothing has asked for.
    pub(crate) fn finish(&self) -> Result<()> {
        let Some(key) = self.keys().find(|key| !self.was_asked(key)) else { return Ok(()) };
        Err(self.mistake(key, spelling::unknown("key", key, self.asked.borrow().iter().map(String::as_str))))
    }

    /// Fails on a key that looks like a misspelling of `missing`, which is the better thing to report.
    pub(crate) fn check_spelling_of(&self, missing: &str) -> Result<()> {
        let misspelt = self.keys().find(|key| !self.was_asked(key) && !spelling::suggest(key, [missing]).is_empty());
        misspelt.map_or(Ok(()), |key| Err(self.mistake(key, spelling::unknown("key", key, [missing]))))
    }

    fn ask(&self, key: &str) -> Option<&'s Spanned<DeValue<'s>>> {
        self.asked.borrow_mut().push(key.into());
        self.table?.get(key)
    }

    fn was_asked(&self, key: &str) -> bool {
        self.asked.borrow().iter().any(|asked| asked == key)
    }

    fn keys(&self) -> impl Iterator<Item = &'s str> {
        self.table.into_iter().flat_map(DeTable::keys).map(|key| key.get_ref().as_ref())
    }

    fn path_of(&self, key: &str) -> String {
        format!("{}.{key}", self.path).trim_matches('.').into()
    }
}

fn to_json(value: &DeValue<'_>) -> Result<Json, &'static str> {
    let text = match value {
        DeValue::String(text) => return Ok(Json::string(text)),
        DeValue::Datetime(time) => return Ok(Json::string(&time.to_string())),
        DeValue::Array(array) => {
            return array
                .iter()
                .map(|element| to_json(element.get_ref()))
                .collect::<Result<Vec<_>, _>>()
                .map(Json::array);
        }
        DeValue::Table(table) => {
            let members = table.iter().map(|(key, value)| Ok((key.get_ref(), to_json(value.get_ref())?)));
            return members.collect::<Result<Vec<_>, _>>().map(Json::object);
        }
        DeValue::Boolean(value) => value.to_string(),
        DeValue::Float(number) => number.as_str().trim_start_matches('+').into(),
        DeValue::Integer(number) => {
            i128::from_str_radix(number.as_str(), number.radix()).map_err(|_| "the number is too large")?.to_string()
        }
    };
    Json::new(text).map_err(|_| "JSON has no such number")
}

/// A deserializer that only learns a struct's field names.
struct FieldNames;

#[derive(Debug)]
struct Fields(Option<&'static [&'static str]>);

impl<'de> de::Deserializer<'de> for FieldNames {
    type Error = Fields;

    fn deserialize_any<V: de::Visitor<'de>>(self, _: V) -> Result<V::Value, Fields> {
        Err(Fields(None))
    }

    fn deserialize_struct<V: de::Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        _: V,
    ) -> Result<V::Value, Fields> {
        Err(Fields(Some(fields)))
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}

impl de::Error for Fields {
    fn custom<T>(_: T) -> Self {
        Self(None)
    }
}

impl std::error::Error for Fields {}

impl std::fmt::Display for Fields {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{self:?}")
    }
}
