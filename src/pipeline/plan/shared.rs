//! What outlives any one plan.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use tokio::sync::Semaphore;
use tokio_util::task::TaskTracker;

use crate::{Error, ErrorKind, Result, runtime::registry::Registry};

/// Shadows, and losers of an early reply, that may run on after their request.
const MAX_DETACHED: usize = 1024;

/// What all of one gateway's plans have in common.
pub(crate) struct Shared {
    pub(crate) registry: Registry,
    pub(crate) in_flight: AtomicUsize,
    /// Writes being carried out, and WebSockets. A drain waits for them, though their requests have ended.
    pub(crate) background_tasks: TaskTracker,
    pub(crate) detached: Arc<Semaphore>,
    #[cfg(feature = "client")]
    client: std::sync::OnceLock<reqwest::Client>,
}

impl Default for Shared {
    fn default() -> Self {
        Self {
            registry: Registry::default(),
            in_flight: AtomicUsize::new(0),
            background_tasks: TaskTracker::new(),
            detached: Arc::new(Semaphore::new(MAX_DETACHED)),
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
pub(crate) struct RequestPermit(Arc<Shared>);

impl RequestPermit {
    pub(crate) fn take(shared: &Arc<Shared>, max_requests: usize) -> Result<Self> {
        let (taken, permit) = (shared.in_flight.fetch_add(1, Relaxed), Self(shared.clone()));
        // Writes whose clients have left are work in flight too.
        if taken.max(shared.background_tasks.len()) >= max_requests {
            return Err(Error::new(ErrorKind::Unavailable, format!("max_requests ({max_requests}) are in flight")));
        }
        Ok(permit)
    }
}

impl Drop for RequestPermit {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(1, Relaxed);
    }
}
