//! `/metrics`: what requests have counted, and the state of the upstreams now.

use std::{
    fmt::{self, Write},
    sync::atomic::Ordering::Relaxed,
};

use http::{HeaderValue, header::CONTENT_TYPE};

use crate::{
    Error, Response, Result,
    observe::{Dashboard, describe, escape_label},
    pipeline::{plan::Plan, writes::pending},
};

const STORE_PATIENCE: std::time::Duration = std::time::Duration::from_secs(1);

pub(super) async fn render(plan: &Plan, dashboard: &Dashboard) -> Result<Response> {
    let mut out = String::new();
    dashboard.write_metrics(&mut out).and_then(|()| write_gauges(&mut out, plan)).map_err(Error::other)?;
    #[cfg(feature = "tls")]
    super::certificates::write_gauges(&mut out, plan).map_err(Error::other)?;
    // A store that is away must not take the other metrics with it.
    if let Ok(Ok(count)) = tokio::time::timeout(STORE_PATIENCE, pending::count(&plan.store.vault)).await {
        describe(&mut out, "tom_pending_calls", "gauge", "Undos and background calls that have failed.")
            .and_then(|()| writeln!(out, "tom_pending_calls {count}"))
            .map_err(Error::other)?;
    }
    for hook in &plan.own_metrics {
        hook.write(&mut out);
    }
    Ok(Response::new(out)
        .with_header(CONTENT_TYPE, HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8")))
}

fn write_gauges(out: &mut String, plan: &Plan) -> fmt::Result {
    describe(out, "tom_requests_in_flight", "gauge", "Requests being answered.")?;
    writeln!(out, "tom_requests_in_flight {}", plan.shared.in_flight.load(Relaxed))?;
    describe(out, "tom_buffered_bytes", "gauge", "The bodies in memory that count for max_buffered.")?;
    writeln!(out, "tom_buffered_bytes {}", plan.allowance.ledger.total())?;
    describe(out, "tom_upstream_host_up", "gauge", "0 while a host is unreachable, unhealthy or ejected.")?;
    for upstream in &plan.upstreams {
        for member in &upstream.members {
            let name = escape_label(&upstream.name);
            let host = escape_label(&member.host.address.url);
            writeln!(
                out,
                "tom_upstream_host_up{{upstream=\"{name}\",host=\"{host}\"}} {}",
                u8::from(member.state().is_up())
            )?;
        }
    }
    describe(out, "tom_upstream_breaker_open", "gauge", "Whether an upstream's breaker is refusing calls.")?;
    for (name, breaker) in
        plan.upstreams.iter().filter_map(|upstream| Some((&upstream.name, upstream.breaker.as_ref()?)))
    {
        writeln!(
            out,
            "tom_upstream_breaker_open{{upstream=\"{}\"}} {}",
            escape_label(name),
            u8::from(breaker.state() == "open")
        )?;
    }
    Ok(())
}
