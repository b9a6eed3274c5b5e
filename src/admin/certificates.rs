//! The listener's certificates, for the metrics and the console.

use std::fmt::{self, Write};

use crate::{
    observe::{describe, escape_label},
    pipeline::plan::Plan,
};

const EXPIRY: &str = "tom_certificate_expiry_timestamp_seconds";

pub(super) fn write_gauges(out: &mut String, plan: &Plan) -> fmt::Result {
    let Some(tls) = &plan.tls else { return Ok(()) };
    describe(out, EXPIRY, "gauge", "When a certificate that is being served expires.")?;
    for certificate in tls.certificates.all() {
        let Some(summary) = &certificate.summary else { continue };
        let source = escape_label(&certificate.source);
        let names = escape_label(&summary.names.join(","));
        writeln!(out, "{EXPIRY}{{source=\"{source}\",names=\"{names}\"}} {}", summary.not_after.as_second())?;
    }
    #[cfg(feature = "acme")]
    if let Some(acme) = plan.acme() {
        describe(out, "tom_acme_failures", "gauge", "Orders for a certificate that have failed in a row.")?;
        writeln!(out, "tom_acme_failures {}", acme.failures())?;
    }
    Ok(())
}

#[cfg(feature = "console")]
pub(super) fn list(plan: &Plan) -> Vec<serde_json::Value> {
    let mut list = Vec::new();
    for certificate in plan.tls.iter().flat_map(|tls| tls.certificates.all()) {
        list.push(serde_json::json!({
            "source": certificate.source,
            "names": certificate.names(),
            "expires": certificate.summary.as_ref().map(|summary| summary.not_after.to_string()),
        }));
    }
    list
}
