//! What is kept of an erasure: the requests' states, events, receipts and metrics.

use std::collections::BTreeSet;
use std::time::Duration;

use deadpool_postgres::ClientWrapper;
use foldhash::HashSet;
use futures_util::future::try_join4;
use jiff::Timestamp;

use super::changes::Changes;
use super::planning::{Planned, PlannedRequest};
use crate::catalog::Model;
use crate::error::Result;
use crate::follow::Services;
use crate::ids::Oid;
use crate::instantiate::Session;
use crate::ledger::events::NewEvents;
use crate::ledger::requests::{self, Ending, Job, RETENTION};
use crate::ledger::{Phases, State, Step, StepAction, Target, Verdict, name_of, receipts, residue};
use crate::metrics::{Metrics, STATES};
use crate::plan::{Edge, Link, Nature};
use crate::stamp::Moment;

pub fn endings<'a>(model: &Model, requests: &'a [PlannedRequest]) -> Vec<Ending<'a>> {
    let mut endings = Vec::new();
    for PlannedRequest { job, verdict, .. } in requests {
        if let Some(filed) = &job.filed {
            let is_done = verdict.state == State::Done;
            let relations = if is_done { relations_of(model, job, verdict) } else { Vec::new() };
            endings.push(Ending { job, filed, verdict, relations });
        }
    }
    endings
}

/// The targets' tables count too, as the application may have removed a value just before. A row
/// that it deleted has taken along rows that no step lists.
fn relations_of(model: &Model, job: &Job, verdict: &Verdict) -> Vec<Oid> {
    let removed = job.filed.iter().flat_map(|filed| &filed.filing.removed);
    let mut names = BTreeSet::from_iter(verdict.steps.iter().map(|step| &step.location.table));
    names.extend(job.targets.iter().chain(removed.clone()).map(|target| &target.table));
    let mut gone = BTreeSet::from_iter(removed.filter(|it| it.row).map(|it| &it.table));
    gone.extend(verdict.missing.iter().filter(|it| it.target.row).map(|it| &it.target.table));

    let mut relations = BTreeSet::new();
    for (id, table) in model.tables.iter_enumerated() {
        if gone.contains(&table.display) {
            relations.extend(model.with_owned_tables(id).iter().map(|id| model.tables[*id].oid));
        } else if names.contains(&table.display) {
            relations.insert(table.oid);
        }
    }
    let views = model.views.iter().filter(|view| names.contains(&view.display));
    relations.into_iter().chain(views.map(|view| view.oid)).collect()
}

/// Every write before `position` was taken into account. Returns when an unstored request ended.
pub async fn in_ledger(
    session: &Session<'_>,
    endings: &[Ending<'_>],
    last_receipt: receipts::Head,
    position: Moment,
) -> Result<Option<Timestamp>> {
    let relations = BTreeSet::from_iter(endings.iter().flat_map(|it| it.relations.iter().copied()));
    let relations = Vec::from_iter(relations);
    let first = last_receipt.seq + 1;
    let last =
        last_receipt.seq + endings.iter().filter(|ending| has_receipt(ending)).count() as i64;

    // The server works on the events while the receipts are being written out.
    let appending = async {
        tokio::task::yield_now().await;
        receipts::append(
            session.client,
            last_receipt,
            &receipts_of(session.model, endings, position),
        )
        .await
    };
    let ((), finished_at, (), ()) = try_join4(
        without_receipts(session.client, session.model, endings),
        requests::store_finished(session.client, endings),
        residue::note_erasure(session.client, session.model, &relations, first, last),
        appending,
    )
    .await?;
    requests::file_deferred(session.client, endings, position).await?;
    Ok(finished_at)
}

pub async fn without_receipts(
    leader: &ClientWrapper,
    model: &Model,
    endings: &[Ending<'_>],
) -> Result<()> {
    let events = events_of(model, endings);
    tokio::try_join!(events.append(leader), requests::finish(leader, endings))?;
    Ok(())
}

fn events_of<'a>(model: &Model, endings: &[Ending<'a>]) -> NewEvents<'a> {
    let mut events = NewEvents::default();
    let mut announced = HashSet::default();
    for ending in endings {
        let Ending { filed, verdict, .. } = *ending;
        if verdict.state == State::Blocked && ending.is_news() {
            events.add_blocked(filed.id, verdict.reason.as_deref());
        }
        for step in &verdict.steps {
            if step.rows > 0 || announced.insert(&step.location) {
                events.add_step(model, Some(filed.id), step);
            }
        }
    }
    events
}

fn has_receipt(ending: &Ending) -> bool {
    matches!(ending.verdict.state, State::Done | State::NotFound)
}

fn receipts_of(model: &Model, endings: &[Ending], position: Moment) -> Vec<receipts::Body> {
    let mut receipts = Vec::new();
    for Ending { job, filed, verdict, .. } in endings.iter().filter(|ending| has_receipt(ending)) {
        let mut body = receipts::Body {
            format: 1,
            request_id: filed.id,
            state: verdict.state,
            source: filed.filing.source.clone(),
            requested_by: filed.filing.requested_by.clone(),
            signed_in_as: filed.filing.signed_in_as.clone(),
            approved_by: filed.filing.approved_by.clone(),
            approved_at: filed.filing.approved_at,
            follows: filed.filing.follows,
            requested_at: filed.filing.created_at,
            finished_at: Timestamp::now(),
            rules_digest: model.digest.clone(),
            position,
            targets: None,
            history: filed.filing.history,
            steps: None,
            runs: None,
            deferred: verdict.deferred.clone(),
            purge: None,
        };
        if job.is_round() {
            body.set_round(&verdict.steps);
        } else {
            let without_stays = |step: &Step| Step { stays: Vec::new(), ..step.clone() };
            body.targets = Some(job.targets.iter().chain(&filed.filing.removed).cloned().collect());
            body.steps = Some(verdict.steps.iter().map(without_stays).collect());
        }
        receipts.push(body);
    }
    receipts
}

pub fn count(metrics: &Metrics, planned: &Planned, changes: &Changes) {
    let Planned { plan, instantiation, .. } = planned;
    let Phases { instantiate, model, solve, check } = planned.milliseconds;
    let observe = |phase, time: f64| metrics.observe(phase, Duration::from_secs_f64(time / 1000.0));
    observe("instantiate", instantiate);
    observe("model", model);
    observe("solve", solve);
    observe("check", check);
    metrics.solver_runs.of(plan.solver.name()).inc();
    metrics.solver_fallbacks.inc_by(u64::from(plan.fell_back));
    metrics.cells_instantiated.inc_by(instantiation.cells_instantiated as u64);

    let erased = planned.erased_cells().filter(|(row, _)| !instantiation.row(*row).is_ghost);
    metrics.cells_erased.inc_by(erased.count() as u64);
    let rebuilt_cells: usize = changes.rebuilt.values().map(Vec::len).sum();
    metrics.rebuilds.inc_by((rebuilt_cells + changes.views.len()) as u64);
    let steps = planned.requests.iter().flat_map(|request| &request.verdict.steps);
    let saved = steps.filter(|step| step.shared && step.action == StepAction::Rebuild);
    metrics.rebuilds_saved.inc_by(saved.count() as u64);
    if rebuilt_cells + changes.views.len() > 0
        && planned.requests.iter().any(|request| request.job.is_round())
    {
        metrics.rebuilds_saved.inc_by(saved_by_round(planned) as u64);
    }
}

/// Against a rebuild for each row that feeds it. A round is one request, so no step is `shared`.
fn saved_by_round(Planned { plan, instantiation, requests, views, .. }: &Planned) -> usize {
    let graph = &instantiation.graph;
    let mut feeding = HashSet::default();
    for &node in &plan.nodes {
        for Edge { link, node: fed } in graph.links_from(node) {
            let is_rebuilt =
                graph.nature(fed) == Some(Nature::Derived) && plan.nodes.contains(&fed);
            if matches!(link, Link::Feeds(_)) && is_rebuilt {
                feeding.insert((graph.row_of(node), fed));
            }
        }
    }
    let fed = HashSet::from_iter(feeding.iter().map(|(_, fed)| fed));
    let targets: usize =
        requests.iter().map(|request| Target::all_of(&request.verdict.steps).count()).sum();
    feeding.len() - fed.len() + views.len() * targets.saturating_sub(1)
}

/// Logs and counts each request that has come to a new state.
pub fn report(services: &Services, endings: &[Ending]) {
    for Ending { filed, verdict, .. } in endings.iter().filter(|ending| ending.is_news()) {
        let request_id = filed.id;
        let state = name_of(verdict.state);
        let Some(label) = STATES.iter().find(|label| **label == state) else { continue };
        services.metrics.requests_ended.of(label).inc();

        // Without a grace period the deadline is the moment of asking, which nothing can meet.
        let filing = &filed.filing;
        let had_time = filing.deadline > filing.not_before
            || filing.source == RETENTION && services.config().erasure.grace.millis() > 0;
        if verdict.state == State::Done && had_time && filing.deadline < Timestamp::now() {
            services.metrics.deadlines_missed.inc();
        }
        if matches!(verdict.state, State::Blocked | State::Failed)
            && let Some(reason) = &verdict.reason
        {
            tracing::warn!(%request_id, "{state}: {reason}");
        } else {
            tracing::info!(%request_id, steps = verdict.steps.len(), cost = verdict.cost, "{state}");
        }
    }
}
