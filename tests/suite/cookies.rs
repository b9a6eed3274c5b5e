//! Cookies in templates, jq and `match`.

use crate::support::*;

fn cacheable() -> StubServer {
    upstream([echo().header("Cache-Control", "public, max-age=60")])
}

#[test]
fn a_template_takes_the_first_cookie_of_its_name_and_escapes_it() {
    let tom = on_echo(&fan("", &[("a", "path = '/carts/{cookie.cart}'")]));
    let reply = tom.get_with("/x", r#"Cookie: oldcart=1; cart="a/b"; cart=9"#);
    assert_eq!(reply.json()["a"], "/carts/a%2Fb");
}

#[test]
fn a_missing_cookie_is_named_unless_it_is_optional() {
    let tom = on_echo(&fan("", &[("a", "path = '/{cookie.cart}?t={cookie.theme?}'")]));
    assert_eq!(tom.get("/x").json()["detail"], "{cookie.cart} has no value");
    assert_eq!(tom.get_with("/x", "Cookie: cart=7").json()["a"], "/7");
}

#[test]
fn jq_has_the_cookies_only_if_it_names_them() {
    let program = |text: &str| on_echo(&fan(&format!("kind = 'jq'\njq = '{text}'"), &[]));
    let cookies = "Cookie: a=1; b=2; a=3";
    assert_eq!(program("$request.cookies").get_with("/x", cookies).json(), json!({"a": "1", "b": "2"}));
    assert_eq!(program("$request").get_with("/x", cookies).json().get("cookies"), None);
}

#[test]
fn a_reply_that_read_a_cookie_is_private() {
    let up = cacheable();
    for (merger, adapter) in [
        ("", "path = '/{cookie.cart:-none}'"),
        ("kind = 'only'", "path = '/{cookie.cart:-none}'"),
        ("headers.Cache-Control = 'public, max-age=60'", "jq = '$request.cookies.cart'"),
        ("match.cookie.beta = false", ""),
    ] {
        let reply = serve(&fan(merger, &[("a", adapter)]), &up).get("/x");
        assert_eq!(reply.header("cache-control"), "private, max-age=60", "{merger} {adapter}");
        assert_eq!(reply.header("vary"), "cookie", "{merger} {adapter}");
    }
}

#[test]
fn a_cookie_chooses_the_merger() {
    let beta = says("beta", "endpoint = 'GET /x'\nmatch.cookie.channel = ['beta', 'dev']");
    let tom = on_echo(&(beta + &says("stable", "endpoint = 'GET /x'")));
    assert_eq!(tom.get_with("/x", "Cookie: a=1; channel=dev").text(), "beta");
    assert_eq!(tom.get_with("/x", "Cookie: xchannel=dev").text(), "stable");
}

#[test]
fn a_rule_holds_for_the_first_and_the_last_of_a_repeated_cookie() {
    let tom = on_echo(&says("m", "route = '^/'\nrequire = '$request.cookies.role == \"user\"'"));
    assert_eq!(tom.get_with("/", "Cookie: role=user").status, 200);
    assert_eq!(tom.get_with("/", "Cookie: role=user; role=admin").status, 403);
}

#[test]
fn nothing_sees_the_gateways_own_cookies() {
    let login = format!(
        "[auth.web]\nkind = 'oidc'\nissuer = 'http://{}'\nclient_id = 'a'\nclient_secret = 'b'\nurl = 'http://localhost:1'\n",
        free_address()
    );
    let matched = says("matched", "route = '^/x'\nmatch.cookie.tom-web = true");
    let reader = fan("kind = 'jq'\njq = '$request.cookies'\nheaders.X-Seen = '{cookie.tom-web:-no}'", &[]);
    let reply = on_echo(&(login + &matched + &reader)).get_with("/x", "Cookie: tom-web=secret; a=1");
    assert_eq!(reply.json(), json!({"a": "1"}));
    assert_eq!(reply.header("x-seen"), "no");
}

#[test]
fn an_adapter_named_cookie_wins() {
    let up = upstream([any("/cookie").body(r#"{"id": 7}"#), echo()]);
    let tom = serve(&fan("", &[("cookie", ""), ("a", "path = '/{cookie.id}'")]), &up);
    assert_eq!(tom.get_with("/x", "Cookie: id=1").json()["a"], "/7");
}

#[test]
fn openapi_lists_the_cookies_that_are_read() {
    let config = says("m", "endpoint = 'GET /x'\nheaders.X-Cart = '{cookie.cart}'");
    let (_, said) = Folder::new().with("gateway.toml", config).run("tom", "openapi");
    let api: Value = serde_json::from_str(&said).unwrap();
    let expected = json!([{"name": "cart", "in": "cookie", "required": true, "schema": {"type": "string"}}]);
    assert_eq!(api["paths"]["/x"]["get"]["parameters"], expected);
}
