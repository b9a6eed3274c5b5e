//! What a connection is doing, and so when it has waited too long.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::{Mutex, MutexGuard};
use tokio::time::{Instant, sleep_until};

use super::{ConnectionSettings, raw_query::RequestLine};
use crate::{message::idle::IdleTimeouts, runtime::descriptors::CLIENTS_GIVE_WAY};

pub(super) struct Activity {
    header_timeout: Duration,
    idle_timeout: Duration,
    of_routes: IdleTimeouts,
    state: Mutex<ActivityState>,
}

const MAX_KEPT_HEAD: usize = 8 << 10;
/// A client that was heard more lately may be about to send its next request.
const IDLE_BEFORE_GIVING_WAY: Duration = Duration::from_secs(1);

pub(super) struct ActivityState {
    pub(super) moved: Instant,
    /// How long the client was silent before its latest request.
    pub(super) pause: Duration,
    /// Since when a request's head has been due or arriving.
    pub(super) head_since: Option<Instant>,
    /// Requests whose replies have not begun. Those have their own deadline.
    pub(super) in_flight: usize,
    /// Requests begun so far.
    pub(super) requests: u64,
    /// Request bodies that are still being read.
    pub(super) uploading: usize,
    /// Replies that hyper has not taken all of.
    pub(super) replying: usize,
    /// The socket has not taken all that hyper has to write, or is being closed.
    pub(super) is_writing: bool,
    /// In HTTP/1, bytes between requests can only be the next head.
    pub(super) expects_heads: bool,
    /// The client may still be sending a head or a body that was refused.
    pub(super) has_unread_input: bool,
    /// `None` once the connection may carry another protocol.
    pub(super) request_line: Option<RequestLine>,
    /// What has been read since the last request, if the handler wants it.
    pub(super) head: Option<Vec<u8>>,
    #[cfg(feature = "stubs")]
    pub(super) fault: Option<ConnectionFault>,
}

/// A way to break a connection on purpose, in place of the next reply.
#[cfg(feature = "stubs")]
pub(crate) enum ConnectionFault {
    Reset,
    /// Sends these bytes, then closes.
    Send(bytes::Bytes),
}

impl ActivityState {
    /// Whether the last request and its reply are over, and nothing of the next has been read.
    pub(super) fn is_between_requests(&self) -> bool {
        self.in_flight + self.uploading + self.replying == 0
            && self.head_since.is_none()
            && !self.has_unread_input
            && !self.is_writing
    }
}

impl Activity {
    pub(super) fn new(settings: &ConnectionSettings, of_routes: IdleTimeouts) -> Self {
        let now = Instant::now();
        let state = ActivityState {
            moved: now,
            pause: Duration::ZERO,
            head_since: Some(now),
            in_flight: 0,
            requests: 0,
            uploading: 0,
            replying: 0,
            is_writing: false,
            expects_heads: false,
            has_unread_input: false,
            request_line: Some(RequestLine::Start),
            head: settings.keeps_heads.then(Vec::new),
            #[cfg(feature = "stubs")]
            fault: None,
        };
        Self {
            header_timeout: settings.header_timeout,
            idle_timeout: settings.idle_timeout,
            of_routes,
            state: Mutex::new(state),
        }
    }

    pub(super) fn idle_timeout(&self) -> Duration {
        self.of_routes.longest(self.idle_timeout)
    }

    pub(super) fn state(&self) -> MutexGuard<'_, ActivityState> {
        self.state.lock()
    }

    /// Gives what hyper should read in place of `bytes`, if they begin a request that it would refuse.
    pub(super) fn note_read(&self, bytes: &[u8]) -> Option<Vec<u8>> {
        let mut state = self.state();
        let moved_before = std::mem::replace(&mut state.moved, Instant::now());
        if !state.expects_heads || state.in_flight + state.uploading > 0 {
            return None;
        }
        if state.head_since.is_none() {
            state.head_since = Some(state.moved);
            state.pause = state.moved - moved_before;
        }
        if let Some(head) = &mut state.head {
            head.extend(bytes.iter().take(MAX_KEPT_HEAD.saturating_sub(head.len())));
        }
        // These bytes may be the rest of a body.
        if state.has_unread_input {
            return None;
        }
        state.request_line.as_mut()?.escape(bytes)
    }

    pub(super) fn note_write(&self) {
        let mut state = self.state();
        state.moved = Instant::now();
        state.is_writing = false;
        // This is either a refusal of the head, or a reply that the head is pipelined behind.
        if state.expects_heads && state.head_since.take().is_some() {
            state.has_unread_input = true;
        }
    }

    /// Ends when a timeout has passed. One timer serves the connection's whole life, and requests never touch it.
    /// On its rounds it has a connection rest that was busy, in case that has fallen silent.
    pub(super) async fn expired(&self, should_rest: &AtomicBool) {
        loop {
            let now = Instant::now();
            let recheck = now + self.header_timeout.min(self.idle_timeout);
            match self.due() {
                Some(due) if due <= now => return,
                due => sleep_until(due.map_or(recheck, |due| due.min(recheck))).await,
            }
            should_rest.store(true, Relaxed);
            tokio::task::yield_now().await;
        }
    }

    /// Ends when descriptors are short while the connection is idle between requests.
    pub(super) async fn gives_way(&self) {
        loop {
            CLIENTS_GIVE_WAY.next().await;
            let state = self.state();
            let is_between_requests = state.requests > 0 && state.in_flight == 0 && state.head_since.is_none();
            if is_between_requests && state.moved.elapsed() >= IDLE_BEFORE_GIVING_WAY {
                return;
            }
        }
    }

    fn due(&self) -> Option<Instant> {
        let state = self.state();
        match state.head_since {
            Some(since) => Some(since + self.header_timeout),
            None if state.in_flight == 0 => Some(state.moved + self.idle_timeout()),
            None => None,
        }
    }
}
