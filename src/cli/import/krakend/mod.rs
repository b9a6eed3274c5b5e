//! A KrakenD config as a `gateway.toml`. Nothing is silently different, and a guard that is lost closes its endpoint.

mod api_keys;
mod auto_options;
mod endpoint;
mod file;
mod files;
mod guard;
mod jq;
mod loose;
mod path;
mod remarks;
mod request;
mod secret;
mod service;
mod shaping;
mod shared;
mod signer;
mod upstream;

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    path::Path,
    sync::LazyLock,
};

use regex::Regex;

use self::{
    auto_options::AutoOptions,
    endpoint::{Endpoint, Shared},
    file::File,
    remarks::{Closed, Remarks},
    service::Service,
};
use super::toml::{Names, Table};
use crate::{Gateway, Result, cli::report, pipeline::routing::Matcher};

const METHODS: [&str; 5] = ["GET", "POST", "PUT", "PATCH", "DELETE"];

static VARIABLE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"([^$])\$\{([A-Z0-9_]+)\}").expect("the regex is valid"));

pub(super) fn import(path: &Path) -> Result<String> {
    let file = File::read(path)?;
    let count = file.root["endpoints"].as_array().map_or(0, Vec::len);
    let endpoints = (0..count).map(|index| Endpoint::new(&file, index)).collect::<Result<Vec<_>>>()?;
    let mut service = Service::new(&file)?;
    let mut shared = Shared::default();
    let mut names = Names::default();
    let shapes: HashSet<_> = endpoints.iter().map(|endpoint| (&endpoint.method, endpoint.path.shape())).collect();
    let has_twin = |(method, shape): &&(&String, String)| {
        shape.strip_suffix('/').is_some_and(|twin| shapes.contains(&(method, twin.into())))
    };
    let (twins, priorities): (Vec<_>, _) = (shapes.iter().filter(has_twin).collect(), priorities(&shapes));
    let mut mergers = Vec::new();
    let mut seen = HashSet::new();
    let mut comments = Vec::new();
    let mut options = AutoOptions::default();
    for (endpoint, keys) in endpoints.iter().zip(file.root["endpoints"].as_array().into_iter().flatten()) {
        let method = &endpoint.method;
        let shape = endpoint.path.shape();
        let mut remarks = Remarks::default();
        let written = format!("{method} {}", endpoint.path.written);
        let mut merger = None;
        if !METHODS.contains(&&**method) {
            remarks.note("KrakenD has no such method and passes over this endpoint, so it is left out");
        } else if service.files.as_ref().is_some_and(|files| files.hide(&endpoint.path.written)) {
            remarks.note("`server/static-filesystem` takes all of this endpoint's requests, so it is left out");
        } else if let Err(why) = Matcher::for_endpoint(&written) {
            remarks.lose(format!("the whole endpoint, since {why}"));
        } else if !seen.insert((method, shape.clone())) {
            remarks.lose("the whole endpoint, since an earlier one has its method and path");
        } else {
            let mut route = Table::default();
            // Where one such path is a regex, all that compete with it must be.
            if !shape.contains('*') && twins.iter().any(|(other, twin)| *other == method && overlap(twin, &shape)) {
                route.set("route", endpoint.path.regex());
                route.set("methods", &**method);
                route.set("priority", priorities[&shape]);
            } else {
                route.set("endpoint", &*written);
            }
            options.add(method, &endpoint.path);
            merger = Some(carry(endpoint, route, &service, &mut shared, &mut remarks));
        }
        comments.extend(remarks.say(&format!("{method} {}", keys["endpoint"].as_str().unwrap_or_default())));
        if let Some(merger) = merger {
            let name = names.take(written.strip_prefix("GET ").unwrap_or(&written), "root");
            mergers.push((name, Table { comments: std::mem::take(&mut comments), ..merger }));
        }
    }
    let is_taken =
        |prefix: &str| seen.iter().any(|(method, shape)| *method == "GET" && *shape == format!("{prefix}/{{*rest}}"));
    for (name, merger) in service.files.iter().flat_map(|files| files.mergers(is_taken)) {
        mergers.push((names.take(name, ""), merger));
    }
    if service.answers_options {
        for (name, mut merger) in options.mergers() {
            merger.entries.extend(service.merger.entries.clone());
            mergers.push((names.take(&name, ""), merger));
        }
    }
    for (path, merger) in &shared.limits {
        mergers.push((names.take(path, ""), merger.clone()));
    }
    service.server.comments = std::mem::take(&mut service.remarks).say("the service");
    let config = write(&service, &shared, mergers, comments);
    let variables: indexmap::IndexSet<_> = VARIABLE.captures_iter(&config).map(|found| found[2].to_owned()).collect();
    if !variables.is_empty() {
        report::note(format_args!("note: secrets are left out, so set {}", Vec::from_iter(variables).join(", ")));
    }
    Ok(config)
}

/// Whether some path may fit both shapes.
fn overlap(one: &str, other: &str) -> bool {
    let is_open = |segment: &str, beside: &str| segment.contains('{') && !beside.is_empty();
    one.split('/').count() == other.split('/').count()
        && one.split('/').zip(other.split('/')).all(|(a, b)| a == b || is_open(a, b) || is_open(b, a))
}

/// Regexes are not sorted as endpoints are, so each path with a trailing slash gets a priority that puts literals first.
fn priorities(shapes: &HashSet<(&String, String)>) -> HashMap<String, usize> {
    let rank = |shape: &str| shape.split('/').map(|segment| !segment.contains('{')).collect::<Vec<_>>();
    let slashed = || shapes.iter().map(|(_, shape)| shape).filter(|shape| shape.ends_with('/'));
    let ranks: BTreeSet<_> = slashed().map(|shape| rank(shape)).collect();
    slashed().map(|shape| (shape.clone(), ranks.range(..=rank(shape)).count())).collect()
}

/// The endpoint's merger, or else one that answers 501.
fn carry(
    endpoint: &Endpoint<'_>,
    mut route: Table,
    service: &Service,
    shared: &mut Shared,
    remarks: &mut Remarks,
) -> Table {
    let mut merger = route.clone();
    let known_limits = shared.limits.len();
    let carried = service
        .lost_guard
        .clone()
        .map_or_else(|| endpoint.fill(&mut merger, shared, remarks), |guard| Err(Closed(guard)));
    merger.entries.extend(service.merger.entries.clone());
    let Err(Closed(why)) = carried.and_then(|()| check(&merger, shared)) else { return merger };
    shared.limits.truncate(known_limits);
    remarks.lose(format!("{why}; the endpoint answers 501"));
    route.set("kind", "static");
    route.set("status", 501);
    route
}

/// Compiles one merger, with stand-ins for the files and variables that are not here.
fn check(merger: &Table, shared: &Shared) -> Result<(), Closed> {
    let mut config = String::new();
    merger.write("mergers.m", &mut config);
    let uses = |config: &str, name: &str| config.contains(&format!("\"{name}\""));
    for (name, _) in shared.upstreams.iter().filter(|(name, _)| uses(&config, name)).collect::<Vec<_>>() {
        config += &format!("[upstreams.{name}]\nhost = 'localhost'\n");
    }
    for (name, auth) in shared.auths.iter().filter(|(name, _)| uses(&config, name)).collect::<Vec<_>>() {
        let mut auth = auth.clone();
        if !auth.entries.contains_key("keys") {
            auth.entries.retain(|key, _| !key.starts_with("jwks") && key != "algorithms" && key != "secret_is_base64");
            auth.set("secret", "x");
        }
        auth.write(&format!("auth.{name}"), &mut config);
    }
    for (name, _) in shared.signers.iter() {
        config += &format!("[signers.{name}]\nsecret = 'x'\n");
    }
    for (index, (path, limit)) in shared.limits.iter().enumerate() {
        if uses(&config, path) {
            limit.write(&format!("mergers.limit{index}"), &mut config);
        }
    }
    let Err(error) = Gateway::builder().config_text(VARIABLE.replace_all(&config, "${1}x")).compile() else {
        return Ok(());
    };
    let mistake = error.mistakes().find(|mistake| !mistake.message().contains(".query_file: "));
    mistake.map_or(Ok(()), |mistake| {
        Err(Closed(mistake.message().split_once("mergers.m.").map_or(mistake.message(), |(_, why)| why).into()))
    })
}

/// Such a merger answers 501 whatever it inherits, so it has no say in the defaults.
fn is_closed(merger: &Table) -> bool {
    merger.entries.get("status").is_some_and(|status| status == "501")
}

fn write(service: &Service, shared: &Shared, mut mergers: Vec<(String, Table)>, comments: Vec<String>) -> String {
    let mut out = "# Imported from KrakenD.\n".to_owned();
    for (header, table) in [
        ("server", &service.server),
        ("server.cors", &service.cors),
        ("admin", &service.admin),
        ("telemetry", &service.telemetry),
    ] {
        table.write(header, &mut out);
    }
    let mut open: Vec<_> = mergers.iter_mut().map(|(_, table)| table).filter(|table| !is_closed(table)).collect();
    let adapter_defaults =
        shared::take_defaults(open.iter_mut().flat_map(|merger| merger.inner.values_mut()).collect());
    shared::take_defaults(open).write("defaults.merger", &mut out);
    adapter_defaults.write("defaults.adapter", &mut out);
    for (name, table) in shared.upstreams.iter() {
        table.write(&format!("upstreams.{name}"), &mut out);
    }
    for (name, table) in shared.signers.iter() {
        table.write(&format!("signers.{name}"), &mut out);
    }
    for (name, table) in shared.auths.iter() {
        table.write(&format!("auth.{name}"), &mut out);
    }
    for (name, table) in mergers.iter() {
        table.write(&format!("mergers.{name}"), &mut out);
    }
    Table { comments, ..Table::default() }.write("", &mut out);
    out
}
