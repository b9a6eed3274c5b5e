//! The example under `config/shop`.

use crate::support::*;

const CONFIG: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/config/shop/gateway.toml");

#[track_caller]
fn run(command: &str) -> String {
    let output = Folder::new().command("tom", command).args(["--config", CONFIG]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn it_has_no_mistake_and_no_warning() {
    assert!(run("check --strict").starts_with("ok: "));
}

#[test]
fn it_passes_its_tests() {
    assert_eq!(run("test"), "ok: 17 passed\n");
}

#[test]
fn it_describes_at_least_25_routes_of_its_own() {
    let api: Value = serde_json::from_str(&run("openapi")).unwrap();
    let own = api["paths"].as_object().unwrap().iter().filter(|(path, _)| path.starts_with("/api/"));
    let count: usize = own.map(|(_, operations)| operations.as_object().unwrap().len()).sum();
    assert!(count >= 25, "{count}");
}
