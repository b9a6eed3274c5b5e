//! Suggestions for misspelt names, and for characters that do not belong.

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

/// Names what comes along unseen when a file is copied from a page or a chat.
pub(crate) fn paste_hint(line: &str) -> &'static str {
    let code = line.split(" #").next().unwrap_or(line);
    match () {
        () if code.trim_start().starts_with("```") => "; this is a Markdown fence, so delete the line",
        () if code.contains(['\u{a0}', '\u{202f}', '\u{2007}']) => {
            "; the line has a no-break space, so retype its spaces"
        }
        () if code.contains(['\u{200b}', '\u{feff}', '\u{2060}']) => {
            "; the line has a zero-width character, so retype it"
        }
        () if code.contains(['“', '”', '‘', '’']) => "; the line has curly quotes, so write straight ones",
        () => "",
    }
}
