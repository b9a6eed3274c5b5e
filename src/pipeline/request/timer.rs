//! One timer for all that a request's task awaits until the request's deadline.

use std::{
    pin::Pin,
    task::{Context, Poll, Waker},
};

use parking_lot::Mutex;
use tokio::time::{Instant, Sleep, sleep_until};

#[derive(Default)]
pub(crate) struct SharedTimer(Mutex<Option<Set>>);

struct Set {
    sleep: Pin<Box<Sleep>>,
    /// The one that it wakes.
    waker: Waker,
}

impl SharedTimer {
    /// `None` if it is set for another time or another waker. The caller then needs a timer of its own.
    pub(super) fn poll_until(&self, due: Instant, cx: &mut Context<'_>) -> Option<Poll<()>> {
        let mut set = self.0.lock();
        let set = set.get_or_insert_with(|| Set { sleep: Box::pin(sleep_until(due)), waker: cx.waker().clone() });
        if set.sleep.deadline() != due || !set.waker.will_wake(cx.waker()) {
            return None;
        }
        Some(set.sleep.as_mut().poll(cx))
    }
}
