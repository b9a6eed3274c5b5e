//! The console, in Chromium. Each script in `tests/peers/console` starts the gateways and upstreams that it needs.

use crate::peers::run_script;

fn browse(script: &str) {
    run_script("node", &format!("console/{script}.js"), &[env!("CARGO_BIN_EXE_tom").into()]);
}

#[test]
#[ignore = "needs chromium, and `npm ci` for playwright-core"]
fn the_console_shows_no_credential() {
    browse("secrets");
}

#[test]
#[ignore = "needs chromium and openssl, and `npm ci` for playwright-core"]
fn the_console_tells_how_hosts_and_adapters_stand() {
    browse("health");
}

#[test]
#[ignore = "needs chromium, and `npm ci` for playwright-core"]
fn a_link_opens_its_own_request_or_none() {
    browse("links");
}

#[test]
#[ignore = "needs chromium, and `npm ci` for playwright-core"]
fn the_console_explains_what_became_of_a_request() {
    browse("explanations");
}

#[test]
#[ignore = "needs chromium, and `npm ci` for playwright-core"]
fn try_it_sends_once_and_shows_the_newest_reply() {
    browse("sending");
}

#[test]
#[ignore = "needs chromium, and `npm ci` for playwright-core"]
fn the_console_edits_stubs_and_leaves_files_alone_until_a_save() {
    browse("stubs");
}

#[test]
#[ignore = "needs chromium, and `npm ci` for playwright-core"]
fn the_console_works_on_a_phone_and_by_keyboard() {
    browse("handling");
}

#[test]
#[ignore = "needs chromium, and `npm ci` for playwright-core"]
fn the_console_shows_pages_polls_and_nested_routes() {
    browse("composing");
}
