//! The answers to an authority's challenges. They are in the store, since it may ask any instance.

use std::sync::Arc;

use instant_acme::ChallengeType;
use ring::digest;
use rustls::{
    ServerConfig,
    pki_types::PrivateKeyDer,
    server::ClientHello,
    sign::{CertifiedKey, SingleCertAndKey},
};

use super::{ORDER_TIMEOUT, TABLE};
use crate::{
    Error, Result,
    runtime::tls,
    store::{self, Term, Vault, vault::Put},
};

const PROTOCOL: &[u8] = b"acme-tls/1";

/// A way to show that the gateway holds a name.
#[derive(Clone, Copy)]
pub(crate) enum Challenge {
    TlsAlpn,
    Http,
}

impl Challenge {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::TlsAlpn => "TLS-ALPN-01",
            Self::Http => "HTTP-01",
        }
    }

    pub(super) fn kind(self) -> ChallengeType {
        match self {
            Self::TlsAlpn => ChallengeType::TlsAlpn01,
            Self::Http => ChallengeType::Http01,
        }
    }
}

pub(crate) struct Challenges {
    vault: Arc<Vault>,
}

/// The name that a handshake checks, if it is a challenge and no client's.
pub(crate) fn challenged_name(hello: &ClientHello<'_>) -> Option<String> {
    if !hello.alpn()?.eq([PROTOCOL]) {
        return None;
    }
    hello.server_name().map(String::from)
}

impl Challenges {
    pub(super) fn new(vault: Arc<Vault>) -> Self {
        Self { vault }
    }

    /// `question` is what the authority will come with: the domain over TLS, and the token over HTTP.
    pub(super) async fn open(&self, challenge: Challenge, question: &str, answer: &str) -> Result<()> {
        let key = self.key(challenge, question).await?;
        let earlier = self.vault.get::<String>(TABLE, &key).await?.map(|found| found.version);
        let term = Term::Expires(store::now() + ORDER_TIMEOUT.as_millis() as u64);
        if !self.vault.put(TABLE, &key, earlier, Put::new(&answer, term)).await? {
            return Err(Error::config(format!("another order is being checked for {question}")));
        }
        Ok(())
    }

    pub(crate) async fn http_answer(&self, token: &str) -> Result<Option<String>> {
        self.answer(Challenge::Http, token).await
    }

    /// The other side of the handshake that RFC 8737 describes.
    pub(crate) async fn tls_answer(&self, name: &str) -> Result<Arc<ServerConfig>> {
        let Some(answer) = self.answer(Challenge::TlsAlpn, name).await? else {
            return Err(Error::bad_request("no ACME challenge is open for this name"));
        };
        let proof = Arc::new(SingleCertAndKey::from(proof(name, &answer)?));
        let mut config = tls::server(proof, None).map_err(Error::config)?;
        config.alpn_protocols = vec![PROTOCOL.into()];
        Ok(Arc::new(config))
    }

    async fn answer(&self, challenge: Challenge, question: &str) -> Result<Option<String>> {
        let key = self.key(challenge, question).await?;
        Ok(self.vault.get(TABLE, &key).await?.map(|found| found.value))
    }

    async fn key(&self, challenge: Challenge, question: &str) -> Result<String> {
        self.vault.key(&[challenge.name().as_bytes(), question.as_bytes()]).await
    }
}

fn proof(name: &str, answer: &str) -> Result<CertifiedKey> {
    let digest = digest::digest(&digest::SHA256, answer.as_bytes());
    let mut wanted = rcgen::CertificateParams::new([name.to_owned()]).map_err(Error::other)?;
    wanted.custom_extensions.push(rcgen::CustomExtension::new_acme_identifier(digest.as_ref()));
    let key = rcgen::KeyPair::generate().map_err(Error::other)?;
    let certificate = wanted.self_signed(&key).map_err(Error::other)?;
    // rustls would refuse the critical extension if it were asked to match the key to the certificate.
    let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
    let key = tls::provider().key_provider.load_private_key(key).map_err(Error::other)?;
    Ok(CertifiedKey::new(vec![certificate.der().clone()], key))
}
