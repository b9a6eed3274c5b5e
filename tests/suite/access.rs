//! JWTs, API keys, rate limits and the admin listener's guard.

use jsonwebtoken::{Algorithm, EncodingKey, Header, jwk::Jwk};

use crate::support::*;

fn bearer(algorithm: Algorithm, key: &EncodingKey, id: Option<&str>, changes: Value) -> String {
    let mut claims = json!({ "sub": "a/b", "aud": "shop", "iss": "us", "scope": "read write", "exp": jsonwebtoken::get_current_timestamp() + 600 });
    changes.as_object().unwrap().iter().for_each(|(name, value)| claims[name] = value.clone());
    claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    let header = Header { kid: id.map(String::from), ..Header::new(algorithm) };
    format!("Authorization: Bearer {}", jsonwebtoken::encode(&header, &claims, key).unwrap())
}

fn guarded(keys: &str) -> String {
    format!(
        "[auth.a]\n{keys}\n{}",
        fan("auth = 'a'", &[("u", if keys.contains("'jwt'") { "path = '/u/{jwt.sub}'" } else { "" })])
    )
}

#[test]
fn a_jwt_must_be_right_in_every_claim_before_any_adapter_fires() {
    let (up, secret) = (upstream([echo()]), "0123456789abcdef0123456789abcdef");
    let tom = serve(
        &guarded(&format!("kind = 'jwt'\nsecret = '{secret}'\naudience = 'shop'\nissuer = 'us'\nscopes = 'write'")),
        &up,
    );
    let ask = |changes| {
        tom.get_with(
            "/x",
            &bearer(Algorithm::HS256, &EncodingKey::from_secret(secret.as_bytes()).unwrap(), None, changes),
        )
    };
    let wrong = [
        json!({ "exp": 1 }),
        json!({ "exp": null }),
        json!({ "nbf": 9e9 }),
        json!({ "aud": "x" }),
        json!({ "aud": null }),
        json!({ "iss": "x" }),
        json!({ "scope": "read" }),
    ];
    assert_eq!(wrong.map(|changes| ask(changes).status), [401, 401, 401, 401, 401, 401, 403]);
    let forged = bearer(Algorithm::HS256, &EncodingKey::from_secret(&[7; 32]).unwrap(), None, json!({}));
    assert_eq!(
        ["X: 1", "Authorization: Bearer eyJhbGciOiJub25lIn0.e30.", &forged]
            .map(|header| tom.get_with("/x", header).status),
        [401; 3]
    );
    assert!(up.requests().is_empty());
    let reply = ask(json!({}));
    assert_eq!((&reply.json()["u"], reply.header("cache-control")), (&json!("/u/a%2Fb"), "private".into()));
}

#[test]
fn a_public_key_is_never_taken_for_a_secret() {
    let (up, pair) = (upstream([echo()]), rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap());
    let tom = Folder::new().with("key.pem", pair.public_key_pem()).serve(
        &guarded("kind = 'jwt'\npublic_key = 'key.pem'"),
        &up,
        "",
    );
    let signed =
        bearer(Algorithm::ES256, &EncodingKey::from_ec_pem(pair.serialize_pem().as_bytes()).unwrap(), None, json!({}));
    let confused =
        bearer(Algorithm::HS256, &EncodingKey::from_secret(pair.public_key_pem().as_bytes()).unwrap(), None, json!({}));
    assert_eq!([signed, confused].map(|header| tom.get_with("/x", &header).status), [200, 401]);
}

#[test]
#[ignore = "needs openssl, to make an RSA key"]
fn an_rsa_key_verifies_rs256() {
    let folder = Folder::new();
    assert!(
        folder.run("openssl", "genrsa -out private.pem 2048").0
            && folder.run("openssl", "rsa -in private.pem -pubout -out key.pem").0
    );
    let (up, key) = (upstream([echo()]), EncodingKey::from_rsa_pem(folder.read("private.pem").as_bytes()).unwrap());
    let (tom, token) = (
        folder.serve(&guarded("kind = 'jwt'\npublic_key = 'key.pem'"), &up, ""),
        bearer(Algorithm::RS256, &key, None, json!({})),
    );
    assert_eq!([&token, &token[..token.len() - 4]].map(|header| tom.get_with("/x", header).status), [200, 401]);
}

#[test]
fn published_keys_rotate_and_fail_closed() {
    let (up, issuer) = (upstream([echo()]), upstream([any("/jwks").status(500)]));
    let tom = serve(&guarded(&format!("kind = 'jwt'\njwks_url = '{}/jwks'", issuer.url())), &up);
    let rotate = |id: Option<&str>| {
        let key = EncodingKey::from_ec_pem(
            rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap().serialize_pem().as_bytes(),
        )
        .unwrap();
        let mut jwk = Jwk::from_encoding_key(&key, Algorithm::ES256).unwrap();
        jwk.common.key_id = id.map(String::from);
        (bearer(Algorithm::ES256, &key, id, json!({})), any("/jwks").json(&json!({ "keys": [{ "kty": "new" }, jwk] })))
    };
    let ((old, old_set), (new, new_set)) = (rotate(Some("old")), rotate(Some("new")));
    assert_eq!(tom.get_with("/x", &old).status, 503);
    issuer.add(old_set).unwrap();
    eventually("the keys are fetched", || tom.get_with("/x", &old).status == 200);
    issuer.add(new_set).unwrap();
    assert_eq!([tom.get_with("/x", &new).status, tom.get_with("/x", &old).status], [200, 401]);
    let (nameless, nameless_set) = rotate(None);
    issuer.add(nameless_set).unwrap();
    eventually("a key with no id is noticed", || tom.get_with("/x", &nameless).status == 200);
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
