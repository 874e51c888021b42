//! Finds a plan that holds for every write committed before its rows were locked.
//!
//! The first plan is read without locks, so that rows are locked for as short a time as can be.
//! If nothing has committed between the barrier and the locks, that is as good as having held them
//! all along. Otherwise it is read again under them, until a pass needs no further row.
//!
//! Rows that keep being added would never let that end. So once a plan has been read under its
//! locks, later passes leave rows that are newer than that to the follow-up.

use std::time::Duration;

use foldhash::HashSet;

use super::changes::Changes;
use super::locks::{Acquired, Locks};
use super::planning::{HeldUp, Planned, plan};
use super::{Engine, late_writes};
use crate::catalog::RowRef;
use crate::error::{Kind, Result};
use crate::failpoint;
use crate::follow::Barrier;
use crate::follow::snapshot::Snapshot;
use crate::former::Former;
use crate::instantiate::{Cutoff, Instantiation, Session};
use crate::ledger::requests::Job;
use crate::ledger::requests::approval::Unapproved;
use crate::plan::Node;
use crate::stamp::Moment;

const MAX_PASSES: usize = 12;
/// How long rows may stay locked while the index catches up: when it must, and when it only may.
const PATIENCE_UNDER_LOCKS: Duration = Duration::from_secs(2);
const SHORT_PATIENCE: Duration = Duration::from_millis(200);
/// After this many, a request leaves new rows to its follow-up from the first pass on, and stops
/// waiting for Debezium to confirm the rows that keep changing.
const MANY_ATTEMPTS: i32 = 3;

/// What one transaction knows while it looks for its plan.
pub struct Settling<'a> {
    engine: &'a Engine,
    session: &'a Session<'a>,
    pub locks: Locks,
    /// The last that the index is known to have passed.
    pub barrier: Barrier,
    /// Rows that were written after it. The index has no stamps for them, so they count as recent.
    unsure: HashSet<RowRef>,
    cutoff: Option<Cutoff>,
    first_cutoff: Option<Moment>,
    pub held_up: HeldUp,
    /// The plans for which it was refused, because they need an approval.
    pub unapproved: Vec<Unapproved>,
    /// The plan depended on nothing but its own rows, so an old barrier did it no harm.
    pub has_stood_alone: bool,
    /// It gives up as soon as one of its rows is locked, or has changed.
    pub is_hasty: bool,
}

pub struct Settled<'a> {
    pub planned: Planned<'a>,
    pub changes: Changes,
}

impl<'a> Settling<'a> {
    pub fn new(engine: &'a Engine, session: &'a Session<'a>, barrier: Barrier) -> Self {
        Self {
            engine,
            session,
            locks: Locks::reading_values(),
            barrier,
            unsure: HashSet::default(),
            cutoff: None,
            first_cutoff: None,
            held_up: HeldUp::default(),
            unapproved: Vec::new(),
            has_stood_alone: false,
            is_hasty: false,
        }
    }

    pub async fn settle<'j>(&mut self, jobs: &'j [Job]) -> Result<Settled<'j>>
    where
        'a: 'j,
    {
        for pass in 0..MAX_PASSES {
            let Settled { planned, changes } = self.plan(jobs, &[]).await?;
            self.require_approvals(&planned)?;
            failpoint::hit("after-plan")?;
            let acquired = self.lock(&planned, &changes).await?;

            // A value that is newer than the barrier counts as recent, which can block a plan
            // that its true stamp would allow. A target that has gone since the barrier may have
            // taken another key, or had another value first. Either is worth one more barrier.
            let is_blocked_in_doubt =
                planned.has_blocked() && !planned.instantiation.doubted.is_empty();
            let is_in_doubt =
                pass == 0 && (is_blocked_in_doubt || planned.instantiation.has_unseen_loss);
            let was_read_under_its_locks = acquired.is_empty() && !is_in_doubt;
            if was_read_under_its_locks {
                return Ok(Settled { planned, changes });
            }

            // Whoever held a lock may have copied the value, so a wait calls for a full look.
            // But new rows bring new locks to wait for, and on a busy account that can starve it.
            let is_starving = has_tried_often(jobs);
            if acquired.had_to_wait && !is_starving {
                self.cutoff = None;
            } else if (pass > 0 || is_starving) && self.cutoff.is_none() {
                self.cutoff = Some(planned.instantiation.cutoff(self.barrier.position));
                self.first_cutoff.get_or_insert(self.barrier.position);
            }
            if !self.may_have_changed(jobs, &planned, &acquired, is_in_doubt).await? {
                return Ok(Settled { planned, changes });
            }
        }
        Err(Kind::Contention.error("its rows keep changing"))
    }

    /// Other requests of the batch may count on such a plan's steps, so none of them can go on.
    pub fn require_approvals(&mut self, planned: &Planned) -> Result<()> {
        let limit = self.engine.services.config().erasure.approve_above;
        for request in &planned.requests {
            let filed = request.job.filed.as_ref();
            self.unapproved
                .extend(filed.and_then(|filed| Unapproved::of(filed, &request.verdict, limit)));
        }
        if self.unapproved.is_empty() {
            Ok(())
        } else {
            Err(Kind::Refused.error("it needs an approval"))
        }
    }

    /// The plan may have missed, or left to the follow-up, what committed after this.
    pub fn complete_until(&self) -> Moment {
        self.first_cutoff.unwrap_or(self.barrier.position)
    }

    /// A plan for rows that this transaction's own triggers have written.
    pub async fn plan_without_cutoff<'j>(
        &mut self,
        jobs: &'j [Job],
        erased: &[Former],
    ) -> Result<Settled<'j>>
    where
        'a: 'j,
    {
        self.cutoff = None;
        self.plan(jobs, erased).await
    }

    /// One pass. The holds are read each time, as a held subject may have gained rows.
    async fn plan<'j>(&self, jobs: &'j [Job], erased: &[Former]) -> Result<Settled<'j>>
    where
        'a: 'j,
    {
        let session =
            Session { last_write: self.engine.stream.progress().last_write, ..*self.session };
        let mut instantiation = Instantiation::reading_holds(&session);
        instantiation.folds_cells = matches!(jobs, [job] if job.stands_alone(session.model));
        instantiation.unsure = self.unsure.clone();
        instantiation.cutoff = self.cutoff.clone();
        let planned = Box::pin(plan(self.engine, &session, instantiation, jobs, erased)).await?;
        Ok(Settled { changes: Changes::of(&planned), planned })
    }

    pub async fn lock(&mut self, planned: &Planned<'_>, changes: &Changes) -> Result<Acquired> {
        if self.is_hasty {
            let acquired = self.locks.acquire_free(self.session, changes).await?;
            if !self.locks.busy.is_empty() {
                return Err(Kind::Contention.error("its rows are in use"));
            }
            return Ok(acquired);
        }
        let acquired = self.locks.acquire(self.session, changes).await;
        if acquired.is_err() {
            self.held_up = planned.held_up_by(&self.locks.busy);
        }
        acquired
    }

    /// Whether the plan must be read again. If so, the index has been given time to catch up.
    async fn may_have_changed(
        &mut self,
        jobs: &[Job],
        planned: &Planned<'_>,
        acquired: &Acquired,
        is_in_doubt: bool,
    ) -> Result<bool> {
        let now = match &acquired.snapshot {
            Some(snapshot) => snapshot.clone(),
            None => Snapshot::take(self.session.client).await?,
        };
        let first_unseen = now.lowest_ended_since(&self.barrier.snapshot);
        let changed = acquired.changed_by(first_unseen);
        let needs_stamps = !changed.is_empty() || is_in_doubt;
        self.has_stood_alone = !needs_stamps && stands_alone(planned);
        if self.has_stood_alone || !self.barrier.has_others_ended_by(&now) && !is_in_doubt {
            return Ok(false);
        }

        // The plan cannot do without the stamps of its own rows. For other rows the fingerprints
        // will do, so Debezium, which is slow to confirm, is not waited for.
        if needs_stamps && self.is_hasty {
            return Err(Kind::Contention.error("its rows are in use"));
        }
        if !needs_stamps && self.session.is_fed_by_debezium {
            return Ok(true);
        }
        let patience = if needs_stamps { PATIENCE_UNDER_LOCKS } else { SHORT_PATIENCE };
        let catching_up = self.engine.stream.catch_up(self.session.model.generation);
        let position = self.barrier.position;
        let arriving = late_writes::wait_until_indexed(self.session, planned, &changed, position);
        let needs_only_rows = self.session.is_fed_by_debezium && !is_in_doubt;
        let caught_up = tokio::select! {
            caught_up = tokio::time::timeout(patience, catching_up) => caught_up,
            arrived = arriving, if needs_only_rows => return arrived.map(|()| true),
        };
        let Ok(barrier) = caught_up else {
            if needs_stamps && !self.may_go_on_in_doubt(jobs) {
                let why = "its rows keep changing while the index lags behind";
                return Err(Kind::Contention.error(why));
            }
            let holds = &planned.instantiation.holds;
            late_writes::require_holds_in_place(self.session, holds, &changed, first_unseen)
                .await?;
            self.unsure.extend(changed.iter().map(|locked| locked.row.clone()));
            return Ok(true);
        };
        let former = std::mem::replace(&mut self.barrier, barrier?);
        self.unsure.clear();

        // The stream shows every write to a followed table, but not a new reference from another.
        let model = self.session.model;
        let conditions = model.references.iter().filter(|reference| reference.is_conditional());
        let reads =
            model.rules.iter().map(|rule| &rule.reads).chain(conditions.map(|it| &it.reads));
        let mut read_tables = reads.flatten();
        Ok(needs_stamps
            || acquired.has_deletions()
            || self.engine.stream.progress().last_application_write > former.position
            || !read_tables.all(|table| model.is_followed(*table)))
    }

    /// Debezium may never confirm quickly enough. Then, in the end, the changed rows count as recent.
    fn may_go_on_in_doubt(&self, jobs: &[Job]) -> bool {
        let has_tried_enough =
            |job: &Job| job.filed.as_ref().is_none_or(|filed| filed.attempts >= MANY_ATTEMPTS);
        self.session.is_fed_by_debezium && jobs.iter().all(has_tried_enough)
    }
}

fn has_tried_often(jobs: &[Job]) -> bool {
    jobs.iter().all(|job| job.filed.as_ref().is_some_and(|filed| filed.attempts >= MANY_ATTEMPTS))
}

/// Whether only a write to one of its own rows can change the plan. A held subject can gain a row
/// through a write to any of that row's owners.
fn stands_alone(Planned { instantiation, plan, .. }: &Planned) -> bool {
    let is_owned = |node: &Node| {
        instantiation.model.owners_of(instantiation.row(*node).table).next().is_some()
    };
    instantiation.folds_cells
        && !(instantiation.holds.has_subjects() && plan.nodes.iter().any(is_owned))
}
