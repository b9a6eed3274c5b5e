//! A compiled route, and what it captures.

use std::{ops::Range, sync::Arc};

use http::Method;
use regex::bytes::{Regex, RegexBuilder};
use regex_syntax::hir::{Hir, HirKind};
use smallvec::SmallVec;

use super::{Conditions, Route, endpoint::Endpoint};

/// Each group's name, by index.
type Names = Arc<[Option<Box<str>>]>;

enum Engine {
    Regex(Regex),
    Endpoint(Endpoint),
}

pub(super) struct Pattern {
    engine: Engine,
    names: Names,
    /// Text that every matching path contains.
    pub(super) literals: Vec<Vec<u8>>,
}

pub(crate) struct Matcher {
    /// For an endpoint, its one pattern is the path as it is written.
    pub(crate) route: Route,
    pub(crate) conditions: Option<Arc<Conditions>>,
    pub(super) patterns: Vec<Pattern>,
    /// Only the gateway's own requests reach it.
    pub(crate) is_internal: bool,
    /// It takes its requests only to refuse them, so `Allow` does not name its methods.
    pub(crate) is_disabled: bool,
}

/// Who a request comes from, which decides the routes that exist for it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Asker {
    Client,
    Gateway,
}

/// Where a route's groups lie in the path.
#[derive(Default)]
pub(crate) struct Captures {
    names: Option<Names>,
    spans: SmallVec<[Option<(u32, u32)>; 4]>,
}

impl Matcher {
    pub(crate) fn new(route: Route) -> Result<Self, String> {
        let patterns = route.patterns.iter().map(|source| Pattern::new(source)).collect::<Result<_, _>>()?;
        Ok(Self { route, patterns, conditions: None, is_internal: false, is_disabled: false })
    }

    /// `written` is such as `GET,POST /users/{id}`.
    pub(crate) fn for_endpoint(written: &str) -> Result<Self, String> {
        let start = written.find('/').filter(|start| written[..*start].ends_with(' ') && !written.starts_with(' '));
        let (methods, path) = written.split_at(start.ok_or("write a method and a path, as in \"GET /users/{id}\"")?);
        let method = |name: &str| match name.trim().to_ascii_uppercase().parse::<Method>() {
            Ok(method) if method == "*" || !method.as_str().contains(['|', '*']) => Ok(method),
            _ => Err(format!("`{}` is not a method; several are written `GET,POST`", name.trim())),
        };
        let methods = methods.split(',').map(method).collect::<Result<Vec<_>, _>>()?;
        let methods = if methods.iter().any(|method| method == "*") { None } else { Some(methods) };
        let endpoint = Endpoint::parse(path.trim_end())?;
        let names = std::iter::once(None).chain(endpoint.names.iter().map(|name| Some(name.as_str().into()))).collect();
        Ok(Self {
            route: Route { methods, ..Route::new(path) },
            patterns: vec![Pattern { literals: endpoint.literals(), names, engine: Engine::Endpoint(endpoint) }],
            conditions: None,
            is_internal: false,
            is_disabled: false,
        })
    }

    pub(crate) fn endpoint(&self) -> Option<&Endpoint> {
        match &self.patterns.first()?.engine {
            Engine::Endpoint(endpoint) => Some(endpoint),
            Engine::Regex(_) => None,
        }
    }

    pub(super) fn exists_for(&self, asker: Asker) -> bool {
        !self.is_internal || asker == Asker::Gateway
    }

    pub(crate) fn takes_method(&self, method: &Method) -> bool {
        self.route.methods.as_ref().is_none_or(|methods| {
            methods.contains(method) || (method == Method::HEAD && methods.contains(&Method::GET))
        })
    }

    pub(crate) fn captures(&self, path: &str) -> Option<Captures> {
        self.patterns.iter().find_map(|pattern| pattern.captures(path))
    }

    /// The first of its patterns that takes the path, as it is written.
    pub(crate) fn pattern_for(&self, path: &str) -> Option<&str> {
        let place = self.patterns.iter().position(|pattern| pattern.captures(path).is_some())?;
        Some(self.route.patterns.get(place)?.trim_end())
    }

    /// Every name and number by which a template may read a capture.
    pub(crate) fn capture_names(&self) -> Vec<String> {
        let groups = self.patterns.iter().flat_map(|pattern| pattern.names.iter().enumerate());
        groups
            .flat_map(|(index, name)| [Some(index.to_string()), name.as_deref().map(String::from)])
            .flatten()
            .collect()
    }
}

impl Pattern {
    fn new(source: &str) -> Result<Self, String> {
        let escaped = escape_non_ascii(source);
        // Paths are ASCII once normalised, and Unicode classes would make each route far larger.
        let ascii = RegexBuilder::new(&escaped).unicode(false).build();
        let regex = ascii.or_else(|_| Regex::new(&escaped)).map_err(|error| {
            let text = error.to_string();
            let hint = if source.contains("/{") { "; a capture is written `(?<name>[^/]+)`" } else { "" };
            format!("`{source}` is not a regex: {}{hint}", text.rsplit("error: ").next().unwrap_or(&text))
        })?;
        let mut literals = Vec::new();
        if let Ok(hir) = regex_syntax::ParserBuilder::new().unicode(false).utf8(false).build().parse(&escaped) {
            required_literals(&hir, &mut literals);
        }
        let names = regex.capture_names().map(|name| name.map(Box::from)).collect();
        Ok(Self { engine: Engine::Regex(regex), names, literals })
    }

    fn captures(&self, path: &str) -> Option<Captures> {
        let narrow = |(start, end): (usize, usize)| (start as u32, end as u32);
        let spans = match &self.engine {
            Engine::Regex(regex) => {
                let mut groups = regex.capture_locations();
                regex.captures_read(&mut groups, path.as_bytes())?;
                (0..groups.len()).map(|index| groups.get(index).map(narrow)).collect()
            }
            Engine::Endpoint(endpoint) => {
                let spans = std::iter::once(0..path.len()).chain(endpoint.captures(path)?);
                spans.map(|span| Some(narrow((span.start, span.end)))).collect()
            }
        };
        Some(Captures { names: Some(self.names.clone()), spans })
    }
}

/// Lets `^/café` match the path that a client sends for it.
fn escape_non_ascii(source: &str) -> String {
    let mut out = String::new();
    let mut in_class = false;
    let mut after_backslash = false;
    for char in source.chars() {
        if !after_backslash {
            in_class = char == '[' || (in_class && char != ']');
        }
        if char.is_ascii() || in_class || after_backslash {
            out.push(char);
        } else {
            out.push_str("(?i:");
            out.extend(char.encode_utf8(&mut [0; 4]).bytes().map(percent_encoding::percent_encode_byte));
            out.push(')');
        }
        after_backslash = char == '\\' && !after_backslash;
    }
    out
}

fn required_literals(hir: &Hir, found: &mut Vec<Vec<u8>>) {
    match hir.kind() {
        HirKind::Literal(literal) => found.push(literal.0.to_vec()),
        HirKind::Capture(group) => required_literals(&group.sub, found),
        HirKind::Repetition(repeat) if repeat.min > 0 => required_literals(&repeat.sub, found),
        HirKind::Concat(parts) => parts.iter().for_each(|part| required_literals(part, found)),
        _ => {}
    }
}

impl Captures {
    /// A group by name or number, with its escapes as the client sent them.
    pub(crate) fn get<'p>(&self, path: &'p str, name: &str) -> Option<&'p str> {
        path.get(self.span(name)?)
    }

    pub(crate) fn span(&self, name: &str) -> Option<Range<usize>> {
        let named = self.names.as_ref()?.iter().position(|group| group.as_deref() == Some(name));
        let (start, end) = (*self.spans.get(named.or_else(|| name.parse().ok())?)?)?;
        Some(start as usize..end as usize)
    }

    /// Each group's name, or its number if it has none.
    #[cfg(feature = "jq")]
    pub(crate) fn names(&self) -> impl Iterator<Item = String> {
        let groups = self.names.iter().flat_map(|names| names.iter().enumerate().skip(1));
        groups.map(|(index, name)| name.as_deref().map_or_else(|| index.to_string(), String::from))
    }
}
