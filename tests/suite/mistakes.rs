//! How `tom check` reports mistakes: all at once, each at its place, and none that only follows from another.

use crate::{cli::assert_warns, support::*};

fn check(config: &str, flags: &str) -> (bool, String) {
    Folder::new().env("UP", "localhost:1").with("gateway.toml", config).run("tom", &format!("check {flags}"))
}

/// The key that each error names.
fn blamed(config: &str) -> Vec<String> {
    let (_, said) = check(config, "");
    said.lines().filter_map(|line| Some(line.strip_prefix("error: ")?.split(": ").nth(1)?.to_owned())).collect()
}

#[test]
fn mistakes_in_every_section_are_reported_in_written_order() {
    let config = "server.timeout = 5\nupstreams.u = { host = 'ftp://x' }\nauth.k = { kind = 'api_key' }\n\
        mergers.a = { endpoint = 'GET /a', auth = 'k', adapters.x = { upstream = 'u', path = '/{nope}' } }\n\
        mergers.b = { route = '(', adapters.y = { upstream = 'u', retrys = 1 } }\nadmin.listen = 'x'";
    let expected = "server.timeout upstreams.u.host auth.k.keys mergers.a.adapters.x.path mergers.b.route \
        mergers.b.adapters.y.retrys admin.listen";
    assert_eq!(blamed(config).join(" "), expected);
}

#[test]
fn several_mistakes_in_one_table_are_all_reported() {
    let config = fan("", &[("a", "timeout = 5\nretrys = 1\njq = '.a |'\ndeny = 'a[*]'")]);
    assert_eq!(blamed(&config), ["timeout", "retrys", "jq", "deny"].map(|key| format!("mergers.m.adapters.a.{key}")));
}

#[test]
fn a_misspelt_key_is_not_also_blamed_on_the_keys_that_need_it() {
    let config = fan("", &[("a", ""), ("b", "for_eahc = 'a.list'\ninto = 'x'\npath = '/{item.id}'")]);
    assert_eq!(blamed(&config), ["mergers.m.adapters.b.for_eahc"]);
}

#[test]
fn a_misspelt_auth_is_not_also_blamed_on_what_reads_claims() {
    let config = users("") + &fan("auht = 'users'\nroles = 'admin'", &[("a", "path = '/{jwt.sub}'")]);
    assert_eq!(blamed(&config), ["mergers.m.auht"]);
}

#[test]
fn a_default_at_fault_is_reported_once() {
    assert_eq!(blamed(&format!("defaults.adapter.timeout = 5\n{}", fan("", &[("a", ""), ("b", "")]))).len(), 1);
}

#[test]
fn every_variable_that_is_not_set_is_named() {
    let (_, said) = check(&fan("", &[("a", "host = '${NO_A}'"), ("b", "headers.X = '${NO_B}'")]), "");
    assert!(
        said.contains("NO_A is not set") && said.contains("NO_B is not set") && said.ends_with("2 mistakes\n"),
        "{said}"
    );
}

#[test]
fn the_word_at_fault_is_marked_in_its_line() {
    let (_, said) = check(&fan("", &[("a", "needs = [\n  'nobody',\n]")]), "");
    assert!(said.contains("7 |   'nobody',\n  |    ^^^^^^\n"), "{said}");
}

#[test]
fn a_secret_in_the_line_is_masked() {
    let (_, said) = check("auth.a = { kind = 'jwt', secret = 'hunter2', isuer = 'redis://u:hunter2@h' }", "");
    assert!(said.contains("isuer") && !said.contains("hunter2"), "{said}");
}

#[test]
fn what_was_pasted_in_is_named() {
    for (config, name) in [
        ("```toml\nserver.threads = 1\n```", "Markdown fence"),
        ("server.threads\u{a0}= 1", "no-break space"),
        ("server.timeout = “1s”", "curly quotes"),
    ] {
        assert_refused(config, &[name]);
    }
}

#[test]
fn another_routers_syntax_is_warned_of() {
    assert_warns(&says("a", "route = '/users/:id'"), "endpoint = \"GET /users/{id}\"");
    assert_warns(&says("a", "route = '/users/*'"), "endpoint = \"GET /users/{*rest}\"");
}

#[test]
fn a_host_that_is_an_upstreams_name_is_warned_of() {
    assert_warns(
        &format!("upstreams.users.host = 'a:1'\n{}", fan("", &[("a", "host = 'users'")])),
        "upstream = \"users\"",
    );
}

#[test]
fn a_variable_without_braces_is_warned_of() {
    assert_warns(&fan("", &[("a", "headers.Authorization = 'Bearer $TOKEN'")]), "`${TOKEN}`");
}

#[test]
fn a_dollar_in_a_program_or_a_price_is_not_warned_of() {
    let (passed, said) = check(&fan("", &[("a", "jq = '1 as $ONE | $ONE'\nheaders.X = '$5 US$D'")]), "--strict");
    assert!(passed, "{said}");
}

#[test]
fn strict_fails_on_a_warning() {
    assert_eq!(["", "--strict"].map(|flags| check(&says("a", "route = '/:id'"), flags).0), [true, false]);
}

#[test]
fn a_misspelt_keyword_in_a_schema_is_warned_of() {
    assert_warns(&fan("schema.properties.requried = { requried = ['a'] }", &[]), "did you mean `required`");
}

#[test]
fn a_placeholder_in_a_program_is_warned_of() {
    assert_warns(&fan("", &[("a", r#"body_jq = '{q: "{query.q}"}'"#)]), "`$request.query`");
}

#[test]
fn an_item_in_a_condition_is_a_mistake() {
    assert_refused(&fan("", &[("a", "for_each = 'body'\nwhen = '$item.n > 0'")]), &["no `$item`"]);
}

#[test]
fn an_include_below_a_table_is_told_where_to_go() {
    assert_refused("[server]\ninclude = 'a.toml'", &["above the file's first table"]);
}

#[test]
fn a_bare_null_is_told_to_take_quotes() {
    assert_refused(&fan("", &[("a", "on_status.404 = null")]), &["the string \"null\""]);
}

#[test]
fn a_cache_time_with_no_unit_is_told_of_durations() {
    assert_refused(&fan("", &[("a", "cache = 30")]), &["duration"]);
}

#[test]
fn a_miss_that_gets_round_a_rule_is_warned_of() {
    let guarded = says("a", "endpoint = 'GET /a'\nmatch.query.v = true\nrequire = 'false'");
    assert_warns(&format!("{guarded}{PROXY}"), "has `require`, but");
}
