//! Whether anything will read the headers of a call's answer. Whatever comes to read them must be named here.

use crate::{
    Env,
    pipeline::plan::{Member, Role, Target},
    upstream::{AnswerHeaders, Outgoing},
};

pub(super) fn wanted(env: &Env, member: &Member, target: &Target, request: &Outgoing) -> AnswerHeaders {
    let adapter = &member.adapter;
    let route = &env.exchange.route;
    let is_plain_read = member.role == Role::Composed && env.call.is_none() && request.head.method.is_safe();
    let is_read_by_adapter = adapter.has_code() || !adapter.on_status.0.is_empty();
    let is_read_by_merger = env.item.is_none() && route.merger.handler.reads_headers();
    let is_read_by_config = route.graph.keeps_heads || !route.merger.relay_headers.is_empty();
    let is_kept = target.any(&|one| one.has_cache() || one.recorder.is_some()) || env.plan().inspects();
    if is_plain_read && !(is_read_by_adapter || is_read_by_merger || is_read_by_config || is_kept) {
        AnswerHeaders::OfData
    } else {
        AnswerHeaders::All
    }
}
