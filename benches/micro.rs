//! Routing and merging, in process. `cargo bench` runs it.

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion, Throughput};
use serde_json::json;
use tom::{http::Request, prelude::*};
use tower::ServiceExt;

fn routing(criterion: &mut Criterion) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().expect("a runtime");
    let mut group = criterion.benchmark_group("routing");
    for count in [10, 5000] {
        let routes: String = (0..count)
            .map(|n| format!("mergers.m{n} = {{ route = '^/api/thing{n}/(\\d+)$', kind = 'static' }}\n"))
            .collect();
        let gateway = runtime.block_on(Gateway::builder().config_text(routes).build()).expect("a valid config");
        let last = format!("/api/thing{}/42", count - 1);
        let ask =
            || runtime.block_on(gateway.clone().oneshot(Request::get(&last).body(Body::default()).expect("a request")));
        assert!(ask().is_ok_and(|reply| reply.status().is_success()));
        group.bench_function(BenchmarkId::from_parameter(count), |bencher| bencher.iter(ask));
    }
}

fn document(name: &str, records: usize) -> bytes::Bytes {
    let record = |id| json!({ "id": id * 7919, "title": "a few plain words", "price": 12.5, "tags": ["x", "y"], "owner": { "name": name, "note": null } });
    json!({ name: { "count": records }, "shared": { name: (0..records).map(record).collect::<Vec<_>>() } })
        .to_string()
        .into()
}

fn merging(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("merging");
    for records in [10, 1000] {
        let bodies = ["a", "b", "c"].map(|name| document(name, records));
        let validate = || bodies.clone().map(|body| Json::new(body).expect("valid JSON"));
        let valid = validate();
        group.throughput(Throughput::Bytes(bodies.iter().map(|body| body.len() as u64).sum()));
        group.bench_function(BenchmarkId::new("validate", records), |bencher| bencher.iter(validate));
        // The AVX2 path declines text that starts with a space.
        let spaced = bodies.clone().map(|body| bytes::Bytes::from([b" ", &body[..]].concat()));
        group.bench_function(BenchmarkId::new("validate without AVX2", records), |bencher| {
            bencher.iter(|| spaced.clone().map(|body| Json::new(body).expect("valid JSON")))
        });
        group.bench_function(BenchmarkId::new("merge", records), |bencher| {
            bencher.iter(|| Json::merge(black_box(&valid)))
        });
    }
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    routing(&mut criterion);
    merging(&mut criterion);
    criterion.final_summary();
}
