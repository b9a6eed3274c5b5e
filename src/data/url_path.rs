//! One spelling for each path, so that what is matched is what is forwarded.

use std::borrow::Cow;

use percent_encoding::{percent_decode_str, percent_encode_byte};

use crate::{Error, Result};

/// What becomes of a run of slashes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Slashes {
    Merged,
    Kept,
}

/// Decodes escaped unreserved characters, merges slashes, and refuses dot segments.
pub(crate) fn normalise(path: &str, slashes: Slashes) -> Result<Cow<'_, str>> {
    let plain = path.bytes().all(|byte| byte != b'%' && byte.is_ascii())
        && !(slashes == Slashes::Merged && path.contains("//"));
    let path = if plain { Cow::Borrowed(path) } else { Cow::Owned(respell(path, slashes)?) };
    if has_dot_segment(&path) {
        return Err(Error::bad_request("the path has a `.` or `..` segment"));
    }
    Ok(path)
}

fn respell(path: &str, slashes: Slashes) -> Result<String> {
    let mut out = String::with_capacity(path.len());
    let mut at = 0;
    while let Some(&byte) = path.as_bytes().get(at) {
        match byte {
            b'%' => {
                // A stray `%` is refused because decoding what follows could make a new escape of it.
                let hex = path.get(at + 1..at + 3).filter(|hex| hex.bytes().all(|byte| byte.is_ascii_hexdigit()));
                match hex.and_then(|hex| u8::from_str_radix(hex, 16).ok()) {
                    Some(decoded) if is_unreserved(decoded) => out.push(decoded.into()),
                    Some(_) => out.push_str(&path[at..at + 3]),
                    None => return Err(Error::bad_request("the path has a `%` that starts no escape")),
                }
                at += 2;
            }
            b'/' if slashes == Slashes::Merged && out.ends_with('/') => {}
            0x80.. => out.push_str(percent_encode_byte(byte)),
            _ => out.push(byte.into()),
        }
        at += 1;
    }
    Ok(out)
}

fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b'~')
}

/// Whether any server might read a segment as `.` or `..`, however it is escaped or delimited.
pub(crate) fn has_dot_segment(path: &str) -> bool {
    if memchr::memchr2(b'.', b'%', path.as_bytes()).is_none() {
        return false;
    }
    let decoded: Cow<'_, [u8]> = percent_decode_str(path).into();
    decoded
        .split(|byte| matches!(byte, b'/' | b'\\'))
        .any(|segment| matches!(segment.split(|byte| matches!(byte, b';' | 0)).next(), Some(b"." | b"..")))
}

/// The path as an upstream that decodes `%2F` would read it, if that differs.
pub(crate) fn with_slashes_decoded(path: &str, slashes: Slashes) -> Option<String> {
    if !path.contains('%') {
        return None;
    }
    let decoded = path.replace("%2F", "/").replace("%2f", "/");
    if decoded == path {
        return None;
    }
    respell(&decoded, slashes).ok()
}

/// The other ways in which a route may spell the path, for a reader that decodes every escape.
pub(crate) fn other_spellings(path: &str) -> Vec<String> {
    /// What stays unescaped: all that a request may have so, all that RFC 3986 allows, and nothing.
    const PLAIN: [&[u8]; 3] = [b"!$&'()*+,:;=@\"[]^{|}", b"!$&'()*+,:;=@", b""];

    let mut spellings = Vec::new();
    if path.bytes().all(|byte| byte == b'/' || is_unreserved(byte)) {
        return spellings;
    }
    for plain in PLAIN {
        let mut upper = String::new();
        let mut lower = String::new();
        for byte in percent_decode_str(path) {
            if byte == b'/' || is_unreserved(byte) || plain.contains(&byte) {
                upper.push(byte.into());
                lower.push(byte.into());
            } else {
                upper.push_str(percent_encode_byte(byte));
                lower.extend(percent_encode_byte(byte).chars().map(|char| char.to_ascii_lowercase()));
            }
        }
        for spelling in [upper, lower] {
            if spelling != path && !spellings.contains(&spelling) {
                spellings.push(spelling);
            }
        }
    }
    spellings
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_unreserved_escapes_are_decoded() {
        assert_eq!(normalise("//%61//b%2Fc%25%20é", Slashes::Merged).unwrap(), "/a/b%2Fc%25%20%C3%A9");
        assert_eq!(normalise("/a//b", Slashes::Kept).unwrap(), "/a//b");
    }

    #[test]
    fn dot_segments_are_refused_in_every_spelling() {
        for path in [
            "/..",
            "/a/./b",
            "/%2e%2E/",
            "/..%2Fa",
            "/a%2f..",
            "/..;x/a",
            "/..\\a",
            "/..%5ca",
            "/.%3B",
            "/%%32%65%%32%65/",
        ] {
            assert!(normalise(path, Slashes::Merged).is_err(), "{path}");
        }
        for path in ["/...", "/a..b", "/.well-known/x", "/a;..", "/%252e%252e"] {
            assert!(normalise(path, Slashes::Merged).is_ok(), "{path}");
        }
    }

    #[test]
    fn fuzzed_paths_are_refused_or_never_climb() {
        crate::data::fuzz::text(&["/a//b%2Fc/%41;x=1", "/.%2e./%5c/.a", "/%25%2e"], |path| {
            normalise(path, Slashes::Merged)
                .inspect(|normal| assert!(!normal.split('/').any(|part| part == ".." || part == ".")))
                .is_ok()
        });
    }

    #[test]
    fn normalising_twice_changes_nothing() {
        let mut rng = fastrand::Rng::with_seed(1);
        let pieces = ["/", "%", "2", "e", "F", ".", "a", "%2e", "%25", "%32", "é", ";"];
        for _ in 0..5000 {
            let path: String = (0..rng.usize(..8)).map(|_| rng.choice(pieces).unwrap()).collect();
            if let Ok(once) = normalise(&path, Slashes::Merged) {
                assert_eq!(normalise(&once, Slashes::Merged).unwrap(), once, "{path}");
            }
        }
    }
}
