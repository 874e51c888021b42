//! Runs a request that has not been filed, and files it as done in the same transaction.
//!
//! That saves the commit that would store it, and the update that would end it. Nobody has been
//! told of it yet, so if it comes to anything but `done`, it leaves no trace and its caller files it
//! as usual.

use deadpool_postgres::ClientWrapper;
use foldhash::HashSet;
use futures_util::future::try_join;

use super::guard::guarded;
use super::settle::{Settled, Settling};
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

pub enum Attempt {
    Done(Box<Answer>),
    /// Its expiries have gone already, or are no longer due.
    NothingToDo,
    /// Nothing has changed, because of these targets if any are known.
    Declined(HashSet<Location>),
    /// The same, after waiting in vain for the rows of these targets.
    HeldUp(HashSet<Location>),
}

/// `barrier` must be from after the request was made. After an error, it may have committed or not.
pub async fn attempt(
    engine: &Engine,
    leader: &ClientWrapper,
    mut job: Job,
    barrier: Barrier,
) -> Result<Attempt> {
    let model = engine.services.catalog.model();
    if barrier.generation != model.generation {
        return Err(Kind::Contention.error("the schema has just changed"));
    }
    let is_hasty = job.filed.as_ref().is_some_and(|filed| filed.filing.is_from_a_user());
    if let Some(filed) = &mut job.filed {
        filed.moment = barrier.position;
    }

    let session = engine.session(leader, &model);
    let mut settling = Settling::new(engine, &session, barrier);
    settling.is_hasty = is_hasty;
    let work = async {
        let limiting = async {
            if is_hasty {
                leader.batch_execute(&hasty_settings(&model, &job)).await?;
            }
            Ok(())
        };
        let ((), Settled { planned, changes }) =
            try_join(limiting, settling.settle(std::slice::from_ref(&job))).await?;
        let verdict = &planned.requests[0].verdict;
        let has_work = !verdict.steps.is_empty() || !verdict.deferred.is_empty();
        let has_lost_rows = verdict.missing.len() > job.missing.as_ref().map_or(0, Vec::len);
        let is_refused = is_hasty && (verdict.state != State::Planned || has_lost_rows);
        if is_refused || verdict.state == State::Blocked {
            leader.batch_execute("ROLLBACK").await?;
            return Ok(Attempt::Declined(planned.blocked_targets()));
        }
        if !is_hasty && !has_work {
            leader.batch_execute("ROLLBACK").await?;
            return Ok(Attempt::NothingToDo);
        }
        let mut ended =
            transaction::commit(engine, &session, &mut settling, planned, changes).await?;
        let filed = job.filed.as_ref();
        Ok(Attempt::Done(Box::new(Answer {
            id: filed.map(|filed| filed.id),
            verdict: ended.verdicts.remove(0),
            targets: job.targets.clone(),
            filing: filed.map(|filed| Filing { finished_at: ended.time, ..filed.filing.clone() }),
        })))
    };
    match guarded(engine, leader, Box::pin(work)).await {
        Err(error) if error.kind == Kind::Contention && !settling.held_up_targets.is_empty() => {
            Ok(Attempt::HeldUp(settling.held_up_targets))
        }
        attempt => attempt,
    }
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
