//! A merger's `params`, `description` and `response_schema`.

use crate::support::*;

fn shop(keys: &str) -> String {
    format!("[mergers.m]\nendpoint = 'GET /shops/{{id}}'\n{keys}\nadapters.a.host = '${{UP}}'\n")
}

#[track_caller]
fn assert_queries(schema: &str, admitted: &[&str], refused: &[&str]) {
    let tom = on_echo(&shop(&format!("params.n = {schema}")));
    for query in admitted {
        assert_eq!(tom.get(&format!("/shops/1?{query}")).status, 200, "{query}");
    }
    for query in refused {
        assert_eq!(tom.get(&format!("/shops/1?{query}")).status, 400, "{query}");
    }
}

#[test]
fn an_integer_is_held_to_its_bounds_and_to_one_spelling() {
    let refused = ["n=101", "n=ten", "n=", "n=010", "n=1e1", "n=1.0", "n=%201", "n=%2B1", "n=1-1", "n=%FF"];
    assert_queries("{ type = 'integer', maximum = 100 }", &["", "n=100", "n=-3", "%6E=%31", "other=x"], &refused);
}

#[test]
fn no_second_value_gets_past_the_check() {
    let refused = ["n=1&n=101", "n=1&n=1", "N=101", "n[]=101", "a=1;n=101", "+n=101"];
    assert_queries("{ type = 'integer', maximum = 100 }", &["n=1&nn=101"], &refused);
}

#[test]
fn a_required_parameter_must_be_there() {
    assert_queries("{ required = true }", &["n=", "n=a"], &["", "m=1"]);
}

#[test]
fn a_schema_with_no_type_implies_one() {
    assert_queries("{ maximum = 5 }", &["n=4.5"], &["n=6", "n=six"]);
    assert_queries("{ enum = ['1', 2, true] }", &["n=1", "n=2", "n=true"], &["n=3", "n=false"]);
    assert_queries("{ pattern = '^[a-z]+$' }", &["n=true"], &["n=12"]);
}

#[test]
fn a_list_is_a_repeated_parameter() {
    let schema = "{ type = 'array', maxItems = 2, items.type = 'integer' }";
    assert_queries(schema, &["n=1", "n=1&n=2"], &["n=1&n=a", "n=1&n=2&n=3"]);
}

#[test]
fn a_capture_is_checked_and_the_fault_is_named() {
    let up = upstream([echo()]);
    let reply = serve(&shop("params.id = { type = 'integer', minimum = 1 }"), &up).get("/shops/0?id=1");
    assert_eq!(reply.json()["detail"], "the parameter `id` does not fit its schema");
    assert_eq!(reply.json()["errors"][0]["pointer"], "/id");
    assert_eq!(calls(&up), [""; 0]);
}

#[test]
fn a_schema_that_no_url_could_fit_is_a_mistake() {
    for (keys, word) in [
        ("params.n = 'integer'", "JSON Schema"),
        ("params.n.type = 'object'", "object"),
        ("params.n.type = 'whole'", "cannot be used"),
        ("params.n.required = ['a']", "true or false"),
        ("response_schema.type = 'thing'", "cannot be used"),
        ("response_schema = 'absent.json'", "absent.json"),
    ] {
        assert_refused(&shop(keys), &[word]);
    }
}

fn folder(keys: &str) -> Folder {
    Folder::new().env("UP", "localhost:1").with("gateway.toml", shop(keys))
}

#[test]
fn openapi_has_the_description_the_params_and_the_reply() {
    let keys = "description = 'Goods.'\nparams.id.type = 'integer'\nresponse_schema.type = 'array'\n\
        params.n = { type = 'integer', default = 20, required = true, description = 'How many.' }";
    let api: Value = serde_json::from_str(&folder(keys).run("tom", "openapi").1).unwrap();
    let operation = &api["paths"]["/shops/{id}"]["get"];
    assert_eq!(operation["description"], "Goods.");
    assert_eq!(operation["parameters"][0]["schema"], json!({ "type": "integer" }));
    let schema = json!({ "type": "integer", "default": 20, "description": "How many." });
    let n = json!({ "name": "n", "in": "query", "required": true, "description": "How many.", "schema": schema });
    assert_eq!(operation["parameters"][1], n);
    assert_eq!(operation["responses"]["200"]["content"]["application/json"]["schema"], json!({ "type": "array" }));
}

const INTEGER_REPLY: &str = "response_schema.properties.a.type = 'integer'";

#[test]
fn a_test_holds_a_reply_to_its_schema() {
    let said_of = |given: &str| {
        let test = format!("[[test]]\nname = 't'\nrequest.path = '/shops/1'\ngiven.a = {given}");
        folder(INTEGER_REPLY).with("gateway.test.toml", test).run("tom", "test").1
    };
    assert_eq!(said_of("{ json = 7 }\nexpect.status = 200"), "ok: 1 passed\n");
    assert_eq!(said_of("{ status = 404 }\nexpect.status = 404"), "ok: 1 passed\n");
    let said = said_of("{ json = 'seven' }\nexpect.status = 200");
    assert!(said.contains("response_schema of `m`: json.a: "), "{said}");
}

#[test]
fn a_served_reply_is_not_held_to_its_schema() {
    assert_eq!(on_echo(&shop(INTEGER_REPLY)).get("/shops/1").status, 200);
}
