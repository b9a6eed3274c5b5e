//! `route` adapters, and `internal` mergers.

use crate::support::*;

/// A merger on `GET /part`, whose adapter `a` calls `/a`.
fn part(keys: &str) -> String {
    format!("[mergers.part]\nendpoint = 'GET /part'\n{keys}\nadapters.a = {{ host = '${{UP}}', path = '/a' }}\n")
}

/// A merger on `/x`, whose adapter `part` calls the route at `path`.
fn outer(merger: &str, path: &str, keys: &str) -> String {
    fan(merger, &[("part", &format!("kind = 'route'\npath = '{path}'\n{keys}"))])
}

fn calling(name: &str, endpoint: &str, keys: &str) -> String {
    format!("[mergers.{name}]\nendpoint = 'GET {endpoint}'\nadapters.next = {{ kind = 'route', {keys} }}\n")
}

fn said_by(config: &str, command: &str) -> String {
    Folder::new().env("UP", "localhost:1").with("gateway.toml", config).run("tom", command).1
}

#[test]
fn a_routes_reply_is_shaped_like_any_answer() {
    let tom = on_echo(&(part("") + &outer("", "/part", "select = 'a'")));
    assert_eq!(tom.get("/x").json(), json!({ "part": "/a" }));
}

#[test]
fn a_route_is_read_with_get_whatever_the_clients_method() {
    let up = upstream([echo()]);
    serve(&(part("") + &outer("", "/part", "")), &up).post("/x", "{}");
    assert_eq!(calls(&up), ["GET /a"]);
}

#[test]
fn an_internal_merger_answers_only_route_adapters() {
    let tom = on_echo(&(part("internal = true") + &outer("", "/part", "")));
    assert_eq!(tom.get("/x").json(), json!({ "part": { "a": "/a" } }));
    assert_eq!(tom.get("/part").status, 404);
    assert_eq!(tom.post("/part", "").status, 404);
}

#[test]
fn a_clients_request_passes_an_internal_merger_by() {
    let tom = on_echo(&(part("internal = true") + &says("rest", "endpoint = 'GET /{*rest}'")));
    assert_eq!(tom.get("/part").text(), "rest");
}

#[test]
fn the_routes_guard_judges_the_caller() {
    let tom = on_echo(&(users("") + &part("auth = 'users'\nroles = 'staff'") + &outer("", "/part", "")));
    assert_eq!(tom.get("/x").status, 401);
    assert_eq!(tom.get_with("/x", &caller(json!({}))).status, 403);
    let reply = tom.get_with("/x", &caller(json!({ "roles": ["staff"] })));
    assert_eq!(reply.status, 200);
    assert_eq!(reply.header("cache-control"), "private");
}

#[test]
fn an_adapters_headers_cannot_change_the_caller() {
    let header = caller(json!({})).replace(": ", " = '") + "'";
    let tom = on_echo(&(users("") + &part("auth = 'users'") + &outer("", "/part", &format!("headers.{header}"))));
    assert_eq!(tom.get("/x").status, 401);
}

#[test]
fn a_token_in_the_query_counts_inside_too() {
    let target = format!("/x?token={}", Signer::secret().token(None, json!({})));
    for keys in ["", "auth = 'users'"] {
        let tom = on_echo(&(users("query = 'token'") + &part("auth = 'users'") + &outer(keys, "/part", "")));
        assert_eq!(tom.get(&target).status, 200, "{keys}");
    }
}

const KEYS: &str = "[auth.keys]\nkind = 'api_key'\nkeys = 'k'\n";

#[test]
fn an_api_key_reaches_the_routes_guard_and_no_upstream() {
    for keys in ["", "auth = 'keys'"] {
        let up = upstream([echo()]);
        let tom = serve(&format!("{KEYS}{}{}", part(keys), outer("auth = 'keys'", "/part", "")), &up);
        assert_eq!(tom.get_with("/x", "X-Api-Key: k").status, 200);
        assert!(!up.requests()[0].headers().contains_key("x-api-key"), "{keys}");
    }
}

#[test]
fn another_site_cannot_write_with_what_a_cookie_reads() {
    let adapters = [("me", "kind = 'route'\npath = '/part'"), ("pay", "body = { as = '{me.a}' }")];
    let tom = on_echo(&(users("cookie = 's'") + &part("auth = 'users'") + &fan("", &adapters)));
    let cookie = format!("Cookie: s={}", Signer::secret().token(None, json!({})));
    assert_eq!(tom.send("POST /x", &[&cookie, "Origin: https://other.example"], "").status, 403);
    assert_eq!(tom.send("POST /x", &[&cookie, "Sec-Fetch-Site: same-origin"], "").status, 200);
}

#[test]
fn the_routes_limits_hold() {
    let tom = on_echo(&(part("rate_limit = { requests = 1, per = '1h' }") + &outer("", "/part", "")));
    assert_eq!([(); 2].map(|()| tom.get("/x").status), [200, 429]);
}

#[test]
fn the_route_sees_the_clients_address() {
    let tom = on_echo(&(part("deny_ips = '127.0.0.0/8'") + &outer("", "/part", "")));
    assert_eq!(tom.get("/x").json()["detail"], "this route is closed to the client's address");
}

#[test]
fn on_status_judges_a_refusal_by_the_route() {
    let tom = on_echo(&(users("") + &part("auth = 'users'") + &outer("", "/part", "on_status.401 = 'null'")));
    assert_eq!(tom.get("/x").json(), json!({ "part": null }));
}

#[test]
fn a_failure_inside_takes_the_outer_routes_format() {
    let up = upstream([any("/a").status(409).body("a stack trace")]);
    let config = part("errors.upstream = 'problem'") + &outer("errors.jq = '{code: .status}'", "/part", "");
    assert_eq!(serve(&config, &up).get("/x").json(), json!({ "code": 409 }));
}

#[test]
fn a_route_is_part_of_the_same_run() {
    let inner = "mergers.part = { endpoint = 'GET /part', kind = 'static', body = { run = '{run}' } }\n";
    let reply = on_echo(&format!("{inner}{}", outer("headers.X-Run = '{run}'", "/part", ""))).get("/x");
    assert_eq!(reply.json()["part"]["run"], reply.header("x-run"));
}

#[test]
fn a_route_can_be_read_page_by_page() {
    let up = upstream([any("/a").with_query("p", "1").body("[1]"), any("/a").with_query("p", "2").body("[]")]);
    let inner = part("").replace("path = '/a'", "path = '/a?p={query.p}'");
    let tom = serve(&(inner + &outer("", "/part", "paginate = { items = 'a', page = 'p' }")), &up);
    assert_eq!(tom.get("/x").json(), json!({ "part": [1] }));
}

#[test]
fn a_timeout_inside_is_a_timeout_outside() {
    let up = upstream([any("/a").delay(FOREVER)]);
    assert_eq!(serve(&(part("timeout = '50ms'") + &outer("", "/part", "")), &up).get("/x").status, 504);
}

#[test]
fn the_routes_fallback_gets_through_before_the_outer_timeout() {
    let up = upstream([any("/a").delay(FOREVER)]);
    let inner = part("").replace("path = '/a'", "path = '/a', fallback = 0");
    let tom = serve(&(inner + &outer("timeout = '200ms'", "/part", "")), &up);
    assert_eq!(tom.get("/x").json(), json!({ "part": { "a": 0 } }));
}

#[test]
fn a_large_reply_is_held_to_max_response() {
    let up = upstream([any("/a").json(&"x".repeat(30_000))]);
    let inner = part("adapters.b = { host = '${UP}', path = '/a' }") + &outer("", "/part", "");
    assert_eq!(serve(&inner, &up).get("/x").status, 200);
    assert_eq!(serve(&format!("server.max_response = '40KB'\n{inner}"), &up).get("/x").status, 502);
}

#[test]
fn defaults_for_a_host_do_not_reach_a_route_adapter() {
    let up = upstream([echo()]);
    let defaults = "upstreams.u = { host = 'localhost:1', headers.X-Secret = 's' }\n\
        defaults.adapter = { upstream = 'u', retries = 1 }\n";
    assert_eq!(serve(&format!("{defaults}{}{}", part(""), outer("", "/part", "")), &up).get("/x").status, 200);
    assert!(!up.requests()[0].headers().contains_key("x-secret"));
}

#[test]
fn keys_that_mean_nothing_for_a_route_are_mistakes() {
    for (keys, word) in [
        ("host = 'localhost:1'", "no host"),
        ("method = 'POST'", "GET"),
        ("body = 'a'", "GET"),
        ("cache = '1s'", "host"),
    ] {
        assert_refused(&(part("") + &outer("", "/part", keys)), &[word]);
    }
}

#[test]
fn a_path_that_no_merger_takes_is_a_mistake() {
    assert_refused(&(part("") + &outer("", "/parts/{query.id}", "")), &["no merger takes GET /parts/{}"]);
}

const WRITER: &str = "[mergers.writer]\nendpoint = 'GET /writer'\nadapters.w = { host = '${UP}', method = 'POST' }\n";

#[test]
fn calling_a_route_that_writes_is_a_mistake() {
    assert_refused(&format!("{WRITER}{}", outer("", "/writer", "")), &["may not write", "`w`"]);
}

#[test]
fn a_route_that_turns_out_to_write_is_not_run() {
    let up = upstream([echo()]);
    let tom = serve(&format!("{WRITER}{}{}", part(""), outer("", "/{query.to}", "")), &up);
    assert_eq!(tom.get("/x?to=writer").status, 502);
    assert_eq!(calls(&up), [""; 0]);
}

#[test]
fn a_circle_that_shows_is_a_mistake() {
    let config = calling("one", "/one/{id}", "path = '/two/{id}'") + &calling("two", "/two/{id}", "path = '/one/1'");
    assert_refused(&config, &["circle: one -> two -> one"]);
}

#[test]
fn routes_nest_eight_deep_and_no_deeper() {
    let chain = |length: usize| {
        let links = (0..length).map(|n| calling(&format!("m{n}"), &format!("/{n}"), &format!("path = '/{}'", n + 1)));
        links.collect::<String>() + &format!("[mergers.last]\nendpoint = 'GET /{length}'\n")
    };
    assert_eq!(on_echo(&chain(8)).get("/0").status, 200);
    assert_refused(&chain(9), &["more than 8 deep"]);
}

#[test]
fn a_circle_that_does_not_show_fails_with_its_reason() {
    let tom = on_echo(&(part("") + &calling("again", "/again", "path = '/{query.to}?to={query.to}'")));
    let reply = tom.get("/again?to=again");
    assert_eq!(reply.status, 502);
    assert_eq!(reply.json()["detail"], "routes call each other more than 8 deep");
}

const TREE: &str = "[mergers.tree]\nendpoint = 'GET /tree/{id}'\nadapters.ids = { host = '${UP}', path = '/{id}' }\n\
    adapters.below = { kind = 'route', for_each = 'ids', path = '/tree/{item}' }\n";

#[test]
fn a_route_may_call_itself_down_a_tree() {
    let up = upstream([any("/1").json(&[2]), any("/2").body("[]")]);
    let leaf = json!({ "ids": [], "below": [] });
    assert_eq!(serve(TREE, &up).get("/tree/1").json(), json!({ "ids": [2], "below": [leaf] }));
}

#[test]
fn one_request_makes_at_most_ten_thousand_calls() {
    let ids = Vec::from_iter(0..101);
    let level = |name: &str, next: &str| {
        format!(
            "[mergers.{name}]\nendpoint = 'GET /{name}/{{id}}'\ntimeout = '60s'\n\
             adapters.ids = {{ kind = 'route', path = '/ids' }}\n\
             adapters.each = {{ kind = 'route', for_each = 'ids', path = '/{next}/{{item}}' }}\n"
        )
    };
    let ends = format!(
        "mergers.ids = {{ endpoint = 'GET /ids', kind = 'static', body = {ids:?} }}\nmergers.c.endpoint = 'GET /c/{{id}}'\n"
    );
    let tom = on_echo(&(ends + &level("a", "b") + &level("b", "c")));
    assert_eq!(tom.get("/b/1").status, 200);
    assert_eq!(tom.get("/a/1").json()["detail"], "the request would make more than 10000 calls");
}

#[test]
fn the_record_shows_the_nested_request_and_the_metrics_count_it() {
    let tom = on_echo(&format!("admin.listen = '127.0.0.1:0'\n{}{}", part(""), outer("", "/part", "")));
    let admin = tom.admin.unwrap();
    tom.get("/x");
    eventually("the record", || admin.get("/api/requests/1").status == 200);
    let record = admin.get("/api/requests/1").json();
    assert_eq!(record["routes"][0]["adapter"], "part");
    assert_eq!(record["routes"][0]["request"]["adapters"][0]["calls"][0]["status"], 200);
    assert!(admin.get("/metrics").text().contains(r#"tom_requests_total{merger="part",status="200"} 1"#));
}

#[test]
fn explain_shows_the_routes_calls_under_its_adapter() {
    let said = said_by(&(part("internal = true") + &outer("", "/part", "")), "explain GET /x");
    let expected =
        "  1. part: route GET /part (read)\n     merger part (keyed)\n       1. a: GET http://localhost:1/a\n";
    assert!(said.ends_with(expected), "{said}");
}

#[test]
fn explain_stops_at_a_route_that_calls_itself() {
    let said = said_by(TREE, "explain GET /tree/1");
    assert!(said.ends_with("     merger tree again\n"), "{said}");
}

const DESCRIBED: &str = "response_schema = { type = 'object', required = ['a'], properties.a.type = 'integer' }";

#[test]
fn check_knows_the_fields_of_a_routes_reply() {
    assert!(said_by(&(part(DESCRIBED) + &outer("", "/part", "select = 'a'")), "check --strict").starts_with("ok"));
    let said = said_by(&(part("") + &outer("", "/part", "select = 'absent'")), "check");
    assert!(said.contains("warning") && said.contains("`absent`"), "{said}");
}

#[test]
fn openapi_sees_through_a_route_and_leaves_an_internal_one_out() {
    let inner = part(&format!("internal = true\nauth = 'users'\n{DESCRIBED}"));
    let api: Value =
        serde_json::from_str(&said_by(&(users("") + &inner + &outer("", "/part", "select = 'a'")), "openapi")).unwrap();
    assert_eq!(api["paths"].as_object().unwrap().keys().collect::<Vec<_>>(), ["/x"]);
    let operation = &api["paths"]["/x"]["get"];
    let reply = &operation["responses"]["200"]["content"]["application/json"]["schema"];
    assert_eq!(reply["properties"]["part"], json!({ "type": "integer" }));
    assert_eq!(operation["security"], json!([{ "users": [] }]));
}

#[track_caller]
fn assert_test_passes(config: &str, keys: &str) {
    let test = format!("[[test]]\nname = 't'\nrequest.path = '/x'\n{keys}");
    let folder = Folder::new().env("UP", "localhost:1").with("gateway.toml", config).with("gateway.test.toml", test);
    assert_eq!(folder.run("tom", "test").1, "ok: 1 passed\n");
}

#[test]
fn a_test_gives_answers_inside_a_route() {
    let config = users("") + &part("auth = 'users'") + &outer("", "/part", "");
    assert_test_passes(
        &config,
        "request.jwt.sub = 'u'\ngiven.a.json = 1\nexpect.json.part.a = 1\nexpect.calls.a = 'GET /a'",
    );
}

#[test]
fn a_test_can_stand_in_for_a_whole_route() {
    assert_test_passes(&(part("") + &outer("", "/part", "")), "given.part.json = 2\nexpect.json.part = 2");
}

#[test]
fn a_given_is_for_the_inner_adapter_if_both_have_its_name() {
    let config = part("") + &fan("", &[("a", "kind = 'route'\npath = '/part'")]);
    assert_test_passes(&config, "given.a.json = 1\nexpect.json.a.a = 1");
}

#[test]
fn a_guarded_route_makes_its_callers_private_whatever_their_headers_say() {
    let middle = calling("middle", "/middle", "path = '/part'");
    let outer = outer("headers.Cache-Control = 'max-age=60'", "/middle", "");
    let tom = on_echo(&(part("require = 'true'") + &middle + &outer));
    assert_eq!(tom.get("/x").header("cache-control"), "private, max-age=60");
}
