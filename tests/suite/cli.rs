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
fn init_never_overwrites_and_check_warns() {
    let folder = Folder::new().env("UP", "localhost:1");
    assert_eq!(["init", "check", "init"].map(|command| folder.run("tom", command).0), [true, true, false]);
    let guarded = "auth.k = { kind = 'api_key', keys = 'k' }\nmergers.guarded = { route = '^/admin/\\d+$', methods = 'GET', auth = 'k' }\n";
    folder.write("gateway.toml", format!("{guarded}mergers.late = {{ route = '^/late', priority = -1 }}\n{PROXY}"));
    let (passed, said) = folder.run("tom", "check");
    assert!(
        passed
            && said.contains("POST /admin/1 falls through to `all`")
            && said.contains("`late` never answers, because `all`"),
        "{said}"
    );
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

#[test]
fn logs_tell_the_story_without_credentials_and_only_when_asked() {
    let (up, config) =
        (upstream([echo()]), fan("", &[("sheldon", "forward_credentials = true\nforward_query = true")]));
    let ask =
        |tom: &Tom| tom.get_with("/x?access_token=hunter2", "Authorization: Bearer hunter2").header("server-timing");
    let (quiet, bobs, json) = (
        serve(&config, &up),
        Folder::new().env("BOBS", "present").serve(&config, &up, ""),
        serve(&format!("server.access_log = 'json'\n{config}"), &up),
    );
    assert!(ask(&quiet).is_empty() && ask(&bobs).starts_with("sheldon;dur=") && ask(&json).is_empty());
    eventually("both log", || {
        [&bobs, &json].iter().all(|tom| tom.folder.read("stdout").contains("/sheldon?access_token=[redacted]"))
    });
    assert!(quiet.folder.read("stdout").is_empty() && !bobs.folder.read("stdout").contains("hunter2"));
    assert_eq!(serde_json::from_str::<Value>(&json.folder.read("stdout")).unwrap()["adapters"][0]["status"], 200);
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

#[test]
fn the_demo_does_what_it_says() {
    let tom = Folder::new().start("demo --listen 127.0.0.1:0");
    let profile = tom.get("/profile/1");
    assert_eq!(
        (&profile.json()["user"], profile.header("adapters-failed")),
        (&json!({ "id": 1, "name": "Ada", "country": "GB" }), "reviews".into())
    );
    assert_eq!(tom.get("/cart/1").json()["cart"]["lines"][3]["product"]["title"], "Assam tea");
    assert_eq!(
        (tom.get("/feed/1").text().lines().count(), tom.get("/price/tea").json()),
        (3, json!({ "price": "4.50" }))
    );
    assert_eq!([tom.get("/profile/2").status, tom.get("/profile/3").status], [502, 404]);
}
