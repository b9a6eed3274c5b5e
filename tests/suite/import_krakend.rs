//! `tom import krakend`: each file is imported, passes `check --strict`, and is served.

use crate::{import_openapi::import, support::*};

fn folder(mut top: Value, endpoints: Value, up: &StubServer) -> Folder {
    let defaults =
        [("version", json!(3)), ("host", json!([up.url()])), ("timeout", json!("20s")), ("endpoints", endpoints)];
    defaults.into_iter().for_each(|(key, value)| _ = top.as_object_mut().unwrap().entry(key).or_insert(value));
    Folder::new()
        .env("JWT_SECRET", SECRET)
        .env("BACKEND_CLIENT_SECRET", "s")
        .env("X_API_KEY", "set")
        .with("k.json", top.to_string())
}

fn served_with(top: Value, endpoints: Value, up: &StubServer) -> Tom {
    let folder = folder(top, endpoints, up);
    import(&folder, "krakend k.json");
    folder.start("serve --listen 127.0.0.1:0")
}

/// One endpoint on `/x`. Unless its keys say otherwise, it calls `/a`.
fn served(mut keys: Value, up: &StubServer) -> Tom {
    keys["endpoint"] = "/x".into();
    keys.as_object_mut().unwrap().entry("backend").or_insert(json!([{ "url_pattern": "/a" }]));
    served_with(json!({}), json!([keys]), up)
}

fn shaped(mut backend: Value, answer: &str) -> Value {
    backend["url_pattern"] = "/a".into();
    served(json!({ "backend": [backend] }), &upstream([any("/a").body(answer)])).get("/x").json()
}

fn two(up: &StubServer, proxy: Value) -> Reply {
    served(
        json!({ "extra_config": { "proxy": proxy }, "backend": [{ "url_pattern": "/a" }, { "url_pattern": "/b" }] }),
        up,
    )
    .get("/x")
}

fn guarded(mut validator: Value, up: &StubServer) -> Tom {
    (validator["alg"], validator["jwk_url"]) = ("HS256".into(), "http://keys.test".into());
    served(json!({ "input_headers": ["X-User"], "extra_config": { "auth/validator": validator } }), up)
}

fn object() -> StubServer {
    upstream([any("/a").body("{}")])
}

#[test]
fn a_no_op_endpoint_passes_the_status_through() {
    assert_eq!(served(json!({ "output_encoding": "no-op" }), &upstream([any("/a").status(418)])).get("/x").status, 418);
}

#[test]
fn only_listed_headers_and_parameters_go_up() {
    let up = object();
    let tom = served(json!({ "input_headers": ["X-A", "Cookie"], "input_query_strings": ["a"] }), &up);
    tom.send("GET /x?a=1&b=2", &["X-A: 1", "X-B: 1", "Cookie: c=1", "Authorization: t"], "");
    let sent = &up.requests()[0];
    let names = ["x-a", "x-b", "cookie", "authorization"].map(|name| sent.headers().contains_key(name));
    assert_eq!(sent.uri().to_string(), "/a?a=1");
    assert_eq!(names, [true, false, true, false]);
}

#[test]
fn shaping_runs_in_krakends_order() {
    let backend = json!({ "target": "data", "deny": ["secret"], "mapping": { "a": "b", "x.y": "z" }, "group": "g" });
    assert_eq!(shaped(backend, r#"{"data": {"a": 1, "secret": 2, "x.y": 3}}"#), json!({ "g": { "b": 1, "z": 3 } }));
}

#[test]
fn what_is_no_object_goes_under_a_key() {
    assert_eq!(
        shaped(json!({ "is_collection": true, "mapping": { "collection": "all" } }), "[1]"),
        json!({ "all": [1] })
    );
    assert_eq!(shaped(json!({ "encoding": "string" }), "hi"), json!({ "content": "hi" }));
    assert_eq!(shaped(json!({ "encoding": "safejson" }), "[1]"), json!({ "collection": [1] }));
    assert_eq!(shaped(json!({ "encoding": "xml" }), "<a b='1'/>"), json!({ "a": { "@b": "1" } }));
}

#[test]
fn flatmap_moves_appends_and_deletes_and_creates_nothing() {
    let operations = [
        ("move", ["collection", "all"]),
        ("move", ["all.*.a", "all.*.b.c"]),
        ("del", ["all.*.x", "none.*.y"]),
        ("append", ["all.0.l", "all.0.m"]),
    ];
    let operations = operations.map(|(kind, arguments)| json!({ "type": kind, "args": arguments }));
    let backend = json!({ "is_collection": true, "extra_config": { "proxy": { "flatmap_filter": operations } } });
    assert_eq!(
        shaped(backend, r#"[{"a": 1, "x": 2, "l": [2], "m": [1]}, {}, 5]"#),
        json!({ "all": [{ "b": { "c": 1 }, "m": [1, 2] }, {}, 5] })
    );
}

#[test]
fn merging_is_shallow() {
    let up = upstream([any("/a").body(r#"{"k": {"a": 1}}"#), any("/b").body(r#"{"k": {"b": 1}}"#)]);
    assert_eq!(two(&up, json!({})).json(), json!({ "k": { "b": 1 } }));
}

#[test]
fn one_backend_may_fail_but_not_all() {
    assert_eq!(
        two(&upstream([any("/a").status(500), any("/b").body(r#"{"b": 1}"#)]), json!({})).json(),
        json!({ "b": 1 })
    );
    assert_eq!(two(&upstream([any("/{any}").status(500)]), json!({})).status, 502);
}

#[test]
fn static_data_follows_its_strategy() {
    let up = upstream([any("/a").status(500), any("/b").body(r#"{"b": 1}"#)]);
    let reply = |strategy| two(&up, json!({ "static": { "strategy": strategy, "data": { "s": null } } })).json();
    assert_eq!([reply("errored"), reply("complete")], [json!({ "b": 1, "s": null }), json!({ "b": 1 })]);
}

#[test]
fn a_sequence_reads_earlier_answers() {
    let up = upstream([any("/a").body(r#"{"id": 7}"#), any("/b/7").body(r#"{"b": 1}"#)]);
    let backends = json!([{ "url_pattern": "/a", "group": "g" }, { "url_pattern": "/b/{resp0_g.id}" }]);
    let tom = served(json!({ "extra_config": { "proxy": { "sequential": true } }, "backend": backends }), &up);
    assert_eq!(tom.get("/x").json(), json!({ "g": { "id": 7 }, "b": 1 }));
}

#[test]
fn an_error_is_reported_or_relayed_as_the_backend_asks() {
    let up = upstream([any("/a").status(503).body("down")]);
    let reply = |keys| {
        served(json!({ "backend": [{ "url_pattern": "/a", "extra_config": { "backend/http": keys } }] }), &up).get("/x")
    };
    assert_eq!(
        reply(json!({ "return_error_details": "a" })).json(),
        json!({ "error_a": { "http_status_code": 503, "http_body": "down" } })
    );
    assert_eq!(reply(json!({ "return_error_code": true })).status, 503);
}

#[test]
fn a_literal_beats_a_parameter_and_a_trailing_slash_counts() {
    let up = upstream([echo()]);
    let endpoints = [("/u/{id}", "/one/{id}"), ("/u/me", "/me"), ("/u/me/", "/slash")];
    let endpoints = endpoints.map(|(path, url)| json!({ "endpoint": path, "backend": [{ "url_pattern": url }] }));
    let tom = served_with(json!({ "output_encoding": "no-op" }), json!(endpoints), &up);
    assert_eq!(["/u/7", "/u/me", "/u/me/"].map(|path| tom.get(path).json()), ["/one/7", "/me", "/slash"]);
}

#[test]
fn a_timeout_is_carried() {
    assert_eq!(served(json!({ "timeout": "0.05s" }), &upstream([any("/a").delay(FOREVER)])).get("/x").status, 504);
}

#[test]
fn cache_ttl_only_sets_a_header_and_the_http_cache_follows_max_age() {
    assert_eq!(served(json!({ "cache_ttl": "1m" }), &object()).get("/x").header("cache-control"), "public, max-age=60");
    for (control, expected) in [("max-age=60", 1), ("public", 2)] {
        let up = upstream([any("/a").header("Cache-Control", control).body("{}")]);
        let tom =
            served(json!({ "backend": [{ "url_pattern": "/a", "extra_config": { "qos/http-cache": {} } }] }), &up);
        assert_eq!([tom.get("/x").status, tom.get("/x").status], [200; 2]);
        assert_eq!(calls(&up).len(), expected);
    }
}

#[test]
fn a_token_needs_one_role_any_scope_and_every_audience() {
    let validator = json!({ "audience": ["a", "b"], "roles": ["r", "s"], "roles_key": "x.y", "roles_key_is_nested": true, "scopes": ["p", "q"], "scopes_key": "scope" });
    let (up, right) = (object(), json!({ "aud": ["a", "b"], "x": { "y": ["s"] }, "scope": "q z" }));
    let tom = guarded(validator, &up);
    let status = |key: &str, value: Value| {
        let mut claims = right.clone();
        claims[key] = value;
        tom.get_with("/x", &caller(claims)).status
    };
    assert_eq!(
        [status("n", json!(1)), status("aud", json!("a")), status("x", json!({})), status("scope", json!("z"))],
        [200, 401, 403, 403]
    );
}

#[test]
fn a_claim_goes_up_only_in_a_listed_header() {
    let up = object();
    guarded(json!({ "propagate_claims": [["groups", "X-User"], ["sub", "X-Other"]] }), &up)
        .get_with("/x", &caller(json!({ "sub": "a", "groups": ["b", "c"] })));
    let sent = up.requests()[0].headers().clone();
    assert_eq!(sent["x-user"].to_str().unwrap(), "b,c");
    assert_eq!(sent.get("x-other"), None);
}

#[test]
fn a_guard_that_is_not_carried_closes_its_endpoint_and_is_named() {
    let up = object();
    for name in ["auth/api-keys", "auth/validater", "validation/cel", "modifier/lua-proxy", "auth/validator"] {
        let endpoints =
            json!([{ "endpoint": "/x", "extra_config": { name: {} }, "backend": [{ "url_pattern": "/a" }] }]);
        let folder = folder(json!({}), endpoints, &up);
        let (config, said) = import(&folder, "krakend k.json");
        assert!(said.starts_with("not carried: GET /x: ") && config.contains("# not carried: GET /x"), "{said}");
        assert_eq!(folder.start("serve --listen 127.0.0.1:0").get("/x").status, 501);
    }
}

#[test]
fn a_rate_limit_has_its_capacity() {
    let (up, limit) = (object(), json!({ "max_rate": 1, "every": "1h", "capacity": 2 }));
    let tom = served(json!({ "extra_config": { "qos/ratelimit/router": limit } }), &up);
    assert_eq!([(); 3].map(|()| tom.get("/x").status), [200, 200, 429]);
}

#[test]
fn a_breaker_opens_past_max_errors() {
    let backend =
        json!({ "url_pattern": "/a", "extra_config": { "qos/circuit-breaker": { "max_errors": 1, "timeout": 60 } } });
    let up = upstream([any("/a").status(500)]);
    let tom = served(json!({ "backend": [backend] }), &up);
    assert_eq!([(); 3].map(|()| tom.get("/x").status), [502, 502, 503]);
}

#[test]
fn cors_security_headers_and_the_health_path_are_carried() {
    let extra = json!({ "security/cors": { "allow_origins": ["https://*.a.test"], "allow_credentials": true }, "security/http": { "frame_deny": true } });
    let up = object();
    let tom = served_with(
        json!({ "extra_config": extra }),
        json!([{ "endpoint": "/status", "backend": [{ "url_pattern": "/a" }] }]),
        &up,
    );
    let reply = tom.get_with("/status", "Origin: https://b.a.test");
    assert_eq!(
        [reply.header("access-control-allow-origin"), reply.header("x-frame-options")],
        ["https://b.a.test", "DENY"]
    );
    assert_eq!(tom.get("/__health").status, 200);
}

#[test]
fn tls_and_telemetry_are_carried() {
    let exporters = json!({ "otlp": [{ "host": "localhost" }], "prometheus": [{ "port": 9091 }] });
    let top = json!({ "tls": { "public_key": "server.pem", "private_key": "server.key" }, "extra_config": { "telemetry/opentelemetry": { "exporters": exporters } } });
    let (config, _) = import(
        &folder(top, json!([{ "endpoint": "/x", "backend": [{}] }]), &object()).with_certificates(),
        "krakend k.json",
    );
    assert!(
        ["tls.cert = \"server.pem\"", "127.0.0.1:9091", "http://localhost:4318"]
            .iter()
            .all(|text| config.contains(text)),
        "{config}"
    );
}

#[test]
fn client_credentials_and_martians_headers_go_up_with_their_secrets_in_variables() {
    let up = upstream([any("/a").body("{}"), any("/token").body(r#"{"access_token": "t"}"#)]);
    let modifiers = json!([{ "header.Modifier": { "name": "X-Api-Key", "value": "hunter2" } }, { "querystring.Modifier": { "name": "v", "value": "1 2" } }]);
    let credentials =
        json!({ "client_id": "c", "client_secret": "hunter2", "token_url": format!("{}/token", up.url()) });
    let extra = json!({ "auth/client-credentials": credentials, "modifier/martian": { "fifo.Group": { "modifiers": modifiers } } });
    let tom = served(json!({ "backend": [{ "url_pattern": "/a", "extra_config": extra }] }), &up);
    tom.get("/x");
    up.verify(Stub::get("/a?v=1+2").with_header("authorization", "Bearer t").with_header("x-api-key", "set"), 1)
        .unwrap();
    assert!(!tom.folder.read("gateway.toml").contains("hunter2"));
}

#[test]
fn a_request_schema_refuses_a_body() {
    let tom = served(
        json!({ "method": "POST", "extra_config": { "validation/json-schema": { "required": ["a"] } } }),
        &object(),
    );
    assert_eq!(tom.send("POST /x", &["Content-Type: application/json"], "{}").status, 400);
}

#[test]
fn a_graphql_backend_gets_the_paths_parameters() {
    let up = upstream([any("/a").body(r#"{"data": {"user": {"n": 1}}}"#)]);
    let graphql =
        json!({ "type": "query", "query": "query($id: ID!) { user(id: $id) { n } }", "variables": { "id": "{id}" } });
    let backend = json!({ "url_pattern": "/a", "target": "data.user", "extra_config": { "backend/graphql": graphql } });
    let tom = served_with(json!({}), json!([{ "endpoint": "/u/{id}", "backend": [backend] }]), &up);
    assert_eq!(tom.get("/u/7").json(), json!({ "n": 1 }));
    assert!(sent_body(&up, "/a").contains(r#""variables":{"id":"7"}"#));
}

#[test]
fn version_2_is_read_from_yaml_and_toml() {
    let yaml =
        "version: 2\nhost: [a.test]\nendpoints: [{endpoint: /x, headers_to_pass: [X-A], backend: [{whitelist: [id]}]}]";
    let toml = "version = 2\nhost = ['a.test']\n[[endpoints]]\nendpoint = '/x'\nheaders_to_pass = ['X-A']\nbackend = [{ whitelist = ['id'] }]";
    for (name, text) in [("k.yml", yaml), ("k.toml", toml)] {
        let (config, _) = import(&Folder::new().with(name, text), &format!("krakend {name}"));
        assert!(config.contains(r#"forward_headers = ["X-A"], allow = ["id"]"#), "{config}");
    }
}

#[test]
fn a_file_that_krakend_would_refuse_gets_its_line() {
    for (text, words) in [
        ("{\n\"version\": 1}", "k:2: a KrakenD config has"),
        ("{\"version\": 3, \"endpoints\": [\n{\"endpoint\": \"/x\"}]}", "k:2: the endpoint /x has no `backend`"),
        (
            "{\"version\": 3, \"endpoints\": [{\"endpoint\": \"/x\", \"backend\": [{\n\n\"url_pattern\": \"/{id}\"}]}]}",
            "k:3: `{id}` is no parameter",
        ),
        ("{\"version\": 3,\n\"port\": {{ .service.port }}}", "k:2: this is a template"),
    ] {
        let (passed, said) = Folder::new().with("k", text).run("tom", "import krakend k");
        assert!(!passed && said.contains(words), "{said}");
    }
}

#[test]
fn a_list_from_an_earlier_answer_is_joined() {
    let up = upstream([any("/a").body(r#"{"ids": [1, 2]}"#), any("/b/1,2").body(r#"{"b": 1}"#)]);
    let backends = json!([{ "url_pattern": "/a" }, { "url_pattern": "/b/{resp0_ids}" }]);
    let tom = served(json!({ "extra_config": { "proxy": { "sequential": true } }, "backend": backends }), &up);
    assert_eq!(tom.get("/x").json()["b"], 1);
}

#[test]
fn a_claim_that_has_commas_or_is_an_object_goes_up() {
    let up = object();
    let tom = guarded(json!({ "propagate_claims": [["c", "X-User"]] }), &up);
    [json!(["CN=a,OU=b"]), json!({ "a": 1 })].iter().for_each(|c| _ = tom.get_with("/x", &caller(json!({ "c": c }))));
    let sent: Vec<_> = up.requests().iter().map(|request| request.headers()["x-user"].clone()).collect();
    assert_eq!(sent, ["CN=a,OU=b", r#"{"a":1}"#]);
}

#[test]
fn a_header_that_a_claim_sets_is_never_read_from_the_client() {
    let validator = json!({ "alg": "HS256", "jwk_url": "http://keys.test", "propagate_claims": [["sub", "X-User"]] });
    let limit = json!({ "client_max_rate": 1, "every": "1h", "strategy": "header", "key": "X-User" });
    let copy = json!({ "header.Copy": { "scope": ["request"], "from": "X-User", "to": "X-Id" } });
    let (up, backend) = (object(), json!([{ "url_pattern": "/a", "extra_config": { "modifier/martian": copy } }]));
    let extra = json!({ "auth/validator": validator, "qos/ratelimit/router": limit });
    let tom = served(json!({ "input_headers": ["X-User"], "extra_config": extra, "backend": backend }), &up);
    let status = |header| tom.send("GET /x", &[&caller(json!({ "sub": "ada" })), header], "").status;
    assert_eq!(["X-User: admin", "X-User: other"].map(status), [200, 429]);
    assert_eq!(up.requests()[0].headers()["x-id"], "ada");
}

#[test]
fn a_failure_that_is_reported_as_data_ends_a_sequence() {
    let check = json!({ "url_pattern": "/a", "extra_config": { "backend/http": { "return_error_details": "a" } } });
    let keys =
        json!({ "extra_config": { "proxy": { "sequential": true } }, "backend": [check, { "url_pattern": "/b" }] });
    let made = |status| {
        let up = upstream([any("/a").status(status).body("{}"), any("/b").body("{}")]);
        served(keys.clone(), &up).get("/x");
        up.requests().len()
    };
    assert_eq!([200, 403].map(made), [2, 1]);
}

#[test]
fn a_relayed_5xx_keeps_its_body_back() {
    let backend = json!({ "url_pattern": "/a", "extra_config": { "backend/http": { "return_error_code": true } } });
    let reply = served(json!({ "backend": [backend] }), &upstream([any("/a").status(500).body("trace")])).get("/x");
    assert_eq!(reply.status, 500);
    assert!(!reply.text().contains("trace"));
}

#[test]
fn a_validators_keys_count_in_any_letter_case() {
    assert_eq!(guarded(json!({ "Roles": ["admin"] }), &object()).get_with("/x", &caller(json!({}))).status, 403);
}

#[test]
fn scopes_are_read_from_the_named_claim_alone() {
    let up = object();
    let tom = guarded(json!({ "scopes": ["read"], "scopes_key": "scp" }), &up);
    let status = |claims| tom.get_with("/x", &caller(claims)).status;
    assert_eq!([json!({ "scope": "read", "scp": "other" }), json!({ "scp": "read" })].map(status), [403, 200]);
}

#[test]
fn a_literal_beats_a_parameter_with_a_trailing_slash_too() {
    let up = upstream([echo()]);
    let paths = [("/u/{user-id}", "/a"), ("/u/{user-id}/", "/b"), ("/u/me", "/c"), ("/u/me/", "/d"), ("/u/you/", "/e")];
    let endpoint =
        |(path, to)| json!({ "endpoint": path, "output_encoding": "no-op", "backend": [{ "url_pattern": to }] });
    let tom = served_with(json!({}), json!(paths.map(endpoint)), &up);
    assert_eq!(["/u/7/", "/u/me/", "/u/you/"].map(|path| tom.get(path).json()), ["/b", "/d", "/e"]);
}

#[test]
fn a_plugin_whose_name_suggests_a_guard_closes_every_endpoint() {
    let top = json!({ "extra_config": { "plugin/http-server": { "name": ["ip-whitelist"] } } });
    let endpoints = json!([{ "endpoint": "/x", "backend": [{ "url_pattern": "/a" }] }]);
    assert_eq!(served_with(top, endpoints, &object()).get("/x").status, 501);
}

#[test]
fn a_mutation_in_a_file_takes_its_variables_from_the_body() {
    let (up, keys) =
        (upstream([any("/g").body(r#"{"data": {}}"#)]), json!({ "type": "mutation", "query_path": "m.gql" }));
    let backend = json!([{ "url_pattern": "/g", "extra_config": { "backend/graphql": keys } }]);
    let endpoints = json!([{ "endpoint": "/x", "method": "POST", "backend": backend }]);
    let folder = folder(json!({}), endpoints, &up).with("m.gql", "mutation($name: String) { add(name: $name) }");
    import(&folder, "krakend k.json");
    folder.start("serve --listen 127.0.0.1:0").post("/x", json!({ "name": "ada" }));
    assert!(sent_body(&up, "/g").contains(r#""variables":{"name":"ada"}"#));
}

#[test]
fn endpoints_that_are_no_list_are_refused() {
    let (passed, said) = folder(json!({}), json!({}), &object()).run("tom", "import krakend k.json");
    assert!(!passed && said.contains("must be a list"), "{said}");
}

#[test]
fn a_number_in_a_flatmap_path_may_be_an_objects_key() {
    let backend =
        json!({ "extra_config": { "proxy": { "flatmap_filter": [{ "type": "del", "args": ["u.42.pw"] }] } } });
    assert_eq!(shaped(backend, r#"{"u": {"42": {"pw": 1}}}"#), json!({ "u": { "42": {} } }));
}

#[test]
fn a_flatmap_deletes_an_element_by_its_number() {
    let backend = json!({ "extra_config": { "proxy": { "flatmap_filter": [{ "type": "del", "args": ["l.0"] }] } } });
    assert_eq!(shaped(backend, r#"{"l": [1, 2]}"#), json!({ "l": [2] }));
}

#[test]
fn a_shared_key_that_is_not_text_is_taken_in_base64() {
    let key = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8";
    let signer = Signer::Secret((0..32u8).map(char::from).collect());
    let validator = json!({ "auth/validator": { "alg": "HS256", "jwk_local_path": "keys.json" } });
    let endpoints = json!([{ "endpoint": "/x", "backend": [{ "url_pattern": "/a" }], "extra_config": validator }]);
    let up = upstream([any("/a").body("{}")]);
    let keys = json!({ "keys": [{ "kty": "oct", "k": key }] });
    let folder = folder(json!({}), endpoints, &up).env("JWT_SECRET", key).with("keys.json", keys.to_string());
    import(&folder, "krakend k.json");
    let tom = folder.start("serve --listen 127.0.0.1:0");
    assert_eq!(tom.get_with("/x", &signer.bearer(None, json!({}))).status, 200);
    assert_eq!(tom.get_with("/x", &caller(json!({}))).status, 401);
}

#[test]
fn a_reply_that_reports_a_failure_does_not_get_the_cache_ttl() {
    let reporting = json!({ "url_pattern": "/a", "extra_config": { "backend/http": { "return_error_details": "a" } } });
    let lifetime = |status| {
        let up = upstream([any("/a").status(status).body("{}")]);
        served(json!({ "cache_ttl": "1m", "backend": [reporting] }), &up).get("/x").header("cache-control")
    };
    assert_eq!(lifetime(200), "public, max-age=60");
    assert_eq!(lifetime(503), "no-store");
}

#[test]
fn the_health_paths_answer_and_letter_case_are_noted_unless_they_are_off() {
    let said = |router: Value| {
        let endpoints = json!([{ "endpoint": "/x", "backend": [{ "url_pattern": "/a" }] }]);
        import(&folder(json!({ "extra_config": { "router": router } }), endpoints, &upstream([])), "krakend k.json").1
    };
    let usual = said(json!({}));
    let without = said(json!({ "disable_health": true, "disable_redirect_fixed_path": true }));
    for words in ["health path", "letter case"] {
        assert!(usual.contains(words), "{usual}");
        assert!(!without.contains(words), "{without}");
    }
}

#[test]
fn a_claim_that_is_a_list_is_joined_in_a_path() {
    let up = upstream([any("/a/{roles}").body("{}")]);
    let validator = json!({ "auth/validator": { "alg": "HS256", "jwk_url": "http://keys.test" } });
    let tom = served(json!({ "extra_config": validator, "backend": [{ "url_pattern": "/a/{JWT.roles}" }] }), &up);
    tom.get_with("/x", &caller(json!({ "roles": ["b", "c"] })));
    assert_eq!(calls(&up), ["GET /a/b,c"]);
}

#[test]
fn a_backends_values_are_read_as_loosely_as_krakend_reads_them() {
    for flag in [json!("true"), json!("T"), json!(1)] {
        assert_eq!(shaped(json!({ "is_collection": flag }), "[1]"), json!({ "collection": [1] }));
    }
    let backend = json!({ "is_collection": "false", "deny": "b,c", "group": 7, "mapping": [{ "a": 1 }] });
    assert_eq!(shaped(backend, r#"{"a": 1, "b": 2, "c": 3}"#), json!({ "7": { "1": 1 } }));
}

#[test]
fn a_guard_in_a_list_of_tables_still_guards() {
    let validator = json!([{ "auth/validator": { "alg": "HS256", "jwk_url": "http://keys.test" } }]);
    assert_eq!(served(json!({ "extra_config": validator }), &object()).get("/x").status, 401);
}

#[test]
fn a_lone_table_is_a_list_and_a_number_counts_nanoseconds() {
    let endpoint = json!({ "endpoint": "/x", "cache_ttl": 60e9, "backend": { "url_pattern": "/a" } });
    let up = object();
    let tom = served_with(json!({ "version": "3" }), endpoint, &up);
    assert_eq!(tom.get("/x").header("cache-control"), "public, max-age=60");
}

fn on_a(path: &str, extra: Value) -> Value {
    json!({ "endpoint": path, "extra_config": extra, "backend": [{ "url_pattern": "/a" }] })
}

#[test]
fn a_signers_token_passes_the_validator_that_shares_its_key() {
    let key = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8";
    let signer = json!({ "alg": "HS256", "kid": "k", "jwk_local_path": "keys.json", "keys_to_sign": ["token"] });
    let validator = json!({ "alg": "HS256", "jwk_local_path": "keys.json", "roles": ["admin"] });
    let endpoints =
        json!([on_a("/in", json!({ "auth/signer": signer })), on_a("/x", json!({ "auth/validator": validator }))]);
    let up = upstream([any("/a").json(&json!({ "token": { "roles": ["admin"] } }))]);
    let keys = json!({ "keys": [{ "kty": "oct", "kid": "k", "k": key }] });
    let folder = folder(json!({}), endpoints, &up).with("keys.json", keys.to_string());
    let folder = folder.env("JWT_SECRET", key).env("SIGNER_SECRET", key);
    import(&folder, "krakend k.json");
    let tom = folder.start("serve --listen 127.0.0.1:0");
    let token = tom.get("/in").json()["token"].take();
    assert_eq!(tom.get_with("/x", &format!("Authorization: Bearer {}", token.as_str().unwrap())).status, 200);
}

#[test]
fn a_signer_with_a_private_key_closes_its_endpoint() {
    let signer = json!({ "alg": "RS256", "jwk_local_path": "keys.json", "keys_to_sign": ["token"] });
    assert_eq!(served(json!({ "extra_config": { "auth/signer": signer } }), &object()).get("/x").status, 501);
}

fn with_api_keys(mut of_service: Value, of_endpoint: Value, up: &StubServer) -> Tom {
    of_service["keys"] = json!([{ "key": "one", "roles": ["a", "b"] }, { "key": "two", "roles": ["c"] }]);
    let endpoints = json!([on_a("/x", json!({ "auth/api-keys": of_endpoint }))]);
    served_with(json!({ "extra_config": { "auth/api-keys": of_service } }), endpoints, up)
}

#[test]
fn an_api_key_needs_one_of_the_endpoints_roles() {
    let up = object();
    let tom = with_api_keys(json!({}), json!({ "roles": ["b", "d"] }), &up);
    let status = |value: &str| tom.get_with("/x", &format!("Authorization: {value}")).status;
    assert_eq!(["Bearer one", "Basic b25lOg==", "Bearer two", "Bearer three"].map(status), [200, 200, 403, 401]);
}

#[test]
fn the_role_that_matched_goes_up_and_the_key_does_not() {
    let up = object();
    let tom =
        with_api_keys(json!({ "identifier": "X-Key", "propagate_role": "X-Role" }), json!({ "roles": ["b"] }), &up);
    tom.get_with("/x", "X-Key: one");
    let sent = up.requests()[0].headers().clone();
    assert_eq!(sent["x-role"], "b");
    assert_eq!(sent.get("x-key"), None);
}

#[test]
fn each_api_key_has_its_own_limit() {
    let up = object();
    let tom = with_api_keys(json!({}), json!({ "client_max_rate": 0.001 }), &up);
    let status = |key: &str| tom.get_with("/x", &format!("Authorization: Bearer {key}")).status;
    assert_eq!(["one", "two", "one"].map(status), [200, 200, 429]);
}

#[test]
fn api_keys_that_tom_cannot_check_close_their_endpoint() {
    for of_service in [json!({ "strategy": "query_string" }), json!({ "hash": "sha256", "salt": "s" })] {
        assert_eq!(with_api_keys(of_service, json!({}), &object()).get("/x").status, 501);
    }
}

#[test]
fn a_bot_detector_refuses_listed_and_matching_agents_unless_they_are_allowed() {
    let up = object();
    let detector =
        json!({ "allow": ["good bot"], "deny": ["a"], "patterns": ["(?i)bot\\b"], "empty_user_agent_is_bot": true });
    let top = json!({ "extra_config": { "security/bot-detector": detector } });
    let tom = served_with(top, json!([on_a("/x", json!({}))]), &up);
    let status = |agent: &str| tom.get_with("/x", &format!("User-Agent: {agent}")).status;
    assert_eq!(["ab", "good bot", "a", "Some Bot/1", ""].map(status), [200, 200, 403, 403, 403]);
}

#[test]
fn a_backend_that_is_past_its_limit_is_left_out_of_the_reply() {
    let up = upstream([any("/a").body(r#"{"a": 1}"#), any("/b").body(r#"{"b": 2}"#)]);
    let limit = json!({ "qos/ratelimit/proxy": { "max_rate": 1, "every": "1h" } });
    let tom =
        served(json!({ "backend": [{ "url_pattern": "/a" }, { "url_pattern": "/b", "extra_config": limit }] }), &up);
    assert_eq!(tom.get("/x").json(), json!({ "a": 1, "b": 2 }));
    assert_eq!(tom.get("/x").json(), json!({ "a": 1 }));
}

#[test]
fn options_lists_a_paths_methods_and_needs_no_token() {
    let validator = json!({ "auth/validator": { "alg": "HS256", "jwk_url": "http://keys.test" } });
    let mut endpoints =
        json!([on_a("/x/{id}", validator.clone()), on_a("/x/{key}", validator.clone()), on_a("/x/me", validator)]);
    endpoints[1]["method"] = "DELETE".into();
    let up = object();
    let tom = served_with(json!({ "extra_config": { "router": { "auto_options": true } } }), endpoints, &up);
    assert_eq!(
        ["OPTIONS /x/1", "OPTIONS /x/me"].map(|line| tom.send(line, &[], "").header("allow")),
        ["DELETE, GET", "GET"]
    );
}

#[test]
fn error_body_answers_for_an_unknown_path_or_method() {
    let router = json!({ "error_body": { "404": { "msg": "no path" }, "405": { "msg": "no method" } } });
    let up = object();
    let tom = served_with(json!({ "extra_config": { "router": router } }), json!([on_a("/x", json!({}))]), &up);
    assert_eq!(tom.get("/y").json(), json!({ "msg": "no path" }));
    assert_eq!(tom.post("/x", "").json(), json!({ "msg": "no method" }));
}

#[test]
fn a_static_folder_comes_before_the_endpoints_but_for_what_it_skips() {
    let files = json!({ "prefix": "/media/", "path": "assets", "skip": ["/media/api", "/media/kept.txt"] });
    let endpoints = json!([on_a("/media/a.txt", json!({})), on_a("/media/api/x", json!({}))]);
    let up = object();
    let folder = folder(json!({ "extra_config": { "server/static-filesystem": files } }), endpoints, &up);
    let folder = folder.with("assets/a.txt", "file").with("assets/kept.txt", "kept");
    import(&folder, "krakend k.json");
    let tom = folder.start("serve --listen 127.0.0.1:0");
    assert_eq!(tom.get("/media/a.txt").text(), "file");
    assert_eq!(tom.get("/media/api/x").text(), "{}");
    assert_eq!(tom.get("/media/kept.txt").status, 404);
}
