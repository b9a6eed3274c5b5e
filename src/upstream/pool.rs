//! Idle connections to one address, for a transport whose connections carry one call at a time.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::runtime::event_loops::PerLoop;

const MAX_IDLE: usize = 4096;
pub(crate) const IDLE_FOR: Duration = Duration::from_secs(60);

/// A connection that can wait in a pool.
pub(crate) trait Pooled {
    fn opened(&self) -> Instant;

    /// Whether it can take a request, going by what the event loop has heard of its socket.
    fn is_ready(&mut self) -> bool;
}

/// Who uses a pool.
#[derive(Clone, Copy)]
pub(crate) enum Sharing {
    /// Each event loop has its own.
    PerLoop,
    /// All loops use one, or their idle connections would add up to more than `max_connections`.
    Common,
}

impl Sharing {
    pub(crate) fn own<T: Default>(self, all: &PerLoop<T>) -> &T {
        match self {
            Self::PerLoop => all.local(),
            Self::Common => all.common(),
        }
    }
}

pub(crate) struct Pool<C> {
    idle: PerLoop<Mutex<Vec<Idle<C>>>>,
    sharing: Sharing,
    max_age: Duration,
}

struct Idle<C> {
    connection: C,
    since: Instant,
}

impl<C: Pooled> Pool<C> {
    pub(crate) fn new(sharing: Sharing, max_age: Duration) -> Self {
        Self { idle: PerLoop::default(), sharing, max_age }
    }

    /// The connection that was used last.
    pub(crate) fn take(&self) -> Option<C> {
        let idle = self.sharing.own(&self.idle);
        loop {
            let mut connection = idle.lock().pop()?.connection;
            if connection.is_ready() {
                return Some(connection);
            }
        }
    }

    pub(crate) fn put(&self, connection: C) {
        let now = Instant::now();
        if now.duration_since(connection.opened()) >= self.max_age {
            return;
        }
        let mut idle = self.sharing.own(&self.idle).lock();
        if idle.len() < MAX_IDLE {
            idle.push(Idle { connection, since: now });
        }
    }

    /// Closes the connections that are old, or that the upstream has closed.
    pub(crate) fn sweep(&self) {
        for idle in self.idle.iter() {
            idle.lock().retain_mut(|one| {
                let is_fresh = one.since.elapsed() < IDLE_FOR && one.connection.opened().elapsed() < self.max_age;
                is_fresh && one.connection.is_ready()
            });
        }
    }

    pub(crate) fn clear(&self) {
        for idle in self.idle.iter() {
            idle.lock().clear();
        }
    }
}
