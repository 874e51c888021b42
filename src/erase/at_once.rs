//! Runs a request that has not been filed, and files it as done in the same transaction.
//!
//! That saves the commit that would store it, and the update that would end it. Nobody has been
//! told of it yet, so if it comes to anything but `done`, it leaves no trace and its caller files it
//! as usual.

use std::sync::Arc;

use deadpool_postgres::ClientWrapper;
use foldhash::HashSet;
use futures_util::future::try_join;

use super::guard::guarded;
use super::settle::{Settled, Settling};
use super::transaction::Committed;
use super::{Engine, transaction};
use crate::catalog::{Model, Table};
use crate::error::{Kind, Result};
use crate::follow::Barrier;
use crate::ledger::requests::Job;
use crate::ledger::{Answer, Filing, Location, State};

/// A person's request must be in the queue before it waits for anything.
const WAIT_FOR_NOTHING: &str = "SET LOCAL lock_timeout = '5ms'";
/// PostgreSQL would plan most queries anew for a few keys, which takes longer than running them.
const PLAN_ONCE: &str = "SET LOCAL plan_cache_mode = force_generic_plan";
const FEW_TARGETS: usize = 10;

/// What a round of expiries has come to.
pub enum Round {
    /// With its barrier, if that may serve the next round too.
    Done(Option<Barrier>),
    /// Its expiries have gone already, or are no longer due.
    NothingToDo,
    /// Nothing has changed, because of these targets if any are known.
    Declined(HashSet<Location>),
    /// The same, after waiting in vain for the rows of these targets.
    HeldUp(HashSet<Location>),
}

/// Runs a person's request, unless anything is in its way. `barrier` must be from after it was
/// made. After an error, it may have committed or not.
pub async fn request(
    engine: &Engine,
    leader: &ClientWrapper,
    mut job: Job,
    barrier: Barrier,
    deliver: impl FnOnce(Answer),
) -> Result<()> {
    let model = model_for(engine, &mut job, &barrier)?;
    let session = engine.session(leader, &model);
    let mut settling = Settling::new(engine, &session, barrier);
    settling.is_hasty = true;
    let work = async {
        let limiting = async { Ok(leader.batch_execute(&hasty_settings(&model, &job)).await?) };
        let ((), Settled { mut planned, changes }) =
            try_join(limiting, settling.settle(std::slice::from_ref(&job))).await?;
        let verdict = &planned.requests[0].verdict;
        let has_lost_rows = verdict.missing.len() > job.missing.as_ref().map_or(0, Vec::len);
        if verdict.state != State::Planned || has_lost_rows {
            return Ok(leader.batch_execute("ROLLBACK").await?);
        }
        let Committed { finished_at, fingerprints } =
            transaction::commit(engine, &session, &mut settling, &mut planned, changes).await?;
        let filed = job.filed.as_ref();
        deliver(Answer {
            id: filed.map(|filed| filed.id),
            verdict: planned.requests.remove(0).verdict,
            targets: job.targets.clone(),
            filing: filed.map(|filed| Filing { finished_at, ..filed.filing.clone() }),
            residue: None,
        });
        // The caller's task runs on this thread, and need not wait while a large plan is freed.
        tokio::task::yield_now().await;
        fingerprints.remember();
        Ok(())
    };
    guarded(engine, leader, Box::pin(work)).await
}

/// Runs a round of expiries. After an error, it may have committed or not.
pub async fn round(
    engine: &Engine,
    leader: &ClientWrapper,
    mut job: Job,
    barrier: Barrier,
) -> Result<Round> {
    let model = model_for(engine, &mut job, &barrier)?;
    let session = engine.session(leader, &model);
    let mut settling = Settling::new(engine, &session, barrier);
    let work = async {
        let Settled { mut planned, changes } = settling.settle(std::slice::from_ref(&job)).await?;
        let verdict = &planned.requests[0].verdict;
        let refusal = if verdict.state == State::Blocked {
            Round::Declined(planned.blocked_targets())
        } else if verdict.steps.is_empty() && verdict.deferred.is_empty() {
            Round::NothingToDo
        } else {
            let committing =
                transaction::commit(engine, &session, &mut settling, &mut planned, changes);
            committing.await?.fingerprints.remember();
            return Ok(Round::Done(settling.has_stood_alone.then(|| settling.barrier.clone())));
        };
        leader.batch_execute("ROLLBACK").await?;
        Ok(refusal)
    };
    match guarded(engine, leader, Box::pin(work)).await {
        Err(error) if error.kind == Kind::Contention && !settling.held_up.targets.is_empty() => {
            Ok(Round::HeldUp(settling.held_up.targets))
        }
        round => round,
    }
}

/// The model for which the barrier holds. The job counts as made at that barrier.
fn model_for(engine: &Engine, job: &mut Job, barrier: &Barrier) -> Result<Arc<Model>> {
    let model = engine.services.catalog.model();
    if barrier.generation != model.generation {
        return Err(Kind::Contention.error("the schema has just changed"));
    }
    if let Some(filed) = &mut job.filed {
        filed.moment = barrier.position;
    }
    Ok(model)
}

/// One plan for all keys would lock every partition, and would also bind the queries of triggers.
fn hasty_settings(model: &Model, job: &Job) -> String {
    let is_plain = |table: &Table| !table.is_partitioned() && table.facts.triggers.is_empty();
    if job.targets.len() <= FEW_TARGETS && model.tables.iter().all(is_plain) {
        format!("{WAIT_FOR_NOTHING}; {PLAN_ONCE}")
    } else {
        WAIT_FOR_NOTHING.to_owned()
    }
}
