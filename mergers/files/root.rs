//! The folder that is served, and the small files of it that are kept in memory.
//!
//! A kept file costs a request one `stat`, which shows at once that it has been changed, removed or swapped.

use std::{
    collections::HashMap,
    fs::{self, Metadata},
    io,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use bytes::Bytes;
use parking_lot::RwLock;
use ring::digest;

use super::disk;
use crate::{
    Error, Result,
    http::{HeaderValue, StatusCode},
};

const MAX_SMALL: u64 = 256 << 10;
const MAX_KEPT: usize = 16 << 20;
/// For a kept file's headers and its place in the map.
const OVERHEAD: usize = 512;
/// A folder can be moved out of the root and linked to with no change to its files, so their way is checked this often.
const TRUSTED_FOR: Duration = Duration::from_secs(1);
/// Within one tick of the file system's clock, a file can change and keep its stamp.
const SETTLES_IN: Duration = Duration::from_secs(1);

pub(super) struct Root {
    folder: PathBuf,
    kept: RwLock<KeptFiles>,
}

#[derive(Default)]
struct KeptFiles {
    by_name: HashMap<String, Kept>,
    size: usize,
}

struct Kept {
    file: Arc<File>,
    stamp: Stamp,
    checked: Instant,
}

pub(super) enum Entry {
    File(Arc<File>),
    Folder,
    Missing,
}

pub(super) struct File {
    pub(super) content: Content,
    pub(super) size: u64,
    pub(super) etag: HeaderValue,
    /// In whole seconds, as HTTP has it.
    pub(super) modified: SystemTime,
    pub(super) last_modified: HeaderValue,
}

pub(super) enum Content {
    InMemory(Bytes),
    OnDisk(Arc<fs::File>),
}

/// What differs when a name leads to another file, or its file has changed.
#[derive(PartialEq)]
struct Stamp {
    device: u64,
    inode: u64,
    size: u64,
    changed: Duration,
}

impl Stamp {
    #[cfg(unix)]
    fn of(found: &Metadata) -> Self {
        use std::os::unix::fs::MetadataExt;

        let changed = Duration::new(found.ctime().unsigned_abs(), found.ctime_nsec() as u32);
        Self { device: found.dev(), inode: found.ino(), size: found.len(), changed }
    }

    #[cfg(not(unix))]
    fn of(found: &Metadata) -> Self {
        Self { device: 0, inode: 0, size: found.len(), changed: modified(found) }
    }

    fn has_settled(&self) -> bool {
        now().abs_diff(self.changed) > SETTLES_IN
    }
}

impl Root {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self { folder, kept: RwLock::default() }
    }

    /// `name` has passed `names::is_public`, or is empty for the root itself.
    pub(super) async fn find(&self, name: &str) -> Result<Entry> {
        let found = match fs::metadata(self.folder.join(name)) {
            Ok(found) if found.is_file() || found.is_dir() => found,
            Ok(_) => return Ok(Entry::Missing),
            Err(error) => return failed(error),
        };
        if let Some(kept) = self.kept.read().by_name.get(name)
            && kept.stamp == Stamp::of(&found)
            && kept.checked.elapsed() < TRUSTED_FOR
        {
            return Ok(Entry::File(kept.file.clone()));
        }
        Box::pin(self.open(name)).await.or_else(failed)
    }

    async fn open(&self, name: &str) -> io::Result<Entry> {
        let opened = Arc::new(disk::open_in(&self.folder, name)?);
        let found = opened.metadata()?;
        if !found.is_file() {
            return Ok(if found.is_dir() { Entry::Folder } else { Entry::Missing });
        }
        if found.len() > MAX_SMALL {
            let tag = format!("{:x}-{:x}", found.len(), modified(&found).as_nanos());
            return Ok(Entry::File(File::new(Content::OnDisk(opened), &found, &tag)?));
        }
        let stamp = Stamp::of(&found);
        if let Some(kept) = self.kept.write().by_name.get_mut(name)
            && kept.stamp == stamp
        {
            kept.checked = Instant::now();
            return Ok(Entry::File(kept.file.clone()));
        }
        let has_settled = stamp.has_settled();
        let bytes = disk::read(&opened, 0, found.len() as usize).await?;
        // A reproducible build gives every file the same time, and a new index.html often has the old one's size.
        let tag = BASE64_URL_SAFE_NO_PAD.encode(&digest::digest(&digest::SHA256, &bytes).as_ref()[..15]);
        let file = File::new(Content::InMemory(bytes), &found, &tag)?;
        if has_settled {
            self.kept.write().insert(name, Kept { file: file.clone(), stamp, checked: Instant::now() });
        }
        Ok(Entry::File(file))
    }
}

impl KeptFiles {
    /// When it is full it starts afresh, since the page cache makes a file cheap to read again.
    fn insert(&mut self, name: &str, kept: Kept) {
        let size = OVERHEAD + name.len() + kept.file.size as usize;
        if self.size + size > MAX_KEPT {
            *self = Self::default();
        }
        self.size += size;
        self.by_name.insert(name.into(), kept);
    }
}

impl File {
    fn new(content: Content, found: &Metadata, tag: &str) -> io::Result<Arc<Self>> {
        // HTTP allows no `Last-Modified` in the future.
        let modified = UNIX_EPOCH + Duration::from_secs(modified(found).min(now()).as_secs());
        let etag = HeaderValue::try_from(format!("\"{tag}\"")).map_err(io::Error::other)?;
        let last_modified = HeaderValue::try_from(httpdate::fmt_http_date(modified)).map_err(io::Error::other)?;
        Ok(Arc::new(Self { content, size: found.len(), etag, modified, last_modified }))
    }
}

fn failed(error: io::Error) -> Result<Entry> {
    if disk::is_missing(&error) {
        return Ok(Entry::Missing);
    }
    if error.kind() == io::ErrorKind::PermissionDenied {
        return Err(Error::refuse(StatusCode::FORBIDDEN, "the gateway may not read this file"));
    }
    Err(Error::refuse(StatusCode::SERVICE_UNAVAILABLE, "the file cannot be read just now").because(error))
}

fn modified(found: &Metadata) -> Duration {
    found.modified().unwrap_or(UNIX_EPOCH).duration_since(UNIX_EPOCH).unwrap_or_default()
}

fn now() -> Duration {
    UNIX_EPOCH.elapsed().unwrap_or_default()
}
