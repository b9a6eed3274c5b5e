//! rustls configurations from PEM files.

use std::{
    path::Path,
    sync::{Arc, LazyLock},
};

use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::{ResolvesServerCert, WebPkiClientVerifier},
    sign::CertifiedKey,
};

use crate::data::charset;

pub(crate) type Identity = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(roots)
});

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in a fraction of aws-lc's time")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

/// For a library that builds its own config, which panics if the program has two providers and has chosen none.
#[cfg(feature = "redis")]
pub(crate) fn ensure_default_provider() {
    _ = CryptoProvider::clone(&provider()).install_default();
}

pub(crate) fn read(path: &Path) -> Result<String, String> {
    charset::read_text(path).map_err(|error| error.to_string())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let found = CertificateDer::pem_slice_iter(read(path)?.as_bytes()).collect::<Result<Vec<_>, _>>();
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| format!("{} holds no PEM certificate", path.display()))
}

pub(crate) fn identity(cert: &Path, key: &Path) -> Result<Identity, String> {
    let private = PrivateKeyDer::from_pem_slice(read(key)?.as_bytes());
    Ok((certificates(cert)?, private.map_err(|_| format!("{} holds no unencrypted PEM private key", key.display()))?))
}

pub(crate) fn roots(ca: &Path) -> Result<Arc<RootCertStore>, String> {
    let mut roots = RootCertStore::empty();
    match roots.add_parsable_certificates(certificates(ca)?) {
        (0, _) => Err(format!("{} holds no usable CA certificate", ca.display())),
        _ => Ok(Arc::new(roots)),
    }
}

fn unusable(error: impl std::fmt::Display) -> String {
    format!("the certificate and key cannot be used together: {error}")
}

/// Fails if the key is not the certificate's.
pub(crate) fn certified_key((chain, key): Identity) -> Result<CertifiedKey, String> {
    CertifiedKey::from_der(chain, key, &provider()).map_err(unusable)
}

/// With `clients`, each client must have a certificate that one of them has signed.
pub(crate) fn server(
    certificates: Arc<dyn ResolvesServerCert>,
    clients: Option<Arc<RootCertStore>>,
) -> Result<ServerConfig, String> {
    let builder =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().map_err(unusable)?;
    let builder = match clients {
        None => builder.with_no_client_auth(),
        Some(roots) => builder.with_client_cert_verifier(
            WebPkiClientVerifier::builder_with_provider(roots, provider()).build().map_err(unusable)?,
        ),
    };
    let mut config = builder.with_cert_resolver(certificates);
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(config)
}

/// The same, with one certificate.
#[cfg(all(feature = "cli", feature = "stubs"))]
pub(crate) fn server_trusting(identity: Identity, clients: Option<Arc<RootCertStore>>) -> Result<ServerConfig, String> {
    server(Arc::new(rustls::sign::SingleCertAndKey::from(certified_key(identity)?)), clients)
}

/// Trusts `ca`, or else the system's roots.
pub(crate) fn client(ca: Option<&Path>, identity: Option<Identity>) -> Result<ClientConfig, String> {
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().map_err(unusable)?;
    let builder = builder.with_root_certificates(ca.map_or_else(|| Ok(SYSTEM_ROOTS.clone()), roots)?);
    match identity {
        None => Ok(builder.with_no_client_auth()),
        Some((chain, key)) => builder.with_client_auth_cert(chain, key).map_err(unusable),
    }
}

/// A reqwest builder with the gateway's TLS, which follows no redirect and ignores `HTTP_PROXY`.
#[cfg(feature = "client")]
pub(crate) fn side_client() -> reqwest::ClientBuilder {
    let builder = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()).no_proxy();
    match client(None, None) {
        Ok(tls) => builder.tls_backend_preconfigured(tls),
        Err(_) => builder,
    }
}
