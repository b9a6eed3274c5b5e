//! Changes to stubs that their files do not have yet.

use std::{collections::BTreeSet, sync::Arc};

use serde::Serialize;

use super::{Engine, storage::has_own_layout};
use crate::{
    Json, Result,
    stub::mapping::{Mapping, with_member},
};

/// What saving would do.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Unsaved {
    changes: usize,
    /// There is a folder to save to.
    can_save: bool,
    /// Files that would become plain JSON, and so lose any comments.
    reformatted: Vec<String>,
}

impl Engine {
    /// Its file keeps it until the stubs are saved.
    pub(crate) fn remove_draft(&self, mapping: &Mapping) {
        let mut stamps = self.stamps.lock();
        if let Some(file) = &mapping.file {
            stamps.removed.insert(mapping.id.clone(), file.clone());
        }
        self.index.write().remove(&mapping.id);
    }

    pub(crate) fn unsaved(&self) -> Unsaved {
        let changed = self.changed_stubs();
        let removed = self.stamps.lock().removed.clone();
        let files: BTreeSet<_> =
            changed.iter().filter_map(|mapping| mapping.file.as_ref()).chain(removed.values()).collect();
        let folder = self.root.folder("mappings").ok();
        let mut reformatted = Vec::new();
        for file in files.into_iter().filter(|file| has_own_layout(file)) {
            let name = folder.as_ref().and_then(|folder| file.strip_prefix(folder).ok());
            reformatted.push(name.unwrap_or(file).display().to_string());
        }
        Unsaved { changes: changed.len() + removed.len(), can_save: folder.is_some(), reformatted }
    }

    pub(crate) fn save_all(&self) -> Result<()> {
        for mapping in self.changed_stubs() {
            self.root.folder("mappings")?;
            self.put(self.compile(&with_member(&mapping.definition, "persistent", Json::from_value(&true)?))?)?;
        }
        loop {
            // Writing a file takes all its stubs off the list.
            let next = self.stamps.lock().removed.iter().next().map(|(id, file)| (id.clone(), file.clone()));
            let Some((id, file)) = next else { return Ok(()) };
            self.rewrite(&file, &id, None)?;
        }
    }

    fn changed_stubs(&self) -> Vec<Arc<Mapping>> {
        let mut all = self.index.read().ranked();
        all.retain(|mapping| mapping.file.is_none() || mapping.is_edited);
        all
    }
}
