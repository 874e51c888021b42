//! The erasure transaction.
//!
//! It starts from a barrier: a marker in the log which the index has passed, so that every earlier
//! write has its stamp. It then settles on a plan whose rows are locked, writes it, and commits
//! that together with the requests' states, events and receipts.

use std::time::Instant;

use deadpool_postgres::ClientWrapper;
use futures_util::future::try_join;
use uuid::Uuid;

use super::changes::Changes;
use super::end_state::Written;
use super::fingerprints::ErasedFingerprints;
use super::guard::guarded;
use super::pipeline::followed_by;
use super::planning::{Planned, PlannedRequest};
use super::settle::{Settled, Settling};
use super::{Engine, end_state, rebuild, record, watching, write};
use crate::catalog::{LocationRef, Model};
use crate::error::{Kind, Result};
use crate::failpoint;
use crate::follow::Barrier;
use crate::index::Rebuilt;
use crate::instantiate::Session;
use crate::ledger::requests;
use crate::ledger::{Location, State, Verdict, receipts};

pub enum Outcome {
    /// Every request has ended or is blocked.
    Committed,
    /// Nothing has changed, because these requests need rows that others keep locked.
    HeldUp { requests: Vec<Uuid>, reason: String },
    /// Nothing has changed, and some of the requests now await approval.
    AwaitsApproval,
}

/// Runs these requests as one batch. After an error, they are either all as they were or all ended.
pub async fn erase(engine: &Engine, leader: &ClientWrapper, ids: &[Uuid]) -> Result<Outcome> {
    let model = engine.services.catalog.model();
    let barrier = catch_up(engine, &model).await?;
    let session = engine.session(leader, &model);
    let mut settling = Settling::new(engine, &session, barrier);
    // Each layer around so large a future would otherwise copy it on the stack.
    let work = Box::pin(settle_and_commit(engine, &session, &mut settling, ids));
    match guarded(engine, leader, work).await {
        Ok(()) => Ok(Outcome::Committed),
        Err(error) if error.kind == Kind::Refused && !settling.unapproved.is_empty() => {
            for unapproved in &settling.unapproved {
                unapproved.store(leader).await?;
            }
            Ok(Outcome::AwaitsApproval)
        }
        Err(error) if error.kind == Kind::Contention && !settling.held_up.requests.is_empty() => {
            let row = LocationRef { row: settling.locks.busy.swap_remove(0), column: None };
            let example = Location::of(&model, &row);
            let reason = format!(
                "waiting to try again: another transaction has locked rows such as {example}"
            );
            Ok(Outcome::HeldUp { requests: settling.held_up.requests, reason })
        }
        Err(error) => Err(error),
    }
}

pub async fn catch_up(engine: &Engine, model: &Model) -> Result<Barrier> {
    let started = Instant::now();
    let barrier = engine.stream.catch_up(model.generation).await?;
    engine.services.metrics.observe("catch_up", started.elapsed());
    failpoint::hit("after-catch-up")?;
    Ok(barrier)
}

async fn settle_and_commit(
    engine: &Engine,
    session: &Session<'_>,
    settling: &mut Settling<'_>,
    ids: &[Uuid],
) -> Result<()> {
    // Claiming locks the requests, so none can be cancelled half way.
    let jobs = requests::claim(session.client, session.model, ids).await?;
    let Settled { mut planned, changes } = settling.settle(&jobs).await?;
    commit(engine, session, settling, &mut planned, changes).await?.fingerprints.remember();
    Ok(())
}

#[must_use]
pub(super) struct Committed {
    /// When the request ended that had not been stored, if there was one.
    pub finished_at: Option<jiff::Timestamp>,
    pub fingerprints: ErasedFingerprints,
}

/// Writes a plan whose rows are locked, with all that records it.
pub(super) async fn commit(
    engine: &Engine,
    session: &Session<'_>,
    settling: &mut Settling<'_>,
    planned: &mut Planned<'_>,
    changes: Changes,
) -> Result<Committed> {
    let leader = session.client;
    let started = Instant::now();

    let Applied { written, last_receipt, rebuilt } =
        apply(engine, session, settling, planned, changes).await?;
    let changes = &written.changes;

    // The requests' states commit with their effects, which makes each happen exactly once.
    let endings = record::endings(session.model, &planned.requests);
    let finished_at =
        record::in_ledger(session, &endings, last_receipt, settling.barrier.position).await?;
    failpoint::hit("before-commit")?;

    // Whatever is open after the commit may have read the values, and can still commit a copy.
    let announced = engine.services.memory.announce_watch();
    let committing = async { Ok(leader.batch_execute("COMMIT").await?) };
    let looking = watching::Look::take(engine, leader, planned, &written.formers);
    let (_, look) = followed_by(vec![committing], looking).await?;
    failpoint::hit("after-commit")?;
    if let Some(look) = look {
        watching::begin(engine, planned, written.formers, changes, settling.complete_until(), look);
    }
    drop(announced);

    // A crash can lose what follows, and none of it decides what is erased.
    engine.services.metrics.observe("write", started.elapsed());
    record::count(&engine.services.metrics, planned, changes);
    record::report(&engine.services, &endings);
    for ending in endings.iter().filter(|ending| ending.verdict.state != State::Blocked) {
        engine.services.memory.forget_capture(ending.filed.id);
        if let Some(key) = &ending.filed.filing.idempotency_key {
            engine.services.memory.inherit(key);
        }
    }
    let fingerprints = ErasedFingerprints::of(engine, planned).await;
    if let Err(error) = engine.stream.mark_rebuilt(rebuilt).await {
        fingerprints.remember();
        return Err(error);
    }
    Ok(Committed { finished_at, fingerprints })
}

/// What a transaction has written, and what it has read for the records.
pub(super) struct Applied {
    written: Written,
    last_receipt: receipts::Head,
    rebuilt: Vec<Rebuilt>,
}

/// Makes every change to users' data, and records nothing.
pub(super) async fn apply(
    engine: &Engine,
    session: &Session<'_>,
    settling: &mut Settling<'_>,
    planned: &mut Planned<'_>,
    changes: Changes,
) -> Result<Applied> {
    // Whoever confirmed a plan must get that plan or nothing.
    for request in &mut planned.requests {
        if request.verdict.state == State::Planned {
            require_confirmed_plan(request)?;
            request.verdict.state = State::Done;
        }
    }

    // The writes hold off DDL, so a look after them shows the schema that commits the plan.
    let look =
        || try_join(session.model.is_current(session.client), receipts::head(session.client));

    // `done` means that it is gone, so this looks at what the writes and their triggers left.
    let (written, (is_current, last_receipt)) =
        Box::pin(end_state::erase(engine, session, settling, planned, changes, look)).await?;
    let changes = &written.changes;
    failpoint::hit("after-write")?;
    // Triggers can have added steps.
    settling.require_approvals(planned)?;
    if !is_current {
        return Err(Kind::SchemaChanged.error("the schema changed during the erasure"));
    }

    let rebuilt = rebuild::marks(session, changes).await?;
    engine.tell_members(session.client, &rebuilt).await?;

    // Views come last, so that they are built from what survives.
    write::refresh(session, &changes.views).await?;
    Ok(Applied { written, last_receipt, rebuilt })
}

fn require_confirmed_plan(request: &PlannedRequest) -> Result<()> {
    let Some(filed) = &request.job.filed else { return Ok(()) };
    if filed.plan_digest.is_none() || filed.plan_digest == request.verdict.digest {
        return Ok(());
    }
    // The old key would only find this request again.
    let cure = match filed.filing.idempotency_key {
        Some(_) => "preview it again, and file it under a new idempotency key",
        None => "preview it again",
    };
    Err(Kind::Refused.error(format!("the plan is no longer the one that was confirmed; {cure}")))
}

/// Ends one request without changing any data.
pub async fn conclude(
    engine: &Engine,
    leader: &ClientWrapper,
    id: Uuid,
    verdict: Verdict,
) -> Result<()> {
    let work = async {
        // It may have been cancelled meanwhile.
        let model = engine.services.catalog.model();
        let Some(job) = &requests::claim(leader, &model, &[id]).await?.pop() else {
            return Ok(leader.batch_execute("COMMIT").await?);
        };
        let requests = [PlannedRequest {
            job,
            verdict,
            own_steps: Vec::new(),
            scrubbed_rows: Vec::new(),
            gone_formers: Vec::new(),
        }];
        let endings = record::endings(&model, &requests);
        record::without_receipts(leader, &model, &endings).await?;
        leader.batch_execute("COMMIT").await?;
        record::report(&engine.services, &endings);
        Ok(())
    };
    guarded(engine, leader, work).await
}
