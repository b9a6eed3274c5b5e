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
    pub(super) struct Seldom<F> {
        #[pin]
        future: F,
        bell: Option<Arc<Bell>>,
    }
}

struct Bell {
    has_rung: AtomicBool,
    task: Waker,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.has_rung.store(true, Ordering::Release);
        self.task.wake_by_ref();
    }
}

impl<F> Seldom<F> {
    pub(super) fn new(future: F) -> Self {
        Self { future, bell: None }
    }
}

impl<F: Future> Future for Seldom<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let bell = this
            .bell
            .get_or_insert_with(|| Arc::new(Bell { has_rung: AtomicBool::new(true), task: cx.waker().clone() }));
        if !bell.has_rung.load(Ordering::Relaxed) || !bell.has_rung.swap(false, Ordering::Acquire) {
            return Poll::Pending;
        }
        this.future.poll(&mut Context::from_waker(&bell.clone().into()))
    }
}
