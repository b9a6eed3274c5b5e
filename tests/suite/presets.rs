//! `[presets]` and `use`.

use crate::support::*;

const STAFF: &str = "[presets.staff]\nauth = 'users'\nroles = 'admin'\n";

#[test]
fn own_keys_beat_the_later_preset_the_earlier_one_the_upstream_and_the_default() {
    let layers = "[defaults.adapter]\nheaders = { X-1 = 'default', X-2 = 'default' }\n\
        [upstreams.u]\nhost = '${UP}'\nheaders = { X-2 = 'upstream', X-3 = 'upstream' }\n\
        [presets.early]\nupstream = 'u'\nheaders = { X-3 = 'early', X-4 = 'early' }\n\
        [presets.late]\nheaders = { X-4 = 'late', X-5 = 'late' }\n\
        [mergers.m]\nendpoint = 'GET /x'\nadapters.a = { use = ['early', 'late'], headers.X-5 = 'own' }\n";
    let up = upstream([echo()]);
    serve(layers, &up).get("/x");
    let sent = &up.requests()[0];
    let values: Vec<_> = (1..=5).map(|number| sent.headers()[format!("x-{number}")].to_str().unwrap()).collect();
    assert_eq!(values, ["default", "upstream", "early", "late", "own"]);
}

#[test]
fn a_preset_from_another_file_guards_a_merger() {
    let config = format!("include = 'presets.toml'\n{}{}", users(""), fan("use = 'staff'", &[("a", "")]));
    let up = upstream([echo()]);
    let tom = Folder::new().with("presets.toml", STAFF).serve(&config, &up, "");
    assert_eq!(tom.get("/x").status, 401);
    assert_eq!(tom.get_with("/x", &caller(json!({}))).status, 403);
    assert_eq!(tom.get_with("/x", &caller(json!({"roles": ["admin"]}))).status, 200);
}

#[test]
fn the_rules_of_presets_and_of_the_table_all_hold() {
    let presets =
        "[presets.a]\nrequire = '$request.query.a == \"1\"'\n[presets.b]\nrequire = '$request.query.b == \"1\"'\n";
    let keys = "endpoint = 'GET /x'\nuse = ['a', 'b']\nrequire = '$request.query.c == \"1\"'";
    let tom = on_echo(&format!("{presets}{}", says("m", keys)));
    assert_eq!(tom.get("/x?a=1&b=1&c=1").status, 200);
    for query in ["b=1&c=1", "a=1&c=1", "a=1&b=1"] {
        assert_eq!(tom.get(&format!("/x?{query}")).status, 403, "{query}");
    }
}

#[test]
fn a_preset_can_open_a_route_that_the_defaults_guard() {
    let tables = "[defaults.merger]\nauth = 'users'\nroles = 'admin'\n[presets.public]\nauth = false\n";
    let tom = on_echo(&format!("{}{tables}{}", users(""), says("m", "endpoint = 'GET /x'\nuse = 'public'")));
    assert_eq!(tom.get("/x").status, 200);
}

#[test]
fn a_merger_has_its_presets_adapters_beside_its_own() {
    let presets = "[presets.up]\nhost = '${UP}'\n\
        [presets.page]\nadapters.a = { use = 'up', path = '/old' }\nadapters.b = { use = 'up', path = '/b' }\n";
    let tom = on_echo(&format!("{presets}{}", fan("use = 'page'", &[("a", ""), ("c", "")])));
    assert_eq!(tom.get("/x").json(), json!({"a": "/a", "b": "/b", "c": "/c"}));
}

#[test]
fn a_key_that_the_table_cannot_take_names_the_presets_line_and_its_user() {
    let config = format!("[presets.p]\nroles = 'admin'\n{}", fan("", &[("a", "use = 'p'")]));
    assert_refused(
        &config,
        &["gateway.toml:2: mergers.m.adapters.a.roles: unknown key", "(in presets.p, used at gateway.toml:8)"],
    );
}

#[test]
fn a_wrong_value_in_a_preset_names_both_lines() {
    for keys in ["timeout = 'soon'", "headers.X = '{nobody.id}'", "require = '.nobody'"] {
        let config = format!("[presets.p]\n{keys}\n{}", says("m", "use = 'p'\nroute = '^/'"));
        assert_refused(&config, &["gateway.toml:2: mergers.m.", "(in presets.p, used at gateway.toml:6)"]);
    }
}

#[test]
fn a_presets_rule_is_blamed_though_the_table_adds_its_own() {
    let merger = says("m", "use = 'p'\nroute = '^/'\nrequire = 'true'");
    assert_refused(&format!("[presets.p]\nrequire = 'nothing_such'\n{merger}"), &["gateway.toml:2: ", "presets.p"]);
}

#[test]
fn an_unknown_preset_is_blamed_and_not_the_key_that_it_would_give() {
    let config = format!("[presets.page]\nendpoint = 'GET /x'\n{}", says("m", "use = 'paeg'"));
    let (_, said) = Folder::new().with("gateway.toml", config).run("tom", "check");
    assert!(said.contains("unknown preset `paeg`; did you mean `page`?"), "{said}");
    assert!(!said.contains("is required"), "{said}");
}

#[test]
fn an_unknown_preset_is_a_mistake_in_a_table_that_is_otherwise_whole() {
    assert_refused(&says("m", "route = '^/'\nuse = 'staff'"), &["unknown preset `staff`"]);
    assert_refused(&fan("", &[("a", "use = 'quick'")]), &["unknown preset `quick`"]);
}

#[test]
fn neither_a_preset_nor_the_defaults_can_use_one() {
    let rest = format!("[presets.a]\ntimeout = '1s'\n{}", says("m", "route = '^/'"));
    assert_refused(&format!("[presets.b]\nuse = 'a'\n{rest}"), &["a preset cannot use another"]);
    assert_refused(&format!("[defaults.merger]\nuse = 'a'\n{rest}"), &["defaults cannot use a preset"]);
}
