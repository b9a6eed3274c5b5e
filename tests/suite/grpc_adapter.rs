//! `kind = "grpc"`, against grpcio.

use std::process::Command;

use crate::support::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn config(port: u16, has_proto: bool, merger: &str, rpc: &str, keys: &str) -> String {
    let proto = if has_proto { format!("proto = '{ROOT}/tests/peers/kinds.proto'") } else { String::new() };
    let adapter = format!("kind = 'grpc'\nupstream = 'u'\nrpc = 'kinds.Mirror/{rpc}'\n{keys}");
    format!(
        "server.max_response = '64KiB'\n[upstreams.u]\nhost = '127.0.0.1:{port}'\n{proto}\n{}",
        fan(merger, &[("a", &adapter)])
    )
}

fn mirror(address: std::net::SocketAddr) -> Process {
    let mut command = Command::new("python3");
    command.current_dir(format!("{ROOT}/tests/peers")).args(["grpc_mirror.py", &address.port().to_string()]);
    Process::listening(&mut command, address)
}

fn calling(has_proto: bool, merger: &str, rpc: &str, keys: &str) -> (Tom, Process) {
    let address = free_address();
    (serve(&config(address.port(), has_proto, merger, rpc, keys), &upstream([])), mirror(address))
}

#[test]
#[ignore = "needs Python with grpcio"]
fn every_kind_of_field_is_written_as_protobufs_own_printer_writes_it() {
    let full = json!({
        "small": -1, "big": "-9007199254740993", "huge": u64::MAX, "ratio": "NaN", "is_on": true, "blob": "/+8=",
        "colour": "RED", "allParts": [{ "pw": "é" }], "names": { "-5": "a", "7": "b" }, "number": 0, "maybe": 0,
        "time": "1972-01-01T10:00:20.021+01:00", "span": "1.000340012s", "loose": { "a": [null, 1.5, "b"] },
        "wrapped": 3, "mask": "a.fooBar,c", "packed": { "@type": "type.googleapis.com/kinds.Part", "partName": "p" },
    });
    for has_proto in [true, false] {
        let (tom, _server) = calling(has_proto, "", "Show", "message = '{body}'");
        for message in [&full, &json!({}), &json!({ "colour": 9, "word": "" })] {
            let shown = tom.post("/x", message).json()["a"].take();
            assert_eq!(shown["all"], serde_json::from_str::<Value>(shown["printed"].as_str().unwrap()).unwrap());
            assert_eq!(shown["all"]["huge"], message.get("huge").map_or("0".into(), Value::to_string));
        }
    }
}

#[test]
#[ignore = "needs Python with grpcio"]
fn text_takes_its_fields_type_or_gets_400() {
    let keys = "message = { is_on = '{query.on}', ids = '{query.id}' }\nselect = 'all'\nallow = ['is_on', 'ids']";
    let (tom, _server) = calling(true, "kind = 'only'", "Show", keys);
    assert_eq!(tom.get("/x?on=true&id=4").json(), json!({ "isOn": true, "ids": [4] }));
    assert_eq!(
        ["on=maybe&id=4", "on=true&id=4294967296"].map(|query| tom.get(&format!("/x?{query}")).status),
        [400; 2]
    );
}

#[test]
#[ignore = "needs Python with grpcio"]
fn a_server_stream_is_an_array_whose_fields_are_denied_by_either_name() {
    let (tom, _server) = calling(true, "", "Count", "message.big = 2\ndeny = 'pass_word'");
    assert_eq!(tom.get("/x").json()["a"], json!([{ "partName": "0" }, { "partName": "1" }]));
}

#[test]
#[ignore = "needs Python with grpcio"]
fn an_endless_stream_is_refused_at_max_response() {
    let (tom, _server) = calling(true, "", "Count", "message.big = 99999999999");
    assert!(tom.get("/x").json()["detail"].as_str().unwrap().contains("max_response"));
}

#[test]
#[ignore = "needs Python with grpcio"]
fn a_status_behaves_as_its_http_one() {
    let (tom, _server) = calling(true, "", "Count", "message.small = '{query.c}'\non_status.409 = 'null'");
    assert_eq!(
        [3, 4, 5, 6, 13, 16].map(|code| tom.get(&format!("/x?c={code}")).status),
        [400, 504, 404, 200, 502, 401]
    );
    assert_eq!(tom.get("/x?c=5").json(), json!({ "code": 5, "message": "as asked: ü" }));
}

#[test]
#[ignore = "needs Python with grpcio"]
fn the_deadline_and_headers_go_up_and_metadata_comes_back() {
    let (tom, _server) =
        calling(true, "relay_headers = ['x-left', 'x-seen']", "Show", "timeout = '5s'\nheaders.X-Shop = 'n'");
    let reply = tom.get_with("/x", "Grpc-Timeout: 1H");
    assert!(reply.header("x-left").parse::<f64>().unwrap() < 5.2 && reply.header("x-seen") == "n");
}

#[test]
#[ignore = "needs Python with grpcio"]
fn a_method_with_no_side_effects_is_cached() {
    let (tom, server) = calling(true, "", "Show", "cache = '1m'");
    let first = tom.get("/x").text();
    drop(server);
    assert_eq!(tom.get("/x").text(), first);
}

#[test]
#[ignore = "needs Python with grpcio"]
fn reflection_is_tried_again_once_the_server_is_up() {
    let address = free_address();
    let tom = serve(&config(address.port(), false, "", "Show", ""), &upstream([]));
    assert_eq!(tom.get("/x").status, 502);
    let _server = mirror(address);
    eventually("the call works", || tom.get("/x").status == 200);
}

#[test]
#[ignore = "needs Python with grpcio"]
fn a_recording_is_replayed_with_no_server() {
    let address = free_address();
    let (config, server) = (config(address.port(), false, "", "Count", "message.big = 2"), mirror(address));
    let mut tom = Folder::new().serve(&config, &upstream([]), "--record r");
    let recorded = tom.get("/x").json();
    tom.process.signal("TERM");
    tom.process.exit();
    drop(server);
    let reply = tom.folder.serve(&config, &upstream([]), "--replay r").get("/x");
    assert_eq!((reply.status, reply.json()), (200, recorded));
}

#[test]
#[ignore = "needs Python with grpcio"]
fn the_example_answers() {
    let (address, folder) = (free_address(), format!("{ROOT}/examples/grpc"));
    let mut command = Command::new("python3");
    let _server = Process::listening(
        command.current_dir(&folder).arg("server.py").env("TEAMS_PORT", address.port().to_string()),
        address,
    );
    let tom = Folder::new()
        .env("TEAMS_PORT", address.port())
        .start(&format!("serve --listen 0 --config {folder}/gateway.toml"));
    assert_eq!(tom.get("/teams/1").json(), json!({ "id": "1", "displayName": "Reds" }));
}

#[test]
fn an_unknown_method_or_field_or_an_unfit_value_is_a_mistake() {
    assert_refused(&config(1, true, "", "Shwo", ""), &["`Shwo`", "Show"]);
    assert_refused(&config(1, true, "", "Show", "message.all_parts = [{ nme = '{query.a}' }]"), &["`nme`"]);
    assert_refused(&config(1, true, "", "Show", "message.colour = 'BLUE'"), &["`colour`"]);
}

#[test]
fn a_broken_proto_is_reported_with_its_place() {
    let config = "upstreams.u = { host = 'h:1', proto = 'a.proto' }\n".to_owned()
        + &fan("", &[("a", "kind = 'grpc'\nupstream = 'u'\nrpc = 'S/M'")]);
    Folder::new().with("a.proto", "\u{feff}syntax = \"proto3\";\n\nmessage {").assert_refuses(&config, &["a.proto:3"]);
}

#[test]
#[ignore = "needs Python with grpcio"]
fn an_undo_calls_the_method_that_its_path_names() {
    let undone = |field| {
        let undo = format!("undo = {{ method = 'POST', path = '/kinds.Mirror/Count', body.{field} = 1 }}");
        let keys = format!("{undo}\n[mergers.m.adapters.b]\nhost = '${{UP}}'\npath = '/b'\nneeds = 'a'");
        let (tom, _server) = calling(true, "", "Count", &keys);
        tom.post("/x", "").header("adapters-undone")
    };
    assert_eq!(["big", "nope"].map(undone), ["a", ""]);
}

#[test]
#[ignore = "needs Python with grpcio"]
fn a_deny_that_reflection_shows_to_miss_fails_the_call() {
    let status = |name| {
        let (tom, _server) = calling(false, "", "Count", &format!("message.big = 1\ndeny = '{name}'"));
        tom.get("/x").status
    };
    assert_eq!(["pass_word", "pw"].map(status), [502, 200]);
}

#[test]
#[ignore = "needs Python with grpcio"]
fn equal_messages_with_maps_share_a_cache_entry() {
    let keys = "message.names = { 1 = 'a', 2 = 'b', 3 = 'c', 4 = 'd', 5 = 'e' }\nread = true\ncache = '1h'";
    let (tom, server) = calling(true, "", "Show", keys);
    let first = tom.get("/x").json();
    drop(server);
    assert_eq!([tom.get("/x").json(), tom.get("/x").json()], [first.clone(), first]);
}
