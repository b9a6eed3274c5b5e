//! `tom test`: requests through the real pipeline, with the upstreams' answers given.

mod compare;
mod file;
mod junit;
mod upstreams;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use self::{
    compare::Message,
    file::Test,
    upstreams::{TestState, Upstreams},
};
use super::{print, report};
use crate::{
    Body, Builder, Error, RequestRecord, Result,
    config::Origin,
    message::peer::Peer,
    pipeline::{self, plan::Plan},
};

const DEFAULT_FILE: &str = "gateway.test.toml";

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The test files [default: gateway.test.toml, beside the config]
    #[arg(value_name = "TESTS")]
    files: Vec<PathBuf>,
    /// Also writes the results as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
}

struct Outcome {
    name: String,
    place: String,
    took: Duration,
    differences: Vec<String>,
}

/// The test file that goes with a config.
pub(super) fn file_beside(config: &Path) -> PathBuf {
    config.with_extension("test.toml")
}

pub(super) fn run(mut builder: Builder, arguments: Arguments) -> Result<()> {
    let upstreams = Arc::new(Upstreams::default());
    upstreams.install(&mut builder.definition);
    let plan = Arc::new(Plan { observers: vec![upstreams.clone()], ..builder.compile()? });
    let files = if arguments.files.is_empty() { vec![default_file(&builder)?] } else { arguments.files };
    let names: indexmap::IndexSet<_> = plan.adapters().map(|adapter| &*adapter.name).collect();
    let names = Vec::from_iter(names);
    let files = files
        .iter()
        .map(|path| Ok((path.display().to_string(), file::read(path, &names)?)))
        .collect::<Result<Vec<_>>>()?;
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    // Under a simulation the store is in memory, whatever the config names. Background calls are kept in it.
    runtime.block_on(plan.store.vault.open(&[]))?;
    let run_all =
        |tests: Vec<Test>| tests.into_iter().map(|test| runtime.block_on(run_one(&plan, &upstreams, test))).collect();
    let results: Vec<(String, Vec<Outcome>)> = files.into_iter().map(|(name, tests)| (name, run_all(tests))).collect();
    runtime.shutdown_background();
    let summary = summarise(results.iter().flat_map(|(_, outcomes)| outcomes));
    if let Some(path) = &arguments.junit {
        let written = path
            .parent()
            .map_or(Ok(()), std::fs::create_dir_all)
            .and_then(|()| std::fs::write(path, junit::report(&results)));
        written.map_err(|cause| Error::config(format!("cannot write {}: {cause}", path.display())))?;
    }
    summary
}

fn default_file(builder: &Builder) -> Result<PathBuf> {
    let beside = match &builder.definition.origin {
        Some(Origin::File(config)) => vec![file_beside(config), config.with_file_name(DEFAULT_FILE)],
        _ => Vec::new(),
    };
    let found = beside.into_iter().chain([DEFAULT_FILE.into()]).find(|path| path.exists());
    found.ok_or_else(|| Error::config(format!("there is no test to run: write {DEFAULT_FILE}, or name another file")))
}

fn summarise<'a>(outcomes: impl Iterator<Item = &'a Outcome>) -> Result<()> {
    let (passed, failed): (Vec<_>, Vec<_>) = outcomes.partition(|outcome| outcome.differences.is_empty());
    let plain = |text: &str| text.replace(char::is_control, " ");
    for outcome in &failed {
        print(format_args!("FAILED {} ({})\n", plain(&outcome.name), outcome.place));
        for line in &outcome.differences {
            print(format_args!("  {}\n", plain(line)));
        }
    }
    match (passed.len(), failed.len()) {
        (0, 0) => Err(Error::config("there is no test to run: each starts with a line [[test]]")),
        (passed, 0) => {
            print(format_args!("ok: {passed} passed\n"));
            Ok(())
        }
        (passed, failed) => Err(Error::config(format!("{failed} failed, {passed} passed"))),
    }
}

async fn run_one(plan: &Arc<Plan>, upstreams: &Upstreams, test: Test) -> Outcome {
    let began = Instant::now();
    let (head, body) = test.request.into_parts();
    *upstreams.state.lock() = TestState { claims: test.claims, given: test.given, ..TestState::default() };
    let is_routed = !plan.is_heartbeat(&head.method, &head.uri) && plan.reply_layers.preflight(&head).is_none();
    let peer = Peer::new(Some(([127, 0, 0, 1], 0).into()));
    let (reply, body) =
        pipeline::handle(plan.clone(), http::Request::from_parts(head, Body::from(body)), &peer).await.0.into_parts();
    let body = body.read(plan.server.max_response.0).await;
    if is_routed {
        _ = tokio::time::timeout(plan.server.timeout.0, upstreams.ended.notified()).await;
    }
    let state = std::mem::take(&mut *upstreams.state.lock());
    warn_of_idle_givens(&state, &test.place);
    let mut differences = Vec::from_iter(state.faults);
    let is_unrouted = state.record.as_ref().is_some_and(|record| record.merger.is_none());
    if is_unrouted && state.given.values().flatten().any(|given| given.status == reply.status) {
        differences.push(format!("no merger took the request, so its {} is not the one given", reply.status.as_u16()));
    }
    differences.extend(match body {
        Ok(body) => test.expect.differences(&Message {
            status: reply.status,
            headers: reply.headers,
            body,
            ..Message::default()
        }),
        Err(error) => vec![format!("the reply broke off: {error}")],
    });
    for (adapter, expected) in &test.calls {
        let made: Vec<_> = state.calls.iter().filter(|(name, _)| **name == **adapter).map(|(_, call)| call).collect();
        differences.extend(compare::call_differences(adapter, expected, &made));
    }
    if let Some(cause) = state.record.and_then(|record| record.error.clone())
        && !differences.is_empty()
    {
        differences.push(format!("the cause: {cause}"));
    }
    Outcome { name: test.name, place: test.place, took: began.elapsed(), differences }
}

/// Such a test may pass without showing what its name says, such as that an outage is survived.
fn warn_of_idle_givens(state: &TestState, place: &str) {
    let Some(record) = &state.record else { return };
    let Some(merger) = &record.merger else { return };
    // A request that is refused before its adapters are chosen has none in its record.
    if record.adapters.is_empty() && record.error.is_some() {
        return;
    }
    for name in state.given.keys() {
        if !has_adapter(record, name) {
            let why = format!("the merger `{merger}`, which took the request, has no such adapter");
            report::note(format_args!("warning: {place}: `given.{name}` has no effect: {why}"));
        }
    }
}

fn has_adapter(record: &RequestRecord, name: &str) -> bool {
    record.adapters.iter().any(|adapter| *adapter.name == *name)
        || record.routes.iter().any(|nested| has_adapter(&nested.request, name))
}
