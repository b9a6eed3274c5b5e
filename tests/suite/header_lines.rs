//! A list as a header's value.

use crate::support::*;

#[test]
fn a_reply_gets_a_line_for_each_template_that_has_its_values() {
    let tom = on_echo(&says("m", "route = '^/'\nheaders.Set-Cookie = ['a=1', 'b={query.b?}', 'c={query.c}']"));
    assert_eq!(tom.get("/?c=3").header("set-cookie"), "a=1 | c=3");
}

#[test]
fn a_replys_lines_replace_the_upstreams() {
    let up = upstream([any("/x").header("X-Tag", "old")]);
    let tom = serve(&format!("{PROXY}headers.X-Tag = ['one', 'two']"), &up);
    assert_eq!(tom.get("/x").header("x-tag"), "one | two");
}

#[test]
fn a_calls_lines_replace_the_clients() {
    let up = upstream([echo()]);
    let named = "[upstreams.u]\nhost = '${UP}'\nheaders.X-Tag = ['one', 'two']\n";
    serve(&format!("{named}{}", fan("", &[("a", "upstream = 'u'")])), &up).get_with("/x", "X-Tag: mine");
    let sent = &up.requests()[0];
    assert_eq!(Vec::from_iter(sent.headers().get_all("x-tag")), ["one", "two"]);
}

#[test]
fn a_header_that_has_one_line_takes_no_more() {
    assert_refused(&says("m", "route = '^/'\nheaders.Location = ['/a', '/b']"), &["only one line"]);
}

#[test]
fn a_test_can_expect_each_line() {
    let passes = |lines: &str| {
        let test = format!("[[test]]\nname = 't'\nrequest.path = '/'\nexpect.headers.X-Tag = {lines}");
        let config = says("m", "route = '^/'\nheaders.X-Tag = ['a', 'b']");
        Folder::new().with("gateway.toml", config).with("gateway.test.toml", test).run("tom", "test").0
    };
    assert!(passes("['a', 'b']"));
    assert!(!passes("['a', 'c']"));
}
