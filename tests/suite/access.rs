//! API keys and rate limits.

use crate::support::*;

pub(crate) fn guarded(keys: &str) -> String {
    format!(
        "[auth.a]\n{keys}\n{}",
        fan("auth = 'a'", &[("u", if keys.contains("'jwt'") { "path = '/u/{jwt.sub}'" } else { "" })])
    )
}

fn by_api_key() -> (Tom, StubServer) {
    let config = guarded("kind = 'api_key'\nheader = 'X-Pass'\nkeys = ['one', 'two']");
    let up = upstream([echo()]);
    (serve(&config.replace("auth = 'a'", "auth = 'a'\nkind = 'only'"), &up), up)
}

#[test]
fn only_a_listed_api_key_is_accepted() {
    let ((tom, _up), headers) = (by_api_key(), ["X: 1", "X-Pass: on", "X-Pass: oneone", "X-Pass: two"]);
    assert_eq!(headers.map(|header| tom.get_with("/x", header).status), [401, 401, 401, 200]);
}

#[test]
fn an_api_key_never_goes_up() {
    let (tom, up) = by_api_key();
    tom.get_with("/x", "X-Pass: two");
    assert!(!up.requests()[0].headers().contains_key("x-pass"));
}

const FORWARDED: [&str; 3] = [
    "X-Forwarded-For: 203.0.113.1, 10.0.0.1",
    "X-Forwarded-For: 203.0.113.2",
    "X-Forwarded-For: 198.51.100.1, 203.0.113.1",
];

fn under_a_limit_of_one(server: &str, by: &str, headers: [&str; 3]) -> [u16; 3] {
    let routes = fan(&format!("rate_limit = {{ requests = 1, per = '1h', by = '{by}' }}"), &[]);
    let tom = serve(&format!("{server}\n{routes}"), &upstream([]));
    headers.map(|header| {
        let reply = tom.get_with("/x", header);
        assert_eq!(reply.header("retry-after").is_empty(), reply.status == 200);
        reply.status
    })
}

#[test]
fn a_limit_ignores_the_address_that_a_client_claims() {
    assert_eq!(under_a_limit_of_one("", "ip", FORWARDED), [200, 429, 429]);
}

#[test]
fn a_limit_believes_the_address_that_a_trusted_proxy_gives() {
    assert_eq!(
        under_a_limit_of_one("server.trusted_proxies = ['127.0.0.1', '10.0.0.0/8']", "ip", FORWARDED),
        [200, 200, 429]
    );
}

#[test]
fn a_limit_tells_callers_apart_by_a_template() {
    assert_eq!(under_a_limit_of_one("", "{header.x-user}", ["X-User: a", "X-User: b", "X-User: a"]), [200, 200, 429]);
}
