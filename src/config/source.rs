//! The config's files: the first, and all that it includes.

use std::{
    cell::{OnceCell, RefCell},
    collections::{BTreeSet, HashMap, HashSet},
    ops::Range,
    path::{Path, PathBuf},
};

use serde::Deserialize;
use toml::de::{DeTable, ValueDeserializer};

use super::{Findings, List, mistake};
use crate::{
    Error, Result,
    data::{JqLibrary, charset},
    error::Place,
};

/// Includes that fan out and meet again could otherwise multiply without end.
const MAX_FILES: usize = 10_000;

const MAX_SYNTAX_MISTAKES: usize = 20;

/// Where the config comes from.
#[derive(Clone)]
pub(crate) enum Origin {
    File(PathBuf),
    Text(String),
}

/// Positions count on from one file to the next, so that a position alone says which file is meant.
#[derive(Default)]
pub(crate) struct Source {
    pub(super) files: Vec<File>,
    /// The texts of variables that stand for numbers, which the parser can only borrow.
    pub(super) words: typed_arena::Arena<u8>,
    pub(crate) inputs: RefCell<Inputs>,
    /// The position of each key that tables may inherit, and whether any has read it.
    pub(super) defaults: RefCell<HashMap<usize, bool>>,
    pub(super) presets: RefCell<Vec<PresetPlace>>,
    pub(super) jq_library: OnceCell<JqLibrary>,
    pub(crate) findings: Findings,
}

/// Where a preset's keys and values are written.
pub(super) struct PresetPlace {
    pub(super) name: String,
    pub(super) spans: Vec<Range<usize>>,
}

pub(super) struct File {
    name: String,
    folder: PathBuf,
    text: String,
    /// `None` for a config that was given as text.
    identity: Option<PathBuf>,
    pub(super) start: usize,
    pub(super) included_by: Option<usize>,
}

/// What a config was read from, for `--watch`.
#[derive(Default)]
pub(crate) struct Inputs {
    /// What variables have put into a `path`, which may be a secret, as in a webhook's.
    pub(crate) values_in_paths: BTreeSet<String>,
    pub(crate) files: Vec<PathBuf>,
    globs: Vec<String>,
}

impl Inputs {
    /// The files, and those that the globs match now.
    pub(crate) fn paths(&self) -> BTreeSet<PathBuf> {
        let matched = self.globs.iter().flat_map(|glob| expand(glob).unwrap_or_default());
        self.files.iter().cloned().chain(matched).collect()
    }
}

impl Source {
    pub(crate) fn read(origin: &Origin) -> Result<Self> {
        let mut source = Self::default();
        match origin {
            Origin::Text(text) => source.add(None, text.clone(), None)?,
            Origin::File(path) => source.add(Some(path), charset::read_text(path)?, None)?,
        }
        Ok(source)
    }

    fn add(&mut self, path: Option<&Path>, text: String, included_by: Option<usize>) -> Result<()> {
        let index = self.files.len();
        self.inputs.get_mut().files.extend(path.map(PathBuf::from));
        self.files.push(File {
            name: path.map_or("config".into(), |path| path.display().to_string()),
            folder: path.and_then(Path::parent).unwrap_or(Path::new("")).into(),
            identity: path.and_then(|path| path.canonicalize().ok()),
            start: self.files.last().map_or(0, |last| last.start + last.text.len() + 1),
            text,
            included_by,
        });
        let Some((offset, paths)) = self.included(index)? else { return Ok(()) };
        for path in paths {
            let mistake = |why: String| self.mistake(offset, "include", &why);
            let text = charset::read_text(&path).map_err(|error| mistake(error.to_string()))?;
            let identity = path.canonicalize().ok();
            let mut includers = std::iter::successors(Some(index), |&file| self.files[file].included_by);
            if includers.any(|file| identity.is_some() && self.files[file].identity == identity) {
                return Err(mistake(format!("this makes a cycle, in which {} includes itself", path.display())));
            }
            if self.files.len() == MAX_FILES {
                return Err(mistake(format!("a config may have at most {MAX_FILES} files")));
            }
            self.add(Some(&path), text, Some(index))?;
        }
        Ok(())
    }

    /// The position of a file's `include`, and the files that it names.
    fn included(&self, index: usize) -> Result<Option<(usize, BTreeSet<PathBuf>)>> {
        let file = &self.files[index];
        if !file.text.contains("include") {
            return Ok(None);
        }
        let Some(written) = self.parse_file(file)?.remove("include") else { return Ok(None) };
        let offset = written.span().start;
        let mut paths = BTreeSet::new();
        let mistake = |why: &str| self.mistake(offset, "include", why);
        let names = List::<String>::deserialize(ValueDeserializer::from(written));
        for name in names.map_err(|_| mistake("this must be a file or a glob, or a list of them"))?.0 {
            if !name.contains(['*', '?', '[']) {
                paths.insert(file.folder.join(name));
                continue;
            }
            let folder = PathBuf::from(glob::Pattern::escape(&file.folder.to_string_lossy()));
            let glob = folder.join(&name).to_string_lossy().into_owned();
            let found = expand(&glob).map_err(|why| mistake(&format!("`{name}` cannot be expanded: {why}")))?;
            paths.extend(found.into_iter().filter(|path| path.canonicalize().ok() != file.identity));
            self.inputs.borrow_mut().globs.push(glob);
        }
        Ok(Some((offset, paths)))
    }

    /// One file's tables, with their variables filled in.
    pub(super) fn parse_file<'s>(&self, file: &'s File) -> Result<DeTable<'s>> {
        let (parsed, errors) = DeTable::parse_recoverable(&file.text);
        let mut lines = HashSet::new();
        let mut mistakes = errors.iter().take(10 * MAX_SYNTAX_MISTAKES).filter_map(|error| {
            let span = error.span().unwrap_or_default();
            let key = if error.message().contains("duplicate") { file.text.get(span.clone()) } else { None };
            let hint = match file.text.get(span.clone()) {
                _ if error.message().contains("escape") => "; put a regex in single quotes",
                Some("null") => "; TOML has no null, so `on_status` takes the string \"null\"",
                _ => "",
            };
            let message = format!("not valid TOML: {}{hint}", error.message());
            let mistake = self.mistake(file.start + span.start, key.unwrap_or_default(), &message);
            // A line that is sound by itself is only blamed for an earlier one's fault.
            let place = mistake.place()?;
            let is_own = lines.is_empty() || key.is_some() || DeTable::parse(&place.line).is_err();
            (is_own && lines.insert(place.line_number)).then_some(mistake)
        });
        match mistakes.next() {
            Some(first) => Err(first.with_others(mistakes.take(MAX_SYNTAX_MISTAKES))),
            None => Ok(self.interpolate_table("", parsed.into_inner(), file.start)),
        }
    }

    /// A path that is written at `offset`, and so is relative to the file there.
    pub(super) fn resolve(&self, offset: usize, path: &Path) -> PathBuf {
        self.file_at(offset).folder.join(path)
    }

    pub(super) fn text_at(&self, span: Range<usize>) -> &str {
        let file = self.file_at(span.start);
        file.text.get(span.start - file.start..span.end - file.start).unwrap_or_default()
    }

    /// The name of the preset that is written at `offset`.
    pub(super) fn preset_at(&self, offset: usize) -> Option<String> {
        let presets = self.presets.borrow();
        let preset = presets.iter().find(|preset| preset.spans.iter().any(|span| span.contains(&offset)))?;
        Some(preset.name.clone())
    }

    /// The file and line.
    pub(super) fn place(&self, offset: usize) -> String {
        format!("{}:{}", self.file_at(offset).name, self.locate(offset..offset).line_number)
    }

    pub(super) fn mistake(&self, offset: usize, key: &str, message: &str) -> Error {
        self.mistake_in(offset..offset, key, message)
    }

    /// An empty `word` stands for the token that starts there.
    pub(super) fn mistake_in(&self, word: Range<usize>, key: &str, message: &str) -> Error {
        let name = &self.file_at(word.start).name;
        let place = self.locate(word);
        let separator = if key.is_empty() { "" } else { ": " };
        let hint = crate::data::spelling::paste_hint(&place.line);
        Error::config(format!("{name}:{}: {key}{separator}{message}{hint}", place.line_number)).at(place)
    }

    fn locate(&self, word: Range<usize>) -> Place {
        let file = self.file_at(word.start);
        let (before, after) = file.text.split_at(file.text.floor_char_boundary(word.start - file.start));
        let head = before.rsplit('\n').next().unwrap_or_default();
        let tail = after.lines().next().unwrap_or_default();
        let length = if word.is_empty() { mistake::token_length(tail) } else { word.len().min(tail.len()) };
        Place {
            offset: word.start,
            line_number: memchr::memchr_iter(b'\n', before.as_bytes()).count() + 1,
            line: [head, tail].concat(),
            word: head.len()..head.len() + length,
        }
    }

    fn file_at(&self, offset: usize) -> &File {
        &self.files[self.files.partition_point(|file| file.start <= offset) - 1]
    }
}

/// Hidden files are passed over, since editors keep their copies in them.
fn expand(glob: &str) -> Result<Vec<PathBuf>, String> {
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    let paths = glob::glob_with(glob, options).map_err(|error| error.msg)?;
    let files = paths.filter(|path| !path.as_ref().is_ok_and(|path| path.is_dir()));
    files.take(MAX_FILES).collect::<Result<_, _>>().map_err(|error| error.to_string())
}
