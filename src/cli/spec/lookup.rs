//! Which of a spec's operations a call is.

use std::collections::HashMap;

use percent_encoding::percent_decode_str;

/// A path's segments, with `{}` for each parameter or placeholder.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Outline(Vec<String>);

/// From best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    Same,
    Parameter,
    /// A placeholder stands where the spec has plain text, so only a request can tell.
    Perhaps,
}

pub(super) enum Found {
    /// The places of the paths that fit, the best first.
    Paths(Vec<Vec<usize>>),
    Unknown,
    Nearest(Option<usize>),
}

#[derive(Default)]
pub(super) struct Index {
    /// Each with whether its last parameter takes several segments.
    paths: Vec<(Outline, bool)>,
    by_outline: HashMap<Outline, Vec<usize>>,
    pub(super) bases: Vec<Outline>,
}

impl Outline {
    pub(super) fn new(path: &str) -> Self {
        let path = path.split(['?', '#']).next().unwrap_or_default();
        let segment = |written: &str| {
            let mut pieces = written.split('{');
            let first = pieces.next().unwrap_or_default().to_owned();
            let outline = pieces.fold(first, |out, piece| {
                let after = piece.split_once('}').map_or(piece, |(_, after)| after);
                if out.ends_with("{}") { out + after } else { out + "{}" + after }
            });
            percent_decode_str(&outline).decode_utf8_lossy().into_owned()
        };
        Self(path.split('/').filter(|part| !part.is_empty()).map(segment).collect())
    }
}

impl Index {
    pub(super) fn add(&mut self, path: &str) {
        let last =
            path.rsplit('/').next().and_then(|last| last.strip_prefix('{')?.strip_suffix('}')).unwrap_or_default();
        let takes_rest = last.contains(['+', '*']) || last.to_ascii_lowercase().ends_with("path");
        self.by_outline.entry(Outline::new(path)).or_default().push(self.paths.len());
        self.paths.push((Outline::new(path), takes_rest));
    }

    /// `prefix` is the host's own path. Servers are often reached by another base than the spec's, so any will do.
    pub(super) fn find(&self, prefix: &str, path: &str, is_wanted: impl Fn(usize) -> bool) -> Found {
        let sent = [Outline::new(&format!("{prefix}/{path}")), Outline::new(path)];
        let unbased = sent.iter().flat_map(|sent| {
            let bases =
                self.bases.iter().filter(|base| sent.0.len() >= base.0.len() && fits(&base.0, &sent.0).is_some());
            bases.map(|base| &sent.0[base.0.len()..])
        });
        let readings: Vec<_> = unbased.chain(sent.iter().rev().map(|sent| &sent.0[..])).collect();
        let same = readings.iter().filter_map(|reading| self.by_outline.get(&Outline(reading.to_vec())));
        if let Some(same) = same.into_iter().find(|same| same.iter().any(|index| is_wanted(*index))) {
            return Found::Paths(vec![same.clone()]);
        }
        let mut ranked = Vec::new();
        for (index, (outline, takes_rest)) in self.paths.iter().enumerate() {
            let is_as_long = |reading: &&&[String]| {
                reading.len() == outline.0.len() || (*takes_rest && reading.len() > outline.0.len())
            };
            ranked.extend(
                readings
                    .iter()
                    .filter(is_as_long)
                    .filter_map(|reading| fits(&outline.0, reading))
                    .map(|fit| (fit, index)),
            );
        }
        ranked.sort();
        let (sure, unsure): (Vec<_>, Vec<_>) = ranked.into_iter().partition(|(fit, _)| !fit.contains(&Fit::Perhaps));
        if !sure.iter().any(|(_, index)| is_wanted(*index)) && !unsure.is_empty() {
            return Found::Unknown;
        }
        if !sure.is_empty() {
            let groups = sure.chunk_by(|one, other| one.0 == other.0);
            return Found::Paths(groups.map(|group| group.iter().map(|(_, index)| *index).collect()).collect());
        }
        let written = readings[0].join("/");
        let distance = |index: &usize| strsim::levenshtein(&written, &self.paths[*index].0.0.join("/"));
        Found::Nearest((0..self.paths.len()).min_by_key(distance))
    }
}

fn fits(declared: &[String], sent: &[String]) -> Option<Vec<Fit>> {
    let fit = |(declared, sent): (&String, &String)| match () {
        () if declared == sent => Some(Fit::Same),
        () if takes(declared, sent) => Some(Fit::Parameter),
        () if takes(sent, declared) || (declared.contains("{}") && sent.contains("{}")) => Some(Fit::Perhaps),
        () => None,
    };
    declared.iter().zip(sent).map(fit).collect()
}

/// Whether `text` is `pattern` with something in place of each `{}`.
fn takes(pattern: &str, text: &str) -> bool {
    let Some((first, rest)) = pattern.split_once("{}") else { return false };
    let (between, last) = rest.rsplit_once("{}").unwrap_or(("", rest));
    let inside = text.strip_prefix(first).and_then(|text| text.strip_suffix(last));
    inside
        .and_then(|inside| between.split("{}").try_fold(inside, |left, piece| Some(left.split_once(piece)?.1)))
        .is_some()
}
