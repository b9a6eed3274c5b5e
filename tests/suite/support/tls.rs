//! A TLS client that shows which certificate it was given.

use std::{
    io::{self, Write},
    net::{SocketAddr, TcpStream},
    sync::Arc,
    time::Duration,
};

use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned,
    pki_types::{CertificateDer, ServerName, pem::PemObject},
};

use super::Reply;

pub(crate) type Connection = StreamOwned<ClientConnection, TcpStream>;

/// Fails unless the server's certificate is for `name`, and is signed by one of `roots`. An address is not sent as SNI.
pub(crate) fn connect(address: SocketAddr, name: &str, roots: &str) -> io::Result<Connection> {
    let mut trusted = RootCertStore::empty();
    trusted.add_parsable_certificates(CertificateDer::pem_slice_iter(roots.as_bytes()).flatten());
    #[allow(deprecated, reason = "the gateway is built with ring")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    let config = builder.with_root_certificates(trusted).with_no_client_auth();
    let mut session = ClientConnection::new(config.into(), ServerName::try_from(name.to_owned()).unwrap()).unwrap();
    let mut socket = TcpStream::connect(address)?;
    socket.set_read_timeout(Some(Duration::from_secs(30)))?;
    session.complete_io(&mut socket)?;
    Ok(StreamOwned::new(session, socket))
}

/// The server's own certificate, if it passes.
pub(crate) fn presented(address: SocketAddr, name: &str, roots: &str) -> Option<CertificateDer<'static>> {
    connect(address, name, roots).ok()?.conn.peer_certificates()?.first().cloned()
}

pub(crate) fn get(address: SocketAddr, name: &str, roots: &str, target: &str) -> Reply {
    let mut connection = connect(address, name, roots).unwrap();
    drop(write!(connection, "GET {target} HTTP/1.1\r\nHost: {name}\r\nConnection: close\r\n\r\n"));
    Reply::read(connection)
}
