//! A rule and the upstream read the same request.

use crate::support::*;

const FORM: &str = "Content-Type: application/x-www-form-urlencoded";
const JSON: &str = "Content-Type: application/json";

fn no_admins(up: &StubServer) -> Tom {
    serve(&fan("kind = 'only'\nrequire = '$request.body.role != \"admin\"'", &[("a", "")]), up)
}

#[test]
fn json_that_is_labelled_as_a_form_goes_up_as_json() {
    let up = upstream([echo()]);
    no_admins(&up).send("POST /x", &[FORM], r#"{"note": "&role=admin&"}"#);
    assert_eq!(up.requests()[0].headers()["content-type"], "application/json");
}

#[test]
fn a_form_goes_up_as_it_came() {
    let up = upstream([echo()]);
    no_admins(&up).send("POST /x", &[FORM], "role=reader");
    assert_eq!(up.requests()[0].headers()["content-type"], "application/x-www-form-urlencoded");
    assert_eq!(sent_body(&up, "/a"), "role=reader");
}

#[test]
fn json_in_another_charset_goes_up_as_the_rule_read_it() {
    let up = upstream([echo()]);
    no_admins(&up).send("POST /x", &["Content-Type: application/json; charset=latin1"], b"{\"a\":\"\xe9\"}");
    assert_eq!(up.requests()[0].headers()["content-type"], "application/json");
    assert_eq!(sent_body(&up, "/a"), r#"{"a":"é"}"#);
}

#[test]
fn a_body_with_two_readings_is_refused() {
    let up = upstream([echo()]);
    let tom = no_admins(&up);
    let requests: [(&[&str], &str); 6] = [
        (&["Content-Type: application/x-www-form-urlencoded; charset=utf-16le"], "role=admin"),
        (&[JSON], r#"{"role": "admin", "role": "reader"}"#),
        (&[JSON], r#"{"a": [{"r\u006fle": "admin", "role": "reader"}]}"#),
        (&[JSON], r#"{"role": "reader", "Role": "admin"}"#),
        (&[JSON, FORM], r#"{"note": "&role=admin&"}"#),
        (&[FORM], r#"/**/{"role": "admin"}"#),
    ];
    for (headers, body) in requests {
        assert_eq!(tom.send("POST /x", headers, body).status, 400, "{body}");
    }
    assert!(up.requests().is_empty());
}

#[test]
fn a_key_that_a_lookup_reads_may_not_stand_twice() {
    let adapters = [("order", "method = 'GET'\npath = '/{body.id}'"), ("cancel", "")];
    let tom = on_echo(&fan("require = { that = '.order == \"/1\"', needs = 'order' }", &adapters));
    assert_eq!(tom.post("/x", r#"{"id": 2, "id": 1}"#).status, 400);
}

#[test]
fn a_body_that_no_guard_reads_is_left_alone() {
    let tom = on_echo(&fan("require = 'true'", &[("a", "")]));
    assert_eq!(tom.post("/x", r#"{"id": 2, "id": 1}"#).status, 200);
}

#[test]
fn a_rule_holds_for_the_first_and_the_last_value_of_a_field() {
    let up = upstream([echo()]);
    let tom = no_admins(&up);
    let forms = ["role=admin&role=reader", "role=reader&role=admin", "role=reader&role=writer"];
    assert_eq!(forms.map(|form| tom.send("POST /x", &[FORM], form).status), [403, 403, 200]);
}

#[test]
fn a_rule_holds_for_a_repeated_parameter() {
    let tom = on_echo(&fan("require = '$request.query.as != \"root\"'", &[]));
    assert_eq!(tom.get("/x?as=me&as=root").status, 403);
}

#[test]
fn a_rule_may_read_a_repeated_parameter_as_a_list() {
    let tom = on_echo(&fan("require = '$request.query.id | all(. != \"0\")'", &[]));
    assert_eq!(tom.get("/x?id=1&id=2").status, 200);
}

#[test]
fn a_cookie_that_a_lookup_reads_may_not_have_two_values() {
    let adapters = [("account", "method = 'GET'\npath = '/{cookie.acct}'"), ("orders", "")];
    let tom = on_echo(&fan("require = { that = '.account == \"/mine\"', needs = 'account' }", &adapters));
    assert_eq!(tom.send("GET /x", &["Cookie: acct=mine; acct=yours"], "").status, 400);
    assert_eq!(tom.send("GET /x", &["Cookie: acct=mine; acct=mine; b=1; b=2"], "").status, 200);
}

#[test]
fn what_a_rate_limit_goes_by_may_not_be_repeated() {
    let requests: [(&str, &str, &[&str], &str); 5] = [
        ("query", "POST /x?user=1&user=al", &[], ""),
        ("form", "POST /x", &[FORM], "user=1&user=al"),
        ("body", "POST /x", &[FORM], "user=1&user=al"),
        ("header", "POST /x", &["User: 1", "User: al"], ""),
        ("cookie", "POST /x", &["Cookie: user=1; user=al"], ""),
    ];
    for (source, line, headers, body) in requests {
        let limit = format!("rate_limit = {{ requests = 9, per = '1h', by = '{{{source}.user}}' }}");
        let reply = on_echo(&fan(&limit, &[("a", "")])).send(line, headers, body);
        assert_eq!(reply.status, 400, "{source}");
        assert!(reply.text().contains("more than on"), "{source}");
    }
}
