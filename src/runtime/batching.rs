//! Lets a thread's writes go out together.
//!
//! A write to a peer that is asleep has to wake it, which costs more than the write. If every
//! request that is ready does its own work first, the writes follow each other and one wake-up serves them all.

use std::task::Poll;

use tokio::runtime::{Handle, RuntimeFlavor};

pub(crate) fn is_one_thread() -> bool {
    super::event_loops::is_on_a_loop()
        || Handle::try_current().is_ok_and(|runtime| runtime.runtime_flavor() == RuntimeFlavor::CurrentThread)
}

/// Goes to the back of the thread's queue. Unlike tokio's `yield_now`, it does not wait for new events,
/// so an idle gateway loses no time.
pub(crate) fn yield_to_ready_tasks() -> impl Future<Output = ()> {
    // With several threads, a task that wakes itself also wakes a sibling to steal it.
    let mut is_due = !is_one_thread();
    std::future::poll_fn(move |cx| {
        if std::mem::replace(&mut is_due, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}
