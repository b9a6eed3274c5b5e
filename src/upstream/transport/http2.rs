//! HTTP/2 connections to one address: as many as its stream limit calls for.
//!
//! This is h2 itself, since hyper's client does not say when the peer's limit is known, nor that a connection is retiring.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::{
        Arc, OnceLock, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use h2::{Reason, RecvStream, SendStream, client::SendRequest};
use http::header;
use http_body::{Body as HttpBody, Frame, SizeHint};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::{
    Connector, Protocol, Reuse, Sending, Transport,
    dial::Socket,
    keepalive::{Traffic, peer_is_gone},
};
use crate::{
    Body, Error, Request, Response,
    message::body::Polled,
    runtime::event_loops::PerLoop,
    upstream::{
        Outgoing,
        failure::{Failure, Reach, broken_body},
        pool::IDLE_FOR,
    },
};

/// Past this many, calls wait for a stream.
const MAX_CONNECTIONS: usize = 256;
/// A stream that is not being read holds its window, so the connection's must have room for all of them.
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 1 << 30;
const MAX_STREAMS: usize = (CONNECTION_WINDOW / STREAM_WINDOW) as usize;
const MAX_HEAD: u32 = 128 << 10;

pub(super) struct Http2 {
    connector: Arc<Connector>,
    pools: PerLoop<Pool>,
}

impl Http2 {
    pub(super) fn new(connector: Arc<Connector>) -> Self {
        Self { connector, pools: PerLoop::default() }
    }

    async fn call(&self, request: &Outgoing) -> Result<Response, Failure> {
        let origin = &self.connector.origin;
        let slot = origin.sharing.own(&self.pools).slot(|| connect(self.connector.clone())).await?;
        let request = request.for_http2(&origin.address).map_err(|error| Reach::Final.fail(error))?;
        slot.send(request).await.map(Response::from)
    }
}

impl Transport for Http2 {
    /// A connection that has closed is known to have, so none needs avoiding.
    fn send<'a>(&'a self, request: &'a Outgoing, _reuse: Reuse) -> Sending<'a> {
        Box::pin(self.call(request))
    }

    fn sweep(&self) {
        let max_age = self.connector.origin.max_age();
        for pool in self.pools.iter() {
            pool.retain(|one| one.is_open() && one.opened.elapsed() < max_age && one.note_sweep() < IDLE_FOR);
        }
    }

    fn close_idle(&self) {
        for pool in self.pools.iter() {
            pool.retain(|one| one.traffic.streams.load(Relaxed) > 0);
        }
    }
}

async fn connect(connector: Arc<Connector>) -> Result<Connection, Failure> {
    let socket = connector.dial(Protocol::Http2).await?;
    match timeout(connector.origin.dialer.timeout, Connection::open(socket)).await {
        Ok(opened) => opened.map_err(|cause| connector.failed(cause)),
        Err(_) => Err(connector.failed("no HTTP/2 settings within connect_timeout")),
    }
}

#[derive(Default)]
struct Pool(Arc<Mutex<PoolState>>);

#[derive(Default)]
struct PoolState {
    open: Vec<Arc<Connection>>,
    /// Every call that finds no room waits for this one dial.
    dialing: Option<Shared<BoxFuture<'static, Result<(), Failure>>>>,
}

struct Connection {
    sender: SendRequest<Bytes>,
    opened: Instant,
    traffic: Arc<Traffic>,
    /// Since the last sweep.
    was_used: AtomicBool,
    /// The last sweep that found it in use.
    seen_in_use: Mutex<Instant>,
}

/// The right to one stream of a connection.
struct Slot(Arc<Connection>);

impl PoolState {
    fn usable(&self) -> Option<&Arc<Connection>> {
        let with_room = self.open.iter().find(|connection| connection.has_room());
        if with_room.is_some() || self.open.len() < MAX_CONNECTIONS {
            return with_room;
        }
        self.open.iter().min_by_key(|connection| connection.traffic.streams.load(Relaxed))
    }
}

impl Pool {
    /// `connect` is called only if there is no room, and runs in a task of its own.
    async fn slot<F>(&self, connect: impl Fn() -> F) -> Result<Slot, Failure>
    where
        F: Future<Output = Result<Connection, Failure>> + Send + 'static,
    {
        let mut has_dialed = false;
        loop {
            let dialing = {
                let mut state = self.0.lock();
                state.open.retain(|connection| connection.is_open());
                if let Some(connection) = state.usable() {
                    connection.traffic.streams.fetch_add(1, Relaxed);
                    connection.was_used.store(true, Relaxed);
                    return Ok(Slot(connection.clone()));
                }
                if has_dialed && state.open.is_empty() {
                    return Err(Reach::Unsent.broke("it retired the new connection at once"));
                }
                state.dialing.get_or_insert_with(|| self.dial(connect()).boxed().shared()).clone()
            };
            dialing.await?;
            has_dialed = true;
        }
    }

    fn dial(
        &self,
        connecting: impl Future<Output = Result<Connection, Failure>> + Send + 'static,
    ) -> impl Future<Output = Result<(), Failure>> + 'static {
        let state = self.0.clone();
        let task = tokio::spawn(async move {
            let connected = connecting.await;
            let mut state = state.lock();
            state.dialing = None;
            state.open.push(Arc::new(connected?));
            Ok(())
        });
        task.map(|joined| joined.unwrap_or_else(|cause| Err(Reach::Final.fail(Error::other(cause)))))
    }

    /// A connection that is given up closes when its last stream ends.
    fn retain(&self, keeps: impl Fn(&Connection) -> bool) {
        self.0.lock().open.retain(|one| keeps(one));
    }
}

impl Connection {
    /// Ends once the peer has said how many streams it takes.
    async fn open(socket: Box<dyn Socket>) -> io::Result<Self> {
        let mut builder = h2::client::Builder::new();
        builder.initial_window_size(STREAM_WINDOW).initial_connection_window_size(CONNECTION_WINDOW);
        builder.max_header_list_size(MAX_HEAD).enable_push(false).initial_max_send_streams(0);
        let (sender, mut driver) = builder.handshake(socket).await.map_err(io::Error::other)?;
        poll_fn(|cx| match driver.poll_unpin(cx) {
            Poll::Ready(ended) => {
                Poll::Ready(Err(ended.map_or_else(io::Error::other, |()| io::ErrorKind::UnexpectedEof.into())))
            }
            Poll::Pending if driver.max_concurrent_send_streams() > 0 => Poll::Ready(Ok(())),
            Poll::Pending => Poll::Pending,
        })
        .await?;
        let traffic = Arc::new(Traffic::default());
        let gone = peer_is_gone(driver.ping_pong(), traffic.clone());
        tokio::spawn(async move {
            tokio::select! {
                biased;
                _ = driver => {}
                Some(()) = gone => {}
            }
        });
        Ok(Self {
            sender,
            opened: Instant::now(),
            traffic,
            was_used: AtomicBool::new(true),
            seen_in_use: Mutex::new(Instant::now()),
        })
    }

    /// False once the peer has sent GOAWAY, or closed.
    fn is_open(&self) -> bool {
        !matches!(
            self.sender.clone().poll_ready(&mut Context::from_waker(std::task::Waker::noop())),
            Poll::Ready(Err(_))
        )
    }

    /// Gives how long it has been idle.
    fn note_sweep(&self) -> Duration {
        let mut seen_in_use = self.seen_in_use.lock();
        if self.was_used.swap(false, Relaxed) || self.traffic.streams.load(Relaxed) > 0 {
            *seen_in_use = Instant::now();
        }
        seen_in_use.elapsed()
    }

    fn has_room(&self) -> bool {
        self.traffic.streams.load(Relaxed) < self.sender.current_max_send_streams().min(MAX_STREAMS)
    }
}

impl Slot {
    async fn send(self, request: Request) -> Result<http::Response<Body>, Failure> {
        let (mut head, body) = request.into_parts();
        if let Some(size) = body.size_hint().exact().filter(|size| *size > 0) {
            head.headers.insert(header::CONTENT_LENGTH, size.into());
        }
        head.version = http::Version::HTTP_2;
        self.0.traffic.note_call(&head.headers);
        let sent = self.0.sender.clone().send_request(http::Request::from_parts(head, ()), body.is_end_stream());
        let unsent = |cause: h2::Error| {
            if cause.reason().is_some() || cause.is_io() {
                Reach::Unsent.broke(cause)
            } else {
                Reach::Final.fail(Error::other(cause))
            }
        };
        let (answer, mut stream) = sent.map_err(unsent)?;
        let call = Arc::new(Call { slot: self, body_error: OnceLock::new() });
        let mut upload = Upload(None);
        match body.to_bytes() {
            Some(bytes) if bytes.is_empty() => {}
            // If the stream is already reset, the answer says why.
            Some(bytes) => _ = stream.send_data(bytes, true),
            None => upload.0 = Some(tokio::spawn(send_body(body, stream, Arc::downgrade(&call))).abort_handle()),
        }
        let mut response = answer.await.map_err(|cause| match call.body_error.get() {
            Some(error) => Reach::Final.fail(error.clone()),
            None => reach_of(&cause).broke(cause),
        })?;
        call.slot.0.traffic.note_answer();
        // HTTP/1 has trailers only after chunks, and so not with a length.
        if response.headers().contains_key(header::TRAILER) && !response.body().is_end_stream() {
            response.headers_mut().remove(header::CONTENT_LENGTH);
        }
        let declared = response.headers().get(header::CONTENT_LENGTH).and_then(|size| size.to_str().ok()?.parse().ok());
        if response.body().is_end_stream() {
            upload.detach();
            return Ok(response.map(|_| Body::default()));
        }
        Ok(response.map(|stream| Body::boxed(Answer { stream, left: declared, upload, call })))
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.traffic.streams.fetch_sub(1, Relaxed);
    }
}

struct Call {
    slot: Slot,
    body_error: OnceLock<Error>,
}

/// The task that sends a streamed body. It stops if the call is given up, but outlasts an answer that is whole.
struct Upload(Option<tokio::task::AbortHandle>);

impl Upload {
    fn detach(&mut self) {
        self.0 = None;
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if let Some(task) = &self.0 {
            task.abort();
        }
    }
}

fn reach_of(cause: &h2::Error) -> Reach {
    // Only the streams past a graceful GOAWAY's last id fail with it.
    let unprocessed = if cause.is_go_away() { Reason::NO_ERROR } else { Reason::REFUSED_STREAM };
    if cause.is_remote() && cause.reason() == Some(unprocessed) {
        Reach::Unsent
    } else if cause.is_library() {
        Reach::Final
    } else if cause.is_reset() {
        Reach::Sent
    } else {
        Reach::ClosedWhilePooled
    }
}

async fn send_body(mut body: Body, mut stream: SendStream<Bytes>, call: Weak<Call>) -> Result<(), h2::Error> {
    loop {
        let frame = tokio::select! {
            biased;
            reset = poll_fn(|cx| stream.poll_reset(cx)) => return reset.map(drop),
            frame = body.frame() => frame,
        };
        match frame.map(|frame| frame.map(Frame::into_data)) {
            None => return stream.send_data(Bytes::new(), true),
            Some(Ok(Ok(chunk))) if body.is_end_stream() => return stream.send_data(chunk, true),
            Some(Ok(Ok(chunk))) => stream.send_data(chunk, false)?,
            Some(Ok(Err(trailers))) => return stream.send_trailers(trailers.into_trailers().unwrap_or_default()),
            Some(Err(error)) => {
                if let Some(call) = call.upgrade() {
                    call.body_error.get_or_init(|| error);
                }
                stream.send_reset(Reason::CANCEL);
                return Ok(());
            }
        }
        // h2 buffers without limit, so the next chunk is read only when this one has left.
        stream.reserve_capacity(1);
        while stream.capacity() == 0 && poll_fn(|cx| stream.poll_capacity(cx)).await.transpose()?.is_some() {}
    }
}

struct Answer {
    stream: RecvStream,
    left: Option<u64>,
    upload: Upload,
    call: Arc<Call>,
}

impl HttpBody for Answer {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        let frame = match ready!(this.stream.poll_data(cx)) {
            Some(chunk) => Some(chunk.map(Frame::data)),
            None => ready!(this.stream.poll_trailers(cx)).transpose().map(|trailers| trailers.map(Frame::trailers)),
        };
        if let Some(chunk) = frame.iter().flatten().find_map(Frame::data_ref) {
            this.call.slot.0.traffic.note_answer();
            _ = this.stream.flow_control().release_capacity(chunk.len());
            this.left = this.left.map(|left| left.saturating_sub(chunk.len() as u64));
        }
        if frame.is_none() || this.stream.is_end_stream() {
            this.upload.detach();
        }
        Poll::Ready(frame).map_err(broken_body)
    }

    fn is_end_stream(&self) -> bool {
        self.stream.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.left.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}
