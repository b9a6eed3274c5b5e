//! Seeing what happened. Each request is told once, as a [`RequestRecord`], to whatever is configured to listen.

mod dashboard;
mod hooks;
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
#[cfg(feature = "console")]
pub(crate) use self::record::Trial;
pub use self::record::{AdapterRecord, AdapterState, RequestRecord};
pub(crate) use self::{
    dashboard::Dashboard,
    hooks::{MetricsHook, RecordHook},
    inspection::{Inspector, Interest, Snapshot},
    log::Log,
    metrics::{describe, escape_label},
    record::{Call, CallKind, CallerRecord, ItemsRecord, NestedRecord, RuleRecord, SkipCause, UndosRecord},
    sink::{Sink, print_status},
    trace::{Sampler, TraceContext},
};

#[async_trait]
pub(crate) trait Observer: Send + Sync {
    /// Must not block.
    fn observe(&self, record: &Arc<RequestRecord>);

    /// Sees a request that the gateway made to itself. Its parent's record may show it again.
    fn observe_nested(&self, _record: &Arc<RequestRecord>) {}

    /// Starts any background work, unless it has begun already.
    fn start(self: Arc<Self>) {}

    /// Sends what is still queued, before the process exits.
    async fn flush(&self) {}
}
