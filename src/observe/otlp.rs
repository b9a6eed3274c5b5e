//! Spans for an OpenTelemetry collector, as protobuf over HTTP.

use std::{
    sync::{Arc, Once},
    time::{Duration, UNIX_EPOCH},
};

use async_trait::async_trait;
use opentelemetry_proto::tonic::{
    collector::trace::v1::ExportTraceServiceRequest,
    common::v1::{AnyValue, InstrumentationScope, KeyValue, any_value::Value},
    resource::v1::Resource,
    trace::v1::{ResourceSpans, ScopeSpans, Span, Status, span::SpanKind, status::StatusCode},
};
use parking_lot::Mutex;
use prost::Message;

use super::{Observer, Story, TraceContext};

/// Requests waiting to be sent. Past it, new ones are dropped.
const MAX_QUEUED: usize = 8192;
const BATCH: usize = 512;
const INTERVAL: Duration = Duration::from_millis(250);
const TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) struct Exporter {
    url: reqwest::Url,
    service: String,
    client: reqwest::Client,
    queue: Mutex<Vec<Arc<Story>>>,
    /// Held while sending, so that a last flush waits for one under way.
    sending: tokio::sync::Mutex<()>,
    started: Once,
}

impl Exporter {
    pub(crate) fn new(mut url: reqwest::Url, service: String, client: reqwest::Client) -> Self {
        if url.path() == "/" {
            url.set_path("/v1/traces");
        }
        Self {
            url,
            service,
            client,
            queue: Mutex::default(),
            sending: tokio::sync::Mutex::default(),
            started: Once::new(),
        }
    }

    fn encode(&self, stories: &[Arc<Story>]) -> Vec<u8> {
        let scope = InstrumentationScope {
            name: "tom".into(),
            version: env!("CARGO_PKG_VERSION").into(),
            ..Default::default()
        };
        let spans = stories.iter().filter_map(|story| Some(spans(story, story.trace?))).flatten().collect();
        let resource_spans = vec![ResourceSpans {
            resource: Some(Resource { attributes: vec![text("service.name", &self.service)], ..Default::default() }),
            scope_spans: vec![ScopeSpans { scope: Some(scope), spans, ..Default::default() }],
            ..Default::default()
        }];
        ExportTraceServiceRequest { resource_spans }.encode_to_vec()
    }
}

#[async_trait]
impl Observer for Exporter {
    fn observe(&self, story: &Arc<Story>) {
        let mut queue = self.queue.lock();
        if queue.len() < MAX_QUEUED && story.trace.is_some_and(|trace| trace.is_sampled) {
            queue.push(story.clone());
        }
    }

    fn start(self: Arc<Self>) {
        let exporter = self.clone();
        let send_until_unused = async move {
            // The last round, when no plan has it any more, sends what is left.
            let mut is_used = true;
            while is_used {
                tokio::time::sleep(INTERVAL).await;
                is_used = Arc::strong_count(&exporter) > 1;
                exporter.flush().await;
            }
        };
        self.started.call_once(|| _ = tokio::spawn(send_until_unused));
    }

    async fn flush(&self) {
        let _sending = self.sending.lock().await;
        let stories = std::mem::take(&mut *self.queue.lock());
        for batch in stories.chunks(BATCH) {
            let request =
                self.client.post(self.url.clone()).header("content-type", "application/x-protobuf").timeout(TIMEOUT);
            if let Err(error) =
                request.body(self.encode(batch)).send().await.and_then(reqwest::Response::error_for_status)
            {
                return tracing::warn!(
                    "spans were dropped, because the collector did not take them: {}",
                    crate::Error::from(error)
                );
            }
        }
    }
}

fn spans(story: &Story, context: TraceContext) -> Vec<Span> {
    let at = |offset: Duration| (story.time + offset).duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64;
    let span = |id: u64, parent: Option<u64>, kind: SpanKind, start, end, error: Option<String>| Span {
        trace_id: context.trace.to_be_bytes().into(),
        span_id: id.to_be_bytes().into(),
        parent_span_id: parent.map(|parent| parent.to_be_bytes().into()).unwrap_or_default(),
        kind: kind.into(),
        start_time_unix_nano: at(start),
        end_time_unix_nano: at(end),
        status: error.map(|message| Status { message, code: StatusCode::Error.into() }),
        ..Default::default()
    };
    let (merger, method) = (story.merger.as_deref().unwrap_or_default(), story.method.as_str());
    let error = (story.status >= 500).then(|| story.error.clone().unwrap_or_default());
    let request = Span {
        name: format!("{method} {merger}").trim_end().into(),
        attributes: vec![
            text("http.request.method", method),
            text("url.path", story.path.split('?').next().unwrap_or_default()),
            status_code(story.status),
            text("tom.merger", merger),
            text("tom.request_id", &story.id),
        ],
        ..span(context.span, context.parent, SpanKind::Server, Duration::ZERO, story.took, error)
    };
    let adapters =
        story.adapters.iter().enumerate().filter(|(_, chapter)| chapter.was_called()).map(|(slot, chapter)| {
            let call = chapter
                .calls
                .last()
                .into_iter()
                .flat_map(|call| [text("http.request.method", call.method.as_str()), text("url.full", &call.url)]);
            Span {
                name: chapter.name.to_string(),
                attributes: call
                    .chain([text("tom.adapter", &chapter.name)])
                    .chain(chapter.status.map(status_code))
                    .collect(),
                ..span(
                    context.span_of(slot),
                    Some(context.span),
                    SpanKind::Client,
                    chapter.start,
                    chapter.end,
                    chapter.error.clone(),
                )
            }
        });
    [request].into_iter().chain(adapters).collect()
}

fn attribute(key: &str, value: Value) -> KeyValue {
    KeyValue { key: key.into(), value: Some(AnyValue { value: Some(value) }), ..Default::default() }
}

fn text(key: &str, value: &str) -> KeyValue {
    attribute(key, Value::StringValue(value.into()))
}

fn status_code(status: u16) -> KeyValue {
    attribute("http.response.status_code", Value::IntValue(status.into()))
}
