//! What every transaction that changes users' data runs under: no hold changes meanwhile, and it
//! gives way to the application.
//!
//! In a deadlock PostgreSQL cancels whoever has waited `deadlock_timeout` first. `lock_timeout`
//! bounds one wait, but a statement or a trigger can make many. So a second connection watches,
//! and cancels the transaction once it is part of a cycle, or has waited too long in all.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use deadpool_postgres::ClientWrapper;
use futures_util::future::try_join;

use super::Engine;
use crate::error::{Error, Kind, Result};
use crate::follow::OWN_TRANSACTION;
use crate::ledger::{HOLDS_LOCK, LOCK_SPACE};

const LOOK_EVERY: Duration = Duration::from_millis(20);
/// The share of `deadlock_timeout` that all waits together may take.
const WAITING_SHARE: f64 = 0.7;

/// Begins a transaction, runs `work`, and rolls back if that fails. `work` must commit.
pub async fn guarded<T>(
    engine: &Engine,
    leader: &ClientWrapper,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    guarded_in(engine, leader, engine.leader_process, work).await
}

/// The same on any connection, whose server process is `process`. `work` must end the transaction.
pub async fn guarded_in<T>(
    engine: &Engine,
    client: &ClientWrapper,
    process: i32,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    // Debezium would copy the signature to a topic, so there the transaction is known by its id.
    let signature = match engine.services.config().debezium() {
        Some(_) => String::new(),
        None => engine.services.index.fingerprinter.signature(),
    };
    let begin = format!(
        "BEGIN; SELECT pg_advisory_xact_lock_shared({LOCK_SPACE}, {HOLDS_LOCK}), pg_logical_emit_message(true, '{OWN_TRANSACTION}', '{signature}')"
    );
    let beginning = async { Ok(client.batch_execute(&begin).await?) };
    let working = async {
        if engine.services.config().debezium().is_some() {
            let xid = client.query_typed_one("SELECT pg_current_xact_id()::xid::text::oid", &[]);
            engine.services.index.own_commits.expect(xid.await?.get(0));
        }
        work.await
    };
    // The first statement of the work goes out behind it, without a wait for its answer.
    let transaction = async { Ok::<_, Error>(try_join(beginning, working).await?.1) };
    let has_cancelled = AtomicBool::new(false);
    let result = tokio::select! {
        biased;
        result = transaction => result,
        never = watch(engine, process, &has_cancelled) => match never {},
    };
    let Err(error) = result else { return result };
    // A cancellation that comes late can hit the rollback itself.
    if client.batch_execute("ROLLBACK").await.is_err() {
        client.batch_execute("ROLLBACK").await?;
    }
    if has_cancelled.load(Ordering::Relaxed) && error.kind != Kind::Unavailable {
        return Err(Kind::Contention.error("it gave way to transactions that hold its locks"));
    }
    Err(error)
}

async fn watch(
    engine: &Engine,
    process: i32,
    has_cancelled: &AtomicBool,
) -> std::convert::Infallible {
    let mut waited = Duration::ZERO;
    loop {
        let since = Instant::now();
        tokio::time::sleep(LOOK_EVERY).await;
        // If looking fails, `lock_timeout` still bounds each wait.
        let Ok(Some(wait)) = current_wait(engine, process).await else { continue };
        waited += since.elapsed();
        if wait.is_in_cycle || waited > wait.deadlock_timeout.mul_f64(WAITING_SHARE) {
            has_cancelled.store(true, Ordering::Relaxed);
            let _ = cancel(engine, process, &wait).await;
        }
    }
}

struct Wait {
    is_in_cycle: bool,
    deadlock_timeout: Duration,
    transaction_start: jiff::Timestamp,
}

async fn current_wait(engine: &Engine, process: i32) -> Result<Option<Wait>> {
    let select = "
        SELECT xact_start, extract(epoch FROM current_setting('deadlock_timeout')::interval)::float8 AS timeout,
               EXISTS (WITH RECURSIVE blocker(pid) AS (
                           SELECT unnest(pg_blocking_pids($1)) UNION SELECT unnest(pg_blocking_pids(pid)) FROM blocker)
                       SELECT FROM blocker WHERE pid = $1) AS is_in_cycle
        FROM pg_stat_get_activity($1) WHERE wait_event_type = 'Lock' AND xact_start IS NOT NULL";
    let client = engine.services.pool.get().await?;
    let select = client.prepare_cached(select).await?;
    let row = client.query_opt(&select, &[&process]).await?;
    Ok(row.map(|row| Wait {
        is_in_cycle: row.get("is_in_cycle"),
        deadlock_timeout: Duration::from_secs_f64(row.get("timeout")),
        transaction_start: row.get("xact_start"),
    }))
}

async fn cancel(engine: &Engine, process: i32, wait: &Wait) -> Result<()> {
    let cancel = "SELECT pg_cancel_backend(pid) FROM pg_stat_get_activity($1)
                  WHERE wait_event_type = 'Lock' AND xact_start = $2";
    let client = engine.services.pool.get().await?;
    client.execute(cancel, &[&process, &wait.transaction_start]).await?;
    Ok(())
}
