//! What a request's conditions and `Range` ask of a file, in the order that RFC 9110 gives them.

use std::{ops::Range, time::SystemTime};

use super::root::File;
use crate::http::{HeaderMap, HeaderName, Method, header};

#[derive(Debug, PartialEq)]
pub(super) enum Wanted {
    Whole,
    Part(Range<u64>),
    NotModified,
    PreconditionFailed,
    BeyondEnd,
}

pub(super) fn judge(method: &Method, asked: &HeaderMap, file: &File) -> Wanted {
    let is_same = |tag: &str| tag == "*" || tag == file.etag;
    let has_changed = if asked.contains_key(header::IF_MATCH) {
        !tags(asked, header::IF_MATCH).any(is_same)
    } else {
        date(asked, header::IF_UNMODIFIED_SINCE).is_some_and(|since| file.modified > since)
    };
    if has_changed {
        return Wanted::PreconditionFailed;
    }
    let is_known = if asked.contains_key(header::IF_NONE_MATCH) {
        tags(asked, header::IF_NONE_MATCH).any(|tag| is_same(tag.trim_start_matches("W/")))
    } else {
        date(asked, header::IF_MODIFIED_SINCE).is_some_and(|since| file.modified <= since)
    };
    if is_known {
        return Wanted::NotModified;
    }
    let Some(range) = asked.get(header::RANGE) else { return Wanted::Whole };
    let has_rest = asked.get(header::IF_RANGE).is_none_or(|known| *known == file.etag || *known == file.last_modified);
    if *method != Method::GET || !has_rest {
        return Wanted::Whole;
    }
    part(range.to_str().unwrap_or_default(), file.size).unwrap_or(Wanted::Whole)
}

fn tags(asked: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let lines = asked.get_all(name).into_iter().filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(',')).map(str::trim)
}

fn date(asked: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(asked.get(name)?.to_str().ok()?).ok()
}

/// `None` for what a server may ignore: several ranges, another unit, or nonsense.
fn part(range: &str, size: u64) -> Option<Wanted> {
    let (unit, span) = range.split_once('=')?;
    if !unit.eq_ignore_ascii_case("bytes") {
        return None;
    }
    let part = match span.trim().split_once('-')? {
        ("", _) if size == 0 => return None,
        ("", count) => size.saturating_sub(number(count)?)..size,
        (first, "") => number(first)?..size,
        (first, last) if number(first)? > number(last)? => return None,
        (first, last) => number(first)?..number(last)?.saturating_add(1).min(size),
    };
    Some(if part.is_empty() { Wanted::BeyondEnd } else { Wanted::Part(part) })
}

fn number(digits: &str) -> Option<u64> {
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    Some(digits.parse().unwrap_or(u64::MAX))
}

#[cfg(test)]
mod tests {
    use super::{Wanted, part};

    #[test]
    fn a_part_is_never_empty_and_never_beyond_the_file() {
        let mut rng = fastrand::Rng::with_seed(27);
        let pieces = ["-", "-", "0", "1", "7", ",", " ", "+", "18446744073709551615"];
        let mut parts = 0;
        for _ in 0..20_000 {
            let span: String = (0..rng.usize(1..5)).map(|_| rng.choice(pieces).unwrap()).collect();
            let size = rng.u64(..20);
            if let Some(Wanted::Part(part)) = part(&format!("bytes={span}"), size) {
                parts += 1;
                assert!(part.start < part.end && part.end <= size, "{span} of {size}");
            }
        }
        assert!(parts > 500);
    }
}
