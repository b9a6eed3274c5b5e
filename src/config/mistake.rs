//! Where a mistake is, and how to say it.

use toml::de::DeTable;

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
