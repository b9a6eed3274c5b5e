//! The schema of each adapter's data, from its answer through shaping and joins.

use std::collections::HashMap;

use serde_json::Value;

use super::{Caller, Contracts};
use crate::{
    Json,
    cli::{
        schema::{self, Edit, any, either, list_of, of_type},
        spec::Converter,
    },
    config::{Format, Section},
    data::{
        json::{Path, path::Step},
        template::{Reads, Source},
    },
    pipeline::plan::{AdapterPlan, Batch, Pages, Reading, Repeat, Rereading, StatusAction, Turn},
};

/// By the adapter's name.
pub(in crate::cli) type Data<'a> = HashMap<&'a str, (&'a AdapterPlan, Value)>;

impl<'a> Contracts<'a> {
    /// Adds the data of `callers`, which fire together, to what is `known`.
    pub(in crate::cli) fn data(&self, callers: &[Caller<'a>], mut known: Data<'a>) -> Data<'a> {
        known.extend(callers.iter().map(|caller| (&*caller.adapter.name, (caller.adapter, self.own_data(caller)))));
        let joined: Vec<_> =
            known.iter().map(|(name, (adapter, _))| (*name, (*adapter, self.joined(name, callers, &known)))).collect();
        known.extend(joined);
        for caller in callers {
            self.check_placeholders(&caller.adapter.reads, &known, &caller.section);
            self.check_items(caller, &known);
        }
        known
    }

    pub(super) fn check_placeholders(&self, reads: &Reads, data: &Data<'_>, section: &Section<'_>) {
        for placeholder in &reads.of_adapters {
            if let Err(why) = self.read_by(&placeholder.source, data) {
                section.warn(section.key_with(&format!("{{{}", placeholder.written())), why);
            }
        }
    }

    /// The schema of what a placeholder reads.
    pub(in crate::cli) fn read_by(&self, source: &Source, data: &Data<'_>) -> Result<Value, String> {
        match source {
            Source::Adapter(name, path) => data
                .get(&**name)
                .map_or(Ok(any()), |(adapter, schema)| self.schemas.select(schema, &adapter.spelt(path))),
            Source::Capture(_) | Source::Header(_) | Source::Cookie(_) => Ok(of_type("string")),
            Source::Query(_) | Source::Form(_) => Ok(either([of_type("string"), list_of(of_type("string"))])),
            _ => Ok(any()),
        }
    }

    fn check_items(&self, caller: &Caller<'_>, data: &Data<'_>) {
        let Some(Source::Adapter(name, list)) = caller.adapter.repeat.each().map(|each| &each.list) else { return };
        let Some((source, schema)) = data.get(&**name) else { return };
        let item =
            self.schemas.items(schema, &source.spelt(list)).unwrap_or_else(|why| caller.unknown("for_each", why));
        for placeholder in &caller.adapter.reads.of_item {
            if let Source::Item(path) = &placeholder.source
                && let Err(why) = self.schemas.select(&item, &source.spelt(path))
            {
                caller.unknown(caller.section.key_with(&format!("{{{}", placeholder.written())), why);
            }
        }
    }

    /// An adapter's data with the results of others in its lists.
    fn joined(&self, name: &str, callers: &[Caller<'_>], own: &Data<'_>) -> Value {
        let (source, mut schema) = own[name].clone();
        for Caller { adapter, .. } in callers {
            let Some((_, list, key)) = adapter.repeat.join().filter(|join| **join.0 == *name) else {
                continue;
            };
            let result = self
                .schemas
                .items(&self.joined(&adapter.name, callers, own), &Path::default())
                .unwrap_or_else(|_| any());
            let is_certain = !adapter.optional && adapter.when.is_none() && adapter.needs.len() == 1;
            schema = self.schemas.edit(&schema, Edit::Join(&result, is_certain), [(&*source.spelt(list), key)]);
        }
        schema
    }

    fn own_data(&self, caller: &Caller<'_>) -> Value {
        let adapter = caller.adapter;
        let answer = match adapter.rereading.as_deref() {
            Some(Rereading::Pages(pages)) => self.joined_pages(&self.answer(caller), pages, caller),
            Some(Rereading::Poll(_)) | None => self.answer(caller),
        };
        let shaped = self.shaped(answer, &adapter.reading, caller);
        let given = adapter.on_status.0.iter().filter_map(|(_, action)| match action {
            StatusAction::Data(data) => Some(literal(data)),
            StatusAction::Report(key) => Some(schema::object([(key.clone(), of_type("object"), true)])),
            _ => None,
        });
        let may_lead_nowhere = adapter.rewrite.path.as_ref().is_some_and(|path| path.may_lead_nowhere());
        let nothing = may_lead_nowhere.then(|| of_type("null"));
        let one = either(std::iter::once(shaped).chain(given).chain(nothing));
        let one = match &adapter.repeat {
            Repeat::Once => return one,
            Repeat::ForEach(_) => one,
            Repeat::Batch(_, batch) => self.matched(&one, batch, caller),
        };
        let fallback = adapter.optional.then(|| literal(adapter.fallback.as_ref().unwrap_or(&Json::NULL)));
        list_of(either(std::iter::once(one).chain(fallback)))
    }

    fn answer(&self, caller: &Caller<'_>) -> Value {
        let adapter = caller.adapter;
        if let Some(rank) = adapter.reaches.get() {
            let has_other_answers = adapter.on_status.0.iter().any(|(_, action)| matches!(action, StatusAction::Body));
            if adapter.reading.format == Format::Json && !has_other_answers {
                return self.replies.borrow().get(rank).cloned().unwrap_or_else(any);
            }
        }
        let operations = self.operations(caller);
        if let Some(own) = adapter.handler.data_schema().and_then(|schema| schema.parse().ok()) {
            return Converter::convert_alone(own, "".as_ref(), &self.schemas);
        }
        let successes =
            operations.iter().map(|operation| operation.answer(|status| status.starts_with('2'), &self.schemas));
        let read = adapter
            .on_status
            .0
            .iter()
            .filter(|(statuses, action)| matches!(action, StatusAction::Body) && *statuses.start() >= 300);
        let failures = read.flat_map(|(statuses, _)| {
            let is_among = |status: &str| {
                statuses
                    .clone()
                    .any(|one| [one.to_string(), format!("{}XX", one / 100)].contains(&status.to_uppercase()))
            };
            operations.iter().map(move |operation| operation.answer(is_among, &self.schemas))
        });
        match adapter.reading.format {
            Format::Json => either(successes.chain(failures)),
            Format::Text => either([of_type("string"), of_type("null")]),
            Format::Xml => any(),
        }
    }

    fn joined_pages(&self, page: &Value, pages: &Pages, caller: &Caller<'_>) -> Value {
        if let Turn::Url(path) | Turn::Cursor { cursor: path, .. } = &pages.turn
            && let Err(why) = self.schemas.select(page, path)
        {
            caller.unknown("paginate", why);
        }
        list_of(self.schemas.items(page, &pages.items).unwrap_or_else(|why| caller.unknown("paginate", why)))
    }

    /// One element's result from a batch's answer.
    fn matched(&self, answer: &Value, batch: &Batch, caller: &Caller<'_>) -> Value {
        let element = match &batch.key {
            Some(key) => {
                let element = self.schemas.items(answer, &Path::default());
                let element = element.unwrap_or_else(|why| {
                    caller.unknown("batch", format!("{why}; `select` can name the list in the answer"))
                });
                self.schemas.select(&element, key).unwrap_or_else(|why| caller.unknown("batch", why));
                element
            }
            None if batch.many => self.schemas.elements_or_self(&self.schemas.members(answer)),
            None => self.schemas.members(answer),
        };
        let shaped = self.shaped(element, &batch.of_match, caller);
        if batch.many { list_of(shaped) } else { either([shaped, of_type("null")]) }
    }

    fn shaped(&self, mut schema: Value, reading: &Reading, caller: &Caller<'_>) -> Value {
        let shape = &reading.shape;
        let schemas = &self.schemas;
        let check = |schema: &Value, key, path: &Path| {
            schemas.select(schema, path).unwrap_or_else(|why| caller.unknown(key, why))
        };
        if let Some(path) = &shape.select {
            schema = check(&schema, "select", path);
        }
        // A `deny` beside an `allow` that has dropped the field already is only careful.
        let selected = schema.clone();
        if let Some(paths) = &shape.allow {
            for path in paths.iter() {
                check(&schema, "allow", path);
            }
            schema = schemas.edit(&schema, Edit::Allow, paths.iter().map(|path| (path, "")));
        }
        if !shape.deny.is_empty() {
            let mut paths = shape.deny.clone();
            for path in &shape.deny {
                let is_ambiguous = matches!(*path.0, [Step::Any, _, ..]) && schemas.may_be_list(&schema);
                let deeper = is_ambiguous.then(|| Path([&[Step::Any], &*path.0].concat().into()));
                if deeper.as_ref().is_none_or(|deeper| schemas.select(&selected, deeper).is_err()) {
                    check(&selected, "deny", path);
                }
                paths.extend(deeper);
            }
            schema = schemas.edit(&schema, Edit::Deny, paths.iter().map(|path| (path, "")));
        }
        if !shape.rename.is_empty() {
            for (path, _) in &shape.rename {
                check(&schema, "rename", path);
            }
            schema = schemas.edit(&schema, Edit::Rename, shape.rename.iter().map(|(path, new)| (path, new.as_str())));
        }
        let data = if reading.jq.is_some() { any() } else { schema };
        reading.wrap.iter().rev().fold(data, |inner, key| schema::object([(key.clone(), inner, true)]))
    }
}

impl Caller<'_> {
    /// Warns at a key, and gives the schema that leads to no further warning. A default is meant for other adapters too.
    fn unknown(&self, key: &str, why: String) -> Value {
        if !self.section.is_inherited(key, &why) {
            self.section.warn(key, why);
        }
        any()
    }
}

pub(in crate::cli) fn literal(value: &Json) -> Value {
    value.parse().map_or_else(|_| any(), |value| schema::of_value(&value, &|_| (of_type("string"), true)))
}
