//! Proves a plan against the guarantee, sharing nothing with the solvers but the graph.
//!
//! No leak: at each target's horizon, keep removing cells of the plan that break rule 1 or 2; the
//! target must remain. What remains at one horizon also holds at every later one, where fewer
//! cells are recent, so each pass starts from what earlier passes proved.
//!
//! No excess: nothing is kept, and everything is a target, recent, or part of a deleted row.

use std::collections::BTreeMap;

use foldhash::HashSet;

use super::{Goal, Hypergraph, Link, Nature, Node};
use crate::stamp::Moment;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Flaw {
    #[error("a target could still be inferred")]
    Leak,
    #[error("it touches something that is kept")]
    Kept,
    #[error("it touches something whose dependencies were not read")]
    Unexplored,
    #[error("it touches a cell that it has no right to")]
    Excess,
    #[error("a deleted row leaves something behind")]
    IncompleteRow,
}

/// Checks `plan` for the goals that are not blocked.
pub fn check(graph: &Hypergraph, goals: &[Goal], plan: &HashSet<Node>) -> Result<(), Flaw> {
    let goals = || goals.iter().filter(|goal| goal.blocked.is_none());
    let asked: HashSet<Node> = goals().flat_map(|goal| goal.deleted_rows.clone()).collect();
    let mut horizons = BTreeMap::<Moment, Vec<Node>>::new();
    for &(target, horizon) in goals().flat_map(|goal| &goal.targets) {
        horizons.entry(horizon).or_default().push(target);
    }
    let oldest = horizons.keys().next().copied().unwrap_or(Moment::END);
    let entitled = entitled_nodes(graph, plan, &asked, oldest);
    if !asked.is_subset(plan) {
        return Err(Flaw::IncompleteRow);
    }
    for &node in plan {
        if graph.bar(node).is_some() || graph.row(node).is_some_and(|row| row.scrubbed) {
            return Err(Flaw::Kept);
        } else if !graph.is_expanded(node) {
            return Err(Flaw::Unexplored);
        } else if !entitled.contains(&node) {
            return Err(Flaw::Excess);
        } else if graph.row(node).is_some() && !is_complete(graph, node, plan, &asked) {
            return Err(Flaw::IncompleteRow);
        }
    }

    // A row that was asked for answers through its cells, each at its own horizon.
    let mut proven = asked;
    for (horizon, targets) in horizons {
        let survivors = survivors(graph, plan, &proven, &targets, horizon);
        proven.extend(survivors);
        if !targets.iter().all(|target| proven.contains(target)) {
            return Err(Flaw::Leak);
        }
    }
    Ok(())
}

/// The nodes that may be touched: recent cells, and whatever goes with a row that may be deleted.
fn entitled_nodes(
    graph: &Hypergraph,
    plan: &HashSet<Node>,
    asked: &HashSet<Node>,
    oldest: Moment,
) -> HashSet<Node> {
    let picked =
        |node: &Node| graph.is_recent(*node, oldest) && graph.nature(*node) != Some(Nature::Fixed);
    let mut pending: Vec<Node> =
        plan.iter().copied().filter(picked).chain(asked.iter().copied()).collect();
    let mut entitled = HashSet::default();
    while let Some(node) = pending.pop() {
        if !plan.contains(&node) || !entitled.insert(node) {
            continue;
        }
        if graph.nature(node) == Some(Nature::DeletesRow) {
            pending.push(graph.row_of(node));
        }
        pending.extend(graph.links_from(node).into_iter().filter_map(|(link, to)| match link {
            Link::Contains | Link::Owns(_) => Some(to),
            Link::Clears(_) if graph.nature(to) != Some(Nature::Fixed) => Some(to),
            _ => None,
        }));
    }
    entitled
}

fn is_complete(graph: &Hypergraph, row: Node, plan: &HashSet<Node>, asked: &HashSet<Node>) -> bool {
    graph.links_from(row).into_iter().all(|(_, to)| {
        let vanishes =
            graph.nature(to) == Some(Nature::Derived) && asked.contains(&graph.row_of(to));
        plan.contains(&to) || graph.is_absent(to) || vanishes
    })
}

/// What `node` needs at `horizon`: at least one node of each list.
fn needs(graph: &Hypergraph, node: Node, horizon: Moment) -> Vec<Vec<Node>> {
    let mut needs = Vec::new();
    for instance in graph.live_instances(node) {
        if instance.others(node).any(|other| graph.is_recent(other, horizon)) {
            needs.push(instance.others(node).collect());
        }
    }
    for (link, to) in graph.links_from(node) {
        let old_derivation = matches!(link, Link::Feeds(_)) && !graph.is_recent(to, horizon);
        if !old_derivation && !graph.is_absent(to) {
            needs.push(vec![to]);
        }
    }
    if graph.nature(node) == Some(Nature::DeletesRow) {
        needs.push(vec![graph.row_of(node)]);
    }
    needs
}

/// The nodes around `targets` that remain once every node with an unmet need has been removed.
fn survivors(
    graph: &Hypergraph,
    plan: &HashSet<Node>,
    proven: &HashSet<Node>,
    targets: &[Node],
    horizon: Moment,
) -> HashSet<Node> {
    let mut standing = HashSet::default();
    // For each open need: who has it, and how many of its helpers still stand.
    let mut open: Vec<(Node, usize)> = Vec::new();
    let mut helps = foldhash::HashMap::<Node, Vec<usize>>::default();
    let mut pending = targets.to_vec();
    while let Some(node) = pending.pop() {
        if !plan.contains(&node) || proven.contains(&node) || !standing.insert(node) {
            continue;
        }
        for mut helpers in needs(graph, node, horizon) {
            if helpers.iter().any(|helper| proven.contains(helper)) {
                continue;
            }
            helpers.retain(|helper| plan.contains(helper));
            for helper in &helpers {
                helps.entry(*helper).or_default().push(open.len());
            }
            open.push((node, helpers.len()));
            pending.extend(helpers);
        }
    }
    let mut falling: Vec<Node> =
        open.iter().filter(|need| need.1 == 0).map(|need| need.0).collect();
    while let Some(node) = falling.pop() {
        if standing.remove(&node) {
            for need in helps.remove(&node).unwrap_or_default() {
                open[need].1 -= 1;
                if open[need].1 == 0 {
                    falling.push(open[need].0);
                }
            }
        }
    }
    standing
}
