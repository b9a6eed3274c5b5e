//! Finds the values of secret fields in text. It may be cut short, or be prose, so no parser would take it.

use std::{borrow::Cow, ops::Range, sync::LazyLock};

use regex::{Captures, Regex};

use super::{MASK, Secrets, decoded, is_secret, shapes};

/// How often a value is percent-decoded, in search of what it holds.
const MAX_DECODINGS: usize = 3;

/// A name, up to where its value starts: in JSON, in JSON inside a string, or in a form.
const IN_ANY_TEXT: &str = r#"(?x-u)
    "(?<json> (?u:[^"\\]+) )" \s* : \s*
    | \\"(?<escaped> (?u:[^"\\]+) )\\" \s* : \s*
    | (?<form> [\w.%\[\]-]+ ) ="#;

/// The same for XML, a multipart body, a line of YAML or of headers, and an argument in GraphQL.
const IN_BODIES: &str = r#"
    | < (?<xml> [\w:.-]+ ) (?u:[^<>]*) >
    | (?i:content-disposition): (?u:[^\n]*?) [\ ;] name="? (?<part> (?u:[^";\r\n]+) ) (?u:[^\n]*) \n
        (?: (?u:[^\r\n]+) \r?\n )* \r?\n
    | (?m:^) [\ \t-]* (?<line> [\w-]+ ) : [\ \t]+
    | [({,] \s* (?<argument> \w+ ) : \ * (?<quote> \\?" | ' )"#;

static MESSAGE_FIELD: LazyLock<Regex> = LazyLock::new(|| Regex::new(IN_ANY_TEXT).expect("the regex is valid"));
static BODY_FIELD: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(&[IN_ANY_TEXT, IN_BODIES].concat()).expect("the regex is valid"));

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Text {
    Body,
    /// A header's value, an error or a line of a log. A space ends a parameter.
    Message,
}

enum Finding {
    Secret(Range<usize>),
    /// It is replaced by a string, so that the JSON stays valid.
    SecretJson(Range<usize>),
    /// The search goes on from here.
    Nothing(usize),
}

pub(super) fn mask<'t>(text: &'t str, kind: Text, secrets: Secrets<'_>) -> Cow<'t, str> {
    let field = if kind == Text::Body { &BODY_FIELD } else { &MESSAGE_FIELD };
    let mut masked = String::new();
    let mut copied = 0;
    let mut searched = 0;
    while let Some(found) = field.captures_at(text, searched) {
        let (value, quote) = match examine(text, &found, kind, secrets) {
            Finding::Secret(value) => (value, ""),
            Finding::SecretJson(value) => (value, "\""),
            Finding::Nothing(next) => {
                searched = next;
                continue;
            }
        };
        masked.extend([&text[copied..value.start], quote, MASK, quote]);
        copied = value.end;
        searched = value.end;
    }
    if masked.is_empty() { text.into() } else { (masked + &text[copied..]).into() }
}

/// Whether a URL's parameter or segment has a credential somewhere in it, as it is or percent-encoded.
pub(super) fn holds_secret(encoded: &str, secrets: Secrets<'_>) -> bool {
    let mut text = encoded.to_owned();
    for _ in 0..MAX_DECODINGS {
        text = decoded(&text).into_owned();
        if shapes::are_in(&text) || has_secret_field(&text, secrets) {
            return true;
        }
        if !text.contains('%') {
            break;
        }
    }
    false
}

fn has_secret_field(text: &str, secrets: Secrets<'_>) -> bool {
    MESSAGE_FIELD.captures_iter(text).any(|found| match found.name("form") {
        Some(name) => is_secret_in_form(&text[..name.start()], name.as_str(), secrets),
        None => found.iter().skip(1).flatten().any(|name| is_secret(name.as_str())),
    })
}

fn examine(text: &str, found: &Captures<'_>, kind: Text, secrets: Secrets<'_>) -> Finding {
    let start = found.get_match().end();
    let rest = &text[start..];
    if let Some(name) = found.name("form") {
        return examine_parameter(text, name.range(), kind, secrets);
    }
    if let Some(name) = found.name("xml") {
        return examine_element(text, name.range(), start);
    }
    if let Some(name) = found.name("part") {
        if !secrets.has_parameter(name.as_str()) {
            return Finding::Nothing(start);
        }
        let part = &rest[..rest.find("\n--").unwrap_or(rest.len())];
        return Finding::Secret(start..start + part.trim_end_matches('\r').len());
    }
    let name = found.iter().skip(1).flatten().next();
    if !name.is_some_and(|name| is_secret(name.as_str())) {
        return Finding::Nothing(name.map_or(start, |name| name.end()));
    }
    if found.name("json").is_some() {
        return Finding::SecretJson(start..start + json_length(rest));
    }
    if found.name("line").is_some() {
        return Finding::Secret(start..start + rest.find(['\r', '\n']).unwrap_or(rest.len()));
    }
    let unquoted = start..start + length_before(found.name("quote").map_or("\"", |quote| quote.as_str()), rest);
    match quoted(text, start) {
        Some(value) if found.name("escaped").is_some() => Finding::Secret(value),
        _ => Finding::Secret(unquoted),
    }
}

fn examine_parameter(text: &str, name: Range<usize>, kind: Text, secrets: Secrets<'_>) -> Finding {
    let before = &text[..name.start];
    let start = name.end + 1;
    let is_secret_name = is_secret_in_form(before, &text[name], secrets);
    // An attribute, or a field of a log.
    if is_secret_name
        && before.ends_with(char::is_whitespace)
        && let Some(value) = quoted(text, start)
    {
        return Finding::Secret(value);
    }
    let ends: &[char] = match kind {
        // It may hold other parameters, which have their turn next.
        _ if !is_secret_name => &['&', '\r', '\n', '"', ' ', '='],
        Text::Message => &['&', '\r', '\n', '"', ' '],
        Text::Body if before.contains('"') => &['&', '\r', '\n', '"'],
        Text::Body => &['&', '\r', '\n'],
    };
    let rest = &text[start..];
    let value = &rest[..rest.find(ends).unwrap_or(rest.len())];
    if is_secret_name || (value.contains('%') && holds_secret(value, secrets)) {
        return Finding::Secret(start..start + value.len());
    }
    Finding::Nothing(start)
}

/// `code=` is a credential in a query or a form, but not as an attribute.
fn is_secret_in_form(before: &str, name: &str, secrets: Secrets<'_>) -> bool {
    let name = decoded(name);
    if before.is_empty() || before.ends_with(['?', '&', '#']) || before.ends_with("&amp;") {
        secrets.has_parameter(&name)
    } else {
        is_secret(&name)
    }
}

fn examine_element(text: &str, name: Range<usize>, content: usize) -> Finding {
    let attributes = &text[name.end..content];
    if !is_secret(&text[name.clone()]) {
        return Finding::Nothing(name.end);
    }
    if attributes.ends_with("/>") {
        return match attributes.find('=') {
            Some(sign) => Finding::Secret(name.end + sign + 1..content - "/>".len()),
            None => Finding::Nothing(content),
        };
    }
    let rest = &text[content..];
    Finding::Secret(content..content + rest.find(&format!("</{}", &text[name])).unwrap_or(rest.len()))
}

/// What is between the quotes, if one opens at `start`.
fn quoted(text: &str, start: usize) -> Option<Range<usize>> {
    let quote = ["\"", "'", "\\\""].into_iter().find(|quote| text[start..].starts_with(quote))?;
    let start = start + quote.len();
    Some(start..start + length_before(quote, &text[start..]))
}

/// Up to the first `quote` that is not escaped.
fn length_before(quote: &str, text: &str) -> usize {
    let mut places = text.match_indices(quote).map(|(place, _)| place);
    places.find(|place| !text[..*place].ends_with('\\')).unwrap_or(text.len())
}

fn json_length(text: &str) -> usize {
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<serde::de::IgnoredAny>();
    if matches!(values.next(), Some(Ok(_))) { values.byte_offset() } else { text.len() }
}
