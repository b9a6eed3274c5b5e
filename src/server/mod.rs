//! HTTP/1.1 and HTTP/2 on a socket, with the limits that hyper leaves to its user.
//! The gateway, its admin listener and the stub server all stand on this.

#[cfg(feature = "acme")]
pub(crate) mod acme;
mod activity;
mod batch_limiter;
#[cfg(feature = "tls")]
pub(crate) mod certificates;
mod client_share;
mod coalesce;
#[cfg(feature = "compression")]
mod compress;
mod connection;
#[cfg(feature = "compression")]
mod encoder;
#[cfg(feature = "tls")]
pub(crate) mod https;
mod poll_on_wake;
mod protocol;
mod raw_query;
pub(crate) mod reply_layers;
mod request_body;
mod rest;
pub(crate) mod same_origin;
mod socket;

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use futures::future::Either;
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    runtime::Handle,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::client_share::ClientShare;
use crate::{
    Error, Request, Response, Result,
    runtime::{batching, descriptors, event_loops::EventLoops},
};

#[cfg(feature = "stubs")]
pub(crate) use self::activity::ConnectionFault;
pub(crate) use self::connection::Connection;

const BACKLOG: u32 = 4096;
const PAUSE_WHEN_EXHAUSTED: Duration = Duration::from_millis(50);

/// What answers on a listener.
pub(crate) trait Handler: Send + Sync + 'static {
    /// Asked anew for each connection, so that a reload takes effect.
    fn settings(&self) -> ConnectionSettings {
        ConnectionSettings::default()
    }

    /// Asked only if others are ahead of the request on its thread.
    fn turn(&self, _request: &Request) -> Turn<impl Send> {
        Turn::Wait(())
    }

    fn answer(&self, request: Request, connection: &Connection) -> impl Future<Output = Response> + Send;
}

/// When a request is to be answered.
pub(crate) enum Turn<T> {
    /// Its answer takes no work, so it goes ahead of the others.
    Now,
    /// It waits, and keeps this meanwhile.
    Wait(T),
}

#[derive(Clone)]
pub(crate) struct ConnectionSettings {
    pub(crate) header_timeout: Duration,
    pub(crate) idle_timeout: Duration,
    #[cfg(feature = "tls")]
    pub(crate) tls: Option<https::Https>,
    /// Sends HTTP/1 header names as `Content-Type`, for clients that wrongly depend on it.
    pub(crate) title_case: bool,
    /// Notes how a request spells its names, and spells a reply's as its extensions say.
    pub(crate) preserve_case: bool,
    /// Keeps each HTTP/1 head as it came, for the handler to take.
    pub(crate) keeps_heads: bool,
}

impl Default for ConnectionSettings {
    fn default() -> Self {
        Self {
            header_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(75),
            #[cfg(feature = "tls")]
            tls: None,
            title_case: false,
            preserve_case: false,
            keeps_heads: false,
        }
    }
}

pub(crate) fn bind(address: SocketAddr) -> Result<TcpListener> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // On Windows this would let another process take the port.
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    bind().map_err(|cause| Error::config(format!("cannot listen on {address}: {cause}")))
}

/// For a listener that had to be bound before there was a runtime.
#[cfg(feature = "stubs")]
pub(crate) fn adopt(listener: std::net::TcpListener) -> Result<TcpListener> {
    listener.set_nonblocking(true)?;
    Ok(TcpListener::from_std(listener)?)
}

/// Serves until `stop`, then closes the listener and waits for the connections to finish their requests.
pub(crate) async fn serve<S: Handler>(listener: TcpListener, handler: Arc<S>, stop: CancellationToken) {
    accept(&EventLoops::default(), listener, None, handler, stop).await;
}

/// Like [`serve`], with the connections spread over `loops`, and descriptors kept for their calls.
pub(crate) async fn serve_on(
    loops: &EventLoops,
    listener: TcpListener,
    handler: Arc<impl Handler>,
    stop: CancellationToken,
) {
    let share = ClientShare::of(&listener);
    accept(loops, listener, Some(share), handler, stop).await;
}

async fn accept(
    loops: &EventLoops,
    listener: TcpListener,
    mut share: Option<ClientShare>,
    handler: Arc<dyn protocol::Service>,
    stop: CancellationToken,
) {
    let connections = TaskTracker::new();
    let abandon = CancellationToken::new();
    // If this future is dropped, as at the end of a drain, its connections end with it.
    let _abandon = abandon.drop_guard_ref();
    let limiter_count = loops.len().max(batching::is_one_thread().into());
    let limiters: Vec<_> = (0..limiter_count).map(|_| Arc::new(batch_limiter::BatchLimiter::new())).collect();
    while let Some(accepted) = stop.run_until_cancelled(next_client(&listener, &mut share, &connections)).await {
        match accepted {
            Ok((stream, address)) => {
                let stop = stop.child_token();
                let abandon = abandon.child_token();
                let place = loops.assign();
                let handler = handler.clone();
                let limiter = limiters.get(place.as_ref().map_or(0, |place| place.index)).cloned();
                let runtime = place.as_ref().map_or_else(Handle::current, |place| place.handle.clone());
                // A socket belongs to the loop that registered it, so one that moves is registered anew.
                let stream = if place.is_some() { Either::Left(stream.into_std()) } else { Either::Right(stream) };
                let serving = async move {
                    let _place = place;
                    let stream = match stream {
                        Either::Left(moved) => moved.and_then(TcpStream::from_std),
                        Either::Right(stream) => Ok(stream),
                    };
                    if let Ok(stream) = stream {
                        protocol::serve(stream, address, handler, limiter, stop, abandon).await;
                    }
                };
                connections.spawn_on(serving, &runtime);
            }
            Err(error) if matches!(error.kind(), io::ErrorKind::ConnectionAborted | io::ErrorKind::ConnectionReset) => {
            }
            // Most likely out of file descriptors, which passes as connections end.
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                descriptors::make_way();
                tokio::time::sleep(PAUSE_WHEN_EXHAUSTED).await;
            }
        }
    }
    drop(listener);
    connections.close();
    connections.wait().await;
}

async fn next_client(
    listener: &TcpListener,
    share: &mut Option<ClientShare>,
    others: &TaskTracker,
) -> io::Result<(TcpStream, SocketAddr)> {
    let (mut stream, address) = listener.accept().await?;
    if let Some(share) = share
        && !share.includes(&stream)
    {
        stream = share.wait_for_room(stream, others).await?;
    }
    Ok((stream, address))
}
