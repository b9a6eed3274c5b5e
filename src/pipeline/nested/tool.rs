//! A tool's request to its own merger.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, Uri, header, request::Parts};

use super::{caller, walk};
use crate::{
    Env, Error, Response, Result,
    data::url_path,
    message::{headers, response::JSON_TYPE},
    pipeline::{
        plan::{MergerPlan, Plan},
        request::Nesting,
        routing::{Asker, Matcher},
    },
};

pub(crate) struct ToolRequest<'a> {
    pub(crate) matcher: &'a Matcher,
    pub(crate) merger: &'a Arc<MergerPlan>,
    pub(crate) method: Method,
    pub(crate) uri: Uri,
    pub(crate) body: Option<Bytes>,
    pub(crate) idempotency_key: Option<HeaderValue>,
}

/// Gives the route's reply, whatever its status. An error means that the request could not be made.
pub(crate) async fn call(outer: &Env, request: ToolRequest<'_>) -> Result<Response> {
    let inbound = outer.exchange.inbound.nested(head_of(outer, &request))?;
    let no_fit = || Error::bad_request("the arguments do not make a path of this tool's route");
    let captures = request.matcher.captures(inbound.head.uri.path()).ok_or_else(no_fit)?;
    if passes_guard_by(outer.plan(), &inbound.head, &request) {
        return Err(Error::bad_request("the arguments make the path of another route"));
    }
    let nesting = Nesting {
        parent: outer.exchange.clone(),
        slot: None,
        item: None,
        depth: 0,
        deadline: outer.due(),
        is_for_tool: true,
    };
    let mut exchange = walk::enter(inbound, request.merger, captures, nesting)?;
    exchange.route.streams_reply = false;
    exchange.route.streams_request = false;
    Ok(walk::walk(Env::of(exchange), request.body.unwrap_or_default().into()).await.reply)
}

fn head_of(outer: &Env, request: &ToolRequest<'_>) -> Parts {
    let (mut head, ()) = http::Request::new(()).into_parts();
    head.method = request.method.clone();
    head.uri = request.uri.clone();
    head.headers = outer.headers().clone();
    headers::remove_where(&mut head.headers, |name| is_about_message(name) || outer.plan().key_headers.contains(name));
    head.headers.insert(header::ACCEPT, const { HeaderValue::from_static("application/json, text/*;q=0.5") });
    // A client sets its headers once for all calls, so a key among them would make each later write a replay.
    head.headers.remove(headers::IDEMPOTENCY_KEY);
    if let Some(name) = &request.merger.key_header {
        head.headers.remove(name);
        if let Some(key) = &request.idempotency_key {
            head.headers.insert(name, key.clone());
        }
    }
    if request.body.is_some() {
        head.headers.insert(header::CONTENT_TYPE, JSON_TYPE);
    }
    caller::add_client(&mut head, &outer.exchange);
    head
}

/// Whether the header describes the protocol's message or its answer, and so says nothing of the tool's request.
fn is_about_message(name: &HeaderName) -> bool {
    let name = name.as_str();
    ["mcp-", "content-", "if-"].iter().any(|start| name.starts_with(start))
        || matches!(name, "accept-encoding" | "digest" | "expect" | "range" | "trailer")
}

/// With `/orders/{id}`, the id `export` must not fetch what an earlier `/orders/export` keeps from this caller.
fn passes_guard_by(plan: &Plan, head: &Parts, request: &ToolRequest<'_>) -> bool {
    let entries = plan.mergers.entries();
    let is_guarded_path = |path: &str| {
        let Some((rank, other, _)) = plan.mergers.first(Asker::Client, head, path, &mut Vec::new()) else {
            return false;
        };
        let may_refuse = !other.stages.all().is_empty() || other.status.is_some();
        let matcher = &entries[rank].0;
        let tests_query = matcher.conditions.as_ref().is_some_and(|conditions| !conditions.parameters.is_empty());
        may_refuse
            && (tests_query || matcher.route.patterns != request.matcher.route.patterns)
            && entries[..rank].iter().all(|(_, earlier)| !Arc::ptr_eq(earlier, request.merger))
    };
    let path = head.uri.path();
    if request.merger.kind == "files" && url_path::other_spellings(path).iter().any(|other| is_guarded_path(other)) {
        return true;
    }
    is_guarded_path(path)
        || url_path::with_slashes_decoded(path, plan.server.slashes()).is_some_and(|decoded| is_guarded_path(&decoded))
}
