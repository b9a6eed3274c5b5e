//! Fires a request's adapters, and hands their responses to its merger.

mod accept;
mod adapter;
mod background;
mod batch;
mod call;
mod conclusion;
mod detached;
mod fan_out;
mod for_each;
mod journaled;
mod many_calls;
mod pages;
mod poll;
mod precheck;
mod reply;
pub(crate) mod rules;
mod uncancellable;
mod write;

use self::uncancellable::Uncancellable;
use super::admission;
use crate::{Env, Response, Result};

pub(crate) use self::reply::finish;

pub(crate) async fn dispatch(env: &Env) -> Result<Response> {
    let exchange = &env.exchange;
    if exchange.is_write() {
        let work = Some(Box::pin(write::carry_out(env.clone())));
        return Uncancellable { work, tasks: &exchange.inbound.plan.shared.background_tasks }.await;
    }
    let reply = fan_out::fan_out(exchange).await;
    if exchange.reply.stages_passed() == 0 { reply } else { Box::pin(admission::pass_out(env, reply)).await }
}
