//! Where a mistake is, and how to say it.

use std::ops::Range;

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use crate::data::spelling;

/// The position of a dotted key, or of as much of it as is there.
pub(super) fn offset_of(table: &DeTable<'_>, dotted: &str) -> Option<usize> {
    if let Some((key, _)) = table.get_key_value(dotted) {
        return Some(key.span().start);
    }
    let (first, rest) = dotted.split_once('.')?;
    let (key, value) = table.get_key_value(first)?;
    value.get_ref().as_table().and_then(|inner| offset_of(inner, rest)).or(Some(key.span().start))
}

/// The dotted key of the innermost entry at a position.
pub(super) fn key_at(table: &DeTable<'_>, offset: usize) -> Option<String> {
    table.iter().find_map(|(key, value)| match value.get_ref().as_table().and_then(|inner| key_at(inner, offset)) {
        Some(inner) => Some(format!("{key}.{inner}")),
        None => (key.span().contains(&offset) || value.span().contains(&offset)).then(|| key.to_string()),
    })
}

/// The key of the table's own entry that holds a position.
pub(super) fn entry_at<'t>(table: &'t DeTable<'_>, offset: usize) -> Option<&'t str> {
    fn holds(value: &Spanned<DeValue<'_>>, offset: usize) -> bool {
        value.span().contains(&offset)
            || value.get_ref().as_table().is_some_and(|inner| entry_at(inner, offset).is_some())
            || value.get_ref().as_array().is_some_and(|inner| inner.iter().any(|element| holds(element, offset)))
    }
    let (key, _) = table.iter().find(|(key, value)| key.span().contains(&offset) || holds(value, offset))?;
    Some(key.get_ref())
}

/// Where the first word that a message quotes stands in `text`, and its length.
pub(super) fn quoted_word(message: &str, text: &str) -> Option<Range<usize>> {
    let word = message.split('`').nth(1).filter(|word| !word.is_empty())?;
    let is_part = |char: Option<char>| char.is_some_and(|char| char.is_alphanumeric() || char == '_');
    let mut spans = text.match_indices(word).map(|(at, _)| at..at + word.len());
    spans.find(|span| !is_part(text[..span.start].chars().next_back()) && !is_part(text[span.end..].chars().next()))
}

/// The length of the string, key or number that `text` starts with.
pub(super) fn token_length(text: &str) -> usize {
    let ends_word = |char: char| char.is_whitespace() || ",.={}".contains(char);
    match text.chars().next() {
        Some(quote @ ('"' | '\'')) => text[1..].find(quote).map_or(text.len(), |end| end + 2),
        Some('[') => text.find(']').map_or(1, |end| end + 1),
        first => text.find(ends_word).unwrap_or(text.len()).max(first.map_or(0, char::len_utf8)),
    }
}

/// Turns serde's words into the file's.
pub(super) fn reword(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    match (message.split(" `").next(), quoted.next()) {
        (Some("unknown field"), Some(written)) => spelling::unknown("key", written, quoted),
        (Some("unknown variant"), Some(written)) => spelling::unknown("value", written, quoted),
        (Some("missing field"), Some(key)) => format!("`{key}` is required"),
        _ => [
            ("a nonzero usize", "a whole number above 0"),
            ("a nonzero u32", "a whole number above 0"),
            ("expected usize", "expected a whole number"),
            ("expected u16", "expected a whole number"),
            ("expected u32", "expected a whole number"),
            ("expected u64", "expected a whole number"),
            ("expected i64", "expected a whole number"),
            ("expected a map", "expected a table"),
            ("type: map", "type: table"),
            ("type: sequence", "type: list"),
        ]
        .iter()
        .fold(message.trim().to_owned(), |text, (serde, ours)| text.replace(serde, ours)),
    }
}
