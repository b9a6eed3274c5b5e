//! The adapters of one request, and the part that each plays.

use std::sync::Arc;

use http::{HeaderName, HeaderValue, Method};

use super::{
    AdapterPlan, Calls, Target,
    member::{Member, Role, in_dependency_order, position},
    only,
};
use crate::{Mode, data::template::Reads, message::headers};

pub(crate) struct AdapterGraph {
    /// Free-standing adapters, then the merger's own, in written order.
    pub(crate) members: Vec<Member>,
    /// `Adapters-Used` when all of them fire.
    pub(crate) all_names: Option<HeaderValue>,
    /// The headers that templates read.
    pub(crate) vary: Vec<HeaderName>,
    /// Under `only`, the adapter that answers.
    pub(crate) chosen: Option<usize>,
    pub(crate) is_pass_through: bool,
    /// The response that is passed through is one that a rule reads.
    pub(crate) passes_lookup_through: bool,
    /// The client's body can go up as it arrives.
    pub(crate) can_stream_request: bool,
    /// A shadow, a retry or a recording wants the body too, so it is streamed only past `max_body`.
    pub(crate) reuses_request: bool,
    pub(crate) has_shadows: bool,
    /// An adapter writes or is a background call, whatever the client's method.
    pub(crate) writes: bool,
    /// No adapter writes, whatever the client's method, and some `read = true` says so.
    pub(crate) only_reads: bool,
    /// Some rule needs an adapter's data.
    pub(crate) has_late_rules: bool,
    /// Something reads a response's status or headers.
    pub(crate) keeps_heads: bool,
    /// The adapters with an `undo`, each before those that it needs.
    pub(crate) undo_order: Vec<usize>,
    /// A write of this request may leave calls to make after it has ended.
    pub(crate) needs_journal: bool,
    /// Some upstream exchanges the caller's token, which must therefore be kept.
    pub(crate) trades_token: bool,
    /// Some adapter calls one of the gateway's own routes.
    pub(crate) calls_routes: bool,
}

/// What a graph is made from, besides the free-standing adapters that match a request.
#[derive(Clone, Copy)]
pub(crate) struct Outline<'a> {
    pub(crate) own: &'a [Arc<AdapterPlan>],
    pub(crate) mode: &'a Mode,
    /// What the merger's own templates and rules read.
    pub(crate) reads: &'a Reads,
    pub(crate) rule_needs: &'a [Arc<str>],
    /// The client's, which decides whether a free-standing adapter writes.
    pub(crate) method: &'a Method,
}

impl AdapterGraph {
    pub(crate) fn new(free: Vec<Arc<AdapterPlan>>, outline: Outline<'_>) -> Result<Self, String> {
        let free_count = free.len();
        let mut adapters = free;
        adapters.extend_from_slice(outline.own);
        let mut members = link(&adapters, outline.reads)?;
        check_background(&members, outline)?;
        mark_rule_needs(&mut members, outline.rule_needs)?;
        if let Mode::Only(name) = outline.mode {
            let chosen = only::choose(&members, free_count, name.as_deref())?;
            let is_undoable = |adapter: &AdapterPlan| adapter.undo.is_some() && adapter.writes(outline.method);
            let undoable: Vec<_> = (0..free_count).filter(|slot| is_undoable(&adapters[*slot])).collect();
            only::assign_roles(&mut members, chosen, outline.reads, &undoable);
            return Ok(Self { chosen: Some(chosen), ..Self::of(members, outline.reads) });
        }
        Ok(Self::of(members, outline.reads))
    }

    /// Works out once what the request's walk would otherwise ask of the members each time.
    fn of(members: Vec<Member>, merger_reads: &Reads) -> Self {
        let passed = members.iter().find(|member| member.role == Role::PassThrough);
        let counted = || members.iter().filter(|member| member.role != Role::Shadow);
        let reads = || counted().map(|member| &member.adapter.reads).chain([merger_reads]);
        let is_sole_reader = |member: &Member| {
            let is_unexamined = member.adapter.when.is_none() && !member.precedes_rules;
            member.adapter.handler.streams_request() && is_unexamined && counted().count() == 1
        };
        let keeps_request = |member: &Member| {
            member.adapter.is_read || member.adapter.target.as_ref().is_some_and(Target::keeps_request)
        };
        let writes = counted().any(|member| member.adapter.writes(&Method::GET));
        let has_background = members.iter().any(|member| member.role == Role::Background);
        let named = members.iter().filter(|member| member.role != Role::Background);
        let has_shadows = counted().count() < members.len();
        Self {
            all_names: headers::joined(named.map(|member| &*member.adapter.name), ","),
            vary: reads().flat_map(|reads| reads.headers.iter().cloned()).collect(),
            chosen: None,
            is_pass_through: passed.is_some(),
            passes_lookup_through: passed.is_some_and(|member| member.precedes_rules),
            can_stream_request: passed.is_some_and(is_sole_reader) && !reads().any(|reads| reads.body),
            reuses_request: has_shadows || counted().any(keeps_request),
            has_shadows,
            writes: writes || has_background,
            only_reads: !writes
                && counted().all(|member| member.adapter.states_its_effect())
                && counted().any(|member| member.adapter.is_read),
            has_late_rules: members.iter().any(|member| member.precedes_rules),
            keeps_heads: merger_reads.any_response || members.iter().any(|member| member.adapter.reads.any_response),
            needs_journal: has_background || counted().any(|member| member.adapter.undo.is_some()),
            trades_token: members.iter().any(|member| member.adapter.trades_token()),
            calls_routes: members.iter().any(|member| member.adapter.calls == Calls::Route),
            undo_order: undo_order(&members),
            members,
        }
    }

    /// An adapter that would write even for a client's GET. A shadow counts too.
    pub(crate) fn writer(&self) -> Option<&AdapterPlan> {
        let mut adapters = self.members.iter().map(|member| &*member.adapter);
        adapters.find(|adapter| adapter.is_background || adapter.writes(&Method::GET))
    }

    /// The places of those that the reply waits for.
    pub(crate) fn foreground_slots(&self) -> impl Iterator<Item = usize> {
        (0..self.members.len()).filter(|slot| self.members[*slot].is_foreground())
    }

    pub(crate) fn slots_of(&self, role: Role) -> impl Iterator<Item = usize> {
        (0..self.members.len()).filter(move |slot| self.members[*slot].role == role)
    }

    pub(crate) fn position(&self, name: &str) -> Option<usize> {
        position(&self.members, name)
    }
}

/// Resolves needs to positions.
fn link(adapters: &[Arc<AdapterPlan>], merger_reads: &Reads) -> Result<Vec<Member>, String> {
    let position = |name: &Arc<str>| adapters.iter().position(|adapter| adapter.name == *name);
    let mut members = Vec::with_capacity(adapters.len());
    for adapter in adapters {
        let mut needs = Vec::with_capacity(adapter.needs.len());
        for need in &adapter.needs {
            let absent = || format!("`{}` needs `{need}`, whose route does not match this request", adapter.name);
            needs.push(position(need).ok_or_else(absent)?);
        }
        let mut member = Member::new(adapter.clone(), needs);
        member.is_awaited = merger_reads.awaits(&adapter.name);
        members.push(member);
    }
    if members.iter().all(|member| member.needs.is_empty()) {
        return Ok(members);
    }
    for slot in in_dependency_order(&members, 0..members.len()) {
        members[slot].is_awaited = true;
        members[slot].is_conditional |= members[slot].needs.iter().any(|&need| members[need].is_conditional);
        if let Some((name, ..)) = adapters[slot].repeat.join()
            && let Some(source) = position(name)
        {
            members[slot].hidden = true;
            members[source].joiners.push(slot);
        }
    }
    Ok(members)
}

fn check_background(members: &[Member], outline: Outline<'_>) -> Result<(), String> {
    for (slot, member) in members.iter().enumerate().filter(|(_, member)| member.role == Role::Background) {
        let name = &member.adapter.name;
        let is_chosen = matches!(outline.mode, Mode::Only(Some(chosen)) if **chosen == **name);
        if is_chosen || outline.reads.awaits(name) || members.iter().any(|other| other.needs.contains(&slot)) {
            return Err(format!(
                "`{name}` is a background call, which is made after the reply, so nothing can need it"
            ));
        }
    }
    Ok(())
}

fn mark_rule_needs(members: &mut [Member], needs: &[Arc<str>]) -> Result<(), String> {
    let mut slots = Vec::with_capacity(needs.len());
    for need in needs {
        let absent = || format!("a rule needs `{need}`, which does not fire for this request");
        slots.push(position(members, need).ok_or_else(absent)?);
    }
    for slot in in_dependency_order(members, slots) {
        members[slot].precedes_rules = true;
    }
    Ok(())
}

fn undo_order(members: &[Member]) -> Vec<usize> {
    let mut order = in_dependency_order(members, 0..members.len());
    order.retain(|slot| members[*slot].adapter.undo.is_some() && members[*slot].is_foreground());
    order.reverse();
    order
}
