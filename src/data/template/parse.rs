//! Finds the placeholders in a text, and what each refers to.

use std::sync::{Arc, LazyLock};

use http::HeaderName;
use regex::{Captures, Regex};

use super::{Escape, Filter, Part, Placeholder, Source};
use crate::data::{
    json::{Path, path},
    spelling,
};

pub(crate) const RESERVED_NAMES: [&str; 5] = ["query", "header", "body", "item", "jwt"];

/// Unlike those, these give way to a capture or an adapter of the same name.
const FIELD_NAMES: [&str; 2] = ["cookie", "form"];

const FILTERS: [(&str, Filter); 4] =
    [("csv", Filter::Csv), ("join", Filter::Join), ("url", Filter::Url), ("base64", Filter::Base64)];

/// `{{name}}`, or `{name}` with any of `?`, a filter and `:-default`. [`Scope::takes`] says which really are placeholders.
static PLACEHOLDER: LazyLock<Regex> = LazyLock::new(|| {
    let letter = r"(?:[0-9A-Za-z_*@$#\[\]]|[^\x00-\x7f])";
    let step = format!(r#"(?:(?:{letter}|[-/]|:+(?:{letter}|/))+|"(?:[^"\\{{}}]|\\["\\])+")"#);
    let name = format!(r"[0-9A-Za-z_][0-9A-Za-z_-]*(?:\.{step})*");
    let default = r"(?:[^{}]|\{\})*";
    let filter = FILTERS.map(|(name, _)| name).join("|");
    let marks = format!(r"\?\|(?:{filter})|\|(?:{filter})\??|\?");
    let plain = format!(r"\{{(?<plain>\{{(?<escaped>{name})(?<escaped_marks>{marks})?(?::-{default})?\}})\}}");
    let pattern = format!(r"{plain}|\{{(?<name>{name})(?<marks>{marks})?(?::-(?<default>{default}))?\}}");
    Regex::new(&pattern).expect("the placeholder regex is valid")
});

/// What may have been meant as a placeholder, whatever its spelling.
static LOOKALIKE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\{+\s*(?<first>[0-9A-Za-z_-]+)\.[^{}]*\}").expect("the lookalike regex is valid"));

/// Whether a template would take a pair of braces off some of the text, as it does off `{{id}}`.
pub(crate) fn has_doubled_braces(text: &str) -> bool {
    text.contains("{{") && PLACEHOLDER.captures_iter(text).any(|found| found.name("plain").is_some())
}

/// The names that a template may use, and a tally of those it does.
#[derive(Default)]
pub(crate) struct Scope {
    pub(crate) captures: Vec<String>,
    pub(crate) adapters: Vec<String>,
    pub(crate) has_item: bool,
    /// The item is of a list in the request.
    pub(crate) has_clients_item: bool,
    pub(crate) has_jwt: bool,
    pub(crate) reads: Reads,
}

#[derive(Default)]
pub(crate) struct Reads {
    pub(crate) adapters: Vec<Arc<str>>,
    /// The adapters whose status or headers are read.
    pub(crate) responses: Vec<Arc<str>>,
    /// Some response's status or headers are read, though it may not be known whose.
    pub(crate) any_response: bool,
    /// A jq program reads `$item`.
    pub(crate) whole_item: bool,
    pub(crate) headers: Vec<HeaderName>,
    pub(crate) body: bool,
    #[cfg(feature = "jq")]
    pub(crate) body_in_jq: bool,
    pub(crate) form_in_jq: bool,
    /// The text of each jq program that reads cookies.
    pub(crate) cookie_programs: Vec<Arc<str>>,
    /// The placeholders that the request alone fills in.
    pub(crate) of_request: Vec<Placeholder>,
    pub(crate) of_item: Vec<Placeholder>,
    pub(crate) of_adapters: Vec<Placeholder>,
    /// Plain text that starts as a placeholder does, such as `{user.dc:title}`.
    pub(crate) lookalikes: Vec<String>,
}

impl Scope {
    fn placeholders<'t>(&self, text: &'t str) -> impl Iterator<Item = Captures<'t>> {
        let name = |found: &Captures<'t>| found.name("name").or(found.name("escaped")).map(|name| name.as_str());
        let is_marked = |found: &Captures<'t>| found.name("marks").or(found.name("escaped_marks")).is_some();
        let takes = move |found: &Captures<'t>| name(found).is_some_and(|name| self.takes(name, is_marked(found)));
        PLACEHOLDER.captures_iter(text).filter(takes)
    }

    /// Quotes, `?` and filters count only after a known first name, and a bare `:` or `/` only under `jwt.`, so that
    /// GraphQL, CSS and the like stay plain text.
    fn takes(&self, name: &str, is_marked: bool) -> bool {
        let first = name.split('.').next().unwrap_or_default();
        let has_bare_mark = path::steps(name).iter().any(|step| !step.is_quoted && step.name.contains([':', '/']));
        let is_known = self.knows(first) || (FIELD_NAMES.contains(&first) && name.contains('.'));
        first == "jwt" || (!has_bare_mark && (!(is_marked || name.contains('"')) || is_known))
    }

    /// Whether no capture has this name.
    fn is_free(&self, name: &str) -> bool {
        self.captures.iter().all(|capture| capture != name)
    }

    fn knows(&self, first: &str) -> bool {
        first == "responses"
            || RESERVED_NAMES.contains(&first)
            || self.captures.iter().chain(&self.adapters).any(|name| name == first)
    }

    /// The placeholder's name, if the text is one placeholder and nothing else.
    pub(super) fn sole_placeholder<'t>(&self, text: &'t str) -> Option<&'t str> {
        Some(self.placeholders(text).next().filter(|found| found[0].len() == text.len())?.name("name")?.as_str())
    }

    /// The text with each placeholder replaced by `filler`.
    pub(super) fn filled(&self, text: &str, filler: &str) -> String {
        let mut out = String::new();
        let mut read = 0;
        for found in self.placeholders(text).map(|found| found.get_match()) {
            out.extend([&text[read..found.start()], filler]);
            read = found.end();
        }
        out + &text[read..]
    }
    /// `escape` is given the plain text before a placeholder, and says how to escape it.
    pub(super) fn parse(&mut self, text: &str, escape: impl Fn(&str) -> Escape) -> Result<Vec<Part>, String> {
        let mut parts = Vec::new();
        let mut plain = String::new();
        let mut in_parts = 0;
        let mut read = 0;
        for found in self.placeholders(text).collect::<Vec<_>>() {
            plain.push_str(&text[read..found.get_match().start()]);
            read = found.get_match().end();
            let Some(name) = found.name("name") else {
                plain.push_str(&found["plain"]);
                continue;
            };
            let marks = found.name("marks").map_or("", |marks| marks.as_str());
            let placeholder = Placeholder {
                is_optional: marks.contains('?') && found.name("default").is_none(),
                filter: FILTERS.into_iter().find_map(|(name, filter)| marks.contains(name).then_some(filter)),
                written: name.as_str().into(),
                source: self.source(name.as_str())?,
                default: found.name("default").map(|default| default.as_str().into()),
                escape: escape(&plain),
            };
            self.reads.note(&placeholder);
            parts.extend([Part::Text(plain[in_parts..].into()), Part::Placeholder(placeholder)]);
            in_parts = plain.len();
        }
        parts.push(Part::Text([&plain[in_parts..], &text[read..]].concat()));
        parts.retain(|part| !matches!(part, Part::Text(text) if text.is_empty()));
        let rest = self.filled(text, "{}");
        let lookalikes =
            LOOKALIKE.captures_iter(&rest).filter(|found| !found[0].starts_with("{{") && self.knows(&found["first"]));
        let lookalikes: Vec<_> = lookalikes.map(|found| found[0].to_owned()).collect();
        self.reads.lookalikes.extend(lookalikes);
        Ok(parts)
    }

    fn response(&self, written: &str) -> Result<Source, String> {
        let (adapter, part) = written.split_once('.').unwrap_or((written, ""));
        if !self.adapters.iter().any(|name| name == adapter) {
            return Err(spelling::unknown("adapter", adapter, self.adapters.iter().map(String::as_str)));
        }
        match part.strip_prefix("headers.").map(|name| name.trim_matches('"').parse()) {
            None if part == "status" => Ok(Source::Response(adapter.into(), None)),
            Some(Ok(name)) => Ok(Source::Response(adapter.into(), Some(name))),
            _ => Err(format!("write `{{responses.{adapter}.status}}` or `{{responses.{adapter}.headers.NAME}}`")),
        }
    }

    /// What a dotted name such as `cart.lines` refers to.
    pub(crate) fn source(&self, written: &str) -> Result<Source, String> {
        let (first, rest) = written.split_once('.').unwrap_or((written, ""));
        let path = || Path::with_quotes(rest);
        let name = path::steps(rest).into_iter().map(|step| step.name).collect::<Vec<_>>().join(".");
        let field = || match rest {
            "" => Err(format!("`{{{first}}}` needs a name, as in `{{{first}.x}}`")),
            _ => Ok(Box::<str>::from(name.as_str())),
        };
        match first {
            _ if rest.is_empty() && self.captures.iter().any(|name| name == first) => Ok(Source::Capture(first.into())),
            "query" => Ok(Source::Query(field()?)),
            "header" => field()?.parse().map(Source::Header).map_err(|_| format!("`{rest}` is not a header name")),
            "body" => path().map(Source::Body),
            "item" if self.has_item => path().map(Source::Item),
            "item" => Err(format!("`{{{written}}}` needs `for_each`")),
            "jwt" if self.has_jwt => path().map(Source::Jwt),
            "jwt" => Err(format!(
                "`{{{written}}}` needs a merger whose `auth` is of kind \"jwt\", or gives claims as that does"
            )),
            _ if self.adapters.iter().any(|name| name == first) => Ok(Source::Adapter(first.into(), path()?)),
            "cookie" if self.is_free(first) => Ok(Source::Cookie(field()?)),
            "form" if self.is_free(first) => Ok(Source::Form(field()?)),
            "run" if rest.is_empty() => Ok(Source::Run),
            "responses" if self.is_free(first) => self.response(rest),
            _ => {
                let known = self.captures.iter().chain(&self.adapters).map(String::as_str).chain(RESERVED_NAMES);
                let hint = spelling::suggest(first, known.chain(FIELD_NAMES));
                Err(format!("`{{{written}}}` names no capture or adapter (`{{{{{written}}}}}` is plain text){hint}"))
            }
        }
    }
}

impl Reads {
    pub(crate) fn note(&mut self, placeholder: &Placeholder) {
        self.note_source(&placeholder.source);
        match placeholder.source {
            Source::Adapter(..) => self.of_adapters.push(placeholder.clone()),
            Source::Response(..) => {}
            Source::Item(_) => self.of_item.push(placeholder.clone()),
            _ => self.of_request.push(placeholder.clone()),
        }
    }

    /// Whether this must wait for the adapter.
    pub(crate) fn awaits(&self, adapter: &str) -> bool {
        self.adapters.iter().chain(&self.responses).any(|name| **name == *adapter)
    }

    pub(crate) fn note_source(&mut self, source: &Source) {
        match source {
            Source::Adapter(name, _) if !self.adapters.contains(name) => self.adapters.push(name.clone()),
            Source::Header(name) if !self.headers.contains(name) => self.headers.push(name.clone()),
            Source::Body(_) | Source::Form(_) => self.body = true,
            Source::Response(name, _) => {
                self.responses.push(name.clone());
                self.any_response = true;
            }
            _ => {}
        }
    }
}
