//! What a listener needs to speak TLS, and the handshake.

use std::{io, sync::Arc};

use rustls::ServerConfig;
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use crate::runtime::batched_stream::BatchedStream;

#[derive(Clone)]
pub(crate) struct Https {
    pub(crate) config: Arc<ServerConfig>,
    #[cfg(feature = "acme")]
    pub(crate) acme: Option<Arc<super::acme::Acme>>,
}

impl From<Arc<ServerConfig>> for Https {
    fn from(config: Arc<ServerConfig>) -> Self {
        Self {
            config,
            #[cfg(feature = "acme")]
            acme: None,
        }
    }
}

impl Https {
    pub(super) async fn accept(&self, stream: BatchedStream) -> io::Result<TlsStream<BatchedStream>> {
        #[cfg(feature = "acme")]
        if let Some(acme) = &self.acme {
            return Box::pin(self.accept_or_prove(stream, acme)).await;
        }
        TlsAcceptor::from(self.config.clone()).accept(stream).await
    }

    /// An authority that checks a name has no client certificate, and gets a handshake and nothing more.
    #[cfg(feature = "acme")]
    async fn accept_or_prove(
        &self,
        stream: BatchedStream,
        acme: &super::acme::Acme,
    ) -> io::Result<TlsStream<BatchedStream>> {
        use tokio::io::AsyncWriteExt;

        let start = tokio_rustls::LazyConfigAcceptor::new(Default::default(), stream).await?;
        let Some(name) = super::acme::challenged_name(&start.client_hello()) else {
            return start.into_stream(self.config.clone()).await;
        };
        let proof = acme.challenges.tls_answer(&name).await.map_err(io::Error::other)?;
        start.into_stream(proof).await?.shutdown().await?;
        Err(io::Error::other("it was an ACME challenge"))
    }
}
