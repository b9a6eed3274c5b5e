//! `dedupe`, `workers` and Redis.

use std::{net::SocketAddr, process::Command};

use zeromq::{RepSocket, Socket, SocketRecv, SocketSend};

use crate::support::*;

pub(crate) fn redis(address: SocketAddr) -> Process {
    Process::listening(
        Command::new("redis-server").args(["--bind", "127.0.0.1", "--port", &address.port().to_string(), "--save", ""]),
        address,
    )
}

pub(crate) fn check_dedupe(writer: &Tom, reader: &Tom) {
    assert_eq!(
        [reader.get("/x").status, reader.get("/x?key=a").status, writer.post("/x", "key=a&key=%FF").status],
        [400, 404, 201]
    );
    let some = reader.get("/x?key[]=a&key%5B%5D=b");
    assert_eq!((some.status, some.json()), (206, json!({ "found": ["a"], "missing": ["b"] })));
    assert_eq!(
        [
            reader.get("/x?key=%FF").status,
            reader.get("/x?key=%FE").status,
            writer.post("/x", "key=1&".repeat(1001)).status
        ],
        [200, 404, 400]
    );
}

#[test]
fn dedupe_answers_alone_and_gates_other_adapters() {
    let up = upstream([echo()]);
    let tom = serve(&fan("kind = 'only'", &[("seen", "kind = 'dedupe'")]), &up);
    check_dedupe(&tom, &tom);
    let gated = serve(
        &fan(
            "",
            &[("seen", "kind = 'dedupe'\nkey = '{body.id}'"), ("ship", "needs = 'seen'\nwhen = '.seen.found == []'")],
        ),
        &up,
    );
    assert_eq!(
        [1, 1, 2].map(|id| gated.post("/x", json!({ "id": id })).header("adapters-used")),
        ["seen,ship", "seen", "seen,ship"]
    );
}

#[test]
#[ignore = "needs redis-server"]
fn instances_share_filters_and_limits_and_old_periods_expire() {
    let (address, up) = (free_address(), upstream([]));
    let _redis = redis(address);
    let limited = "[mergers.limited]\nroute = '^/limited'\nrate_limit = { requests = 10, per = '1h' }\n";
    let config = format!(
        "redis.url = 'redis://{address}'\n{limited}{}",
        fan("kind = 'only'", &[("seen", "kind = 'dedupe'\nlength = '1s'\nperiods = 4")])
    );
    let both = [serve(&config, &up), serve(&config, &up)];
    check_dedupe(&both[0], &both[1]);
    assert_eq!(
        together(30, |index| both[index % 2].get("/limited").status).iter().filter(|status| **status == 200).count(),
        10
    );
    let recorded = std::time::Instant::now();
    assert_eq!(both[0].post("/x?key=z", "").status, 201);
    eventually("the key is forgotten", || both[1].get("/x?key=z").status == 404);
    assert!(recorded.elapsed() >= ms(3000));
    eventually("the filters expire", || {
        Folder::new().run("redis-cli", &format!("-p {} keys tom:v1:dedupe:*", address.port())).1.trim().is_empty()
    });
}

#[test]
#[ignore = "needs redis-server"]
fn while_redis_is_down_dedupe_fails_and_limits_are_local() {
    let address = free_address();
    let server = redis(address);
    let limited = "[mergers.limited]\nroute = '^/limited'\nrate_limit = { requests = 2, per = '1h' }\n";
    let tom = serve(
        &format!("redis.url = 'redis://{address}'\n{limited}{}", fan("kind = 'only'", &[("seen", "kind = 'dedupe'")])),
        &upstream([]),
    );
    assert_eq!([tom.post("/x?key=a", "").status, tom.get("/limited").status], [201, 200]);
    let server = std::sync::Mutex::new(Some(server));
    // Each client reads on until it has met the outage, and must never be told that the key is missing.
    together(8, |client| {
        for (count, status) in
            std::iter::repeat_with(|| tom.get("/x?key=a").status).take_while(|status| *status != 502).enumerate()
        {
            assert_eq!(status, 200);
            server.lock().unwrap().take_if(|_| client == 0 && count == 20);
        }
    });
    assert_eq!([tom.get("/limited").status, tom.get("/limited").status], [200, 429]);
    let server = redis(address);
    together(8, |client| eventually("it recovers", || tom.post(&format!("/x?key={client}"), "").status == 201));
    assert_eq!([tom.get("/x?key=3").status, tom.get("/limited").status], [200, 200]);
    drop(server);
    let _restarted_unnoticed = redis(address);
    assert_eq!(tom.get("/x?key=3").status, 404);
}

/// Sleeps for `?ms=`, then answers with the job's body as the whole message.
fn worker(address: SocketAddr) {
    let work = async move {
        let mut socket = RepSocket::new();
        socket.connect(&format!("tcp://{address}")).await.unwrap();
        while let Ok(message) = socket.recv().await {
            let job: Value = serde_json::from_slice(message.get(0).unwrap()).unwrap();
            tokio::time::sleep(ms(job["query"]["ms"].as_str().map_or(0, |count| count.parse().unwrap()))).await;
            let answer = job["body"]
                .as_str()
                .map_or_else(|| json!({ "status": 200, "body_base64": job["body_base64"] }).to_string(), String::from);
            _ = socket.send(answer.into()).await;
        }
    };
    std::thread::spawn(|| tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work));
}

fn pool(address: SocketAddr, keys: &str) -> String {
    fan("kind = 'only'", &[("jobs", &format!("kind = 'workers'\nbind = 'tcp://{address}'\n{keys}"))])
}

fn says(text: &str) -> Value {
    json!({ "status": 201, "headers": { "x-two": ["1", "2"], "content-length": 999 }, "body": text })
}

#[cfg(unix)]
#[test]
fn a_late_or_broken_answer_fails_only_its_own_job() {
    let address = free_address();
    let tom = serve(&pool(address, "timeout = '2s'"), &upstream([]));
    worker(address);
    let first = tom.post("/x", says("first"));
    assert_eq!((first.status, first.header("x-two"), first.text()), (201, "1 | 2".into(), "first".into()));
    assert_eq!(tom.send("POST /x", &[], [0xff, 0]).body, [0xff, 0]);
    assert_eq!([tom.post("/x", "garbage").status, tom.post("/x?ms=2300", says("late")).status], [502, 504]);
    tom.reload(&pool(address, ""));
    assert_eq!(tom.post("/x", says("own")).text(), "own");
}

#[test]
fn jobs_go_to_idle_workers_and_a_full_queue_is_a_503() {
    let address = free_address();
    let tom = serve(
        &pool(address, "queue = 1\ntimeout = '60s'").replace("kind = 'only'", "kind = 'only'\ntimeout = '60s'"),
        &upstream([]),
    );
    let job = |target| {
        format!(
            "POST {target} HTTP/1.1\r\nHost: h\r\nConnection: close\r\nContent-Length: 14\r\n\r\n{{\"status\":200}}"
        )
    };
    let (sender, statuses) = std::sync::mpsc::channel();
    for stream in [(); 2].map(|()| tom.open(job("/x?ms=100000").as_bytes())) {
        let sender = sender.clone();
        std::thread::spawn(move || sender.send(Reply::read(stream).status));
    }
    assert_eq!(statuses.recv().unwrap(), 503);
    (0..2).for_each(|_| worker(address));
    eventually("the second worker takes jobs", || tom.post("/x", says("")).status == 201);
    assert!((0..10).all(|_| tom.post("/x", says("")).status == 201));
}

#[test]
#[ignore = "needs Python with pyzmq"]
fn a_python_worker_serves_and_one_killed_in_a_job_fails_that_job_alone() {
    let (address, folder) = (free_address(), Folder::new());
    let tom = serve(&pool(address, ""), &upstream([]));
    let doomed = format!(
        "import os, zmq; s = zmq.Context().socket(zmq.REP); s.heartbeat_ivl = 10; s.connect('tcp://{address}'); s.recv(); os.kill(os.getpid(), 9)"
    );
    let _doomed = Process(folder.command("python3", "-c").arg(doomed).spawn().unwrap());
    assert!(tom.get("/x").text().contains("the worker left without answering"));
    let _example = Process(
        folder
            .command("python3", "")
            .args([concat!(env!("CARGO_MANIFEST_DIR"), "/examples/ascii_art/worker.py"), &format!("tcp://{address}")])
            .spawn()
            .unwrap(),
    );
    assert_eq!(tom.get("/x?a=1").text(), "Python got GET /x with {'a': '1'}\n");
}

/// The first worker closes its socket as soon as it has a job. A second one connects after that.
fn after_a_worker_left(method: &str) -> u16 {
    let address = free_address();
    let tom = serve(&pool(address, ""), &upstream([]));
    std::thread::spawn(move || {
        block_on(async {
            let mut socket = RepSocket::new();
            socket.connect(&format!("tcp://{address}")).await.unwrap();
            socket.recv().await.unwrap();
            worker(address);
            tokio::time::sleep(ms(300)).await;
        });
    });
    tom.send(&format!("{method} /x"), &[], says("").to_string()).status
}

#[test]
fn a_read_that_a_worker_left_with_goes_to_another() {
    assert_eq!(after_a_worker_left("GET"), 201);
}

#[test]
fn a_write_that_a_worker_left_with_is_not_made_again() {
    assert_eq!(after_a_worker_left("POST"), 502);
}
