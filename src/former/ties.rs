//! Evaluates the rules of lost cells under the shadow, and records the instances that are live.

use std::collections::BTreeMap;

use foldhash::HashSet;
use uuid::Uuid;

use super::scene::{Scene, SceneRow};
use super::witnesses::Evidence;
use super::{Dependents, Scope};
use crate::catalog::{LocationRef, Model};
use crate::error::{Kind, Result};
use crate::ids::{ColumnId, RuleId};
use crate::instantiate::{Holds, Instantiation, Session, Shadow};
use crate::ledger::{Removed, RemovedCell};
use crate::plan::{Edge, Goal, Link, Node, Search, Solver, TargetCell};
use crate::stamp::{Moment, Stamp};

/// A lost cell, as a node of the hypergraph.
#[derive(Clone, Copy)]
pub(super) struct Loss<'a> {
    pub row: &'a SceneRow<'a>,
    pub column: ColumnId,
    horizon: Moment,
}

/// An instance of one lost cell. For a directed rule, `cells` is the head and that cell.
pub(super) struct Tie {
    pub lost: Node,
    pub rule: RuleId,
    cells: Vec<Node>,
    /// The cells for whose sake it may count.
    pub witnesses: Vec<Node>,
}

pub async fn find(
    live: &Session<'_>,
    scene: &Scene<'_>,
    scope: Scope<'_>,
    found: &mut BTreeMap<Uuid, Dependents>,
) -> Result<()> {
    let shadow = scene.shadow(live.model);
    let session = &Session { shadow: Some(&shadow), ..*live };
    let mut instantiation = Instantiation::new(session, Holds::default());
    let losses = load_losses(session, scene, &mut instantiation).await?;
    if losses.is_empty() {
        return Ok(());
    }

    // The instances of the lost cells, and all that their values feed, however indirectly.
    instantiation.follow_derivations(session, losses.keys().copied().collect()).await?;
    let mut ties = ties_of(&instantiation, &shadow, &losses);

    // An instance counts if one of its recent cells lies in the scope and is the lost value's.
    let evidence = Evidence { session: live, instantiation: &instantiation, losses: &losses };
    evidence.keep_witnesses_in(scope, &mut ties).await?;
    evidence.spare_successors_copies(scope, &mut ties).await?;
    if let Scope::Stragglers { is_second_hand, .. } = scope {
        evidence.doubt_overwritten_joins(scene, &mut ties).await?;
        if is_second_hand {
            evidence.keep_plain_copies(&mut ties).await?;
        }
    }
    ties.retain(|tie| !tie.witnesses.is_empty());

    // What those cells depend on in turn may be joined through rows that are gone.
    let mut goal = Goal::default();
    for tie in &ties {
        let horizon = losses[&tie.lost].horizon;
        let survivors = tie.cells.iter().filter(|cell| **cell != tie.lost);
        let recent = survivors.filter(|cell| instantiation.graph.is_recent(**cell, horizon));
        goal.targets.extend(recent.map(|&cell| TargetCell { cell, horizon }));
    }
    let mut search = Search::new(vec![goal].into(), Solver::Auto);
    instantiation.grow(session, |graph| search.frontier(graph)).await?;

    let mut by_request = BTreeMap::<Uuid, Vec<Tie>>::new();
    for tie in ties {
        by_request.entry(losses[&tie.lost].row.former.request).or_default().push(tie);
    }
    for (request, ties) in by_request {
        found.entry(request).or_default().removed = record(&instantiation, &losses, &ties);
    }
    Ok(())
}

/// A cell that several requests lost is the one's with the oldest horizon.
async fn load_losses<'a>(
    session: &Session<'_>,
    scene: &'a Scene<'a>,
    instantiation: &mut Instantiation<'_>,
) -> Result<BTreeMap<Node, Loss<'a>>> {
    let mut wanted = BTreeMap::<LocationRef, Loss>::new();
    for row in &scene.rows {
        let table = &session.model.tables[row.row.table];
        for lost in &row.lost {
            let column = &table.columns[lost.column];
            if let Some(error) = &column.broken {
                return Err(Kind::Refused.error(error));
            }
            if column.exposures.is_empty() || !session.model.needs_old_rows(table) {
                continue;
            }
            let loss = Loss { row, column: lost.column, horizon: lost.horizon };
            let known = wanted.entry(row.cell(lost.column)).or_insert(loss);
            if loss.horizon < known.horizon {
                *known = loss;
            }
        }
    }
    let cells: Vec<LocationRef> = wanted.keys().cloned().collect();
    let nodes = instantiation.load(session, &cells).await?;
    Ok(nodes.into_iter().map(|(cell, node)| (node, wanted[&cell])).collect())
}

fn ties_of(
    instantiation: &Instantiation,
    shadow: &Shadow,
    losses: &BTreeMap<Node, Loss>,
) -> Vec<Tie> {
    let graph = &instantiation.graph;
    let mut ties = Vec::new();
    for (&lost, loss) in losses {
        let can_trust = |rule| unknown_need(instantiation.model, shadow, loss.row, rule).is_none();
        for instance in graph.live_instances(lost) {
            // Another lost cell has broken the instance already.
            if instance.others(lost).any(|other| losses.contains_key(&other))
                || !can_trust(instance.rule)
            {
                continue;
            }
            let recent =
                instance.others(lost).filter(|other| graph.is_recent(*other, loss.horizon));
            let witnesses = recent.collect();
            ties.push(Tie { lost, rule: instance.rule, cells: instance.cells, witnesses });
        }
        for Edge { link, node: head } in graph.links_from(lost) {
            if let Link::Feeds(rule) = link
                && can_trust(rule)
                && graph.is_recent(head, loss.horizon)
                && !losses.contains_key(&graph.subject(head))
            {
                // Rebuilding the head rebuilds all that it feeds, so any of those can call for it.
                let witnesses = graph.with_all_fed_by(head);
                ties.push(Tie { lost, rule, cells: vec![head, lost], witnesses });
            }
        }
    }
    ties
}

/// A column of this row that the rule joins or filters by, and whose old value is not known.
pub fn unknown_need(
    model: &Model,
    shadow: &Shadow,
    row: &SceneRow,
    rule: RuleId,
) -> Option<ColumnId> {
    let mut unknown = shadow.ghost(&row.row)?.unknown.iter().copied();
    let table = row.row.table;
    unknown.find(|&column| {
        model.rules[rule].may_test(table, &model.tables[table].columns[column].name)
    })
}

/// The ties, and every instance that was read for the cells that they lead to.
fn record(instantiation: &Instantiation, losses: &BTreeMap<Node, Loss>, ties: &[Tie]) -> Removed {
    let graph = &instantiation.graph;
    let mut removed = Removed::default();
    let mut listed = HashSet::<Vec<Node>>::default();
    let mut reached = HashSet::default();
    let mut pending: Vec<(RuleId, Vec<Node>)> =
        ties.iter().rev().map(|tie| (tie.rule, tie.cells.clone())).collect();
    while let Some((rule, cells)) = pending.pop() {
        if !listed.insert(cells.clone()) {
            continue;
        }
        removed.instances.push(instantiation.describe_instance(rule, &cells));
        for cell in cells.into_iter().filter(|cell| reached.insert(*cell)) {
            if let Some(loss) = losses.get(&cell) {
                let stamp = Stamp::between(loss.horizon, Moment::END);
                removed.cells.push(RemovedCell { location: instantiation.location(cell), stamp });
            } else if graph.is_expanded(cell) {
                for instance in graph.live_instances(cell) {
                    pending.push((instance.rule, instance.cells));
                }
                for Edge { link, node: head } in graph.links_from(cell) {
                    if let Link::Feeds(rule) = link {
                        pending.push((rule, vec![head, cell]));
                    }
                }
            }
        }
    }
    removed
}
