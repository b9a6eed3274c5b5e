//! All of the config's files as one document, in which each table has the keys that it inherits.

use std::collections::{HashMap, HashSet};

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{
    Section, Source,
    defaults::{OF_UPSTREAM, inherit, table_at},
    presets::{self, Presets},
};
use crate::Result;

pub(crate) struct Document<'s> {
    source: &'s Source,
    root: DeTable<'s>,
    /// Each file's `[defaults]` as it is written.
    defaults: Vec<DeTable<'s>>,
}

#[derive(Clone, Default)]
struct Defaults<'s> {
    merger: DeTable<'s>,
    adapter: DeTable<'s>,
}

type UpstreamDefaults<'s> = HashMap<String, DeTable<'s>>;

impl<'s> Document<'s> {
    /// `in_code` has the section and name of what code registered, which inherits even if no file names it.
    pub(crate) fn new(source: &'s Source, in_code: &[(&'static str, &str)]) -> Result<Self> {
        let parse = |file| source.parse_file(file).map_err(|mistakes| source.findings.fail(mistakes));
        // Each failure carries the mistakes before it, so the last has them all.
        let files: Vec<_> = source.files.iter().map(parse).collect();
        if let Some(Err(mistakes)) = files.iter().rfind(|file| file.is_err()) {
            return Err(mistakes.clone());
        }
        let mut files: Vec<_> = files.into_iter().flatten().collect();
        let upstreams = upstream_defaults(source, &files);
        let presets = Presets::read(source, &files);
        if files[0].contains_key("defaults") {
            for (section, name) in in_code {
                add_table_if_missing(&mut files, section, name);
            }
        }
        let mut document = Self { source, root: DeTable::new(), defaults: Vec::new() };
        let mut in_force = Vec::<Defaults<'_>>::new();
        for (mut root, file) in files.into_iter().zip(&source.files) {
            root.remove("include");
            if root.contains_key("defaults")
                && file.included_by.is_some()
                && !(root.contains_key("mergers") || root.contains_key("adapters"))
                && source.files.iter().all(|other| other.included_by != Some(in_force.len()))
            {
                let why =
                    "these reach no merger, since a file's defaults are only for it and the files that it includes";
                Section::root(source, &root).warn("defaults", why);
            }
            let mut defaults = document.take_defaults(&mut root)?;
            if let Some(outer) = file.included_by.map(|index| &in_force[index]) {
                inherit(&mut defaults.merger, &outer.merger);
                inherit(&mut defaults.adapter, &outer.adapter);
            }
            defaults.apply(&mut root, &upstreams, &presets);
            in_force.push(defaults);
            document.absorb(root)?;
        }
        Ok(document)
    }

    pub(crate) fn root(&self) -> Section<'_> {
        Section::root(self.source, &self.root)
    }

    /// The `[defaults]` of each file that has one.
    pub(crate) fn defaults(&self) -> impl Iterator<Item = Result<Section<'_>>> {
        self.defaults.iter().map(|table| Section::root(self.source, table).child("defaults"))
    }

    /// Where the keys in each `[defaults]` are written, at any depth.
    pub(crate) fn offsets_of_defaults(&self) -> HashSet<usize> {
        let mut offsets = HashSet::new();
        let mut tables: Vec<_> = self.defaults.iter().collect();
        while let Some(table) = tables.pop() {
            for (key, value) in table {
                offsets.insert(key.span().start);
                tables.extend(value.get_ref().as_table());
            }
        }
        offsets
    }

    fn take_defaults(&mut self, root: &mut DeTable<'s>) -> Result<Defaults<'s>> {
        let Some(entry) = root.remove_entry("defaults") else { return Ok(Defaults::default()) };
        let written = DeTable::from_iter([entry]);
        let section = Section::root(self.source, &written).child("defaults")?;
        section.child("merger")?;
        section.child("adapter")?;
        section.finish()?;
        let [merger, adapter] = ["merger", "adapter"].map(|key| {
            let table = table_at(&written, "defaults").and_then(|defaults| table_at(defaults, key));
            inheritable(self.source, table.cloned().unwrap_or_default())
        });
        self.defaults.push(written);
        Ok(Defaults { merger, adapter })
    }

    fn absorb(&mut self, file: DeTable<'s>) -> Result<()> {
        for (section, value) in file {
            let twice = |path: &str, first: usize, second: usize| {
                let message = format!("this is already defined at {}", self.source.place(first));
                Err(self.source.mistake(second, path, &message))
            };
            let Some(known) = self.root.get_mut(section.get_ref().as_ref()) else {
                self.root.insert(section, value);
                continue;
            };
            let first = known.span().start;
            let (DeValue::Table(known), DeValue::Table(more)) = (known.get_mut(), value.into_inner()) else {
                return twice(section.get_ref(), first, section.span().start);
            };
            for (name, value) in more {
                if let Some((first, _)) = known.get_key_value(name.get_ref().as_ref()) {
                    let defined = twice(&format!("{section}.{name}"), first.span().start, name.span().start);
                    defined.unwrap_or_else(|mistake| self.source.findings.report(mistake));
                    continue;
                }
                known.insert(name, value);
            }
        }
        Ok(())
    }
}

impl<'s> Defaults<'s> {
    fn apply(&self, root: &mut DeTable<'s>, upstreams: &UpstreamDefaults<'s>, presets: &Presets<'s>) {
        for adapter in named_tables(root, "adapters") {
            self.apply_to_adapter(adapter, upstreams, presets);
        }
        for merger in named_tables(root, "mergers") {
            let used = presets.used_by(merger);
            presets::apply(merger, &used, self.merger.clone());
            for adapter in named_tables(merger, "adapters") {
                self.apply_to_adapter(adapter, upstreams, presets);
            }
        }
    }

    fn apply_to_adapter(&self, adapter: &mut DeTable<'s>, upstreams: &UpstreamDefaults<'s>, presets: &Presets<'s>) {
        let used = presets.used_by(adapter);
        let upstream = self.upstream_of(adapter, &used);
        let mut defaults = upstream.and_then(|name| upstreams.get(name)).cloned().unwrap_or_default();
        inherit(&mut defaults, &self.adapter);
        presets::apply(adapter, &used, defaults);
    }

    /// The name of the upstream that the adapter will have once it has inherited.
    fn upstream_of<'t>(&'t self, adapter: &'t DeTable<'s>, presets: &[&'t DeTable<'s>]) -> Option<&'t str> {
        let mut by_rank = std::iter::once(adapter).chain(presets.iter().rev().copied()).chain([&self.adapter]);
        // An upstream's headers may hold its secrets, and a route would pass them on to others.
        if by_rank.clone().find_map(|keys| keys.get("kind")?.get_ref().as_str()) == Some("route") {
            return None;
        }
        let deciding = by_rank.find(|keys| keys.contains_key("host") || keys.contains_key("upstream"))?;
        deciding.get("upstream")?.get_ref().as_str()
    }
}

fn upstream_defaults<'s>(source: &Source, files: &[DeTable<'s>]) -> UpstreamDefaults<'s> {
    let upstreams = files.iter().filter_map(|root| table_at(root, "upstreams")).flatten();
    let of_one = |upstream: &DeValue<'s>| {
        let entries = upstream.as_table().into_iter().flatten();
        let defaults = entries.filter(|(key, _)| OF_UPSTREAM.contains(&key.get_ref().as_ref()));
        inheritable(source, defaults.map(|(key, value)| (key.clone(), value.clone())).collect())
    };
    upstreams.map(|(name, upstream)| (name.to_string(), of_one(upstream.get_ref()))).collect()
}

fn inheritable<'s>(source: &Source, table: DeTable<'s>) -> DeTable<'s> {
    source.defaults.borrow_mut().extend(table.keys().map(|key| (key.span().start, false)));
    table
}

fn add_table_if_missing(files: &mut [DeTable<'_>], section: &'static str, name: &str) {
    if files.iter().any(|root| table_at(root, section).is_some_and(|tables| tables.contains_key(name))) {
        return;
    }
    let empty = || Spanned::new(0..0, DeValue::Table(DeTable::new()));
    let tables = files[0].entry(Spanned::new(0..0, section.into())).or_insert_with(empty);
    if let DeValue::Table(tables) = tables.get_mut() {
        tables.insert(Spanned::new(0..0, name.to_owned().into()), empty());
    }
}

/// What is not a table is left for the section's reader to report.
fn named_tables<'t, 's>(parent: &'t mut DeTable<'s>, key: &str) -> impl Iterator<Item = &'t mut DeTable<'s>> {
    let as_table = |value: &'t mut Spanned<DeValue<'s>>| match value.get_mut() {
        DeValue::Table(table) => Some(table),
        _ => None,
    };
    parent
        .get_mut(key)
        .and_then(as_table)
        .into_iter()
        .flat_map(DeTable::iter_mut)
        .filter_map(move |(_, value)| as_table(value))
}
