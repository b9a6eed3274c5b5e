//! What goes up to a backend: the client's headers and parameters, claims, martian's changes and GraphQL.

use std::path::Path;

use serde_json::{Value, json};

use super::{
    file::{text, texts},
    guard::{claim_filter, claim_path, one_or_list},
    remarks::{Closed, Remarks},
};
use crate::{
    cli::import::toml::{Table, key},
    data::{charset, redact},
};

/// The names that go up. `None` stands for all.
pub(super) type Passed<'a> = Option<Vec<&'a str>>;

/// A backend's own list narrows its endpoint's.
pub(super) fn passed<'a>(
    of_endpoint: &'a Value,
    of_backend: &'a Value,
    is_same: impl Fn(&str, &str) -> bool,
) -> Passed<'a> {
    match (texts(of_endpoint), texts(of_backend)) {
        (outer, inner) if outer.contains(&"*") => {
            (!inner.is_empty()).then(|| inner.into_iter().filter(|name| *name != "*").collect())
        }
        (outer, inner) => Some(
            outer
                .into_iter()
                .filter(|name| inner.is_empty() || inner.iter().any(|other| is_same(name, other)))
                .collect(),
        ),
    }
}

pub(super) fn is_among(header: &str, listed: &Passed<'_>) -> bool {
    listed.as_ref().is_none_or(|all| all.iter().any(|one| one.eq_ignore_ascii_case(header)))
}

/// `claims` are a validator's pairs of a claim and a header.
pub(super) fn headers(
    listed: &Passed<'_>,
    claims: &Value,
    is_pass_through: bool,
    adapter: &mut Table,
    remarks: &mut Remarks,
) {
    let passes = |name: &str| is_among(name, listed);
    if let Some(listed) = listed {
        let is_implied =
            |name: &str| name == "content-type" || (!is_pass_through && ["authorization", "cookie"].contains(&name));
        let names =
            listed.iter().filter(|name| name.parse::<http::HeaderName>().is_ok_and(|name| !is_implied(name.as_str())));
        let names: Vec<_> = names.copied().collect();
        adapter.set("forward_headers", if names.is_empty() { json!(false) } else { json!(names) });
        // Tom keeps these from a call whose answer it reads, unless they are set.
        let is_condition = |name: &&&str| {
            !is_pass_through && (name.to_lowercase().starts_with("if-") || name.eq_ignore_ascii_case("range"))
        };
        names
            .iter()
            .filter(is_condition)
            .for_each(|name| adapter.set(&format!("headers.{}", key(name)), format!("{{header.{name}?}}")));
    }
    let (credentials, kept_back): (Vec<_>, Vec<_>) =
        ["Authorization", "Cookie"].into_iter().partition(|name| passes(name));
    if !is_pass_through && !credentials.is_empty() {
        adapter.set("forward_credentials", true);
        adapter.set("remove_headers", kept_back.first().copied());
    }
    for pair in claims.as_array().into_iter().flatten() {
        match texts(pair)[..] {
            [claim, header] if passes(header) => {
                adapter.set(&format!("headers.{}", key(header)), format!("{{{}?}}", claim_placeholder(claim)));
            }
            [claim, header, _] if passes(header) => {
                // The client's own header must not go up in the claim's place.
                remove_header(header, adapter);
                remarks.lose(format!("the hash of the claim `{claim}`, so {header} does not go up"));
            }
            _ => {}
        }
    }
}

fn claim_placeholder(claim: &str) -> String {
    format!("jwt.{}{}", claim_path(claim, true), claim_filter(claim))
}

/// What stands for a header in a template. The validator has replaced the client's own with a claim.
pub(super) fn header_placeholder(name: &str, claims: &Value) -> String {
    let mut pairs = claims.as_array().into_iter().flatten().map(texts);
    let found = pairs.find(|pair| pair.get(1).is_some_and(|header| header.eq_ignore_ascii_case(name)));
    found.map_or_else(|| format!("header.{name}"), |pair| claim_placeholder(pair[0]))
}

fn remove_header(name: &str, table: &mut Table) {
    table.entries.retain(|place, _| !place.eq_ignore_ascii_case(&format!("headers.{}", key(name))));
    let known = table
        .entries
        .get("remove_headers")
        .and_then(|written| serde_json::from_str::<Value>(written).ok())
        .unwrap_or_default();
    table.set("remove_headers", one_or_list(texts(&known).into_iter().chain([name]).map(Value::from).collect()));
}

pub(super) struct Martian<'a> {
    pub(super) adapter: &'a mut Table,
    /// Set for a pass-through, which alone has the backend's headers in its reply.
    pub(super) merger: Option<&'a mut Table>,
    /// A validator's pairs of a claim and a header.
    pub(super) claims: &'a Value,
    /// Pairs to add to the query.
    pub(super) query: Vec<String>,
    /// Gives the variable that stands for a secret.
    pub(super) variable: &'a mut dyn FnMut(&str, &str) -> String,
}

impl Martian<'_> {
    pub(super) fn apply(&mut self, modifiers: &Value, remarks: &mut Remarks) {
        for (kind, keys) in modifiers.as_object().into_iter().flatten().filter(|(kind, _)| kind.contains('.')) {
            if kind == "fifo.Group" {
                keys["modifiers"].as_array().into_iter().flatten().for_each(|inner| self.apply(inner, remarks));
                continue;
            }
            let is_in = |scope| keys.get("scope").is_none() || texts(&keys["scope"]).contains(&scope);
            let pair = text(&keys["name"]).zip(keys["value"].as_str()).filter(|(_, value)| !value.contains('{'));
            let tables = [
                is_in("request").then_some(&mut *self.adapter),
                if is_in("response") { self.merger.as_deref_mut() } else { None },
            ];
            let mut tables = tables.into_iter().flatten();
            match (kind.as_str(), pair) {
                ("header.Modifier", Some((name, value))) => {
                    let place = format!("headers.{}", key(name));
                    let variable = redact::is_secret(name).then(|| (self.variable)(name, value));
                    for table in tables {
                        match &variable {
                            Some(variable) => table.set_with_variables(&place, variable),
                            None => table.set(&place, value),
                        };
                    }
                }
                ("header.Blacklist", _) => {
                    tables.for_each(|table| texts(&keys["names"]).iter().for_each(|name| remove_header(name, table)))
                }
                ("header.Copy", _)
                    if let (Some(from), Some(to), false) =
                        (text(&keys["from"]), text(&keys["to"]), is_in("response")) =>
                {
                    let value = format!("{{{}?}}", header_placeholder(from, self.claims));
                    if let Some(table) = tables.next() {
                        table.set(&format!("headers.{}", key(to)), &*value);
                    }
                }
                ("querystring.Modifier", Some((name, value))) => {
                    let encoded = |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
                    let value = if redact::is_secret(name) { (self.variable)(name, value) } else { encoded(value) };
                    self.query.push(format!("{}={value}", encoded(name)));
                }
                _ => remarks.lose(format!("the martian modifier `{kind}`")),
            }
        }
    }
}

/// `fill` turns KrakenD's placeholders into Tom's. A `query_path` is looked for in `folder`.
pub(super) fn graphql(
    keys: &Value,
    folder: &Path,
    fill: impl Fn(&str) -> Option<String>,
    adapter: &mut Table,
    remarks: &mut Remarks,
) -> Result<(), Closed> {
    let mut variables = keys["variables"].as_object().cloned().unwrap_or_default();
    variables.retain(|_, value| !value.is_null());
    for value in variables.values_mut() {
        *value = value.as_str().and_then(&fill).map_or(value.clone(), Value::from);
    }
    // A mutation takes its variables from the client's body, and the written ones are defaults.
    if keys["type"] == "mutation" {
        let query = match (text(&keys["query"]), text(&keys["query_path"])) {
            (None, Some(name)) => charset::read_text(&folder.join(name))
                .map_err(|_| Closed(format!("a mutation whose variables are unknown, since {name} is not here")))?,
            (query, _) => query.unwrap_or_default().into(),
        };
        let declared = query.split('$').skip(1).filter_map(|rest| Some(rest.split_once(':')?.0.trim()));
        let declared = declared.filter(|name| name.chars().all(|char| char.is_ascii_alphanumeric() || char == '_'));
        for name in declared.map(String::from).chain(variables.keys().cloned()).collect::<indexmap::IndexSet<_>>() {
            let default = variables.get(&name).map(|value| value.as_str().map_or(value.to_string(), String::from));
            let mark = match default {
                Some(text) if !text.contains(['{', '}']) => format!(":-{text}"),
                Some(_) => {
                    remarks.lose(format!("the default of the variable `{name}`, so the client's body must have it"));
                    "?".into()
                }
                None => "?".into(),
            };
            variables.insert(name.clone(), format!("{{body.{name}{mark}}}").into());
        }
    }
    adapter.set("kind", "graphql");
    adapter.set("query", text(&keys["query"]));
    if text(&keys["query"]).is_none() {
        adapter.set("query_file", text(&keys["query_path"]));
    }
    adapter.set("operation", text(&keys["operationName"]));
    adapter.set("variables", (!variables.is_empty()).then_some(variables));
    adapter.set("partial", true);
    Ok(())
}
