//! Limits, shutdown and reload.

use std::{
    io::{Read, Write},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use crate::support::*;

#[test]
fn a_refusal_names_its_limit_and_others_are_served() {
    let up = upstream([echo(), any("/a").with_query("slow", "1").delay(FOREVER)]);
    let tom = serve(
        &("server = { max_body = '1KiB', max_requests = 2 }\n".to_owned() + &fan("", &[("a", "forward_query = true")])),
        &up,
    );
    assert!(tom.post("/x", "x".repeat(20_000_000)).text().contains("max_body"));
    let chunked = format!(
        "POST /x HTTP/1.1\r\nHost: h\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n800\r\n{}\r\n0\r\n\r\n",
        "x".repeat(2048)
    );
    assert_eq!(Reply::read(tom.open(chunked.as_bytes())).status, 413);
    assert_eq!(
        [
            tom.send("GET /x", &["X: 1"; 101], "").status,
            tom.get_with("/x", &format!("X: {}", "x".repeat(70_000))).status
        ],
        [431, 431]
    );
    assert_eq!(tom.send("GET /x", &["Host: a", "Host: b"], "").status, 400);
    assert_eq!(Reply::read(tom.open(b"GET /x HTTP/1.1\r\nConnection: close\r\n\r\n")).status, 400);

    let held = [(); 2].map(|()| tom.open(b"GET /x?slow=1 HTTP/1.1\r\nHost: h\r\n\r\n"));
    eventually("both are in flight", || up.requests().len() == 2);
    let shed = tom.get("/x");
    assert!(shed.status == 503 && shed.header("retry-after") == "1" && shed.text().contains("max_requests"));
    assert_eq!(tom.get("/status").status, 200);
    drop(held);
    eventually("their seats are free", || tom.get("/x").status == 200);
}

#[test]
fn silent_and_stalled_clients_are_closed_but_a_slow_upstream_is_waited_for() {
    let up = upstream([any("/a").json(&1).delay(ms(1500))]);
    let tom = serve(
        &("server = { header_timeout = '500ms', idle_timeout = '700ms' }\n".to_owned() + &fan("", &[("a", "")])),
        &up,
    );
    let starts: [&[u8]; 5] = [
        b"",
        b"GET / HT",
        b"PRI * HTTP/2.0\r\n",
        b"GET /status HTTP/1.1\r\nHost: h\r\n\r\n",
        b"POST /x HTTP/1.1\r\nHost: h\r\nContent-Length: 9\r\n\r\nhalf",
    ];
    let streams = starts.map(|start| tom.open(start));
    assert_eq!(tom.get("/x").status, 200);
    for (mut stream, expected) in streams.into_iter().zip(["", "", "", "200 OK", "idle_timeout"]) {
        let mut said = Vec::new();
        stream.read_to_end(&mut said).unwrap();
        assert!(String::from_utf8_lossy(&said).contains(expected));
    }
    let mut dripping = tom.open(b"GET /x HTTP/1.1\r\nX: ");
    eventually("a head that never ends is cut off", || dripping.write_all(b"x").is_err());
}

#[test]
fn cors_and_compression_apply_when_configured() {
    let up =
        upstream([any("/p").json(&"x".repeat(500)).header("ETag", "\"v\"").header("Access-Control-Allow-Origin", "*")]);
    let tom = serve(
        &format!(
            "[server]\ncompression = true\ncors = {{ origins = 'https://app.test/', credentials = true }}\n{PROXY}"
        ),
        &up,
    );
    let preflight = tom.send("OPTIONS /p", &["Origin: https://app.test", "Access-Control-Request-Method: PUT"], "");
    assert_eq!(
        (preflight.status, preflight.header("access-control-allow-methods"), up.requests().len()),
        (204, "PUT".into(), 0)
    );
    let allowed = |origin| tom.get_with("/p", origin).header("access-control-allow-origin");
    assert_eq!([allowed("Origin: https://app.test"), allowed("Origin: https://other.test")], ["https://app.test", ""]);
    let (packed, mut text) = (tom.get_with("/p", "Accept-Encoding: gzip"), String::new());
    flate2::read::GzDecoder::new(&packed.body[..]).read_to_string(&mut text).unwrap();
    assert_eq!(
        (text.len(), packed.header("etag"), tom.send("OPTIONS /p", &[], "").body.len()),
        (502, "W/\"v\"".into(), 502)
    );
}

#[cfg(unix)]
#[test]
fn the_accept_loop_outlives_running_out_of_file_descriptors() {
    let folder = Folder::new().with("gateway.toml", "");
    let mut command = folder.command("sh", "-c");
    command.arg(format!("ulimit -n 40; exec '{}' serve --listen 127.0.0.1:0", env!("CARGO_BIN_EXE_tom")));
    let tom = folder.launch(command);
    let crowd: Vec<_> = (0..60).map(|_| tom.open(b"")).collect();
    eventually("it runs out", || tom.folder.read("stderr").contains("cannot accept"));
    drop(crowd);
    assert_eq!(tom.get("/status").status, 200);
}

#[cfg(unix)]
#[test]
fn sigterm_finishes_what_is_in_flight_up_to_the_drain() {
    let up = upstream([any("/short").body("done").delay(ms(500)), any("/long").delay(FOREVER)]);
    let mut tom = serve(&format!("server = {{ drain = '3s', timeout = '60s' }}\n{PROXY}"), &up);
    let [short, long] =
        ["short", "long"].map(|path| tom.open(format!("GET /{path} HTTP/1.1\r\nHost: h\r\n\r\n").as_bytes()));
    eventually("both are in flight", || up.requests().len() == 2);
    tom.process.signal("TERM");
    assert_eq!((Reply::read(short).text(), Reply::read(long).status), ("done".into(), 0));
    assert!(tom.process.exit().success());
}

#[cfg(unix)]
#[test]
fn a_reload_drops_nothing_keeps_limits_and_survives_a_bad_file() {
    let up = upstream([echo()]);
    let config =
        |name| fan("", &[(name, "")]) + "[mergers.once]\nroute = '^/once'\nrate_limit = { requests = 1, per = '1h' }";
    let (tom, is_done) = (serve(&config("a"), &up), AtomicBool::new(false));
    assert_eq!(tom.get("/once").status, 200);
    std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            std::iter::from_fn(|| (!is_done.load(Relaxed)).then(|| tom.get("/x").status))
                .take(5000)
                .all(|status| status == 200)
        });
        let used = [config("b"), "[mergers".into(), String::new(), config("c")].map(|config| {
            tom.reload(&config);
            tom.get("/x").header("adapters-used")
        });
        is_done.store(true, Relaxed);
        assert!(load.join().unwrap() && used == ["b", "b", "b", "c"], "{used:?}");
    });
    assert_eq!(tom.get("/once").status, 429);
}

#[test]
fn watch_follows_the_file() {
    let up = upstream([echo()]);
    let tom = Folder::new().serve(&fan("", &[("a", "")]), &up, "--watch");
    tom.folder.write("gateway.toml", fan("", &[("second", "")]));
    eventually("the new adapter answers", || tom.get("/x").header("adapters-used") == "second");
}

#[test]
fn one_thread_keeps_many_batches_of_requests_in_flight() {
    let up = upstream([any("/a").delay(FOREVER), echo()]);
    let config = format!("server.threads = 1\n{}{PROXY}", fan("timeout = '1m'", &[("a", "")]));
    let tom = serve(&config, &up);
    let _waiting = [(); 50].map(|()| {
        let mut client = std::net::TcpStream::connect(tom.address).unwrap();
        client.write_all(b"GET /x HTTP/1.1\r\nHost: a\r\n\r\n").unwrap();
        client
    });
    eventually("all have gone up", || up.requests().len() == 50);
    assert_eq!(together(40, |_| tom.post("/b", "body").text()), vec![r#""/b""#; 40]);
}
