//! An upstream's `by`, `split` and `choose`.

use std::collections::BTreeSet;

use crate::{recovery::on_disk, support::*};

const CHOOSE: &str = "by = '{query.user}'\nchoose = { 1 = 'one', 2 = 'two' }";
const HOSTS: &str = "by = '{query.user}'\nhost = ['${UP}/one', '${UP}/two', '${UP}/three']";
const PICKED: (&str, &str) = ("a", "upstream = 'pick'");
const UNDONE: (&str, &str) = ("a", "upstream = 'pick'\nundo.method = 'DELETE'");
const REFUSED: (&str, &str) = ("last", "needs = 'a'");

/// `one` and `two` are prefixes on one server.
fn config(pick: &str, adapters: &[(&str, &str)]) -> String {
    let upstreams = "[upstreams.one]\nhost = '${UP}/one'\n[upstreams.two]\nhost = '${UP}/two'\n";
    format!("{}{upstreams}[upstreams.pick]\n{pick}\n", fan("", adapters))
}

fn split(weight_of_two: u32) -> String {
    format!("by = '{{query.user}}'\nsplit = {{ one = 80, two = {weight_of_two} }}")
}

fn picked(tom: &Tom, user: usize) -> String {
    tom.get(&format!("/x?user={user}")).json()["a"].as_str().unwrap().into()
}

fn users_of(tom: &Tom, name: &str) -> BTreeSet<usize> {
    (0..60).filter(|user| picked(tom, *user).contains(name)).collect()
}

#[test]
fn a_split_gives_a_value_the_same_upstream_on_every_instance() {
    let [first, second] = [0, 1].map(|_| users_of(&on_echo(&config(&split(20), &[PICKED])), "two"));
    assert!((4..24).contains(&first.len()), "{first:?}");
    assert_eq!(first, second);
}

#[test]
fn raising_a_weight_only_moves_callers_to_it() {
    let [before, after] = [20, 80].map(|weight| users_of(&on_echo(&config(&split(weight), &[PICKED])), "two"));
    assert!(before.is_subset(&after) && before != after);
}

#[test]
fn with_no_value_one_draw_serves_the_whole_request() {
    let tom = on_echo(&config(&split(80), &[PICKED, ("b", "upstream = 'pick'\npath = '/a'")]));
    let replies: BTreeSet<_> = (0..40).map(|_| tom.get("/x").text()).collect();
    assert_eq!(Vec::from_iter(replies), [r#"{"a":"/one/a","b":"/one/a"}"#, r#"{"a":"/two/a","b":"/two/a"}"#]);
}

#[test]
fn the_star_takes_other_values_and_none() {
    let tom = on_echo(&config("by = '{query.user}'\nchoose = { 1 = 'one', '*' = 'two' }", &[PICKED]));
    assert_eq!(
        ["/x?user=1", "/x?user=9", "/x"].map(|target| tom.get(target).json()["a"].take()),
        ["/one/a", "/two/a", "/two/a"]
    );
}

#[test]
fn no_match_gives_404_before_any_write() {
    let up = upstream([echo()]);
    let tom = serve(&config(CHOOSE, &[("first", ""), ("a", "upstream = 'pick'\nneeds = 'first'")]), &up);
    assert_eq!(tom.post("/x?user=9", "").status, 404);
    assert!(up.requests().is_empty());
}

#[test]
fn each_element_may_choose_for_itself() {
    let pick = CHOOSE.replace("query.user", "item");
    let tom = on_echo(&config(&pick, &[("a", "upstream = 'pick'\nfor_each = 'body'")]));
    assert_eq!(tom.post("/x", "[2, 1]").json()["a"], json!(["/two/a", "/one/a"]));
}

#[test]
fn a_background_call_goes_where_its_element_chose() {
    let up = upstream([echo()]);
    let pick = CHOOSE.replace("query.user", "item");
    let tom =
        serve(&config(&pick, &[("b", ""), ("a", "upstream = 'pick'\nfor_each = 'body'\nbackground = true")]), &up);
    tom.post("/x", "[2, 1]");
    eventually("both are made", || targets(&up) == ["/b", "/one/a", "/two/a"]);
}

#[test]
fn a_chosen_upstream_may_choose_again() {
    let pick = "by = '{query.user}'\nchoose.1 = 'inner'\n[upstreams.inner]\nsplit = { one = 0, two = 1 }";
    assert_eq!(picked(&on_echo(&config(pick, &[PICKED])), 1), "/two/a");
}

#[test]
fn the_cache_tells_the_choices_apart() {
    for pick in [&split(80), HOSTS] {
        let up = upstream([echo()]);
        let plain = users_of(&serve(&config(pick, &[PICKED]), &up), "two");
        let cached = serve(&config(pick, &[("a", "upstream = 'pick'\ncache = '1h'")]), &up);
        assert_eq!(users_of(&cached, "two"), plain);
        assert!(up.requests().len() <= 63);
    }
}

#[test]
fn the_cache_counts_a_header_that_the_chosen_upstream_sets() {
    let up = upstream([echo()]);
    let config = config(CHOOSE, &[("a", "upstream = 'pick'\ncache = '1h'")]);
    let tom = serve(&config.replace("/two'\n", "/two'\nheaders.Accept-Language = '{query.in}'\n"), &up);
    for language in ["de", "fr", "de"] {
        tom.get(&format!("/x?user=2&in={language}"));
    }
    assert_eq!(up.requests().len(), 2);
}

#[test]
fn a_reply_varies_by_the_header_that_chose() {
    let tom = on_echo(&config(&split(20).replace("query.user", "header.x-user"), &[PICKED]));
    assert!(tom.get("/x").header("vary").contains("x-user"));
}

#[test]
fn the_chosen_upstreams_headers_beat_the_defaults_but_not_the_adapters() {
    let up = upstream([echo()]);
    let config = config(CHOOSE, &[("a", "upstream = 'pick'\nheaders.b = 'own'")])
        .replace("/two'\n", "/two'\nheaders = { a = 'two', b = 'two' }\n");
    let tom = serve(&format!("defaults.adapter.headers.a = 'default'\n{config}"), &up);
    picked(&tom, 1);
    picked(&tom, 2);
    let sent = |name: &str| up.requests().iter().map(|request| request.headers()[name].clone()).collect::<Vec<_>>();
    assert_eq!(sent("a"), ["default", "two"]);
    assert_eq!(sent("b"), ["own", "own"]);
}

#[test]
fn credentials_go_only_to_the_choice_that_asks_for_them_and_with_its_undo() {
    let up = upstream([any("/last").status(402), echo()]);
    let tom = serve(&config(CHOOSE, &[UNDONE, REFUSED]).replace("/two'\n", "/two'\nforward_credentials = true\n"), &up);
    for line in ["POST /x?user=1", "POST /x?user=2"] {
        tom.send(line, &["Authorization: Bearer t"], "");
    }
    assert_eq!(tokens_sent(&up, "/one/a"), ["", ""]);
    assert_eq!(tokens_sent(&up, "/two/a"), ["t", "t"]);
}

#[test]
fn the_chosen_upstreams_timeout_holds() {
    let up = upstream([any("/two/a").delay(FOREVER)]);
    let config = config(CHOOSE, &[PICKED]).replace("/two'\n", "/two'\ntimeout = '50ms'\n");
    assert_eq!(serve(&format!("defaults.merger.timeout = '1h'\n{config}"), &up).get("/x?user=2").status, 504);
}

#[test]
fn on_status_of_the_choices_applies_if_they_agree() {
    let of_one = config(CHOOSE, &[PICKED]).replace("/one'\n", "/one'\non_status.404 = 'null'\n");
    assert_refused(&of_one, &["`one` and `two` differ in `on_status`"]);
    let of_both = of_one.replace("/two'\n", "/two'\non_status.404 = 'null'\n");
    assert_eq!(serve(&of_both, &upstream([])).get("/x?user=2").json(), json!({ "a": null }));
}

#[test]
fn losing_a_host_moves_only_its_own_callers() {
    let up = upstream([echo()]);
    let other = upstream([echo()]);
    let tom = serve(&config(&HOSTS.replace("${UP}/three", &format!("{}/three", other.url())), &[PICKED]), &up);
    let before: Vec<_> = (0..60).map(|user| picked(&tom, user)).collect();
    assert_eq!(BTreeSet::from_iter(&before).len(), 3);
    drop(other);
    for (user, host) in before.iter().enumerate() {
        assert_eq!(picked(&tom, user) == *host, host != "/three/a", "{user}");
    }
}

/// Each write of `a` must be followed by an undo to the same URL.
#[track_caller]
fn assert_undone_in_place(up: &StubServer, writes: usize) {
    let of_a = || calls(up).into_iter().filter(|call| call.ends_with("/a")).collect::<Vec<_>>();
    eventually("all are undone", || of_a().len() == 2 * writes);
    for pair in of_a().chunks(2) {
        assert_eq!(pair[1], pair[0].replace("POST", "DELETE"));
    }
}

#[test]
fn an_undo_goes_where_its_write_went_even_with_no_value() {
    for pick in [&split(80), HOSTS] {
        let up = upstream([any("/last").status(402), echo()]);
        let tom = serve(&config(pick, &[UNDONE, REFUSED]), &up);
        for _ in 0..12 {
            tom.post("/x", "");
        }
        assert_undone_in_place(&up, 12);
    }
}

#[test]
fn an_undo_follows_a_write_that_failed_over() {
    let pick = format!("by = '{{query.user}}'\nhost = ['{}', '${{UP}}/one']", free_address());
    let up = upstream([any("/last").status(402), echo()]);
    // Each new process finds out anew that the first host is down.
    for user in 0..8 {
        let tom = serve(&config(&pick, &[UNDONE, REFUSED]), &up);
        assert_eq!(tom.post(&format!("/x?user={user}"), "").header("adapters-undone"), "a");
    }
}

#[test]
fn after_a_crash_an_undo_goes_where_its_write_went_though_the_choice_has_changed() {
    let more_hosts: String = (0..40).map(|number| format!("'${{UP}}/{number}', ")).collect();
    let changes = [
        ("split = { one = 0, two = 1 }".to_owned(), "split = { one = 1, two = 0 }".to_owned()),
        (HOSTS.to_owned(), HOSTS.replace('[', &format!("[{more_hosts}"))),
    ];
    for (before, after) in changes {
        let up = upstream([any("/last").delay(FOREVER), echo()]);
        let tom = serve(&on_disk(&config(&before, &[UNDONE, REFUSED])), &up);
        let _client = tom.open(b"POST /x?user=1 HTTP/1.1\r\nHost: a\r\nContent-Length: 0\r\n\r\n");
        eventually("the last write is sent", || up.requests().len() == 2);
        let _tom = tom.crash_into(&on_disk(&config(&after, &[UNDONE, REFUSED])));
        assert_undone_in_place(&up, 1);
    }
}

#[test]
fn explain_names_the_choice_or_else_the_options() {
    let explain = |pick: &str, target: &str| {
        let folder = Folder::new().env("UP", "http://localhost:1").with("gateway.toml", config(pick, &[PICKED]));
        folder.run("tom", &format!("explain GET {target}")).1
    };
    assert!(explain(CHOOSE, "/x?user=2").contains("GET http://localhost:1/two/a (pick chooses two)"));
    assert!(explain(&split(20), "/x").contains("pick chooses one for 80% or two for 20%"));
}

#[test]
fn openapi_has_the_value_as_optional_and_the_404() {
    let config =
        config(CHOOSE, &[PICKED]).replace("route = '^/x$'\nmethods = ['GET', 'POST', 'PUT']", "endpoint = 'GET /x'");
    let said = Folder::new().env("UP", "localhost:1").with("gateway.toml", config).run("tom", "openapi").1;
    let operation = serde_json::from_str::<Value>(&said).unwrap()["paths"]["/x"]["get"].take();
    assert_eq!(operation["parameters"][0]["required"], false);
    assert!(operation["responses"]["404"].is_object());
}

#[test]
fn a_call_is_held_to_the_contract_of_each_choice() {
    let config = config(CHOOSE, &[PICKED]).replace("/two'\n", "/two'\nopenapi = 'spec'\n");
    let folder = Folder::new().with("spec", crate::contracts::spec().to_string()).with("gateway.toml", config);
    let said = folder.env("UP", "localhost:1").run("tom", "check").1;
    assert!(said.contains("warning") && said.contains("adapters.a.path"), "{said}");
}

#[test]
fn mistakes_in_a_choice_are_named() {
    let mistakes = [
        ("choose.1 = 'one'", "needs `by`"),
        ("split.on = 1", "did you mean `one`"),
        ("split.one = 0", "above 0"),
        ("split.one = -1", "from 0"),
        ("split.one = 1\nhttp2 = true", "belongs in their tables"),
        ("split.back = 1\n[upstreams.back]\nsplit.pick = 1", "circle: pick, back, pick"),
        ("by = 'jwt.sub'\nsplit.one = 1", "must have a placeholder"),
        ("by = '{site}'\nsplit.one = 1", "in `by` of `pick`"),
        ("by = '{jwt.tenant}'\nchoose.1 = 'one'", "needs a merger whose `auth`"),
    ];
    for (pick, words) in mistakes {
        assert_refused(&config(pick, &[PICKED]), &[words]);
    }
}
