//! `server.tls`.

use std::{path::Path, sync::Arc};

use super::Context;
use crate::{
    Result,
    config::{self, Section},
    pipeline::plan::TlsPlan,
    runtime::tls,
    server::{
        certificates::{Certificate, Certificates},
        https::Https,
    },
};

pub(super) fn compile(context: &Context<'_>, section: &Section<'_>) -> Result<Option<TlsPlan>> {
    let Some(config) = &context.server.tls else { return Ok(None) };
    let listed = listed(context, config, section)?;
    if listed.is_empty() && config.acme.is_none() {
        return Err(section.mistake("tls", "there is no certificate; set `cert` and `key`, `certs` or `acme`"));
    }
    #[cfg(feature = "acme")]
    let acme = config.acme.as_ref().map(|acme| super::acme::compile(context, acme, section)).transpose()?;
    #[cfg(feature = "acme")]
    let ordered = acme.as_ref().map(|acme| acme.ordered()).unwrap_or_default();
    #[cfg(not(feature = "acme"))]
    let ordered = match config.acme {
        Some(_) => return Err(section.lacks_feature("tls.acme", "acme")),
        None => Arc::default(),
    };
    let certificates = Arc::new(Certificates::new(listed, ordered));
    let clients = config.client_ca.as_ref().map(|ca| tls::roots(&context.file(section, "tls", ca))).transpose();
    let server = clients.and_then(|clients| tls::server(certificates.clone(), clients));
    let https = Https {
        config: Arc::new(server.map_err(|why| section.mistake("tls", why))?),
        #[cfg(feature = "acme")]
        acme,
    };
    Ok(Some(TlsPlan { https, certificates }))
}

/// `cert`, and then `certs`.
fn listed(context: &Context<'_>, config: &config::Tls, section: &Section<'_>) -> Result<Vec<Arc<Certificate>>> {
    let load = |cert: &Path, key: &Path| {
        let identity = tls::identity(&context.file(section, "tls", cert), &context.file(section, "tls", key))?;
        let source = cert.display().to_string();
        Certificate::new(source.clone(), identity).map(Arc::new).map_err(|why| format!("{source}: {why}"))
    };
    let mut listed = Vec::new();
    match (&config.cert, &config.key) {
        (Some(cert), Some(key)) => listed.push(load(cert, key).map_err(|why| section.mistake("tls", why))?),
        (None, None) => {}
        _ => return Err(section.mistake("tls", "`cert` and `key` go together")),
    }
    for pair in &config.certs.0 {
        let certificate = load(&pair.cert, &pair.key).map_err(|why| section.mistake("tls.certs", why))?;
        if listed.iter().any(|earlier| earlier.source == certificate.source) {
            continue;
        }
        if certificate.names().is_empty() && !listed.is_empty() {
            let why = format!("{} has no DNS name in its subjectAltName, so no client gets it", certificate.source);
            section.warn("tls.certs", why);
        }
        listed.push(certificate);
    }
    Ok(listed)
}
