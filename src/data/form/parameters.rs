//! A header's value with parameters, such as `form-data; name="note"`.

pub(super) struct Parameterised<'t> {
    pub(super) value: &'t str,
    /// The names are in lower case.
    parameters: Vec<(String, String)>,
    /// Some servers would take a `'` in it for the start of a quoted text.
    pub(super) has_single_quotes: bool,
}

impl<'t> Parameterised<'t> {
    /// `None` if it is malformed, or has a parameter twice.
    pub(super) fn parse(line: &'t str) -> Option<Self> {
        const MAX_PARAMETERS: usize = 16;

        let (value, mut rest) = line.split_once(';').unwrap_or((line, ""));
        let mut parsed = Self { value: value.trim(), parameters: Vec::new(), has_single_quotes: false };
        while !rest.trim().is_empty() {
            let (name, after_name) = rest.split_once('=')?;
            let name = name.trim().to_ascii_lowercase();
            if name.contains([';', '"']) || parsed.get(&name).is_some() || parsed.parameters.len() == MAX_PARAMETERS {
                return None;
            }
            let (text, after_text) = match after_name.trim_start().strip_prefix('"') {
                Some(inside) => quoted(inside)?,
                None => {
                    let (text, after_text) = bare(after_name);
                    parsed.has_single_quotes |= text.starts_with('\'') || text.matches('\'').count() % 2 == 1;
                    (text, after_text)
                }
            };
            parsed.has_single_quotes |= name.contains('\'');
            parsed.parameters.push((name, text));
            rest = match after_text.trim_start() {
                "" => "",
                more => more.strip_prefix(';')?,
            };
        }
        Some(parsed)
    }

    pub(super) fn get(&self, wanted: &str) -> Option<&str> {
        let (_, text) = self.parameters.iter().find(|(name, _)| name == wanted)?;
        Some(text)
    }

    /// Whether it has the parameter in an encoded or split form, such as `name*` or `name*0` (RFC 2231).
    pub(super) fn has_extended(&self, wanted: &str) -> bool {
        self.parameters.iter().any(|(name, _)| name.strip_prefix(wanted).is_some_and(|rest| rest.starts_with('*')))
    }
}

/// The text up to the next semicolon, and the rest.
fn bare(text: &str) -> (String, &str) {
    let (own, rest) = text.split_at(text.find(';').unwrap_or(text.len()));
    (own.trim().into(), rest)
}

/// The text up to the closing quote, and what follows that. Browsers send a backslash as it is.
fn quoted(inside: &str) -> Option<(String, &str)> {
    let mut text = String::new();
    let mut chars = inside.chars();
    loop {
        match chars.next()? {
            '"' => return Some((text, chars.as_str())),
            '\\' if chars.as_str().starts_with(['"', '\\']) => text.extend(chars.next()),
            other => text.push(other),
        }
    }
}
