//! `[mcp]`, and the routes that serve it.

mod embed;
mod tool;

use std::{sync::Arc, time::Duration};

use http::{Method, Uri};
use indexmap::{IndexMap, IndexSet};

use super::{Context, guard, networks};
use crate::{
    Error, Json, Merger, Result,
    config::{self, Findings, Section},
    data::template::Scope,
    pipeline::{
        mcp::{Entrance, Metadata, Resource, Server, Tool},
        plan::{AdapterGraph, Guard, Interface, MergerPlan},
        routing::Matcher,
        stages::one_reading::{OneReading, Reader},
    },
};

type Entry = (Matcher, Arc<MergerPlan>);

/// For the undos of a tool that has used up its time.
const TIME_FOR_UNDOS: Duration = Duration::from_secs(60);

/// Puts the endpoint and its metadata before every merger.
pub(super) fn with_own_routes(
    context: &Context<'_>,
    root: &Section<'_>,
    mergers: Vec<Entry>,
    findings: &Findings,
) -> Result<Vec<Entry>> {
    let section = root.child("mcp")?;
    let tables = root.child("mergers")?;
    let mut tools = IndexMap::<String, Arc<Tool>>::new();
    for (matcher, merger) in &mergers {
        let Some(name) = &merger.interface.tool else { continue };
        let table = tables.child(&merger.name)?;
        if !section.exists() {
            table.warn("tool", "no client can reach this tool until the config has an `[mcp]` table");
        }
        let endpoint_count = mergers.iter().filter(|(_, other)| Arc::ptr_eq(other, merger)).count();
        match tool::compile(context, name, (matcher, merger), endpoint_count, &table) {
            Err(mistake) => findings.report(mistake),
            Ok(_) if !merger.is_enabled() => {}
            Ok(tool) => {
                if let Some(other) = tools.insert(name.clone(), Arc::new(tool)) {
                    let why = format!("the merger `{}` is a tool of this name too", other.merger.name);
                    findings.report(table.mistake("tool", why));
                }
            }
        }
    }
    if !section.exists() {
        return Ok(mergers);
    }
    if mergers.iter().all(|(_, merger)| merger.interface.tool.is_none()) {
        section.warn("", "there is no tool; give a merger `tool = true` and a `description`");
    }
    tools.sort_keys();
    let mut all = section.recover(|| routes(context, root, &section, &tools)).unwrap_or_default();
    all.extend(mergers);
    Ok(all)
}

fn routes(
    context: &Context<'_>,
    root: &Section<'_>,
    section: &Section<'_>,
    tools: &IndexMap<String, Arc<Tool>>,
) -> Result<Vec<Entry>> {
    let mut config: config::Mcp = section.parse()?;
    section.finish()?;
    let written_path = config.path.take();
    let path = written_path.as_deref().unwrap_or("/mcp");
    if !is_plain_path(path) {
        return Err(section.mistake("path", r#"this must be a plain path, such as "/mcp""#));
    }
    let resource = Arc::new(resource(&config, path, section)?);
    let guard = guard(context, &config, section)?;
    let name = config.name.as_deref().unwrap_or("tom");
    let server = Server::new(name, config.instructions.as_deref(), tools.clone());
    let longest = tools.values().map(|tool| tool.merger.timeout).fold(context.server.timeout.0, Ord::max);
    let mut endpoint = own_merger("mcp.endpoint", Arc::new(server), longest + TIME_FOR_UNDOS)?;
    let largest = tools.values().filter_map(|tool| tool.merger.max_body).max();
    endpoint.max_body = largest.filter(|size| *size > context.server.max_body.0);
    let entrance = Entrance { resource: resource.clone(), has_metadata: guard.is_some() };
    endpoint.stages.push_before_body("mcp", Arc::new(entrance));
    add_limits(context, &mut config, guard.as_ref(), section, &mut endpoint)?;
    let mut entries = Vec::new();
    if let Some(guard) = guard {
        let pattern = format!("GET {}", resource.metadata_path());
        let metadata = own_merger("mcp.metadata", Arc::new(metadata(root, &guard, resource, tools)?), longest)?;
        entries.push((Matcher::for_endpoint(&pattern).map_err(Error::config)?, Arc::new(metadata)));
        endpoint.stages.push_before_body("auth", guard.clone());
        endpoint.guard = Some(guard);
    }
    for (name, stage) in &context.stages {
        endpoint.stages.push(name, stage.clone());
    }
    // It takes every method, since a client that tries GET must get 405 and not some other route's page.
    entries.push((Matcher::for_endpoint(&format!("* {path}")).map_err(Error::config)?, Arc::new(endpoint)));
    Ok(entries)
}

/// As for a merger, what goes by the address comes before `auth`, and a limit by a template after it.
fn add_limits(
    context: &Context<'_>,
    config: &mut config::Mcp,
    guard: Option<&Arc<Guard>>,
    section: &Section<'_>,
    endpoint: &mut MergerPlan,
) -> Result<()> {
    let as_merger = config::Merger { rate_limit: config.rate_limit.take(), ..config::Merger::default() };
    let extras = config::MergerExtras {
        allow_ips: config.allow_ips.take(),
        deny_ips: config.deny_ips.take(),
        ..config::MergerExtras::default()
    };
    let table = guard::Table {
        context,
        name: "mcp.endpoint",
        section,
        config: &as_merger,
        extras: &extras,
        timeout: context.server.timeout.0,
        guard,
        rules: &[],
        interface: &Interface::default(),
    };
    networks::add(&table, &mut endpoint.stages)?;
    let mut scope = Scope { has_jwt: guard.is_some_and(|guard| guard.has_claims()), ..Scope::default() };
    let limits = guard::rate_limits(&table, &mut scope)?;
    if let Some(by_address) = limits.by_address {
        endpoint.stages.push_before_body("rate_limit", by_address);
    }
    if scope.reads.body {
        endpoint.stages.push("require", Arc::new(OneReading::new(Reader::Guard, std::iter::empty())));
    }
    if let Some(by_template) = limits.by_template {
        endpoint.stages.push("rate_limit", by_template);
    }
    Ok(())
}

/// No name in the config has a dot in it, so no table or default can change this merger.
fn own_merger(name: &str, handler: Arc<dyn Merger>, timeout: Duration) -> Result<MergerPlan> {
    let mut merger = MergerPlan::of_code(name, handler, timeout);
    merger.kind = "mcp".into();
    let graph = merger.graph_with(Vec::new(), &Method::GET).map_err(Error::config)?;
    // A tool that writes sees to it itself that it is carried out.
    merger.graph = Some(Arc::new(AdapterGraph { only_reads: true, ..graph }));
    Ok(merger)
}

fn is_plain_path(path: &str) -> bool {
    let is_plain = |char: char| char.is_ascii_alphanumeric() || "-._~".contains(char);
    let is_segment = |segment: &str| !matches!(segment, "" | "." | "..") && segment.chars().all(is_plain);
    path == "/" || path.strip_prefix('/').is_some_and(|rest| rest.split('/').all(is_segment))
}

fn resource(config: &config::Mcp, path: &str, section: &Section<'_>) -> Result<Resource> {
    let Some(written) = &config.url else { return Ok(Resource { origin: None, path: path.into() }) };
    let wrong = || section.mistake("url", r#"write the endpoint's whole URL, such as "https://shop.example.com/mcp""#);
    let url: Uri = written.parse().map_err(|_| wrong())?;
    let (scheme, usual_port) = match url.scheme_str() {
        Some("https") => ("https", ":443"),
        Some("http") => ("http", ":80"),
        _ => return Err(wrong()),
    };
    let host = url.authority().ok_or_else(wrong)?.as_str().to_ascii_lowercase();
    let own_path = url.path().trim_end_matches('/');
    if written.contains(['?', '#', '@']) || !(own_path.is_empty() || is_plain_path(own_path)) {
        return Err(wrong());
    }
    Ok(Resource {
        origin: Some(format!("{scheme}://{}", host.strip_suffix(usual_port).unwrap_or(&host))),
        path: if own_path.is_empty() { path.into() } else { own_path.into() },
    })
}

fn guard(context: &Context<'_>, config: &config::Mcp, section: &Section<'_>) -> Result<Option<Arc<Guard>>> {
    let as_merger = config::Merger { auth: config.auth.clone(), ..config::Merger::default() };
    let Some(guard) = guard::guard(context, &as_merger, section)? else { return Ok(None) };
    if let Some(auth) = guard.auths.iter().find(|auth| !tool::admits_agents(auth)) {
        let why = format!(
            "`{}` knows its callers by a cookie, which never counts for a tool; \
             name a \"jwt\", \"introspection\" or \"api_key\" table",
            auth.name
        );
        return Err(section.mistake("auth", why));
    }
    Ok(Some(Arc::new(guard)))
}

fn metadata(
    root: &Section<'_>,
    guard: &Guard,
    resource: Arc<Resource>,
    tools: &IndexMap<String, Arc<Tool>>,
) -> Result<Metadata> {
    let mut issuers = IndexSet::new();
    let mut scopes = IndexSet::new();
    for auth in &guard.auths {
        let table = root.child("auth")?.child(&auth.name)?;
        issuers.extend(texts(table.json("issuer")?));
        scopes.extend(texts(table.json("scopes")?));
    }
    for guard in tools.values().filter_map(|tool| tool.merger.guard.as_ref()) {
        scopes.extend(guard.scopes.iter().cloned());
    }
    Ok(Metadata { resource, issuers: Vec::from_iter(issuers), scopes: Vec::from_iter(scopes) })
}

/// A list of texts, or one in its place.
fn texts(written: Option<Json>) -> Vec<String> {
    let Some(written) = written else { return Vec::new() };
    written.parse().or_else(|_| written.parse().map(|one| vec![one])).unwrap_or_default()
}
