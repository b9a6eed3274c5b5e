//! Opening a connection: DNS, TCP and TLS.

use std::{io, net::SocketAddr, time::Duration};

use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, lookup_host},
    time::timeout,
};

use crate::runtime::batched_stream::BatchedStream;
use crate::upstream::Address;

pub(crate) trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Protocol {
    Http1,
    Http2,
}

#[derive(Clone)]
pub(crate) struct Dialer {
    pub(crate) timeout: Duration,
    /// For the calls that ask for none.
    pub(crate) protocol: Protocol,
    pub(crate) preserve_case: bool,
    #[cfg(feature = "tls")]
    pub(crate) tls: Option<rustls::ClientConfig>,
}

impl Dialer {
    /// The name has `among` addresses, which share the time for connecting so that a silent one leaves some for the next.
    pub(super) async fn dial(
        &self,
        address: &Address,
        socket: SocketAddr,
        among: usize,
        protocol: Protocol,
    ) -> io::Result<Box<dyn Socket>> {
        let silent = |_| io::Error::other("no connection within connect_timeout");
        let open = async {
            let share = self.timeout / among.clamp(1, 4) as u32;
            let stream = timeout(share, TcpStream::connect(socket)).await.map_err(silent)??;
            stream.set_nodelay(true)?;
            self.secure(BatchedStream::new(stream), address, protocol).await
        };
        timeout(self.timeout, open).await.map_err(silent)?
    }

    #[cfg_attr(not(feature = "tls"), allow(unused_variables))]
    async fn secure(
        &self,
        stream: BatchedStream,
        address: &Address,
        protocol: Protocol,
    ) -> io::Result<Box<dyn Socket>> {
        #[cfg(feature = "tls")]
        if address.is_https
            && let Some(mut tls) = self.tls.clone()
        {
            tls.alpn_protocols = match protocol {
                Protocol::Http1 => vec![b"http/1.1".into()],
                Protocol::Http2 => vec![b"h2".into()],
            };
            let name = address.tls_name.clone().try_into().map_err(io::Error::other)?;
            let connector = tokio_rustls::TlsConnector::from(std::sync::Arc::new(tls));
            return Ok(Box::new(connector.connect(name, stream).await?));
        }
        Ok(Box::new(stream))
    }

    pub(crate) async fn look_up(&self, address: &Address) -> io::Result<Vec<SocketAddr>> {
        let found = timeout(self.timeout, lookup_host((address.name.as_str(), address.port))).await;
        let found = found.map_err(|_| io::Error::other("no answer from DNS within connect_timeout"))??;
        Ok(found.collect::<indexmap::IndexSet<_>>().into_iter().collect())
    }
}
