//! Matching, templates, faults and scenarios.

use super::*;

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

fn upload(target: &str, token: &str) -> Reply {
    let server = with(
        json!({ "name": "Upload", "metadata": { "tom": { "oauth": { "oauth_token": "a b" } } }, "request": {
        "method": "POST", "urlPathTemplate": "/u/{id}", "pathParameters": { "id": { "matches": "\\d+" } },
        "queryParameters": { "q": { "hasExactly": [{ "equalTo": "1" }, { "equalTo": "2" }] }, "no": { "absent": true } },
        "cookies": { "c": { "equalTo": "1" } }, "multipartPatterns": [{ "fileName": "f.txt", "bodyPatterns": [{ "equalTo": "hi" }] }],
    } }),
    );
    let body = "--b\r\nContent-Disposition: form-data; name=f; filename=\"f.txt\"\r\n\r\nhi\r\n--b--\r\n";
    let oauth = format!("Authorization: OAuth realm=\"r\", oauth_token=\"{token}\"");
    server.send(
        &format!("POST {target}"),
        &["Cookie: b=2; c=1", "Content-Type: multipart/form-data; boundary=b", &oauth],
        body,
    )
}

#[test]
fn every_part_of_a_request_can_be_matched() {
    assert_eq!(
        ["/u/7?q=2&q=1", "/u/x?q=2&q=1", "/u/7?q=1", "/u/7?q=2&q=1&no"].map(|target| upload(target, "a%20b").status),
        [200, 404, 404, 404]
    );
}

#[test]
fn a_miss_says_what_differs() {
    assert!(upload("/u/7?q=1&q=2", "other").text().ends_with(
        "Upload (POST /u/{id})\n  OAuth parameter oauth_token does not match\n    expected: a b\n    actual:   [redacted]\n"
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
fn faults_happen_on_the_socket() {
    let faults =
        [Fault::ConnectionResetByPeer, Fault::EmptyResponse, Fault::RandomDataThenClose, Fault::MalformedResponseChunk];
    let replies =
        faults.map(|fault| upstream([any("/").fault(fault)]).get("/")).map(|reply| (reply.status, reply.text()));
    assert_eq!(
        replies,
        [(0, ""), (0, ""), (0, ""), (200, "(broken chunks)")].map(|(status, text)| (status, text.into()))
    );
}

#[test]
fn a_dribbled_body_comes_whole_in_chunks() {
    let dribble = json!({ "numberOfChunks": 3, "totalDuration": 30 });
    let reply = with(json!({ "response": { "body": "abcdefg", "chunkedDribbleDelay": dribble } })).get("/");
    assert_eq!([reply.header("transfer-encoding"), reply.text()], ["chunked", "abcdefg"]);
}

#[test]
fn scenario_transitions_are_atomic() {
    let state = |step: usize| if step == 0 { "Started".into() } else { step.to_string() };
    let step = |step| json!({ "scenarioName": "s", "requiredScenarioState": state(step), "newScenarioState": state(step + 1), "response": { "jsonBody": step } });
    let mappings = json!({ "mappings": (0..40).map(step).collect::<Value>() });
    let tom = standalone(Folder::new().with("mappings/a.json", mappings.to_string()), "");
    let mut answers = together(40, |_| tom.get("/next").json().as_u64().unwrap());
    answers.sort_unstable();
    assert_eq!(answers, Vec::from_iter(0..40));
}

#[test]
fn a_stub_may_need_several_states() {
    let both = json!({ "metadata": { "tom": { "states": { "user": "in", "cart": "full" } } } });
    let tom = standalone(Folder::new().with("mappings/a.json", both.to_string()), "--state user=in");
    assert_eq!(tom.get("/both").status, 404);
    tom.send("PUT /__admin/state", &[], r#"{"cart": "full"}"#);
    assert_eq!(tom.get("/both").status, 200);
}

#[test]
fn a_scenario_cannot_be_put_into_a_state_that_it_lacks() {
    let server = upstream([any("/").when_state("s", "Started")]);
    assert_eq!(server.send("PUT /__admin/scenarios/s/state", &[], r#"{"state":"nope"}"#).status, 422);
}

#[test]
fn json_helpers_keep_the_digits_of_numbers() {
    let template = r#"{{jsonMerge request.body '{"x":1.50}'}} {{formatJson request.body format='compact'}}"#;
    let reply = upstream([any("/").templated().body(template)]).post("/", r#"{"p":19.90,"s":"19.9"}"#);
    assert_eq!(reply.text(), r#"{"p":19.90,"s":"19.9","x":1.50} {"p":19.90,"s":"19.9"}"#);
}

#[test]
fn to_json_makes_a_list_only_of_a_parameter_that_repeats() {
    let server = upstream([any("/").templated().body("{{toJson request.query}}")]);
    assert_eq!(server.get("/?a=1&b=2&b=3").json(), json!({ "a": "1", "b": ["2", "3"] }));
}

#[test]
fn equal_xml_may_say_where_its_schema_is() {
    let server = with(json!({ "request": { "bodyPatterns": [{ "equalToXml": "<a/>" }] }, "response": {} }));
    let body = "<a xmlns:xsi='http://www.w3.org/2001/XMLSchema-instance' xsi:schemaLocation='u v'/>";
    assert_eq!(server.post("/", body).status, 200);
}

/// `parameters` is JSON or YAML.
fn filled_with_numbers(template: &str, parameters: &str, body: &str) -> String {
    let server = upstream([]);
    let response = format!(
        "{{body: {}, transformers: [response-template], transformerParameters: {parameters}}}",
        json!(template)
    );
    server.add_text(&format!("request: {{}}\nresponse: {response}")).unwrap();
    server.send("POST /a", &[], body).text()
}

#[test]
fn json_path_prints_numbers_as_java_does() {
    let body = "[1.50, 1e3, 12345678.90, 0.00010, 0.1234567890123456789012, 12345678901234567890123]";
    let printed = "[1.5,1000.0,1.23456789E7,1.0E-4,0.1234567890123456789012,12345678901234567890123]";
    assert_eq!(filled_with_numbers("{{jsonPath request.body '$'}}", "{}", body), printed);
}

#[test]
fn json_path_tells_apart_long_numbers_that_round_alike() {
    let body = r#"[{"id": 12345678901234567890123}, {"id": 12345678901234567890124, "is": true}]"#;
    let template = "{{jsonPath request.body '$[?(@.is)].id'}}";
    assert_eq!(filled_with_numbers(template, "{}", body), "[12345678901234567890124]");
}

#[test]
fn math_takes_a_number_that_json_path_prints_with_an_exponent() {
    let template = "{{math (jsonPath request.body '$[0]') '-' 12345678}}";
    assert_eq!(filled_with_numbers(template, "{}", "[12345678.9]"), "0.9");
}

#[test]
fn parameters_in_yaml_keep_their_digits() {
    let parameters = "{n: [19.90, 12345678901234567890123]}";
    assert_eq!(filled_with_numbers("{{parameters.n}}", parameters, ""), "[19.90, 12345678901234567890123]");
}
