//! One host: its pool of connections, its load, and whether it is reachable.

use std::{
    pin::Pin,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use http::StatusCode;
use http_body::{Body as HttpBody, Frame, SizeHint};
use hyper::{body::Incoming, client::conn::http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep},
};

use super::{
    Address, Dialer, Outgoing,
    dial::Socket,
    link::{self, Failure, Link, Stage},
};
use crate::{Body, Error, ErrorKind, Response, body::Polled, headers};

const MAX_IDLE: usize = 4096;
const IDLE_FOR: Duration = Duration::from_secs(60);
/// Connections to a name are replaced this often, so that they follow it to a new address.
const DNS_AGE: Duration = Duration::from_secs(30);
/// A stream that is not being read holds its window, so the connection's must have room for thousands.
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 1 << 30;
const DOWN_FOR: Duration = Duration::from_secs(1);

pub(crate) struct Host {
    pub(crate) address: Address,
    dialer: Dialer,
    max_age: Duration,
    idle: Mutex<Vec<Link>>,
    multiplexed: tokio::sync::Mutex<Option<(http2::SendRequest<Body>, Instant)>>,
    turns: Option<Arc<Semaphore>>,
    load: AtomicUsize,
    down_until: Mutex<Option<Instant>>,
    is_swept: AtomicBool,
}

/// A call in progress, until the last of its body has arrived.
struct Lease {
    host: Arc<Host>,
    link: Option<Link>,
    _turn: Option<OwnedSemaphorePermit>,
}

impl Host {
    pub(crate) fn new(address: Address, dialer: Dialer, max_connections: Option<usize>) -> Self {
        Self {
            max_age: if address.needs_lookup() { DNS_AGE } else { Duration::MAX },
            address,
            dialer,
            idle: Mutex::default(),
            multiplexed: tokio::sync::Mutex::default(),
            turns: max_connections.map(|max| Arc::new(Semaphore::new(max.min(Semaphore::MAX_PERMITS)))),
            load: AtomicUsize::new(0),
            down_until: Mutex::default(),
            is_swept: AtomicBool::new(false),
        }
    }

    pub(crate) fn load(&self) -> usize {
        self.load.load(Relaxed)
    }

    pub(super) fn is_down(&self) -> bool {
        self.down_until.lock().is_some_and(|until| Instant::now() < until)
    }

    /// With `fresh`, no pooled connection is used.
    pub(super) async fn send(self: &Arc<Self>, request: &Outgoing, fresh: bool) -> Result<Response, Failure> {
        self.load.fetch_add(1, Relaxed);
        let mut lease = Lease { host: self.clone(), link: None, _turn: None };
        if let Some(turns) = self.turns.as_ref().filter(|_| !request.is_probe) {
            request.has_queued.fetch_or(turns.available_permits() == 0, Relaxed);
            lease._turn = Box::pin(turns.clone().acquire_owned()).await.ok();
        }
        let http2 = self.dialer.http2 && !request.is_upgrade();
        let mut response = if http2 {
            Box::pin(self.send_multiplexed(request, fresh)).await?
        } else {
            lease.link = if fresh { None } else { self.pooled() };
            let link = match &mut lease.link {
                Some(link) => link,
                None => lease.link.insert(Box::pin(self.open()).await?),
            };
            link.send(request, &self.address).await?
        };
        headers::strip_hop_by_hop(response.headers_mut());
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            // One more poll hands the socket over to the upgrade.
            lease.link.as_mut().map(Link::catch_up);
            return Ok(Response(response.map(|_| Body::default())));
        }
        Ok(Response(response.map(|body| lease.into_body(body))))
    }

    fn pooled(&self) -> Option<Link> {
        loop {
            let mut link = self.idle.lock().pop()?;
            if link.is_ready() {
                return Some(link);
            }
        }
    }

    async fn open(self: &Arc<Self>) -> Result<Link, Failure> {
        if !self.is_swept.swap(true, Relaxed) {
            tokio::spawn(sweep(Arc::downgrade(self)));
        }
        Link::open(self.dial(false).await?).await.map_err(|cause| self.unreachable(cause))
    }

    async fn send_multiplexed(&self, request: &Outgoing, fresh: bool) -> Result<http::Response<Incoming>, Failure> {
        let request = request.addressed(&self.address, true).map_err(|error| Stage::Final.fail(error))?;
        let asked = Instant::now();
        let mut shared = self.multiplexed.lock().await;
        let usable = |(sender, opened): &(http2::SendRequest<Body>, Instant)| {
            !sender.is_closed() && opened.elapsed() < self.max_age && (!fresh || *opened >= asked)
        };
        let (mut sender, is_reused) = match shared.as_ref().filter(|shared| usable(shared)) {
            Some((sender, _)) => (sender.clone(), true),
            None => {
                let mut builder = http2::Builder::new(TokioExecutor::new());
                builder.timer(TokioTimer::new()).keep_alive_interval(DNS_AGE);
                builder.initial_stream_window_size(STREAM_WINDOW).initial_connection_window_size(CONNECTION_WINDOW);
                let socket = TokioIo::new(self.dial(true).await?);
                let (sender, connection) = builder.handshake(socket).await.map_err(|cause| self.unreachable(cause))?;
                tokio::spawn(connection);
                (shared.insert((sender, Instant::now())).0.clone(), false)
            }
        };
        drop(shared);
        sender.try_send_request(request).await.map_err(|failed| Failure::of(failed, is_reused))
    }

    async fn dial(&self, http2: bool) -> Result<Box<dyn Socket>, Failure> {
        /// Marks the host down unless the dial succeeds, since a caller may give up before the dial does.
        struct Attempt<'a>(&'a Host, Instant);
        impl Drop for Attempt<'_> {
            fn drop(&mut self) {
                if self.1.elapsed() >= DOWN_FOR / 10 {
                    *self.0.down_until.lock() = Some(Instant::now() + DOWN_FOR);
                }
            }
        }

        // While one call finds out whether a dead host is back, the others keep away.
        if let Some(until) = &mut *self.down_until.lock() {
            *until = Instant::now() + DOWN_FOR;
        }
        let attempt = Attempt(self, Instant::now());
        let dialed = self.dialer.dial(&self.address, http2).await;
        drop(attempt);
        *self.down_until.lock() = dialed.is_err().then(|| Instant::now() + DOWN_FOR);
        dialed.map_err(|cause| self.unreachable(cause))
    }

    fn unreachable(&self, cause: impl std::fmt::Display) -> Failure {
        let error = Error::new(ErrorKind::Connect, "the upstream could not be reached");
        Stage::Unreachable.fail(error.because(format!("{}: {cause}", self.address.url)))
    }
}

/// Closes idle connections that are old, or that the upstream has closed.
async fn sweep(host: Weak<Host>) {
    loop {
        sleep(IDLE_FOR / 12).await;
        let Some(host) = host.upgrade() else { return };
        let keep = |link: &mut Link| link.last_used.elapsed() < IDLE_FOR && link.opened.elapsed() < host.max_age;
        host.idle.lock().retain_mut(|link| keep(link) && link.catch_up());
    }
}

impl Lease {
    /// A body that came with its head, as most do, needs no streaming.
    fn into_body(mut self, mut body: Incoming) -> Body {
        let first = if body.is_end_stream() { Poll::Ready(None) } else { link::arrived(&mut body) };
        match first {
            Poll::Ready(None) => self.give_back(),
            Poll::Ready(Some(Ok(frame))) if frame.is_data() && body.is_end_stream() => {
                self.give_back();
                return frame.into_data().unwrap_or_default().into();
            }
            Poll::Ready(first) => return Body::boxed(Arriving { first, body, lease: Some(self) }),
            Poll::Pending => return Body::boxed(Arriving { first: None, body, lease: Some(self) }),
        }
        Body::default()
    }

    fn give_back(&mut self) {
        let Some(mut link) = self.link.take() else { return };
        link.last_used = Instant::now();
        if link.last_used.duration_since(link.opened) < self.host.max_age {
            let mut idle = self.host.idle.lock();
            if idle.len() < MAX_IDLE {
                idle.push(link);
            }
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.host.load.fetch_sub(1, Relaxed);
    }
}

struct Arriving {
    first: Option<Result<Frame<Bytes>, Error>>,
    body: Incoming,
    lease: Option<Lease>,
}

impl HttpBody for Arriving {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let Self { first, body, lease } = self.get_mut();
        let polled = match (first.take(), lease.as_mut().map(|lease| &mut lease.link)) {
            (Some(first), _) => Poll::Ready(Some(first)),
            (None, Some(Some(link))) => link.poll_body(body, cx),
            (None, Some(None)) => Pin::new(&mut *body).poll_frame(cx).map_err(link::broken_body),
            (None, None) => Poll::Ready(None),
        };
        let is_over =
            matches!(polled, Poll::Ready(None)) || (matches!(polled, Poll::Ready(Some(Ok(_)))) && body.is_end_stream());
        if let Some(mut lease) = lease.take_if(|_| is_over) {
            lease.give_back();
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.lease.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        let first = self.first.iter().flatten().filter_map(Frame::data_ref).map(|data| data.len() as u64).sum::<u64>();
        self.body.size_hint().exact().map_or_else(SizeHint::default, |rest| SizeHint::with_exact(first + rest))
    }
}
