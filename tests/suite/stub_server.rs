//! WireMock's surface, the additions to it, and record and replay.

use crate::support::*;

fn standalone(folder: Folder, flags: &str) -> Tom {
    folder.start(&format!("stub --port 0 {flags}"))
}

fn with(stubs: Value) -> StubServer {
    let server = upstream([]);
    server.add_text(&stubs.to_string()).unwrap();
    server
}

#[test]
fn each_body_matcher_takes_one_body_and_not_the_other() {
    let cases = [
        (json!({ "equalTo": "A", "caseInsensitive": true }), "a", "b"),
        (json!({ "and": [{ "contains": "a" }, { "not": { "matches": ".*b" } }] }), "ba", "ab"),
        (json!({ "binaryEqualTo": "AQI=" }), "\x01\x02", "\x01"),
        (json!({ "equalToJson": ["${json-unit.any-number}", 1], "ignoreArrayOrder": true }), "[1.0, 2]", "[2, 3]"),
        (
            json!({ "equalToJson": { "a": "${json-unit.regex}x+" }, "ignoreExtraElements": true }),
            r#"{"a":"xx","b":1}"#,
            r#"{"a":"xy"}"#,
        ),
        (json!({ "matchesJsonPath": "$[?(@.kind == 'x')]" }), r#"{"kind":"x"}"#, r#"{"kind":"y"}"#),
        (
            json!({ "matchesJsonPath": { "expression": "$.at", "before": "now -1 days" } }),
            r#"{"at":"2020-01-01T00:00:00Z"}"#,
            r#"{"at":"2999-01-01T00:00:00Z"}"#,
        ),
        (
            json!({ "equalToDateTime": "2020-03-01T00:00:00", "actualFormat": "dd/MM/yyyy", "truncateActual": "first day of month" }),
            "15/03/2020",
            "15/04/2020",
        ),
        (json!({ "matchesJsonPath": "$[?(@.a =~ /x*/)]" }), "{}", r#"{"a":"y"}"#),
        (
            json!({ "matchesJsonSchema": { "items": [{ "type": "string", "nullable": true, "required": true }] } }),
            "[null]",
            "[1]",
        ),
        (json!({ "matchesXPath": "//*[name()='n:a']" }), "<n:a xmlns:n='u'/>", "<m:a xmlns:m='u'/>"),
        (json!({ "matchesJsonSchema": { "required": ["id"] } }), r#"{"id":1}"#, "{}"),
        (
            json!({ "equalToXml": "<a k='${xmlunit.ignore}'><b/><c>1</c></a>", "enablePlaceholders": true }),
            "<a k='2'>\n<c>1</c><b/></a>",
            "<a k='2'><b/></a>",
        ),
        (
            json!({ "matchesXPath": "/s:a[@k > 1]", "xPathNamespaces": { "s": "u" } }),
            "<a xmlns='u' k='2'/>",
            "<a k='2'/>",
        ),
    ];
    for (matcher, yes, no) in cases {
        let server = with(json!({ "request": { "bodyPatterns": [matcher] } }));
        assert_eq!([server.post("/", yes).status, server.post("/", no).status], [200, 404], "{matcher}");
    }
}

#[test]
fn every_part_of_a_request_can_be_matched_and_a_miss_says_what_differs() {
    let server = with(
        json!({ "name": "Upload", "metadata": { "tom": { "oauth": { "oauth_token": "a b" } } }, "request": {
        "method": "POST", "urlPathTemplate": "/u/{id}", "pathParameters": { "id": { "matches": "\\d+" } },
        "queryParameters": { "q": { "hasExactly": [{ "equalTo": "1" }, { "equalTo": "2" }] }, "no": { "absent": true } },
        "cookies": { "c": { "equalTo": "1" } }, "multipartPatterns": [{ "fileName": "f.txt", "bodyPatterns": [{ "equalTo": "hi" }] }],
    } }),
    );
    let body = "--b\r\nContent-Disposition: form-data; name=f; filename=\"f.txt\"\r\n\r\nhi\r\n--b--\r\n";
    let ask = |target: &str, token: &str| {
        let oauth = format!("Authorization: OAuth realm=\"r\", oauth_token=\"{token}\"");
        server.send(
            &format!("POST {target}"),
            &["Cookie: b=2; c=1", "Content-Type: multipart/form-data; boundary=b", &oauth],
            body,
        )
    };
    assert_eq!(
        ["/u/7?q=2&q=1", "/u/x?q=2&q=1", "/u/7?q=1", "/u/7?q=2&q=1&no"].map(|target| ask(target, "a%20b").status),
        [200, 404, 404, 404]
    );
    assert!(ask("/u/7?q=1&q=2", "other").text().ends_with(
        "Upload (POST /u/{id})\n  OAuth parameter oauth_token does not match\n    expected: a b\n    actual:   other\n"
    ));
}

#[test]
fn templates_render_as_in_wiremock() {
    let cases = [
        ("{{request.path.x}} {{request.body.length}} {{ open", "b%20c 11 {{ open"),
        ("{{date (parseDate '2020-01-01T10:00:00Z') timezone='GMT-3:30' format='HH:mm'}}", "06:30"),
        (
            "{{request.query.q}} {{request.query.q.[1]}} {{request.path.[1]}} {{request.headers.x-a}} {{nothing}}",
            "1 2 b c v ",
        ),
        (
            "{{#each (jsonPath request.body '$.l') as |n|}}{{math n '*' 1.5}}{{#unless @last}},{{/unless}}{{/each}}",
            "1.5,3.0",
        ),
        ("{{jsonPath request.body '$'}}", "{\n  \"l\" : [ 1, 2 ]\n}"),
        (
            "{{parseJson request.body 'j'}}{{#if (gt (size j.l) 2)}}many{{else if j.l}}{{arrayJoin '+' j.l}}{{/if}}",
            "1+2",
        ),
        ("{{date (parseDate '2020-01-31T10:00:00Z') offset='1 months' format='EEE d MMM yy'}}", "Sat 29 Feb 20"),
        (
            "{{xPath '<a><b>7</b></a>' '/a/b/text()'}} {{base64 (upper 'a')}} {{numberFormat 1234.5 'currency'}} {{size (randomValue length=9)}}",
            "7 QQ== $1,234.50 9",
        ),
    ];
    for (template, expected) in cases {
        assert_eq!(
            upstream([any("/a/{x}").templated().body(template)])
                .send("POST /a/b%20c?q=1&q=2", &["X-A: v"], r#"{"l":[1,2]}"#)
                .text(),
            expected
        );
    }
}

#[test]
fn faults_and_dribbles_happen_on_the_socket() {
    let faults =
        [Fault::ConnectionResetByPeer, Fault::EmptyResponse, Fault::RandomDataThenClose, Fault::MalformedResponseChunk];
    let replies =
        faults.map(|fault| upstream([any("/").fault(fault)]).get("/")).map(|reply| (reply.status, reply.text()));
    assert_eq!(
        replies,
        [(0, ""), (0, ""), (0, ""), (200, "(broken chunks)")].map(|(status, text)| (status, text.into()))
    );
    let dribbled = with(json!({ "response": { "body": "abcdefg", "chunkedDribbleDelay": { "numberOfChunks": 3, "totalDuration": 30 } } })).get("/");
    assert_eq!([dribbled.header("transfer-encoding"), dribbled.text()], ["chunked", "abcdefg"]);
}

#[test]
fn scenario_transitions_are_atomic_and_a_stub_may_need_several_states() {
    let state = |step: usize| if step == 0 { "Started".into() } else { step.to_string() };
    let steps = (0..40).map(|step| json!({ "scenarioName": "s", "requiredScenarioState": state(step), "newScenarioState": state(step + 1), "response": { "jsonBody": step } }));
    let both =
        json!({ "request": { "url": "/both" }, "metadata": { "tom": { "states": { "user": "in", "cart": "full" } } } });
    let tom = standalone(
        Folder::new()
            .with("mappings/a.json", json!({ "mappings": steps.chain([both]).collect::<Value>() }).to_string()),
        "--state user=in",
    );
    let mut answers = together(40, |_| tom.get("/next").json().as_u64().unwrap());
    answers.sort_unstable();
    assert_eq!((answers, tom.get("/both").status), ((0..40).collect(), 404));
    tom.send("PUT /__admin/state", &[], r#"{"cart": "full"}"#);
    assert_eq!(
        [tom.get("/both").status, tom.send("PUT /__admin/scenarios/s/state", &[], r#"{"state":"nope"}"#).status],
        [200, 422]
    );
}

#[test]
fn files_load_leniently_share_fixtures_and_reload() {
    let id = "00000000-0000-0000-0000-000000000001";
    let yaml = format!(
        "id: {id}\nrequest: {{url: /yaml}}\nresponse: {{jsonBody: {{role: own}}}}\nmetadata: {{tom: {{imports: {{response.jsonBody: people.ada}}}}}}"
    );
    let json = format!(
        "\u{feff}// note\r\n{{'id': '{id}', 'request': {{'url': '/json'}}, 'response': {{'transformers': ['com.example.Mine']}}}}"
    );
    let tom = standalone(
        Folder::new()
            .with("mappings/deep/a.yaml", yaml)
            .with("mappings/b.json", json)
            .with("fixtures/people.yml", "ada: {name: Ada, role: shared}"),
        "",
    );
    assert_eq!((tom.get("/yaml").json(), tom.get("/json").status), (json!({ "role": "own", "name": "Ada" }), 200));
    assert!(
        ["is a duplicate", "`com.example.Mine` is not supported"]
            .iter()
            .all(|warning| tom.folder.read("stderr").contains(warning))
    );
    tom.folder.write("mappings/b.json", r#"{"request": {"url": "/new"}}"#);
    eventually("the reload", || tom.get("/new").status == 200 && tom.get("/json").status == 404);
    tom.folder.write("mappings/b.json", "{\n\"response\": {\n\"staus\": 1}}");
    let (started, said) = tom.folder.run("tom", "stub --port 0");
    assert!(
        !started && said.contains("b.json:3: /response/staus: unknown field `staus`; did you mean `status`?"),
        "{said}"
    );
    assert_eq!(tom.get("/new").status, 200);
}

#[test]
fn a_file_in_a_legacy_code_page_loads_with_a_warning() {
    let tom = standalone(
        Folder::new().with("mappings/a.JSON", b"{\n\"response\": {\"body\": \"caf\xe9 \xed\xa0\x80\"}}"),
        "",
    );
    assert_eq!(tom.get("/").text(), "caf\u{fffd} \u{fffd}");
    eventually("the warning", || tom.folder.read("stderr").contains("a.JSON:2: this line is not UTF-8"));
}

#[test]
fn what_wiremock_puts_up_with_loads_here_too() {
    let stub = json!({
        "id": "", "meta": { "total": 1 },
        "request": { "method": "GET_OR_HEAD" },
        "response": { "headers": [], "status": "", "body": "inline", "bodyFileName": "absent" },
    });
    let tom = standalone(
        Folder::new().with("mappings/a.json", stub.to_string()).with("mappings/api.yaml", "openapi: 3.0.0"),
        "",
    );
    assert_eq!((tom.get("/a").text(), tom.post("/a", "").status), ("inline".into(), 404));
    assert_eq!(tom.post("/__admin/mappings", "").status, 422);
    let misses = tom.get("/__admin/requests/unmatched/near-misses").json();
    assert_eq!(Vec::from_iter(misses["nearMisses"][0]["matchResult"].as_object().unwrap().keys()), ["distance"]);
}

#[test]
fn no_name_leads_out_of_the_root_and_large_files_stream() {
    let stub = r#"{"request": {"urlPath": "/f"}, "response": {"bodyFileName": "{{request.query.name}}", "transformers": ["response-template"]}}"#;
    let folder = Folder::new()
        .with("root/mappings/a.json", stub)
        .with("root/__files/big", vec![7; 5 << 20])
        .with("secret", "secret");
    #[cfg(unix)]
    std::os::unix::fs::symlink(folder.path(), folder.path().join("root/__files/link")).unwrap();
    let tom = standalone(folder, "--root-dir root");
    assert_eq!(tom.get("/f?name=big").body.len(), 5 << 20);
    for name in ["../../secret", "..%2F..%2Fsecret", "link/secret"] {
        let replies = [
            tom.get(&format!("/f?name={name}")),
            tom.get(&format!("/__admin/files/{name}")),
            tom.get(&format!("/{name}")),
        ];
        assert!(replies.iter().all(|reply| reply.status >= 400), "{name}");
        tom.send(&format!("PUT /__admin/files/{name}"), &[], "overwritten");
        assert_eq!(tom.folder.read("secret"), "secret");
    }
}

#[test]
fn the_admin_api_edits_saves_and_keeps_a_bounded_journal() {
    let tom = standalone(Folder::new(), "--max-request-journal-entries 3");
    let id =
        tom.post("/__admin/mappings", json!({ "request": { "url": "/a" }, "metadata": { "team": "x" } })).json()["id"]
            .as_str()
            .unwrap()
            .to_owned();
    tom.send(
        &format!("PUT /__admin/mappings/{id}"),
        &[],
        r#"{"request": {"url": "/a"}, "response": {"jsonBody": 12345678901234567890123}}"#,
    );
    let bad = tom.post("/__admin/mappings", json!({ "request": { "bodyPatterns": [{ "nope": 1 }] } }));
    assert_eq!((bad.status, &bad.json()["errors"][0]["source"]["pointer"]), (422, &json!("/request/bodyPatterns/0")));
    ["/gone", "/a", "/a", "/b"].iter().for_each(|path| _ = tom.get(path));
    assert_eq!(tom.get("/__admin/requests/counts").json()["counts"], json!({ "/a": { "200": 2 }, "/b": { "404": 1 } }));
    assert_eq!(tom.get("/__admin/requests/unmatched/near-misses").json()["nearMisses"][0]["stubMapping"]["id"], id);
    ["mappings/save", "reset"]
        .iter()
        .for_each(|action| assert_eq!(tom.post(&format!("/__admin/{action}"), "").status, 200));
    assert_eq!(
        (&tom.post("/__admin/requests/count", "{}").json()["count"], tom.get("/a").text()),
        (&json!(0), "12345678901234567890123".into())
    );
    tom.send(&format!("DELETE /__admin/mappings/{id}"), &[], "");
    assert_eq!(std::fs::read_dir(tom.folder.path().join("mappings")).unwrap().count(), 0);
}

#[test]
fn expectations_must_come_once_and_in_order() {
    let server = upstream([
        Stub::get("/a").body("1").expected(),
        Stub::get("/a").body("2").expected(),
        Stub::get("/b").expected(),
        Stub::get("/c").expected(),
    ]);
    assert_eq!(["/a", "/b", "/a", "/z"].map(|path| server.get(path).text().len().min(9)), [1, 0, 1, 9]);
    let verdict = server.get("/__admin/verify");
    assert_eq!(
        (verdict.status, &*verdict.text()),
        (400, "out of order: GET /b came before GET /a\nunexpected: GET /z\nmissed: GET /c\n")
    );
    server.send("DELETE /__admin/requests", &[], "");
    assert_eq!(
        ["/a", "/a", "/b", "/c", "/__admin/verify"].map(|path| server.get(path).text()),
        ["1", "2", "", "", "OK"]
    );
}

#[test]
#[should_panic(expected = "unexpected: GET /surprise")]
fn a_strict_server_fails_the_test_on_an_unmatched_request() {
    upstream([]).strict().get("/surprise");
}

#[test]
fn a_spy_waits_for_its_count_and_redirects_take_what_is_unmatched() {
    let redirect = |pattern: &str, to: &str| json!({ "request": { "urlPattern": pattern }, "metadata": { "tom": { "redirect": to } } });
    let server = with(
        json!([redirect("/old/(\\d+)", "/new/$1"), redirect("/old/(.*)", "https://example.test/$1"), { "request": { "url": "/old/kept" } }]),
    );
    let stub = json!({ "request": { "url": "/new/7" }, "response": { "body": "seven" } });
    let wait = format!(
        "/__admin/mappings/{}/wait?count=2",
        server.post("/__admin/mappings", stub).json()["id"].as_str().unwrap()
    );
    assert_eq!(server.get(&format!("{wait}&timeout=10")).status, 408);
    assert_eq!(
        together(3, |index| server.get(if index == 0 { &wait } else { "/old/7" }).text()),
        [r#"{"count":2}"#, "seven", "seven"]
    );
    assert_eq!(
        (server.get("/old/x").header("location"), server.get("/old/kept").status),
        ("https://example.test/x".into(), 200)
    );
}

#[test]
fn the_command_line_adds_loads_counts_and_stops() {
    let template = r#"{"request": {"url": "/users/${id}"}, "response": {"jsonBody": {"id": "${id}"}}}"#;
    let mut tom = standalone(
        Folder::new().with("set/user.json", template).with("data.yaml", "- id: 1\n- id: 2"),
        "--admin-api-basic-auth me:pw",
    );
    let run = |command: &str| {
        tom.folder.run("tom", &format!("stub {command} --port {} --admin-api-basic-auth me:pw", tom.address.port()))
    };
    assert!(run("add GET /tea --status 418 --body short").0 && run("load set --data data.yaml").0);
    assert_eq!(
        (tom.get("/tea").status, tom.get("/users/2").json(), tom.get("/__admin/mappings").status),
        (418, json!({ "id": 2 }), 401)
    );
    assert_eq!(run("counts").1, "1\t418\t/tea\n1\t200\t/users/2\n");
    assert!(["verify", "save", "reset"].iter().all(|command| run(command).0) && tom.get("/users/1").status == 200);
    assert!(run("stop").0 && tom.process.exit().success());

    let server = upstream([]);
    server.add_template(template, &json!({ "id": 3 })).unwrap();
    assert_eq!(server.get("/users/3").json(), json!({ "id": 3 }));
    assert!(server.add_template(template, &json!({})).unwrap_err().message().contains("no value for ${id}"));
}

#[test]
fn proxied_traffic_is_recorded_by_flag_or_over_the_api() {
    let real = upstream([echo()]);
    let recorder =
        standalone(Folder::new(), &format!("--proxy-all {} --record-mappings --match-headers X-V", real.url()));
    assert_eq!(recorder.get_with("/a?b", "X-V: 1").json(), "/a?b");
    let by_api = upstream([]);
    by_api.post("/__admin/recordings/start", json!({ "targetBaseUrl": real.url() }));
    by_api.post("/c", "body");
    assert_eq!(by_api.post("/__admin/recordings/stop", "").json()["mappings"][0]["request"]["url"], "/c");
    drop(real);
    let replayed = StubServer::start_in(recorder.folder.path()).unwrap();
    assert_eq!(
        [
            replayed.get_with("/a?b", "X-V: 1").status,
            replayed.get("/a?b").status,
            by_api.post("/c", "body").status,
            by_api.post("/c", "other").status
        ],
        [200, 404, 200, 404]
    );
}

#[test]
fn a_recording_tells_variants_apart_and_holds_no_token_that_was_issued() {
    let body = r#"{"in":"{{request.headers.x-lang}}","access_token":"hunter2"}"#;
    let up = upstream([any("/a").templated().body(body).header("Vary", "X-Lang")]);
    let recording = Folder::new().serve(PROXY, &up, "--record tape");
    ["X-Lang: en", "X-Lang: fr"].iter().for_each(|header| assert_eq!(recording.get_with("/a", header).status, 200));
    let replaying = Folder::new().serve(PROXY, &up, &format!("--replay {}/tape", recording.folder.path().display()));
    assert_eq!(replaying.get_with("/a", "X-Lang: fr").json(), json!({ "in": "fr", "access_token": "[redacted]" }));
    assert_eq!(replaying.get("/a").status, 200);
}

#[test]
fn a_gateway_replays_what_it_recorded_in_order_and_without_credentials() {
    let up = upstream([
        any("/a").templated().body("[\"{{request.headers.authorization}}\"]").header("Set-Cookie", "s=hunter2"),
        any("/b").json(&"later"),
        any("/b").json(&"first").when_state("b", "Started").then_state("b", "used"),
        any("/raw").body(vec![0xff; 300_000]),
    ]);
    let adapters = [("a", "forward_credentials = true\nforward_query = true\nhidden = true"), ("b", "")];
    let config = format!("admin.listen = '127.0.0.1:0'\n{}{PROXY}", fan("", &adapters));
    let ask = |tom: &Tom| {
        ["/x?api_key=hunter2", "/x?api_key=hunter2", "/raw"].map(|target| {
            tom.send(&format!("POST {target}"), &["Authorization: Bearer hunter2"], r#"{"password":"hunter2"}"#).body
        })
    };
    let recording = Folder::new().serve(&config, &up, "--record tape");
    let live = ask(&recording);
    assert!(live[0] != live[1] && live[2].len() == 300_000);
    for upstream in std::fs::read_dir(recording.folder.path().join("tape")).unwrap() {
        for file in std::fs::read_dir(upstream.unwrap().path().join("mappings")).unwrap() {
            assert!(!std::fs::read_to_string(file.unwrap().path()).unwrap().contains("hunter2"));
        }
    }
    let replaying = Folder::new().serve(&config, &up, &format!("--replay {}/tape", recording.folder.path().display()));
    assert!(ask(&replaying) == live && up.requests().len() == 5);
    assert_eq!(
        [replaying.get("/__admin/mappings").status, replaying.admin.unwrap().get("/stubs/m.b/__admin/mappings").status],
        [404, 200]
    );
}
