//! Pools, failover, retries, the breaker and the cache.

use std::{
    io::{BufRead, BufReader, Write},
    net::{SocketAddr, TcpListener},
    sync::{Arc, Mutex},
};

use crate::support::*;

type Notes = Arc<Mutex<Vec<(usize, String)>>>;

/// Notes each request line with its connection's number. `answers` is told how many that connection has had.
fn scripted(answers: fn(&str, usize) -> bool) -> (SocketAddr, Notes) {
    let (listener, seen) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(Mutex::new(Vec::new())));
    let (address, noted) = (listener.local_addr().unwrap(), seen.clone());
    std::thread::spawn(move || {
        for (number, mut stream) in listener.incoming().flatten().enumerate() {
            let (noted, lines) = (noted.clone(), BufReader::new(stream.try_clone().unwrap()).lines());
            std::thread::spawn(move || {
                for (earlier, line) in lines.map_while(Result::ok).filter(|line| line.ends_with("HTTP/1.1")).enumerate()
                {
                    noted.lock().unwrap().push((number, line.clone()));
                    if !answers(&line, earlier)
                        || stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\n1").is_err()
                    {
                        break;
                    }
                }
            });
        }
    });
    (address, seen)
}

#[test]
fn a_closed_pooled_connection_is_retried_unless_a_post_was_sent() {
    let (address, seen) = scripted(|_, earlier| earlier == 0);
    let tom = serve(&fan("", &[("a", &format!("host = '{address}'"))]), &upstream([]));
    assert_eq!(
        [tom.get("/x").status, tom.get("/x").status, tom.send("PUT /x", &[], "").status, tom.post("/x", "").status],
        [200, 200, 200, 502]
    );
    assert_eq!(seen.lock().unwrap().iter().filter(|(_, line)| line.starts_with("POST")).count(), 1);
}

#[cfg(unix)]
#[test]
fn connections_outlive_lost_races_and_reloads() {
    let (address, seen) = scripted(|line, _| {
        std::thread::sleep(ms(if line.contains("/slow") { 20 } else { 0 }));
        true
    });
    let config = fan("kind = 'first'", &[("fast", "upstream = 'u'"), ("slow", "upstream = 'u'")])
        + &format!("[upstreams.u]\nhost = '{address}'\nmax_connections = 3");
    let tom = serve(&config, &upstream([]));
    for round in 1..=10 {
        assert_eq!(tom.get("/x").status, 200);
        eventually("the loser's call", || seen.lock().unwrap().len() == 2 * round);
        tom.reload(&config);
    }
    assert!(seen.lock().unwrap().iter().all(|(connection, _)| *connection < 3));
}

#[test]
fn dead_and_unhealthy_hosts_are_passed_over_and_taken_back() {
    let (well, ill) = (upstream([echo()]), upstream([echo(), any("/health").status(500)]));
    let hosts = format!("[upstreams.u]\nhost = ['{}', '${{UP}}', '{}']\n", free_address(), ill.url());
    let plain = serve(&(fan("", &[("a", "upstream = 'u'")]) + &hosts), &well);
    assert!((0..6).all(|_| plain.post("/x", "pay").status == 200));
    assert_eq!((well.requests().len() + ill.requests().len(), ill.requests().is_empty()), (6, false));

    let checked = serve(
        &(fan("", &[("b", "upstream = 'u'")]) + &hosts + "health = { path = '/health', interval = '50ms' }"),
        &well,
    );
    eventually("the probes", || checked.folder.read("stderr").matches("is unhealthy").count() == 2);
    assert!((0..6).all(|_| checked.get("/x").status == 200));
    ill.verify(Stub::get("/b"), 0).unwrap();
    ill.add(any("/health")).unwrap();
    eventually("it is called again", || checked.get("/x").status == 200 && ill.verify(Stub::get("/b"), 0).is_err());
}

#[test]
fn only_idempotent_calls_are_retried_or_hedged_and_only_within_the_budget() {
    let once = |path| any(path).when_state(path, "Started").then_state(path, "used");
    let up = upstream([echo(), once("/a").status(503), once("/b").delay(FOREVER), any("/c").status(500)]);
    assert_eq!(
        serve(&fan("", &[("a", "retries = 2"), ("b", "hedge = '50ms'")]), &up).get("/x").json(),
        json!({ "a": "/a", "b": "/b" })
    );
    let failing = serve(&fan("", &[("c", "retries = 3")]), &up);
    assert_eq!(failing.post("/x", "").status, 502);
    up.verify(Stub::post("/c"), 1).unwrap();
    together(20, |_| (0..5).for_each(|_| assert_eq!(failing.get("/x").status, 502)));
    let calls = targets(&up).iter().filter(|target| *target == "/c").count();
    assert!((110..401).contains(&calls), "{calls} of a possible 401");
}

#[test]
fn a_retry_goes_to_another_host_though_the_failing_one_is_less_loaded() {
    let (well, ill) = (upstream([any("/a").json(&1).delay(ms(200))]), upstream([any("/a").status(503)]));
    let hosts = format!("[upstreams.u]\nhost = ['${{UP}}', '{}']", ill.url());
    let tom = serve(&(fan("", &[("a", "upstream = 'u'\nretries = 1")]) + &hosts), &well);
    assert_eq!(together(4, |_| tom.get("/x").status), [200; 4]);
}

#[test]
fn the_breaker_ignores_a_stalled_client_and_the_gateways_own_queue() {
    let up = upstream([any("/a").json(&1).delay(ms(300))]);
    let limits =
        "server.idle_timeout = '1500ms'\nupstreams.u = { host = '${UP}', max_connections = 1, breaker.failures = 1 }\n";
    let tom = serve(&(limits.to_owned() + &fan("kind = 'only'\ntimeout = '1s'", &[("a", "upstream = 'u'")])), &up);
    let mut client = std::net::TcpStream::connect(tom.address).unwrap();
    client.write_all(b"POST /x HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nx").unwrap();
    let mut refusal = String::new();
    BufReader::new(client).read_line(&mut refusal).unwrap();
    assert!(refusal.contains("408"), "{refusal}");
    assert!(together(8, |_| tom.get("/x").status).contains(&504));
    assert_eq!(tom.get("/x").status, 200);
}

#[test]
fn the_breaker_opens_on_failures_and_timeouts_and_closes_again() {
    let up = upstream([any("/a").status(500)]);
    let tom = serve(
        &(fan("", &[("a", "upstream = 'u'\ntimeout = '1s'")])
            + "[upstreams.u]\nhost = '${UP}'\nbreaker = { failures = 2, cooldown = '2s' }"),
        &up,
    );
    assert_eq!(tom.get("/x").status, 502);
    up.add(any("/a").delay(FOREVER)).unwrap();
    assert_eq!(([tom.get("/x").status, tom.get("/x").status], up.requests().len()), ([504, 503], 2));
    up.add(any("/a")).unwrap();
    eventually("it closes", || tom.get("/x").status == 200);
}

#[test]
fn the_cache_shares_calls_but_never_among_callers_or_variants() {
    let who = || any("/a").templated().body("\"{{request.headers.authorization}}{{request.headers.x-lang}}\"");
    let up = upstream([who().header("Vary", "X-Lang").delay(ms(200))]);
    let tom = serve(&fan("", &[("a", "cache = '1m'\nforward_credentials = true")]), &up);
    assert_eq!((together(10, |_| tom.get("/x").status), up.requests().len()), (vec![200; 10], 1));
    let headers = ["Authorization: A", "Authorization: B", "X-Lang: fr", "Authorization: A", "X-Lang: fr"];
    assert_eq!(
        (headers.map(|header| tom.get_with("/x", header).json()["a"].take()), up.requests().len()),
        (["A", "B", "fr", "A", "fr"].map(Value::from), 4)
    );
    for (index, (name, value)) in
        [("Cache-Control", "no-store"), ("Cache-Control", "private"), ("Set-Cookie", "s=1")].into_iter().enumerate()
    {
        up.add(who().header(name, value)).unwrap();
        together(2, |_| tom.get_with("/x", "Authorization: C"));
        assert_eq!(up.requests().len(), 6 + 2 * index, "{value}");
    }
}

#[test]
fn a_stale_answer_stands_in_for_an_error_or_a_timeout_but_not_for_a_404() {
    let up = upstream([any("/a").json(&"kept")]);
    let tom = serve(&fan("", &[("a", "cache = '1ms'\nstale_if_error = '1m'\ntimeout = '1s'")]), &up);
    assert_eq!(tom.get("/x").status, 200);
    for (stub, status) in [
        (any("/a").status(500), 200),
        (any("/a").body("<html>"), 200),
        (any("/a").delay(FOREVER), 200),
        (any("/a").status(404), 404),
        (any("/a").status(500), 502),
    ] {
        std::thread::sleep(ms(5));
        up.add(stub).unwrap();
        assert_eq!(tom.get("/x").status, status);
    }
}
