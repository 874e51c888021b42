//! Turns what a request names into the cells that it targets and the rows that it deletes.

use foldhash::{HashMap, HashSet};

use super::{Cause, Chain, Hypergraph, Link, Nature, Node};
use crate::stamp::Moment;

/// What one request must achieve.
#[derive(Clone, Debug, Default)]
pub struct Goal {
    /// Present cells, each with its horizon.
    pub targets: Vec<(Node, Moment)>,
    /// Rows that are deleted because they were asked for, owners first.
    pub deleted_rows: Vec<Node>,
    /// Cells that stay although their row was asked for, because it is only scrubbed.
    pub spared: Vec<Node>,
    /// What led to each target and row that the request did not name itself.
    pub origins: HashMap<Node, (Cause, Node)>,
    /// Set when the rows cannot go, whatever the solver does.
    pub blocked: Option<Chain>,
}

/// Walks from the rows that were asked for to all that they own.
pub struct Ownership {
    seen: HashSet<Node>,
    pending: Vec<Node>,
}

impl Ownership {
    pub fn new(graph: &Hypergraph, named: impl IntoIterator<Item = Node>) -> Self {
        let mut seen = HashSet::default();
        let is_new_row = |node: &Node| graph.row(*node).is_some() && seen.insert(*node);
        let pending = named.into_iter().filter(is_new_row).collect();
        Self { seen, pending }
    }

    /// The rows to expand next. Empty once the walk is complete.
    pub fn frontier(&mut self, graph: &Hypergraph) -> Vec<Node> {
        let mut frontier = Vec::new();
        while let Some(row) = self.pending.pop() {
            if graph.is_expanded(row) {
                self.pending.extend(owned(graph, row).filter(|row| self.seen.insert(*row)));
            } else {
                frontier.push(row);
            }
        }
        self.pending.clone_from(&frontier);
        frontier
    }
}

fn owned(graph: &Hypergraph, row: Node) -> impl Iterator<Item = Node> {
    let links = graph.links_from(row).into_iter();
    links.filter_map(|(link, to)| matches!(link, Link::Owns(_)).then_some(to))
}

impl Goal {
    /// The goal of a request that names these cells and rows, once [`Ownership`] is complete.
    pub fn new(graph: &Hypergraph, named: &[Node]) -> Self {
        let mut goal = Self::default();
        let mut cells: Vec<Node> =
            named.iter().copied().filter(|n| graph.cell(*n).is_some()).collect();
        let rows = goal.gather_rows(graph, named);
        let scrubbed = scrubbed_among(graph, &rows);
        goal.deleted_rows = rows.iter().copied().filter(|row| !scrubbed.contains(row)).collect();
        let deleted: HashSet<Node> = goal.deleted_rows.iter().copied().collect();

        for row in rows {
            let is_deleted = deleted.contains(&row);
            if is_deleted && graph.bar(row).is_some() {
                goal.block(row);
            }
            for (link, to) in graph.links_from(row) {
                let base = graph.cell(to).filter(|c| c.present && c.nature != Nature::Derived);
                match (link, base) {
                    (Link::Contains, Some(cell)) if !is_deleted && cell.survives_scrub => {
                        goal.spared.push(to);
                    }
                    (Link::Contains, Some(_)) => {
                        goal.origins.entry(to).or_insert((Cause::Link(link), row));
                        cells.push(to);
                    }
                    (Link::Clears(_), _) if is_deleted && !deleted.contains(&graph.row_of(to)) => {
                        goal.origins.insert(to, (Cause::Link(link), row));
                        cells.push(to);
                    }
                    (Link::ReferencedBy(_), _) if is_deleted && !deleted.contains(&to) => {
                        goal.block_through(row, Cause::Link(link), to);
                    }
                    _ => {}
                }
            }
        }

        for node in named {
            goal.origins.remove(node);
        }
        let mut seen = HashSet::default();
        let target = |node: Node| {
            let cell = graph.cell(node).filter(|cell| cell.present && seen.insert(node))?;
            Some((node, cell.stamp.earliest))
        };
        goal.targets = cells.into_iter().filter_map(target).collect();
        goal
    }

    fn gather_rows(&mut self, graph: &Hypergraph, named: &[Node]) -> Vec<Node> {
        let mut seen = HashSet::default();
        let is_new_row = |node: &Node| graph.row(*node).is_some() && seen.insert(*node);
        let mut rows: Vec<Node> = named.iter().copied().filter(is_new_row).collect();
        let mut next = 0;
        while let Some(&row) = rows.get(next) {
            next += 1;
            for (link, to) in graph.links_from(row) {
                if matches!(link, Link::Owns(_)) && seen.insert(to) {
                    self.origins.insert(to, (Cause::Link(link), row));
                    rows.push(to);
                }
            }
        }
        rows
    }

    /// The way from what the request named to `node`.
    pub(super) fn chain_to(&self, mut node: Node) -> Chain {
        let mut hops = Vec::new();
        while let Some(&(cause, from)) = self.origins.get(&node) {
            hops.push((cause, node));
            node = from;
        }
        hops.reverse();
        Chain { start: node, hops }
    }

    fn block(&mut self, row: Node) {
        if self.blocked.is_none() {
            self.blocked = Some(self.chain_to(row));
        }
    }

    fn block_through(&mut self, row: Node, cause: Cause, obstacle: Node) {
        if self.blocked.is_none() {
            let mut chain = self.chain_to(row);
            chain.hops.push((cause, obstacle));
            self.blocked = Some(chain);
        }
    }
}

/// The rows of scrubbed tables, and their owners, whose deletion would take them along.
fn scrubbed_among(graph: &Hypergraph, rows: &[Node]) -> HashSet<Node> {
    let asked: HashSet<Node> = rows.iter().copied().collect();
    let is_scrubbed = |row: &Node| graph.row(*row).is_some_and(|row| row.scrubbed);
    let mut pending: Vec<Node> = rows.iter().copied().filter(is_scrubbed).collect();
    let mut scrubbed: HashSet<Node> = pending.iter().copied().collect();
    while let Some(row) = pending.pop() {
        for (link, owner) in graph.links_to(row) {
            if matches!(link, Link::Owns(_)) && asked.contains(&owner) && scrubbed.insert(owner) {
                pending.push(owner);
            }
        }
    }
    scrubbed
}
