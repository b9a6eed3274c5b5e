//! CPU-heavy work on the library's bounded pool, so that other requests are not held up.
//!
//! `cargo run --release --example cpu_pool`, then `curl localhost:8080/primes/5000000`.

use tom::prelude::*;

fn primes_below(limit: u32) -> usize {
    (2..limit).filter(|n| (2..=n.isqrt()).all(|divisor| n % divisor != 0)).count()
}

async fn count(env: Env) -> tom::Result<Response> {
    let limit = env.capture("limit").and_then(|digits| digits.parse().ok()).unwrap_or(0);
    Response::json(&env.compute(move || primes_below(limit)).await?)
}

fn main() -> tom::Result<()> {
    Gateway::builder()
        .config_text("mergers.primes.route = '^/primes/\\d{1,7}$'")
        .adapter("count", r"^/primes/(?<limit>\d+)$", count)
        .run()
}
