//! An endpoint's path, such as `/users/{id}`, matched segment by segment.

use std::ops::Range;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use smallvec::SmallVec;

use crate::data::url_path;

const SENT_ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

pub(crate) struct Endpoint {
    /// The plain text of each segment, with a capture between each two pieces.
    segments: Vec<Vec<String>>,
    /// It ends in `{*rest}`.
    pub(crate) takes_rest: bool,
    has_escapes: bool,
    pub(super) names: Vec<String>,
}

impl Endpoint {
    pub(super) fn parse(path: &str) -> Result<Self, String> {
        let inside = path.strip_prefix('/').ok_or("the path must start with `/`")?;
        if path.contains(['?', '#']) {
            return Err("an endpoint has no query; `match.query` tests one".into());
        }
        let mut endpoint = Self { segments: Vec::new(), takes_rest: false, has_escapes: false, names: Vec::new() };
        for segment in inside.split_terminator('/') {
            if endpoint.takes_rest {
                return Err("`{*name}` takes all that is left, so it must come last".into());
            }
            match segment.strip_prefix("{*").and_then(|name| name.strip_suffix('}')) {
                Some(name) => {
                    endpoint.add_name(name)?;
                    endpoint.takes_rest = true;
                }
                None => endpoint.add_segment(segment)?,
            }
        }
        Ok(endpoint)
    }

    fn add_segment(&mut self, written: &str) -> Result<(), String> {
        match written.as_bytes() {
            [] => return Err("the path has an empty segment".into()),
            [b':', ..] => return Err(format!("a capture is written `{{{}}}`", &written[1..])),
            [b'*', ..] => return Err("the rest of a path is written `{*rest}`".into()),
            _ => {}
        }
        let mut pieces = Vec::new();
        let mut rest = written;
        while let Some((before, after)) = rest.split_once('{') {
            let (name, after) = after.split_once('}').ok_or("a `{` is not closed")?;
            if before.is_empty() && !pieces.is_empty() {
                return Err("two captures need some text between them".into());
            }
            self.add_name(name)?;
            pieces.push(as_sent(before)?);
            rest = after;
        }
        pieces.push(as_sent(rest)?);
        self.has_escapes |= pieces.iter().any(|piece| piece.contains('%'));
        self.segments.push(pieces);
        Ok(())
    }

    fn add_name(&mut self, name: &str) -> Result<(), String> {
        let is_name = name.starts_with(|char: char| char.is_ascii_alphabetic() || char == '_')
            && name.chars().all(|char| char.is_ascii_alphanumeric() || "_-".contains(char));
        if !is_name {
            return Err(format!(
                "`{name}` is no name for a capture: write `{{id}}`, or `{{*rest}}` as the last segment"
            ));
        }
        if self.names.iter().any(|known| known == name) {
            return Err(format!("the capture `{name}` stands twice"));
        }
        self.names.push(name.into());
        Ok(())
    }

    /// Sorts the more literal endpoint first.
    pub(crate) fn generality(&self) -> Vec<u8> {
        let of_segment = |pieces: &Vec<String>| match &pieces[..] {
            [_] => 0,
            [before, after] if before.is_empty() && after.is_empty() => 2,
            _ => 1,
        };
        self.segments.iter().map(of_segment).chain(self.takes_rest.then_some(3)).collect()
    }

    /// A path that it takes, with `value` for each capture and `rest` for what is left.
    #[cfg(any(feature = "cli", feature = "console"))]
    pub(crate) fn filled(&self, value: &str, rest: &str) -> String {
        let segments = self.segments.iter().map(|pieces| pieces.join(value));
        format!("/{}", segments.chain(self.takes_rest.then(|| rest.into())).collect::<Vec<_>>().join("/"))
    }

    #[cfg(feature = "mcp")]
    pub(crate) fn names(&self) -> &[String] {
        &self.names
    }

    /// The path with these values for its captures, in their order. Only the rest of a path keeps its slashes.
    #[cfg(feature = "mcp")]
    pub(crate) fn path_with<'v>(&self, mut values: impl Iterator<Item = &'v str>) -> String {
        const IN_REST: &AsciiSet =
            &percent_encoding::NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');
        const IN_SEGMENT: &AsciiSet = &IN_REST.add(b'/');

        let mut path = String::new();
        for pieces in &self.segments {
            path.push('/');
            for (index, piece) in pieces.iter().enumerate() {
                if index > 0 {
                    path.extend(utf8_percent_encode(values.next().unwrap_or_default(), IN_SEGMENT));
                }
                path.push_str(piece);
            }
        }
        if self.takes_rest || path.is_empty() {
            path.push('/');
            path.extend(utf8_percent_encode(values.next().unwrap_or_default(), IN_REST));
        }
        path
    }

    /// Text that every matching path contains. Escapes are left out, since their letter case may differ.
    pub(super) fn literals(&self) -> Vec<Vec<u8>> {
        let whole: String = self.segments.iter().map(|pieces| format!("/{}", pieces.join("{"))).collect();
        let before_escapes = whole.split('{').filter_map(|run| run.split('%').next());
        before_escapes.filter(|run| !run.is_empty()).map(Vec::from).collect()
    }

    /// Where each capture lies in the path.
    pub(super) fn captures(&self, path: &str) -> Option<SmallVec<[Range<usize>; 4]>> {
        let respelt = self.has_escapes.then(|| with_upper_case_escapes(path));
        let path = respelt.as_deref().unwrap_or(path);
        let mut spans = SmallVec::new();
        let mut at = 0;
        for pieces in &self.segments {
            let rest = path[at..].strip_prefix('/')?;
            let segment = &rest[..rest.find('/').unwrap_or(rest.len())];
            match_segment(pieces, segment, at + 1, &mut spans)?;
            at += 1 + segment.len();
        }
        if self.takes_rest {
            spans.push(path.len().min(at + 1)..path.len());
        }
        (self.takes_rest || matches!(&path[at..], "" | "/")).then_some(spans)
    }
}

/// Each capture takes as much as it can, and at least one character. Going from the right needs no backtracking.
fn match_segment(
    pieces: &[String],
    segment: &str,
    start: usize,
    spans: &mut SmallVec<[Range<usize>; 4]>,
) -> Option<()> {
    let [first, between @ .., last] = pieces else { return (pieces[0] == segment).then_some(()) };
    let splits_escape = |text: &str, at: usize| text.as_bytes()[at.saturating_sub(2)..at].contains(&b'%');
    let mut inside = segment.strip_prefix(first)?.strip_suffix(last)?;
    let start = start + first.len();
    if splits_escape(inside, inside.len()) {
        return None;
    }
    let place = spans.len();
    for piece in between.iter().rev() {
        let before_last = inside.get(..inside.len().checked_sub(1)?)?;
        let (at, _) = before_last.rmatch_indices(piece).find(|(at, _)| !splits_escape(inside, *at))?;
        spans.insert(place, start + at + piece.len()..start + inside.len());
        inside = &inside[..at];
    }
    if inside.is_empty() {
        return None;
    }
    spans.insert(place, start..start + inside.len());
    Some(())
}

/// Plain text as it stands in a request's normalised path.
fn as_sent(text: &str) -> Result<String, String> {
    if text.contains('}') {
        return Err("a `}` has no `{`".into());
    }
    // The letters around it keep a dot from counting as a segment.
    let padded = format!("a{}z", utf8_percent_encode(text, SENT_ESCAPED));
    let normal = url_path::normalise(&padded, url_path::Slashes::Kept).map_err(|error| error.message().to_owned())?;
    Ok(with_upper_case_escapes(&normal[1..normal.len() - 1]))
}

fn with_upper_case_escapes(path: &str) -> String {
    let mut out = path.to_owned();
    for (at, _) in path.match_indices('%') {
        if let Some(digits) = out.get_mut(at + 1..at + 3) {
            digits.make_ascii_uppercase();
        }
    }
    out
}

#[cfg(test)]
mod tests {
    use super::Endpoint;

    #[test]
    fn it_captures_what_the_same_regex_would() {
        let mut rng = fastrand::Rng::with_seed(14);
        let segments = ["a", "ab", "{}", "a{}", "{}.b", "{}-{}", "{}a{}-{}b"];
        let mut matched = 0;
        for _ in 0..200 {
            let shape: String = (0..rng.usize(1..3)).map(|_| format!("/{}", rng.choice(segments).unwrap())).collect();
            let written = (0..6).fold(shape.clone(), |path, n| path.replacen("{}", &format!("{{c{n}}}"), 1));
            let regex = regex::Regex::new(&format!("^{}/?$", shape.replace('.', r"\.").replace("{}", "([^/]+)")));
            let regex = regex.unwrap();
            let endpoint = Endpoint::parse(&written).unwrap();
            for _ in 0..200 {
                let rest: String =
                    (0..rng.usize(..9)).map(|_| rng.choice(['a', 'b', '-', '.', '/']).unwrap()).collect();
                let path = format!("/{rest}");
                let groups = regex.captures(&path);
                let expected: Option<Vec<_>> =
                    groups.map(|all| all.iter().skip(1).map(|one| one.unwrap().range()).collect());
                matched += usize::from(expected.is_some());
                assert_eq!(endpoint.captures(&path).map(|spans| spans.to_vec()), expected, "{written} on {path}");
            }
        }
        assert!(matched > 1000);
    }

    #[test]
    fn text_beyond_ascii_matches_its_escapes_in_either_case() {
        let endpoint = Endpoint::parse("/café").unwrap();
        assert!(endpoint.captures("/caf%C3%A9").is_some() && endpoint.captures("/caf%c3%a9").is_some());
    }
}
