use super::{Secrets, is_secret, message, url};

const JWT: &str = "eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiJhIn0.c2lnbmVk";

fn body(text: &str) -> String {
    Secrets::default().body(text).into_owned()
}

fn header(name: &str, value: &str) -> String {
    Secrets::default().header(name, value).into_owned()
}

#[test]
fn the_names_of_credentials_are_known_in_any_spelling() {
    let names = "pageAccessToken next-auth.session-token private_key privateKey pass user[pass] dbPass DB_PASS \
        Cf-Access-Jwt-Assertion X-Api-Key Ocp-Apim-Subscription-Key id_token cvv cardNumber x-auth sig";
    for name in names.split(' ') {
        assert!(is_secret(name), "{name}");
    }
}

#[test]
fn cursors_and_words_that_only_end_like_a_credential_are_not_secret() {
    let names = "nextPageToken page_token page[token] NextToken x-ms-continuation-token compass passengers spin \
        author Idempotency-Key sec-websocket-key sort_key";
    for name in names.split(' ') {
        assert!(!is_secret(name), "{name}");
    }
}

#[test]
fn a_secret_in_a_fragment_is_masked() {
    assert_eq!(url("/back?a=1#code=c&state=s"), "/back?a=1#code=[redacted]&state=s");
}

#[test]
fn a_parameter_that_holds_a_url_with_a_secret_is_masked() {
    assert_eq!(url("/in?to=%2Fback%3Fcode%3Dc&from=/a?b=1"), "/in?to=[redacted]&from=/a?b=1");
    assert_eq!(url("/in?to=%252Fback%253Fcode%253Dc"), "/in?to=[redacted]");
}

#[test]
fn a_token_is_masked_anywhere_in_a_url() {
    assert_eq!(url(&format!("/reset/{JWT}/now?t={JWT}&{JWT}")), "/reset/[redacted]/now?t=[redacted]&[redacted]");
    assert_eq!(url(&format!("/a/x%20{}/b", JWT.replace('.', "%2E"))), "/a/[redacted]/b");
    assert_eq!(url("/cart;jsessionid=1A;page=2"), "/cart;jsessionid=[redacted];page=2");
    assert_eq!(url("redis://me:hunter2@db:6379/0"), "redis://me:[redacted]@db:6379/0");
    assert_eq!(url("/q?variables=%7B%22pass%22%3A1%7D"), "/q?variables=[redacted]");
}

#[test]
fn a_token_is_masked_in_a_header_of_any_name() {
    assert_eq!(header("x-original-uri", &format!("/a/{JWT}?code=c")), "/a/[redacted]?code=[redacted]");
    assert_eq!(header("sec-websocket-protocol", &format!("chat, v1_{JWT}")), "chat, v1_[redacted]");
    assert_eq!(header("sec-websocket-protocol", "access_token, opaque"), "[redacted]");
    assert_eq!(header("x-onward", "Bearer sesame"), "Bearer [redacted]");
    assert_eq!(header("x-onward", "Basic YWRhOnRlYQ=="), "Basic [redacted]");
}

#[test]
fn keys_are_known_by_their_prefixes() {
    for prefix in ["sk_live_", "whsec_", "ghp_", "xoxb-", "sk-", "AIza", "v4.local."] {
        assert_eq!(message(&format!("got {prefix}{}, twice", "a1".repeat(18))), "got [redacted], twice");
    }
}

#[test]
fn a_private_key_is_masked_though_it_is_cut_short() {
    assert_eq!(body("a -----BEGIN EC PRIVATE KEY-----\nMH\n-----END EC PRIVATE KEY----- b"), "a [redacted] b");
    assert_eq!(body("a -----BEGIN PRIVATE KEY-----\nMH"), "a [redacted]");
}

#[test]
fn a_secret_field_is_masked_in_each_format() {
    let formats = [
        r#"{"n": 1, "pass": "X"}"#,
        r#"{"inner": "{\"pass\":\"X\",\"n\":1}"}"#,
        r#"{"query": "mutation { login(name: \"a\", password: \"X\") }"}"#,
        r#"{"url": "/a?token=X", "n": 1}"#,
        "name=a&client_secret=X&c=d",
        "name=a&user%5Bpass%5D=X",
        "<a><Password x='1'>X</Password></a>",
        r#"<login name="a" password="X"/>"#,
        "name: a\npassword: X\nn: 1",
        "--b\r\nContent-Disposition: form-data; name=\"pass\"\r\nContent-Type: text/plain\r\n\r\nX\r\n--b--",
    ];
    for format in formats {
        assert_eq!(body(&format.replace('X', "hunter 2")), format.replace('X', "[redacted]"));
    }
}

#[test]
fn json_of_any_type_is_masked_though_it_is_cut_short() {
    assert_eq!(
        body(r#"{"tokens": ["a", {"b": 1}], "n": 1, "password": "cut sho"#),
        r#"{"tokens": "[redacted]", "n": 1, "password": "[redacted]""#
    );
}

#[test]
fn ordinary_text_is_left_alone() {
    let texts = [
        "cannot get an OAuth token: bearer authentication failed, as did Basic checks",
        r#"Bearer error="insufficient_scope""#,
        r#"<error code="5"><token/>no</error>"#,
        "/surveyJobsCollectionItems.json?page=2&q=a%20b",
        "http://localhost:8080/users/ada@example.test",
    ];
    for text in texts {
        assert_eq!(message(text), text);
        assert_eq!(body(text), text);
        assert_eq!(url(text), text);
    }
}

#[test]
fn a_token_is_masked_whatever_is_around_it() {
    let pieces: Vec<_> =
        "\"|\\\"|'|:|=|&|?|<|>|/>|</|\n|\r\n| |%|%3D|é|token|a|(|Content-Disposition: name=".split('|').collect();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let mut noise = || (0..random.usize(..12)).map(|_| pieces[random.usize(..pieces.len())]).collect::<String>();
        let text = format!("{} {JWT} {}", noise(), noise());
        for masked in [body(&text), message(&text).into(), url(&text).into(), header("x", &text)] {
            assert!(!masked.contains("c2lnbmVk"), "{text:?} gave {masked:?}");
        }
    }
}
