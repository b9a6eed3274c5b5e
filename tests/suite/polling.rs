//! `poll`.

use crate::support::*;

fn polled(keys: &str) -> String {
    fan("", &[("a", &format!("poll = {{ until = '.done', every = '10ms' }}\n{keys}"))])
}

/// Gives `first`, and from then on says that it is done.
fn done_after(first: Stub) -> StubServer {
    let done = any("/a").when_state("job", "done").json(&json!({ "done": true, "n": 2 }));
    upstream([first.when_state("job", "Started").then_state("job", "done"), done])
}

#[test]
fn the_answer_that_satisfies_the_condition_is_shaped_and_none_is_cached() {
    let up = done_after(any("/a").json(&json!({ "done": false, "n": 1 })));
    assert_eq!(serve(&polled("select = 'n'\ncache = '1h'"), &up).get("/x").json(), json!({ "a": 2 }));
}

#[test]
fn a_condition_that_never_holds_gives_504() {
    let up = upstream([any("/a").json(&json!({}))]);
    assert_eq!(serve(&polled("timeout = '200ms'"), &up).get("/x").status, 504);
}

#[test]
fn a_refusal_ends_the_poll() {
    assert_eq!(serve(&polled(""), &done_after(any("/a").status(404))).get("/x").status, 404);
}

#[test]
fn a_refusal_whose_body_is_data_is_polled_past() {
    let up = done_after(any("/a").status(404).json(&json!({})));
    assert_eq!(serve(&polled("on_status.404 = 'body'"), &up).get("/x").json()["a"]["n"], 2);
}

#[test]
fn fail_when_ends_the_poll() {
    let up = done_after(any("/a").json(&json!({ "lost": true })));
    assert_eq!(serve(&polled("fail_when = { that = '.lost', status = 410 }"), &up).get("/x").status, 410);
}

#[test]
fn a_clients_post_is_not_what_is_repeated() {
    let up = done_after(any("/a").json(&json!({})));
    serve(&polled(""), &up).post("/x", "{}");
    assert_eq!(calls(&up), ["GET /a", "GET /a"]);
}

#[test]
fn a_write_cannot_be_polled() {
    assert_refused(&polled("method = 'POST'"), &["for reads alone", "read = true"]);
}

#[test]
fn tom_test_counts_the_pauses_without_waiting() {
    let config = fan("timeout = '10h'", &[("a", "poll = { until = '.done', every = '1h' }")]);
    let test = "[[test]]\nname = 'stuck'\nrequest.path = '/x'\ngiven.a.json = {}\nexpect.status = 504\n";
    let folder = Folder::new().env("UP", "localhost:1").with("gateway.toml", config).with("gateway.test.toml", test);
    assert_eq!(folder.run("tom", "test").1, "ok: 1 passed\n");
}
