//! Finds the placeholders in a text, and what each refers to.

use std::sync::{Arc, LazyLock};

use http::HeaderName;
use regex::Regex;

use super::{Escape, Hole, Part, Source};
use crate::{json::Path, spelling};

pub(crate) const RESERVED_NAMES: [&str; 5] = ["query", "header", "body", "item", "jwt"];

/// `{{name}}`, or `{name}` with an optional `:-default`.
static PLACEHOLDER: LazyLock<Regex> = LazyLock::new(|| {
    let name = r"[0-9A-Za-z_][0-9A-Za-z_-]*(?:\.(?:[0-9A-Za-z_*@$#\[\]-]|[^\x00-\x7f])+)*";
    let default = r"(?:[^{}]|\{\})*";
    let pattern =
        format!(r"\{{(?<plain>\{{{name}(?::-{default})?\}})\}}|\{{(?<name>{name})(?::-(?<default>{default}))?\}}");
    Regex::new(&pattern).expect("the placeholder regex is valid")
});

/// The names that a template may use, and a tally of those it does.
#[derive(Default)]
pub(crate) struct Scope {
    pub(crate) captures: Vec<String>,
    pub(crate) adapters: Vec<String>,
    pub(crate) has_item: bool,
    pub(crate) has_jwt: bool,
    pub(crate) reads: Reads,
}

#[derive(Default)]
pub(crate) struct Reads {
    pub(crate) adapters: Vec<Arc<str>>,
    pub(crate) headers: Vec<HeaderName>,
    pub(crate) body: bool,
    #[cfg(feature = "jq")]
    pub(crate) body_in_jq: bool,
    /// The placeholders that the request alone fills in.
    pub(crate) of_request: Vec<Hole>,
    pub(crate) of_item: Vec<Hole>,
}

pub(super) fn is_one_placeholder(text: &str) -> bool {
    PLACEHOLDER.captures(text).is_some_and(|found| found[0].len() == text.len() && found.name("name").is_some())
}

/// The text with each placeholder replaced by `filler`.
pub(super) fn filled(text: &str, filler: &str) -> String {
    PLACEHOLDER.replace_all(text, filler).into_owned()
}

impl Scope {
    /// `escape` is given the plain text before a placeholder, and says how to escape it.
    pub(super) fn parse(&mut self, text: &str, escape: impl Fn(&str) -> Escape) -> Result<Vec<Part>, String> {
        let (mut parts, mut plain, mut in_parts, mut read) = (Vec::new(), String::new(), 0, 0);
        for found in PLACEHOLDER.captures_iter(text) {
            plain.push_str(&text[read..found.get_match().start()]);
            read = found.get_match().end();
            let Some(name) = found.name("name") else {
                plain.push_str(&found["plain"]);
                continue;
            };
            let hole = Hole {
                written: name.as_str().into(),
                source: self.source(name.as_str())?,
                default: found.name("default").map(|default| default.as_str().into()),
                escape: escape(&plain),
            };
            self.reads.note(&hole);
            parts.extend([Part::Text(plain[in_parts..].into()), Part::Hole(hole)]);
            in_parts = plain.len();
        }
        parts.push(Part::Text([&plain[in_parts..], &text[read..]].concat()));
        parts.retain(|part| !matches!(part, Part::Text(text) if text.is_empty()));
        Ok(parts)
    }

    /// What a dotted name such as `cart.lines` refers to.
    pub(crate) fn source(&self, written: &str) -> Result<Source, String> {
        let (first, rest) = written.split_once('.').unwrap_or((written, ""));
        let path = || Path::new(rest);
        match first {
            _ if rest.is_empty() && self.captures.iter().any(|name| name == first) => Ok(Source::Capture(first.into())),
            "query" | "header" if rest.is_empty() => Err(format!("`{{{first}}}` needs a name, as in `{{{first}.x}}`")),
            "query" => Ok(Source::Query(rest.into())),
            "header" => rest.parse().map(Source::Header).map_err(|_| format!("`{rest}` is not a header name")),
            "body" => path().map(Source::Body),
            "item" if self.has_item => path().map(Source::Item),
            "item" => Err(format!("`{{{written}}}` needs `for_each`")),
            "jwt" if self.has_jwt => path().map(Source::Jwt),
            "jwt" => Err(format!("`{{{written}}}` needs a merger whose `auth` is of kind \"jwt\"")),
            _ if self.adapters.iter().any(|name| name == first) => Ok(Source::Adapter(first.into(), path()?)),
            _ => {
                let known = self.captures.iter().chain(&self.adapters).map(String::as_str).chain(RESERVED_NAMES);
                let hint = spelling::suggest(first, known);
                Err(format!("`{{{written}}}` names no capture or adapter (`{{{{{written}}}}}` is plain text){hint}"))
            }
        }
    }
}

impl Reads {
    fn note(&mut self, hole: &Hole) {
        self.note_source(&hole.source);
        match hole.source {
            Source::Adapter(..) => {}
            Source::Item(_) => self.of_item.push(hole.clone()),
            _ => self.of_request.push(hole.clone()),
        }
    }

    pub(crate) fn note_source(&mut self, source: &Source) {
        match source {
            Source::Adapter(name, _) if !self.adapters.contains(name) => self.adapters.push(name.clone()),
            Source::Header(name) if !self.headers.contains(name) => self.headers.push(name.clone()),
            Source::Body(_) => self.body = true,
            _ => {}
        }
    }
}
