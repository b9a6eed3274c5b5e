//! A certificate that the authority has issued, and its place in the store.

use std::{sync::Arc, time::Duration};

use jiff::Timestamp;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use serde::{Deserialize, Serialize};

use super::TABLE;
use crate::{
    Result,
    server::certificates::Certificate,
    store::{Term, Vault, vault::Put},
};

#[derive(Deserialize, Serialize)]
pub(super) struct Pem {
    pub(super) chain: String,
    pub(super) key: String,
}

pub(super) struct Issued {
    pub(super) certificate: Arc<Certificate>,
    not_before: Timestamp,
    pub(super) not_after: Timestamp,
    pem: Pem,
}

impl Issued {
    /// `None` unless it is a chain that can be read, with its own key.
    pub(super) fn new(pem: Pem) -> Option<Self> {
        let chain = CertificateDer::pem_slice_iter(pem.chain.as_bytes()).collect::<Result<_, _>>().ok()?;
        let key = PrivateKeyDer::from_pem_slice(pem.key.as_bytes()).ok()?;
        let certificate = Arc::new(Certificate::new("acme".into(), (chain, key)).ok()?);
        let summary = certificate.summary.as_ref()?;
        Some(Self { not_before: summary.not_before, not_after: summary.not_after, certificate, pem })
    }

    /// It is due when a third of its life is left.
    pub(super) fn until_renewal(&self) -> Duration {
        let life = self.not_after.duration_since(self.not_before);
        let left = self.not_after.duration_since(Timestamp::now());
        (left - life / 3).try_into().unwrap_or(Duration::ZERO)
    }
}

/// Where the store has the certificate for one set of domains from one authority.
pub(super) struct Shelf {
    vault: Arc<Vault>,
    pub(super) subject: String,
    domains: Vec<String>,
}

impl Shelf {
    pub(super) fn new(vault: Arc<Vault>, directory: &str, domains: &[String]) -> Self {
        Self { vault, subject: format!("{directory} {}", domains.join(" ")), domains: domains.to_vec() }
    }

    /// Gives the newer of `own` and the stored one, and stores `own` if it is that.
    pub(super) async fn exchange(&self, own: Option<Arc<Issued>>) -> Result<Option<Arc<Issued>>> {
        let stored = self.get(&self.subject).await?.map(Arc::new);
        let Some(own) = own else { return Ok(stored) };
        if stored.as_ref().is_some_and(|stored| stored.not_before >= own.not_before) {
            return Ok(stored);
        }
        // The store would only forget it again.
        if own.not_after <= Timestamp::now() {
            return Ok(Some(own));
        }
        self.put(&self.subject, &own).await?;
        for domain in &self.domains {
            self.put(domain, &own).await?;
        }
        Ok(Some(own))
    }

    /// A certificate from before the domains were changed, which keeps the old ones served while the order goes on.
    pub(super) async fn for_some_domain(&self) -> Result<Option<Issued>> {
        for domain in &self.domains {
            if let Some(earlier) = self.get(domain).await? {
                return Ok(Some(earlier));
            }
        }
        Ok(None)
    }

    async fn get(&self, name: &str) -> Result<Option<Issued>> {
        let stored = self.vault.get(TABLE, &self.key(name).await?).await?;
        Ok(stored.and_then(|stored| Issued::new(stored.value)))
    }

    /// Losing a race is no matter, since the winner has stored a certificate as well.
    async fn put(&self, name: &str, issued: &Issued) -> Result<()> {
        let key = self.key(name).await?;
        let earlier = self.vault.get::<Pem>(TABLE, &key).await?.map(|found| found.version);
        let term = Term::Expires(issued.not_after.as_millisecond().unsigned_abs());
        self.vault.put(TABLE, &key, earlier, Put::new(&issued.pem, term)).await.map(drop)
    }

    async fn key(&self, name: &str) -> Result<String> {
        self.vault.key(&[b"certificate", name.as_bytes()]).await
    }
}
