//! Seeing what happened. Each request is told once, as a [`RequestRecord`], to whatever is configured to listen.

mod dashboard;
mod inspection;
mod log;
mod metrics;
#[cfg(feature = "otlp")]
mod otlp;
mod record;
mod sink;
mod trace;

use std::sync::Arc;

use async_trait::async_trait;

#[cfg(feature = "otlp")]
pub(crate) use self::otlp::{Exporter, Settings as ExportSettings};
pub(crate) use self::{
    dashboard::Dashboard,
    inspection::{Inspector, Snapshot},
    log::Log,
    metrics::{describe, escape_label},
    record::{AdapterRecord, Call, CallKind, ItemsRecord, RequestRecord, RuleRecord, State},
    sink::{Sink, print_status},
    trace::{Sampler, TraceContext},
};

#[async_trait]
pub(crate) trait Observer: Send + Sync {
    /// Must not block.
    fn observe(&self, record: &Arc<RequestRecord>);

    /// Starts any background work, unless it has begun already.
    fn start(self: Arc<Self>) {}

    /// Sends what is still queued, before the process exits.
    async fn flush(&self) {}
}
