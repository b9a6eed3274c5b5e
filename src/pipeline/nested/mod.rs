//! Requests that the gateway makes to itself. They pass their merger's stages as a client's do, but no socket.

mod caller;
pub(crate) mod route;
#[cfg(feature = "mcp")]
pub(super) mod tool;
mod walk;
