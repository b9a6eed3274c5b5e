//! A service's types, from `.proto` files or a descriptor set.

use std::path::{Path, PathBuf};

use prost_reflect::{DescriptorPool, Kind, MessageDescriptor, MethodDescriptor};
use protox::file::{ChainFileResolver, File, FileResolver, GoogleFileResolver};

const MAX_FILE: u64 = 64 << 20;

pub(super) fn load(files: &[PathBuf], folders: &[PathBuf]) -> Result<DescriptorPool, String> {
    let absolute = |path: &PathBuf| path.canonicalize().map_err(|error| format!("{}: {error}", path.display()));
    let (files, mut folders) = (
        files.iter().map(absolute).collect::<Result<Vec<_>, _>>()?,
        folders.iter().map(absolute).collect::<Result<Vec<_>, _>>()?,
    );
    let (sources, sets): (Vec<_>, Vec<_>) =
        files.iter().partition(|file| file.extension().is_some_and(|end| end == "proto"));
    for source in &sources {
        if !folders.iter().any(|folder| source.starts_with(folder)) {
            folders.push(root_of(source));
        }
    }
    let mut resolver = ChainFileResolver::new();
    resolver.add(GoogleFileResolver::new());
    folders.into_iter().for_each(|folder| resolver.add(Folder(folder)));
    let mut compiler = protox::Compiler::with_file_resolver(resolver);
    // Only its `Debug` form has the file, the line and the column.
    let mut pool = compiler.open_files(sources).map_err(|error| format!("{error:?}"))?.descriptor_pool();
    for set in sets {
        let wrong =
            |why: String| format!("{} is neither a .proto file nor a whole descriptor set: {why}", set.display());
        pool.decode_file_descriptor_set(&*read(set).map_err(wrong)?).map_err(|error| wrong(error.to_string()))?;
    }
    Ok(pool)
}

/// Imports are written from the folder that holds the package's own folders, if the file lies in those.
fn root_of(source: &Path) -> PathBuf {
    let (folder, text) = (source.parent().unwrap_or(source), read(source).unwrap_or_default());
    let text = String::from_utf8_lossy(&text);
    let package = text.lines().find_map(|line| line.trim().strip_prefix("package ")?.split(';').next());
    let package: PathBuf = package.unwrap_or_default().trim().split('.').collect();
    let above = folder.ancestors().nth(package.components().count()).filter(|_| folder.ends_with(&package));
    above.unwrap_or(folder).into()
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    match path.metadata() {
        Ok(found) if !found.is_file() || found.len() > MAX_FILE => Err("it is not a file of at most 64 MiB".into()),
        _ => std::fs::read(path).map_err(|error| error.to_string()),
    }
}

/// Like protox's own, but takes a byte order mark, and comments that are not UTF-8.
struct Folder(PathBuf);

impl FileResolver for Folder {
    fn resolve_path(&self, path: &Path) -> Option<String> {
        Some(path.strip_prefix(&self.0).ok()?.to_str()?.replace('\\', "/"))
    }

    fn open_file(&self, name: &str) -> Result<File, protox::Error> {
        let text = read(&self.0.join(name)).map_err(|_| protox::Error::file_not_found(name))?;
        File::from_source(name, String::from_utf8_lossy(&text).trim_start_matches('\u{feff}'))
    }
}

pub(super) fn method(pool: &DescriptorPool, service: &str, name: &str) -> Result<MethodDescriptor, String> {
    let Some(found) = pool.get_service_by_name(service) else {
        return Err(unknown("service", service, pool.services().map(|service| service.full_name().into())));
    };
    match found.methods().find(|method| method.name() == name) {
        Some(method) if method.is_client_streaming() => {
            Err(format!("`{name}` takes a stream of messages, which only a pass-through can carry"))
        }
        Some(method) => Ok(method),
        None => Err(unknown("method", name, found.methods().map(|method| method.name().into()))),
    }
}

pub(super) fn unknown(what: &str, written: &str, known: impl Iterator<Item = String>) -> String {
    let mut known: Vec<_> = known.collect();
    known.sort_by_cached_key(|name| strsim::damerau_levenshtein(name, written));
    known.truncate(8);
    format!("there is no {what} `{written}`; the nearest are: {}", known.join(", "))
}

/// The message, and every one that it can hold.
pub(super) fn reachable(message: MessageDescriptor) -> Vec<MessageDescriptor> {
    let (mut all, mut next) = (vec![message], 0);
    while let Some(message) = all.get(next).cloned() {
        for field in message.fields() {
            if let Kind::Message(inner) = field.kind()
                && !all.contains(&inner)
            {
                all.push(inner);
            }
        }
        next += 1;
    }
    all
}

/// The name that protobuf's JSON mapping gives a field that sets none.
pub(super) fn json_name(field: &str) -> String {
    let capitalised = |word: &str| {
        word.chars().take(1).map(|char| char.to_ascii_uppercase()).chain(word.chars().skip(1)).collect::<String>()
    };
    let mut words = field.split('_');
    words.next().map(String::from).into_iter().chain(words.map(capitalised)).collect()
}
