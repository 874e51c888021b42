//! Carries out purges one at a time, and files those that the configuration calls for.

use std::sync::Arc;
use std::time::{Duration, Instant};

use deadpool_postgres::ClientWrapper;
use jiff::Timestamp;
use uuid::Uuid;

use super::{Daemon, forgetting};
use crate::config::{Purging, Within};
use crate::erase::Engine;
use crate::error::{Kind, Result};
use crate::ledger::encoding::storable;
use crate::ledger::purges::{self, Level, Purge, PurgeState, SCHEDULE};
use crate::ledger::residue::Times;
use crate::purge;
use crate::time::{self, Millis};

const POLL: Duration = Duration::from_secs(1);
const LOOK_FOR_CANCELLING: Duration = Duration::from_millis(200);
const TIDY_AGAIN_AFTER: Duration = Duration::from_secs(10);
/// Within the hours for purging, the pause between two purges doubles from the one to the other.
const FIRST_PAUSE: Millis = 2_000;
const LONGEST_PAUSE: Millis = 3_600_000;

pub async fn run(daemon: Arc<Daemon>, engine: Arc<Engine>) -> Result<()> {
    let mut schedule = Schedule { pause: FIRST_PAUSE };
    // The last term may have ended before it had tidied up.
    let last_rewrite =
        purges::last_ended(&*engine.services.pool.get().await?, Level::Rewrite).await?;
    let mut next_tidying = last_rewrite.map(|_| Instant::now());
    loop {
        if next_tidying.is_some_and(|time| Instant::now() >= time) {
            next_tidying = tidy(&engine).await;
        }
        match take_turn(&daemon, &engine, &mut schedule).await {
            Ok(Turn::Idle) => {}
            Ok(Turn::Filed) => continue,
            Ok(Turn::Purged(level)) => {
                if level == Level::Rewrite {
                    next_tidying = Some(Instant::now());
                }
                continue;
            }
            Err(error) if error.kind != Kind::Contention => return Err(error),
            Err(_) => {}
        }
        let _ = tokio::time::timeout(POLL, daemon.purge_filed.notified()).await;
    }
}

/// A purge that was cancelled, or got no lock, may have left pg_repack's objects. Returns when to
/// try again.
async fn tidy(engine: &Engine) -> Option<Instant> {
    let error = Box::pin(purge::leftovers::remove_all(engine)).await.err()?;
    tracing::warn!("{error}");
    error.is_passing().then(|| Instant::now() + TIDY_AGAIN_AFTER)
}

enum Turn {
    Idle,
    Filed,
    Purged(Level),
}

async fn take_turn(daemon: &Daemon, engine: &Engine, schedule: &mut Schedule) -> Result<Turn> {
    let client = engine.services.pool.get().await?;
    if let Some(purge) = purges::first_pending(&client).await? {
        drop(client);
        carry_out(engine, &purge).await?;
        return Ok(Turn::Purged(purge.level));
    }
    let settings = &daemon.config().purge;
    let Some(level) = settings.level else { return Ok(Turn::Idle) };
    let is_due = daemon.is_ready() && schedule.is_due(&client, settings, level).await?;
    if !is_due {
        return Ok(Turn::Idle);
    }
    purges::file(&client, level, SCHEDULE, SCHEDULE, None).await?;
    Ok(Turn::Filed)
}

struct Schedule {
    pause: Millis,
}

impl Schedule {
    async fn is_due(
        &mut self,
        client: &ClientWrapper,
        settings: &Purging,
        level: Level,
    ) -> Result<bool> {
        let times = Times::read(client).await?;
        let Some(oldest) = times.oldest_unpurged(level) else { return Ok(false) };
        let last = purges::last_ended(client, level).await?;
        let millis = |time: Option<Timestamp>| time.map_or(0, |time| time.as_millisecond());
        let last_start =
            millis(last.as_ref().and_then(|last| last.started_at.or(last.finished_at)));
        let rested = time::now() - millis(last.and_then(|last| last.finished_at));

        // What was passed over is not tried again at once.
        let has_new_erasures = millis(times.last) >= last_start;
        let is_rested = rested >= if has_new_erasures { FIRST_PAUSE } else { LONGEST_PAUSE };
        match &settings.within {
            Within::Period(period) => {
                let deadline = period.after(oldest.as_millisecond().max(last_start));
                Ok(is_rested && time::now() >= deadline - period.margin())
            }
            Within::Hours(hours) => {
                if rested >= 2 * LONGEST_PAUSE {
                    self.pause = FIRST_PAUSE;
                }
                let is_due = is_rested && rested >= self.pause && hours.contains(Timestamp::now());
                if is_due {
                    self.pause = (2 * self.pause).min(LONGEST_PAUSE);
                }
                Ok(is_due)
            }
        }
    }
}

async fn carry_out(engine: &Engine, purge: &Purge) -> Result<()> {
    let purge_id = purge.id;
    tracing::info!(%purge_id, "purging at level {}", purge.level);
    // The index has a schedule of its own.
    let own_state = async {
        if purge.source == SCHEDULE { Ok(false) } else { forgetting::forget(engine).await }
    };
    let result = tokio::select! {
        result = Box::pin(purge::run(engine, purge, Box::pin(own_state))) => result,
        cancelled = cancelled(engine, purge_id) => cancelled.map(|()| None),
    };
    match result {
        Ok(Some(Purge { outcome, .. })) => {
            let passed_over = outcome.passed_over.len();
            tracing::info!(%purge_id, through = outcome.through, passed_over, "purged");
        }
        Ok(None) => tracing::info!(%purge_id, "the purge was cancelled"),
        Err(error) if error.is_passing() => return Err(error),
        Err(error) => {
            tracing::error!(%purge_id, "the purge failed: {error}");
            let client = engine.services.pool.get().await?;
            let reason = storable(&client, &error.message).await?;
            purges::abandon(&client, purge_id, PurgeState::Failed, Some(&reason)).await?;
        }
    }
    Ok(())
}

async fn cancelled(engine: &Engine, id: Uuid) -> Result<()> {
    loop {
        tokio::time::sleep(LOOK_FOR_CANCELLING).await;
        match purges::get(&*engine.services.pool.get().await?, id).await {
            Ok(purge) if purge.state == PurgeState::Cancelled => return Ok(()),
            Err(error) if error.kind != Kind::Contention => return Err(error),
            _ => {}
        }
    }
}
