//! Polls a future only when it has itself been woken.
//!
//! A connection's task wakes several times for each request. Its timer and its shutdown signals
//! almost never have news, and each would take a lock to say so.

use std::{
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll, Wake, Waker},
};

pin_project_lite::pin_project! {
    /// It must stay in the task that first polls it.
    pub(super) struct PollOnWake<F> {
        #[pin]
        future: F,
        flag: Option<Arc<WakeFlag>>,
    }
}

struct WakeFlag {
    is_set: AtomicBool,
    task: Waker,
}

impl Wake for WakeFlag {
    fn wake(self: Arc<Self>) {
        self.is_set.store(true, Ordering::Release);
        self.task.wake_by_ref();
    }
}

impl<F> PollOnWake<F> {
    pub(super) fn new(future: F) -> Self {
        Self { future, flag: None }
    }
}

impl<F: Future> Future for PollOnWake<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let flag = this
            .flag
            .get_or_insert_with(|| Arc::new(WakeFlag { is_set: AtomicBool::new(true), task: cx.waker().clone() }));
        if !flag.is_set.load(Ordering::Relaxed) || !flag.is_set.swap(false, Ordering::Acquire) {
            return Poll::Pending;
        }
        this.future.poll(&mut Context::from_waker(&flag.clone().into()))
    }
}
