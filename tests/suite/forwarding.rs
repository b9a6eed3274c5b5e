//! What goes up, and what a pass-through leaves alone.

use std::io::{Read, Write};

use crate::support::*;

fn sent(up: &StubServer, names: &[&str]) -> Vec<String> {
    let request = up.requests().pop().unwrap();
    names.iter().map(|name| request.headers().get(*name).map_or("", |value| value.to_str().unwrap()).into()).collect()
}

#[test]
fn a_pass_through_changes_only_what_belongs_to_the_connection() {
    let up = upstream([
        echo(),
        any("/moved").status(302).header("Location", "/login").header("Connection", "X-Hop").header("X-Hop", "1"),
    ]);
    let tom = Folder::new().env("HTTP_PROXY", format!("http://{}", free_address())).serve(PROXY, &up, "");
    assert_eq!(tom.get("/a%2Fb/100%25?q=a+b&q=&flag").json(), "/a%2Fb/100%25?q=a+b&q=&flag");
    let headers = [
        "Connection: X-Hop",
        "X-Hop: 1",
        "Cookie: s=1",
        "X-Forwarded-For: 203.0.113.9",
        "Forwarded: for=x",
        "Host: shop",
        "X-Request-Id: no spaces",
    ];
    let reply = tom.send("GET /moved", &headers, "");
    assert_eq!((reply.status, reply.header("location"), reply.header("x-hop")), (302, "/login".into(), String::new()));
    let names = ["x-hop", "cookie", "x-forwarded-for", "forwarded", "x-forwarded-host", "via", "host", "x-request-id"];
    assert_eq!(
        sent(&up, &names),
        ["", "s=1", "127.0.0.1", "", "shop", "1.1 tom", &up.address().to_string(), &reply.header("x-request-id")]
    );
    assert_eq!(
        (reply.header("x-request-id").len(), tom.get_with("/a", "X-Request-Id: mine-1").header("x-request-id")),
        (36, "mine-1".into())
    );
}

#[test]
fn a_composed_route_passes_on_only_what_it_is_told_to() {
    let up = upstream([echo()]);
    let keys = "path = '/u/{query.name}?owner=7'\nforward_query = true\nforward_headers = 'x-kept'\nmethod = 'POST'\nbody = { n = '{body.n}' }";
    let tom = serve(&fan("", &[("a", keys)]), &up);
    let headers = [
        "Authorization: Bearer k",
        "X-Kept: 1",
        "X-Other: 1",
        "traceparent: 00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01",
    ];
    assert_eq!(
        tom.send("PUT /x?name=a%2F%3F&Owner=1&owner[]=2&x=1;owner=3", &headers, r#"{"n":5}"#).json()["a"],
        "/u/a%2F%3F?owner=7&name=a%2F%3F"
    );
    assert_eq!(
        sent(&up, &["authorization", "x-kept", "x-other", "content-type", "traceparent"]),
        ["", "1", "", "application/json", &headers[3][13..]]
    );
    for (target, body, named) in
        [("/x", r#"{"n":5}"#, "query.name"), ("/x?name=..", r#"{"n":5}"#, "query.name"), ("/x?name=a", "{", "JSON")]
    {
        let reply = tom.post(target, body);
        assert!(reply.status == 400 && reply.text().contains(named), "{}", reply.text());
    }
    up.verify(Stub::post("/u/{name}").with_json(&json!({ "n": 5 })), 1).unwrap();
    assert_eq!(up.requests().len(), 1);
}

#[test]
fn a_shadow_gets_the_body_but_no_credentials_and_is_skipped_past_max_body() {
    let up = upstream([echo(), any("/shadow").delay(FOREVER)]);
    let tom = serve(
        &("server.max_body = '1KiB'\n".to_owned() + &fan("kind = 'only'\nadapter = 'a'", &[("a", ""), ("shadow", "")])),
        &up,
    );
    assert_eq!(tom.send("POST /x", &["Cookie: s=1"], "data").json(), "/a");
    eventually("the shadow's call", || up.verify(Stub::post("/shadow").with_body("data"), 1).is_ok());
    up.verify(Stub::post("/{any}").with_header("Cookie", "s=1"), 1).unwrap();
    let large = "x".repeat(100_000);
    assert_eq!(tom.post("/x", &large).header("adapters-used"), "a");
    up.verify(Stub::post("/a").with_body(&large), 1).unwrap();
}

#[test]
fn a_pass_through_streams_both_ways_at_once() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let tom = serve(&PROXY.replace("${UP}", &listener.local_addr().unwrap().to_string()), &upstream([]));
    let mut client = tom.open(b"POST /p HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n3\r\none\r\n");
    let (mut server, _) = listener.accept().unwrap();
    server.set_read_timeout(Some(ms(30_000))).unwrap();
    read_until(&mut server, "one");
    server
        .write_all(
            b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nuno\r\n",
        )
        .unwrap();
    read_until(&mut client, "uno");
    client.write_all(b"3\r\ntwo\r\n0\r\n\r\n").unwrap();
    read_until(&mut server, "two\r\n0\r\n\r\n");
    // A body that breaks off must not look whole.
    drop(server);
    let mut rest = String::new();
    _ = client.read_to_string(&mut rest);
    assert!(!rest.contains("0\r\n\r\n"), "{rest:?}");
}

#[test]
fn a_twin_of_a_header_that_the_adapter_sets_stays_behind() {
    let up = upstream([echo()]);
    let tom = serve(&fan("kind = 'only'", &[("a", "headers = { X-User = '7', X_Team = '8' }")]), &up);
    tom.send("GET /x", &["X_User: 1", "X.User: 1", "X-Team: 1", "X_Note: kept"], "");
    assert_eq!(sent(&up, &["x-user", "x_user", "x.user", "x-team", "x_note"]), ["7", "", "", "", "kept"]);
}

#[test]
fn a_twin_of_a_forwarding_header_stays_behind_even_from_a_trusted_proxy() {
    let up = upstream([echo()]);
    let tom = serve(&format!("server.trusted_proxies = '127.0.0.1'\n{PROXY}"), &up);
    tom.send("GET /x", &["X_Forwarded_For: 203.0.113.9", "X_Request_Id: 1", "X-Real-IP: 203.0.113.1"], "");
    assert_eq!(sent(&up, &["x_forwarded_for", "x_request_id", "x-real-ip"]), ["", "", "203.0.113.1"]);
}

#[test]
fn a_shaped_only_keeps_201_and_its_location() {
    let up = upstream([any("/a").status(201).header("Location", "/orders/7").json(&json!({ "id": 7, "cost": 3 }))]);
    let reply = serve(&fan("kind = 'only'", &[("a", "deny = 'cost'")]), &up).post("/x", "");
    assert_eq!((reply.status, reply.header("location"), reply.json()), (201, "/orders/7".into(), json!({ "id": 7 })));
}

fn accept_sent(merger: &str, adapter: &str) -> String {
    let up = upstream([echo()]);
    serve(&fan(merger, &[("a", adapter)]), &up).get_with("/x", "Accept: text/html");
    sent(&up, &["accept"]).concat().split(',').next().unwrap().into()
}

#[test]
fn a_composed_call_asks_for_its_own_format() {
    let sent = ["", "format = 'xml'", "format = 'text'"].map(|keys| accept_sent("", keys));
    assert_eq!(sent, ["application/json", "application/xml", "text/plain"]);
}

#[test]
fn the_clients_accept_goes_up_in_a_pass_through_or_when_listed() {
    assert_eq!([accept_sent("kind = 'only'", ""), accept_sent("", "forward_headers = 'accept'")], ["text/html"; 2]);
}
