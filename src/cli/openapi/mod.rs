//! `tom openapi`: the gateway's own routes, as OpenAPI 3.1.

mod login;
mod nested;
mod reply;
mod request;
mod security;

use std::collections::{HashMap, HashSet};

use http::Method;
use serde_json::{Map, Value, json};

pub(super) use self::nested::learn_replies;
use super::{
    contract::{Contracts, Data},
    print, report,
    spec::Operation,
};
use crate::{
    Builder, Result, compile,
    config::Section,
    pipeline::{
        plan::{AdapterGraph, MergerPlan, Plan, Role},
        routing::Matcher,
    },
};

const ANY_METHOD: [Method; 5] = [Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
const WRITABLE: [&str; 8] = ["GET", "PUT", "POST", "DELETE", "OPTIONS", "HEAD", "PATCH", "TRACE"];

/// One method on one path, with all that answers it.
struct Route<'a> {
    plan: &'a Plan,
    contracts: &'a Contracts<'a>,
    matcher: &'a Matcher,
    merger: &'a MergerPlan,
    method: &'a Method,
    section: Section<'a>,
    graph: AdapterGraph,
    data: Data<'a>,
    /// The upstream's operation, if the route passes it through.
    passed: Option<Operation<'a>>,
}

pub(super) fn run(builder: &Builder) -> Result<()> {
    let document = compile::inspect(&builder.definition, &Default::default(), |plan, root, findings| {
        describe(&plan, &Contracts::read(root, findings)?)
    })?;
    print(format_args!("{document:#}\n"));
    Ok(())
}

fn describe<'a>(plan: &'a Plan, contracts: &'a Contracts<'a>) -> Result<Value> {
    let problem = reply::define_problem(&contracts.schemas);
    learn_replies(plan, contracts)?;
    let mut paths = Map::new();
    let mut spellings = HashMap::new();
    let mut ids = HashSet::new();
    let mut disabled = HashSet::new();
    for (matcher, merger) in plan.mergers.entries() {
        // The tools' endpoint describes itself in its own protocol.
        if matcher.is_internal || *merger.name == *"mcp.endpoint" {
            continue;
        }
        let skip = |what: &str, why: &str| report::note(format_args!("left out: {what} of `{}`, {why}", merger.name));
        for (pattern, outline) in matcher.outlines() {
            let Some(outline) = outline else {
                skip(pattern, "which cannot be written as a path");
                continue;
            };
            // Two paths may not differ in their parameters' names alone.
            let path: &String = spellings.entry(request::with_captures(&outline, "{}")).or_insert(outline);
            let methods = matcher.route.methods.as_deref().unwrap_or(const { &ANY_METHOD });
            for method in methods {
                let key = method.as_str().to_ascii_lowercase();
                let what = format!("{method} {path}");
                if !merger.is_enabled() {
                    // With a `match`, it leaves some requests to later mergers.
                    if matcher.conditions.is_none() {
                        disabled.insert(what);
                    }
                } else if disabled.contains(&what) {
                    skip(&what, "since an earlier merger that is not enabled has the same method and path");
                } else if !WRITABLE.contains(&method.as_str()) {
                    skip(&what, "since OpenAPI 3.1 has no such method");
                } else if paths.get(path).is_some_and(|item| item.get(&key).is_some()) {
                    skip(&what, "since an earlier merger has the same method and path");
                } else if let Some(route) = Route::new(plan, contracts, (matcher, merger), method)? {
                    let wanted =
                        if methods.len() == 1 { merger.name.to_string() } else { format!("{}_{key}", merger.name) };
                    let mut names =
                        std::iter::once(wanted.clone()).chain((2..).map(|number| format!("{wanted}_{number}")));
                    let id = names.find(|id| ids.insert(id.clone()));
                    paths.entry(path).or_insert_with(|| json!({}))[key] = route.operation(id, path, &problem)?;
                } else {
                    skip(&what, "since its adapters depend on the path");
                }
            }
        }
    }
    let paths = Value::Object(paths);
    let components =
        json!({ "schemas": contracts.schemas.reachable(&paths), "securitySchemes": security::schemes(plan) });
    Ok(
        json!({ "openapi": "3.1.0", "info": { "title": "Gateway", "version": "1" }, "paths": paths, "components": components }),
    )
}

impl<'a> Route<'a> {
    fn new(
        plan: &'a Plan,
        contracts: &'a Contracts<'a>,
        (matcher, merger): (&'a Matcher, &'a MergerPlan),
        method: &'a Method,
    ) -> Result<Option<Self>> {
        let example = matcher.examples().next().unwrap_or_default();
        let mut callers = Vec::new();
        let mut free = Vec::new();
        for (rank, adapter, _) in
            plan.free_adapters.matches(method, &example).filter(|(_, adapter, _)| merger.takes(adapter))
        {
            let own = &plan.free_adapters.entries()[rank].0;
            callers.push(contracts.free(
                adapter,
                if adapter.rewrite.path.is_some() { own } else { matcher },
                Some(method),
            )?);
            free.push(adapter.clone());
        }
        callers.extend(contracts.own(merger, &[matcher], Some(method))?);
        let Ok(graph) = merger.graph_with(free, method) else {
            return Ok(None);
        };
        let passed = graph.members.iter().position(|member| member.role == Role::PassThrough);
        let passed = passed
            .map(|slot| contracts.operations(&callers[slot]))
            .filter(|found| found.len() == 1)
            .and_then(|mut found| found.pop());
        let data = contracts.data(&callers, Data::default());
        let section = contracts.section_of(merger)?;
        Ok(Some(Self { plan, contracts, matcher, merger, method, section, graph, data, passed }))
    }

    fn operation(&self, id: Option<String>, path: &str, problem: &Value) -> Result<Value> {
        let own_format = self.own_error_content();
        let problem = own_format.as_ref().unwrap_or(problem);
        if let Some(mut operation) = login::operation(self.merger, problem) {
            operation["operationId"] = id.into();
            return Ok(operation);
        }
        let summary = self.passed.as_ref().and_then(|operation| operation.keys["summary"].as_str());
        let parts = [
            ("operationId", id.map(Value::from)),
            ("summary", summary.map(Value::from)),
            ("description", self.merger.interface.description.clone().map(Value::from)),
            ("parameters", Some(self.parameters(path)).filter(|all| !all.is_empty()).map(Value::from)),
            ("requestBody", self.request_body()?),
            ("security", self.security()),
            ("responses", Some(self.responses(problem)?)),
        ];
        Ok(parts.into_iter().filter_map(|(key, value)| Some((key, value?))).collect())
    }
}
