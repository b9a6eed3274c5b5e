//! Makes a schema a part of a tool's, which has to be one document.

use std::path::{Path, PathBuf};

use serde_json::{Map, Value};

use crate::{data::charset, pipeline::plan::WrittenSchema};

/// Their values are data, in which `$ref` means nothing.
const OF_DATA: [&str; 4] = ["const", "default", "enum", "examples"];
/// The keys inside these are names, and no keywords.
const OF_NAMED_SCHEMAS: [&str; 4] = ["$defs", "definitions", "patternProperties", "properties"];
const MAX_FILES: usize = 100;

/// The schema as it must be written at the JSON pointer `at`. The files that it refers to go into its `$defs`.
pub(super) fn embedded(written: &WrittenSchema, at: &str) -> Result<Value, String> {
    let mut files = Files { at, places: vec![written.place.canonicalize().unwrap_or(written.place.clone())] };
    let mut root = written.value.clone();
    files.move_document(&mut root, 0)?;
    let mut index = 1;
    while let Some(place) = files.places.get(index) {
        let text = charset::read_text(place).map_err(|error| error.to_string())?;
        let mut schema = serde_json::from_str(&text).map_err(|error| format!("{}: {error}", place.display()))?;
        files.move_document(&mut schema, index)?;
        if let Some(keywords) = root.as_object_mut()
            && let Value::Object(named) = keywords.entry("$defs").or_insert(Map::new().into())
        {
            named.insert(format!("file-{index}"), schema);
        }
        index += 1;
    }
    Ok(root)
}

struct Files<'a> {
    at: &'a str,
    /// The first is the schema's own.
    places: Vec<PathBuf>,
}

impl Files<'_> {
    fn move_document(&mut self, schema: &mut Value, file: usize) -> Result<(), String> {
        if let Some(keywords) = schema.as_object_mut() {
            keywords.retain(|key, _| key != "$id" && key != "$schema");
        }
        self.move_references(schema, file)
    }

    fn move_references(&mut self, schema: &mut Value, file: usize) -> Result<(), String> {
        let keywords = match schema {
            Value::Array(list) => return list.iter_mut().try_for_each(|inner| self.move_references(inner, file)),
            Value::Object(keywords) => keywords,
            _ => return Ok(()),
        };
        for (key, value) in keywords {
            match value {
                Value::String(reference) if key == "$ref" => *reference = self.moved(reference, file)?,
                Value::Object(named) if OF_NAMED_SCHEMAS.contains(&key.as_str()) => {
                    named.values_mut().try_for_each(|inner| self.move_references(inner, file))?;
                }
                _ if OF_DATA.contains(&key.as_str()) => {}
                _ => self.move_references(value, file)?,
            }
        }
        Ok(())
    }

    fn moved(&mut self, reference: &str, from: usize) -> Result<String, String> {
        let (name, fragment) = reference.split_once('#').unwrap_or((reference, ""));
        let file = if name.is_empty() { from } else { self.index_of(name, from)? };
        let is_anchor = !fragment.is_empty() && !fragment.starts_with('/');
        Ok(match file {
            _ if is_anchor => format!("#{fragment}"),
            0 => format!("#{}{fragment}", self.at),
            _ => format!("#{}/$defs/file-{file}{fragment}", self.at),
        })
    }

    fn index_of(&mut self, name: &str, from: usize) -> Result<usize, String> {
        let beside = self.places[from].parent().unwrap_or(Path::new("")).join(name);
        let unreadable = |error| format!("a tool's schema must stand alone, and `{name}` cannot be read: {error}");
        let place = beside.canonicalize().map_err(unreadable)?;
        if let Some(index) = self.places.iter().position(|known| *known == place) {
            return Ok(index);
        }
        if self.places.len() == MAX_FILES {
            return Err(format!("a tool's schema may refer to at most {MAX_FILES} files"));
        }
        self.places.push(place);
        Ok(self.places.len() - 1)
    }
}
