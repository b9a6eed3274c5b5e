//! Routing, the mergers, and what a failure does to a composed reply.

use crate::support::*;

#[test]
fn replies_are_keyed_in_written_order_with_free_standing_adapters_first() {
    let up = upstream([echo(), any("/z").json(&"slow").delay(ms(100))]);
    let tom =
        serve(&(fan("", &[("z", ""), ("a", "")]) + "[adapters.free]\nroute = ['^/x', 'x$']\nhost = '${UP}'"), &up);
    let reply = tom.get("/x?q=1");
    assert_eq!(reply.text(), r#"{"free":"/x?q=1","z":"slow","a":"/a"}"#);
    assert_eq!([reply.header("adapters-used"), reply.header("adapters-failed")], ["free,z,a", ""]);
    assert_eq!((tom.get("/xx").status, targets(&up).len()), (404, 3));
}

#[test]
fn priority_then_order_picks_the_merger_and_no_spelling_gets_round_one() {
    let up = upstream([echo()]);
    let closed =
        "[mergers.closed]\nroute = '^/admin/'\npriority = 1\nkind = 'static'\nstatus = 403\nbody = { path = '{0}' }\n";
    let tom = serve(&(PROXY.to_owned() + closed), &up);
    let paths = ["/admin/", "//%61dmin//", "/admin%2Fx", "/a/..%2Fadmin/", "/a/..;/admin/", "/%zz"];
    assert_eq!(paths.map(|path| tom.get(path).status), [403, 403, 400, 400, 400, 400]);
    assert_eq!((tom.get("/admin/x").json(), tom.get("/status").text()), (json!({ "path": "/admin/" }), "OK".into()));
    assert!(targets(&up).is_empty());
}

#[test]
fn a_route_whose_adapter_sets_a_path_takes_only_reads() {
    let up = upstream([echo()]);
    let tom = serve("mergers.m = { route = '^/x$', adapters.a = { host = '${UP}', path = '/a' } }", &up);
    assert_eq!(tom.send("DELETE /x", &[], "").status, 404);
    let head = tom.send("HEAD /x", &["Range: bytes=0-1"], "");
    assert_eq!((head.status, head.header("content-length"), head.text()), (200, "10".into(), String::new()));
    let [request] = &up.requests()[..] else { panic!() };
    assert!(request.method() == "GET" && !request.headers().contains_key("range"));
}

#[test]
fn merge_concat_and_jq_keep_digits_and_order() {
    let up = upstream([
        any("/a").body(r#"{"z":12345678901234567890123,"o":{"x":1},"l":[1]}"#).delay(ms(50)),
        any("/b").body(r#"{"o":{"y":0.10},"l":[2]}"#),
        any("/c").status(204),
    ]);
    let all = [("a", ""), ("b", ""), ("c", "")];
    let reply = |merger: &str, adapters: &[_]| serve(&fan(merger, adapters), &up).get("/x?q=1&q=2").text();
    assert_eq!(reply("kind = 'merge'", &all), r#"{"z":12345678901234567890123,"o":{"x":1,"y":0.10},"l":[2]}"#);
    assert_eq!(reply("kind = 'concat'", &[("a", "select = 'l'"), ("b", "jq = '.o'")]), r#"[1,{"y":0.10}]"#);
    assert_eq!(
        reply("kind = 'jq'\njq = '[.a.z + 1, .c, $request.query.q]'", &all),
        r#"[12345678901234567890124,null,["1","2"]]"#
    );
    assert_eq!(
        reply("kind = 'only'", &[("a", "allow = ['o', 'l']\ndeny = 'o.x'\nrename = { o = 'p' }")]),
        r#"{"p":{},"l":[1]}"#
    );
    assert!(reply("kind = 'merge'", &[("a", ""), ("b", "select = 'l'")]).contains(r#""adapter":"b""#));
}

#[test]
fn jq_has_the_builtins_that_joins_and_reports_need() {
    let up = upstream([any("/a").json(&json!([{ "id": 1, "n": "x\"y" }, { "id": 2 }]))]);
    let program = r#"[(.a | INDEX(.id) | keys), (2 | IN(1, 2)), ([.a[].n] | join("-"), @csv), 10 / 2]"#;
    let tom = serve(&fan(&format!("kind = 'jq'\njq = '{program}'"), &[("a", "")]), &up);
    assert_eq!(tom.get("/x").text(), r#"[["1","2"],true,"x\"y-","\"x\"\"y\",",5]"#);
}

#[test]
fn a_bad_write_is_refused_before_any_of_it_is_sent() {
    let up = upstream([echo()]);
    let each = serve(&fan("", &[("w", ""), ("p", "for_each = 'body.ids'\npath = '/p/{item.id}'")]), &up);
    for body in [r#"{"ids":[{"id":1},{}]}"#, r#"{"ids":[{"id":".."}]}"#, r#"{"ids":1}"#, "{}"] {
        assert_eq!(each.post("/x", body).status, 400, "{body}");
    }
    let jq = serve(&fan("kind = 'jq'\njq = '$request.body'", &[("w", "")]), &up);
    assert_eq!(jq.send("POST /x", &["Content-Type: application/json"], "{bad").status, 400);
    assert!(targets(&up).is_empty());
}

#[test]
fn what_is_skipped_demands_no_values() {
    let up = upstream([echo()]);
    let adapters = [("a", "when = '$request.query.q'"), ("b", "needs = 'a'\npath = '/b?q={query.q}'")];
    assert_eq!(serve(&fan("", &adapters), &up).get("/x").text(), "{}");
}

#[test]
fn retries_do_not_keep_a_large_upload_from_passing_through() {
    let up = upstream([echo()]);
    let tom = serve(&format!("server.max_body = '1KiB'\n{}", fan("kind = 'only'", &[("a", "retries = 1")])), &up);
    assert_eq!(tom.post("/x", "x".repeat(5000)).status, 200);
    assert_eq!(up.requests()[0].body().to_bytes().unwrap().len(), 5000);
}

#[test]
fn a_jq_program_that_fails_or_runs_away_fails_alone() {
    let up = upstream([any("/a").json(&"secret")]);
    for (program, status) in [(". + 1", 502), ("def f: 1 + f; f", 502), ("last(repeat(1))", 504), ("halt", 502)] {
        let tom = serve(&fan("", &[("a", &format!("jq = '{program}'\ntimeout = '2s'"))]), &up);
        let reply = tom.get("/x");
        assert_eq!(
            (reply.status, reply.text().contains("secret"), tom.get("/status").status),
            (status, false, 200),
            "{program}"
        );
    }
}

#[test]
fn each_failure_of_a_required_adapter_has_its_status() {
    let up = upstream([echo()]);
    let tom =
        serve(&("server.max_response = '1KiB'\n".to_owned() + &fan("", &[("a", ""), ("b", "timeout = '1s'")])), &up);
    let cases = [
        (any("/b").status(302), 502),
        (any("/b").status(500), 502),
        (any("/b").body("1,\"admin\":true"), 502),
        (any("/b").body("1").header("Content-Encoding", "gzip"), 502),
        (any("/b").json(&"x".repeat(2000)), 502),
        (any("/b").fault(Fault::MalformedResponseChunk), 502),
        (any("/b").fault(Fault::RandomDataThenClose), 502),
        (any("/b").delay(FOREVER), 504),
    ];
    for (stub, status) in cases {
        up.add(stub.clone()).unwrap();
        let reply = tom.get("/x");
        assert_eq!(
            (reply.status, &reply.json()["adapter"], reply.header("adapters-failed")),
            (status, &json!("b"), "b".into()),
            "{stub:?}"
        );
        assert!(reply.header("content-type") == "application/problem+json" && !reply.text().contains("127.0.0.1"));
    }
    up.add(any("/a").status(401).header("WWW-Authenticate", "Bearer").body("who?").delay(ms(50))).unwrap();
    let reply = tom.get("/x");
    assert_eq!((reply.status, reply.text(), reply.header("www-authenticate")), (401, "who?".into(), "Bearer".into()));
}

#[test]
fn an_optional_failure_gives_its_fallback_and_is_not_cached() {
    let up = upstream([any("/a").json(&1).header("Cache-Control", "max-age=60")]);
    let reply =
        serve(&fan("", &[("a", ""), ("b", "fallback = { z = 1, a = [] }"), ("c", "optional = true")]), &up).get("/x");
    assert_eq!(reply.text(), r#"{"a":1,"b":{"z":1,"a":[]},"c":null}"#);
    assert_eq!([reply.header("adapters-failed"), reply.header("cache-control")], ["b,c", "no-store"]);
}

#[test]
fn cache_headers_combine_to_the_most_restrictive() {
    let a = any("/a")
        .json(&1)
        .header("Cache-Control", "public, max-age=60")
        .header("Vary", "Accept")
        .header("Set-Cookie", "a=1");
    let up = upstream([
        a,
        any("/b").json(&2).header("Cache-Control", "max-age=30").header("Age", "5").header("Set-Cookie", "b=2"),
    ]);
    let tom = serve(
        &fan(
            "relay_headers = 'set-cookie'",
            &[("a", "headers.x-t = '{header.x-tenant:-none}'"), ("b", "forward_credentials = true")],
        ),
        &up,
    );
    let reply = tom.get("/x");
    assert_eq!(
        ["cache-control", "vary", "set-cookie"].map(|name| reply.header(name)),
        ["max-age=25", "Accept, x-tenant", "a=1 | b=2"]
    );
    assert_eq!(tom.get_with("/x", "Cookie: s=1").header("cache-control"), "private, max-age=25");
    up.add(any("/b").json(&2)).unwrap();
    assert_eq!(tom.get("/x").header("cache-control"), "");
}

#[test]
fn bodies_are_read_as_servers_send_them() {
    use std::io::Read;

    let text = "\"Zoë\"".as_bytes();
    let packed = |mut encoder: Box<dyn Read>, coding| {
        let mut bytes = Vec::new();
        encoder.read_to_end(&mut bytes).unwrap();
        any("/a").body(bytes).header("Content-Encoding", coding)
    };
    let (up, level) = (upstream([]), flate2::Compression::fast());
    let tom = serve(&fan("", &[("a", "")]), &up);
    for stub in [
        packed(Box::new(flate2::read::GzEncoder::new(text, level)), "gzip"),
        packed(Box::new(flate2::read::ZlibEncoder::new(text, level)), "deflate"),
        packed(Box::new(flate2::read::DeflateEncoder::new(text, level)), "deflate"),
        packed(Box::new(brotli::CompressorReader::new(text, 4096, 1, 20)), "br"),
        packed(Box::new(zstd::stream::read::Encoder::new(text, 1).unwrap()), "zstd"),
        any("/a").body("\u{feff}\"Zoë\"").header("Content-Type", "text/html"),
        any("/a").body(b"\"Zo\xeb\"").header("Content-Type", "application/json; charset=latin1"),
    ] {
        up.add(stub.clone()).unwrap();
        assert_eq!(tom.get("/x").json(), json!({ "a": "Zoë" }), "{stub:?}");
    }
}

#[test]
fn first_and_quorum_answer_without_the_slow_and_fail_without_agreement() {
    let up = upstream([
        any("/a").status(500),
        any("/b").body("{\"x\":1,\"y\":2}").delay(ms(50)),
        any("/c").body("{\"y\":2,\"x\":1.0}").delay(ms(200)),
        any("/d").delay(FOREVER),
    ]);
    let (all, agreed) = (["a", "b", "c", "d"].map(|name| (name, "")), tom::Json::new("{\"x\":1,\"y\":2}").unwrap());
    for merger in ["kind = 'first'", "kind = 'quorum'\nagree = 2"] {
        assert_eq!(tom::Json::new(serve(&fan(merger, &all), &up).get("/x").body).unwrap(), agreed);
    }
    assert_eq!(serve(&fan("kind = 'quorum'", &all[..2]), &up).get("/x").status, 502);
    assert_eq!(serve(&fan("kind = 'first'", &[("a", ""), ("b", "hidden = true")]), &up).get("/x").status, 502);
}

#[test]
fn stream_sends_a_line_before_the_others_have_finished() {
    use std::io::BufRead;

    let up = upstream([
        any("/slow").delay(FOREVER),
        any("/fast").body("{\n\"n\": 1}"),
        any("/bad").status(500).delay(ms(200)),
    ]);
    let tom = serve(
        &("server.compression = true\n".to_owned()
            + &fan("kind = 'stream'", &[("slow", ""), ("bad", ""), ("fast", "")])),
        &up,
    );
    for (accept, start) in [("*/*", ""), ("text/event-stream", "data: ")] {
        let stream =
            tom.open(format!("GET /x HTTP/1.0\r\nAccept: {accept}\r\nAccept-Encoding: gzip\r\n\r\n").as_bytes());
        let mut lines: Vec<_> = std::io::BufReader::new(stream)
            .lines()
            .map(Result::unwrap)
            .filter(|line| line.contains('{'))
            .take(2)
            .collect();
        lines.sort();
        let expected = [
            r#"{"adapter":"bad","status":502,"error":"the upstream answered 500"}"#,
            r#"{"adapter":"fast","status":200,"data":{"n":1}}"#,
        ];
        assert_eq!(lines, expected.map(|line| format!("{start}{line}")));
    }
}
