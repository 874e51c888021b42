//! Finds what each request of a batch names, as nodes of the hypergraph.

use super::{Engine, expiry, handed_on};
use crate::catalog::{Column, ColumnRef, LocationRef};
use crate::error::{Kind, Result};
use crate::former::{self, Former};
use crate::instantiate::{Followed, Instantiation, Session, Shadow, Then};
use crate::ledger::requests::Job;
use crate::ledger::{Location, Missing, Removed, State, Target, Verdict, origins};
use crate::plan::Node;
use crate::time;

/// What one request names.
pub struct Named<'a> {
    pub job: &'a Job,
    pub nodes: Vec<Node>,
    /// Cells whose values are gone already.
    pub removed: Vec<Node>,
    pub missing: Vec<Missing>,
    /// What the application has removed of its targets while it waited.
    pub gone: Vec<Location>,
    pub gone_formers: Vec<Vec<Former>>,
    /// Rows that are gone already, and that others share or are unlinked from.
    pub gone_owners: Vec<Node>,
    /// Those of `gone`'s records that have such rows.
    gone_links: Vec<Removed>,
    /// Set if it ends without a plan.
    pub ended: Option<Verdict>,
    wanted: Vec<WantedTarget<'a>>,
}

struct WantedTarget<'a> {
    target: &'a Target,
    /// Where it is now.
    location: LocationRef,
    /// `None` for what has not waited, which means whatever row is there.
    followed: Option<Followed>,
}

impl Named<'_> {
    /// Whether its own targets are all without a row.
    pub fn has_no_rows(&self) -> bool {
        self.nodes.is_empty() && self.job.removed.is_none()
    }
}

pub async fn name<'a>(
    session: &Session<'_>,
    instantiation: &mut Instantiation<'_>,
    jobs: &'a [Job],
) -> Result<Vec<Named<'a>>> {
    let mut all: Vec<Named> = jobs.iter().map(|job| locate(session, job)).collect::<Result<_>>()?;

    // One query for each table serves the whole batch.
    let wanted = all.iter().flat_map(|named| &named.wanted);
    let wanted: Vec<LocationRef> = wanted.map(|wanted| wanted.location.clone()).collect();
    let nodes = instantiation.load(session, &wanted).await?;
    for named in all.iter_mut().filter(|named| named.ended.is_none()) {
        for WantedTarget { target, location, followed } in &named.wanted {
            let is_meant = |node: &&Node| {
                let record = instantiation.row(**node).record.as_ref();
                let is_same_row = |followed| session.taken_over(followed, record).is_none();
                followed.as_ref().is_none_or(is_same_row)
                    && !was_reused(instantiation, named.job, **node)
            };
            match nodes.get(location).filter(is_meant) {
                Some(node) => named.nodes.push(*node),
                None => named.missing.push(Missing { target: (*target).clone(), place: None }),
            }
        }
        if let Some(removed) = &named.job.removed {
            if let Some(failure) = &removed.failure {
                return Err(Kind::Refused.error(failure));
            }
            named.removed = instantiation.replay(session, removed).await?;
        }
    }
    drop_unexpired(session, instantiation, &mut all).await?;
    for named in &mut all {
        handed_on::leave_out(session, instantiation, named).await?;
    }
    Ok(all)
}

/// A follow-up means the values that it found, and not whatever is in their places when it runs.
fn was_reused(instantiation: &Instantiation, job: &Job, target: Node) -> bool {
    let Some(since) = job.removed.as_ref().and_then(|removed| removed.read_from) else {
        return false;
    };
    let Some(record) = &instantiation.row(target).record else { return false };
    let was_written = |column: &Column| {
        let cell = record.cell(column.number);
        cell.fingerprint.is_hash() && cell.stamp.earliest > since
    };
    match instantiation.column(target) {
        Some(column) => was_written(column),
        None => {
            let columns = instantiation.table(target).columns.iter();
            record.born.earliest > since
                || columns.filter(|column| column.links_owner).any(was_written)
        }
    }
}

/// Adds the dependents of what has gone from under a request. Its rows must have been walked.
pub async fn add_gone(
    engine: &Engine,
    session: &Session<'_>,
    instantiation: &mut Instantiation<'_>,
    named: &mut Named<'_>,
) -> Result<()> {
    if named.ended.is_some() {
        return Ok(());
    }
    let capture = engine.services.memory.capture_of(named.job.id());
    let gone = match former::gone(session, instantiation, named.job, capture.as_deref()).await {
        Ok(gone) => gone,
        Err(error) if error.kind == Kind::Refused => {
            named.nodes.clear();
            named.ended = Some(Verdict::ended(State::Blocked, error));
            return Ok(());
        }
        Err(error) => return Err(error),
    };
    for record in &gone.records {
        named.removed.extend(instantiation.replay(session, record).await?);
    }
    let orphans = instantiation.load(session, &gone.orphans).await?;
    named.nodes.extend(gone.orphans.iter().filter_map(|orphan| orphans.get(orphan)));
    instantiation.has_unseen_loss |= gone.is_ahead_of_index;
    named.gone = gone.locations;
    named.gone_formers = gone.formers;
    named.gone_links = gone.records.into_iter().filter(|record| !record.links.is_empty()).collect();
    Ok(())
}

/// One for each state of the rows that are gone, if a redaction or an `on` can need their values.
pub async fn shadows(
    engine: &Engine,
    session: &Session<'_>,
    all: &[Named<'_>],
    erased: &[Former],
) -> Result<Vec<Shadow>> {
    let mut shadows = Vec::new();
    if !session.model.needs_gone_values() {
        return Ok(shadows);
    }
    let keys =
        all.iter().filter_map(|named| named.job.filed.as_ref()?.filing.idempotency_key.as_ref());
    let bequests: Vec<_> = keys.filter_map(|key| engine.services.memory.bequest_of(key)).collect();
    let mut states: Vec<&[Former]> = vec![erased];
    states.extend(bequests.iter().map(|formers| &formers[..]));
    states.extend(all.iter().flat_map(|named| &named.gone_formers).map(Vec::as_slice));
    for formers in states.into_iter().filter(|formers| !formers.is_empty()) {
        shadows.push(former::shadow_of(session, formers).await?);
    }
    Ok(shadows)
}

pub async fn add_gone_owners(
    session: &Session<'_>,
    instantiation: &mut Instantiation<'_>,
    named: &mut Named<'_>,
    shadows: &[Shadow],
) -> Result<()> {
    for record in
        named.job.removed.iter().chain(&named.gone_links).filter(|_| named.ended.is_none())
    {
        named.gone_owners.extend(instantiation.replay_links(session, record, shadows).await?);
    }
    Ok(())
}

/// Reads a request's targets under today's configuration, and follows keys that have changed.
fn locate<'a>(session: &Session, job: &'a Job) -> Result<Named<'a>> {
    let missing = job.missing.clone().unwrap_or_default();
    let mut named = Named {
        job,
        nodes: Vec::new(),
        removed: Vec::new(),
        gone: Vec::new(),
        gone_formers: Vec::new(),
        gone_owners: Vec::new(),
        gone_links: Vec::new(),
        missing,
        ended: None,
        wanted: Vec::new(),
    };
    let blocked = |named: Named<'a>, why: &str| {
        Ok(Named { ended: Some(Verdict::ended(State::Blocked, why)), wanted: Vec::new(), ..named })
    };
    if let Some(filed) = &job.filed
        && let Some(why) =
            filed.lost.clone().or_else(|| origins::ambiguity(&filed.origins, session.model))
    {
        return blocked(named, &why);
    }
    let then = job.queued().map(|filed| Then::filed(session, filed)).transpose()?;
    for target in job.targets_with_rows() {
        let mut location = match Location::from(target.clone()).resolve(session.model) {
            Ok(location) => location,
            Err(error) => return blocked(named, &error.message),
        };
        let followed = then.map(|then| session.follow(&location.row, then)).transpose()?;
        if let Some(followed) = &followed {
            location.row = followed.row.clone();
        }
        named.wanted.push(WantedTarget { target, location, followed });
    }
    let is_derived = |WantedTarget { location, .. }: &WantedTarget| {
        let column = location.column.map(|column| ColumnRef { table: location.row.table, column });
        column.is_some_and(|column| session.model.column(column).derived.is_some())
    };
    let is_deferred = job.filed.as_ref().is_some_and(|filed| filed.filing.is_deferred);
    if !is_deferred && named.wanted.iter().any(is_derived) {
        let why = "a target has since been declared as derived; erase its inputs instead";
        return blocked(named, why);
    }
    Ok(named)
}

/// Nothing may go early, and since its expiry was filed a row may have been renewed or replaced.
async fn drop_unexpired(
    session: &Session<'_>,
    instantiation: &Instantiation<'_>,
    all: &mut [Named<'_>],
) -> Result<()> {
    let expiring: Vec<&mut Named> = all.iter_mut().filter(|named| named.job.is_expiry()).collect();
    let nodes: Vec<Node> = expiring.iter().flat_map(|named| named.nodes.clone()).collect();
    let times = expiry::of(session, instantiation, &nodes).await?;
    let now = time::now();
    let is_due = |node: &Node| times.get(node).is_some_and(|time| *time <= now);
    let renewed = nodes.iter().copied().filter(|node| !is_due(node));
    expiry::schedule_again(session, instantiation, renewed, &times)?;
    for named in expiring {
        let had_rows = !named.nodes.is_empty();
        named.nodes.retain(is_due);
        if had_rows && named.nodes.is_empty() && named.ended.is_none() {
            named.ended = Some(Verdict::ended(State::Cancelled, "it is no longer due to expire"));
        }
    }
    Ok(())
}
