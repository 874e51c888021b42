//! Writes changes, and then looks at what is there.
//!
//! Without triggers, a statement that reports all its rows has done what it says. A trigger can
//! skip a write, put a value back, or copy it elsewhere. So then the writing goes in rounds: each
//! looks for what has survived and for new dependents, and the next erases those. If that does not
//! come to an end, or anything held has changed, the transaction is refused.

use std::collections::BTreeMap;

use foldhash::HashSet;
use futures_util::future::try_join;
use uuid::Uuid;

use super::before::Before;
use super::changes::{Changes, ClearedColumn, ClearedColumns, Filling};
use super::planning::{Planned, PlannedRequest};
use super::redaction::{self, Redacted};
use super::settle::{Settled, Settling};
use super::write::{self, Computed, Rebuilding};
use super::{Engine, blame, held, kept, side_effects};
use crate::catalog::{Key, LocationRef, Model, RowRef};
use crate::error::{Error, Kind, Result};
use crate::former::{self, Dependents, Former, FurtherTarget, Scope};
use crate::ids::TableId;
use crate::instantiate::Session;
use crate::ledger::requests::Job;
use crate::ledger::{Location, State, Step, Verdict};

const MAX_ROUNDS: usize = 6;

/// All that a transaction has written.
pub struct Written {
    pub changes: Changes,
    /// The rows as they were.
    pub formers: Vec<Former>,
    before: Before,
    redacted: Redacted,
}

/// Writes a plan whose rows are locked. What its triggers call for is added to its verdicts.
/// `look` is called after the last write.
pub async fn erase<T, Look: Future<Output = Result<T>>>(
    engine: &Engine,
    session: &Session<'_>,
    settling: &mut Settling<'_>,
    planned: &mut Planned<'_>,
    changes: Changes,
    look: impl Fn() -> Look,
) -> Result<(Written, T)> {
    let before = Before::of_locked(std::mem::take(&mut settling.locks.values), &changes);
    let redacted = redaction::work_out(session, planned).await?;
    let kept_times = kept::Times::read(session, planned).await?;
    let writing = async {
        if changes.has_triggers(session.model) {
            return Ok(None);
        }
        write::all_at_once(session, &changes, &redacted, look()).await
    };
    let remembering = async {
        // The writes go out first, so that the server works meanwhile.
        tokio::task::yield_now().await;
        let position = settling.barrier.position;
        let of =
            |request: &PlannedRequest| before.formers(planned, request, request.job.id(), position);
        Ok(planned.requests.iter().flat_map(of).collect())
    };
    let (found, formers) = try_join(writing, remembering).await?;
    let mut written = Written { changes, formers, before, redacted };
    if let Some(found) = found {
        kept_times.require_unshortened(session).await?;
        return Ok((written, found));
    }

    let client = engine.services.pool.get().await?;
    let outside = Session { client: &client, ..*session };
    let mut next = written.changes.clone();
    let mut round = 1;
    let tables = loop {
        let rebuilding = if round == 1 { Rebuilding::All } else { Rebuilding::Stale };
        let computed = write::step_by_step(session, &next, &written.redacted, rebuilding).await?;
        let tables = side_effects::written_tables(session, &written.changes).await?;
        let survivors = survivors(session, &written, &computed).await?;
        let scope = Scope::OwnWrites { outside: &outside, written: &tables };
        let dependents = former::dependents(session, &written.formers, scope).await?;
        let copies = plan_copies(session, settling, planned, &mut written, dependents).await?;
        if survivors.is_empty() && copies.is_empty() {
            break tables;
        }
        if round == MAX_ROUNDS {
            return Err(unsettled(session.model, &written.changes, &survivors, &copies));
        }

        // Every derived cell is worked out again, as more of its inputs may go.
        next = Changes { rebuilt: written.changes.rebuilt.clone(), ..Changes::default() };
        next.merge(survivors);
        next.merge(copies);
        round += 1;
    };
    held::require_unchanged(session, &outside, &written.changes, &tables).await?;
    kept::require_unchanged(session, &outside, &written.changes, planned).await?;
    kept_times.require_unshortened(session).await?;
    side_effects::add_views(session, &tables, &written.before, &mut written.changes, planned)
        .await?;
    Ok((written, look().await?))
}

/// Writes rebuilds that no erasure called for.
pub async fn rebuild(engine: &Engine, session: &Session<'_>, changes: &Changes) -> Result<()> {
    let redacted = Redacted::new();
    if !changes.has_triggers(session.model) {
        return write::all_at_once(session, changes, &redacted, async { Ok(()) }).await.map(drop);
    }
    let written = Written {
        changes: changes.clone(),
        formers: Vec::new(),
        before: Before::default(),
        redacted,
    };
    let computed =
        write::step_by_step(session, changes, &written.redacted, Rebuilding::All).await?;
    let tables = side_effects::written_tables(session, changes).await?;
    let survivors = survivors(session, &written, &computed).await?;
    if !survivors.is_empty() {
        return Err(unsettled(session.model, changes, &survivors, &Changes::default()));
    }
    let client = engine.services.pool.get().await?;
    held::require_unchanged(session, &Session { client: &client, ..*session }, changes, &tables)
        .await
}

/// The writes that have not taken effect.
async fn survivors(
    session: &Session<'_>,
    written: &Written,
    computed: &[Computed],
) -> Result<Changes> {
    let model = session.model;
    let mut survivors = Changes::default();
    for (ClearedColumns { table, columns }, keys) in &written.changes.cleared {
        for (row, now) in session.whole_values(*table, keys).await? {
            let survives = |ClearedColumn { id, with }: &&ClearedColumn| {
                let column = &model.tables[*table].columns[*id];
                let Some(value) = &now.values[*id] else { return false };
                // A trigger may rebuild a derived cell itself, but not to what it was.
                let is_rebuilt = column.derived.is_some()
                    && written
                        .before
                        .row(&row)
                        .is_some_and(|old| old.values[*id] != now.values[*id]);
                let is_placeholder = matches!(with, Filling::Placeholder(to) if to == value);
                !column.is_replacement(value, &row.key) && !is_rebuilt && !is_placeholder
            };
            let columns: Vec<_> = columns.iter().filter(survives).cloned().collect();
            if !columns.is_empty() {
                survivors
                    .cleared
                    .entry(ClearedColumns { table: *table, columns })
                    .or_default()
                    .push(row.key);
            }
        }
    }
    for (column, values) in &written.redacted {
        let keys: Vec<Key> = values.keys().cloned().collect();
        for (RowRef { key, .. }, now) in session.whole_values(column.table, &keys).await? {
            // A later round may have erased all of it.
            let value = now.values[column.column]
                .as_ref()
                .filter(|value| !model.column(*column).is_replacement(value, &key));
            if value.is_some() && value != values[&key].as_ref() {
                survivors.redacted.entry(*column).or_default().push(key);
            }
        }
    }
    for (table, keys) in &written.changes.deleted {
        for row in session.writers(*table, keys).await?.into_keys() {
            survivors.deleted.entry(*table).or_default().push(row.key);
        }
    }
    for Computed { column, values } in computed {
        let keys: Vec<Key> = values.keys().cloned().collect();
        for (RowRef { key, .. }, now) in session.whole_values(column.table, &keys).await? {
            if now.values[column.column] != values[&key] {
                survivors.rebuild(model, *column, &now.address);
            }
        }
    }
    Ok(survivors)
}

/// Plans and locks what the triggers wrote, and adds it to `written` and to the requests' steps.
async fn plan_copies(
    session: &Session<'_>,
    settling: &mut Settling<'_>,
    first: &mut Planned<'_>,
    written: &mut Written,
    mut dependents: BTreeMap<Uuid, Dependents>,
) -> Result<Changes> {
    let mut jobs = Vec::new();
    let mut requests = Vec::new();
    for request in &mut first.requests {
        if let Some(found) = dependents.remove(&request.job.id()).filter(|found| !found.is_empty())
        {
            jobs.push(job_for(request.job, &found, &written.formers));
            requests.push((request, found));
        }
    }
    if jobs.is_empty() {
        return Ok(Changes::default());
    }
    let Settled { planned, changes } =
        settling.plan_without_cutoff(&jobs, &written.formers).await?;
    if let Some(blocked) = planned.requests.iter().find(|more| more.verdict.state == State::Blocked)
    {
        return Err(cannot_follow(session.model, &written.changes, &blocked.verdict));
    }
    // A cell that this transaction has rebuilt looks like one that a trigger wrote.
    let known: HashSet<LocationRef> = written.changes.locations().into_iter().collect();
    if changes.locations().iter().all(|location| known.contains(location)) {
        for ((request, _), more) in requests.into_iter().zip(&planned.requests) {
            add_deferred(&mut request.verdict, &more.verdict);
        }
        return Ok(Changes::default());
    }

    settling.lock(&planned, &changes).await?;
    let before = Before::read(session, &changes).await?;
    for (column, values) in redaction::work_out(session, &planned).await? {
        written.redacted.entry(column).or_default().extend(values);
    }
    for ((request, found), more) in requests.into_iter().zip(&planned.requests) {
        written.formers.extend(before.formers(
            &planned,
            more,
            request.job.id(),
            settling.barrier.position,
        ));
        add_steps(request, &more.verdict, &found);
    }
    written.before.add(before);
    written.changes.merge(changes.clone());
    Ok(changes)
}

fn job_for(request: &Job, found: &Dependents, formers: &[Former]) -> Job {
    // A trigger's row is new, but what it holds is as old as what the request erased.
    let own = formers.iter().filter(|former| former.request == request.id());
    Job {
        targets: found.targets.iter().map(|target| target.location.clone().into()).collect(),
        solver: request.solver,
        reach: request.reach,
        removed: Some(found.removed.clone()),
        horizon: own.flat_map(|former| &former.cells).map(|cell| cell.horizon).min(),
        ..Job::default()
    }
}

/// The digest stays that of the plan, which is what a user can have confirmed.
fn add_steps(request: &mut PlannedRequest, more: &Verdict, found: &Dependents) {
    let verdict = &mut request.verdict;
    let listed: HashSet<Location> =
        verdict.steps.iter().map(|step| step.location.clone()).collect();
    let is_new = |step: &&Step| step.rows > 0 || !listed.contains(&step.location);
    for mut step in more.steps.iter().filter(is_new).cloned() {
        if step.because.is_none() {
            let places = [step.location.clone(), step.location.row()];
            let is_its_target = |target: &&FurtherTarget| {
                places.contains(&target.location)
                    || step.rows > 0 && target.location.table == step.location.table
            };
            let target = found.targets.iter().find(is_its_target);
            step.because = target.map(|target| target.because.clone());
        }
        verdict.steps.push(step);
    }
    add_deferred(verdict, more);
    verdict.cost = Some(verdict.cost.unwrap_or(0) + more.cost.unwrap_or(0));
}

fn add_deferred(verdict: &mut Verdict, more: &Verdict) {
    let known_count = verdict.deferred.len();
    let known: HashSet<Location> =
        verdict.deferred.iter().map(|deferred| deferred.location.clone()).collect();
    let is_new =
        |location: &Location| !known.contains(location) && !known.contains(&location.row());
    verdict
        .deferred
        .extend(more.deferred.iter().filter(|deferred| is_new(&deferred.location)).cloned());
    if verdict.deferred.len() > known_count {
        verdict.postponements.extend(more.postponements.iter().cloned());
    }
}

fn cannot_follow(model: &Model, changes: &Changes, blocked: &Verdict) -> Error {
    let copy = blocked.chain.get(1).or(blocked.chain.first());
    let table = copy.and_then(|copy| copy.location.resolve(model).ok()).map(|copy| copy.row.table);
    let triggers = table.map_or("a trigger".into(), |table| blame::writers(model, changes, table));
    let reason = blocked.reason.as_deref().unwrap_or_default();
    Kind::Refused.error(format!("{triggers} would write a copy that cannot be erased: {reason}"))
}

fn unsettled(model: &Model, all: &Changes, survivors: &Changes, copies: &Changes) -> Error {
    // A row stays while another that refers to it does, so the one to name is the last of those.
    let waits = |table: TableId| {
        let mut children = model.references_to(table).map(|id| model.references[id].child);
        children.any(|child| child != table && survivors.deleted.contains_key(&child))
    };
    let mut locations = if copies.is_empty() { survivors.locations() } else { copies.locations() };
    locations.sort_by_key(|location| {
        (location.column.is_none() && waits(location.row.table), location.clone())
    });
    let Some(first) = locations.first() else {
        return Kind::Refused.error("the erasure does not settle");
    };
    let triggers = blame::writers(model, all, first.row.table);
    let location = Location::of(model, first);
    let is_derived =
        first.column.is_some_and(|id| model.tables[first.row.table].columns[id].derived.is_some());
    let what = if !copies.is_empty() {
        format!("{triggers} writes a new copy each time that one is erased, such as {location}")
    } else if is_derived {
        format!("{triggers} skipped or undid the rebuild of {location}")
    } else {
        format!("{triggers} kept or restored what was erased: {location}")
    };
    Kind::Refused.error(format!("{what}; make it skip p2e2's role"))
}
