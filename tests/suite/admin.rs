//! The admin listener: its guard and its JSON API.

use crate::support::*;

const TRY: &str = r#"{"path": "/p?token=hunter2", "headers": {"Cookie": "hunter2", "X-Plain": "<b>"}}"#;
const FOREIGN: [&str; 4] =
    ["Origin: http://other.test", "Origin: null", "Host: rebound.test", "Sec-Fetch-Site: cross-site"];

fn with_admin(keys: &str) -> (Tom, std::net::SocketAddr, StubServer) {
    let up = upstream([echo()]);
    let tom = serve(&format!("[admin]\nlisten = '127.0.0.1:0'\n{keys}\n{PROXY}"), &up);
    let admin = tom.admin.unwrap();
    (tom, admin, up)
}

#[test]
fn all_data_needs_the_token() {
    let (_tom, admin, _up) = with_admin("token = 'sesame'");
    for path in ["/metrics", "/api/requests", "/api/routes", "/stubs/a/__admin/mappings"] {
        assert_eq!([admin.get(path).status, admin.get_with(path, "Authorization: Bearer sesam").status], [401, 401]);
    }
    assert_eq!(admin.get_with("/metrics", "Authorization: Bearer sesame").status, 200);
}

#[test]
fn the_page_itself_needs_no_token() {
    let (_tom, admin, _up) = with_admin("token = 'sesame'");
    assert_eq!(admin.get("/").status, 200);
}

#[test]
fn another_sites_page_cannot_use_the_admin_listener() {
    let (_tom, admin, up) = with_admin("");
    assert_eq!(FOREIGN.map(|header| admin.send("POST /api/try", &[header], TRY).status), [403; 4]);
    assert_eq!(up.requests().len(), 0);
}

#[test]
fn another_sites_page_cannot_use_a_stub_servers_admin_api() {
    let stubs = upstream([]);
    assert_eq!(FOREIGN.map(|header| stubs.send("POST /__admin/reset", &[header], "").status), [403; 4]);
}

#[test]
fn try_it_sends_one_request_and_gives_its_record() {
    let (_tom, admin, up) = with_admin("");
    let tried = admin.send("POST /api/try", &[&format!("Origin: http://{admin}")], TRY).json();
    assert_eq!(tried["status"], json!(200));
    assert_eq!(tried["request"]["critical_path"], json!(["up"]));
    assert_eq!(up.requests().len(), 1);
}

#[test]
fn a_record_has_the_headers_but_no_credential() {
    let (_tom, admin, _up) = with_admin("");
    admin.post("/api/try", TRY);
    let detail = admin.get("/api/requests/1").text();
    assert!(detail.contains("<b>") && !detail.contains("hunter2"), "{detail}");
}

fn listed(admin: std::net::SocketAddr, filter: &str) -> usize {
    admin.get(&format!("/api/requests?{filter}")).json()["requests"].as_array().unwrap().len()
}

#[test]
fn the_history_can_be_filtered() {
    let (_tom, admin, _up) = with_admin("");
    admin.post("/api/try", TRY);
    let filters = ["status=2xx&merger=all", "status=failed", "min_ms=60000", "merger=other"];
    assert_eq!(filters.map(|filter| listed(admin, filter)), [1, 0, 0, 0]);
}

#[test]
fn the_history_keeps_the_last_500() {
    let (tom, admin, _up) = with_admin("");
    (0..510).for_each(|_| _ = tom.get("/.."));
    assert_eq!(listed(admin, "limit=1000"), 500);
    assert_eq!(admin.get("/api/requests/1").status, 404);
}

fn call_shown(keys: &str) -> Value {
    let up = upstream([any("/a").body(r#"{"n": 1, "token": "hunter2"}"#)]);
    let tom = serve(
        &format!("admin = {{ listen = '127.0.0.1:0'{keys} }}\n{}", fan("", &[("a", "headers.X-Api-Key = 'hunter2'")])),
        &up,
    );
    tom.get_with("/x", "X-Request-Id: abc");
    eventually("the record", || tom.admin.unwrap().get("/api/requests/abc").status == 200);
    tom.admin.unwrap().get("/api/requests/abc").json()["adapters"][0]["calls"][0].take()
}

#[test]
fn bodies_are_not_kept_by_default() {
    assert_eq!(call_shown("").get("response"), None);
}

#[test]
fn inspected_calls_have_their_credentials_masked() {
    let call = call_shown(", inspect = true");
    assert_eq!(call["response"]["body"], r#"{"n": 1, "token": "[redacted]"}"#);
    assert!(!call.to_string().contains("hunter2"), "{call}");
}

#[test]
fn a_failed_item_is_logged_with_its_route_adapter_and_place() {
    let up = upstream([any("/a").body("[1, 2]"), any("/b/1").body("0"), any("/b/2").status(404)]);
    let tom = serve(&fan("", &[("a", ""), ("b", "for_each = 'a'\npath = '/b/{item}'\noptional = true")]), &up);
    tom.get("/x");
    eventually("the line", || tom.folder.read("stderr").contains(r#"route="GET /x" merger="m" adapter="b" item=1"#));
    assert!(tom.folder.read("stderr").contains("the upstream answered 404"));
}

#[test]
fn a_token_in_the_path_reaches_no_log() {
    let up = upstream([any("/{first}**").fault(Fault::ConnectionResetByPeer)]);
    let tom = serve(&format!("server.access_log = 'json'\n{PROXY}"), &up);
    let token = Signer::secret().token(None, json!({}));
    tom.get(&format!("/reset/{token}"));
    for log in ["stdout", "stderr"] {
        eventually("the line", || tom.folder.read(log).contains("/reset/[redacted]"));
        assert!(!tom.folder.read(log).contains(&token), "{log}");
    }
}

#[test]
fn what_a_variable_put_into_a_calls_path_reaches_no_log() {
    let config = format!("server.access_log = 'json'\n{}", fan("", &[("a", "path = '/hook/${HOOK}'")]));
    let up = upstream([echo()]);
    let tom = Folder::new().env("HOOK", "hunter2hunter2").serve(&config, &up, "");
    tom.get("/x");
    eventually("the line", || tom.folder.read("stdout").contains("/hook/[redacted]"));
}

#[test]
fn the_callers_name_stays_out_of_the_access_log() {
    let keys = "server.access_log = 'json'\nadmin.listen = '127.0.0.1:0'";
    let tom = on_echo(&format!("{keys}\n{}{}", users(""), fan("auth = 'users'", &[("a", "")])));
    tom.get_with("/x", &caller(json!({ "sub": "lovelace" })));
    eventually("the console has it", || listed(tom.admin.unwrap(), "q=lovelace") == 1);
    eventually("the line", || tom.folder.read("stdout").contains("/x"));
    assert!(!tom.folder.read("stdout").contains("lovelace"));
}

#[test]
fn a_replay_is_logged_with_the_request_that_it_repeats() {
    let tom = on_echo(&format!("server.access_log = 'text'\n{}", fan("idempotency = true", &[("a", "")])));
    tom.send("POST /x", &["Idempotency-Key: k", "X-Request-Id: first"], "");
    tom.send("POST /x", &["Idempotency-Key: k", "X-Request-Id: second"], "");
    eventually("the line", || tom.folder.read("stdout").contains("id=second merger=m replay_of=first"));
}
