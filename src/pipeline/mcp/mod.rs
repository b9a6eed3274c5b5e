//! Routes as the tools of a Model Context Protocol server, over Streamable HTTP and with no sessions.

mod entrance;
mod message;
mod server;
mod tool;

pub(crate) use self::{
    entrance::{Entrance, Metadata, Resource},
    server::Server,
    tool::{Argument, Place, Tool},
};
