//! Opening a connection: DNS, TCP and TLS.

use std::{io, time::Duration};

use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, lookup_host},
    time::timeout,
};

use super::Address;

pub(super) trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

#[derive(Clone)]
pub(crate) struct Dialer {
    pub(crate) timeout: Duration,
    pub(crate) http2: bool,
    #[cfg(feature = "tls")]
    pub(crate) tls: Option<rustls::ClientConfig>,
}

impl Dialer {
    #[cfg_attr(not(feature = "tls"), allow(unused_variables))]
    pub(super) async fn dial(&self, address: &Address, http2: bool) -> io::Result<Box<dyn Socket>> {
        let open = async {
            let stream = self.connect(address).await?;
            stream.set_nodelay(true)?;
            #[cfg(feature = "tls")]
            if let Some(mut tls) = self.tls.clone().filter(|_| address.is_https) {
                tls.alpn_protocols = vec![if http2 { b"h2".into() } else { b"http/1.1".into() }];
                let name = address.name.clone().try_into().map_err(io::Error::other)?;
                let connector = tokio_rustls::TlsConnector::from(std::sync::Arc::new(tls));
                return Ok(Box::new(connector.connect(name, stream).await?) as Box<dyn Socket>);
            }
            Ok(Box::new(stream) as Box<dyn Socket>)
        };
        timeout(self.timeout, open)
            .await
            .unwrap_or_else(|_| Err(io::Error::other("no connection within connect_timeout")))
    }

    /// The name is looked up for every connection, which is how changes in DNS are followed.
    async fn connect(&self, address: &Address) -> io::Result<TcpStream> {
        let found: Vec<_> = lookup_host((address.name.as_str(), address.port)).await?.collect();
        let share = self.timeout / found.len().clamp(1, 4) as u32;
        let mut last = io::Error::other("the name has no address");
        for candidate in found {
            match timeout(share, TcpStream::connect(candidate)).await {
                Ok(Ok(stream)) => return Ok(stream),
                Ok(Err(error)) => last = error,
                Err(elapsed) => last = elapsed.into(),
            }
        }
        Err(last)
    }
}
