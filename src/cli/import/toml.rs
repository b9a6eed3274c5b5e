//! Writes TOML as a person would: short tables inline, and comments at their places.

use std::{collections::HashSet, fmt::Write};

use indexmap::IndexMap;
use serde_json::Value;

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
        match written.into() {
            Value::Null => {}
            written => _ = self.entries.insert(key.into(), value(&written)),
        }
    }

    /// For text in which `${NAME}` is meant as a variable.
    pub(super) fn set_with_variables(&mut self, key: &str, text: &str) {
        self.entries.insert(key.into(), Value::from(text).to_string());
    }

    pub(super) fn inline(&self) -> String {
        format!(
            "{{ {} }}",
            self.entries.iter().map(|(key, value)| format!("{key} = {value}")).collect::<Vec<_>>().join(", ")
        )
    }

    /// Writes nothing if it is empty.
    pub(super) fn write(&self, header: &str, out: &mut String) {
        if self.entries.is_empty() && self.inner.is_empty() && self.comments.is_empty() {
            return;
        }
        out.push('\n');
        self.comments.iter().for_each(|comment| _ = writeln!(out, "# {}", comment.replace(char::is_control, " ")));
        if self.entries.is_empty() && self.inner.is_empty() {
            return;
        }
        _ = writeln!(out, "[{header}]");
        self.entries.iter().for_each(|(key, value)| _ = writeln!(out, "{key} = {value}"));
        let is_short =
            |(key, table): (&String, &Self)| table.comments.is_empty() && key.len() + table.inline().len() < MAX_INLINE;
        // All or none, so that they stay in order.
        let are_short = self.inner.iter().all(is_short);
        for (key, table) in &self.inner {
            match are_short {
                true => _ = writeln!(out, "{key} = {}", table.inline()),
                false => table.write(&format!("{header}.{key}"), out),
            }
        }
    }
}

pub(super) fn key(name: &str) -> String {
    let is_bare = !name.is_empty() && name.chars().all(|char| char.is_ascii_alphanumeric() || "_-".contains(char));
    if is_bare { name.into() } else { string(name) }
}

fn string(text: &str) -> String {
    let is_plainer_in_single_quotes =
        text.contains(['"', '\\']) && !text.contains(|char: char| char == '\'' || char.is_control());
    if is_plainer_in_single_quotes {
        format!("'{text}'")
    } else {
        Value::from(text).to_string().replace('\u{7f}', "\\u007f")
    }
}

fn value(written: &Value) -> String {
    match written {
        Value::String(text) => string(&text.replace("${", "$${")),
        Value::Array(elements) => format!("[{}]", elements.iter().map(value).collect::<Vec<_>>().join(", ")),
        Value::Object(members) if members.is_empty() => "{}".into(),
        Value::Object(members) => Table {
            entries: members.iter().map(|(name, member)| (key(name), value(member))).collect(),
            ..Table::default()
        }
        .inline(),
        other => other.to_string(),
    }
}

/// Hands out names in snake case, each only once.
#[derive(Default)]
pub(super) struct Names(HashSet<String>);

impl Names {
    pub(super) fn take(&mut self, wanted: &str, fallback: &str) -> String {
        let (mut spaced, mut after_lower_case) = (String::new(), false);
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
