//! The headers of a call. Most calls have them written out once, and never put into a map.

use std::sync::OnceLock;

use futures::future::Either;
use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::message::headers::is_hop_by_hop;

pub(crate) enum OutgoingHeaders {
    Map(HeaderMap),
    /// As HTTP/1 has them. None is about the connection or the framing, so they can be sent as they stand.
    Lines(Vec<u8>, OnceLock<Box<HeaderMap>>),
}

impl OutgoingHeaders {
    /// `None` if one of them needs a transport's attention.
    pub(crate) fn as_lines<'a>(fields: impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)>) -> Option<Self> {
        let mut lines = Vec::with_capacity(384);
        for (name, value) in fields {
            if matches!(*name, header::HOST | header::CONTENT_LENGTH) || is_hop_by_hop(name) {
                return None;
            }
            write_line(&mut lines, name.as_str(), value.as_bytes());
        }
        Some(Self::Lines(lines, OnceLock::new()))
    }

    pub(crate) fn lines(&self) -> Option<&[u8]> {
        match self {
            Self::Map(_) => None,
            Self::Lines(lines, _) => Some(lines),
        }
    }

    /// Each name, in lower case, with its value.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let mut fields = match self {
            Self::Map(map) => Either::Left(map.iter().map(|(name, value)| (name.as_ref(), value.as_bytes()))),
            Self::Lines(lines, _) => Either::Right(&lines[..]),
        };
        std::iter::from_fn(move || match &mut fields {
            Either::Left(of_map) => of_map.next(),
            Either::Right(lines) => take_line(lines),
        })
    }

    pub(crate) fn map(&self) -> &HeaderMap {
        match self {
            Self::Map(map) => map,
            Self::Lines(_, map) => map.get_or_init(|| Box::new(self.iter().filter_map(parse).collect())),
        }
    }
}

#[inline]
pub(crate) fn write_line(out: &mut Vec<u8>, name: &str, value: &[u8]) {
    out.extend_from_slice(name.as_bytes());
    out.extend_from_slice(b": ");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

fn take_line<'a>(lines: &mut &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let (line, rest) = lines.split_at(memchr::memchr(b'\r', lines)?);
    *lines = rest.get(2..)?;
    let (name, rest) = line.split_at(memchr::memchr(b':', line)?);
    Some((name, rest.get(2..)?))
}

fn parse((name, value): (&[u8], &[u8])) -> Option<(HeaderName, HeaderValue)> {
    Some((HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(value).ok()?))
}
