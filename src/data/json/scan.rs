//! Walks JSON text that is already known to be valid.

use std::borrow::Cow;

pub(super) fn is_object(value: &[u8]) -> bool {
    value.first() == Some(&b'{')
}

pub(super) fn is_array(value: &[u8]) -> bool {
    value.first() == Some(&b'[')
}

/// An object's members: each key with its quotes, and its value.
pub(super) fn members(object: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut parts = elements(object);
    std::iter::from_fn(move || Some((parts.next()?, parts.next()?)))
}

/// The values directly inside a container. For an object, keys and values alternate.
pub(super) fn elements(container: &[u8]) -> impl Iterator<Item = &[u8]> {
    #[cfg(target_arch = "x86_64")]
    let mut wide = super::wide::Separators::new(container);
    #[cfg(not(target_arch = "x86_64"))]
    let mut wide = None::<std::iter::Empty<usize>>;
    let closing = container.len().saturating_sub(1);
    let mut start = 1;
    std::iter::from_fn(move || {
        if start >= closing {
            return None;
        }
        let end = match &mut wide {
            Some(separators) => separators.next().unwrap_or(closing),
            None => next_separator(container, start),
        };
        let element = container.get(start..end)?.trim_ascii();
        start = end + 1;
        (!element.is_empty()).then_some(element)
    })
}

/// The comma, colon or closing bracket after the value that follows `start`.
pub(super) fn next_separator(container: &[u8], start: usize) -> usize {
    skip_space(container, value_end(container, skip_space(container, start)))
}

fn value_end(text: &[u8], start: usize) -> usize {
    let mut at = start;
    let mut depth = 0usize;
    while let Some(byte) = text.get(at) {
        match byte {
            b'"' if depth == 0 => return string_end(text, at),
            b'"' => at = string_end(text, at) - 1,
            b'{' | b'[' => depth += 1,
            b'}' | b']' if depth == 1 => return at + 1,
            b'}' | b']' | b',' | ..=b' ' if depth == 0 => return at,
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
    text.len()
}

#[inline]
pub(super) fn string_end(text: &[u8], quote: usize) -> usize {
    let mut at = next_special(text, quote + 1);
    while text.get(at) == Some(&b'\\') {
        at = next_special(text, at + 2);
    }
    at + 1
}

/// The first quote, backslash or control character from `at`, looking at eight bytes at a time.
#[inline(always)]
pub(super) fn next_special(text: &[u8], mut at: usize) -> usize {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    while let Some(&chunk) = text.get(at..).and_then(<[u8]>::first_chunk) {
        let word = u64::from_le_bytes(chunk);
        // Flipping bit 1 maps a quote to 0x20 and keeps controls below it, so one test finds both.
        let quote_or_control = (word ^ (ONES * 2)).wrapping_sub(ONES * 0x21);
        let backslash = (word ^ (ONES * 0x5c)).wrapping_sub(ONES);
        let found = (quote_or_control | backslash) & !word & (ONES * 0x80);
        if found != 0 {
            return at + found.trailing_zeros() as usize / 8;
        }
        at += 8;
    }
    while text.get(at).is_some_and(|byte| !matches!(byte, b'"' | b'\\' | ..0x20)) {
        at += 1;
    }
    at
}

#[inline]
pub(super) fn skip_space(text: &[u8], mut at: usize) -> usize {
    while matches!(text.get(at), Some(b' ' | b'\n' | b'\r' | b'\t')) {
        at += 1;
    }
    at
}

/// A quoted string's content. Half a surrogate pair becomes U+FFFD.
pub(super) fn unquote(quoted: &[u8]) -> Cow<'_, str> {
    let content = String::from_utf8_lossy(&quoted[1..quoted.len() - 1]);
    if !content.contains('\\') {
        return content;
    }
    let mut units = Vec::new();
    let mut chars = content.chars();
    while let Some(char) = chars.next() {
        if char != '\\' {
            units.extend_from_slice(char.encode_utf16(&mut [0; 2]));
            continue;
        }
        units.push(match chars.next() {
            Some('b') => 0x08,
            Some('f') => 0x0c,
            Some('n') => 0x0a,
            Some('r') => 0x0d,
            Some('t') => 0x09,
            Some('u') => chars.by_ref().take(4).fold(0, |unit, hex| unit << 4 | hex.to_digit(16).unwrap_or(0) as u16),
            other => other.unwrap_or_default() as u16,
        });
    }
    String::from_utf16_lossy(&units).into()
}

/// A key as bytes to compare, however its characters were escaped.
#[inline]
pub(super) fn key_name(quoted: &[u8]) -> Cow<'_, [u8]> {
    if next_special(quoted, 1) + 1 < quoted.len() {
        unquote(quoted).into_owned().into_bytes().into()
    } else {
        quoted[1..quoted.len() - 1].into()
    }
}

pub(super) fn compact(text: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(text.len());
    let mut at = 0;
    while let Some(&byte) = text.get(at) {
        let end = if byte == b'"' { string_end(text, at) } else { at + 1 };
        out.extend_from_slice(&text[at..end]);
        at = skip_space(text, end);
    }
    out
}
