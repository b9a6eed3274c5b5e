//! What the process lends to everything above: threads, state that outlives a reload, and TLS.

pub(crate) mod cpu;
pub(crate) mod keep;
#[cfg(feature = "tls")]
pub(crate) mod tls;
pub(crate) mod turn;
