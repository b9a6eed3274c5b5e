//! WireMock's surface, the additions to it, and record and replay.

mod admin;
mod answers;
mod files;
mod launching;
mod recording;
mod webhooks;
mod wire;

use crate::support::*;

fn standalone(folder: Folder, flags: &str) -> Tom {
    folder.start(&format!("stub --port 0 {flags}"))
}

fn with(stubs: Value) -> StubServer {
    let server = upstream([]);
    server.add_text(&stubs.to_string()).unwrap();
    server
}
