//! The listener's certificates, and the choice among them by the name that a client asks for.

use std::{collections::HashMap, fmt, sync::Arc};

use arc_swap::ArcSwapOption;
use rustls::{
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};

use crate::{
    data::x509::{self, Summary},
    runtime::tls::{self, Identity},
};

pub(crate) struct Certificate {
    /// Its file as the config names it, or `acme`.
    pub(crate) source: String,
    /// `None` if it cannot be read, which leaves it for clients to judge.
    pub(crate) summary: Option<Summary>,
    key: Arc<CertifiedKey>,
}

impl Certificate {
    pub(crate) fn new(source: String, identity: Identity) -> Result<Self, String> {
        let summary = identity.0.first().and_then(|own| x509::summary(own));
        Ok(Self { source, summary, key: Arc::new(tls::certified_key(identity)?) })
    }

    pub(crate) fn names(&self) -> &[String] {
        self.summary.as_ref().map_or(&[], |summary| &summary.names)
    }
}

/// The place of the certificate that ACME has got. A reload keeps it, so that it serves until another has come.
#[derive(Default)]
pub(crate) struct Ordered(pub(super) ArcSwapOption<Certificate>);

pub(crate) struct Certificates {
    /// Those from files. The first is for a client that names none of them.
    listed: Vec<Arc<Certificate>>,
    by_name: HashMap<String, Vec<Arc<CertifiedKey>>>,
    ordered: Arc<Ordered>,
}

impl Certificates {
    pub(crate) fn new(listed: Vec<Arc<Certificate>>, ordered: Arc<Ordered>) -> Self {
        let mut by_name = HashMap::<_, Vec<_>>::new();
        for certificate in &listed {
            for name in certificate.names() {
                by_name.entry(name.clone()).or_default().push(certificate.key.clone());
            }
        }
        Self { listed, by_name, ordered }
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = Arc<Certificate>> {
        self.listed.iter().cloned().chain(self.ordered.0.load_full())
    }

    /// rustls gives the name in lower case.
    fn named(&self, hello: &ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name()?.trim_end_matches('.');
        if let Some(ordered) = &*self.ordered.0.load()
            && ordered.names().iter().any(|own| own == name)
        {
            return Some(ordered.key.clone());
        }
        // A name may have both an ECDSA and an RSA certificate.
        let usable = |name: &str| {
            let mut keys = self.by_name.get(name)?.iter();
            keys.find(|key| key.key.choose_scheme(hello.signature_schemes()).is_some()).cloned()
        };
        usable(name).or_else(|| usable(&format!("*.{}", name.split_once('.')?.1)))
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.named(&hello).or_else(|| Some(self.all().next()?.key.clone()))
    }
}

impl fmt::Debug for Certificates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Certificates").finish_non_exhaustive()
    }
}
