//! What outlives any one plan.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use tokio::sync::{Notify, Semaphore};
use tokio_util::task::TaskTracker;

use crate::{
    Error, ErrorKind, Result, message::memory::Ledger, runtime::event_loops::PerLoop, runtime::registry::Registry,
};

/// Shadows, and losers of an early reply, that may run on after their request.
const MAX_DETACHED: usize = 1024;

/// What all of one gateway's plans have in common.
pub(crate) struct Shared {
    pub(crate) registry: Registry,
    pub(crate) in_flight: AtomicUsize,
    pub(crate) ledger: Arc<Ledger>,
    /// Writes being carried out, and WebSockets. A drain waits for them, though their requests have ended.
    pub(crate) background_tasks: TaskTracker,
    pub(crate) detached: Arc<Semaphore>,
    /// Requests that write, the first tries of their background calls, and changes to sessions.
    pub(crate) open_writes: TaskTracker,
    /// Tells those that the drain has run out.
    /// Every write waits for it, so each loop has its own.
    pub(crate) cut_off: PerLoop<Notify>,
    /// The gateway has stopped serving, and takes up no more work from the store.
    pub(crate) has_stopped: AtomicBool,
    /// Names this gateway in the claims that it holds in the store.
    pub(crate) process: u64,
    /// Room for requests that make their own background calls. Any other leaves them to be taken up from the store.
    pub(crate) background_calls: Arc<Semaphore>,
    /// Room for records that wait for the store to come back.
    pub(crate) resaves: Arc<Semaphore>,
    #[cfg(feature = "client")]
    client: std::sync::OnceLock<reqwest::Client>,
}

impl Default for Shared {
    fn default() -> Self {
        Self {
            registry: Registry::default(),
            in_flight: AtomicUsize::new(0),
            ledger: Arc::default(),
            background_tasks: TaskTracker::new(),
            detached: Arc::new(Semaphore::new(MAX_DETACHED)),
            open_writes: TaskTracker::new(),
            cut_off: PerLoop::default(),
            has_stopped: AtomicBool::new(false),
            process: crate::store::vault::new_version(),
            background_calls: Arc::new(Semaphore::new(MAX_DETACHED)),
            resaves: Arc::new(Semaphore::new(MAX_DETACHED)),
            #[cfg(feature = "client")]
            client: std::sync::OnceLock::new(),
        }
    }
}

#[cfg(feature = "client")]
impl Shared {
    pub(crate) fn client(&self) -> &reqwest::Client {
        self.client.get_or_init(|| {
            crate::runtime::tls::side_client().build().expect("a client with its own TLS always builds")
        })
    }
}

/// A place among the requests in flight.
pub(crate) struct RequestPermit {
    shared: Arc<Shared>,
    /// Its place among its merger's requests, if they are limited.
    pub(crate) of_route: Option<Arc<RoutePermit>>,
}

impl RequestPermit {
    pub(crate) fn take(shared: &Arc<Shared>, max_requests: usize) -> Result<Self> {
        let taken = shared.in_flight.fetch_add(1, Relaxed);
        let permit = Self { shared: shared.clone(), of_route: None };
        // Writes whose clients have left are work in flight too.
        if taken.max(shared.background_tasks.len()) >= max_requests {
            return Err(Error::new(ErrorKind::Unavailable, format!("max_requests ({max_requests}) are in flight")));
        }
        Ok(permit)
    }

    /// Takes a place among a merger's requests too, if they are limited.
    pub(crate) fn enter(&mut self, limit: Option<&RouteLimit>) -> Result<()> {
        if let Some(limit) = limit {
            self.of_route = Some(limit.take()?);
        }
        Ok(())
    }
}

impl Drop for RequestPermit {
    fn drop(&mut self) {
        self.shared.in_flight.fetch_sub(1, Relaxed);
    }
}

/// A merger's `max_requests`.
pub(crate) struct RouteLimit {
    max: usize,
    in_flight: Arc<RouteCount>,
}

#[derive(Default)]
struct RouteCount(AtomicUsize);

/// A place among one merger's requests in flight.
pub(crate) struct RoutePermit(Arc<RouteCount>);

impl RouteLimit {
    /// The count goes by the merger's name, so that a reload keeps it.
    pub(crate) fn new(registry: &Registry, merger: &str, max: usize) -> Self {
        Self { max, in_flight: registry.get_or(merger, RouteCount::default) }
    }

    pub(crate) fn take(&self) -> Result<Arc<RoutePermit>> {
        let taken = self.in_flight.0.fetch_add(1, Relaxed);
        let permit = RoutePermit(self.in_flight.clone());
        if taken >= self.max {
            let message = format!("this route's max_requests ({}) are in flight", self.max);
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
        Ok(Arc::new(permit))
    }
}

impl Drop for RoutePermit {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}
