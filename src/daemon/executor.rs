//! Runs requests when they are due, in batches, one transaction at a time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use uuid::Uuid;

use super::Daemon;
use super::leader::Connection;
use super::timers::Timers;
use crate::erase::{self, Engine, Outcome};
use crate::error::{Kind, Result};
use crate::ledger::encoding::storable;
use crate::ledger::requests::{self, First, Queue, Ready};
use crate::ledger::{State, Verdict};
use crate::time::Millis;

/// Requests filed through SQL under Debezium, and new expiries, announce themselves in no other way.
const POLL: Duration = Duration::from_millis(200);

/// After this long, the queue and the timers are looked at again before more is tried.
const TURN: Duration = Duration::from_secs(5);
/// The same while expiries are due.
const TURN_IN_BACKLOG: Duration = Duration::from_millis(300);
/// Fresh requests go first, and could otherwise keep one that was postponed waiting for ever.
const POSTPONED_LEAD_EVERY: Duration = Duration::from_secs(2);
/// DDL can be undone before the model is compiled again, as with a table that comes and goes. If
/// it seems so more often than this, the erasure itself is the cause.
const MOST_UNDONE_CHANGES: usize = 3;

pub async fn run(daemon: Arc<Daemon>, engine: Arc<Engine>, leader: Arc<Connection>) -> Result<()> {
    engine.stream.catch_up(1).await?;
    let mut executor = Executor {
        daemon: &daemon,
        engine: &engine,
        leader: &leader,
        timers: Timers::default(),
        generation: 0,
        postponed_led: Instant::now(),
    };
    let mut offers = daemon.offers.receiver.lock().await;
    loop {
        let pause = match executor.take_turn().await {
            Ok(Some(millis)) => Duration::from_millis(millis.max(0).unsigned_abs()).min(POLL),
            Ok(None) => POLL,
            Err(error) if error.kind == Kind::Contention => POLL,
            Err(error) => return Err(error),
        };
        // Until the next turn it is free for offers. What has been filed came before them.
        let next_turn = tokio::time::Instant::now() + pause;
        while tokio::time::Instant::now() < next_turn {
            tokio::select! {
                biased;
                () = engine.stream.filed.notified() => break,
                Some(offer) = offers.recv() => offer.serve(&engine, &leader).await?,
                () = tokio::time::sleep_until(next_turn) => {}
            }
        }
    }
}

struct Executor<'a> {
    daemon: &'a Daemon,
    engine: &'a Engine,
    leader: &'a Connection,
    timers: Timers,
    /// The generation of the model for which blocked requests were last reconsidered.
    generation: u64,
    /// When the last turn ended in which postponed requests went first.
    postponed_led: Instant,
}

impl Executor<'_> {
    /// Runs what is due. Returns how long it is until more is, if anything is waiting.
    async fn take_turn(&mut self) -> Result<Option<Millis>> {
        let Self { daemon, engine, leader, .. } = *self;
        let model = engine.services.catalog.model();
        if model.generation != self.generation {
            requests::reconsider_blocked(leader).await?;
            self.generation = model.generation;
        }

        let next_timer = self.timers.tick(daemon, engine, leader, &model).await?;
        let settings = &engine.services.config().erasure;
        let is_their_turn = self.postponed_led.elapsed() >= POSTPONED_LEAD_EVERY;
        let first = if is_their_turn { First::LongestPostponed } else { First::LeastTried };
        let Queue { ready, more_in } =
            requests::ready(leader, settings.grace.margin(), settings.batch_size, first).await?;
        if ready.is_empty() {
            return Ok([more_in, next_timer].into_iter().flatten().min());
        }

        let is_backlog = next_timer == Some(0);
        let until = Instant::now() + if is_backlog { TURN_IN_BACKLOG } else { TURN };
        for batch in batches(&ready, settings.batch_size) {
            let has_waited = run_batch(daemon, engine, leader, batch.ids, until).await?;
            // Requests that have come in meanwhile go before others that may wait as long.
            if has_waited || Instant::now() >= until {
                break;
            }
        }
        if is_their_turn {
            self.postponed_led = Instant::now();
        }
        Ok(Some(0))
    }
}

/// Requests that can share a transaction.
struct Batch<'a> {
    group: &'a str,
    /// How many targets the requests have between them.
    targets: usize,
    ids: Vec<Uuid>,
}

/// Puts each request in the first batch of its group that has room, up to `size` targets.
fn batches(ready: &[Ready], size: usize) -> Vec<Batch<'_>> {
    let mut batches: Vec<Batch> = Vec::new();
    for request in ready {
        let with_room = batches
            .iter_mut()
            .find(|batch| batch.group == request.group && batch.targets + request.targets <= size);
        match with_room {
            Some(batch) => {
                batch.targets += request.targets;
                batch.ids.push(request.id);
            }
            None => batches.push(Batch {
                group: &request.group,
                targets: request.targets,
                ids: vec![request.id],
            }),
        }
    }
    batches
}

/// A batch that fails is halved until the requests at fault stand alone. What is left at `until`
/// is put off, and comes back in smaller batches. Returns whether a lock was waited for in vain.
async fn run_batch(
    daemon: &Daemon,
    engine: &Engine,
    leader: &Connection,
    batch: Vec<Uuid>,
    until: Instant,
) -> Result<bool> {
    let mut has_waited = false;
    let mut pending = vec![batch];
    let mut has_suspected_model = false;
    let mut undone_changes = 0;
    while let Some(mut ids) = pending.pop() {
        let generation = engine.services.catalog.model().generation;
        let outcome = erase::erase(engine, leader, &ids).await;
        daemon.ended.send_replace(());
        let error = match outcome {
            Ok(Outcome::Committed) => continue,
            // Those are no longer claimed.
            Ok(Outcome::AwaitsApproval) => {
                pending.extend((ids.len() > 1).then_some(ids));
                continue;
            }
            Ok(Outcome::HeldUp { requests: held_up, reason }) => {
                has_waited = true;
                requests::postpone(leader, &held_up, &reason).await?;
                ids.retain(|id| !held_up.contains(id));
                if !ids.is_empty() {
                    pending.push(ids);
                }
                continue;
            }
            Err(error) if error.kind == Kind::Unavailable => return Err(error),
            Err(error) => error,
        };

        has_waited |= error.kind == Kind::Contention;

        // Unnoticed DDL can show as any error but contention, so the first such error is a suspect too.
        let mut may_be_outdated = error.kind == Kind::SchemaChanged;
        if !may_be_outdated && error.kind != Kind::Contention && !has_suspected_model {
            has_suspected_model = true;
            may_be_outdated = true;
        }
        if may_be_outdated
            && engine.services.catalog.recompile(leader).await?.generation > generation
        {
            pending.push(ids);
        } else if error.kind == Kind::SchemaChanged && undone_changes < MOST_UNDONE_CHANGES {
            undone_changes += 1;
            pending.push(ids);
        } else if ids.len() > 1 && Instant::now() > until {
            pending.push(ids);
            let reason = format!("waiting to try again, as its batch failed: {error}");
            requests::postpone(leader, &pending.concat(), &reason).await?;
            break;
        } else if ids.len() > 1 {
            let later = ids.split_off(ids.len() / 2);
            pending.extend([later, ids]);
        } else if error.kind == Kind::Contention {
            tracing::info!(request_id = %ids[0], "will try again: {error}");
            requests::postpone(leader, &ids, &format!("waiting to try again: {error}")).await?;
        } else {
            let state = if matches!(error.kind, Kind::Refused | Kind::Config) {
                State::Blocked
            } else {
                State::Failed
            };
            let reason = storable(leader, &error.message).await?;
            erase::conclude(engine, leader, ids[0], Verdict::ended(state, reason)).await?;
            daemon.ended.send_replace(());
        }
    }
    Ok(has_waited)
}
