//! Seeing what happened. Each request is told once, as a [`Story`], to whatever is configured to listen.

mod dashboard;
mod log;
mod metrics;
#[cfg(feature = "otlp")]
mod otlp;
mod sink;
mod story;
mod trace;

use std::sync::Arc;

use async_trait::async_trait;

#[cfg(feature = "otlp")]
pub(crate) use self::otlp::{Exporter, Settings as ExportSettings};
pub(crate) use self::{
    dashboard::Dashboard,
    log::Log,
    metrics::{describe, escape_label},
    sink::{Sink, say},
    story::{Call, CallKind, Chapter, State, Story},
    trace::{Sampler, TraceContext},
};

#[async_trait]
pub(crate) trait Observer: Send + Sync {
    /// Must not block.
    fn observe(&self, story: &Arc<Story>);

    /// Starts any background work, unless it has begun already.
    fn start(self: Arc<Self>) {}

    /// Sends what is still queued, before the process exits.
    async fn flush(&self) {}
}
