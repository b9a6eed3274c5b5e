//! One client's connection, from its first byte to its close.

use std::{
    convert::Infallible,
    future::poll_fn,
    io,
    net::SocketAddr,
    pin::{Pin, pin},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures::future::{self, BoxFuture, Either};
use http::{StatusCode, Version, header};
use hyper::{
    body::Incoming,
    server::conn::{http1, http2},
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{net::TcpStream, time::Instant};
use tokio_util::sync::CancellationToken;

use super::{
    Connection, ConnectionSettings, Handler, Turn,
    activity::Activity,
    batch_limiter::BatchLimiter,
    coalesce::Coalesced,
    poll_on_wake::PollOnWake,
    raw_query::RequestLine,
    request_body,
    rest::{self, Stop},
    socket::{Socket, Transport},
};
use crate::{
    Body, Error, Request,
    message::{peer::Peer, problem},
    runtime::batched_stream::BatchedStream,
};

const MAX_HEAD: usize = 64 << 10;
/// What a connection's read and write buffers may each grow to.
const MAX_BUFFER: usize = 512 << 10;
const MAX_STREAMS: u32 = 256;
/// An upload that is held up keeps its window, so the connection's has room for many.
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 32 * STREAM_WINDOW;
/// How long a drain waits for a request whose head has not all arrived.
const LATE_HEAD_WAIT: Duration = Duration::from_millis(200);

const GOAWAY_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
enum Protocol {
    Http1,
    Http2,
}

/// A [`Handler`] with its type erased, so that hyper's servers are compiled once.
pub(super) trait Service: Send + Sync {
    fn settings(&self) -> ConnectionSettings;

    /// The future is boxed anyway, so that an idle connection does not hold room for a request.
    fn call(self: Arc<Self>, request: Request, in_flight: InFlight) -> BoxFuture<'static, Answered>;
}

type Answered = Result<http::Response<Body>, Infallible>;

impl<H: Handler> Service for H {
    fn settings(&self) -> ConnectionSettings {
        Handler::settings(self)
    }

    fn call(self: Arc<Self>, request: Request, in_flight: InFlight) -> BoxFuture<'static, Answered> {
        Box::pin(answer(self, request, in_flight))
    }
}

pub(super) async fn serve(
    stream: TcpStream,
    address: SocketAddr,
    handler: Arc<dyn Service>,
    batch_limiter: Option<Arc<BatchLimiter>>,
    stop: CancellationToken,
    abandon: CancellationToken,
) {
    let settings = handler.settings();
    let mut peer = Peer::new(Some(address));
    #[cfg(feature = "tls")]
    {
        peer.is_tls = settings.tls.is_some();
    }
    peer.hang_up = Some(Arc::new(abandon.clone()));
    let connection = Arc::new(Connection {
        activity: Activity::new(&settings, peer.idle_timeouts.clone()),
        peer,
        batch_limiter,
        should_rest: false.into(),
    });
    let serving = async {
        let mut handshaking = Box::pin(handshake(stream, &settings));
        // A request that is already on its way when a drain begins is still answered.
        let handshaken = match stop.run_until_cancelled(&mut handshaking).await {
            Some(handshaken) => handshaken,
            None => tokio::time::timeout(LATE_HEAD_WAIT, handshaking).await?,
        };
        let (transport, protocol) = handshaken?;
        connection.activity.state().expects_heads = protocol == Protocol::Http1;
        serve_http(Socket::new(transport, connection.clone()), protocol, &settings, &handler, &connection, &stop)
            .await
            .map_err(io::Error::other)
    };
    let expired = async {
        connection.activity.expired(&connection.should_rest).await;
        if !connection.activity.state().expects_heads {
            // GOAWAY tells an HTTP/2 client which of its requests were never seen. One that crosses it is still served.
            let requests = connection.activity.state().requests;
            stop.cancel();
            tokio::time::sleep(GOAWAY_WAIT).await;
            if connection.activity.state().requests > requests {
                connection.activity.expired(&connection.should_rest).await;
            }
        }
    };
    let mut watch = pin!(PollOnWake::new(abandon.run_until_cancelled(expired)));
    if let Either::Left((Err(error), _)) = future::select(pin!(serving), &mut watch).await {
        tracing::debug!("the connection from {address} ended: {error}");
    }
}

/// Does the TLS handshake if there is one, and finds out whether the client speaks HTTP/2.
#[cfg_attr(not(feature = "tls"), allow(unused_variables))]
async fn handshake(stream: TcpStream, settings: &ConnectionSettings) -> io::Result<(Box<dyn Transport>, Protocol)> {
    stream.set_nodelay(true)?;
    #[cfg(feature = "tls")]
    if let Some(https) = &settings.tls {
        let secured = Box::pin(https.accept(BatchedStream::new(stream))).await?;
        let is_http2 = secured.get_ref().1.alpn_protocol() == Some(b"h2");
        return Ok((Box::new(secured), if is_http2 { Protocol::Http2 } else { Protocol::Http1 }));
    }
    let mut start = [0; 4];
    loop {
        match stream.peek(&mut start).await? {
            // Peeking leaves the socket readable, so there is no event to wait for.
            seen @ 1..4 if b"PRI ".starts_with(&start[..seen]) => tokio::time::sleep(LATE_HEAD_WAIT / 10).await,
            _ => break,
        }
    }
    let protocol = if start == *b"PRI " { Protocol::Http2 } else { Protocol::Http1 };
    Ok((Box::new(BatchedStream::new(stream)), protocol))
}

async fn serve_http(
    socket: Socket,
    protocol: Protocol,
    settings: &ConnectionSettings,
    handler: &Arc<dyn Service>,
    connection: &Arc<Connection>,
    stop: &CancellationToken,
) -> hyper::Result<()> {
    let own_handler = handler.clone();
    let own_connection = connection.clone();
    let service = service_fn(move |request: http::Request<Incoming>| {
        let request = request.map(|body| request_body::guard(body, &own_connection));
        own_handler.clone().call(request, InFlight::begin(&own_connection))
    });
    let mut stopping = pin!(PollOnWake::new(async {
        stop.run_until_cancelled(connection.activity.gives_way()).await;
        // hyper would close on a head that is half read, or not yet read.
        while connection.activity.state().head_since.is_some_and(|since| since.elapsed() < LATE_HEAD_WAIT) {
            tokio::time::sleep(LATE_HEAD_WAIT / 10).await;
        }
    }));
    if protocol == Protocol::Http2 {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder.max_header_list_size(MAX_HEAD as u32).max_concurrent_streams(MAX_STREAMS).enable_connect_protocol();
        builder.initial_stream_window_size(STREAM_WINDOW).initial_connection_window_size(CONNECTION_WINDOW);
        let mut served = Box::pin(builder.serve_connection(TokioIo::new(Coalesced::new(socket)), service));
        if let Either::Left((ended, _)) = future::select(&mut served, &mut stopping).await {
            return ended;
        }
        served.as_mut().graceful_shutdown();
        return served.await;
    }
    let mut builder = http1::Builder::new();
    builder
        .header_read_timeout(None)
        .max_header_size(MAX_HEAD)
        .max_buf_size(MAX_BUFFER)
        .preserve_header_case(settings.preserve_case)
        .title_case_headers(settings.title_case);
    let serve = |socket| Box::new(builder.serve_connection(TokioIo::new(socket), service.clone()).with_upgrades());
    let mut served = serve(socket);
    loop {
        let serving = poll_fn(|cx| rest::poll_until_idle(&mut *served, connection, cx));
        match future::select(serving, &mut stopping).await {
            Either::Left((Stop::Ended(ended), _)) => return ended,
            Either::Left((Stop::Idle, _)) => {}
            Either::Right(_) => break,
        }
        let Some(mut socket) = served.into_parts().map(|parts| parts.io.into_inner().after(&parts.read_buf)) else {
            return Ok(());
        };
        let is_stopping =
            matches!(future::select(poll_fn(|cx| socket.poll_input(cx)), &mut stopping).await, Either::Right(_));
        served = serve(socket);
        if is_stopping {
            break;
        }
    }
    Pin::new(&mut *served).graceful_shutdown();
    served.await
}

async fn answer(handler: Arc<impl Handler>, request: Request, in_flight: InFlight) -> Answered {
    let connection = &in_flight.0;
    if request.version() == Version::HTTP_11 && !request.headers().contains_key(header::HOST) {
        return Ok(problem::response(&Error::bad_request("the request must have one valid Host header")).into());
    }
    if let Some(batch_limiter) = &connection.batch_limiter
        && !batch_limiter.try_pass()
    {
        let turn = handler.turn(&request);
        if matches!(turn, Turn::Wait(_)) {
            batch_limiter.pass().await;
        }
    }
    let mut response = handler.answer(request, connection).await;
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        connection.activity.state().request_line = None;
    }
    rest::follow_reply(response.body_mut(), connection);
    Ok(response.into())
}

/// Suspends the connection's timeouts until the reply begins.
pub(super) struct InFlight(Arc<Connection>);

impl InFlight {
    fn begin(connection: &Arc<Connection>) -> Self {
        let mut state = connection.activity.state();
        let is_busy = state.requests > 0 && state.pause < rest::SHORT_PAUSE;
        connection.should_rest.store(!is_busy, Relaxed);
        state.head_since = None;
        state.in_flight += 1;
        state.requests += 1;
        if let Some(line) = &mut state.request_line {
            *line = RequestLine::Start;
        }
        Self(connection.clone())
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let mut state = self.0.activity.state();
        state.moved = Instant::now();
        state.in_flight -= 1;
    }
}
