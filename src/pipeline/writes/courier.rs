//! The `Env` in which a job's call is made: its own request's while that lasts, and a stand-in afterwards.

use std::{sync::Arc, time::Duration};

use crate::{
    Env, Error, Identity, Json, Result,
    message::{headers::REQUEST_ID, peer::Peer},
    pipeline::{
        journal::{Job, JobKind, Journal},
        plan::{AdapterPlan, MergerPlan, Plan, Target},
        request::{CallState, Exchange, Inbound, RouteMatch, Undone},
    },
    upstream::Upstream,
};

pub(crate) enum Courier {
    /// The calls show in the request's record, and an adapter's code can still read the request.
    Live(Arc<Exchange>),
    Later(Arc<Plan>),
}

impl Courier {
    /// Each try has a deadline of its own, which counts from now.
    pub(super) fn env_for(&self, journal: &Journal, job: &Job) -> Result<Env> {
        let (mut env, write) = match self {
            Self::Live(exchange) => {
                let slot = exchange.route.graph.position(&job.adapter);
                let write = slot.and_then(|slot| exchange.slots.progress(slot).writes.get(&job.id).cloned());
                (Env::new(exchange, slot), write.unwrap_or_default())
            }
            Self::Later(plan) => (Env::new(&Arc::new(stand_in(plan, journal, job)?), Some(0)), Undone::default()),
        };
        env.item = write.item.clone();
        let mut call = match job.kind {
            JobKind::Undo => CallState { undoes: Some(write), ..CallState::default() },
            JobKind::Background => CallState { is_background: true, ..CallState::default() },
        };
        call.destination = Some(job.destination.clone());
        env.call = Some(Arc::new(call));
        Ok(env)
    }

    pub(super) fn note_undone(&self, job: &Job, failure: Option<&Error>) {
        const MAX_CAUSES: usize = 10;

        let Self::Live(exchange) = self else { return };
        let (JobKind::Undo, Some(slot)) = (job.kind, exchange.route.graph.position(&job.adapter)) else { return };
        let mut progress = exchange.slots.progress(slot);
        progress.undone = Some(failure.is_none() && progress.undone.unwrap_or(true));
        let undos = progress.undos.get_or_insert_default();
        undos.count += 1;
        if let Some(error) = failure {
            undos.failed += 1;
            if undos.causes.len() < MAX_CAUSES {
                undos.causes.push(format!("{} {}: {}", job.method, job.url, exchange.inbound.plan.shown_error(error)));
            }
        }
    }
}

/// A request with one adapter, which is as much of the job's own as the config still has.
fn stand_in(plan: &Arc<Plan>, journal: &Journal, job: &Job) -> Result<Exchange> {
    let run = journal.run();
    let mut adapter = AdapterPlan::bare(&job.adapter, Target::bare(upstream_of(plan, job)?));
    match (adapter_in(plan, &run.merger, &job.adapter), &job.destination.made_by) {
        (Some(known), Some(kind)) if known.kind == *kind => adapter.take_code_from(known),
        (_, Some(kind)) if job.kind == JobKind::Undo => {
            return Err(Error::config(format!(
                "the config no longer has this `{kind}` adapter, whose code makes the call"
            )));
        }
        _ => {}
    }
    let timeout = Duration::from_millis(job.destination.timeout_millis);
    let merger = Arc::new(MergerPlan::bare(&run.merger, Arc::new(adapter), timeout));
    let graph = merger.graph_with(Vec::new(), &http::Method::POST).map_err(Error::config)?;
    let (head, ()) = http::Request::post("/").header(REQUEST_ID, &run.request_id).body(())?.into_parts();
    let inbound = Inbound::new(plan.clone(), head, &Peer::default());
    let mut exchange = Exchange::new(inbound, RouteMatch::new(merger, Arc::new(graph)));
    exchange.is_observed = false;
    exchange.run_id = Box::<str>::from(&*run.id).into();
    if run.claims.is_some() || run.token.is_some() {
        let claims = run.claims.clone().unwrap_or_else(|| "{}".into());
        let mut identity = Identity::with_claims(Json::new(claims)?);
        identity.token = run.token.as_deref().map(Arc::from);
        exchange.identity = Some(identity);
    }
    Ok(exchange)
}

fn adapter_in<'p>(plan: &'p Plan, merger: &str, name: &str) -> Option<&'p AdapterPlan> {
    let mergers = plan.mergers.entries().iter().map(|(_, merger)| merger);
    let own = mergers.filter(|known| *known.name == *merger).flat_map(|known| &known.adapters);
    let free = plan.free_adapters.entries().iter().map(|(_, adapter)| adapter);
    own.chain(free).find(|adapter| *adapter.name == *name).map(|adapter| &**adapter)
}

/// The upstream of the same name, with its certificates and service tokens, or else the very hosts that were called.
fn upstream_of(plan: &Plan, job: &Job) -> Result<Arc<Upstream>> {
    let destination = &job.destination;
    if let Some(known) = plan.upstreams.iter().find(|upstream| upstream.name == destination.upstream) {
        return Ok(known.clone());
    }
    if destination.has_credentials {
        return Err(Error::config("the config no longer has the upstream whose token this call must bear"));
    }
    let make = || Upstream::of_urls(&destination.upstream, &destination.hosts, &plan.shared.background_tasks);
    plan.shared.registry.get_or_try(&format!("lost {:?}", destination.hosts), make).map_err(Error::config)
}
