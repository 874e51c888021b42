//! Plans a batch of requests against the database and the index.

use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use uuid::Uuid;

use super::Engine;
use super::explain::Explainer;
use super::naming::{self, Named};
use crate::catalog::{Column, LocationRef, RowRef};
use crate::config::Erasure;
use crate::error::{Kind, Result};
use crate::former::Former;
use crate::ids::{List, Oid, ViewId};
use crate::index::Fingerprint;
use crate::instantiate::{Instantiation, Session, Shadow};
use crate::ledger::requests::{Filed, Job};
use crate::ledger::{Location, Phases, State, Verdict, Work};
use crate::plan::{self, Goal, GoalId, Node, Outcome, Plan, Search};
use crate::stamp::Moment;

pub struct Planned<'a> {
    pub instantiation: Instantiation<'a>,
    /// Of the whole batch.
    pub plan: Plan,
    pub requests: Vec<PlannedRequest<'a>>,
    /// The materialized views to refresh.
    pub views: Vec<ViewId>,
    /// The values of what was gone before it, as far as they are needed and known.
    pub shadows: Vec<Shadow>,
    pub milliseconds: Phases,
}

pub struct PlannedRequest<'a> {
    pub job: &'a Job,
    pub verdict: Verdict,
    /// The cells and rows whose cost it counts.
    pub own_steps: Vec<plan::Step>,
    /// The rows that it asked for or that those own, and that stay without being kept whole.
    pub scrubbed_rows: Vec<Node>,
    /// What the application removed of its targets, which open transactions may have read.
    pub gone_formers: Vec<Vec<Former>>,
}

/// Who needs the rows that others keep locked.
#[derive(Default)]
pub struct HeldUp {
    pub requests: Vec<Uuid>,
    /// The rows of the targets from which a way leads to them.
    pub targets: HashSet<Location>,
}

impl Planned<'_> {
    pub fn has_blocked(&self) -> bool {
        self.requests.iter().any(|request| request.verdict.state == State::Blocked)
    }

    /// The targets from which a way leads to an obstacle.
    pub fn blocked_targets(&self) -> HashSet<Location> {
        let mut targets = HashSet::default();
        for outcome in &self.plan.outcomes {
            if let Outcome::Blocked(chains) = outcome {
                targets.extend(chains.iter().map(|chain| self.instantiation.location(chain.start)));
            }
        }
        targets
    }

    /// The cells that go and are not rebuilt, each with its row.
    pub fn erased_cells(&self) -> impl Iterator<Item = (Node, &Column)> {
        let instantiation = &self.instantiation;
        self.plan.nodes.iter().flat_map(move |&node| {
            let row = instantiation.graph.row_of(node);
            let folded = if node == row { &instantiation.row(row).folded[..] } else { &[] };
            let columns = &instantiation.table(row).columns;
            let ids = instantiation.column_id(node).into_iter().chain(folded.iter().copied());
            ids.map(move |id| (row, &columns[id])).filter(|(_, column)| column.derived.is_none())
        })
    }

    pub fn held_up_by(&self, rows: &[RowRef]) -> HeldUp {
        HeldUp { requests: self.requests_needing(rows), targets: self.targets_needing(rows) }
    }

    /// The rows of the targets on whose account the plan has a step in any of these rows.
    fn targets_needing(&self, rows: &[RowRef]) -> HashSet<Location> {
        let rows = HashSet::from_iter(rows);
        let steps = || self.requests.iter().flat_map(|request| &request.own_steps);
        let causes =
            HashMap::from_iter(steps().filter_map(|step| Some((step.node, step.because?.node))));
        let mut targets = HashSet::default();
        for step in
            steps().filter(|step| rows.contains(&self.instantiation.row(step.node).row_ref()))
        {
            let way = std::iter::successors(Some(step.node), |node| causes.get(node).copied());
            let target = way.take(causes.len() + 1).last().unwrap_or(step.node);
            targets.insert(self.instantiation.location(target).row());
        }
        targets
    }

    /// The filed requests with a step in any of these rows.
    fn requests_needing(&self, rows: &[RowRef]) -> Vec<Uuid> {
        let whole = |row: &RowRef| LocationRef { row: row.clone(), column: None };
        let rows: HashSet<Location> =
            rows.iter().map(|row| Location::shown(self.instantiation.model, &whole(row))).collect();
        let mut ids = Vec::new();
        for PlannedRequest { job, verdict, .. } in &self.requests {
            if let Some(filed) = &job.filed
                && verdict.steps.iter().any(|step| rows.contains(&step.location.row()))
            {
                ids.push(filed.id);
            }
        }
        ids
    }
}

/// The jobs must agree on the solver. `erased` is what this transaction has erased so far. The plan
/// has passed the checker.
pub async fn plan<'a>(
    engine: &Engine,
    session: &Session<'_>,
    mut instantiation: Instantiation<'a>,
    jobs: &'a [Job],
    erased: &[Former],
) -> Result<Planned<'a>> {
    let started = Instant::now();
    let config = &engine.services.config();

    // A row stands for all that it owns, so its targets are known only after this walk.
    let mut named: List<GoalId, Named> =
        naming::name(session, &mut instantiation, jobs).await?.into();
    walk_ownership(session, &mut instantiation, &named.raw).await?;

    // What the application has removed meanwhile still has dependents, and may have owned rows.
    for named in &mut named {
        naming::add_gone(engine, session, &mut instantiation, named).await?;
    }
    let shadows = naming::shadows(engine, session, &named.raw, erased).await?;
    for named in &mut named {
        naming::add_gone_owners(session, &mut instantiation, named, &shadows).await?;
    }
    if named.iter().any(|named| !named.gone.is_empty() || !named.gone_owners.is_empty()) {
        walk_ownership(session, &mut instantiation, &named.raw).await?;
    }
    for named in named.iter().filter(|named| !named.removed.is_empty()) {
        let goal = Goal::new(&instantiation.graph, &named.nodes, named.job.reach);
        let targets = goal.target_cells().chain(goal.deleted_rows.clone()).collect();
        instantiation.spare_successors(&named.removed, &targets);
    }
    let goals = named.iter().map(|named| goal_of(session, &instantiation, named));

    // Read what the targets depend on, then solve. `greedy` reads little, and may ask for more.
    let solver = jobs.first().and_then(|job| job.solver).unwrap_or(config.erasure.solver);
    let mut search = Search::new(goals.collect::<Result<_>>()?, solver);
    let mut time_solving = Duration::ZERO;
    let plan = loop {
        instantiation.grow(session, |graph| search.frontier(graph)).await?;
        let solving = Instant::now();
        let limit = config.erasure.solver_time_limit;
        let plan = compute(&instantiation, || search.solve(&instantiation.graph, limit));
        time_solving += solving.elapsed();
        if let Some(plan) = plan {
            break plan;
        }
    };
    let time_reading = started.elapsed() - time_solving;

    if instantiation.has_hidden_successors() && jobs.len() > 1 {
        return Err(Kind::Contention.error("a request of this batch must run alone"));
    }

    // No solver is trusted: a second algorithm proves the plan.
    require_within_limit(&instantiation, &plan, &config.erasure)?;
    let checking = Instant::now();
    require_proof(&instantiation, &search, &plan)?;
    let milliseconds = Phases {
        instantiate: in_milliseconds(time_reading),
        model: in_milliseconds(plan.time_modelling),
        solve: in_milliseconds(time_solving.saturating_sub(plan.time_modelling)),
        check: in_milliseconds(checking.elapsed()),
    };

    // Give each request its part of the plan, in the words that users see.
    let work = Work {
        requests: jobs.len(),
        cells_read: instantiation.cells_read(),
        cells_instantiated: instantiation.cells_instantiated,
        model_size: plan.model_size,
    };
    let mut explainer = Explainer::new(&instantiation, &plan, populated_views(session).await?);
    let mut requests = Vec::new();
    for (id, named) in named.into_iter_enumerated() {
        let has_no_rows = named.has_no_rows();
        let Named { job, missing, ended, gone, gone_formers, .. } = named;
        let mut verdict = match ended {
            Some(verdict) => verdict,
            None => explainer.verdict(search.goal(id), &plan.outcomes[id], job, &gone)?,
        };
        if has_no_rows
            && verdict.state == State::Planned
            && verdict.steps.is_empty()
            && verdict.deferred.is_empty()
        {
            verdict = Verdict::ended(State::NotFound, "no target's row exists");
        }
        verdict.missing = missing;
        verdict.work = Some(work);
        verdict.milliseconds = Some(milliseconds);
        let own_steps = match &plan.outcomes[id] {
            Outcome::Steps(steps) => {
                let is_own = |step: &&plan::Step| {
                    !step.shared && plan.takes_now(&instantiation.graph, step.node)
                };
                steps.iter().filter(is_own).cloned().collect()
            }
            Outcome::Blocked(_) => Vec::new(),
        };
        let is_scrubbed = |row: &Node| {
            !plan.nodes.contains(row) && instantiation.graph.kept_until(*row).is_none()
        };
        let scrubbed_rows = match verdict.state {
            State::Planned => search.goal(id).rows.iter().copied().filter(is_scrubbed).collect(),
            _ => Vec::new(),
        };
        requests.push(PlannedRequest { job, verdict, own_steps, scrubbed_rows, gone_formers });
    }
    let views = explainer.views_to_refresh();
    Ok(Planned { instantiation, plan, requests, views, shadows, milliseconds })
}

async fn walk_ownership(
    session: &Session<'_>,
    instantiation: &mut Instantiation<'_>,
    named: &[Named<'_>],
) -> Result<()> {
    let nodes =
        named.iter().flat_map(|named| named.nodes.iter().chain(&named.gone_owners).copied());
    instantiation.walk_ownership(session, nodes.collect()).await
}

fn goal_of(session: &Session, instantiation: &Instantiation, named: &Named) -> Result<Goal> {
    let nodes = [&named.nodes[..], &named.gone_owners, &named.removed].concat();
    let mut goal = Goal::new(&instantiation.graph, &nodes, named.job.reach);
    if named.job.reach.ignore_age {
        return Ok(goal);
    }
    for target in &mut goal.targets {
        if let Some(horizon) = named.job.horizon
            && instantiation.row(target.cell).record.is_none()
            && !instantiation.row(target.cell).is_ghost
        {
            target.horizon = horizon;
        }
        // A generated cell has no stamp, but is no older than its row.
        if instantiation.column(target.cell).is_some_and(|column| column.is_generated())
            && let Some(record) = &instantiation.row(target.cell).record
        {
            target.horizon = record.born.earliest;
        }
        if let Some(filed) = &named.job.filed
            && let Some(then) = horizon_when_filed(session, instantiation, filed, target.cell)?
        {
            target.horizon = target.horizon.min(then);
        }
    }
    Ok(goal)
}

/// The cell's horizon when the request was made, if it has been written since.
fn horizon_when_filed(
    session: &Session,
    instantiation: &Instantiation,
    filed: &Filed,
    cell: Node,
) -> Result<Option<Moment>> {
    let Some(column) = instantiation.column(cell) else { return Ok(None) };
    let Some(record) = &instantiation.row(cell).record else { return Ok(None) };
    if !instantiation.graph.is_recent(cell, filed.moment) {
        return Ok(None);
    }
    if let Some(pinned) = session.index.pinned(filed.id, &instantiation.row_id(cell))? {
        let then = pinned.cell(column.number);
        return Ok((then.fingerprint != Fingerprint::Null).then_some(then.stamp.earliest));
    }
    // Only rows that the request names are pinned. Any other value was no older than its row.
    let born = record.born.earliest;
    Ok((born < filed.moment).then_some(born))
}

fn require_within_limit(
    instantiation: &Instantiation,
    plan: &Plan,
    limits: &Erasure,
) -> Result<()> {
    let cells_of = |node: &Node| match instantiation.graph.cell(*node) {
        Some(_) => 1,
        None => instantiation.row(*node).folded.len(),
    };
    let cells: usize = plan.nodes.iter().map(cells_of).sum();
    let limit = limits.max_cells;
    if cells > limit {
        return Err(Kind::Refused.error(format!(
            "the plan has {cells} cells, and max_cells is {limit}; raise it if that much should go"
        )));
    }
    Ok(())
}

fn require_proof(instantiation: &Instantiation, search: &Search, plan: &Plan) -> Result<()> {
    let later = plan.deferred.keys().copied().collect();
    let check = || plan::check(&instantiation.graph, search.goals(), &plan.nodes, &later);
    compute(instantiation, check).map_err(|flaw| {
        Kind::Failed.error(format!(
            "the checker refused the solver's plan, because {flaw}; please report this"
        ))
    })
}

/// Runs work that may be long without holding up the other tasks of this thread.
fn compute<T>(instantiation: &Instantiation, work: impl FnOnce() -> T) -> T {
    let is_long = instantiation.cells_read() > 500 && !instantiation.folds_cells;
    if is_long { tokio::task::block_in_place(work) } else { work() }
}

fn in_milliseconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}

/// A view that was never filled holds nothing to erase.
pub(super) async fn populated_views(session: &Session<'_>) -> Result<Vec<ViewId>> {
    let views = &session.model.views;
    if views.is_empty() {
        return Ok(Vec::new());
    }
    let select = "SELECT ARRAY(SELECT oid FROM pg_class WHERE oid = ANY($1) AND relispopulated)";
    let select = session.client.prepare_cached(select).await?;
    let declared: Vec<Oid> = views.iter().map(|view| view.oid).collect();
    let populated: Vec<Oid> = session.client.query_one(&select, &[&declared]).await?.get(0);
    Ok(views.keys().filter(|view| populated.contains(&views[*view].oid)).collect())
}
