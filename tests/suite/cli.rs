//! The commands, and what they say of mistakes.

use crate::support::*;

#[test]
fn a_mistake_names_its_file_line_and_key() {
    let adapter = |keys: &str| fan("", &[("a", keys)]);
    let cases = [
        (adapter("timout = '1s'"), "6: mergers.m.adapters.a.timout: unknown key `timout`; did you mean `timeout`?"),
        (adapter("deny = 'items[*].pw'"), "6: mergers.m.adapters.a.deny: paths are dotted, so write `items.*.pw`"),
        (fan("", &[("a", "when = '.b.ok'"), ("b", "")]), "6: mergers.m.adapters.a.when: this reads `b`, which must"),
        (
            fan("rate_limit = { requests = 1, per = '1s', by = 'header.k' }", &[]),
            "4: mergers.m.rate_limit.by: this would",
        ),
        (adapter("timeout = 5"), "6: mergers.m.adapters.a.timeout: 5 is not a duration with its unit"),
        (adapter("path = '/{nope}'"), "6: mergers.m.adapters.a.path: `{nope}` names no capture or adapter"),
        (adapter("host = '${NOT_SET}'"), "6: mergers.m.adapters.a.host: the environment variable NOT_SET is not set"),
        (adapter("host = 'ftp://x'"), "6: mergers.m.adapters.a.host: `ftp://x` is not a host"),
        (adapter("upstream = 'u'"), "6: mergers.m.adapters.a.upstream: unknown upstream `u`"),
        (adapter("jq = '.a |'"), "6: mergers.m.adapters.a.jq: the jq program does not compile"),
        (adapter("format = 'xlm'"), "6: mergers.m.adapters.a.format: unknown value `xlm`; did you mean `xml`?"),
        (adapter("kind = 'dedupe'\nsize = 999999999999"), "7: mergers.m.adapters.a.size: this must be from 1 to"),
        (
            fan("", &[("a", "needs = 'b'"), ("b", "path = '/{a.id}'")]),
            "5: mergers.m.adapters.a: these adapters wait for each other in a cycle: a -> b -> a",
        ),
        (fan("", &[("body", "")]), "5: mergers.m.adapters.body: `body` is also a placeholder"),
        (fan("kind = 'only'", &[("a", ""), ("b", "")]), "1: mergers.m: there are several adapters"),
        (fan("kind = 'keyd'", &[]), "4: mergers.m.kind: unknown kind `keyd`; did you mean `keyed`?"),
        ("[mergers.m]\nrout = '/'".into(), "2: mergers.m.rout: unknown key `rout`; did you mean `route`?"),
        ("\nmergers.m.route = '('".into(), "2: mergers.m.route: `(` is not a regex"),
        ("[server.tls]\ncrt = 'a'".into(), "2: server.tls.crt: unknown key `crt`; did you mean `cert`?"),
        ("server.cors = { origins = '*', credentials = true }".into(), "1: server.cors.origins: browsers refuse"),
        ("admin.listen = '0.0.0.0:9'".into(), "1: admin.listen: beyond loopback, a `token` is required"),
        ("\n\n[server".into(), "3: not valid TOML"),
    ];
    for (config, expected) in cases {
        let (passed, said) = Folder::new().with("gateway.toml", &config).env("UP", "localhost:1").run("tom", "check");
        assert!(!passed && said.starts_with(&format!("error: gateway.toml:{expected}")), "{said}");
    }
}

#[test]
fn a_config_loads_as_editors_save_it() {
    let text = "\u{feff}[mergers.m]\r\nroute = '^/é'\r\nmethods = 'get'\r\nadapters.a.host = 'localhost:1/'\r\n";
    for bytes in [
        text.into(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>(),
    ] {
        let said = Folder::new().with("gateway.toml", bytes).run("tom", "explain GET /%C3%A9");
        assert_eq!(said, (true, "merger m (keyed)\n  1. a: GET http://localhost:1/%C3%A9\n".into()));
    }
}

#[test]
fn init_writes_a_config_that_passes_check() {
    let folder = Folder::new();
    assert_eq!(["init", "check"].map(|command| folder.run("tom", command).0), [true, true]);
}

#[test]
fn init_never_overwrites() {
    let folder = Folder::new().with("gateway.toml", "mine");
    assert!(!folder.run("tom", "init").0);
    assert_eq!(folder.read("gateway.toml"), "mine");
}

#[track_caller]
pub(crate) fn assert_warns(config: &str, warning: &str) {
    let (passed, said) = Folder::new().env("UP", "localhost:1").with("gateway.toml", config).run("tom", "check");
    assert!(passed && said.contains(warning), "{said}");
}

#[test]
fn check_warns_of_a_guarded_route_whose_other_methods_are_open() {
    let guarded = "auth.k = { kind = 'api_key', keys = 'k' }\nmergers.guarded = { route = '^/admin/\\d+$', methods = 'GET', auth = 'k' }\n";
    assert_warns(&format!("{guarded}{PROXY}"), "POST /admin/1 falls through to `all`");
}

#[test]
fn check_warns_of_a_merger_that_never_answers() {
    assert_warns(
        &format!("mergers.late = {{ route = '^/late', priority = -1 }}\n{PROXY}"),
        "`late` never answers, because `all`",
    );
}

#[test]
fn check_warns_of_text_that_only_looks_like_a_placeholder() {
    assert_warns(&fan("", &[("a", ""), ("b", "path = '/{a.dc:title}'")]), "`{a.dc:title}` is plain text");
}

#[test]
fn explain_shows_the_order_and_sends_nothing() {
    let up = upstream([]).strict();
    let config = fan("", &[("b", "path = '/b/{a.id}?q={query.q}'\noptional = true"), ("a", "")]);
    let (_, said) = Folder::new().with("gateway.toml", config).env("UP", up.url()).run("tom", "explain get /x?q=1");
    assert_eq!(
        said,
        format!("merger m (keyed)\n  1. a: GET {0}/a\n  2. b: GET {0}/b/{{a.id}}?q=1 (after a; optional)\n", up.url())
    );
}

fn after_a_request_with_secrets(folder: Folder, server: &str) -> (Tom, Reply) {
    let (up, routes) =
        (upstream([echo()]), fan("", &[("sheldon", "forward_credentials = true\nforward_query = true")]));
    let tom = folder.serve(&format!("{server}\n{routes}"), &up, "");
    let reply = tom.get_with("/x?access_token=hunter2", "Authorization: Bearer hunter2");
    (tom, reply)
}

fn log_of(tom: &Tom) -> String {
    eventually("the log", || tom.folder.read("stdout").contains("/sheldon?access_token=[redacted]"));
    tom.folder.read("stdout")
}

#[test]
fn nothing_is_logged_or_timed_unless_asked() {
    let (mut tom, reply) = after_a_request_with_secrets(Folder::new(), "");
    tom.process.signal("TERM");
    tom.process.exit();
    assert_eq!([reply.header("server-timing"), tom.folder.read("stdout")], ["", ""]);
}

#[test]
fn bobs_logs_each_call_without_credentials() {
    assert!(!log_of(&after_a_request_with_secrets(Folder::new().env("BOBS", "present"), "").0).contains("hunter2"));
}

#[test]
fn bobs_adds_server_timing() {
    let (_, reply) = after_a_request_with_secrets(Folder::new().env("BOBS", "present"), "");
    assert!(reply.header("server-timing").starts_with("sheldon;dur="));
}

#[test]
fn the_json_log_has_each_adapter_and_adds_no_header() {
    let (tom, reply) = after_a_request_with_secrets(Folder::new(), "server.access_log = 'json'");
    assert_eq!(serde_json::from_str::<Value>(&log_of(&tom)).unwrap()["adapters"][0]["status"], 200);
    assert_eq!(reply.header("server-timing"), "");
}

#[test]
fn a_stalled_stdout_stalls_no_request() {
    let (address, folder) = (free_address(), Folder::new().with("gateway.toml", "").env("BOBS", "1"));
    let _unread = Process(
        folder
            .command("tom", &format!("serve --listen {address}"))
            .stdout(std::process::Stdio::piped())
            .stderr(std::process::Stdio::null())
            .spawn()
            .unwrap(),
    );
    eventually("it listens", || std::net::TcpStream::connect(address).is_ok());
    assert!((0..200).all(|_| address.get(&format!("/{}", "x".repeat(2000))).status == 404));
}

pub(crate) fn demo() -> Tom {
    Folder::new().start("demo --listen 127.0.0.1:0")
}

#[test]
fn the_demos_profile_survives_a_failed_upstream() {
    let profile = demo().get("/profile/1");
    let user = json!({ "id": 1, "name": "Ada", "country": "GB" });
    assert_eq!(&profile.json()["user"], &user);
    assert_eq!(profile.header("adapters-failed"), "reviews");
}

#[test]
fn the_demo_logs_a_browser_in_at_its_own_issuer() {
    let tom = demo();
    let begun = tom.get("/auth/login?return_to=/account");
    let cookie_of = |reply: &Reply| format!("Cookie: {}", reply.header("set-cookie").split(';').next().unwrap());
    let page = begun.header("location");
    let (issuer, path) = page["http://".len()..].split_once('/').unwrap();
    let back = issuer.parse::<std::net::SocketAddr>().unwrap().post(&format!("/{path}"), "user=Ada").header("location");
    let callback = tom.get_with(&back[back.find("/auth/").unwrap()..], &cookie_of(&begun));
    assert!(tom.get_with("/account", &cookie_of(&callback)).text().contains("Hello, Ada"));
}

#[test]
fn the_demos_cart_has_its_products() {
    assert_eq!(demo().get("/cart/1").json()["cart"]["lines"][3]["product"]["title"], "Assam tea");
}

#[test]
fn the_demos_feed_has_a_line_for_each_upstream() {
    assert_eq!(demo().get("/feed/1").text().lines().count(), 3);
}

#[test]
fn the_demos_replicas_agree_on_a_price() {
    assert_eq!(demo().get("/price/tea").json(), json!({ "price": "4.50" }));
}

#[test]
fn the_demos_failures_have_their_statuses() {
    let tom = demo();
    assert_eq!([tom.get("/profile/2").status, tom.get("/profile/3").status], [502, 404]);
}

fn in_the_demo_as_ada(line: &str, body: &str) -> Reply {
    let tom = demo();
    let token = tom.post("/login", json!({ "name": "ada", "password": "tea" })).text();
    tom.send(line, &[&format!("Authorization: Bearer {token}")], body)
}

#[test]
fn the_demo_shows_an_order_to_its_owner_alone() {
    assert_eq!(
        in_the_demo_as_ada("GET /orders/1001", "").json()["order"]["lines"][1]["product"]["title"],
        "Iron teapot"
    );
    assert_eq!(in_the_demo_as_ada("GET /orders/2002", "").status, 404);
}

#[test]
fn the_demos_checkout_is_undone_when_its_payment_fails() {
    let replies =
        ["4242", "0000"].map(|card| in_the_demo_as_ada("POST /checkout", &json!({ "card": card }).to_string()));
    assert_eq!(
        replies.map(|reply| (reply.status, reply.header("adapters-undone"))),
        [(201, "".into()), (402, "order".into())]
    );
}

fn explained_for(claims: &str) -> String {
    let config = users("") + &fan("auth = 'users'\nroles = 'admin'", &[("a", "path = '/users/{jwt.sub}'")]);
    let folder = Folder::new().env("UP", "localhost:1").with("gateway.toml", config);
    folder.run("tom", &format!("explain GET /x --jwt {claims}")).1
}

#[test]
fn explain_fills_in_the_claims_that_it_is_given() {
    let said = explained_for(r#"{"sub":"ada","roles":["admin"]}"#);
    assert!(said.contains("/users/ada"), "{said}");
    assert!(!said.contains("would get"), "{said}");
}

#[test]
fn explain_says_that_claims_lack_a_role() {
    let said = explained_for(r#"{"sub":"ada"}"#);
    assert!(said.contains("this caller would get 403"), "{said}");
}

#[test]
fn explain_refuses_claims_that_are_no_object() {
    let said = explained_for("[1]");
    assert!(said.contains("--jwt takes a JSON object"), "{said}");
}

#[test]
fn completions_know_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        let (passed, script) = Folder::new().run("tom", &format!("completions {shell}"));
        assert!(passed && script.contains("explain"), "{shell}: {script}");
    }
}

#[test]
fn the_version_of_a_checkout_names_a_commit() {
    let (_, said) = Folder::new().run("tom", "--version");
    let is_checkout = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(".git").exists();
    let commit = if is_checkout { r" \([0-9a-f]{10}(-dirty)?\)" } else { "" };
    let expected = format!("^tom {}{commit}", env!("CARGO_PKG_VERSION"));
    assert!(regex::Regex::new(&expected).unwrap().is_match(&said), "{said}");
}
