//! `tom import openapi`.

use crate::{contracts::answers, support::*};

/// The config, once it has passed `check --strict`, and what was said on stderr.
pub(crate) fn import(folder: &Folder, arguments: &str) -> (String, String) {
    let output = folder.command("tom", &format!("import {arguments}")).output().unwrap();
    let [config, said] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success(), "{said}");
    folder.write("gateway.toml", &config);
    let (passed, checked) = folder.run("tom", "check --strict");
    assert!(passed, "{config}\n{checked}");
    (config, said)
}

fn served(paths: &[&str], up: &StubServer) -> Tom {
    let paths: Value = paths.iter().map(|path| (*path, json!({ "get": answers(json!({})) }))).collect();
    let server = json!({ "url": "{origin}/v1", "variables": { "origin": { "default": up.url() } } });
    let folder =
        Folder::new().with("spec", json!({ "openapi": "3.1.0", "servers": [server], "paths": paths }).to_string());
    import(&folder, "openapi spec");
    folder.start("serve --listen 127.0.0.1:0")
}

#[test]
fn an_operation_is_passed_to_the_first_server_with_its_credentials() {
    let up = upstream([echo()]);
    served(&["/users/{id}"], &up).get_with("/users/7?a=1", "Authorization: Bearer t");
    up.verify(Stub::get("/v1/users/7?a=1").with_header("authorization", "Bearer t"), 1).unwrap();
}

#[test]
fn another_method_gets_405() {
    assert_eq!(served(&["/users"], &upstream([echo()])).send("DELETE /users", &[], "").status, 405);
}

#[test]
fn paths_that_tom_would_write_otherwise_still_answer() {
    let up = upstream([echo()]);
    let tom =
        served(&["/a/{user.id}/{api}", "/a/{x}/{y}#again", "/b/{Key+}", "/c/{x}{y}.{x}", "/d/:id", "/status"], &up);
    for path in ["/a/1/2", "/b/1/2", "/c/1.2", "/d/1", "/status"] {
        assert_eq!(tom.get(path).json(), format!("/v1{path}"));
    }
}

#[test]
fn a_spec_with_no_server_gets_a_variable() {
    let folder = Folder::new().with("spec", "swagger: '2.0'\nbasePath: /v2\npaths: {/a: {get: {}}}");
    let (config, said) = import(&folder, "openapi spec");
    assert!(
        config.contains("${API_URL:-http://localhost:9000}/v2") && said.starts_with("not carried: the server"),
        "{config}"
    );
}

#[test]
fn text_in_a_spec_stays_text() {
    let operation = json!({ "summary": "a\rinclude = 'x'", "operationId": "a]\n[b" });
    let spec = json!({ "openapi": "3.0.0", "servers": [{ "url": "http://a.test" }], "paths": { "/${HOME}\"": { "get": operation } } });
    let (config, _) = import(&Folder::new().with("spec", spec.to_string()), "openapi spec");
    assert!(config.contains("[mergers.a_b]") && config.contains("$${HOME}"), "{config}");
}
