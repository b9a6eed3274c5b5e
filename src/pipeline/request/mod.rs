//! One request's state, from its arrival until its last adapter has ended.

mod env;
mod exchange;
mod inbound;
mod item;
#[cfg(feature = "jq")]
mod jq;
mod upgrade;
mod values;

pub use self::env::Env;
pub(crate) use self::{
    env::GRACE,
    exchange::{Completion, Exchange, Progress, Upload},
    inbound::Inbound,
    item::Item,
    upgrade::Upgrade,
};
