//! How a reply or a call differs from what was expected, a line for each difference.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use indexmap::IndexMap;
use percent_encoding::percent_decode_str;

use super::file::{Content, Pattern};
use crate::Json;

const MAX_SHOWN: usize = 300;
const MAX_LINES: usize = 20;

/// A reply, or a call that went up.
#[derive(Default)]
pub(super) struct Message {
    pub(super) method: Method,
    pub(super) target: String,
    pub(super) status: StatusCode,
    pub(super) headers: HeaderMap,
    pub(super) body: Bytes,
}

/// Escapes may be left out where that changes no meaning.
pub(super) fn is_same_target(written: &str, sent: &str) -> bool {
    let parts = |target: &str| -> Vec<Vec<u8>> {
        target.split_inclusive(['/', '?', '&', '=']).map(|part| percent_decode_str(part).collect()).collect()
    };
    let written = parts(written);
    let sent = parts(sent);
    written.len() == sent.len() && written.iter().zip(&sent).all(|(written, sent)| is_same_part(written, sent))
}

/// `{run}` stands for any run's id, which a test cannot know.
fn is_same_part(written: &[u8], sent: &[u8]) -> bool {
    const RUN: &[u8] = b"{run}";
    const ID_LENGTH: usize = 32;

    let Some(at) = memchr::memmem::find(written, RUN) else { return written == sent };
    let id = sent.strip_prefix(&written[..at]).and_then(|rest| rest.strip_suffix(&written[at + RUN.len()..]));
    written == sent || id.is_some_and(|id| id.len() == ID_LENGTH && id.iter().all(u8::is_ascii_hexdigit))
}

impl Pattern {
    pub(super) fn differences(&self, actual: &Message) -> Vec<String> {
        let mut lines = Vec::new();
        if let Some(method) = self.method.as_ref().filter(|method| **method != actual.method) {
            lines.push(line("method", Some(method), Some(&actual.method)));
        }
        if let Some(path) = self.path.as_ref().filter(|path| !is_same_target(path, &actual.target)) {
            lines.push(line("path", Some(path), Some(&actual.target)));
        }
        if let Some(status) = self.status.filter(|status| *status != actual.status) {
            let body = if actual.body.is_empty() {
                String::new()
            } else {
                format!(" with {}", String::from_utf8_lossy(&actual.body))
            };
            lines.push(line("status", Some(status.as_u16()), Some(format!("{}{body}", actual.status.as_u16()))));
        }
        for (name, expected) in &self.headers {
            lines.extend(header_difference(name, expected, &actual.headers));
        }
        match &self.content {
            Some(Content::Json(expected)) => body_differences(expected, &actual.body, Extent::Whole, &mut lines),
            Some(Content::Text(expected)) if *expected != actual.body => {
                lines.push(line("body", Some(Json::string(expected)), Some(as_text(&actual.body))));
            }
            _ => {}
        }
        if let Some(expected) = &self.includes {
            body_differences(expected, &actual.body, Extent::Listed, &mut lines);
        }
        if lines.len() > MAX_LINES {
            let more = lines.split_off(MAX_LINES).len();
            lines.push(format!("and {more} more differences"));
        }
        lines
    }

    fn in_words(&self) -> String {
        format!(
            "{} {}",
            self.method.as_ref().map_or("any call to", Method::as_str),
            self.path.as_deref().unwrap_or("any path")
        )
    }
}

/// One line that is expected may be any of the header's lines, or all of them joined.
fn header_difference(name: &HeaderName, expected: &[HeaderValue], actual: &HeaderMap) -> Option<String> {
    let text = |value: &HeaderValue| String::from_utf8_lossy(value.as_bytes()).into_owned();
    let expected: Vec<_> = expected.iter().map(text).collect();
    let actual: Vec<_> = actual.get_all(name).iter().map(text).collect();
    let place = format!("headers.{name}");
    let joined = |lines: &[String]| if lines.is_empty() { None } else { Some(lines.join(", ")) };
    match &expected[..] {
        _ if expected == actual => None,
        [one] if actual.contains(one) || joined(&actual).as_ref() == Some(one) => None,
        [] | [_] => Some(line(&place, joined(&expected), joined(&actual))),
        _ => Some(line(&place, Some(format!("{expected:?}")), Some(format!("{actual:?}")))),
    }
}

/// Which keys of an object are compared.
#[derive(Clone, Copy, PartialEq)]
enum Extent {
    Whole,
    Listed,
}

fn as_text(body: &Bytes) -> Json {
    Json::string(&String::from_utf8_lossy(body))
}

fn body_differences(expected: &Json, body: &Bytes, extent: Extent, lines: &mut Vec<String>) {
    match Json::new(body.clone()) {
        Ok(json) => json_differences("json", Some(expected), Some(&json), extent, lines),
        Err(_) => lines.push(line("json", Some(expected), Some(format!("the text {}", as_text(body))))),
    }
}

fn json_differences(
    place: &str,
    expected: Option<&Json>,
    actual: Option<&Json>,
    extent: Extent,
    lines: &mut Vec<String>,
) {
    if expected == actual {
        return;
    }
    let (Some(listed), Some(found)) = (expected.and_then(parts), actual.and_then(parts)) else {
        lines.push(line(place, expected.map(Json::compact), actual.map(Json::compact)));
        return;
    };
    let is_object = expected.is_some_and(Json::is_object);
    if is_object != actual.is_some_and(Json::is_object) {
        lines.push(line(place, expected.map(Json::compact), actual.map(Json::compact)));
        return;
    }
    let mut keys: Vec<_> = listed.keys().collect();
    if extent == Extent::Whole || !is_object {
        keys.extend(found.keys().filter(|key| !listed.contains_key(*key)));
    }
    for key in keys {
        json_differences(&format!("{place}.{key}"), listed.get(key), found.get(key), extent, lines);
    }
}

/// An object's members or an array's elements, by key or index.
fn parts(json: &Json) -> Option<IndexMap<String, Json>> {
    if let Some(members) = json.members() {
        return Some(members.map(|(key, value)| (key.into_owned(), value)).collect());
    }
    Some(json.elements()?.enumerate().map(|(index, value)| (index.to_string(), value)).collect())
}

/// Calls may be made in any order, so each pattern is paired with a call of its own that fits it.
pub(super) fn call_differences(adapter: &str, expected: &[Pattern], made: &[&Message]) -> Vec<String> {
    fn pair(pattern: usize, fits: &[Vec<usize>], taken_by: &mut [Option<usize>], tried: &mut [bool]) -> bool {
        let free = fits[pattern].iter().find(|call| taken_by[**call].is_none()).copied();
        let found = free.or_else(|| {
            fits[pattern].iter().copied().find(|&call| {
                !std::mem::replace(&mut tried[call], true)
                    && taken_by[call].is_some_and(|other| pair(other, fits, taken_by, tried))
            })
        });
        found.map(|call| taken_by[call] = Some(pattern)).is_some()
    }
    let fitting =
        |pattern: &Pattern| (0..made.len()).filter(|call| pattern.differences(made[*call]).is_empty()).collect();
    let (fits, mut taken_by): (Vec<_>, _) = (expected.iter().map(fitting).collect(), vec![None; made.len()]);
    let missing: Vec<_> = (0..expected.len())
        .filter(|pattern| !pair(*pattern, &fits, &mut taken_by, &mut vec![false; made.len()]))
        .collect();
    let mut extra: Vec<_> = (0..made.len()).filter(|call| taken_by[*call].is_none()).map(|call| made[call]).collect();
    let mut lines = Vec::new();
    for pattern in missing.into_iter().map(|index| &expected[index]) {
        match (0..extra.len()).min_by_key(|call| pattern.differences(extra[*call]).len()) {
            Some(nearest) => lines.extend(
                pattern.differences(extra.remove(nearest)).iter().map(|line| format!("calls.{adapter}.{line}")),
            ),
            None => lines.push(format!("calls.{adapter}: expected {}, which was not made", pattern.in_words())),
        }
    }
    lines.extend(extra.iter().map(|call| format!("calls.{adapter}: {} {} was not expected", call.method, call.target)));
    lines
}

fn line(place: &str, expected: Option<impl ToString>, actual: Option<impl ToString>) -> String {
    let shown = |text: Option<String>| match text {
        Some(text) if text.len() > MAX_SHOWN => format!("{}...", &text[..text.floor_char_boundary(MAX_SHOWN)]),
        text => text.unwrap_or("nothing".into()),
    };
    format!(
        "{place}: expected {}, got {}",
        shown(expected.map(|one| one.to_string())),
        shown(actual.map(|one| one.to_string()))
    )
}
