//! Mergers with `enabled = false`.

use crate::support::*;

fn routes() -> String {
    let beta = says("beta", "endpoint = 'GET /beta'\nauth = 'users'\nenabled = '${BETA:-false}'");
    users("") + &beta + &says("rest", "endpoint = 'GET /{*rest}'")
}

#[test]
fn it_answers_404_before_its_guard_and_keeps_its_requests() {
    let tom = on_echo(&routes());
    assert_eq!(tom.get("/beta").status, 404);
    assert_eq!(tom.get("/other").text(), "rest");
}

#[test]
fn its_methods_are_not_offered_to_a_request_with_another() {
    assert_eq!(on_echo(&says("beta", "endpoint = 'GET /beta'\nenabled = false")).post("/beta", "").status, 404);
}

#[test]
fn a_variable_enables_it() {
    let tom = Folder::new().env("BETA", true).serve(&routes(), &upstream([]), "");
    assert_eq!(tom.get_with("/beta", &caller(json!({}))).text(), "beta");
}

#[test]
fn explain_says_why_the_reply_would_be_404() {
    let (_, said) = Folder::new().with("gateway.toml", routes()).run("tom", "explain GET /beta");
    assert!(said.contains("404: the merger `beta` is not enabled"), "{said}");
}

#[test]
fn openapi_leaves_it_out() {
    let (_, said) = Folder::new().with("gateway.toml", routes()).run("tom", "openapi");
    assert!(said.contains("\"openapi\"") && !said.contains("/beta"), "{said}");
}

#[test]
fn its_mistakes_are_still_found() {
    assert_refused(&says("m", "route = '^/'\nenabled = false\nrequire = 'nothing_such'"), &["nothing_such"]);
}
