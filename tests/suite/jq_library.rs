//! `[jq] library`.

use crate::support::*;

const USES: &str = "[jq]\nlibrary = 'lib.jq'\n";

fn folder(library: &str) -> Folder {
    Folder::new().with("lib.jq", library)
}

fn with_library(library: &str, config: &str, up: &StubServer) -> Tom {
    folder(library).serve(&format!("{USES}{config}"), up, "")
}

#[test]
fn programs_call_definitions_that_call_those_of_earlier_files() {
    let config = fan("kind = 'jq'\njq = '.a | twice(cents)'", &[("a", "jq = '.price | cents'")]);
    let up = upstream([any("/a").body(r#"{"price": 2}"#)]);
    let files =
        folder("def hundred: 100; # of anything").with("more.jq", "def cents: . * hundred;\ndef twice(f): f | f;");
    let tom = files.serve(&format!("[jq]\nlibrary = ['lib.jq', 'more.jq']\n{config}"), &up, "");
    assert_eq!(tom.get("/x").json(), json!(2_000_000));
}

#[test]
fn a_rule_must_need_what_its_definitions_read() {
    let library = "def is_open: .doc.open; def holds(f): f == true; def is($value): $value; def outer: is_open;";
    for rule in ["is_open", "holds(.doc.open)", "is(.doc.open)", "outer"] {
        let config = fan(&format!("require = '{rule}'"), &[("doc", "method = 'GET'")]);
        folder(library).assert_refuses(&format!("{USES}{config}"), &["this reads `doc`", "needs"]);
    }
}

#[test]
fn a_definition_reads_the_input_of_its_call() {
    let config = fan("require = { that = '.doc | is_open', needs = 'doc' }", &[("doc", "method = 'GET'")]);
    let up = upstream([any("/doc").body(r#"{"open": true}"#)]);
    assert_eq!(with_library("def is_open: .open;", &config, &up).get("/x").status, 200);
}

#[test]
fn a_when_must_need_what_its_definitions_read() {
    let config = fan("", &[("user", ""), ("offer", "when = 'is_premium'")]);
    folder("def is_premium: .user.premium;").assert_refuses(&format!("{USES}{config}"), &["this reads `user`"]);
}

#[test]
fn a_claim_that_a_definition_reads_is_required() {
    let library = "def same_org($caller): $caller.org == $request.query.org;";
    let route = says("m", "endpoint = 'GET /x'\nauth = 'users'\nrequire = 'same_org($request.jwt)'");
    let tom = with_library(library, &(users("") + &route), &upstream([]));
    assert_eq!(tom.get_with("/x?org=a", &caller(json!({"org": "a"}))).status, 200);
    assert_eq!(tom.get_with("/x", &caller(json!({}))).status, 403);
}

#[test]
fn a_body_that_a_definition_judges_can_be_read_in_only_one_way() {
    let route = says("m", "endpoint = 'POST /x'\nrequire = 'is_modest'");
    let tom = with_library(r#"def is_modest: $request.body.role == "user";"#, &route, &upstream([]));
    assert_eq!(tom.post("/x", r#"{"role": "user"}"#).status, 200);
    assert_eq!(tom.post("/x", r#"{"role": "user", "Role": "admin"}"#).status, 400);
}

#[test]
fn a_definition_that_is_not_called_makes_no_reply_private() {
    let up = upstream([any("/a").body("1").header("Cache-Control", "max-age=60")]);
    let tom = with_library("def who: $request.headers.user; def one: 1;", &fan("", &[("a", "jq = 'one'")]), &up);
    assert_eq!(tom.get("/x").header("cache-control"), "max-age=60");
}

#[test]
fn a_mistake_names_its_line_even_if_nothing_calls_it() {
    let config = format!("{USES}{}", says("m", "route = '^/'"));
    folder("def a: 1;\n\ndef b: missing;").assert_refuses(&config, &["lib.jq:3", "`missing`"]);
    folder("def a: 1;\ndef b: 1 +;\ndef c: 2;").assert_refuses(&config, &["lib.jq:2", "expected"]);
    folder("def a: 1;\n.x").assert_refuses(&config, &["lib.jq:2", "expected `def`"]);
    assert_refused(&config, &["jq.library", "lib.jq"]);
}

#[test]
fn definitions_whose_calls_multiply_are_refused_at_load() {
    let doubled: String = (1..40).map(|level| format!("def f{level}: f{0} + f{0};\n", level - 1)).collect();
    let config = format!("{USES}{}", says("m", "route = '^/'\nrequire = 'f39'"));
    folder(&format!("def f0: 1;\n{doubled}")).assert_refuses(&config, &["too often"]);
}

#[test]
fn a_reload_reads_the_library_again() {
    let config = format!("{USES}[mergers.m]\nroute = '^/'\nkind = 'jq'\njq = 'answer'\n");
    let tom = folder("def answer: 1;").serve(&config, &upstream([]), "");
    tom.folder.write("lib.jq", "def answer: 2;");
    tom.reload(&config);
    assert_eq!(tom.get("/").json(), json!(2));
}
