//! Spans for an OpenTelemetry collector, as protobuf over HTTP.

mod proto;
mod settings;
mod spans;

use std::{
    io::Write,
    sync::{Arc, Once},
    time::{Duration, SystemTime},
};

use async_trait::async_trait;
use bytes::Bytes;
use http::header;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

pub(crate) use self::settings::Settings;
use super::{Observer, RequestRecord};
use crate::{Error, Result};

const FIRST_BACKOFF: Duration = Duration::from_millis(500);
/// How long one batch is tried for.
const RETRY_FOR: Duration = Duration::from_secs(60);

pub(crate) struct Exporter {
    url: reqwest::Url,
    settings: Settings,
    client: reqwest::Client,
    queue: Mutex<Vec<Arc<RequestRecord>>>,
    /// RequestBody while sending, so that a last flush waits for one under way.
    sending: tokio::sync::Mutex<()>,
    started: Once,
}

impl Exporter {
    pub(crate) fn new(url: reqwest::Url, settings: Settings, client: reqwest::Client) -> Self {
        let (queue, sending) = Default::default();
        Self { url, settings, client, queue, sending, started: Once::new() }
    }

    async fn send_queued(&self) {
        let _sending = self.sending.lock().await;
        let records = std::mem::take(&mut *self.queue.lock());
        for batch in records.chunks(self.settings.batch) {
            if let Err(error) = self.send(batch).await {
                return tracing::warn!("spans were dropped, because the collector did not take them: {error}");
            }
        }
    }

    /// Tries again after the failures that OTLP calls retryable.
    async fn send(&self, records: &[Arc<RequestRecord>]) -> Result<()> {
        let body = self.encode(records)?;
        let give_up = Instant::now() + RETRY_FOR;
        let mut backoff = FIRST_BACKOFF;
        loop {
            let request = self.client.post(self.url.clone()).timeout(self.settings.timeout);
            let mut request = request.headers(self.settings.headers.iter().cloned().collect());
            if self.settings.gzips {
                request = request.header(header::CONTENT_ENCODING, "gzip");
            }
            let sent = request.header(header::CONTENT_TYPE, "application/x-protobuf").body(body.clone()).send().await;
            let asked = sent.as_ref().ok().and_then(retry_after).unwrap_or_default();
            let Err(error) = sent.and_then(reqwest::Response::error_for_status) else { return Ok(()) };
            let is_retryable = error.status().is_none_or(|status| matches!(status.as_u16(), 429 | 502..=504));
            let pause = asked.min(RETRY_FOR).max(backoff.mul_f32(0.5 + fastrand::f32() / 2.0));
            if !is_retryable || Instant::now() + pause > give_up {
                return Err(Error::from(error));
            }
            sleep(pause).await;
            backoff *= 2;
        }
    }

    fn encode(&self, records: &[Arc<RequestRecord>]) -> Result<Bytes> {
        let spans = records.iter().filter_map(|record| Some(spans::of_request(record, record.trace?))).flatten();
        let message = proto::export(&self.settings.resource, spans);
        if !self.settings.gzips {
            return Ok(message.into());
        }
        let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        packer.write_all(&message)?;
        Ok(packer.finish()?.into())
    }
}

fn retry_after(response: &reqwest::Response) -> Option<Duration> {
    let text = response.headers().get(header::RETRY_AFTER)?.to_str().ok()?;
    let until_date = || {
        SystemTime::from(jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok()?)
            .duration_since(SystemTime::now())
            .ok()
    };
    text.parse().ok().map(Duration::from_secs).or_else(until_date)
}

#[async_trait]
impl Observer for Exporter {
    fn observe(&self, record: &Arc<RequestRecord>) {
        let mut queue = self.queue.lock();
        if queue.len() < self.settings.max_queued && record.trace.is_some_and(|trace| trace.is_sampled) {
            queue.push(record.clone());
        }
    }

    fn observe_nested(&self, record: &Arc<RequestRecord>) {
        self.observe(record);
    }

    fn start(self: Arc<Self>) {
        let exporter = self.clone();
        let send_until_unused = async move {
            // The last round, when no plan has it any more, sends what is left.
            let mut is_used = true;
            while is_used {
                sleep(exporter.settings.interval).await;
                is_used = Arc::strong_count(&exporter) > 1;
                exporter.send_queued().await;
            }
        };
        self.started.call_once(|| {
            tokio::spawn(send_until_unused);
        });
    }

    /// A collector that is down must not hold up the exit.
    async fn flush(&self) {
        _ = timeout(self.settings.timeout, self.send_queued()).await;
    }
}
