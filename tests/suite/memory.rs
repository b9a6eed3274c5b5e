//! `server.max_buffered`, and what counts for `max_requests`.

use std::{io::Write, net::TcpStream};

use crate::support::*;

const MIB: usize = 1 << 20;
/// More than the kernel's buffers take from a sender whose peer does not read.
const LARGE: usize = 12 * MIB;
const GET: &[u8] = b"GET /x HTTP/1.1\r\nHost: h\r\n\r\n";

/// An upstream whose answer to any request is a JSON string of `size` bytes.
fn answering(size: usize) -> String {
    let answer =
        format!("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {size}\r\n\r\n\"{}\"", "x".repeat(size - 2));
    let address = raw_upstream(move |mut stream| {
        read_until(&mut stream, "\r\n\r\n");
        _ = stream.write_all(answer.as_bytes());
    });
    format!("host = '{address}'")
}

/// It has room for one large body. `/hold` keeps an upload of its own in memory for good.
fn gateway(config: &str, up: &StubServer) -> Tom {
    let silent = raw_upstream(|_stream| std::thread::sleep(FOREVER));
    let server = "server = { max_buffered = '16MiB', max_body = '16MiB', max_response = '16MiB', timeout = '2m' }";
    let hold = format!("[mergers.hold]\nendpoint = 'POST /hold'\nadapters.a.host = '{silent}'");
    serve(&format!("{server}\nadmin.listen = '127.0.0.1:0'\n{hold}\n{config}"), up)
}

fn buffered(tom: &Tom) -> usize {
    let metrics = tom.admin.unwrap().get("/metrics").text();
    metrics.lines().find_map(|line| line.strip_prefix("tom_buffered_bytes ")).unwrap().parse().unwrap()
}

/// Sends the first `sent` bytes of a large upload.
fn upload(tom: &Tom, sent: usize) -> TcpStream {
    let head = format!("POST /hold HTTP/1.1\r\nHost: h\r\nConnection: close\r\nContent-Length: {LARGE}\r\n\r\n");
    let client = tom.open(&[head.as_bytes(), &vec![b'1'; sent]].concat());
    eventually("the upload is charged", || buffered(tom) >= LARGE);
    client
}

fn idle_reader(tom: &Tom) -> TcpStream {
    let mut client = tom.open(GET);
    read_until(&mut client, "HTTP/1.1 200");
    client
}

#[test]
fn an_answer_that_finds_no_room_gets_503_with_retry_after() {
    let tom = gateway(&fan("", &[("a", &answering(LARGE))]), &upstream([]));
    let _holder = upload(&tom, LARGE);
    let reply = tom.get("/x");
    assert_eq!(reply.status, 503);
    assert_eq!(reply.header("retry-after"), "1");
    assert!(reply.text().contains("max_buffered"), "{}", reply.text());
}

#[test]
fn a_lack_of_room_does_not_open_the_breaker() {
    let config =
        format!("[upstreams.u]\n{}\nbreaker.failures = 1\n{}", answering(LARGE), fan("", &[("a", "upstream = 'u'")]));
    let tom = gateway(&config, &upstream([]));
    let _holder = upload(&tom, LARGE);
    assert_eq!(tom.get("/x").status, 503);
    assert!(tom.admin.unwrap().get("/metrics").text().contains("tom_upstream_breaker_open{upstream=\"u\"} 0"));
}

#[test]
fn a_write_whose_answer_finds_no_room_is_undone() {
    let up =
        upstream([any("/order").body(format!("\"{}\"", "x".repeat(5 * MIB))), any("/back").body("x".repeat(5 * MIB))]);
    let tom = gateway(&fan("", &[("order", "undo = { method = 'DELETE', path = '/back' }")]), &up);
    let _holder = upload(&tom, LARGE);
    let reply = tom.post("/x", "{}");
    assert_eq!(reply.status, 503);
    assert_eq!(reply.header("adapters-undone"), "order");
}

#[test]
fn a_decoded_answer_is_charged() {
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packed.write_all(format!("\"{}\"", "x".repeat(MIB - 2)).as_bytes()).unwrap();
    let up = upstream([
        any("/a").header("Content-Encoding", "gzip").body(packed.finish().unwrap()),
        any("/b").delay(FOREVER),
    ]);
    let tom = gateway(&fan("", &[("a", ""), ("b", "")]), &up);
    let _client = tom.open(GET);
    eventually("the decoded answer is charged", || buffered(&tom) == MIB);
}

#[test]
fn a_reply_is_charged_until_it_has_been_sent() {
    let tom = gateway(&fan("", &[("a", &answering(LARGE))]), &upstream([]));
    let client = idle_reader(&tom);
    assert_eq!(buffered(&tom), LARGE + r#"{"a":}"#.len());
    drop(client);
    eventually("the room is given back", || buffered(&tom) == 0);
}

#[test]
fn a_client_that_does_not_read_gives_way() {
    for kind in ["keyed", "stream"] {
        let tom = gateway(&fan(&format!("kind = '{kind}'"), &[("a", &answering(LARGE))]), &upstream([]));
        let _client = idle_reader(&tom);
        eventually("the reply is charged", || buffered(&tom) > LARGE);
        eventually("another client is served", || tom.get("/x").body.len() > LARGE);
    }
}

#[test]
fn an_upload_that_stalls_gives_way() {
    let tom = gateway(&fan("", &[("a", &answering(LARGE))]), &upstream([]));
    let stalled = upload(&tom, MIB);
    eventually("another client is served", || tom.get("/x").status == 200);
    assert_eq!(Reply::read(stalled).status, 503);
}

#[test]
fn a_reply_that_is_still_being_sent_counts_for_max_requests() {
    let tom = serve(&format!("server.max_requests = 1\n{}", fan("", &[("a", &answering(LARGE))])), &upstream([]));
    let client = idle_reader(&tom);
    assert_eq!(tom.get("/x").status, 503);
    drop(client);
    eventually("the place is given back", || tom.get("/x").status == 200);
}

#[test]
fn max_requests_on_a_merger_sheds_its_requests_alone_and_outlives_a_reload() {
    let up = upstream([any("/a").delay(FOREVER)]);
    let config = fan("max_requests = 1", &[("a", "")]) + &says("other", "endpoint = 'GET /other'");
    let tom = serve(&config, &up);
    let _client = tom.open(GET);
    eventually("the call is made", || calls(&up).len() == 1);
    tom.reload(&config);
    let shed = tom.get("/x");
    assert_eq!(shed.status, 503);
    assert_eq!(shed.header("retry-after"), "1");
    assert_eq!(tom.get("/other").status, 200);
}

#[test]
fn a_write_whose_client_has_left_still_counts_for_its_merger() {
    let up = upstream([any("/a").delay(FOREVER)]);
    let tom = serve(&format!("admin.listen = '127.0.0.1:0'\n{}", fan("max_requests = 1", &[("a", "")])), &up);
    let client = tom.open(b"POST /x HTTP/1.1\r\nHost: h\r\nContent-Length: 0\r\n\r\n");
    eventually("the call is made", || calls(&up).len() == 1);
    drop(client);
    eventually("the client has left", || {
        tom.admin.unwrap().get("/metrics").text().contains("tom_requests_in_flight 0")
    });
    assert_eq!(tom.get("/x").status, 503);
}

const EACH: &str = "for_each = 'body'\npath = '/p/{item}'\nconcurrency = 1";

fn numbers() -> Value {
    (0..200).collect()
}

#[test]
fn the_small_results_of_a_list_are_charged_together() {
    let up = upstream([any("/p/{n}").body(format!("\"{}\"", "x".repeat(998))), any("/p/199").delay(FOREVER)]);
    let tom = gateway(&fan("", &[("a", &format!("{EACH}\nmethod = 'GET'"))]), &up);
    let list = numbers().to_string();
    let _client =
        tom.open(format!("POST /x HTTP/1.1\r\nHost: h\r\nContent-Length: {}\r\n\r\n{list}", list.len()).as_bytes());
    eventually("the results are charged", || buffered(&tom) > 199_000);
}

#[test]
fn a_list_of_reads_stops_past_max_response() {
    let up = upstream([any("/p/{n}").body(format!("\"{}\"", "x".repeat(998)))]);
    let config = fan("", &[("a", &format!("{EACH}\nmethod = 'GET'"))]);
    assert_eq!(serve(&format!("server.max_response = '2KiB'\n{config}"), &up).post("/x", numbers()).status, 502);
    assert_eq!(calls(&up).len(), 3);
}

#[test]
fn a_list_of_reads_stops_when_a_required_one_has_failed() {
    let up = upstream([echo(), any("/p/2").status(404)]);
    assert_eq!(serve(&fan("", &[("a", &format!("{EACH}\nmethod = 'GET'"))]), &up).post("/x", numbers()).status, 404);
    assert_eq!(calls(&up).len(), 3);
}

#[test]
fn a_list_of_reads_stops_when_another_required_adapter_has_failed() {
    let up = upstream([echo().delay(ms(50)), any("/b").status(404)]);
    let config = fan("", &[("a", &format!("{EACH}\nmethod = 'GET'")), ("b", "method = 'GET'")]);
    assert_eq!(serve(&config, &up).post("/x", numbers()).status, 404);
    assert!(calls(&up).len() < 100);
}

#[test]
fn a_list_of_writes_is_carried_out_whole_though_one_fails() {
    let up = upstream([echo(), any("/p/2").status(404)]);
    assert_eq!(serve(&fan("", &[("a", &format!("{EACH}\nmethod = 'POST'"))]), &up).post("/x", numbers()).status, 404);
    assert_eq!(calls(&up).len(), 200);
}

#[test]
fn the_heartbeat_overtakes_a_backlog() {
    const HEARTBEAT: &[u8] = b"GET /status HTTP/1.1\r\nHost: h\r\n\r\n";

    let config = format!("server = {{ threads = 1 }}\n{}", fan("kind = 'jq'\njq = '[range(1500)] | add'", &[]));
    let tom = serve(&config, &upstream([]));
    let mut clients: Vec<_> = (0..400).map(|_| tom.open(HEARTBEAT)).collect();
    for client in &mut clients {
        read_until(client, "\r\n\r\nOK");
    }
    let mut probe = clients.pop().unwrap();
    tom.process.signal("STOP");
    for client in &mut clients {
        client.write_all(GET).unwrap();
    }
    probe.write_all(HEARTBEAT).unwrap();
    tom.process.signal("CONT");
    read_until(&mut probe, "\r\n\r\nOK");
    tom.process.signal("STOP");
    let is_answered = |client: &&TcpStream| client.set_nonblocking(true).is_ok() && client.peek(&mut [0]).is_ok();
    assert!(clients.iter().filter(is_answered).count() < 300);
}

/// The connection is served anew after each upload, which must lose nothing that is on its way.
#[test]
fn a_connection_goes_on_after_large_uploads_whatever_follows_them() {
    let up = upstream([any("/a").body(format!("\"{}\"", "x".repeat(MIB)))]);
    let tom = serve(&fan("", &[("a", "")]), &up);
    let post = format!("POST /x HTTP/1.1\r\nHost: h\r\nContent-Length: 200000\r\n\r\n{}", "1".repeat(200_000));
    let mut client = tom.open(b"");
    let mut replies = std::io::BufReader::new(client.try_clone().unwrap());
    let mut expect_reply = || {
        let mut reply = Vec::new();
        std::io::BufRead::read_until(&mut replies, b'}', &mut reply).unwrap();
        assert_eq!(Reply::read(&reply[..]).body.len(), MIB + r#"{"a":""}"#.len());
    };
    for pipelined in [0, 1, 20, GET.len()] {
        client.write_all(&[post.as_bytes(), &GET[..pipelined]].concat()).unwrap();
        expect_reply();
        client.write_all(&GET[pipelined..]).unwrap();
        expect_reply();
    }
}

#[test]
fn a_large_upload_that_asks_for_a_close_gets_it() {
    let tom = serve(&fan("", &[("a", "")]), &upstream([echo()]));
    let head = "POST /x HTTP/1.1\r\nHost: h\r\nConnection: close\r\nContent-Length: 200000\r\n\r\n";
    let mut client = tom.open(&[head.as_bytes(), &[b'1'; 200_000]].concat());
    std::io::Read::read_to_end(&mut client, &mut Vec::new()).unwrap();
}
