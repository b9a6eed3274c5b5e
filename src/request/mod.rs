//! One request's state, from its arrival until its last adapter has ended.

mod arrival;
mod caching;
mod env;
mod exchange;
mod origin;
mod upgrade;
mod values;

pub use self::env::Env;
pub(crate) use self::{
    arrival::Arrival,
    caching::{Caching, make_private},
    env::{GRACE, Item},
    exchange::{Ending, Exchange, Progress, Upload},
    origin::Peer,
    upgrade::Upgrade,
};
