//! What a proxy owes to HTTP, byte by byte.

use std::{
    io::{Read, Write},
    net::TcpStream,
    sync::mpsc,
};

use crate::support::*;

/// `talk` is given each connection once its head has been read, and that head.
pub(crate) fn behind(config: &str, talk: impl Fn(TcpStream, String) + Send + Sync + 'static) -> Tom {
    let address = raw_upstream(move |mut stream| {
        let head = read_until(&mut stream, "\r\n\r\n");
        talk(stream, head);
    });
    serve(&config.replace("${UP}", &address.to_string()), &upstream([]))
}

/// The upstream answers at the head, and then counts the body's bytes up to `expected`.
fn answering_early(config: &str, expected: u64) -> (Tom, mpsc::Receiver<u64>) {
    let (sizes, received) = mpsc::channel();
    let tom = behind(config, move |mut stream, _| {
        stream.write_all(b"HTTP/1.1 202 Accepted\r\nContent-Length: 4\r\n\r\ntrue").unwrap();
        std::thread::sleep(ms(200));
        sizes.send(std::io::copy(&mut stream.take(expected), &mut std::io::sink()).unwrap()).unwrap();
    });
    (tom, received)
}

#[test]
fn a_streamed_upload_outlasts_an_early_answer() {
    let (tom, received) = answering_early(PROXY, 6);
    let mut client = tom.open(b"POST / HTTP/1.1\r\nHost: h\r\nContent-Length: 6\r\n\r\none");
    read_until(&mut client, "true");
    client.write_all(b"two").unwrap();
    assert_eq!(received.recv_timeout(ms(20_000)), Ok(6));
}

#[test]
fn a_buffered_upload_outlasts_an_early_answer() {
    let (tom, received) = answering_early(&fan("", &[("a", "")]), 10_000_000);
    assert_eq!(tom.post("/x", "x".repeat(10_000_000)).status, 200);
    assert_eq!(received.recv_timeout(ms(20_000)), Ok(10_000_000));
}

pub(crate) fn answering(config: &str, bytes: impl Into<String>) -> Tom {
    let bytes = bytes.into();
    behind(config, move |mut stream, _| stream.write_all(bytes.as_bytes()).unwrap())
}

#[test]
fn a_reply_may_have_more_than_a_hundred_fields() {
    let tom = answering(PROXY, format!("HTTP/1.1 200 OK\r\n{}\r\n", "Set-Cookie: c=1\r\n".repeat(300)));
    assert_eq!(tom.get("/").header("set-cookie").matches("c=1").count(), 300);
}

#[test]
fn a_space_before_a_replys_colon_is_removed() {
    assert_eq!(answering(PROXY, "HTTP/1.1 200 OK\r\nX-Old : 1\r\n\r\n").get("/").header("x-old"), "1");
}

#[test]
fn the_reply_is_http_1_1_though_the_upstream_speaks_1_0() {
    let tom = answering(PROXY, "HTTP/1.0 200 OK\r\n\r\nok");
    assert_eq!(read_until(&mut tom.open(b"GET / HTTP/1.1\r\nHost: h\r\n\r\n"), "\r\n"), "HTTP/1.1 200 OK\r\n");
}

#[test]
fn a_redirect_to_the_upstream_itself_leads_back_to_the_gateway() {
    let up = upstream([]);
    up.add(any("/").status(302).header("Location", &format!("{}/login?next=%2F", up.url()))).unwrap();
    assert_eq!(serve(PROXY, &up).get("/").header("location"), "/login?next=%2F");
}

#[test]
fn a_rewritten_link_keeps_a_title_that_is_not_ascii() {
    let tom = behind(PROXY, |mut stream, _| {
        let own = stream.local_addr().unwrap();
        write!(stream, "HTTP/1.1 200 OK\r\nLink: <http://{own}/2>; title=\"nächste\"\r\n\r\n").unwrap();
    });
    assert_eq!(tom.get("/").header("link"), "</2>; title=\"nächste\"");
}

const WITH_TRAILER: &str = "Transfer-Encoding: chunked\r\nTrailer: X-Sum\r\n\r\n2\r\nok\r\n0\r\nX-Sum: 7\r\n\r\n";

#[test]
fn a_replys_trailers_reach_a_client_that_takes_them() {
    let tom = answering(PROXY, format!("HTTP/1.1 200 OK\r\n{WITH_TRAILER}"));
    let mut client = tom.open(b"GET / HTTP/1.1\r\nHost: h\r\nTE: trailers\r\n\r\n");
    read_until(&mut client, "ok\r\n0\r\n");
    assert_eq!(read_until(&mut client, "\r\n"), "x-sum: 7\r\n");
}

#[test]
fn a_requests_trailers_go_up() {
    let tom = behind(PROXY, |mut stream, _| {
        read_until(&mut stream, "ok\r\n0\r\n");
        let trailers = read_until(&mut stream, "\r\n\r\n");
        write!(stream, "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n{trailers}").unwrap();
    });
    let request = format!("POST / HTTP/1.1\r\nHost: h\r\nConnection: close\r\n{WITH_TRAILER}");
    assert_eq!(Reply::read(tom.open(request.as_bytes())).header("x-sum"), "7");
}

/// The upstream agrees to `protocol` if it is asked for any upgrade, and then echoes.
pub(crate) fn switching_to(protocol: &'static str) -> Tom {
    behind(PROXY, move |mut stream, head| {
        if !head.contains("upgrade: ") {
            return stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n").unwrap();
        }
        write!(stream, "HTTP/1.1 101 Go\r\nConnection: upgrade\r\nUpgrade: {protocol}\r\n\r\n").unwrap();
        _ = std::io::copy(&mut &stream, &mut &stream);
    })
}

pub(crate) fn ask_for(tom: &Tom, method: &str, protocol: &str) -> (TcpStream, String) {
    let request = format!("{method} / HTTP/1.1\r\nHost: h\r\nConnection: upgrade\r\nUpgrade: {protocol}\r\n\r\n");
    let mut client = tom.open(request.as_bytes());
    let head = read_until(&mut client, "\r\n\r\n");
    (client, head)
}

#[test]
fn an_upgrade_other_than_websocket_is_tunnelled() {
    let tom = switching_to("SPDY/3.1");
    let (mut client, head) = ask_for(&tom, "POST", "SPDY/3.1");
    assert!(head.starts_with("HTTP/1.1 101") && head.contains("upgrade: SPDY/3.1"), "{head}");
    client.write_all(b"GET /?\"<> HTTP/1.1\n").unwrap();
    assert_eq!(read_until(&mut client, "\n"), "GET /?\"<> HTTP/1.1\n");
}

#[test]
fn an_upgrade_that_would_carry_http_never_goes_up() {
    let tom = switching_to("h2c");
    assert_eq!(
        ["h2c", "H2C", "HTTP/2.0", "TLS/1.2"].map(|name| ask_for(&tom, "GET", name).1[9..12].to_owned()),
        ["200"; 4]
    );
}

#[test]
fn a_switch_to_what_was_not_asked_for_is_a_502() {
    assert!(ask_for(&switching_to("h2c"), "GET", "websocket, h2c").1.starts_with("HTTP/1.1 502"));
}

#[test]
fn a_pass_through_can_keep_the_letter_case_of_header_names() {
    let tom = behind(&format!("server.preserve_header_case = true\n{PROXY}"), |mut stream, head| {
        write!(stream, "HTTP/1.1 200 OK\r\nX-DeviceID: {}\r\n\r\n", head.contains("SOAPAction: read")).unwrap();
    });
    let head = read_until(&mut tom.open(b"GET / HTTP/1.1\r\nHost: h\r\nSOAPAction: read\r\n\r\n"), "\r\n\r\n");
    assert!(head.contains("X-DeviceID: true"), "{head}");
}

#[test]
fn raw_quotes_and_angle_brackets_in_a_query_go_up_escaped() {
    let up = upstream([echo()]);
    let tom = serve(PROXY, &up);
    let mut client = tom.open(b"");
    for _ in 0..2 {
        client.write_all(b"POST /p?a=\"b\"&c<1>2 HTTP/1.1\r\nHost: h\r\nContent-Length: 9\r\n\r\n").unwrap();
        std::thread::sleep(ms(20));
        client.write_all(b"GET /?\"<>").unwrap();
        read_until(&mut client, "%3E2\"");
    }
    assert_eq!(targets(&up), ["/p?a=%22b%22&c%3C1%3E2"; 2]);
    up.verify(Stub::post("/p").with_body("GET /?\"<>"), 2).unwrap();
}

#[test]
fn a_refusal_is_relayed_though_the_upstream_resets_the_upload() {
    let address = raw_upstream(|mut stream| {
        read_until(&mut stream, "\r\n\r\n");
        stream.write_all(b"HTTP/1.1 413 Too Large\r\nConnection: close\r\nContent-Length: 0\r\n\r\n").unwrap();
    });
    let tom = serve(&PROXY.replace("${UP}", &address.to_string()), &upstream([]));
    assert_eq!([(); 30].map(|()| tom.post("/", "x".repeat(100_000)).status), [413; 30]);
}

#[test]
fn a_pass_through_varies_by_the_headers_that_its_templates_read() {
    let tom = on_echo(&fan("kind = 'only'", &[("a", "path = '/{header.x-tenant}'")]));
    assert_eq!(tom.send("GET /x", &["X-Tenant: a"], "").header("vary"), "x-tenant");
}

#[test]
fn a_pass_through_whose_template_reads_a_credential_is_private() {
    let tom = on_echo(&fan("kind = 'only'", &[("a", "headers.X-Key = '{header.authorization}'")]));
    assert_eq!(tom.send("GET /x", &["Authorization: a"], "").header("cache-control"), "private");
}
