//! The upstreams of the test that is running: they give what it gives, and remember what was asked.

use std::sync::Arc;

use async_trait::async_trait;
use futures::future::BoxFuture;
use indexmap::IndexMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{
    compare::{Message, is_same_target},
    file::{Content, Failure, Given},
};
use crate::{
    Adapter, Env, Error, ErrorKind, Json, Request, Response, Result, Template,
    compile::Definition,
    observe::{Observer, RequestRecord},
    pipeline::{
        nested::route::MAX_DEPTH,
        plan::{AdapterPlan, Calls, Plan, Simulation},
    },
    upstream::{Failure as CallFailure, Outgoing, Reach, Reuse, Transport},
};

#[derive(Default)]
pub(super) struct Upstreams {
    pub(super) state: Mutex<TestState>,
    /// Told when nothing more can happen in a request, not even in a shadow.
    pub(super) ended: Notify,
}

#[derive(Default)]
pub(super) struct TestState {
    pub(super) claims: Option<Json>,
    pub(super) given: IndexMap<String, Vec<Given>>,
    pub(super) calls: Vec<(Arc<str>, Message)>,
    pub(super) faults: indexmap::IndexSet<String>,
    pub(super) record: Option<Arc<RequestRecord>>,
}

impl Simulation for Upstreams {
    fn transport(self: Arc<Self>, adapter: &str, kind: Option<&str>) -> Arc<dyn Transport> {
        Arc::new(Simulated { upstreams: self, adapter: adapter.into(), kind: kind.unwrap_or_default().into() })
    }

    fn claims(&self) -> Option<Json> {
        self.state.lock().claims.clone()
    }

    #[cfg(feature = "schema")]
    fn fail_test(&self, why: String) {
        self.state.lock().faults.insert(why);
    }
}

/// Carries one adapter's calls to the test.
struct Simulated {
    upstreams: Arc<Upstreams>,
    adapter: String,
    kind: String,
}

impl Transport for Simulated {
    fn send<'a>(&'a self, request: &'a Outgoing, _reuse: Reuse) -> BoxFuture<'a, Result<Response, CallFailure>> {
        let answer = self.upstreams.answer(&self.adapter, &self.kind, request).map_err(|error| match error.kind() {
            ErrorKind::Connect | ErrorKind::Unavailable => Reach::Unreachable.fail(error),
            _ => Reach::Final.fail(error),
        });
        Box::pin(std::future::ready(answer))
    }
}

impl Upstreams {
    fn answer(&self, adapter: &str, kind: &str, request: &Outgoing) -> Result<Response> {
        let mut state = self.state.lock();
        let method = &request.head.method;
        let target = request.target();
        let headers = request.headers.map().clone();
        let body = request.buffered_body().cloned().unwrap_or_default();
        state.calls.push((
            adapter.into(),
            Message { method: method.clone(), target: target.into(), headers, body, ..Message::default() },
        ));
        let Some(given) = state.given.get_mut(adapter).and_then(|all| take(all, request)) else {
            state.faults.insert(format!("given.{adapter}: nothing is given for {method} {target}"));
            return Err(Error::new(ErrorKind::Unavailable, "the test gives no answer to this call"));
        };
        let body = match (given.fail, &given.content) {
            (Some(Failure::Timeout), _) => return Err(Error::timeout()),
            (Some(Failure::Connect), _) => {
                return Err(Error::new(ErrorKind::Connect, "the upstream could not be reached"));
            }
            (Some(Failure::Reset), _) => return Err(Error::protocol("the connection broke")),
            (None, Some(Content::Json(json)))
                if kind == "graphql" && json.member("data").or(json.member("errors")).is_none() =>
            {
                Json::object([("data", json.clone())]).into_bytes()
            }
            (None, content) => content.as_ref().map(Content::bytes).unwrap_or_default(),
        };
        let mut response = Response::new(body).with_status(given.status);
        *response.headers_mut() = given.headers;
        Ok(response)
    }
}

/// The answer that says most of the call. Equal ones are used in turn, and the last is used again.
fn take(all: &mut Vec<Given>, request: &Outgoing) -> Option<Given> {
    let closeness = |given: &Given| {
        let of_path = match &given.path {
            None => 0,
            Some(path) if is_same_target(path, request.target()) => 2,
            Some(path) => is_same_target(path, request.head.uri.path()).then_some(1)?,
        };
        given
            .method
            .as_ref()
            .is_none_or(|method| *method == request.head.method)
            .then_some((of_path, given.method.is_some()))
    };
    let best = all.iter().filter_map(closeness).max()?;
    let mut places = (0..all.len()).filter(|place| closeness(&all[*place]) == Some(best));
    let first = places.next()?;
    let is_last = places.next().is_none();
    Some(if is_last { all[first].clone() } else { all.remove(first) })
}

impl Observer for Upstreams {
    fn observe(&self, record: &Arc<RequestRecord>) {
        self.state.lock().record = Some(record.clone());
        self.ended.notify_one();
    }
}

impl Upstreams {
    /// Puts these in the place of all that a gateway would reach out to.
    pub(super) fn install(self: &Arc<Self>, definition: &mut Definition) {
        definition.simulation = Some(self.clone());
        for registered in &mut definition.adapters {
            registered.handler =
                Arc::new(StandIn { real: registered.handler.clone(), upstreams: self.clone(), message: None });
        }
        for (kind, make) in std::mem::take(&mut definition.adapter_kinds) {
            let upstreams = self.clone();
            let is_grpc = kind == "grpc";
            let wrapped = move |options: &mut crate::Options<'_>| -> Result<Arc<dyn Adapter>> {
                let real = make(options)?;
                let message = if is_grpc { options.body("message")? } else { None };
                Ok(Arc::new(StandIn { real, upstreams: upstreams.clone(), message }))
            };
            definition.adapter_kinds.insert(kind, Box::new(wrapped));
        }
    }
}

/// Lets a test give JSON for an adapter that speaks something other than HTTP.
struct StandIn {
    real: Arc<dyn Adapter>,
    upstreams: Arc<Upstreams>,
    /// A gRPC adapter's request.
    message: Option<Template>,
}

/// Whether the routes that `adapter` calls have an adapter of this name with a call of its own, for which a `given` is meant.
fn leads_to(plan: &Plan, adapter: &AdapterPlan, name: &str, depth_left: usize) -> bool {
    let Some((_, merger)) = plan.reached_by(adapter) else { return false };
    merger.adapters.iter().any(|inner| match inner.calls {
        Calls::Route => depth_left > 1 && leads_to(plan, inner, name, depth_left - 1),
        _ => *inner.name == *name,
    })
}

#[async_trait]
impl Adapter for StandIn {
    async fn handle(&self, env: &Env) -> Result<Response> {
        let adapter = &env.own_member()?.adapter;
        let is_given = adapter.target.is_none()
            && !adapter.is_computed
            && self.upstreams.state.lock().given.contains_key(&*adapter.name)
            && !leads_to(env.plan(), adapter, &adapter.name, MAX_DEPTH);
        if adapter.kind == "grpc" {
            self.real.validate(env)?;
            let message = self.message.as_ref().map_or(Ok("{}".into()), |message| env.render(message))?;
            env.forward_request(env.try_rewrite_request()?.map(|_| message.into())).await
        } else if is_given || matches!(&*adapter.kind, "dedupe" | "workers") {
            self.upstreams.answer(&adapter.name, &adapter.kind, &Outgoing::new(env.try_rewrite_request()?))
        } else {
            self.real.handle(env).await
        }
    }

    fn needs(&self) -> Vec<String> {
        self.real.needs()
    }

    fn is_read(&self) -> bool {
        self.real.is_read()
    }

    fn validate(&self, env: &Env) -> Result<()> {
        self.real.validate(env)
    }

    async fn undo(&self, env: &Env, request: Request) -> Result<Response> {
        match &*env.own_member()?.adapter.kind {
            "grpc" => env.forward_request(request).await,
            _ => self.real.undo(env, request).await,
        }
    }

    fn reports_failure(&self, answer: &Response) -> bool {
        self.real.reports_failure(answer)
    }

    fn other_names(&self, key: &str) -> Option<Vec<String>> {
        self.real.other_names(key)
    }
}
