//! Sets of stubs, from templates and one data file.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::fixtures::fill_template;
use crate::{
    Json, Result,
    stub::values::{
        document::{self, Document},
        root,
    },
};

/// The stubs in files and folders, as one mapping file. Data that is a list fills every template once for each element.
pub(crate) fn build(paths: &[PathBuf], data_file: Option<&Path>) -> Result<String> {
    let data =
        data_file.map(|path| Document::read(path).and_then(|data| Ok(document::tree(data.json())?))).transpose()?;
    let mut stubs = Vec::new();
    for path in paths {
        let mut files = if path.is_dir() { root::documents_in(path) } else { vec![path.clone()] };
        files.sort();
        for file in files.iter().filter(|file| Some(file.as_path()) != data_file) {
            let document = Document::read(file)?;
            for (pointer, stub) in document.stubs() {
                match &data {
                    None => stubs.push(stub),
                    Some(data) => {
                        for values in data.as_array().map_or(std::slice::from_ref::<Value>(data), Vec::as_slice) {
                            stubs.push(fill_template(&stub, values).map_err(|flaw| document.mistake(&pointer, flaw))?);
                        }
                    }
                }
            }
        }
    }
    Ok(root::indented(&Json::object([("mappings", Json::array(stubs))]), 0))
}
