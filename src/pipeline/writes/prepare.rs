//! Turns an undo or a background call into a job, while the request that fills in its templates is still there.

use std::sync::Arc;

use crate::{
    Env, Error, Result,
    pipeline::{
        journal::{Destination, Job, JobKind, PreparedCall},
        plan::{AdapterPlan, Calls, Rewrite, Undo},
        request::{CallState, Undone},
    },
    upstream::tags::Stale,
};

/// From one template, which may hold a list.
const MAX_TAGS: usize = 1000;

/// The undo of the write that `env` is for. `answer` is that write's, if it has come.
pub(crate) fn undo(env: &Env, undo: &Undo, id: String, write: Undone) -> Result<Job> {
    let lacks_answer = undo.needs_answer && write.answer.is_none();
    let stale = stale(env, write.clone());
    let env = &after(env, write);
    let prepared = match lacks_answer {
        true => Err(Error::protocol("it reads the call's answer, and none came, so the write may stand")),
        false => undo.rewrite.apply(env).map(|request| {
            let (head, body) = request.into_parts();
            PreparedCall::new(&head, body.to_bytes().unwrap_or_default())
        }),
    };
    let adapter = &env.own_member()?.adapter;
    let mut job = job(env, JobKind::Undo, id, &undo.rewrite, prepared)?;
    job.stale = stale;
    job.fail_when = undo.fail_when.as_ref().map(|fail_when| fail_when.condition.text().into());
    if adapter.calls != Calls::Forwarded {
        job.destination.made_by = Some(adapter.kind.clone());
    }
    Ok(job)
}

/// `call` is what the adapter would have sent.
pub(crate) fn background(env: &Env, id: String, call: Result<PreparedCall>) -> Result<Job> {
    let adapter = &env.own_member()?.adapter;
    let mut job = job(env, JobKind::Background, id, &adapter.rewrite, call)?;
    job.stale = stale(env, Undone::default());
    if adapter.calls == Calls::Forwarded {
        job.fail_when = adapter.fail_when.as_ref().map(|fail_when| fail_when.condition.text().into());
    } else {
        job.destination.made_by = Some(adapter.kind.clone());
    }
    Ok(job)
}

fn job(env: &Env, kind: JobKind, id: String, rewrite: &Rewrite, call: Result<PreparedCall>) -> Result<Job> {
    let adapter = &env.own_member()?.adapter;
    let destination = destination(env, adapter, kind)?;
    let (method, target) = match &call {
        Ok(call) => (call.method.clone(), call.target.clone()),
        Err(_) => (rewrite.method_for(env).to_string(), rewrite.sketch(env)),
    };
    let host = destination.written_to.as_ref().or(destination.hosts.first()).map_or("", String::as_str);
    Ok(Job {
        id,
        kind,
        adapter: adapter.name.to_string(),
        method,
        url: [host, &env.plan().shown_target(&target)].concat(),
        destination,
        why: call.as_ref().err().map(Error::to_string),
        call: call.ok(),
        fail_when: None,
        format: adapter.reading.format,
        stale: Vec::new(),
        concurrency: adapter.repeat.each().map_or(1, |each| each.concurrency),
        is_write_in_doubt: false,
        may_be_gone: false,
        tries: 0,
        first_failed_at: None,
        next_try_at: Some(0),
        may_be_listed: false,
    })
}

/// What the write that `env` is for makes stale. A tag that cannot be filled in stands for all of its pattern.
pub(crate) fn stale(env: &Env, write: Undone) -> Vec<Stale> {
    let Some(member) = env.member().filter(|member| !member.adapter.tags.invalidated.is_empty()) else {
        return Vec::new();
    };
    let env = after(env, write);
    let mut stale = Vec::new();
    for template in &member.adapter.tags.invalidated {
        match env.render_each(template) {
            Ok(tags) if (1..=MAX_TAGS).contains(&tags.len()) => stale.extend(tags.iter().map(|tag| Stale::tag(tag))),
            _ => {
                let (start, end) = template.ends();
                stale.push(Stale::Pattern(start.into(), end.into()));
            }
        }
    }
    stale
}

/// An `Env` in which templates read the write's own answer under its adapter's name.
fn after(env: &Env, write: Undone) -> Env {
    let call = Arc::new(CallState { undoes: Some(write), ..CallState::default() });
    Env { call: Some(call), ..env.clone() }
}

/// A job's id is its run's, with its adapter's place and its item's.
pub(crate) fn job_id(env: &Env) -> String {
    let rank = env.item.as_ref().map_or(0, |item| item.rank);
    format!("{}-{}-{rank}", env.exchange.run_id(), env.slot.unwrap_or_default())
}

fn destination(env: &Env, adapter: &AdapterPlan, kind: JobKind) -> Result<Destination> {
    let whole = env.exchange.route.merger.timeout;
    let timeout = adapter.timeout_for(env).map_or(whole, |own| own.min(whole));
    let mut destination = Destination {
        upstream: String::new(),
        hosts: Vec::new(),
        has_credentials: false,
        timeout_millis: timeout.as_millis() as u64,
        made_by: None,
        affinity: None,
        written_to: None,
    };
    let Some(target) = &adapter.target else { return Ok(destination) };
    let target = target.chosen(env)?;
    let upstream = &target.upstream;
    destination.upstream = upstream.name.clone();
    destination.hosts = upstream.members.iter().map(|member| member.host.address.url.clone()).collect();
    destination.has_credentials = upstream.credentials.is_some();
    destination.affinity = adapter.affinity(target, env)?;
    if let Some(hash) = destination.affinity
        && kind == JobKind::Undo
    {
        destination.written_to = upstream.host_for(hash).map(|host| host.address.url.clone());
    }
    Ok(destination)
}
