//! Suggestions for misspelt names.

/// `; did you mean ...?` with the nearest of `known`, or nothing if none is near.
pub(crate) fn suggest<'a>(written: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let lower = written.to_lowercase();
    let near = |name: &'a str| {
        let distance = strsim::damerau_levenshtein(&lower, name);
        let is_near = distance <= (lower.len() / 3).max(1) || strsim::jaro_winkler(&lower, name) > 0.85;
        (is_near && name != written).then_some((distance, name))
    };
    known.into_iter().filter_map(near).min().map(|(_, name)| format!("; did you mean `{name}`?")).unwrap_or_default()
}

/// Says that `written` is no known `what`, with the nearest name or else all of them.
pub(crate) fn unknown<'a>(what: &str, written: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<_> = known.into_iter().collect();
    let mut hint = suggest(written, known.iter().copied());
    if hint.is_empty() && (1..=40).contains(&known.len()) {
        hint = format!("; the choices are {}", known.join(", "));
    }
    format!("unknown {what} `{written}`{hint}")
}
