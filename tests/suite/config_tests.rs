//! `tom test`.

use crate::support::*;

fn folder(config: &str, tests: &[&str]) -> Folder {
    let tests: String =
        tests.iter().enumerate().map(|(index, keys)| format!("[[test]]\nname = 'no. {index}'\n{keys}\n")).collect();
    Folder::new().env("UP", "localhost:1").with("gateway.toml", config).with("gateway.test.toml", tests)
}

#[track_caller]
fn assert_passes(config: &str, tests: &[&str]) {
    assert_eq!(folder(config, tests).run("tom", "test"), (true, format!("ok: {} passed\n", tests.len())));
}

#[track_caller]
fn assert_fails(config: &str, test: &str, words: &str) {
    let (passed, said) = folder(config, &[test]).run("tom", "test");
    assert!(!passed && said.contains(words), "{said}");
}

fn one(keys: &str) -> String {
    fan("", &[("a", keys)])
}

#[test]
fn the_starter_and_the_demo_pass_their_tests() {
    let folder = Folder::new();
    folder.run("tom", "init");
    assert_eq!(folder.run("tom", "test").1, "ok: 2 passed\n");
    let demo = concat!("test --config ", env!("CARGO_MANIFEST_DIR"), "/config/demo/gateway.toml");
    assert_eq!(folder.run("tom", demo).1, "ok: 5 passed\n");
}

#[test]
fn a_difference_names_its_place_in_the_json() {
    let test = "request.path = '/x'\ngiven.a.json = [{ n = 1, m = 2 }]\nexpect.json.a = [{ n = 2.0 }]";
    assert_fails(
        &one(""),
        test,
        "no. 0 (gateway.test.toml:1)\n  json.a.0.n: expected 2.0, got 1\n  json.a.0.m: expected nothing, got 2\n",
    );
}

#[test]
fn a_call_with_nothing_given_fails_even_if_it_is_optional() {
    assert_fails(&one("optional = true"), "request.path = '/x'\nexpect.status = 200", "nothing is given for GET /a");
}

#[test]
fn a_call_that_was_not_expected_fails() {
    assert_fails(&one(""), "request.path = '/x'\ngiven.a = {}\nexpect.calls.a = []", "GET /a was not expected");
}

#[test]
fn a_calls_body_and_headers_are_compared() {
    let test = "request = { method = 'POST', path = '/x', json.n = 1 }\ngiven.a = {}\nexpect.calls.a = { headers.X-A = 'b', json.n = 2 }";
    assert_fails(
        PROXY.replace(".up", ".a").as_str(),
        test,
        "calls.a.headers.x-a: expected b, got nothing\n  calls.a.json.n: expected 2, got 1",
    );
}

#[test]
fn equal_answers_are_given_in_turn_to_retries() {
    assert_passes(
        &one("retries = 1"),
        &["request.path = '/x'\ngiven.a = [{ status = 503 }, { json = 1 }]\nexpect.json.a = 1"],
    );
}

#[test]
fn no_cache_and_no_rate_limit_carries_over_from_one_test_to_the_next() {
    let config = fan("rate_limit = { requests = 1, per = '1h' }", &[("a", "cache = '1h'")]);
    let tests = [1, 2].map(|n| format!("request.path = '/x'\ngiven.a.json = {n}\nexpect.json.a = {n}"));
    assert_passes(&config, &[&tests[0], &tests[1]]);
}

#[test]
fn claims_stand_for_a_token_and_are_held_to_roles() {
    let test = |role: &str, status: u16| {
        format!("request = {{ path = '/x', jwt.roles = ['{role}'] }}\nexpect.status = {status}")
    };
    assert_passes(
        &(users("") + &fan("auth = 'users'\nroles = 'admin'", &[])),
        &[&test("admin", 200), &test("guest", 403)],
    );
}

#[test]
fn no_issuer_and_no_upstream_is_called() {
    let up = upstream([echo()]);
    let config = format!(
        "auth.a = {{ kind = 'jwt', jwks_url = '{0}', audience = 'a' }}\n\
         upstreams.u = {{ host = '{0}', health.path = '/', oauth2 = {{ token_url = '{0}', client_id = 'a', client_secret = 'b' }} }}\n{1}",
        up.url(),
        fan("auth = 'a'", &[("a", "upstream = 'u'")])
    );
    let (_, token) =
        caller(json!({})).split_once(": ").map(|(name, value)| (name.to_owned(), value.to_owned())).unwrap();
    let with_token = format!("request = {{ path = '/x', headers.Authorization = '{token}' }}\nexpect.status = 401");
    assert_passes(&config, &["request = { path = '/x', jwt = {} }\ngiven.a = {}\nexpect.status = 200", &with_token]);
    assert_eq!(calls(&up), [""; 0]);
}

#[test]
fn a_shadows_call_is_waited_for() {
    let config = fan("kind = 'only'", &[("a", ""), ("b", "shadow = true")]);
    assert_passes(&config, &["request.path = '/x'\ngiven = { a = {}, b = {} }\nexpect.calls.b = 'GET /b'"]);
}

#[test]
fn graphql_and_grpc_are_given_their_data_as_json() {
    let graphql = "kind = 'graphql'\nhost = '${UP}'\nquery = '{ me }'";
    let grpc = "kind = 'grpc'\nhost = '${UP}'\nrpc = 'S/Get'\nmessage.id = '{a.me}'";
    let test = "request.path = '/x'\ngiven = { a.json.me = 7, b.json.n = 1 }\n\
        expect = { json = { a.me = 7, b.n = 1 }, calls.b = { path = '/S/Get', json.id = 7 } }";
    assert_passes(&fan("", &[("a", graphql), ("b", grpc)]), &[test]);
}

#[test]
fn a_mistake_in_a_test_is_reported_with_its_line() {
    assert_fails(
        &one(""),
        "request.path = '/x'\nexpect.staus = 200",
        "gateway.test.toml:4: test.expect.staus: unknown key",
    );
    assert_fails(&one(""), "request.path = '/x'\nexpect.calls.aa = []", "unknown adapter `aa`");
    assert_fails(&one(""), "request.path = '/x'", "a test must expect something");
}

#[test]
fn a_file_with_no_test_fails() {
    assert!(!folder(&one(""), &[]).run("tom", "test").0);
}

#[test]
fn the_junit_report_has_each_test_and_escapes_its_text() {
    let folder = folder(
        &says("a", "route = '/'"),
        &["request.path = '/'\nexpect.body = 'a'", "request.path = '/'\nexpect.body = '<&'"],
    );
    folder.run("tom", "test --junit out/report.xml");
    let report = folder.read("out/report.xml");
    assert!(
        report.contains(r#"<testsuites tests="2" failures="1""#) && report.contains("expected &quot;&lt;&amp;&quot;"),
        "{report}"
    );
}

#[test]
fn a_rule_that_gives_no_boolean_is_named() {
    assert_fails(&fan("require = '0'", &[]), "request.path = '/x'\nexpect.status = 200", "`0` gives neither true nor");
}

#[test]
fn a_mistyped_path_does_not_pass_for_the_upstreams_404() {
    assert_fails(
        &one(""),
        "request.path = '/y'\ngiven.a.status = 404\nexpect.status = 404",
        "no merger took the request",
    );
}

#[test]
fn a_given_that_the_route_cannot_use_is_warned_of() {
    let config = one("") + "\n[mergers.other]\nendpoint = 'GET /y'\nadapters.stock = { host = '${UP}' }";
    let test = "request.path = '/x'\ngiven.a.json = 1\ngiven.stock.fail = 'timeout'\nexpect.status = 200";
    let (passed, said) = folder(&config, &[test]).run("tom", "test");
    assert!(passed, "{said}");
    assert!(said.contains("`given.stock` has no effect"), "{said}");
}

const USER: &str = "request.path = '/x'\ngiven.a.json = { id = 7, tags = [{ name = 'new', since = 1 }] }\n";

#[test]
fn json_includes_compares_only_the_keys_that_it_lists() {
    assert_passes(&one(""), &[&format!("{USER}expect.json_includes.a.tags = [{{ name = 'new' }}]")]);
}

#[test]
fn json_includes_names_what_is_wrong_or_missing() {
    for (listed, words) in [
        ("id = 8", "json.a.id: expected 8, got 7"),
        ("age = 1", "json.a.age: expected 1, got nothing"),
        ("tags = []", "json.a.tags.0: expected nothing"),
        ("tags = {}", "json.a.tags: expected {}"),
    ] {
        assert_fails(&one(""), &format!("{USER}expect.json_includes.a.{listed}"), words);
    }
}

#[test]
fn json_includes_holds_for_a_call_too() {
    let config = one("method = 'POST'\nbody = { n = 1, m = 2 }");
    assert_passes(&config, &[&format!("{USER}expect.calls.a.json_includes.n = 1")]);
    assert_fails(&config, &format!("{USER}expect.calls.a.json_includes.n = 2"), "calls.a.json.n: expected 2, got 1");
}

#[test]
fn a_background_call_is_among_the_calls_and_the_stores_file_is_not_made() {
    let store = format!("[store]\npath = 'tom.db'\nsecret = '{SECRET}'\n");
    let config = store + &fan("", &[("mail", "method = 'POST'\nbackground = true")]);
    let test = "request.path = '/x'\ngiven.mail.status = 202\nexpect = { status = 200, calls.mail = 'POST /mail' }";
    let folder = folder(&config, &[test]);
    assert_eq!(folder.run("tom", "test").1, "ok: 1 passed\n");
    assert!(!folder.path().join("tom.db").exists());
}

#[test]
fn a_value_is_computed_even_if_its_name_is_given() {
    let config = fan("", &[("a", ""), ("b", "kind = 'value'\nneeds = 'a'\njq = '.a + 1'")]);
    assert_passes(&config, &["request.path = '/x'\ngiven.a.json = 1\ngiven.b.json = 9\nexpect.json_includes.b = 2"]);
}

#[test]
fn an_expected_path_may_name_the_run() {
    let config = one("path = '/charges/{run}'");
    let test = |path| format!("request.path = '/x'\ngiven.a.json = 1\nexpect.calls.a = ['GET {path}']");
    assert_passes(&config, &[&test("/charges/{run}")]);
    assert_fails(&config, &test("/chrages/{run}"), "/chrages/{run}");
}
