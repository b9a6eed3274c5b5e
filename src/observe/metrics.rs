//! Counters and histograms in Prometheus's text format. Labels hold only names from the config.

use std::{
    collections::{BTreeMap, VecDeque},
    fmt::{self, Write},
    sync::Arc,
    time::{Duration, SystemTime},
};

use super::{AdapterRecord, AdapterState, RequestRecord};

const BUCKETS: [f64; 14] = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];
const RECENT_SAMPLES: usize = 512;

#[derive(Default)]
pub(super) struct Metrics {
    /// Requests that no merger took are under the empty name.
    pub(super) mergers: BTreeMap<Arc<str>, MergerMetrics>,
}

#[derive(Default)]
pub(super) struct MergerMetrics {
    by_status: BTreeMap<u16, u64>,
    pub(super) timing: Timing,
    pub(super) adapters: BTreeMap<Arc<str>, AdapterMetrics>,
}

#[derive(Default)]
pub(super) struct AdapterMetrics {
    by_state: [u64; 5],
    by_call_kind: [u64; 8],
    /// Those that failed, and those that worked.
    undos: [u64; 2],
    /// The same, for the items of its `for_each`.
    items: [u64; 2],
    pub(super) timing: Timing,
}

#[derive(Default)]
pub(super) struct Timing {
    counts: [u64; BUCKETS.len() + 1],
    total: Duration,
    pub(super) recent: VecDeque<Sample>,
}

/// One request, or one run of an adapter.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub(super) began: SystemTime,
    pub(super) took: Duration,
    /// Under `for_each` each item counts, and otherwise there is one.
    pub(super) tries: usize,
    pub(super) failures: usize,
}

impl Sample {
    fn of_request(record: &RequestRecord) -> Self {
        Self { began: record.time, took: record.took, tries: 1, failures: usize::from(record.status >= 500) }
    }

    fn of_adapter(began: SystemTime, adapter: &AdapterRecord) -> Self {
        let took = adapter.end - adapter.start;
        let has_failed = adapter.state == AdapterState::Failed;
        match &adapter.items {
            // A list can also fail as a whole, as when it is too large.
            Some(items) if items.failed > 0 || !has_failed => {
                Self { began, took, tries: items.called(), failures: items.failed }
            }
            _ => Self { began, took, tries: 1, failures: usize::from(has_failed) },
        }
    }
}

impl Metrics {
    pub(super) fn count(&mut self, record: &RequestRecord) {
        let merger = entry(&mut self.mergers, record.merger.as_ref().unwrap_or(&Arc::default()));
        *merger.by_status.entry(record.status).or_default() += 1;
        merger.timing.add(Sample::of_request(record));
        for adapter_record in &record.adapters {
            let adapter = entry(&mut merger.adapters, &adapter_record.name);
            adapter.by_state[adapter_record.state as usize] += 1;
            for call in &adapter_record.calls {
                adapter.by_call_kind[call.kind as usize] += 1;
            }
            for (kind, count) in &adapter_record.unlisted_calls {
                adapter.by_call_kind[*kind as usize] += *count as u64;
            }
            if let Some(worked) = &adapter_record.undone {
                adapter.undos[usize::from(*worked)] += 1;
            }
            if let Some(items) = &adapter_record.items {
                adapter.items[0] += items.failed as u64;
                adapter.items[1] += items.called().saturating_sub(items.failed) as u64;
            }
            if adapter_record.was_called() {
                adapter.timing.add(Sample::of_adapter(record.time, adapter_record));
            }
        }
    }

    pub(super) fn write(&self, out: &mut String) -> fmt::Result {
        let mergers =
            || self.mergers.iter().map(|(name, merger)| (format!("merger=\"{}\"", escape_label(name)), merger));
        let adapters = || {
            mergers().flat_map(|(labels, merger)| {
                merger
                    .adapters
                    .iter()
                    .map(move |(name, adapter)| (format!("{labels},adapter=\"{}\"", escape_label(name)), adapter))
            })
        };
        describe(out, "tom_requests_total", "counter", "Requests answered.")?;
        for (labels, merger) in mergers() {
            merger.by_status.iter().try_for_each(|(status, count)| {
                writeln!(out, "tom_requests_total{{{labels},status=\"{status}\"}} {count}")
            })?;
        }
        describe(out, "tom_request_duration_seconds", "histogram", "Time until the reply began.")?;
        mergers().try_for_each(|(labels, merger)| merger.timing.write(out, "tom_request_duration_seconds", &labels))?;
        describe(out, "tom_adapter_runs_total", "counter", "Adapters that matched a request, by how they ended.")?;
        for (labels, adapter) in adapters() {
            for (outcome, count) in ["ok", "failed", "cancelled", "blocked", "skipped"].iter().zip(adapter.by_state) {
                writeln!(out, "tom_adapter_runs_total{{{labels},outcome=\"{outcome}\"}} {count}")?;
            }
        }
        describe(out, "tom_adapter_calls_total", "counter", "Calls to upstreams, and answers from the cache.")?;
        for (labels, adapter) in adapters() {
            let kinds = ["call", "retry", "hedge", "failover", "cached", "shared", "stale", "undo"]
                .iter()
                .zip(adapter.by_call_kind);
            for (kind, count) in kinds.filter(|(_, count)| *count > 0) {
                writeln!(out, "tom_adapter_calls_total{{{labels},kind=\"{kind}\"}} {count}")?;
            }
        }
        describe(out, "tom_adapter_undos_total", "counter", "Adapters whose writes were due to be undone.")?;
        for (labels, adapter) in adapters().filter(|(_, adapter)| adapter.undos != [0, 0]) {
            for (outcome, count) in ["failed", "ok"].iter().zip(adapter.undos) {
                writeln!(out, "tom_adapter_undos_total{{{labels},outcome=\"{outcome}\"}} {count}")?;
            }
        }
        describe(out, "tom_adapter_items_total", "counter", "Items of a for_each that were called for.")?;
        for (labels, adapter) in adapters().filter(|(_, adapter)| adapter.items != [0, 0]) {
            for (outcome, count) in ["failed", "ok"].iter().zip(adapter.items) {
                writeln!(out, "tom_adapter_items_total{{{labels},outcome=\"{outcome}\"}} {count}")?;
            }
        }
        describe(out, "tom_adapter_duration_seconds", "histogram", "Time that an adapter ran.")?;
        adapters().try_for_each(|(labels, adapter)| adapter.timing.write(out, "tom_adapter_duration_seconds", &labels))
    }
}

fn entry<'a, T: Default>(map: &'a mut BTreeMap<Arc<str>, T>, name: &Arc<str>) -> &'a mut T {
    map.entry(name.clone()).or_default()
}

impl Timing {
    fn add(&mut self, sample: Sample) {
        let seconds = sample.took.as_secs_f64();
        self.counts[BUCKETS.partition_point(|bound| *bound < seconds)] += 1;
        self.total += sample.took;
        if self.recent.len() == RECENT_SAMPLES {
            self.recent.pop_front();
        }
        self.recent.push_back(sample);
    }

    pub(super) fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    fn write(&self, out: &mut String, name: &str, labels: &str) -> fmt::Result {
        let mut below = 0;
        for (bound, count) in BUCKETS.iter().map(f64::to_string).chain(["+Inf".into()]).zip(self.counts) {
            below += count;
            writeln!(out, "{name}_bucket{{{labels},le=\"{bound}\"}} {below}")?;
        }
        writeln!(out, "{name}_sum{{{labels}}} {}\n{name}_count{{{labels}}} {}", self.total.as_secs_f64(), self.count())
    }
}

pub(crate) fn describe(out: &mut String, name: &str, kind: &str, help: &str) -> fmt::Result {
    writeln!(out, "# HELP {name} {help}\n# TYPE {name} {kind}")
}

pub(crate) fn escape_label(value: &str) -> String {
    value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n")
}
