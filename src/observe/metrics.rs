//! Counters and histograms in Prometheus's text format. Labels hold only names from the config.

use std::{
    collections::{BTreeMap, VecDeque},
    fmt::{self, Write},
    sync::Arc,
    time::{Duration, SystemTime},
};

use super::{AdapterState, RequestRecord};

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
    pub(super) timing: Timing,
}

#[derive(Default)]
pub(super) struct Timing {
    counts: [u64; BUCKETS.len() + 1],
    total: Duration,
    /// When each of the last calls began, how long it took and whether it failed.
    pub(super) recent: VecDeque<(SystemTime, Duration, bool)>,
}

impl Metrics {
    pub(super) fn count(&mut self, record: &RequestRecord) {
        let merger = entry(&mut self.mergers, record.merger.as_ref().unwrap_or(&Arc::default()));
        *merger.by_status.entry(record.status).or_default() += 1;
        merger.timing.add(record.time, record.took, record.status >= 500);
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
            if adapter_record.was_called() {
                adapter.timing.add(
                    record.time,
                    adapter_record.end - adapter_record.start,
                    adapter_record.state == AdapterState::Failed,
                );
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
        describe(out, "tom_adapter_duration_seconds", "histogram", "Time that an adapter ran.")?;
        adapters().try_for_each(|(labels, adapter)| adapter.timing.write(out, "tom_adapter_duration_seconds", &labels))
    }
}

fn entry<'a, T: Default>(map: &'a mut BTreeMap<Arc<str>, T>, name: &Arc<str>) -> &'a mut T {
    map.entry(name.clone()).or_default()
}

impl Timing {
    fn add(&mut self, time: SystemTime, took: Duration, failed: bool) {
        let seconds = took.as_secs_f64();
        self.counts[BUCKETS.partition_point(|bound| *bound < seconds)] += 1;
        self.total += took;
        if self.recent.len() == RECENT_SAMPLES {
            self.recent.pop_front();
        }
        self.recent.push_back((time, took, failed));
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
