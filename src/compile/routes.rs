//! The requests that a merger or a free-standing adapter takes.

use std::{cmp::Reverse, sync::Arc};

use crate::{
    Json, Result, Route,
    config::{self, List, Section, Verb},
    data::host_pattern::HostPattern,
    pipeline::routing::{Conditions, Expected, Matcher},
};

/// The route from code, with whatever the table sets in its place.
pub(super) fn matcher(
    in_code: Option<&Route>,
    patterns: Option<&List<String>>,
    methods: Option<&List<Verb>>,
    section: &Section<'_>,
) -> Result<Matcher> {
    if let Some(route) = in_code.filter(|route| route.is_endpoint && patterns.is_none()) {
        if methods.is_some() && section.has("methods") {
            return Err(section.mistake("methods", "the endpoint that code has registered names its own methods"));
        }
        return self::in_code(route).map_err(|why| section.mistake("", why));
    }
    let mut route = in_code.cloned().unwrap_or_default();
    if let Some(patterns) = patterns {
        route.patterns = patterns.0.clone();
        route.is_endpoint = false;
    }
    if let Some(methods) = methods {
        let listed: Vec<_> = methods.0.iter().map(|method| method.0.clone()).collect();
        route.methods = Some(listed).filter(|listed| listed.iter().all(|method| method != "*"));
    }
    if route.patterns.is_empty() {
        section.check_spelling_of("route")?;
        section.check_spelling_of("endpoint")?;
        let why = "`route` is required: a regex for the paths to take. A merger may have an `endpoint` in its place";
        return Err(section.mistake("route", why));
    }
    if route.methods.as_ref().is_some_and(Vec::is_empty) {
        return Err(section.mistake("methods", "the list is empty, so no request would match"));
    }
    route.patterns.iter().filter_map(|pattern| foreign_syntax(pattern)).for_each(|why| section.warn("route", why));
    if let Some(why) = endpoint_as_regex(&route) {
        match patterns {
            Some(_) => section.warn("route", why),
            None => tracing::warn!("{}: {why}", section.path()),
        }
    }
    Matcher::new(route).map_err(|why| section.mistake("route", why))
}

/// A route that no table can change.
pub(super) fn in_code(route: &Route) -> Result<Matcher, String> {
    if !route.is_endpoint {
        return match endpoint_as_regex(route) {
            Some(why) => Err(why),
            None => Matcher::new(route.clone()),
        };
    }
    let [written] = &route.patterns[..] else { return Err("an endpoint cannot be joined with `or`".into()) };
    if route.methods.is_some() {
        return Err("an endpoint names its own methods, as in \"GET,POST /users\"".into());
    }
    Matcher::for_endpoint(written).map_err(|why| format!("in `{written}`, {why}"))
}

/// A path has no spaces, so a regex that starts with a method never matches.
fn endpoint_as_regex(route: &Route) -> Option<String> {
    let starts_with_method = |pattern: &&String| {
        let Some((methods, _)) = pattern.split_once(" /") else { return false };
        !methods.is_empty() && methods.chars().all(|char| char.is_ascii_uppercase() || "^,*".contains(char))
    };
    let pattern = route.patterns.iter().find(starts_with_method)?;
    Some(format!("`{pattern}` is taken as a regex, and matches no path; use `endpoint`, or `Route::endpoint` in code"))
}

/// `/users/:id` and `/users/*` are regexes too, but do not mean what they mean to other routers.
fn foreign_syntax(pattern: &str) -> Option<String> {
    let segments: Vec<_> = pattern.trim_matches(['^', '$']).split('/').collect();
    let capture = |segment: &str| {
        let name = segment.strip_prefix(':').or_else(|| segment.strip_prefix('<')?.strip_suffix('>'))?;
        let is_name =
            name.starts_with(char::is_alphabetic) && name.chars().all(|char| char.is_alphanumeric() || char == '_');
        is_name.then(|| format!("{{{name}}}"))
    };
    let meant = |(index, segment): (usize, &&str)| match *segment {
        // After an anchored text, `/*$` is a fair way to allow trailing slashes.
        "*" | "**" if index + 1 == segments.len() && !pattern.ends_with('$') => "{*rest}".into(),
        "*" if index + 1 < segments.len() => format!("{{part{index}}}"),
        _ => capture(segment).unwrap_or(segment.to_string()),
    };
    let path = segments.iter().enumerate().map(meant).collect::<Vec<_>>().join("/");
    (path != segments.join("/")).then(|| {
        format!("`route` is a regex, in which `:name` and `*` capture nothing; write `endpoint = \"GET {path}\"`")
    })
}

/// One matcher for a `route`, or one for each endpoint.
pub(super) fn of_merger(
    in_code: Option<&Route>,
    config: &config::Merger,
    section: &Section<'_>,
) -> Result<Vec<Matcher>> {
    // Beside a `route`, `endpoint` can only be a key of the merger's kind.
    let endpoints = if config.route.is_none() { section.peek::<config::Endpoints>()?.endpoint } else { None };
    let mut matchers = match endpoints {
        None => vec![matcher(in_code, config.route.as_ref(), config.methods.as_ref(), section)?],
        Some(_) if section.has("methods") => {
            return Err(section.mistake("methods", "an `endpoint` names its own methods, as in \"GET,POST /users\""));
        }
        Some(list) if list.0.is_empty() => return Err(section.mistake("endpoint", "the list is empty")),
        Some(list) => {
            let parse = |written: &String| {
                Matcher::for_endpoint(written)
                    .map_err(|why| section.mistake("endpoint", format!("in `{written}`, {why}")))
            };
            list.0.iter().map(parse).collect::<Result<_>>()?
        }
    };
    let priority = config.priority.or(in_code.map(|route| route.priority)).unwrap_or(0);
    for matcher in matchers.iter_mut() {
        matcher.route.priority = priority;
    }
    Ok(matchers)
}

/// To be called once the merger's kind has read its keys.
pub(super) fn claim_endpoint(config: &config::Merger, section: &Section<'_>) -> Result<()> {
    if config.route.is_some() && section.has("endpoint") && !section.is_claimed("endpoint") {
        return Err(section.mistake("endpoint", "set either `route` or `endpoint`, not both"));
    }
    section.parse_unclaimed::<config::Endpoints>().map(drop)
}

/// By priority. Within one, the endpoints are sorted among the places that endpoints hold.
pub(super) fn sorted<T>(mut entries: Vec<(Matcher, T)>) -> Vec<(Matcher, T)> {
    entries.sort_by_key(|(matcher, _)| Reverse(matcher.route.priority));
    let is_endpoint = |(matcher, _): &(Matcher, T)| matcher.endpoint().is_some();
    let places: Vec<bool> = entries.iter().map(is_endpoint).collect();
    let (mut endpoints, routes): (Vec<_>, Vec<_>) = entries.into_iter().partition(is_endpoint);
    endpoints.sort_by_cached_key(|(matcher, _)| {
        (Reverse(matcher.route.priority), matcher.endpoint().map(|endpoint| endpoint.generality()))
    });
    let mut endpoints = endpoints.into_iter();
    let mut routes = routes.into_iter();
    places.into_iter().filter_map(|is_endpoint| if is_endpoint { endpoints.next() } else { routes.next() }).collect()
}

pub(super) fn conditions(section: &Section<'_>) -> Result<Arc<Conditions>> {
    let table = section.child("match")?;
    let mut conditions = Conditions::default();
    if let Some(written) = table.json("host")? {
        let wrong = || table.mistake("host", "write a name such as \"*.example.com\", with no scheme and no port");
        let pattern = |host: &String| {
            let has_port = host.contains(':') && !host.ends_with(']');
            if has_port { None } else { HostPattern::new(host) }
        };
        conditions.hosts = choices(&written).and_then(|hosts| hosts.iter().map(pattern).collect()).ok_or_else(wrong)?;
    }
    for (name, expected) in expectations(&table, "header")? {
        let wrong = |_| table.mistake("header", format!("`{name}` is not a header's name"));
        conditions.headers.push((name.parse().map_err(wrong)?, expected));
    }
    conditions.parameters = expectations(&table, "query")?;
    conditions.cookies = expectations(&table, "cookie")?;
    table.finish().map(|()| Arc::new(conditions))
}

fn expectations(table: &Section<'_>, key: &str) -> Result<Vec<(String, Expected)>> {
    let Some(written) = table.json(key)? else { return Ok(Vec::new()) };
    let members = written.members().ok_or_else(|| table.mistake(key, format!("write `{key}.NAME = \"value\"`")))?;
    let expectation = |(name, value): (std::borrow::Cow<'_, str>, Json)| {
        let expected = value.parse().ok().map(Expected::Present).or_else(|| choices(&value).map(Expected::OneOf));
        let wrong = || table.mistake(&format!("{key}.{name}"), "this must be text, a list of alternatives, or true");
        Ok((name.to_string(), expected.ok_or_else(wrong)?))
    };
    members.map(expectation).collect()
}

fn choices(written: &Json) -> Option<Vec<String>> {
    let all = written.elements().map_or_else(|| vec![written.clone()], Iterator::collect);
    let text = |one: &Json| (!matches!(one.as_bytes(), [b'{' | b'[', ..])).then(|| one.to_text().into_owned());
    all.iter().map(text).collect::<Option<Vec<_>>>().filter(|all| !all.is_empty())
}
