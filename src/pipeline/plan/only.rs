//! The roles under a merger that takes only one adapter's response.

use super::{
    AdapterPlan, Calls, StatusAction, Target,
    member::{Member, Role, in_dependency_order, position},
};
use crate::data::template::Reads;

/// The adapter that answers. The first `free_count` members are free-standing.
pub(super) fn choose(members: &[Member], free_count: usize, name: Option<&str>) -> Result<usize, String> {
    if let Some(name) = name {
        let unmatched = || format!("the route of the adapter `{name}` does not match this request");
        return position(members, name).ok_or_else(unmatched);
    }
    let may_answer = |slot: &usize| !members[*slot].hidden && !members[*slot].adapter.is_meant_as_shadow;
    let visible = |from: usize| (from..members.len()).filter(may_answer).collect::<Vec<_>>();
    match (&visible(free_count)[..], &visible(0)[..]) {
        ([sole], _) | ([], [sole]) => Ok(*sole),
        ([], []) => Err("there is no adapter to answer with".into()),
        _ => Err("there are several adapters, so `adapter` must name the one that answers".into()),
    }
}

/// Makes shadows of all that the reply does not need, and passes the chosen one through if nothing shapes it.
/// A write that may have to be taken back is among the `undoable`, and so is waited for.
pub(super) fn assign_roles(members: &mut [Member], chosen: usize, merger_reads: &Reads, undoable: &[usize]) {
    let mut wanted = vec![chosen];
    for (slot, member) in members.iter().enumerate() {
        let is_wanted =
            merger_reads.awaits(&member.adapter.name) || undoable.contains(&slot) || member.role == Role::Background;
        if slot != chosen && is_wanted {
            wanted.push(slot);
        }
    }
    let mut next = 0;
    while let Some(&slot) = wanted.get(next) {
        for &other in members[slot].joiners.iter().chain(&members[slot].needs) {
            if !wanted.contains(&other) {
                wanted.push(other);
            }
        }
        next += 1;
    }
    for (slot, member) in members.iter_mut().enumerate() {
        member.hidden = slot != chosen;
        if !wanted.contains(&slot) {
            member.role = Role::Shadow;
        }
    }
    if is_unshaped(&members[chosen]) {
        members[chosen].role = Role::PassThrough;
        members[chosen].streams = !is_body_read(&members[chosen].adapter, members, merger_reads);
        keep_connections_free(members, chosen);
    }
}

/// A streamed response holds its connection until the reply is sent, so under `max_connections` it must come last.
/// If it cannot, it is buffered.
fn keep_connections_free(members: &mut [Member], chosen: usize) {
    let is_limited = |member: &Member| member.adapter.target.as_ref().is_some_and(Target::has_connection_limit);
    if !members[chosen].streams || !is_limited(&members[chosen]) {
        return;
    }
    let is_rival = |slot: &usize| *slot != chosen && members[*slot].is_foreground() && is_limited(&members[*slot]);
    let rivals: Vec<usize> = (0..members.len()).filter(is_rival).collect();
    let waits_for_chosen = in_dependency_order(members, rivals.iter().copied()).contains(&chosen);
    if waits_for_chosen || (members[chosen].precedes_rules && !rivals.is_empty()) {
        members[chosen].streams = false;
        return;
    }
    for &rival in &rivals {
        members[rival].is_awaited = true;
    }
    members[chosen].follows = rivals;
}

fn is_unshaped(member: &Member) -> bool {
    let adapter = &member.adapter;
    let reports = adapter.on_status.0.iter().any(|(_, action)| matches!(action, StatusAction::Report(_)));
    adapter.reading.is_plain()
        && adapter.calls != Calls::Translated
        && !reports
        && adapter.repeat.is_once()
        && adapter.rereading.is_none()
        && member.joiners.is_empty()
}

fn is_body_read(adapter: &AdapterPlan, members: &[Member], merger_reads: &Reads) -> bool {
    merger_reads.adapters.contains(&adapter.name)
        || members.iter().any(|other| other.adapter.reads.adapters.contains(&adapter.name))
        || adapter.fail_when.is_some()
        || adapter.tags.reads_answer
        || adapter.undo.as_ref().is_some_and(|undo| undo.needs_answer)
}
