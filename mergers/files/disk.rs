//! Opening a file that is inside a folder, and reading it without holding up the event loop.

use std::{fs::File, io, path::Path, sync::Arc};

use bytes::Bytes;

use super::names;

/// Follows links, but only to what could also be asked for by its own name.
pub(super) fn open_in(root: &Path, name: &str) -> io::Result<File> {
    let root = root.canonicalize()?;
    let whole = root.join(name).canonicalize()?;
    let inside = whole.strip_prefix(&root).map_err(|_| io::ErrorKind::NotFound)?;
    if !inside.iter().all(|segment| names::is_public_segment(segment.as_encoded_bytes())) {
        return Err(io::ErrorKind::NotFound.into());
    }
    open_without_links(&root, inside)
}

pub(super) fn is_file_in(root: &Path, name: &str) -> bool {
    open_in(root, name).and_then(|file| file.metadata()).is_ok_and(|found| found.is_file())
}

/// Goes one segment at a time, so that a link which appears after the check is refused and not followed.
#[cfg(unix)]
fn open_without_links(root: &Path, inside: &Path) -> io::Result<File> {
    use rustix::fs::{Mode, OFlags};

    // Opening a named pipe would otherwise wait for a writer.
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
    let mut opened = rustix::fs::open(root, flags, Mode::empty())?;
    for segment in inside {
        opened = rustix::fs::openat(&opened, segment, flags, Mode::empty())?;
    }
    Ok(opened.into())
}

#[cfg(not(unix))]
fn open_without_links(root: &Path, inside: &Path) -> io::Result<File> {
    File::open(root.join(inside))
}

/// Whether the error says that the name leads to no file.
pub(super) fn is_missing(error: &io::Error) -> bool {
    #[cfg(unix)]
    if rustix::io::Errno::from_io_error(error) == Some(rustix::io::Errno::LOOP) {
        return true;
    }
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory | io::ErrorKind::InvalidFilename)
}

/// Reads exactly `size` bytes. Only what has to come from the disk is read on another thread.
pub(super) async fn read(file: &Arc<File>, offset: u64, size: usize) -> io::Result<Bytes> {
    let mut buffer = vec![0; size];
    let filled = read_from_page_cache(file, offset, &mut buffer);
    if filled == size {
        return Ok(buffer.into());
    }
    let file = file.clone();
    let read_rest = move || {
        use io::{Read, Seek};

        (&*file).seek(io::SeekFrom::Start(offset + filled as u64))?;
        (&*file).read_exact(&mut buffer[filled..])?;
        Ok(buffer.into())
    };
    tokio::task::spawn_blocking(read_rest).await?
}

#[cfg(target_os = "linux")]
fn read_from_page_cache(file: &File, offset: u64, buffer: &mut [u8]) -> usize {
    let flags = rustix::io::ReadWriteFlags::NOWAIT;
    rustix::io::preadv2(file, &mut [io::IoSliceMut::new(buffer)], offset, flags).unwrap_or(0)
}

#[cfg(not(target_os = "linux"))]
fn read_from_page_cache(_: &File, _: u64, _: &mut [u8]) -> usize {
    0
}
