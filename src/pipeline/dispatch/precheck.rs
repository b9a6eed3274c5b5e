//! Refuses a request that some adapter could not make its call of, before any has fired.

use std::{pin::pin, sync::Arc, time::Duration};

use super::for_each;
use crate::{
    Env, Error, ErrorKind, Result,
    data::template::Reads,
    pipeline::{
        plan::{OutgoingBody, Program, Role},
        request::Exchange,
    },
    upstream::credentials::no_token_to_trade,
};

pub(super) async fn check_request(exchange: &Arc<Exchange>) -> Result<()> {
    let members = exchange.route.graph.members.iter().enumerate();
    let certain = members.filter(|(_, member)| member.role != Role::Shadow && !member.is_conditional);
    let lacks_token =
        exchange.route.graph.trades_token && exchange.identity.as_ref().is_none_or(|identity| identity.token.is_none());
    for (slot, member) in certain.clone() {
        let adapter = &member.adapter;
        check_reads(exchange, Some(slot), &adapter.reads)?;
        if let Some(target) = &adapter.target
            && (lacks_token || target.by.is_some())
            && !adapter.optional
        {
            let target = target.chosen_so_far(&Env::untimed(exchange, Some(slot)))?;
            if lacks_token && !target.any(&|one| !one.upstream.trades_token()) {
                return Err(no_token_to_trade());
            }
        }
        if !adapter.repeat.is_once() {
            for_each::check_request(exchange, slot)?;
        } else if adapter.has_code() && exchange.is_write() {
            for_each::validate(&Env::untimed(exchange, Some(slot)))?;
        }
    }
    check_reads(exchange, None, &exchange.route.merger.reads)?;
    for (slot, member) in certain {
        let adapter = &member.adapter;
        if let OutgoingBody::Program(program) = &adapter.rewrite.body
            && adapter.needs.is_empty()
            && adapter.repeat.is_once()
            && !adapter.optional
        {
            Box::pin(prepare_body(exchange, slot, program)).await?;
        }
    }
    Ok(())
}

fn check_reads(exchange: &Arc<Exchange>, slot: Option<usize>, reads: &Reads) -> Result<()> {
    for placeholder in &reads.of_request {
        // A capture is almost never unfit, and on a read no harm is done by finding out late.
        if !placeholder.is_capture() || exchange.is_write() {
            placeholder.check(&Env::untimed(exchange, slot))?;
        }
    }
    #[cfg(feature = "jq")]
    if reads.body_in_jq {
        Env::new(exchange, slot).body_for_jq()?;
    }
    if reads.form_in_jq {
        Env::untimed(exchange, slot).form()?;
    }
    Ok(())
}

/// Runs a `body_jq` that reads the request alone, and keeps what it gives.
async fn prepare_body(exchange: &Arc<Exchange>, slot: usize, program: &Program) -> Result<()> {
    let env = Env::new(exchange, Some(slot));
    match env.within(Duration::ZERO, pin!(program.run(&env, env.needed_data()))).await {
        Ok(body) => {
            exchange.slots.progress(slot).body = Some(body);
            Ok(())
        }
        Err(cause) if cause.kind() == ErrorKind::Other => {
            let why = format!("the body for `{}` cannot be built from this request", exchange.adapter(slot).name);
            Err(Error::bad_request(why).because(cause))
        }
        Err(error) => Err(error),
    }
}
