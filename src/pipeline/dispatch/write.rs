//! A request that writes. It is carried out whole, even if its client leaves, until the drain runs out.

use std::{pin::pin, sync::Arc};

use super::{conclusion, fan_out::fan_out};
use crate::{
    Env, Error, ErrorKind, Response, Result,
    pipeline::{admission, journal::Journal, request::Exchange},
};

pub(super) async fn carry_out(env: Env) -> Result<Response> {
    let exchange = &env.exchange;
    if exchange.journal.get().is_none() && !exchange.route.graph.needs_journal {
        let result = unless_cut_off(exchange, fan_out(exchange)).await;
        return admission::pass_out(&env, result).await;
    }
    Box::pin(with_journal(&env)).await
}

async fn with_journal(env: &Env) -> Result<Response> {
    let exchange = &env.exchange;
    let plan = env.plan();
    let _is_open = plan.shared.open_writes.token();
    let journal = exchange.journal.get_or_init(|| Arc::new(Journal::new(plan.store.vault.clone(), exchange.new_run())));
    journal
        .holding(async {
            let result = unless_cut_off(exchange, fan_out(exchange)).await;
            let mut concluding = pin!(conclusion::conclude(env, journal, result));
            tokio::select! {
                biased;
                result = &mut concluding => return result,
                () = plan.shared.cut_off.local().notified() => exchange.log_cut_off(),
            }
            concluding.await
        })
        .await
}

async fn unless_cut_off(exchange: &Exchange, work: impl Future<Output = Result<Response>>) -> Result<Response> {
    tokio::select! {
        biased;
        result = work => result,
        () = exchange.inbound.plan.shared.cut_off.local().notified() => {
            exchange.log_cut_off();
            Err(Error::new(ErrorKind::Unavailable, "the gateway is shutting down"))
        }
    }
}
