//! API keys, rate limits and the admin listener's guard.

use crate::support::*;

pub(crate) fn guarded(keys: &str) -> String {
    format!(
        "[auth.a]\n{keys}\n{}",
        fan("auth = 'a'", &[("u", if keys.contains("'jwt'") { "path = '/u/{jwt.sub}'" } else { "" })])
    )
}

#[test]
fn an_api_key_is_checked_and_never_goes_up() {
    let up = upstream([echo()]);
    let tom = serve(
        &guarded("kind = 'api_key'\nheader = 'X-Pass'\nkeys = ['one', 'two']")
            .replace("auth = 'a'", "auth = 'a'\nkind = 'only'"),
        &up,
    );
    assert_eq!(
        ["X: 1", "X-Pass: on", "X-Pass: oneone", "X-Pass: two"].map(|header| tom.get_with("/x", header).status),
        [401, 401, 401, 200]
    );
    assert!(!up.requests()[0].headers().contains_key("x-pass"));
}

#[test]
fn limits_tell_callers_apart_by_what_can_be_believed() {
    let statuses = |server: &str, by: &str, headers: [&str; 3]| {
        let tom = serve(
            &format!("{server}\n{}", fan(&format!("rate_limit = {{ requests = 1, per = '1h', by = '{by}' }}"), &[])),
            &upstream([]),
        );
        headers
            .map(|header| tom.get_with("/x", header))
            .map(|reply| (reply.status, !reply.header("retry-after").is_empty()))
    };
    let (served, limited) = ((200, false), (429, true));
    let forwarded = [
        "X-Forwarded-For: 203.0.113.1, 10.0.0.1",
        "X-Forwarded-For: 203.0.113.2",
        "X-Forwarded-For: 198.51.100.1, 203.0.113.1",
    ];
    assert_eq!(statuses("", "ip", forwarded), [served, limited, limited]);
    assert_eq!(
        statuses("server.trusted_proxies = ['127.0.0.1', '10.0.0.0/8']", "ip", forwarded),
        [served, served, limited]
    );
    assert_eq!(statuses("", "{header.x-user}", ["X-User: a", "X-User: b", "X-User: a"]), [served, served, limited]);
}

#[test]
fn the_admin_listener_needs_its_token_or_else_its_own_origin() {
    let up = upstream([echo()]);
    let with_token = serve(&format!("admin = {{ listen = '127.0.0.1:0', token = 'sesame' }}\n{PROXY}"), &up);
    let admin = with_token.admin.unwrap();
    for path in ["/metrics", "/api/requests", "/api/routes", "/stubs/a/__admin/mappings"] {
        assert_eq!([admin.get(path).status, admin.get_with(path, "Authorization: Bearer sesam").status], [401, 401]);
    }
    assert_eq!([admin.get("/").status, admin.get_with("/metrics", "Authorization: Bearer sesame").status], [200, 200]);

    let open = serve(&format!("admin.listen = '127.0.0.1:0'\n{PROXY}"), &up);
    let (admin, order) =
        (open.admin.unwrap(), r#"{"path": "/p?token=hunter2", "headers": {"Cookie": "hunter2", "X-Plain": "<b>"}}"#);
    for header in ["Origin: http://other.test", "Origin: null", "Host: rebound.test", "Sec-Fetch-Site: cross-site"] {
        assert_eq!(
            [
                admin.send("POST /api/try", &[header], order).status,
                up.send("POST /__admin/reset", &[header], "").status
            ],
            [403, 403],
            "{header}"
        );
    }
    let tried = admin.send("POST /api/try", &[&format!("Origin: http://{admin}")], order).json();
    assert_eq!(
        (&tried["status"], &tried["request"]["critical_path"], up.requests().len()),
        (&json!(200), &json!(["up"]), 1)
    );
    let detail = admin.get("/api/requests/1").text();
    assert!(detail.contains("<b>") && !detail.contains("hunter2"), "{detail}");
    let listed = |filter| admin.get(&format!("/api/requests?{filter}")).json()["requests"].as_array().unwrap().len();
    assert_eq!(["status=2xx&merger=all", "status=failed", "min_ms=60000", "merger=other"].map(listed), [1, 0, 0, 0]);
    (0..510).for_each(|_| _ = open.get("/.."));
    assert_eq!((listed("limit=1000"), admin.get("/api/requests/1").status), (500, 404));
}
