//! Takes a body's content and trailers out of the bytes that frame it (RFC 9112, sections 6 and 7.1).

use std::fmt;

use bytes::{Buf, Bytes};
use http::{HeaderMap, HeaderName, HeaderValue};

/// In a head, or among trailers.
pub(super) const MAX_FIELDS: usize = 1000;
/// Of the trailers, and of all that a body's size lines hold beside their sizes.
const MAX_BESIDE_CONTENT: usize = 16_000;
const MAX_SIZE_DIGITS: usize = 16;

/// Why an answer is refused.
#[derive(Debug)]
pub(super) struct Malformed(pub(super) &'static str);

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

impl std::error::Error for Malformed {}

impl From<httparse::Error> for Malformed {
    fn from(error: httparse::Error) -> Self {
        Self(match error {
            httparse::Error::TooManyHeaders => "it has more than 1,000 header fields",
            httparse::Error::HeaderName | httparse::Error::HeaderValue => "a header is not valid",
            httparse::Error::NewLine => "a line does not end as it should",
            _ => "its status line is not that of HTTP/1.0 or HTTP/1.1",
        })
    }
}

/// How the rest of a body is delimited.
#[derive(Clone, Copy)]
pub(super) enum Framing {
    Length(u64),
    Chunked(Chunked),
    UntilClose,
}

pub(super) enum Piece {
    Content(Bytes),
    Trailers(HeaderMap),
    End,
    /// More must be read first.
    Incomplete,
}

impl Framing {
    pub(super) fn chunked() -> Self {
        Self::Chunked(Chunked { next: Next::Size, extension_bytes: 0 })
    }

    pub(super) fn has_ended(&self) -> bool {
        matches!(self, Self::Length(0) | Self::Chunked(Chunked { next: Next::Nothing, .. }))
    }

    /// Takes the next piece off `unread`, and never a byte past the body's end.
    pub(super) fn take(&mut self, unread: &mut Bytes) -> Result<Piece, Malformed> {
        match self {
            Self::Length(0) => Ok(Piece::End),
            Self::Chunked(chunked) => chunked.take(unread),
            _ if unread.is_empty() => Ok(Piece::Incomplete),
            Self::Length(left) => Ok(Piece::Content(take_up_to(left, unread))),
            Self::UntilClose => Ok(Piece::Content(std::mem::take(unread))),
        }
    }

    /// Takes the whole body, if all of it is in `unread`, in one piece and with no trailers.
    pub(super) fn take_whole(&mut self, unread: &mut Bytes) -> Option<Bytes> {
        match self {
            Self::Length(left) if *left <= unread.len() as u64 => Some(take_up_to(left, unread)),
            Self::Chunked(chunked) if unread.ends_with(b"0\r\n\r\n") => {
                let mut trial = *chunked;
                let mut rest = unread.clone();
                let Ok(Piece::Content(content)) = trial.take(&mut rest) else { return None };
                let Ok(Piece::End) = trial.take(&mut rest) else { return None };
                *chunked = trial;
                *unread = rest;
                Some(content)
            }
            _ => None,
        }
    }
}

fn take_up_to(left: &mut u64, unread: &mut Bytes) -> Bytes {
    let count = unread.len().min(usize::try_from(*left).unwrap_or(usize::MAX));
    *left -= count as u64;
    unread.split_to(count)
}

#[derive(Clone, Copy)]
pub(super) struct Chunked {
    next: Next,
    extension_bytes: usize,
}

#[derive(Clone, Copy)]
enum Next {
    Size,
    Content(u64),
    EndOfChunk,
    Trailers,
    Nothing,
}

impl Chunked {
    fn take(&mut self, unread: &mut Bytes) -> Result<Piece, Malformed> {
        loop {
            match &mut self.next {
                Next::Nothing => return Ok(Piece::End),
                _ if unread.is_empty() => return Ok(Piece::Incomplete),
                Next::Size => match self.take_size(unread)? {
                    Some(0) => self.next = Next::Trailers,
                    Some(size) => self.next = Next::Content(size),
                    None => return Ok(Piece::Incomplete),
                },
                Next::Content(left) => {
                    let content = take_up_to(left, unread);
                    if *left == 0 {
                        self.next = Next::EndOfChunk;
                    }
                    return Ok(Piece::Content(content));
                }
                Next::EndOfChunk => match unread[..] {
                    [b'\r'] => return Ok(Piece::Incomplete),
                    [b'\r', b'\n', ..] => {
                        unread.advance(2);
                        self.next = Next::Size;
                    }
                    _ => return Err(Malformed("a chunk is longer than its size")),
                },
                Next::Trailers => {
                    let Some(trailers) = take_trailers(unread)? else { return Ok(Piece::Incomplete) };
                    self.next = Next::Nothing;
                    return Ok(if trailers.is_empty() { Piece::End } else { Piece::Trailers(trailers) });
                }
            }
        }
    }

    fn take_size(&mut self, unread: &mut Bytes) -> Result<Option<u64>, Malformed> {
        let Some(line) = first_line(unread)? else { return Ok(None) };
        let digits = line.iter().take_while(|byte| byte.is_ascii_hexdigit()).count();
        let (size, extensions) = line.split_at(digits);
        let size = str::from_utf8(size).ok().and_then(|size| u64::from_str_radix(size, 16).ok());
        let after_blanks = extensions.iter().find(|byte| !matches!(byte, b' ' | b'\t'));
        if size.is_none() || digits > MAX_SIZE_DIGITS || !matches!(after_blanks, None | Some(b';')) {
            return Err(Malformed("a chunk's size is not valid"));
        }
        // Some servers pad every size with spaces, which must not add up.
        if after_blanks.is_some() {
            self.extension_bytes += extensions.len();
        }
        if self.extension_bytes > MAX_BESIDE_CONTENT {
            return Err(Malformed("its chunks' extensions are too long"));
        }
        unread.advance(line.len() + 2);
        Ok(size)
    }
}

/// A line without its end. Parsers differ on a CR or LF that stands alone, so here one is refused.
fn first_line(bytes: &[u8]) -> Result<Option<&[u8]>, Malformed> {
    let end = memchr::memchr2(b'\r', b'\n', bytes).unwrap_or(bytes.len());
    match bytes[end..] {
        _ if end > MAX_BESIDE_CONTENT => Err(Malformed("a line between its chunks is too long")),
        [] | [b'\r'] => Ok(None),
        [b'\r', b'\n', ..] => Ok(Some(&bytes[..end])),
        _ => Err(Malformed("a line between its chunks does not end in CRLF")),
    }
}

fn take_trailers(unread: &mut Bytes) -> Result<Option<HeaderMap>, Malformed> {
    let invalid = || Malformed("a trailer is not valid");
    let mut trailers = HeaderMap::new();
    let mut at = 0;
    loop {
        let Some(line) = first_line(&unread[at..])? else { return Ok(None) };
        at += line.len() + 2;
        if at > MAX_BESIDE_CONTENT || trailers.len() > MAX_FIELDS {
            return Err(Malformed("its trailers are too large"));
        }
        if line.is_empty() {
            unread.advance(at);
            return Ok(Some(trailers));
        }
        let (name, rest) = line.split_at(memchr::memchr(b':', line).ok_or_else(invalid)?);
        let name = HeaderName::from_bytes(name).map_err(|_| invalid())?;
        let padded = HeaderValue::from_bytes(&rest[1..]).map_err(|_| invalid())?;
        trailers.append(name, HeaderValue::from_bytes(padded.as_bytes().trim_ascii()).map_err(|_| invalid())?);
    }
}
