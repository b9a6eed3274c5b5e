//! `[presets.NAME]`: keys for the mergers and adapters that name them in `use`.

use std::{collections::HashMap, ops::Range};

use serde::Deserialize;
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{
    List, Section, Source,
    defaults::{inherit, table_at},
    source::PresetPlace,
};
use crate::{Result, data::spelling};

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub(super) struct Uses {
    /// The names of `[presets]` tables whose keys this one takes. A later preset wins, and its own keys win over all.
    r#use: Option<List<String>>,
}

/// Those of all the files, by name.
pub(super) struct Presets<'s>(HashMap<String, DeTable<'s>>);

impl<'s> Presets<'s> {
    /// Also tells `source` where each is written.
    pub(super) fn read(source: &Source, files: &[DeTable<'s>]) -> Self {
        let mut presets = HashMap::new();
        for (name, value) in files.iter().filter_map(|root| table_at(root, "presets")).flatten() {
            let Some(table) = value.get_ref().as_table() else { continue };
            if let Some((key, _)) = table.get_key_value("use") {
                let why = "a preset cannot use another; name both in the table's own `use`";
                source.findings.report(source.mistake(key.span().start, &format!("presets.{name}.use"), why));
            }
            let mut spans = Vec::new();
            add_spans(table, &mut spans);
            source.presets.borrow_mut().push(PresetPlace { name: name.to_string(), spans });
            presets.insert(name.to_string(), table.clone());
        }
        Self(presets)
    }

    /// In written order. A name that is no preset's is left for [`Section::check_presets`] to report.
    pub(super) fn used_by(&self, table: &DeTable<'s>) -> Vec<&DeTable<'s>> {
        let Some(written) = table.get("use") else { return Vec::new() };
        let names = match written.get_ref().as_array() {
            Some(list) => &list[..],
            None => std::slice::from_ref(written),
        };
        names.iter().filter_map(|name| self.0.get(name.get_ref().as_str()?)).collect()
    }
}

fn add_spans(table: &DeTable<'_>, spans: &mut Vec<Range<usize>>) {
    for (key, value) in table {
        spans.push(key.span());
        add_spans_of_value(value, spans);
    }
}

fn add_spans_of_value(value: &Spanned<DeValue<'_>>, spans: &mut Vec<Range<usize>>) {
    spans.push(value.span());
    match value.get_ref() {
        DeValue::Table(inner) => add_spans(inner, spans),
        DeValue::Array(elements) => {
            for element in elements.iter() {
                add_spans_of_value(element, spans);
            }
        }
        _ => {}
    }
}

/// Gives the table the keys of its presets, and under those the keys of `defaults`.
pub(super) fn apply<'s>(table: &mut DeTable<'s>, presets: &[&DeTable<'s>], defaults: DeTable<'s>) {
    let mut inherited = defaults;
    for preset in presets {
        let mut keys = (*preset).clone();
        inherit(&mut keys, &inherited);
        inherited = keys;
    }
    inherit(table, &inherited);
    add_adapters(table, presets);
}

/// A merger has its presets' adapters before its own, and one of the same name replaces the earlier.
fn add_adapters<'s>(merger: &mut DeTable<'s>, presets: &[&DeTable<'s>]) {
    let Some(DeValue::Table(own)) = merger.get_mut("adapters").map(Spanned::get_mut) else { return };
    let mut all = DeTable::new();
    for adapters in presets.iter().filter_map(|preset| table_at(preset, "adapters")).chain([&*own]) {
        for (name, adapter) in adapters {
            all.insert(name.clone(), adapter.clone());
        }
    }
    *own = all;
}

impl Section<'_> {
    /// Like [`recover`](Self::recover). An unknown preset is blamed first, since the keys that it would give are missing.
    pub(crate) fn recover_using_presets<T>(&self, mut read: impl FnMut() -> Result<T>) -> Option<T> {
        self.recover(|| match read() {
            Ok(value) => Ok(value),
            Err(mistake) => {
                self.check_presets()?;
                Err(mistake)
            }
        })
    }

    /// Fails if `use` names no preset. Call it once the table's kind has read its keys, of which `use` may be one.
    pub(crate) fn check_presets(&self) -> Result<()> {
        if self.inherits("use") {
            return Ok(());
        }
        let uses: Uses = self.parse_unclaimed()?;
        let presets = self.source.presets.borrow();
        let known = || presets.iter().map(|preset| preset.name.as_str());
        for name in uses.r#use.unwrap_or_default().0 {
            if !known().any(|preset| preset == name) {
                return Err(self.mistake("use", spelling::unknown("preset", &name, known())));
            }
        }
        Ok(())
    }
}
