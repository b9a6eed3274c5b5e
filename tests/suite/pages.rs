//! `paginate`.

use crate::{contracts, support::*};

const BY_NUMBER: &str = "paginate = { page = 'p', max_pages = 2 }";

fn page(number: &str, body: Value) -> Stub {
    any("/a").with_query("p", number).json(&body).priority(1)
}

fn first(body: Value) -> Stub {
    any("/a").json(&body)
}

fn get(keys: &str, up: &StubServer) -> Reply {
    serve(&fan("", &[("a", keys)]), up).get("/x")
}

#[track_caller]
fn assert_fails(reply: &Reply, words: &str) {
    assert_eq!(reply.status, 502);
    assert!(reply.text().contains(words), "{}", reply.text());
}

/// Each page has its own URL as its item, and leads on by the `Link` header to a longer one.
fn endless() -> StubServer {
    let stub = any("/a").templated().body("[\"{{request.url}}\"]");
    upstream([stub.header("Link", "<{{request.path}}?p={{request.query.p}}1>; rel=next")])
}

#[test]
fn linked_pages_are_joined_and_then_shaped() {
    let start = first(json!({ "data": [1, 2] })).header("Link", "</a>; rel=first, <?p=2>; rel=\"next\"");
    let up = upstream([start, page("2", json!({ "data": [3] }))]);
    let reply = get("paginate = { items = 'data', link = true }\njq = 'reverse'", &up);
    assert_eq!(reply.json()["a"], json!([3, 2, 1]));
}

#[test]
fn a_next_url_is_called_on_the_adapters_own_host_and_below_its_prefix() {
    let other = upstream([echo()]);
    let start = any("/v1/a").json(&json!({ "data": [1], "next": format!("{}/v1/b?p=2", other.url()) }));
    let up = upstream([start, any("/v1/b").json(&json!({ "data": [2], "next": null }))]);
    get("host = '${UP}/v1'\npaginate = { items = 'data', next = 'next' }", &up);
    assert_eq!(calls(&up), ["GET /v1/a", "GET /v1/b?p=2"]);
    assert!(other.requests().is_empty());
}

#[test]
fn a_next_url_that_climbs_is_not_called() {
    let up = upstream([first(json!({ "data": [1], "next": "/a/../admin" }))]);
    assert_fails(&get("paginate = { items = 'data', next = 'next' }", &up), "`..` segment");
}

#[test]
fn a_cursor_goes_up_escaped_beside_the_paths_parameters() {
    let up =
        upstream([first(json!({ "data": [1], "after": "a&b" })), page("a&b", json!({ "data": [2], "after": "" }))]);
    get("path = '/a?n=1'\npaginate = { items = 'data', cursor = 'after', param = 'p' }", &up);
    assert_eq!(calls(&up), ["GET /a?n=1", "GET /a?n=1&p=a%26b"]);
}

#[test]
fn an_offset_counts_items_whatever_the_client_sends() {
    let up = upstream([page("0", json!([1, 2])), page("2", json!([3])), first(json!([]))]);
    serve(&fan("", &[("a", "forward_query = true\npaginate.offset = 'p'")]), &up).get("/x?p=7&q=1");
    assert_eq!(calls(&up), ["GET /a?q=1&p=0", "GET /a?q=1&p=2", "GET /a?q=1&p=3"]);
}

#[test]
fn a_counted_list_may_have_exactly_max_pages() {
    let up = upstream([page("1", json!([1])), page("2", json!([2])), first(json!([]))]);
    assert_eq!(get(BY_NUMBER, &up).json()["a"], json!([1, 2]));
}

#[test]
fn a_counted_list_with_one_more_page_fails() {
    let up = upstream([page("1", json!([1])), page("2", json!([2])), first(json!([3]))]);
    assert_fails(&get(BY_NUMBER, &up), "max_pages (2)");
}

#[test]
fn pages_that_never_end_fail_at_max_pages() {
    let up = endless();
    assert_fails(&get("paginate.link = true", &up), "max_pages (20)");
    assert_eq!(up.requests().len(), 20);
}

#[test]
fn truncate_keeps_the_first_pages() {
    let reply = get("paginate = { link = true, max_pages = 2, truncate = true }", &endless());
    assert_eq!(reply.json()["a"], json!(["/a", "/a?p=1"]));
}

#[test]
fn an_upstream_that_ignores_the_parameter_fails_at_its_second_page() {
    let up = upstream([first(json!([1]))]);
    assert_fails(&get("paginate = { page = 'p', truncate = true }", &up), "page 2 equals the one before");
}

#[test]
fn max_response_holds_for_the_sum() {
    let config = fan("", &[("a", "paginate = { link = true, max_pages = 100000 }")]);
    let up = endless();
    assert_fails(&serve(&format!("server.max_response = '1KiB'\n{config}"), &up).get("/x"), "max_response");
    assert!(up.requests().len() < 100);
}

#[test]
fn on_status_applies_to_the_first_page() {
    let up = upstream([any("/a").status(404)]);
    assert_eq!(get(&format!("{BY_NUMBER}\non_status.404.data = 'none'"), &up).json()["a"], "none");
}

#[test]
fn on_status_does_not_pass_a_later_pages_failure_off_as_the_list() {
    let up = upstream([page("1", json!([1])), any("/a").status(404)]);
    assert_fails(&get(&format!("{BY_NUMBER}\non_status.404.data = []"), &up), "404 for page 2");
}

#[test]
fn fail_when_judges_each_page_and_not_the_list() {
    let keys = "paginate = { items = 'data', page = 'p' }\nfail_when = { that = '.lost', status = 410 }";
    let up = upstream([page("1", json!({ "data": [1] })), first(json!({}))]);
    assert_eq!(get(keys, &up).status, 200);
    up.add(page("2", json!({ "lost": true }))).unwrap();
    assert_eq!(get(keys, &up).status, 410);
}

#[test]
fn a_page_that_forbids_caching_does_so_for_the_reply() {
    let start = page("1", json!([1])).header("Cache-Control", "max-age=60");
    let up = upstream([start, first(json!([])).header("Cache-Control", "no-store")]);
    assert!(get(BY_NUMBER, &up).header("cache-control").contains("no-store"));
}

#[test]
fn xml_pages_of_one_item_are_joined_too() {
    let pages = ["<r><i>a</i><i>b</i></r>", "<r><i>c</i></r>", "<r/>"].into_iter().zip(["1", "2", "3"]);
    let up = upstream(pages.map(|(xml, number)| any("/a").with_query("p", number).body(xml)));
    assert_eq!(
        get("format = 'xml'\npaginate = { items = 'r.i', page = 'p' }", &up).json()["a"],
        json!(["a", "b", "c"])
    );
}

#[test]
fn only_answers_with_all_the_pages() {
    let up = upstream([page("1", json!([1])), page("2", json!([2])), first(json!([]))]);
    assert_eq!(serve(&fan("kind = 'only'", &[("a", BY_NUMBER)]), &up).get("/x").json(), json!([1, 2]));
}

#[test]
fn each_element_of_a_for_each_has_its_own_pages() {
    let up = upstream([
        any("/a").with_query("p", "1").templated().body("[{{request.query.n}}]").priority(1),
        first(json!([])),
    ]);
    let keys = format!("for_each = 'body'\npath = '/a?n={{item}}'\n{BY_NUMBER}");
    assert_eq!(serve(&fan("", &[("a", &keys)]), &up).post("/x", "[7, 8]").json()["a"], json!([[7], [8]]));
}

#[test]
fn the_record_numbers_the_pages() {
    let up = upstream([page("1", json!([1])), first(json!([]))]);
    let tom = serve(&format!("admin.listen = '127.0.0.1:0'\n{}", fan("", &[("a", BY_NUMBER)])), &up);
    let path = format!("/api/requests/{}", tom.get("/x").header("x-request-id"));
    eventually("the record is kept", || tom.admin.unwrap().get(&path).status == 200);
    let adapter = tom.admin.unwrap().get(&path).json()["adapters"][0].take();
    assert_eq!(adapter["pages"], 2);
    assert_eq!(adapter["calls"][1]["page"], 2);
}

#[test]
fn a_contract_sees_the_pages_parameter_and_the_joined_items() {
    let check = |keys: &str| {
        let config = contracts::gateway("", &[("a", &format!("path = '/orders'\n{keys}"))]);
        Folder::new()
            .with("spec", contracts::spec().to_string())
            .with("gateway.toml", config)
            .run("tom", "check --strict")
    };
    let (passed, said) = check("paginate = { items = 'lines', page = 'shop' }\nallow = 'owner'");
    assert!(passed, "{said}");
    assert!(check("paginate = { items = 'line', page = 'shop' }").1.contains("did you mean `lines`"));
}

#[test]
fn mistakes_in_paginate_are_named() {
    let mistakes = [
        ("paginate.items = 'data'", "exactly one of"),
        ("paginate = { link = true, page = 'p' }", "exactly one of"),
        ("paginate.cursor = 'after'", "needs `param`"),
        ("paginate = { link = true, start = 0 }", "`start` needs"),
        ("paginate.link = true\nmethod = 'DELETE'", "for reads alone"),
        ("paginate.link = true\npoll.until = '.'", "not both"),
    ];
    for (keys, words) in mistakes {
        assert_refused(&fan("", &[("a", keys)]), &[words]);
    }
}
