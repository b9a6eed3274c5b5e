//! Stubs and their files: loading, reloading on change, and saving.

use std::{
    collections::{HashMap, HashSet},
    path::{Path, PathBuf},
    sync::{Arc, Weak},
    time::{Duration, Instant, SystemTime},
};

use super::Engine;
use crate::{
    Json, Result,
    stub::{
        mapping::{self, Mapping, fixtures::Fixtures},
        values::{document::Document, fields::new_id, root},
    },
};

const POLL_INTERVAL: Duration = Duration::from_millis(250);

type Stamp = Option<(SystemTime, u64)>;

/// The files as they were when last read or written. Its lock keeps loading and saving apart.
#[derive(Default)]
pub(crate) struct Stamps {
    mappings: HashMap<PathBuf, Stamp>,
    fixtures: Vec<(PathBuf, Stamp)>,
    /// By their ids, the stubs that have been removed as drafts, with the files that still hold them.
    pub(super) removed: HashMap<String, Arc<Path>>,
}

impl Stamps {
    /// The file and its stubs in memory are the same again.
    fn forget_removals(&mut self, path: &Path) {
        self.removed.retain(|_, file| **file != *path);
    }
}

/// Whether it is YAML, or JSON with comments or other liberties, which writing it again would lose.
pub(super) fn has_own_layout(path: &Path) -> bool {
    std::fs::read(path).is_ok_and(|bytes| serde_json::from_slice::<serde::de::IgnoredAny>(&bytes).is_err())
}

fn stamp(path: &Path) -> Stamp {
    path.metadata().and_then(|found| Ok((found.modified()?, found.len()))).ok()
}

impl Engine {
    /// Replaces all stubs with those in the files. On a mistake nothing changes.
    pub(crate) fn load(&self) -> Result<()> {
        let mut stamps = self.stamps.lock();
        self.load_fixtures(&mut stamps)?;
        let mut index = crate::stub::state::index::Index::default();
        let mut read = HashMap::new();
        for (_, text) in self.root.embedded_under("mappings") {
            self.compile_all(&Document::guess(text)?, None, &|_| false)?
                .into_iter()
                .for_each(|mapping| index.insert(mapping));
        }
        for path in self.root.documents("mappings") {
            read.insert(path.clone(), stamp(&path));
            let mappings =
                self.compile_all(&Document::read(&path)?, Some(path.into()), &|id| index.get(id).is_some())?;
            for mapping in mappings {
                index.insert(mapping);
            }
        }
        self.options
            .stubs
            .iter()
            .try_for_each(|stub| self.compile(stub).map(|mapping| index.insert(Arc::new(mapping))))?;
        *self.index.write() = index;
        stamps.mappings = read;
        stamps.removed.clear();
        Ok(())
    }

    fn load_fixtures(&self, stamps: &mut Stamps) -> Result<()> {
        let files = self.root.documents("fixtures");
        stamps.fixtures = files.iter().map(|path| (path.clone(), stamp(path))).collect();
        self.fixtures.store(Arc::new(Fixtures::read(&self.root.folder("fixtures").unwrap_or_default(), &files)?));
        Ok(())
    }

    /// A stub whose id is taken is kept, under a new id.
    pub(crate) fn compile_all(
        &self,
        document: &Document,
        file: Option<Arc<Path>>,
        is_taken: &dyn Fn(&str) -> bool,
    ) -> Result<Vec<Arc<Mapping>>> {
        if file.is_some() && document.is_foreign() {
            tracing::warn!("{}: there is no stub here, so the file is left out", document.place(""));
            return Ok(Vec::new());
        }
        let mut ids = HashSet::new();
        let compile = |(pointer, stub): (String, Json)| {
            let mut mapping = self.compile(&stub).map_err(|flaw| document.mistake(&pointer, flaw))?;
            let mut warnings = mapping.warnings();
            if is_taken(&mapping.id) || !ids.insert(mapping.id.clone()) {
                warnings.push(format!("the id {} is a duplicate, so this stub gets a new one", mapping.id));
                mapping = self.compile(&mapping::with_member(&stub, "id", Json::string(&new_id())))?;
            }
            for warning in warnings.iter() {
                tracing::warn!("{}: {warning}", document.place(&pointer));
            }
            Ok(Arc::new(Mapping { file: file.clone(), ..mapping }))
        };
        document.stubs().into_iter().map(compile).collect()
    }

    /// Reloads the files that have changed, until the engine is dropped. Stubs from the API stay.
    pub(crate) fn watch(engine: Weak<Self>) {
        let mut pause = POLL_INTERVAL;
        loop {
            std::thread::sleep(pause);
            let (Some(engine), began) = (engine.upgrade(), Instant::now()) else { return };
            engine.reload_changed();
            // With very many files, looking at them must not become the server's main work.
            pause = POLL_INTERVAL.max(began.elapsed() * 50).min(Duration::from_secs(5));
        }
    }

    fn reload_changed(&self) {
        let mut stamps = self.stamps.lock();
        let stamped = |folder| {
            self.root
                .documents(folder)
                .into_iter()
                .map(|path| (stamp(&path), path))
                .map(|(stamp, path)| (path, stamp))
                .collect::<Vec<_>>()
        };
        let has_new_fixtures = stamped("fixtures") != stamps.fixtures;
        if has_new_fixtures && let Err(error) = self.load_fixtures(&mut stamps) {
            return tracing::warn!("not reloaded: {error}");
        }
        let now = stamped("mappings");
        let before = std::mem::replace(&mut stamps.mappings, now.iter().cloned().collect());
        let changed = now
            .iter()
            .filter(|(path, stamp)| has_new_fixtures || before.get(path) != Some(stamp))
            .map(|(path, _)| path);
        let gone: Vec<_> = before.keys().filter(|path| !stamps.mappings.contains_key(*path)).collect();
        // Those that are gone go first, so that a renamed file keeps its ids.
        for path in gone.into_iter().chain(changed) {
            match self.reload_file(path) {
                Ok(()) => {
                    stamps.forget_removals(path);
                    tracing::info!("reloaded {}", path.display());
                }
                Err(error) => tracing::warn!("not reloaded: {error}"),
            }
        }
    }

    fn reload_file(&self, path: &Path) -> Result<()> {
        let is_taken =
            |id: &str| self.index.read().get(id).is_some_and(|mapping| mapping.file.as_deref() != Some(path));
        let new = if path.exists() {
            self.compile_all(&Document::read(path)?, Some(path.into()), &is_taken)?
        } else {
            Vec::new()
        };
        let old = self.in_file(path);
        let mut index = self.index.write();
        for mapping in old.iter() {
            index.remove(&mapping.id);
        }
        for mapping in new {
            index.insert(mapping);
        }
        Ok(())
    }

    fn in_file(&self, path: &Path) -> Vec<Arc<Mapping>> {
        let mut found: Vec<_> =
            self.index.read().iter().filter(|mapping| mapping.file.as_deref() == Some(path)).cloned().collect();
        found.sort_by_key(|mapping| mapping.rank.1.0);
        found
    }

    /// Removes every stub, with the files of the `persistent` ones.
    ///
    /// WireMock's server deletes every other JSON file of stubs too, unless one of them holds several.
    pub(crate) fn remove_all(&self) -> Result<()> {
        let mut stamps = self.stamps.lock();
        let all = self.index.read().ranked();
        let mut files = HashMap::<_, Vec<_>>::new();
        all.iter()
            .for_each(|mapping| mapping.file.iter().for_each(|file| files.entry(file).or_default().push(mapping)));
        let takes_all = self.options.is_standalone && files.values().all(|stubs| stubs.len() == 1);
        for (file, stubs) in files {
            if stubs.iter().all(|stub| stub.is_persistent) || (takes_all && root::has_extension(file, &["json"])) {
                std::fs::remove_file(file).or_else(|error| if file.exists() { Err(error) } else { Ok(()) })?;
                stamps.mappings.remove(&**file);
            }
        }
        *self.index.write() = Default::default();
        Ok(())
    }

    /// Writes a stub to the file that it came from, or to a new one, and gives it back with that file.
    pub(crate) fn save(&self, mut mapping: Mapping) -> Result<Mapping> {
        let name = format!(
            "{}-{}.json",
            root::slug(mapping.name.as_deref().unwrap_or(&mapping.pattern.describe())),
            mapping.id
        );
        let path = mapping
            .file
            .clone()
            .map_or_else(|| self.root.folder("mappings").map(|folder| folder.join(name).into()), Ok)?;
        self.rewrite(&path, &mapping.id, Some(&mapping.definition))?;
        mapping.file = Some(path);
        mapping.is_edited = false;
        Ok(mapping)
    }

    /// Changes or removes one stub in a file, which goes when its last stub does.
    pub(crate) fn rewrite(&self, path: &Path, id: &str, definition: Option<&Json>) -> Result<()> {
        let mut stamps = self.stamps.lock();
        let mut stubs: Vec<_> =
            self.in_file(path).iter().map(|mapping| (mapping.id.clone(), Some(mapping.definition.clone()))).collect();
        match stubs.iter_mut().find(|(known, _)| known == id) {
            Some((_, old)) => *old = definition.cloned(),
            None => stubs.push((id.into(), definition.cloned())),
        }
        let content = match &stubs.into_iter().filter_map(|(_, stub)| stub).collect::<Vec<_>>()[..] {
            [] => {
                stamps.forget_removals(path);
                return std::fs::remove_file(path)
                    .or_else(|error| if path.exists() { Err(error.into()) } else { Ok(()) });
            }
            [one] => one.clone(),
            several => Json::object([("mappings", Json::array(several.to_vec()))]),
        };
        if has_own_layout(path) {
            tracing::warn!("{} is written again as plain JSON, without any comments that it had", path.display());
        }
        root::write_atomically(path, root::indented(&content, 0).as_bytes())?;
        stamps.forget_removals(path);
        stamps.mappings.insert(path.into(), stamp(path));
        Ok(())
    }
}
