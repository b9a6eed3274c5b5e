//! WireMock's flags, and what is said at the start.

use crate::support::*;

pub(super) fn standalone(stubs: Value, flags: &str) -> Tom {
    Folder::new().with("mappings/a.json", stubs.to_string()).start(&format!("stub --port 0 {flags}"))
}

fn greeting() -> Value {
    json!({ "request": { "url": "/a" }, "response": { "body": "{{request.method}}" } })
}

#[test]
fn flags_that_tune_jetty_are_taken() {
    let flags = "--container-threads 9 --async-response-enabled=true --max-template-cache-entries --disable-banner";
    assert_eq!(standalone(greeting(), flags).get("/a").status, 200);
}

#[test]
fn a_flag_that_cannot_work_is_refused_by_name() {
    let (passed, said) = Folder::new().run("tom", "stub --port 0 --enable-browser-proxying");
    assert!(!passed && said.contains("--enable-browser-proxying") && said.contains("not supported"), "{said}");
}

#[test]
fn the_environment_adds_flags_and_the_command_line_wins() {
    let folder = Folder::new().env("WIREMOCK_OPTIONS", "--global-response-templating --root-dir elsewhere");
    assert_eq!(
        folder.with("mappings/a.json", greeting().to_string()).start("stub --port 0 --root-dir .").get("/a").text(),
        "GET"
    );
}

#[test]
fn templating_can_be_switched_off() {
    let tom = standalone(greeting(), "--global-response-templating --disable-response-templating");
    assert_eq!(tom.get("/a").text(), "{{request.method}}");
}

#[test]
fn a_page_reaches_the_admin_api_only_with_the_cors_flag() {
    let replies = ["", "--enable-stub-cors"]
        .map(|flag| standalone(greeting(), flag).get_with("/__admin/mappings", "Origin: http://a.test"));
    assert_eq!(
        replies.map(|reply| (reply.status, reply.header("access-control-allow-origin"))),
        [(403, "".into()), (200, "http://a.test".into())]
    );
}

#[test]
fn the_admin_api_can_require_https() {
    assert_eq!(standalone(greeting(), "--admin-api-require-https").get("/__admin/mappings").status, 403);
}

#[test]
fn a_stub_that_cannot_work_is_named() {
    let stub = json!({ "request": { "method": "get" }, "response": { "headers": { "grpc-status-name": "OK" } }, "postServeActions": { "java": {} } });
    let tom = standalone(stub, "");
    eventually("the warnings", || {
        ["a.json:1: the method `get`", "gRPC", "`java`"].iter().all(|words| tom.folder.read("stderr").contains(words))
    });
}

#[test]
#[ignore = "needs Java's keytool, and curl"]
fn a_keystore_of_either_type_gives_the_certificate() {
    for kind in ["JKS", "PKCS12"] {
        let (folder, store) = (Folder::new(), "-keystore store -storepass secret -alias a");
        folder.run(
            "keytool",
            &format!(
                "-genkeypair {store} -storetype {kind} -keypass secret -keyalg RSA -dname CN=a -ext san=ip:127.0.0.1"
            ),
        );
        folder.run("keytool", &format!("-exportcert {store} -rfc -file own.pem"));
        let flags = "stub --disable-http --https-port 0 --https-keystore store --key-manager-password secret --keystore-password";
        assert!(folder.run("tom", &format!("{flags} wrong")).1.contains("password is wrong"));
        let tom = folder.start(&format!("{flags} secret"));
        let (passed, said) = tom
            .folder
            .run("curl", &format!("-sS --noproxy * --cacert own.pem https://{}/__admin/version", tom.address));
        assert!(passed, "{said}");
    }
}

#[test]
#[ignore = "needs Java, and WireMock's jar"]
fn the_official_java_client_works() {
    let (root, tom, up) = (env!("CARGO_MANIFEST_DIR"), Folder::new().start("stub --port 0"), upstream([echo()]));
    let arguments = format!(
        "-cp {root}/node_modules/wiremock/build/* {root}/tests/peers/Client.java {} {}",
        tom.address.port(),
        up.url()
    );
    let (passed, said) = tom.folder.run("java", &arguments);
    assert!(passed && said.contains("all passed"), "{said}");
}

#[test]
fn an_error_is_not_compressed() {
    let tom = standalone(json!({ "request": {}, "response": { "status": 404, "body": "x".repeat(99) } }), "");
    assert_eq!(tom.get_with("/", "Accept-Encoding: gzip").text(), "x".repeat(99));
}

#[test]
fn a_template_reads_only_the_variables_that_a_flag_permits() {
    let stub = json!({ "request": {}, "response": { "body": "{{systemValue key=request.query.k}}" } });
    let folder = Folder::new().env("MY_A", "a").env("OTHER", "b").with("mappings/a.json", stub.to_string());
    let tom = folder.start("stub --port 0 --global-response-templating --permitted-system-keys my_.*");
    assert_eq!(["/?k=MY_A", "/?k=OTHER"].map(|path| tom.get(path).text()), ["a", "[ERROR: Access to OTHER is denied]"]);
}

#[test]
fn flags_are_read_as_leniently_as_wiremock_reads_them() {
    let flags = "--disable-gzip true --verbose=true --https-port -1 --global-response-templ";
    assert_eq!(standalone(greeting(), flags).get("/a").text(), "GET");
}
