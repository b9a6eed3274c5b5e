//! A real gRPC client and server, talking through a pass-through.

use crate::{peers::run_script, support::*};

/// `retries` is set because it makes any other request's body be buffered.
fn passes(claim: &str) {
    let port = free_address().port();
    let config = format!(
        "upstreams.u = {{ host = '127.0.0.1:{port}', http2 = true }}
        mergers.m = {{ route = '^/shop', kind = 'only', adapters.a = {{ upstream = 'u', retries = 1 }} }}"
    );
    let tom = serve(&config, &upstream([]));
    run_script("python3", "grpc_through.py", &[port.to_string(), tom.address.to_string(), claim.into()]);
}

#[test]
#[ignore = "needs Python with grpcio"]
fn a_unary_call_passes_with_its_metadata_and_trailers() {
    passes("unary");
}

#[test]
#[ignore = "needs Python with grpcio"]
fn the_deadline_reaches_the_server() {
    passes("deadline");
}

#[test]
#[ignore = "needs Python with grpcio"]
fn the_servers_status_reaches_the_client() {
    passes("status");
}

#[test]
#[ignore = "needs Python with grpcio"]
fn the_gateways_own_refusal_is_a_grpc_status() {
    passes("refusal");
}

#[test]
#[ignore = "needs Python with grpcio"]
fn a_server_stream_passes() {
    passes("server_stream");
}

#[test]
#[ignore = "needs Python with grpcio"]
fn a_client_stream_passes() {
    passes("client_stream");
}

#[test]
#[ignore = "needs Python with grpcio"]
fn both_sides_stream_in_turns() {
    passes("both_ways");
}
