//! The figures of `docs/performance.md` and `docs/experiments.md`, from the release binary on a private PostgreSQL with
//! `fsync` on. Arguments choose benchmarks by name; the output is Markdown.

mod advice;
mod baselines;
mod datasets;
mod erasure;
mod ingest;
mod paper;
mod plot;
mod purge;
mod retention;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/integration/support/mod.rs"]
mod support;
mod tpch;
mod tracing;

use std::sync::{Arc, LazyLock};
use std::time::Instant;

use p2e2_postgres::PrivateServer;
use support::World;

static SERVER: LazyLock<Arc<PrivateServer>> = LazyLock::new(|| {
    support::private_server(
        "fsync = on\nshared_buffers = 2GB\nmax_wal_size = 8GB\ncheckpoint_timeout = 1h",
    )
});

const BENCHMARKS: &[(&str, fn())] = &[
    ("drain", ingest::drain_integer_keys),
    ("drain-uuid", ingest::drain_uuid_keys),
    ("load", ingest::load),
    ("load-10m", ingest::large_load),
    ("transaction", ingest::large_transaction),
    ("latency", ingest::latency),
    ("pgbench", ingest::cost_to_the_application),
    ("erasure", erasure::beside_one_statement),
    ("retention", retention::in_bulk),
    ("purge", purge::waits_of_the_application),
    ("scale", erasure::large_plans),
    ("trace", tracing::trace),
    ("advice", advice::on_many_tables),
    ("paper", paper::experiments),
];

fn main() {
    let wanted: Vec<String> =
        std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let names = Vec::from_iter(BENCHMARKS.iter().map(|(name, _)| *name));
    assert!(
        wanted.iter().all(|name| names.contains(&name.as_str())),
        "the benchmarks are {}",
        names.join(", ")
    );
    for (name, run) in BENCHMARKS
        .iter()
        .filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|wanted| wanted == name))
    {
        println!("\n## {name}\n");
        run();
    }
}

fn world(schema: &str) -> World {
    World::on(SERVER.clone(), schema)
}

fn seconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let values: Vec<f64> = values.into_iter().collect();
    values.iter().sum::<f64>() / values.len() as f64
}

/// The median of each measure over `runs` runs.
fn medians<const N: usize>(runs: usize, run: impl FnMut(usize) -> [f64; N]) -> [f64; N] {
    let results: Vec<[f64; N]> = (0..runs).map(run).collect();
    std::array::from_fn(|measure| median(results.iter().map(|result| result[measure])))
}
