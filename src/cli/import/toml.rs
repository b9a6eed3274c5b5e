//! Writes TOML as a person would: short tables inline, and comments at their places.

use std::{collections::HashSet, fmt};

use indexmap::IndexMap;
use serde_json::Value;
use toml_writer::{ToTomlKey, ToTomlValue, TomlStringBuilder, TomlWrite, WriteTomlValue};

const MAX_INLINE: usize = 110;

#[derive(Clone, Default)]
pub(super) struct Table {
    pub(super) comments: Vec<String>,
    /// Each key and value as it is to be written.
    pub(super) entries: IndexMap<String, String>,
    /// Tables inside this one, under their dotted keys.
    pub(super) inner: IndexMap<String, Table>,
}

impl Table {
    /// `key` may be dotted. A `null` is left out, since TOML has none.
    pub(super) fn set(&mut self, key: &str, written: impl Into<Value>) {
        let written = written.into();
        if !written.is_null() {
            self.entries.insert(key.into(), Literal(&written).to_toml_value());
        }
    }

    /// A list with a line for each element.
    pub(super) fn set_lines(&mut self, key: &str, elements: impl Iterator<Item = Value>) {
        let lines: String = elements.map(|element| format!("  {},\n", Literal(&element).to_toml_value())).collect();
        self.entries.insert(key.into(), format!("[\n{lines}]"));
    }

    /// For text in which `${NAME}` is meant as a variable.
    pub(super) fn set_with_variables(&mut self, key: &str, text: &str) {
        self.entries.insert(key.into(), TomlStringBuilder::new(text).as_basic().to_toml_value());
    }

    pub(super) fn inline(&self) -> String {
        let entries: Vec<_> = self.entries.iter().map(|(key, value)| format!("{key} = {value}")).collect();
        format!("{{ {} }}", entries.join(", "))
    }

    /// Writes nothing if it is empty.
    pub(super) fn write(&self, header: &str, out: &mut String) {
        let has_values = !self.entries.is_empty() || !self.inner.is_empty();
        if has_values || !self.comments.is_empty() {
            out.push('\n');
        }
        for comment in &self.comments {
            out.push_str(&format!("# {}\n", comment.replace(char::is_control, " ")));
        }
        if !has_values {
            return;
        }
        out.push_str(&format!("[{header}]\n"));
        for (key, value) in &self.entries {
            out.push_str(&format!("{key} = {value}\n"));
        }
        // All or none, so that they stay in order.
        let are_short = self.inner.iter().all(|(key, table)| table.fits_inline(key));
        for (key, table) in &self.inner {
            if are_short {
                out.push_str(&format!("{key} = {}\n", table.inline()));
            } else {
                table.write(&format!("{header}.{key}"), out);
            }
        }
    }

    fn fits_inline(&self, key: &str) -> bool {
        self.comments.is_empty() && key.len() + self.inline().len() < MAX_INLINE
    }
}

pub(super) fn key(name: &str) -> String {
    name.to_toml_key()
}

/// A value in which nothing is taken for a variable.
struct Literal<'v>(&'v Value);

impl WriteTomlValue for Literal<'_> {
    fn write_toml_value<W: TomlWrite + ?Sized>(&self, out: &mut W) -> fmt::Result {
        match self.0 {
            Value::String(text) => {
                let text = text.replace("${", "$${");
                let string = TomlStringBuilder::new(&text);
                out.value(string.as_basic_pretty().or(string.as_literal()).unwrap_or(string.as_basic()))
            }
            Value::Array(elements) => out.value(elements.iter().map(Literal).collect::<Vec<_>>()),
            Value::Object(members) if members.is_empty() => out.write_str("{}"),
            Value::Object(members) => {
                // The library's own tables would sort the keys.
                let mut table = Table::default();
                for (name, member) in members {
                    table.entries.insert(key(name), Literal(member).to_toml_value());
                }
                out.write_str(&table.inline())
            }
            scalar => write!(out, "{scalar}"),
        }
    }
}

/// Hands out names in snake case, each only once.
#[derive(Default)]
pub(super) struct Names(HashSet<String>);

impl Names {
    pub(super) fn take(&mut self, wanted: &str, fallback: &str) -> String {
        let mut spaced = String::new();
        let mut after_lower_case = false;
        for char in wanted.chars() {
            spaced.extend((after_lower_case && char.is_ascii_uppercase()).then_some(' '));
            spaced.push(if char.is_ascii_alphanumeric() { char.to_ascii_lowercase() } else { ' ' });
            after_lower_case = char.is_ascii_lowercase();
        }
        let plain = match spaced.split_whitespace().collect::<Vec<_>>().join("_") {
            plain if plain.is_empty() => fallback.into(),
            plain if plain.starts_with(|char: char| char.is_ascii_digit()) => format!("{fallback}_{plain}"),
            plain => plain,
        };
        let mut names = std::iter::once(plain.clone()).chain((2..).map(|number| format!("{plain}_{number}")));
        names.find(|name| self.0.insert(name.clone())).unwrap_or_default()
    }

    pub(super) fn forbid<'a>(&mut self, names: impl IntoIterator<Item = &'a str>) {
        self.0.extend(names.into_iter().map(String::from));
    }
}
