//! `[server.errors]`, and a merger's `errors`.

use crate::support::*;

const CODES: &str = "[server.errors]\njq = '{code: .status}'\n";
const HIDING: &str = "[server.errors]\njq = '{code: .status}'\nupstream = 'problem'\n";

fn refusing() -> StubServer {
    upstream([any("/a")
        .status(429)
        .header("Retry-After", "7")
        .header("Location", "http://inner/")
        .body("a stack trace")])
}

#[test]
fn every_error_of_the_gateway_takes_the_format() {
    let guarded = says("guarded", "endpoint = 'GET /guarded'\nauth = 'users'");
    let up = upstream([any("/a").status(500)]);
    let tom = serve(&format!("{CODES}{}{guarded}{}", users(""), fan("", &[("a", "")])), &up);
    for (line, status) in [("GET /x", 502), ("GET /nowhere", 404), ("POST /guarded", 405), ("GET /guarded", 401)] {
        let reply = tom.send(line, &[], "");
        assert_eq!(reply.status, status);
        assert_eq!(reply.json(), json!({"code": status}));
        assert_eq!(reply.header("content-type"), "application/json");
    }
    assert_eq!(tom.get("/guarded").header("www-authenticate"), "Bearer");
}

#[test]
fn the_program_can_read_the_requests_head() {
    let tom = on_echo("[server.errors]\njq = '[$request.path, $request.headers[\"x-request-id\"]]'\n");
    assert_eq!(tom.get_with("/a", "X-Request-Id: r1").json(), json!(["/a", "r1"]));
}

#[test]
fn a_string_is_sent_bare_unless_the_type_is_json() {
    let tom = on_echo("[server.errors]\njq = '.title'\ncontent_type = 'text/plain'\n");
    assert_eq!(tom.get("/a").text(), "Not Found");
}

#[test]
fn the_problem_goes_as_it_is_if_the_program_fails() {
    for program in ["error", "empty", "last(repeat(1))"] {
        let reply = on_echo(&format!("[server.errors]\njq = '{program}'\n")).get("/a");
        assert_eq!(reply.header("content-type"), "application/problem+json", "{program}");
        assert_eq!(reply.json()["status"], 404, "{program}");
    }
}

#[test]
fn an_upstreams_refusal_is_relayed_by_default() {
    assert_eq!(serve(&format!("{CODES}{}", fan("", &[("a", "")])), &refusing()).get("/x").text(), "a stack trace");
}

#[test]
fn an_upstreams_refusal_can_be_kept_inside() {
    let up = refusing();
    let lookup = "require = { that = '.a.ok', needs = 'a' }";
    for (merger, adapter) in [("", ""), (lookup, "method = 'GET'"), ("kind = 'only'", "select = 'b'")] {
        let reply = serve(&format!("{HIDING}{}", fan(merger, &[("a", adapter)])), &up).get("/x");
        assert_eq!(reply.status, 429, "{merger}");
        assert_eq!(reply.json(), json!({"code": 429}), "{merger}");
        assert_eq!(reply.header("retry-after"), "7", "{merger}");
        assert_eq!(reply.header("location"), "", "{merger}");
    }
}

#[test]
fn on_status_and_a_pass_through_still_relay() {
    let up = refusing();
    for (merger, adapter) in [("", "on_status.429 = 'relay'"), ("kind = 'only'", ""), ("errors = false", "")] {
        let tom = serve(&format!("{HIDING}{}", fan(merger, &[("a", adapter)])), &up);
        assert_eq!(tom.get("/x").text(), "a stack trace", "{merger} {adapter}");
    }
}

#[test]
fn a_merger_keeps_the_servers_keys_that_it_does_not_set() {
    let up = refusing();
    let own_format = serve(&format!("{HIDING}{}", fan("errors.jq = '[.status]'", &[("a", "")])), &up);
    assert_eq!(own_format.get("/x").json(), json!([429]));
    let own_hiding = serve(&format!("{CODES}{}", fan("errors.upstream = 'problem'", &[("a", "")])), &up);
    assert_eq!(own_hiding.get("/x").json(), json!({"code": 429}));
}

#[test]
fn a_stored_failure_is_replayed_in_the_format() {
    let up = upstream([any("/a").status(500)]);
    let tom = serve(&format!("{CODES}{}", fan("idempotency = true", &[("a", "")])), &up);
    tom.send("POST /x", &["Idempotency-Key: k"], "{}");
    let replay = tom.send("POST /x", &["Idempotency-Key: k"], "{}");
    assert_eq!(replay.header("idempotent-replayed"), "true");
    assert_eq!(replay.json(), json!({"code": 502}));
}

#[test]
fn what_cannot_work_is_a_mistake() {
    assert_refused("[server.errors]\njq = '{'", &["server.errors.jq", "does not compile"]);
    assert_refused("[server.errors]\njq = '$request.jwt'", &["has only method, path"]);
    assert_refused("[server.errors]\ncontent_type = 'text/plain'", &["needs `jq`"]);
    assert_refused(&fan("errors.upstream = 'hide'", &[]), &["unknown value `hide`"]);
}

#[test]
fn openapi_gives_errors_their_own_type() {
    let config = format!("{HIDING}{}", fan("", &[("a", "")]));
    let (_, said) = Folder::new().env("UP", "localhost:1").with("gateway.toml", config).run("tom", "openapi");
    let api: Value = serde_json::from_str(&said).unwrap();
    let content = api["paths"]["/x"]["get"]["responses"]["default"]["content"].as_object().unwrap();
    assert_eq!(Vec::from_iter(content.keys()), ["application/json"]);
}
