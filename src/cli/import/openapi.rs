//! An OpenAPI file as a pass-through endpoint for each operation.

use std::{collections::HashMap, path::Path};

use http::Method;
use indexmap::IndexMap;

use super::{
    not_carried,
    toml::{Names, Table},
};
use crate::{
    Error, Result,
    cli::spec::{self, Spec},
    compile::lint,
    pipeline::routing::Matcher,
    upstream::Address,
};

const ADAPTER: &str = "api";

pub(super) fn import(file: &Path) -> Result<String> {
    let spec = Spec::read(file)?;
    let (mut upstreams, mut upstream_names) = (IndexMap::<String, (String, Table)>::new(), Names::default());
    let (mut mergers, mut names, mut routes) = (Vec::new(), Names::default(), Routes::default());
    let mut comments: Vec<_> =
        spec.unknown_paths().map(|path| not_carried(path, "its `$ref` cannot be followed")).collect();
    for operation in spec.operations() {
        let subject = format!("{} {}", operation.method, operation.path);
        let endpoint = format!("{} {}", operation.method, endpoint_path(operation.path));
        let is_new = Matcher::for_endpoint(&endpoint).map(|matcher| routes.add(&operation.method, matcher));
        if is_new != Ok(true) {
            comments.push(
                is_new.map_or_else(
                    |why| not_carried(&subject, &why),
                    |_| format!("An earlier endpoint takes {subject}."),
                ),
            );
            continue;
        }
        let (name, _) = upstreams.entry(operation.server()).or_insert_with_key(|url| {
            let name = upstream_names.take(
                spec.root()["info"]["title"].as_str().filter(|title| title.len() < 30).unwrap_or_default(),
                "api",
            );
            (name.clone(), upstream(&name, url, file))
        });
        let mut merger = Table { comments: std::mem::take(&mut comments), ..Table::default() };
        merger.comments.extend(
            operation.keys["summary"]
                .as_str()
                .and_then(|summary| summary.trim().lines().next())
                .map(|line| line.chars().take(110).collect()),
        );
        merger.set("endpoint", endpoint);
        merger.set(&format!("adapters.{ADAPTER}.upstream"), &**name);
        mergers.push((names.take(operation.keys["operationId"].as_str().unwrap_or(&subject), "operation"), merger));
    }
    if mergers.is_empty() {
        let causes: String = spec.problems().iter().map(|problem| format!("; {problem}")).collect();
        return Err(Error::config(format!("{}: there is no operation to import{causes}", file.display())));
    }
    spec.problems().iter().for_each(|problem| comments.push(not_carried("a file that a `$ref` names", problem)));
    let (mut server, mut defaults) = (Table::default(), Table::default());
    let mut out = "# Each endpoint passes its requests through, with their credentials.\n".to_owned();
    server.set("heartbeat", routes.takes("/status").then_some("/__health"));
    server.write("server", &mut out);
    upstreams.values().for_each(|(name, table)| table.write(&format!("upstreams.{name}"), &mut out));
    defaults.set("kind", "only");
    defaults.write("defaults.merger", &mut out);
    mergers.iter().for_each(|(name, table)| table.write(&format!("mergers.{name}"), &mut out));
    Table { comments, ..Table::default() }.write("", &mut out);
    Ok(out)
}

fn upstream(name: &str, url: &str, file: &Path) -> Table {
    let (mut table, url) =
        (Table::default(), url.strip_prefix("//").map_or(url.into(), |rest| format!("https://{rest}")));
    if url.contains("://") && Address::parse(&url).is_ok() {
        table.set("host", url.trim_end_matches('/'));
    } else {
        let variable = format!("{}_URL", name.to_ascii_uppercase());
        let base = format!("/{}", spec::path_of(&url).trim_start_matches(['.', '/']));
        let base = Address::parse(&format!("localhost{base}")).map(|address| address.prefix).unwrap_or_default();
        table.comments.push(not_carried("the server", &format!("the file gives no whole URL, so set {variable}")));
        table.set_with_variables("host", &format!("${{{variable}:-http://localhost:9000}}{base}"));
    }
    table.set("openapi", file.is_file().then(|| file.to_string_lossy()));
    table
}

/// Parameters get names that captures may have. A query or a fragment, by which some specs tell operations apart, goes.
fn endpoint_path(written: &str) -> String {
    let (mut out, mut taken) = (String::new(), vec![ADAPTER.to_owned()]);
    let segments =
        written.split(['?', '#']).next().unwrap_or_default().split('/').filter(|segment| !segment.is_empty());
    let braced = |segment: &str| match segment.strip_prefix(':').filter(|name| !name.contains('{')) {
        Some(name) => format!("{{{name}}}"),
        None if segment == "*" => "{*rest}".into(),
        None => segment.to_owned(),
    };
    let path = segments.map(braced).collect::<Vec<_>>().join("/");
    let mut rest = &*path;
    while let Some((before, (inside, after))) =
        rest.split_once('{').and_then(|(before, after)| Some((before, after.split_once('}')?)))
    {
        out.push_str(before);
        rest = after;
        let mut name =
            inside.trim_matches(['+', '*']).replace(|char: char| !char.is_ascii_alphanumeric() && char != '-', "_");
        if !name.starts_with(|char: char| char.is_ascii_alphabetic()) {
            name.insert(0, '_');
        }
        while taken.contains(&name) {
            name.push('_');
        }
        let takes_rest = inside.contains(['+', '*']) && after.is_empty() && (out.is_empty() || out.ends_with('/'));
        if !out.ends_with('}') {
            out += &format!("{{{}{name}}}", if takes_rest { "*" } else { "" });
        }
        taken.push(name);
    }
    format!("/{out}{rest}")
}

/// The endpoints so far, among those that could hide each other.
#[derive(Default)]
struct Routes(HashMap<(Method, Vec<u8>), Vec<Matcher>>);

impl Routes {
    /// Says whether the endpoint would ever answer.
    fn add(&mut self, method: &Method, matcher: Matcher) -> bool {
        let Some(endpoint) = matcher.endpoint() else { return false };
        let (samples, generality) = (lint::samples(endpoint), endpoint.generality());
        let methods = [Some(method.clone()), (method == Method::HEAD).then_some(Method::GET)].into_iter().flatten();
        let mut earlier = methods.filter_map(|method| self.0.get(&(method, generality.clone()))).flatten();
        let is_new = !earlier.any(|other| samples.iter().all(|path| other.captures(path).is_some()));
        self.0.entry((method.clone(), generality)).or_default().extend(is_new.then_some(matcher));
        is_new
    }

    fn takes(&self, path: &str) -> bool {
        self.0.values().flatten().any(|matcher| matcher.captures(path).is_some())
    }
}
