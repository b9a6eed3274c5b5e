//! Where an upstream's answer ends, and when its connection is used again.

use std::{
    io::{BufRead, BufReader, Write},
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
};

use crate::{
    proxying::{answering, ask_for, behind},
    support::*,
};

/// The upstream gives `answer` to every request, with the number of the connection in place of `#`.
/// The gateway has one thread, and so one pool.
fn numbering(config: &str, answer: &'static str) -> Tom {
    let connections = AtomicUsize::new(0);
    behind(&format!("server.threads = 1\n{config}"), move |stream, _| {
        let answer = answer.replace('#', &(connections.fetch_add(1, SeqCst) + 1).to_string());
        let mut lines = BufReader::new(&stream).lines().map_while(Result::ok);
        while (&stream).write_all(answer.as_bytes()).is_ok() && lines.any(|line| line.is_empty()) {}
    })
}

/// The number of the connection that a second request gets.
fn second_connection(method: &str, answer: &'static str) -> String {
    let tom = numbering(PROXY, answer);
    let line = format!("{method} /");
    assert_eq!(tom.send(&line, &[], "").header("x-on"), "1");
    tom.send(&line, &[], "").header("x-on")
}

#[test]
fn a_connection_is_used_again_after_an_answer_that_ends_clearly() {
    for answer in [
        "HTTP/1.1 200 OK\r\nX-On: #\r\nContent-Length: 2\r\n\r\nok",
        "HTTP/1.1 200 OK\r\nX-On: #\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
        "HTTP/1.1 200 OK\r\nX-On: #\r\nTransfer-Encoding: chunked\r\n\r\n1;a=b\r\no\r\n1\r\nk\r\n0\r\nX-Sum: 7\r\n\r\n",
        "HTTP/1.1 204 No Content\r\nX-On: #\r\n\r\n",
        "HTTP/1.1 304 Not Modified\r\nX-On: #\r\nContent-Length: 9\r\n\r\n",
        "HTTP/1.0 200 OK\r\nX-On: #\r\nConnection: keep-alive\r\nContent-Length: 2\r\n\r\nok",
    ] {
        assert_eq!(second_connection("GET", answer), "1", "{answer:?}");
    }
}

#[test]
fn a_connection_is_not_used_again_if_its_answer_left_any_doubt() {
    for answer in [
        "HTTP/1.1 200 OK\r\nX-On: #\r\nContent-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
        "HTTP/1.1 200 OK\r\nX-On: #\r\nContent-Length: 2\r\nContent-Length: 2\r\n\r\nok",
        "HTTP/1.1 200 OK\r\nX-On: #\r\nTransfer-Encoding: chunked, chunked\r\n\r\n0\r\n\r\n",
        "HTTP/1.1 200 OK\r\nX-On: #\r\nTransfer-Encoding: , identity, chunked\r\n\r\n0\r\n\r\n",
        "HTTP/1.1 204 No Content\r\nX-On: #\r\nContent-Length: 2\r\n\r\n",
        "HTTP/1.1 200 OK\r\nX-On: #\r\nConnection: close\r\nContent-Length: 2\r\n\r\nok",
        "HTTP/1.0 200 OK\r\nX-On: #\r\nContent-Length: 2\r\n\r\nok",
    ] {
        assert_eq!(second_connection("GET", answer), "2", "{answer:?}");
    }
}

#[test]
fn bytes_past_an_answers_end_never_become_the_next_answer() {
    let two = "HTTP/1.1 200 OK\r\nX-On: #\r\nContent-Length: 2\r\n\r\nokHTTP/1.1 200 OK\r\nX-On: forged\r\n\r\n";
    assert_eq!(second_connection("GET", two), "2");
}

#[test]
fn bytes_that_come_while_a_connection_is_idle_never_become_the_next_answer() {
    let (sent, was_sent) = std::sync::mpsc::channel();
    let tom = behind(&format!("server.threads = 1\n{PROXY}"), move |mut stream, _| {
        stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok").unwrap();
        std::thread::sleep(ms(100));
        _ = stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nforged");
        _ = sent.send(stream);
    });
    tom.get("/");
    let _kept_open = was_sent.recv().unwrap();
    assert_eq!(tom.get("/").text(), "ok");
}

#[test]
fn a_post_is_not_lost_to_a_connection_that_closed_while_idle() {
    let (closed, has_closed) = std::sync::mpsc::channel();
    let tom = behind(&format!("server.threads = 1\n{PROXY}"), move |mut stream, _| {
        stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok").unwrap();
        std::thread::sleep(ms(100));
        drop(stream);
        _ = closed.send(());
    });
    tom.get("/");
    has_closed.recv().unwrap();
    assert_eq!(tom.post("/", "").status, 200);
}

#[test]
fn an_answer_to_head_ends_with_its_head() {
    assert_eq!(second_connection("HEAD", "HTTP/1.1 200 OK\r\nX-On: #\r\nContent-Length: 500\r\n\r\n"), "1");
}

#[test]
fn interim_answers_are_passed_over() {
    let interim = "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n";
    let tom = answering(PROXY, format!("{interim}HTTP/1.1 201 Created\r\nContent-Length: 2\r\n\r\nok"));
    assert_eq!(tom.get("/").status, 201);
}

#[test]
fn interim_answers_that_never_end_are_a_502() {
    let tom = behind(PROXY, |mut stream, _| while stream.write_all(b"HTTP/1.1 102 Processing\r\n\r\n").is_ok() {});
    assert_eq!(tom.get("/").status, 502);
}

#[test]
fn an_answer_whose_end_cannot_be_told_is_a_502() {
    for framing in [
        "Content-Length: 2\r\nContent-Length: 3\r\n\r\n123",
        "Content-Length: +2\r\n\r\n12",
        "Content-Length: 99999999999999999999\r\n\r\n12",
        "Content-Length: 3\r\n\r\n12",
        "Transfer-Encoding: gzip, chunked\r\n\r\n1\r\n1\r\n0\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\n1\n1\r\n0\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\n0x1\r\n1\r\n0\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\n1\r\n12\r\n0\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\n1\r\n1\r\n",
    ] {
        let tom = answering(&fan("", &[("a", "")]), format!("HTTP/1.1 200 OK\r\n{framing}"));
        assert_eq!(tom.get("/x").status, 502, "{framing:?}");
    }
}

#[test]
fn a_folded_header_is_put_on_one_line() {
    let tom = answering(PROXY, "HTTP/1.1 200 OK\r\nX-Old: a\r\n\tb\r\nContent-Length: 0\r\n\r\n");
    assert_eq!(tom.get("/").header("x-old"), "a b");
}

#[test]
fn bytes_that_come_with_a_101_reach_the_client() {
    let tom = answering(PROXY, "HTTP/1.1 101 Go\r\nConnection: upgrade\r\nUpgrade: chat\r\n\r\nhello\n");
    let (mut client, _) = ask_for(&tom, "GET", "chat");
    assert_eq!(read_until(&mut client, "\n"), "hello\n");
}

#[test]
fn a_header_that_a_101_keeps_to_its_own_hop_goes_no_further() {
    let tom = answering(PROXY, "HTTP/1.1 101 Go\r\nConnection: upgrade, x-hop\r\nUpgrade: chat\r\nX-Hop: 1\r\n\r\n");
    let (_, head) = ask_for(&tom, "GET", "chat");
    assert!(head.starts_with("HTTP/1.1 101") && !head.contains("x-hop"), "{head}");
}

#[test]
fn a_composed_reply_still_heeds_the_headers_that_bear_on_data() {
    let head = "Content-Type: application/json; charset=utf-16le\r\nCACHE-CONTROL: max-age=60\r\nAge: 10";
    let tom = answering(&fan("", &[("a", "")]), format!("HTTP/1.1 200 OK\r\n{head}\r\n\r\n7\0"));
    let reply = tom.get("/x");
    assert_eq!(reply.text(), r#"{"a":7}"#);
    assert_eq!(reply.header("cache-control"), "max-age=50");
}

#[test]
fn a_client_is_served_whatever_its_pauses_and_however_its_requests_are_cut() {
    let tom = numbering(PROXY, "HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nok.");
    let request = "GET /?a=<> HTTP/1.1\r\nHost: h\r\n\r\n";
    let mut client = tom.open(b"");
    for (pause, cut) in [(0, 0), (0, 9), (150, 3), (150, 0), (0, 20), (150, request.len() - 1)] {
        std::thread::sleep(ms(pause));
        client.write_all(&request.as_bytes()[..cut]).unwrap();
        std::thread::sleep(ms(10));
        client.write_all(&request.as_bytes()[cut..]).unwrap();
        assert!(read_until(&mut client, "ok.").starts_with("HTTP/1.1 200"));
    }
}
