//! Record and replay.

use super::*;

#[test]
fn proxied_traffic_is_recorded_by_flag_with_the_headers_asked_for() {
    let real = upstream([echo()]);
    let recorder =
        standalone(Folder::new(), &format!("--proxy-all {} --record-mappings --match-headers X-V", real.url()));
    assert_eq!(recorder.get_with("/a?b", "X-V: 1").json(), "/a?b");
    drop(real);
    let replayed = StubServer::start_in(recorder.folder.path()).unwrap();
    assert_eq!([replayed.get_with("/a?b", "X-V: 1").status, replayed.get("/a?b").status], [200, 404]);
}

#[test]
fn proxied_traffic_is_recorded_over_the_api_with_its_body() {
    let (real, server) = (upstream([echo()]), upstream([]));
    server.post("/__admin/recordings/start", json!({ "targetBaseUrl": real.url() }));
    server.post("/c", "body");
    assert_eq!(server.post("/__admin/recordings/stop", "").json()["mappings"][0]["request"]["url"], "/c");
    drop(real);
    assert_eq!([server.post("/c", "body").status, server.post("/c", "other").status], [200, 404]);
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

#[test]
fn a_query_that_was_recorded_over_the_api_matches_in_any_order() {
    let (real, server) = (upstream([echo()]), upstream([]));
    server.post("/__admin/recordings/start", json!({ "targetBaseUrl": real.url() }));
    server.get("/r?a=1&b=2");
    server.post("/__admin/recordings/stop", "");
    assert_eq!(["/r?b=2&a=1", "/r?a=1&b=3"].map(|target| server.get(target).status), [200, 404]);
}
