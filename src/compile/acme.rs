//! `server.tls.acme`. Nothing is ordered here, so that tools never call the authority.

use std::{net::IpAddr, sync::Arc};

use http::Uri;

use super::Context;
use crate::{
    Result,
    config::{self, Section},
    runtime::tls,
    server::acme::{Acme, Authority},
};

/// As many as Let's Encrypt puts in one certificate.
const MAX_DOMAINS: usize = 100;

pub(super) fn compile(context: &Context<'_>, config: &config::Acme, section: &Section<'_>) -> Result<Arc<Acme>> {
    let domains = domains(&config.domains.0).map_err(|why| section.mistake("tls.acme.domains", why))?;
    if config.email.as_deref().is_some_and(|email| !is_email(email)) {
        return Err(section.mistake("tls.acme.email", "this must be one address, such as \"ops@example.com\""));
    }
    let directory = config.directory.as_deref().unwrap_or(instant_acme::LetsEncrypt::Production.url());
    if !is_directory_url(directory) {
        return Err(section.mistake("tls.acme.directory", "this must be an https:// URL"));
    }
    if !context.store.is_durable {
        let why = "`acme` needs a [store] with `path` or `redis`, or every restart would order a new certificate";
        return Err(section.mistake("tls.acme", why));
    }
    let ca = config.ca.as_ref().map(|ca| context.file(section, "tls", ca));
    let trust = tls::client(ca.as_deref(), None).map_err(|why| section.mistake("tls.acme.ca", why))?;
    // Orders are weeks apart.
    let client = tls::side_client().tls_backend_preconfigured(trust).pool_max_idle_per_host(0).build()?;
    let authority = Authority { directory: directory.into(), email: config.email.clone(), client };
    Ok(Arc::new(Acme::new(authority, domains, context.store.vault.clone(), &context.shared.registry)))
}

fn domains(written: &[String]) -> Result<Vec<String>, String> {
    let mut domains = Vec::new();
    for name in written {
        if name.contains('*') {
            return Err(format!("`{name}` is a wildcard, which takes a DNS challenge; list each name, or use `certs`"));
        }
        let domain = name.strip_suffix('.').unwrap_or(name).to_ascii_lowercase();
        if domain.len() > 253 || !domain.split('.').all(is_label) || domain.parse::<IpAddr>().is_ok() {
            return Err(format!("`{name}` is no domain name; write it in ASCII, with no scheme and no port"));
        }
        domains.push(domain);
    }
    domains.sort();
    domains.dedup();
    if domains.is_empty() || domains.len() > MAX_DOMAINS {
        return Err(format!("list from 1 to {MAX_DOMAINS} domains"));
    }
    Ok(domains)
}

fn is_label(label: &str) -> bool {
    (1..=63).contains(&label.len())
        && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        && label.trim_matches('-') == label
}

fn is_email(address: &str) -> bool {
    let Some((user, domain)) = address.split_once('@') else { return false };
    !user.is_empty() && !user.contains([' ', ',', ':']) && domain.split('.').all(is_label)
}

/// Plain HTTP will do for an authority on this machine.
fn is_directory_url(url: &str) -> bool {
    let Ok(url) = url.parse::<Uri>() else { return false };
    match url.scheme_str() {
        Some("https") => true,
        Some("http") => matches!(url.host(), Some("localhost" | "127.0.0.1" | "[::1]")),
        _ => false,
    }
}
