//! What the admin listener shows: metrics, and a ring of the latest requests.
#![cfg_attr(not(feature = "console"), allow(dead_code))]

use std::{collections::VecDeque, sync::Arc, time::Duration};

use parking_lot::Mutex;
use serde::Serialize;

use super::{
    Observer, RequestRecord,
    metrics::{Metrics, Sample},
    record::millis,
};

const MAX_RECORDS: usize = 500;
const WINDOW: Duration = Duration::from_secs(60);

pub(crate) struct Dashboard {
    figures: Mutex<Figures>,
    /// Tells its serial numbers from those of an earlier process, or of another instance.
    mark: u32,
}

impl Default for Dashboard {
    fn default() -> Self {
        Self { figures: Mutex::default(), mark: fastrand::u32(..) }
    }
}

#[derive(Default)]
struct Figures {
    metrics: Metrics,
    /// Each with its serial number, oldest first.
    records: VecDeque<(u64, Arc<RequestRecord>)>,
    recorded: u64,
}

/// Figures over the last minute, or over the last 512 calls if those took less.
#[derive(Default, Serialize)]
pub(crate) struct Summary {
    pub(crate) total: u64,
    per_second: f64,
    error_ratio: f64,
    p50_ms: Option<f64>,
    p95_ms: Option<f64>,
    p99_ms: Option<f64>,
}

impl Observer for Dashboard {
    fn observe_nested(&self, record: &Arc<RequestRecord>) {
        self.figures.lock().metrics.count(record);
    }

    fn observe(&self, record: &Arc<RequestRecord>) {
        let mut figures = self.figures.lock();
        figures.metrics.count(record);
        if cfg!(feature = "console") {
            figures.recorded += 1;
            let serial = figures.recorded;
            let oldest = if figures.records.len() == MAX_RECORDS { figures.records.pop_front() } else { None };
            figures.records.push_back((serial, record.clone()));
            // The oldest is freed outside the lock.
            drop(figures);
            drop(oldest);
        }
    }
}

impl Dashboard {
    pub(crate) fn write_metrics(&self, out: &mut String) -> std::fmt::Result {
        self.figures.lock().metrics.write(out)
    }

    /// Forgets the mergers and adapters that a reload has removed.
    pub(crate) fn retain(&self, has_merger: impl Fn(&str) -> bool, has_adapter: impl Fn(&str) -> bool) {
        self.figures.lock().metrics.mergers.retain(|name, merger| {
            merger.adapters.retain(|name, _| has_adapter(name));
            name.is_empty() || has_merger(name)
        });
    }

    /// Names one request for good. No request's id can be mistaken for it, since none has a `~`.
    pub(crate) fn link(&self, serial: u64) -> String {
        format!("{serial}~{:08x}", self.mark)
    }

    /// Newest first.
    pub(crate) fn records(&self) -> Vec<(u64, Arc<RequestRecord>)> {
        self.figures.lock().records.iter().rev().cloned().collect()
    }

    pub(crate) fn summary(&self, merger: &str, adapter: Option<&str>) -> Summary {
        let figures = self.figures.lock();
        let timing = figures.metrics.mergers.get(merger).and_then(|merger| match adapter {
            Some(name) => merger.adapters.get(name).map(|adapter| &adapter.timing),
            None => Some(&merger.timing),
        });
        let Some(timing) = timing else { return Summary::default() };
        let total = timing.count();
        let samples = Vec::from(timing.recent.clone());
        drop(figures);
        Summary::new(total, samples)
    }
}

impl Summary {
    fn new(total: u64, mut samples: Vec<Sample>) -> Self {
        let age = |sample: &Sample| sample.began.elapsed().unwrap_or_default();
        let span = match samples.first() {
            Some(oldest) if total > samples.len() as u64 => age(oldest).min(WINDOW),
            _ => WINDOW,
        };
        samples.retain(|sample| age(sample) < WINDOW);
        samples.sort_unstable_by_key(|sample| sample.took);
        let percentile = |rank: usize| {
            let place = (samples.len() * rank).div_ceil(100).checked_sub(1)?;
            Some(millis(samples[place].took))
        };
        let tries: usize = samples.iter().map(|sample| sample.tries).sum();
        let failures: usize = samples.iter().map(|sample| sample.failures).sum();
        Self {
            total,
            per_second: samples.len() as f64 / span.as_secs_f64().max(1e-3),
            error_ratio: failures as f64 / tries.max(1) as f64,
            p50_ms: percentile(50),
            p95_ms: percentile(95),
            p99_ms: percentile(99),
        }
    }
}
