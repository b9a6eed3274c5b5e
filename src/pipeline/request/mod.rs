//! One request's state, from its arrival until its last adapter has ended.

mod call;
mod env;
mod error_response;
mod exchange;
mod form;
mod inbound;
mod item;
#[cfg(feature = "jq")]
mod jq;
mod memory;
mod nesting;
mod own_cookies;
mod page;
mod payload;
mod record;
mod route;
mod slots;
mod timer;
mod traces;
mod upgrade;
mod values;

pub use self::env::Env;
pub(crate) use self::{
    call::{CallState, ResponseHead, Undone},
    env::GRACE,
    exchange::{Exchange, Nesting},
    inbound::Inbound,
    item::{Item, Lookups},
    page::{Page, Place},
    payload::Payload,
    route::RouteMatch,
    slots::{Completion, Slots},
    traces::Traces,
    upgrade::Upgrade,
};
