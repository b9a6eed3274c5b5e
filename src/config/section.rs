//! One table of the file, read strictly: a key that nothing asks for is a mistake.

use std::{
    cell::RefCell,
    ops::Range,
    path::{Path, PathBuf},
};

use serde::de::{self, DeserializeOwned};
use toml::{
    Spanned,
    de::{DeString, DeTable, DeValue, ValueDeserializer},
};

use super::{Source, mistake};
use crate::{Error, Json, Result, data::spelling};

pub(crate) struct Section<'s> {
    pub(super) source: &'s Source,
    path: String,
    pub(super) table: Option<&'s DeTable<'s>>,
    offset: usize,
    /// The position of the `use` of this table, or else of the nearest that holds it.
    use_offset: Option<usize>,
    pub(super) asked: RefCell<Vec<String>>,
    /// The position of each default that is not meant for this table's kind.
    passed_over: RefCell<Vec<usize>>,
    /// The keys that are set aside in the table that holds this one.
    pub(super) suspects: Vec<(String, Option<String>)>,
}

impl<'s> Section<'s> {
    pub(crate) fn root(source: &'s Source, table: &'s DeTable<'s>) -> Self {
        Self { table: Some(table), ..Self::empty(source) }
    }

    fn empty(source: &'s Source) -> Self {
        Self {
            source,
            path: String::new(),
            table: None,
            offset: 0,
            use_offset: None,
            asked: RefCell::default(),
            passed_over: RefCell::default(),
            suspects: Vec::new(),
        }
    }

    /// The dotted path of this table, such as `mergers.cart`.
    pub(crate) fn path(&self) -> &str {
        &self.path
    }

    /// The file and line where it starts.
    #[cfg(feature = "cli")]
    pub(crate) fn place(&self) -> String {
        self.source.place(self.offset)
    }

    pub(crate) fn exists(&self) -> bool {
        self.table.is_some()
    }

    /// Whether the table has the key itself, and not from a default.
    pub(crate) fn has(&self, key: &str) -> bool {
        self.offset_of_key(key).is_some() && !self.inherits(key)
    }

    /// Whether the table has the key itself, and its kind has read it.
    pub(crate) fn is_claimed(&self, key: &str) -> bool {
        self.has(key) && self.was_asked(key)
    }

    /// The table under `key`. If there is none, it reads as empty.
    pub(crate) fn child(&self, key: &str) -> Result<Self> {
        self.inner(key, self.ask(key))
    }

    /// The table under a key that may also be `true`, which reads as an empty one. `None` if it is `false` or absent.
    pub(crate) fn switched_child(&self, key: &str) -> Result<Option<Self>> {
        let Some(value) = self.ask(key) else { return Ok(None) };
        match value.get_ref().as_bool() {
            Some(false) => Ok(None),
            Some(true) => self.inner(key, None).map(Some),
            None => self.inner(key, Some(value)).map(Some),
        }
    }

    /// Reads an entry that may be a table or a value, or a list of both.
    #[cfg(feature = "cli")]
    pub(crate) fn mixed_list<T>(
        &self,
        key: &str,
        of_table: impl Fn(&Self) -> Result<T>,
        of_text: impl Fn(&str) -> Result<T>,
    ) -> Result<Vec<T>> {
        let Some(value) = self.ask(key) else { return Ok(Vec::new()) };
        let elements = value.get_ref().as_array().map_or(std::slice::from_ref(value), |array| array);
        let read = |element: &'s Spanned<DeValue<'s>>| match element.get_ref().as_str() {
            Some(text) => of_text(text),
            None => of_table(&self.inner(key, Some(element))?),
        };
        elements.iter().map(read).collect()
    }

    /// The tables in a list under `key`, or the one table there.
    #[cfg(feature = "cli")]
    pub(crate) fn list(&self, key: &str) -> Result<Vec<Self>> {
        let Some(value) = self.ask(key) else { return Ok(Vec::new()) };
        let elements = value.get_ref().as_array().map_or(std::slice::from_ref(value), |array| array);
        elements.iter().map(|element| self.inner(key, Some(element))).collect()
    }

    fn inner(&self, key: &str, value: Option<&'s Spanned<DeValue<'s>>>) -> Result<Self> {
        let not_a_table = || self.mistake(key, "this must be a table, written [name] or { key = value }");
        let table = value.map(|value| value.get_ref().as_table().ok_or_else(not_a_table)).transpose()?;
        let offset = value.map_or(self.offset, |value| value.span().start);
        let own_use = table.and_then(|table| table.get_key_value("use"));
        Ok(Self {
            path: self.path_of(key),
            offset,
            use_offset: own_use.map(|(key, _)| key.span().start).or(self.use_offset),
            suspects: self.keys_set_aside(),
            table,
            ..Self::empty(self.source)
        })
    }

    /// The named tables under `key`, in written order.
    pub(crate) fn children(&self, key: &str) -> Result<Vec<(&'s str, Self)>> {
        let parent = self.child(key)?;
        let child = |name| {
            let child = parent.child(name).map_err(|mistake| self.source.findings.report(mistake)).ok()?;
            Some((name, Self { suspects: parent.suspects.clone(), ..child }))
        };
        Ok(parent.keys().filter_map(child).collect())
    }

    /// Reads the keys that the struct `T` has. Any other type gets every key not yet asked for.
    pub(crate) fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        match field_names::<T>() {
            Some(fields) => self.parse_keys(fields),
            None => {
                self.parse_keys(&self.keys().filter(|key| self.has(key) && !self.was_asked(key)).collect::<Vec<_>>())
            }
        }
    }

    /// Like [`parse`](Self::parse), but a key that the table's kind has read stays that kind's.
    pub(crate) fn parse_unclaimed<T: DeserializeOwned>(&self) -> Result<T> {
        let fields = field_names::<T>().unwrap_or_default().iter().copied();
        self.parse_keys(&fields.filter(|key| !self.is_claimed(key)).collect::<Vec<_>>())
    }

    /// Reads one key that the table's kind may want for itself, and so leaves it unclaimed.
    pub(crate) fn peek<T: DeserializeOwned>(&self) -> Result<T> {
        let known = self.asked.borrow().len();
        let parsed = self.parse();
        self.asked.borrow_mut().truncate(known);
        parsed
    }

    /// From now on the table reads as if it had none of the keys of `T` but those `kept`. One of its own is a mistake.
    pub(crate) fn do_without<T: DeserializeOwned>(&self, kept: &[&str], why: &str) -> Result<()> {
        for key in field_names::<T>().unwrap_or_default().iter().filter(|key| !kept.contains(key)) {
            if self.has(key) {
                return Err(self.mistake(key, format!("{why}, so it has no `{key}`")));
            }
            let inherited = self.offset_of_key(key);
            self.passed_over.borrow_mut().extend(inherited);
        }
        Ok(())
    }

    fn parse_keys<T: DeserializeOwned>(&self, wanted: &[&str]) -> Result<T> {
        self.asked.borrow_mut().extend(wanted.iter().map(|key| key.to_string()));
        let entries = self.entries().filter(|(key, _)| wanted.contains(&key.get_ref().as_ref()));
        let subset = DeValue::Table(entries.map(|(key, value)| (key.clone(), value.clone())).collect());
        let mut subset = Spanned::new(self.offset..self.offset, subset);
        // Here "true" would be taken for a name, and so never be retyped for its error.
        for (_, value) in self.entries().filter(|(key, _)| key.get_ref().starts_with("forward_")) {
            if matches!(value.get_ref().as_str(), Some("true" | "false")) {
                self.source.retype(&mut subset, value.span().start);
            }
        }
        loop {
            let error = match T::deserialize(ValueDeserializer::from(subset.clone())) {
                Ok(parsed) => return Ok(parsed),
                Err(error) => error,
            };
            let offset = error.span().map_or(self.offset, |span| span.start);
            if self.source.retype(&mut subset, offset) {
                continue;
            }
            let key = self.table.and_then(|table| mistake::key_at(table, offset)).unwrap_or_default();
            // A key that is missing has most likely been misspelt.
            if error.message().starts_with("missing field") && key.is_empty() {
                self.finish()?;
            }
            return Err(self.mistake_in(offset..offset, &self.path_of(&key), &mistake::reword(error.message())));
        }
    }

    /// Any value, as JSON.
    pub(crate) fn json(&self, key: &str) -> Result<Option<Json>> {
        self.ask(key).map(|value| to_json(value.get_ref()).map_err(|why| self.mistake(key, why))).transpose()
    }

    /// A path that is written under `key`, and so is relative to the file that has that key.
    pub(crate) fn resolve(&self, key: &str, path: &Path) -> PathBuf {
        self.source.resolve(self.offset_of_key(key).unwrap_or(self.offset), path)
    }

    /// A mistake at a dotted `key` of this table, or at the table if that is empty.
    pub(crate) fn mistake(&self, key: &str, message: impl AsRef<str>) -> Error {
        let message = message.as_ref();
        let path = self.path_of(key);
        let Some(table) = self.table else { return Error::config(format!("{path}: {message}")) };
        let word = if message.starts_with("unknown key") { None } else { self.quoted_word(key, message) };
        let offset = mistake::offset_of(table, key).unwrap_or(self.offset);
        self.mistake_in(word.unwrap_or(offset..offset), &path, message)
    }

    /// A mistake in a preset also says where this table used it.
    fn mistake_in(&self, word: Range<usize>, path: &str, message: &str) -> Error {
        if let Some(use_offset) = self.use_offset
            && let Some(preset) = self.source.preset_at(word.start)
        {
            let user = self.source.place(use_offset);
            return self.source.mistake_in(word, path, &format!("{message} (in presets.{preset}, used at {user})"));
        }
        self.source.mistake_in(word, path, message)
    }

    /// Where the word that `message` quotes stands in the value of `key`, or in what presets have added to that.
    fn quoted_word(&self, key: &str, message: &str) -> Option<Range<usize>> {
        let value = self.table?.get(key)?;
        let elements = value.get_ref().as_array().into_iter().flat_map(|list| list.iter().map(Spanned::span));
        let added = elements.filter(|span| self.source.preset_at(span.start).is_some());
        std::iter::once(value.span()).chain(added).find_map(|span| {
            let word = mistake::quoted_word(message, self.source.text_at(span.clone()))?;
            Some(span.start + word.start..span.start + word.end)
        })
    }

    /// Notes what is legal but surely not meant, for `tom check` to say.
    pub(crate) fn warn(&self, key: &str, message: impl AsRef<str>) {
        self.source.findings.warn(self.mistake(key, message));
    }

    /// The first key in whose value `text` stands, or none.
    #[cfg(feature = "cli")]
    pub(crate) fn key_with(&self, text: &str) -> &'s str {
        let holds = |value: &DeValue<'_>| to_json(value).is_ok_and(|json| json.to_text().contains(text));
        let found = self.entries().find(|(key, value)| key.get_ref() != "adapters" && holds(value.get_ref()));
        found.map_or("", |(key, _)| key.get_ref())
    }

    /// Whether the word that `message` quotes comes to `key` from a default, and not from this table.
    pub(crate) fn is_inherited(&self, key: &str, message: &str) -> bool {
        if self.inherits(key) {
            return true;
        }
        let is_written = self.has(key) && self.quoted_word(key, message).is_some();
        matches!(key, "deny" | "require") && !is_written && !self.source.defaults.borrow().is_empty()
    }

    /// The mistake of using a key whose Cargo feature is off.
    #[allow(dead_code, reason = "unused when every feature is on")]
    pub(crate) fn lacks_feature(&self, key: &str, feature: &str) -> Error {
        self.mistake(key, format!("this build lacks the Cargo feature `{feature}`"))
    }

    /// Fails on the first key of its own that nothing has asked for.
    pub(crate) fn finish(&self) -> Result<()> {
        for offset in self.keys().filter(|key| self.was_asked(key)).filter_map(|key| self.offset_of_key(key)) {
            self.source.defaults.borrow_mut().entry(offset).and_modify(|is_read| *is_read = true);
        }
        self.refuse_first(|key| self.has(key))
    }

    /// For a table of defaults: fails on the first key that neither this nor any table that inherits it has asked for.
    pub(crate) fn finish_defaults(&self) -> Result<()> {
        let is_read = |offset| self.source.defaults.borrow().get(&offset) == Some(&true);
        self.refuse_first(|key| !self.offset_of_key(key).is_some_and(is_read))
    }

    fn refuse_first(&self, counts: impl Fn(&str) -> bool) -> Result<()> {
        let Some(key) = self.keys().find(|key| !self.was_asked(key) && counts(key)) else { return Ok(()) };
        if key == "include" {
            return Err(self.mistake(key, "unknown key `include` in this table; move it above the file's first table"));
        }
        if key == "use" && self.inherits(key) {
            return Err(self.mistake(key, "defaults cannot use a preset; write its keys here"));
        }
        Err(self.mistake(key, spelling::unknown("key", key, self.asked.borrow().iter().map(String::as_str))))
    }

    pub(super) fn inherits(&self, key: &str) -> bool {
        self.offset_of_key(key).is_some_and(|offset| self.source.defaults.borrow().contains_key(&offset))
    }

    pub(crate) fn offset_of_key(&self, key: &str) -> Option<usize> {
        Some(self.table?.get_key_value(key)?.0.span().start).filter(|offset| !self.is_set_aside(*offset))
    }

    fn is_set_aside(&self, offset: usize) -> bool {
        self.source.findings.set_aside.borrow().contains_key(&offset) || self.passed_over.borrow().contains(&offset)
    }

    /// Fails on a key that looks like a misspelling of `missing`, which is the better thing to report.
    pub(crate) fn check_spelling_of(&self, missing: &str) -> Result<()> {
        let misspelt = self.keys().find(|key| !self.was_asked(key) && !spelling::suggest(key, [missing]).is_empty());
        match misspelt {
            Some(key) => Err(self.mistake(key, spelling::unknown("key", key, [missing]))),
            None => Ok(()),
        }
    }

    fn ask(&self, key: &str) -> Option<&'s Spanned<DeValue<'s>>> {
        self.asked.borrow_mut().push(key.into());
        // A key that is set aside has no offset.
        self.offset_of_key(key)?;
        self.table?.get(key)
    }

    fn was_asked(&self, key: &str) -> bool {
        self.asked.borrow().iter().any(|asked| asked == key)
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &'s str> {
        self.entries().map(|(key, _)| key.get_ref().as_ref())
    }

    fn entries(&self) -> impl Iterator<Item = (&'s Spanned<DeString<'s>>, &'s Spanned<DeValue<'s>>)> {
        self.table.into_iter().flatten().filter(|(key, _)| !self.is_set_aside(key.span().start))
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

fn field_names<T: DeserializeOwned>() -> Option<&'static [&'static str]> {
    T::deserialize(FieldNames).err().and_then(|Fields(fields)| fields)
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
