//! A merger's `idempotency`.

use std::{sync::Arc, time::Duration};

use http::Method;

use super::Context;
use crate::{
    Result,
    config::{self, Section, Switch},
    message::headers::{self, IDEMPOTENCY_KEY},
    pipeline::{plan::MergerPlan, routing::Matcher, stages::Idempotency},
};

const DEFAULT_TTL: Duration = Duration::from_secs(24 * 3600);

/// It is the last stage, so that every guard has passed before a reply is replayed.
pub(super) fn add(
    context: &Context<'_>,
    written: Option<&Switch<config::Idempotency>>,
    plan: &mut MergerPlan,
    matchers: &[Matcher],
    section: &Section<'_>,
) -> Result<()> {
    let config = match written {
        None | Some(Switch::Flag(false)) => return Ok(()),
        Some(Switch::Flag(true)) => &config::Idempotency::default(),
        Some(Switch::Value(config)) => config,
    };
    let is_own = section.has("idempotency");
    if plan.handler.streams() {
        let why = "a streamed reply cannot be stored, so it cannot be replayed";
        return if is_own { Err(section.mistake("idempotency", why)) } else { Ok(()) };
    }
    if may_write(plan, matchers) {
        warn(context, plan, section);
    } else if is_own {
        section.warn("idempotency", "this applies to writes, and the merger takes only reads");
    }
    let header = config.header.as_ref().map_or(IDEMPOTENCY_KEY, |header| header.0.clone());
    let ttl = config.ttl.as_ref().map_or(DEFAULT_TTL, |ttl| ttl.0);
    plan.key_header = Some(header.clone());
    plan.requires_key = config.required;
    plan.stages.push("idempotency", Arc::new(Idempotency { header, is_required: config.required, ttl }));
    Ok(())
}

fn may_write(plan: &MergerPlan, matchers: &[Matcher]) -> bool {
    let only_reads =
        |matcher: &Matcher| matcher.route.methods.as_ref().is_some_and(|all| all.iter().all(headers::is_read));
    !matchers.iter().all(only_reads) || plan.adapters.iter().any(|adapter| adapter.writes(&Method::GET))
}

fn warn(context: &Context<'_>, plan: &MergerPlan, section: &Section<'_>) {
    if !context.store.is_durable {
        section.warn("idempotency", "a restart forgets every key, unless a `[store]` has `path` or `redis`");
    }
    let members = plan.graph.iter().flat_map(|graph| &graph.members);
    let writers = members.filter(|member| member.is_foreground() && member.adapter.writes(&Method::POST));
    let (undoable, others): (Vec<_>, Vec<_>) = writers.partition(|member| member.adapter.undo.is_some());
    if let (Some(_), Some(other)) = (undoable.first(), others.first()) {
        let why = format!(
            "`{}` has no `undo`, though other writes have one; if it is in doubt they are undone, and it may stand alone",
            other.adapter.name
        );
        section.warn("idempotency", why);
    }
}
