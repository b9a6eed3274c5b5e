//! The ways to carry a call to one address. No type of hyper's or h2's leaves this folder.

mod connector;
mod dial;
mod http1;
mod http2;
mod keepalive;
mod stub;
mod switched;

use std::sync::Arc;

use futures::future::BoxFuture;

use super::{Outgoing, failure::Failure};
use crate::Response;

pub(crate) use self::{
    connector::{Connector, Origin},
    dial::{Dialer, Protocol, Socket},
    stub::{Recorder, StubProvider, UpstreamStub},
    switched::Switched,
};

pub(crate) type Sending<'a> = BoxFuture<'a, Result<Response, Failure>>;

pub(crate) trait Transport: Send + Sync {
    /// Ends when the answer's head has come. Its body may still be streamed.
    fn send<'a>(&'a self, request: &'a Outgoing, reuse: Reuse) -> Sending<'a>;

    /// Closes the connections that are old or long idle. It is called every few seconds.
    fn sweep(&self) {}

    /// Closes every connection that no call is using.
    fn close_idle(&self) {}
}

/// Which connections a call may use.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reuse {
    Pooled,
    /// A pooled one has just turned out to be closed, and the rest may be too.
    NewOnly,
}

/// What speaks `protocol` over the connector's sockets.
pub(crate) fn speaking(protocol: Protocol, connector: Arc<Connector>) -> Arc<dyn Transport> {
    match protocol {
        Protocol::Http1 => Arc::new(http1::Http1::new(connector)),
        Protocol::Http2 => Arc::new(http2::Http2::new(connector)),
    }
}
