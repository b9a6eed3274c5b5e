//! Routing and merging, in process. `cargo bench` runs it.

use serde_json::json;
use std::{
    hint::black_box,
    time::{Duration, Instant},
};
use tom::{http::Request, prelude::*};
use tower::ServiceExt;

/// Prints the median of 21 rounds of a tenth of a second each.
fn measure<T>(name: &str, bytes: usize, mut work: impl FnMut() -> T) {
    let mut rounds = [(); 21].map(|()| {
        let (began, mut count) = (Instant::now(), 0);
        while began.elapsed() < Duration::from_millis(100) {
            (0..16).for_each(|_| _ = black_box(work()));
            count += 16;
        }
        began.elapsed() / count
    });
    rounds.sort();
    let median = rounds[rounds.len() / 2];
    let rate = if bytes > 0 { format!("{:.2} GB/s", bytes as f64 / median.as_nanos() as f64) } else { String::new() };
    println!("{name:<40} {median:>10.2?} {rate:>12}");
}

fn routing() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().expect("a runtime");
    for count in [10, 5000] {
        let routes: String = (0..count)
            .map(|n| format!("mergers.m{n} = {{ route = '^/api/thing{n}/(\\d+)$', kind = 'static' }}\n"))
            .collect();
        let gateway = runtime.block_on(Gateway::builder().config_text(routes).build()).expect("a valid config");
        let last = format!("/api/thing{}/42", count - 1);
        let ask =
            || runtime.block_on(gateway.clone().oneshot(Request::get(&last).body(Body::default()).expect("a request")));
        assert!(ask().is_ok_and(|reply| reply.status().is_success()));
        measure(&format!("route among {count}"), 0, ask);
    }
}

fn document(name: &str, records: usize) -> bytes::Bytes {
    let record = |id| json!({ "id": id * 7919, "title": "a few plain words", "price": 12.5, "tags": ["x", "y"], "owner": { "name": name, "note": null } });
    json!({ name: { "count": records }, "shared": { name: (0..records).map(record).collect::<Vec<_>>() } })
        .to_string()
        .into()
}

fn merging() {
    for records in [10, 1000] {
        let bodies = ["a", "b", "c"].map(|name| document(name, records));
        let validate = || bodies.clone().map(|body| Json::new(body).expect("valid JSON"));
        let valid = validate();
        let bytes = bodies.iter().map(|body| body.len()).sum();
        measure(&format!("validate {records} records"), bytes, validate);
        // The AVX2 path declines text that starts with a space.
        let spaced = bodies.clone().map(|body| bytes::Bytes::from([b" ", &body[..]].concat()));
        measure(&format!("validate {records} records without AVX2"), bytes, || {
            spaced.clone().map(|body| Json::new(body).expect("valid JSON"))
        });
        measure(&format!("merge {records} records"), bytes, || Json::merge(black_box(&valid)));
    }
}

fn main() {
    routing();
    merging();
}
