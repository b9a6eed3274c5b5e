//! One request's state, from its arrival until its last adapter has ended.

mod arrival;
mod env;
mod exchange;
mod item;
#[cfg(feature = "jq")]
mod jq;
mod upgrade;
mod values;

pub use self::env::Env;
pub(crate) use self::{
    arrival::Arrival,
    env::GRACE,
    exchange::{Ending, Exchange, Progress, Upload},
    item::Item,
    upgrade::Upgrade,
};
