//! An endpoint's path, and the placeholders in its backends' URLs.

use indexmap::IndexMap;

use super::guard::{claim_filter, claim_path, step};

pub(super) struct EndpointPath {
    /// As Tom writes it.
    pub(super) written: String,
    /// Each parameter's name in KrakenD, with that of its capture.
    captures: IndexMap<String, String>,
}

pub(super) enum Unfit {
    /// KrakenD refuses the file.
    Undefined(String),
    Unsupported(String),
}

impl EndpointPath {
    pub(super) fn new(endpoint: &str) -> Self {
        let mut captures = IndexMap::new();
        let mut capture = |name: &str| {
            let plain = name.replace(|char: char| !char.is_ascii_alphanumeric(), "_");
            let plain =
                if plain.starts_with(|char: char| char.is_ascii_alphabetic()) { plain } else { format!("_{plain}") };
            captures.entry(name.into()).or_insert(plain).clone()
        };
        let segment = |segment: &str| match segment
            .split_once('{')
            .and_then(|(before, rest)| Some((before, rest.split_once('}')?)))
        {
            Some((before, (name, after))) => format!("{before}{{{}}}{after}", capture(name)),
            None if segment.starts_with('*') => format!("{{*{}}}", capture("rest")),
            None => segment.strip_prefix(':').map_or(segment.into(), |name| format!("{{{}}}", capture(name))),
        };
        let segments: Vec<_> = endpoint.strip_prefix('/').unwrap_or(endpoint).split('/').map(segment).collect();
        Self { written: format!("/{}", segments.join("/")), captures }
    }

    pub(super) fn captures(&self) -> impl Iterator<Item = &str> {
        self.captures.values().map(String::as_str)
    }

    pub(super) fn capture(&self, parameter: &str) -> Option<String> {
        let in_any_case =
            || self.captures.iter().find(|(name, _)| name.eq_ignore_ascii_case(parameter)).map(|(_, capture)| capture);
        self.captures.get(parameter).or_else(in_any_case).cloned()
    }

    /// The path with `{}` for each capture.
    pub(super) fn shape(&self) -> String {
        self.captures().fold(self.written.clone(), |path, name| path.replace(&format!("{{{name}}}"), "{}"))
    }

    /// A regex, which unlike an endpoint tells `/a/` from `/a`.
    pub(super) fn regex(&self) -> String {
        let group = |regex: String, name: &str| {
            regex.replace(&regex::escape(&format!("{{{name}}}")), &format!("(?<{name}>[^/]+)"))
        };
        format!("^{}$", self.captures().fold(regex::escape(&self.written), group))
    }

    /// `earlier` names the adapters whose data may be read.
    pub(super) fn fill(&self, pattern: &str, earlier: &[String]) -> Result<String, Unfit> {
        let mut out = String::new();
        let mut rest = pattern;
        while let Some((before, (name, after))) =
            rest.split_once('{').and_then(|(before, after)| Some((before, after.split_once('}')?)))
        {
            out += &format!("{before}{{{}}}", self.placeholder(name, earlier)?);
            rest = after;
        }
        match rest.strip_suffix('*') {
            Some(before) if self.written.contains("{*") => Ok(format!("{out}{before}{{rest}}")),
            _ => Ok(out + rest),
        }
    }

    fn placeholder(&self, name: &str, earlier: &[String]) -> Result<String, Unfit> {
        let of_response = name
            .strip_prefix("resp")
            .and_then(|rest| Some((rest.split('_').next()?.parse::<usize>().ok()?, rest.split_once('_'))));
        match (self.capture(name), of_response, name.split_once('.')) {
            (Some(capture), ..) => Ok(capture),
            (_, Some((index, Some((_, path)))), _) if index < earlier.len() => {
                // KrakenD joins a list with commas.
                Ok(format!("{}.{}|join", earlier[index], claim_path(path, true)))
            }
            (_, Some(_), _) => {
                Err(Unfit::Unsupported(format!("`{{{name}}}`, which reads no earlier answer of a sequence")))
            }
            (.., Some(("JWT", claim))) => Ok(format!("jwt.{}{}", step(claim), claim_filter(claim))),
            (.., Some(("input_headers" | "input_query_strings", indexed))) if indexed.contains('.') => {
                Err(Unfit::Unsupported(format!("`{{{name}}}`, which picks one of several values")))
            }
            (.., Some(("input_headers", header))) => Ok(format!("header.{header}")),
            (.., Some(("input_query_strings", parameter))) => Ok(format!("query.{parameter}")),
            _ if name.chars().all(|char| char.is_ascii_alphanumeric() || "_-.:/".contains(char)) => {
                Err(Unfit::Undefined(name.into()))
            }
            _ => Err(Unfit::Unsupported(format!("the braces in `{{{name}}}`"))),
        }
    }
}
