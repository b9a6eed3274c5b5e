//! A TOML file that is no gateway's config, read with the same variables and the same reports of mistakes.

use std::path::Path;

use super::{Origin, Section, Source};
use crate::Result;

pub(crate) fn read_standalone<T>(path: &Path, read: impl FnOnce(&Section<'_>) -> Result<T>) -> Result<T> {
    let source = Source::read(&Origin::File(path.into()))?;
    let value = source.parse_file(&source.files[0]).and_then(|table| read(&Section::root(&source, &table)));
    value.and_then(|value| source.findings.check().map(|()| value)).map_err(|mistake| source.findings.fail(mistake))
}
