//! Adapters of `kind = "value"`.

use crate::support::*;

const TOTAL: &str = "kind = 'value'\nneeds = 'cart'\njq = '{sum: (.cart | add)}'";

fn shop() -> StubServer {
    upstream([any("/cart").body("[2, 3]").header("Cache-Control", "max-age=60"), echo()])
}

#[test]
fn it_computes_from_its_needs_and_others_read_it() {
    let up = shop();
    let tom = serve(&fan("", &[("cart", ""), ("total", TOTAL), ("tax", "path = '/tax/{total.sum}'")]), &up);
    assert_eq!(tom.get("/x").json(), json!({"cart": [2, 3], "total": {"sum": 5}, "tax": "/tax/5"}));
    assert_eq!(calls(&up), ["GET /cart", "GET /tax/5"]);
}

#[test]
fn a_rule_on_a_write_can_need_it() {
    let up = shop();
    let rule = "require = { that = '.total.sum > 9', needs = 'total' }";
    let tom = serve(&fan(rule, &[("cart", "method = 'GET'"), ("total", TOTAL), ("order", "")]), &up);
    assert_eq!(tom.post("/x", "{}").status, 403);
    assert_eq!(calls(&up), ["GET /cart"]);
}

#[test]
fn it_is_computed_for_each_item() {
    let up = shop();
    let each = "kind = 'value'\nfor_each = 'cart'\njq = '$item * 10'";
    assert_eq!(serve(&fan("", &[("cart", ""), ("tens", each)]), &up).get("/x").json()["tens"], json!([20, 30]));
}

#[test]
fn it_leaves_the_replys_lifetime_to_the_calls() {
    let up = shop();
    let tom = serve(&fan("", &[("cart", ""), ("total", TOTAL)]), &up);
    assert_eq!(tom.get("/x").header("cache-control"), "max-age=60");
}

#[test]
fn defaults_for_calls_are_passed_over() {
    let defaults = "[defaults.adapter]\nhost = '${UP}'\nformat = 'xml'\nselect = 'data'\nheaders.X = '{header.x}'\n";
    let tom = on_echo(&format!("{defaults}{}", fan("", &[("one", "kind = 'value'\njq = 'length + 1'")])));
    assert_eq!(tom.get("/x").json(), json!({"one": 1}));
}

#[test]
fn it_needs_a_program() {
    assert_refused(&fan("", &[("a", "kind = 'value'")]), &["`jq` is required"]);
}

#[test]
fn a_key_for_a_call_is_a_mistake() {
    for key in ["host = 'localhost:1'", "select = 'a'", "background = true"] {
        assert_refused(&fan("", &[("a", &format!("kind = 'value'\njq = '1'\n{key}"))]), &["makes no call"]);
    }
}

#[test]
fn it_must_need_what_it_reads() {
    assert_refused(&fan("", &[("cart", ""), ("a", "kind = 'value'\njq = '.cart'")]), &["this reads `cart`", "`needs`"]);
}
