//! `[jq]`.

use std::path::PathBuf;

use serde::Deserialize;

use super::{List, Section};
use crate::{Result, data::JqLibrary};

#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default)]
pub(super) struct Jq {
    /// Files of definitions, which every program can call.
    library: List<PathBuf>,
}

impl<'s> Section<'s> {
    /// The definitions that a program in any table can call.
    pub(crate) fn jq_library(&self) -> &'s JqLibrary {
        self.source.jq_library.get_or_init(JqLibrary::default)
    }

    /// For the `[jq]` table. It must come before any program is compiled.
    pub(crate) fn read_jq_library(&self) -> Result<()> {
        let config: Jq = self.parse()?;
        self.finish()?;
        let library = self.library_of(&config.library.0)?;
        self.source.jq_library.get_or_init(|| library);
        Ok(())
    }

    #[cfg(feature = "jq")]
    fn library_of(&self, files: &[PathBuf]) -> Result<JqLibrary> {
        let mut library = JqLibrary::default();
        for written in files {
            let path = self.resolve("library", written);
            let text = crate::data::charset::read_text(&path);
            let text = text.map_err(|error| self.mistake("library", error.to_string()))?;
            if let Err(flaw) = library.add(&text) {
                return Err(self.mistake("library", format!("{}:{}: {}", path.display(), flaw.line_number, flaw.why)));
            }
            self.source.inputs.borrow_mut().files.push(path);
        }
        Ok(library)
    }

    #[cfg(not(feature = "jq"))]
    fn library_of(&self, files: &[PathBuf]) -> Result<JqLibrary> {
        if files.is_empty() { Ok(JqLibrary::default()) } else { Err(self.lacks_feature("library", "jq")) }
    }
}
