//! Which upstream and host a call goes to, where its upstream has a choice.

use crate::{
    Env, Error, Result,
    pipeline::{
        journal::Destination,
        plan::{AdapterPlan, Target},
    },
    upstream::{Affinity, Host, Outgoing},
};

/// Gives the target with hosts, and tells the request which of them it wants.
pub(super) fn steer<'t>(
    env: &Env,
    adapter: &AdapterPlan,
    target: &'t Target,
    request: &mut Outgoing,
) -> Result<&'t Target> {
    if let Some(destination) = env.call.as_ref().and_then(|call| call.destination.as_ref()) {
        return steer_job(destination, target, request);
    }
    let chosen = target.chosen(env)?;
    if let Some(hash) = adapter.affinity(chosen, env)? {
        request.affinity = Affinity::Hash(hash);
    }
    Ok(chosen)
}

/// A job does not choose anew, since the values that it was chosen by may be gone.
fn steer_job<'t>(destination: &Destination, target: &'t Target, request: &mut Outgoing) -> Result<&'t Target> {
    let chosen = match target.choice() {
        Some(_) => find(target, &destination.upstream).ok_or_else(|| Error::other("the chosen upstream is gone"))?,
        None => target,
    };
    if let Some(index) = destination.written_to.as_ref().and_then(|url| chosen.upstream.place_of(url)) {
        request.affinity = Affinity::Host(index);
    } else if let Some(hash) = destination.affinity {
        request.affinity = Affinity::Hash(hash);
    }
    Ok(chosen)
}

/// Keeps the host that a write goes to by its value, for the write's undo.
pub(super) fn note_host(env: &Env, request: &Outgoing, host: &Host) {
    if request.affinity != Affinity::None
        && !request.is_read
        && !env.is_job()
        && let Some(call) = &env.call
    {
        *call.host.lock() = Some(host.address.url.clone());
    }
}

fn find<'t>(target: &'t Target, upstream: &str) -> Option<&'t Target> {
    match target.choice() {
        Some(by) => by.options().find_map(|option| find(option, upstream)),
        None => (target.upstream.name == upstream).then_some(target),
    }
}
