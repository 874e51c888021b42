//! What the daemon tells Prometheus. Labels hold fixed words only.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

type Label = [(&'static str, &'static str); 1];
pub type Seconds = Gauge<f64, AtomicU64>;

/// Metrics that differ in one label.
pub struct ByLabel<M> {
    name: &'static str,
    family: Family<Label, M, fn() -> M>,
}

impl<M: Clone> ByLabel<M> {
    pub fn of(&self, value: &'static str) -> M {
        self.family.get_or_create(&[(self.name, value)]).clone()
    }
}

pub struct Metrics {
    registry: Registry,
    pub ready: Gauge,
    pub leader: Gauge,
    pub problems: Gauge,
    pub changes: Counter,
    pub lag_bytes: Gauge,
    pub lag_seconds: Seconds,
    pub index_delay: Histogram,
    pub wal_retained: Gauge,
    pub slot_status: ByLabel<Gauge>,
    pub gaps: Counter,
    pub index_size: Gauge,
    pub scan_rows: Gauge,
    pub scan_progress: Seconds,
    pub requests: ByLabel<Gauge>,
    pub requests_ended: ByLabel<Counter>,
    pub awaiting_approval: Gauge,
    pub nearest_deadline: Seconds,
    pub deadlines_missed: Counter,
    pub oldest_unpurged: Seconds,
    pub cells_instantiated: Counter,
    pub cells_erased: Counter,
    pub phases: ByLabel<Histogram>,
    pub solver_runs: ByLabel<Counter>,
    pub solver_fallbacks: Counter,
    pub rebuilds: Counter,
    pub rebuilds_saved: Counter,
    pub live_graphs: Gauge,
    pub live_cells: Gauge,
    pub live_matches: Gauge,
    pub kafka_messages: ByLabel<Counter>,
    pub kafka_errors: ByLabel<Counter>,
    pub kafka_lag: Gauge,
    pub kafka_unrelayed: Gauge,
}

pub const STATES: [&str; 6] = ["pending", "done", "blocked", "not_found", "cancelled", "failed"];
pub const SLOT_STATUSES: [&str; 5] = ["reserved", "extended", "unreserved", "lost", "missing"];

fn seconds_histogram() -> Histogram {
    Histogram::new(exponential_buckets(0.0001, 2.0, 20))
}

fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
    registry.register(name, help, metric.clone());
    metric
}

fn plain<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    add(registry, name, help, M::default())
}

/// Every value is listed from the start, so that rates and alerts have a series to work on.
fn labelled<M: Clone>(
    registry: &mut Registry,
    name: &str,
    help: &str,
    label: &'static str,
    values: &[&'static str],
    make: fn() -> M,
) -> ByLabel<M>
where
    Family<Label, M, fn() -> M>: Metric,
{
    let metrics = ByLabel {
        name: label,
        family: add(registry, name, help, Family::new_with_constructor(make)),
    };
    for value in values {
        // Asking for a series creates it.
        metrics.of(value);
    }
    metrics
}

impl Metrics {
    pub fn new() -> Self {
        let mut registry = Registry::with_prefix("p2e2");
        let r = &mut registry;
        let phases = ["catch_up", "instantiate", "model", "solve", "check", "write"];
        let messages = [
            "change",
            "unreadable_change",
            "request",
            "dead_letter",
            "dropped_dead_letter",
            "event",
            "event_without_payload",
        ];
        Self {
            ready: plain(r, "ready", "Whether the index is loaded and following its source"),
            leader: plain(r, "leader", "Whether this daemon is the one that writes"),
            problems: plain(
                r,
                "problems",
                "Broken rules, failing rebuilds and other faults that status lists",
            ),
            changes: plain(r, "changes", "Row changes taken in"),
            lag_bytes: plain(r, "lag_bytes", "Log written and not yet indexed"),
            lag_seconds: plain(
                r,
                "lag_seconds",
                "How long ago the log stood where the index stands",
            ),
            index_delay: add(
                r,
                "index_delay_seconds",
                "Time from a commit to its stamps being readable",
                Histogram::new([0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0, 300.0]),
            ),
            wal_retained: plain(
                r,
                "wal_retained_bytes",
                "Log that the slot keeps the server from recycling",
            ),
            slot_status: labelled(
                r,
                "slot_status",
                "1 for the slot's present status",
                "status",
                &SLOT_STATUSES,
                Gauge::default,
            ),
            gaps: plain(r, "gaps", "Times that writes may have been missed"),
            index_size: plain(r, "index_size_bytes", "Size of the index on disk"),
            scan_rows: plain(r, "snapshot_rows", "Rows read by the latest snapshot or resync"),
            scan_progress: plain(
                r,
                "snapshot_progress_ratio",
                "Estimated share of the latest snapshot or resync that is done",
            ),
            requests: labelled(
                r,
                "requests",
                "Requests in the queue table",
                "state",
                &STATES,
                Gauge::default,
            ),
            requests_ended: labelled(
                r,
                "requests_ended",
                "Requests that this process ran",
                "state",
                &STATES[1..],
                Counter::default,
            ),
            awaiting_approval: plain(
                r,
                "awaiting_approval",
                "Pending requests that wait for a second person",
            ),
            nearest_deadline: plain(
                r,
                "nearest_deadline_seconds",
                "Time left for the most pressing pending request, negative once overdue",
            ),
            deadlines_missed: plain(
                r,
                "deadlines_missed",
                "Requests done after their grace period",
            ),
            oldest_unpurged: plain(
                r,
                "oldest_unpurged_seconds",
                "Age of the oldest erasure that no purge has served at [purge] level, or if that is off at rewrite",
            ),
            cells_instantiated: plain(
                r,
                "cells_instantiated",
                "Cells whose rules were evaluated for an erasure",
            ),
            cells_erased: plain(
                r,
                "cells_erased",
                "Cells nulled, replaced or deleted with their row",
            ),
            phases: labelled(
                r,
                "phase_seconds",
                "Time for each phase of an erasure",
                "phase",
                &phases,
                seconds_histogram,
            ),
            solver_runs: labelled(
                r,
                "solver_runs",
                "Batches by the method that solved them",
                "solver",
                &["ilp", "hypergraph", "greedy"],
                Counter::default,
            ),
            solver_fallbacks: plain(
                r,
                "solver_fallbacks",
                "Batches for which the integer program ran out of time",
            ),
            rebuilds: plain(r, "rebuilds", "Derived cells and views rebuilt"),
            rebuilds_saved: plain(
                r,
                "rebuilds_saved",
                "Rebuilds avoided because requests shared one",
            ),
            live_graphs: plain(
                r,
                "live_graphs",
                "Pending requests whose hypergraph is kept up to date",
            ),
            live_cells: plain(r, "live_graph_cells", "Cells in those hypergraphs"),
            live_matches: plain(
                r,
                "live_graph_matches",
                "Rows and instances kept in memory for live hypergraphs",
            ),
            kafka_messages: labelled(
                r,
                "kafka_messages",
                "Kafka messages read or written",
                "kind",
                &messages,
                Counter::default,
            ),
            kafka_errors: labelled(
                r,
                "kafka_errors",
                "Times that the brokers refused or failed p2e2",
                "topics",
                &["changes", "requests", "dead_letters", "events"],
                Counter::default,
            ),
            kafka_lag: plain(r, "kafka_lag_messages", "Change messages not yet read"),
            kafka_unrelayed: plain(r, "kafka_unrelayed_events", "Events not yet in their topic"),
            registry,
        }
    }

    pub fn observe(&self, phase: &'static str, time: Duration) {
        self.phases.of(phase).observe(time.as_secs_f64());
    }

    /// The classic text format, which every scraper and `promtool` read. It differs from the
    /// OpenMetrics that the library writes in naming a counter with its `_total`.
    pub fn render(&self) -> String {
        let mut text = String::new();
        let _ = prometheus_client::encoding::text::encode_registry(&mut text, &self.registry);
        let counters =
            text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"));
        let mut classic = text.clone();
        for name in counters {
            classic = classic.replace(&format!(" {name} "), &format!(" {name}_total "));
        }
        classic
    }
}
