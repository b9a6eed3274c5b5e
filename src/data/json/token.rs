//! Where an escape, a number or a literal ends, for both validators.

pub(crate) const MAX_DEPTH: u32 = 128;

pub(super) fn escape_end(text: &[u8], backslash: usize) -> Option<usize> {
    match text.get(backslash + 1)? {
        b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't' => Some(backslash + 2),
        b'u' => text.get(backslash + 2..backslash + 6)?.iter().all(u8::is_ascii_hexdigit).then_some(backslash + 6),
        _ => None,
    }
}

/// A number, `true`, `false` or `null`.
#[inline(always)]
pub(super) fn scalar_end(text: &[u8], start: usize) -> Option<usize> {
    match text.get(start..)? {
        [b't', b'r', b'u', b'e', ..] | [b'n', b'u', b'l', b'l', ..] => Some(start + 4),
        [b'f', b'a', b'l', b's', b'e', ..] => Some(start + 5),
        _ => number_end(text, start),
    }
}

#[inline(always)]
fn number_end(text: &[u8], start: usize) -> Option<usize> {
    let mut at = start + usize::from(text.get(start) == Some(&b'-'));
    at = if text.get(at) == Some(&b'0') { at + 1 } else { digits_end(text, at)? };
    if text.get(at) == Some(&b'.') {
        at = digits_end(text, at + 1)?;
    }
    if matches!(text.get(at), Some(b'e' | b'E')) {
        at = digits_end(text, at + 1 + usize::from(matches!(text.get(at + 1), Some(b'+' | b'-'))))?;
    }
    Some(at)
}

#[inline(always)]
fn digits_end(text: &[u8], start: usize) -> Option<usize> {
    let mut at = start;
    while text.get(at).is_some_and(u8::is_ascii_digit) {
        at += 1;
    }
    (at > start).then_some(at)
}
