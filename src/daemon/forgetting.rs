//! Takes fingerprints that are past `remember_erased` out of the state folder's files.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::block_in_place;

use super::{Daemon, watcher};
use crate::erase::Engine;
use crate::error::{Kind, Result};
use crate::index::Compacted;
use crate::ledger::residue::Times;
use crate::time::{self, Millis};

const SHORTEST_INTERVAL: Millis = 5_000;
const LONGEST_INTERVAL: Millis = 86_400_000;
/// It takes no more than this share of the time, unless a purge asks for it.
const REST_FACTOR: u32 = 100;

pub async fn run(daemon: Arc<Daemon>, engine: Arc<Engine>) -> Result<()> {
    let remember = engine.services.config().state.remember_erased;
    let interval = (remember.millis() / 4).clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL);
    loop {
        let left = last_compaction(&engine)?.at + interval - time::now();
        tokio::time::sleep(Duration::from_millis(left.clamp(1000, interval).unsigned_abs())).await;
        if last_compaction(&engine)?.at + interval > time::now() || !daemon.is_ready() {
            continue;
        }
        let started = Instant::now();
        let problem = match forget(&engine).await {
            Err(error) if error.kind == Kind::Unavailable => return Err(error),
            result => result.err().filter(|error| !error.is_passing()),
        };
        let problem =
            problem.map(|error| format!("old fingerprints stay in the state folder: {error}"));
        daemon.set_problem("forgetting", problem);
        let rest = started.elapsed() * REST_FACTOR;
        tokio::time::sleep(rest.min(Duration::from_millis(LONGEST_INTERVAL.unsigned_abs()))).await;
    }
}

fn last_compaction(engine: &Engine) -> Result<Compacted> {
    let index = &engine.services.index;
    if let Some(compacted) = index.compacted()? {
        return Ok(compacted);
    }
    let never = Compacted { at: time::now(), clean_before: 0 };
    index.note_compacted(never)?;
    Ok(never)
}

/// Returns whether there was anything to take out.
pub async fn forget(engine: &Engine) -> Result<bool> {
    let _alone = engine.compacting.lock().await;
    let index = &engine.services.index;
    let now = time::now();
    let forgotten_before = now - engine.services.config().state.remember_erased.millis();
    let clean_before = last_compaction(engine)?.clean_before;
    let Times { first, last, .. } = Times::read(&*engine.services.pool.get().await?).await?;
    let is_owed = first.is_some_and(|first| first.as_millisecond() <= forgotten_before)
        && last.is_some_and(|last| last.as_millisecond() >= clean_before);
    if !is_owed {
        return Ok(false);
    }

    // The rows' own records, and those that requests have pinned, hold the fingerprints too.
    engine.stream.catch_up(1).await?;
    watcher::unpin_ended_requests(engine, &*engine.services.pool.get().await?).await?;
    drop(engine.remembering.lock().await);
    let mut compaction = block_in_place(|| {
        index.forget_erased_before(now)?;
        index.begin_compaction()
    })?;
    while block_in_place(|| compaction.copy_some())? {
        // The daemon may have been asked to stop.
        tokio::task::yield_now().await;
    }
    block_in_place(|| compaction.finish())?;

    // An erasure is timed before it commits, and remembered after. Months can be longer, too.
    let remember = engine.services.config().state.remember_erased;
    let doubt = remember.millis() / 10 + 1000;
    index.note_compacted(Compacted { at: now, clean_before: forgotten_before - doubt })?;
    tracing::info!(
        "rewrote the index's files, without the fingerprints that are past remember_erased"
    );
    Ok(true)
}
