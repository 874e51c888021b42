//! The dependence hypergraph: cells, their rows, and the instances that tie cells together.

use foldhash::{HashMap, HashSet};
use petgraph::Direction;
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::visit::EdgeRef;

use super::NodeMap;
use crate::ids::{ReferenceId, RuleId};
use crate::stamp::{Moment, Stamp};
use crate::time::Millis;

/// A cell, a row or an instance.
pub type Node = NodeIndex;

#[derive(Clone, Debug)]
pub struct Cell {
    pub row: Node,
    pub cost: u64,
    pub stamp: Stamp,
    pub present: bool,
    pub nature: Nature,
    pub bar: Option<Bar>,
    pub scrub: Scrub,
    /// A copy rule has its column in the tail.
    pub is_copied: bool,
}

/// What becomes of a cell when its row is asked for, and stays.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scrub {
    Survives,
    /// It goes, unless the law keeps its row.
    Goes,
    /// Its table's `scrub` names it, so it goes even then.
    Listed,
}

impl Cell {
    pub fn is_recent(&self, horizon: Moment) -> bool {
        self.present && self.stamp.latest >= horizon
    }
}

/// How a cell can be removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nature {
    Erasable,
    /// Erasing it deletes its row.
    DeletesRow,
    /// It goes with its row, never alone.
    Fixed,
    Derived,
    /// Not a cell of its own, but the removal of a part of one.
    Redaction,
}

/// Why something must not be touched at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bar {
    Keep,
    Hold,
    /// Its rules cannot be evaluated, so nothing is known about what would leak.
    Broken,
    /// Other rows are pointed at it when theirs go.
    Placeholder,
}

#[derive(Clone, Debug, Default)]
pub struct Row {
    pub bar: Option<Bar>,
    /// Its table is scrubbed and kept instead of deleted.
    pub scrubbed: bool,
    /// The earliest that it can have been inserted, if the index knows it.
    pub born: Option<Moment>,
    /// The law keeps it, or one of its owners, until this time, which has yet to come.
    pub kept_until: Option<Millis>,
    /// Of those of its cells that have no node.
    pub cost: u64,
}

/// What an edge means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Link {
    /// From an instance to one of its cells.
    Member,
    /// From an input to what is made of it: a derived cell, a copy, or a redaction.
    Feeds(RuleId),
    /// From a row to one of its cells.
    Contains,
    /// From a row to a row that goes with it.
    Owns(ReferenceId),
    /// From a row to a row that goes with the last of those that share it.
    Shares(ReferenceId),
    /// From a row to a cell that `ON DELETE SET NULL` clears.
    Clears(ReferenceId),
    /// From a row to a cell that is set to NULL, or pointed at a placeholder, when it goes.
    Unlinks(ReferenceId),
    /// From a row to a further cell that an unlinked row loses.
    Erases(ReferenceId),
    /// From a row to a row that forbids its deletion.
    ReferencedBy(ReferenceId),
}

/// A link, and the node at its other end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Edge {
    pub link: Link,
    pub node: Node,
}

/// Why one node needs another in the plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    /// They share an instance of this rule.
    Rule(RuleId),
    Link(Link),
    /// The cell's action deletes its row.
    DeletesRow,
    /// The node may only go as part of a row's deletion.
    Permission,
}

impl Cause {
    pub fn rule(self) -> Option<RuleId> {
        match self {
            Self::Rule(rule) | Self::Link(Link::Feeds(rule)) => Some(rule),
            _ => None,
        }
    }
}

/// One move along a chain of needs: the other node, and why it is involved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    pub cause: Cause,
    pub node: Node,
}

impl Hop {
    pub fn along(link: Link, node: Node) -> Self {
        Self { cause: Cause::Link(link), node }
    }
}

/// A way through the graph that ends at an obstacle.
#[derive(Clone, Debug, PartialEq)]
pub struct Chain {
    pub start: Node,
    pub hops: Vec<Hop>,
}

impl Chain {
    pub fn end(&self) -> Node {
        self.hops.last().map_or(self.start, |hop| hop.node)
    }
}

#[derive(Clone)]
enum Vertex {
    Cell(Cell),
    Row(Row),
    Instance { rule: RuleId },
}

#[derive(Clone, Default)]
pub struct Hypergraph {
    graph: DiGraph<Vertex, Link>,
    expanded: NodeMap<()>,
    instances: HashSet<Vec<Node>>,
    /// Each edge with the node that it leaves.
    links: HashSet<(Node, Edge)>,
    /// The cell of each redaction, and the reverse.
    subjects: HashMap<Node, Node>,
    redactions: HashMap<Node, Node>,
    cutters: HashMap<Referrer, Vec<Node>>,
    /// References in which the owner points at the row that it owns.
    reversed: HashSet<ReferenceId>,
    has_kept_rows: bool,
}

/// A row that refers to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Referrer {
    pub reference: ReferenceId,
    pub row: Node,
}

impl Hypergraph {
    pub fn add_row(&mut self, row: Row) -> Node {
        self.graph.add_node(Vertex::Row(row))
    }

    pub fn add_cell(&mut self, cell: Cell) -> Node {
        let row = cell.row;
        let node = self.graph.add_node(Vertex::Cell(cell));
        self.graph.add_edge(row, node, Link::Contains);
        node
    }

    /// The node that stands for taking parts out of `cell`. It has all of that cell's obligations,
    /// and meets none in its place.
    pub fn add_redaction(&mut self, cell: Node) -> Node {
        if let Some(known) = self.redaction(cell) {
            return known;
        }
        let Some(whole) = self.cell(cell) else { return cell };
        let part = Cell { nature: Nature::Redaction, ..whole.clone() };
        let node = self.graph.add_node(Vertex::Cell(part));
        self.subjects.insert(node, cell);
        self.redactions.insert(cell, node);
        node
    }

    pub fn redaction(&self, cell: Node) -> Option<Node> {
        self.redactions.get(&cell).copied()
    }

    /// The cell of a redaction. Any other node is its own.
    pub fn subject(&self, node: Node) -> Node {
        self.subjects.get(&node).copied().unwrap_or(node)
    }

    pub fn keep_until(&mut self, row: Node, time: Millis) {
        if let Vertex::Row(row) = &mut self.graph[row] {
            row.kept_until = Some(time);
            self.has_kept_rows = true;
        }
    }

    pub fn has_kept_rows(&self) -> bool {
        self.has_kept_rows
    }

    /// Until when the law keeps this row or cell.
    pub fn kept_until(&self, node: Node) -> Option<Millis> {
        if !self.has_kept_rows || self.cell(node).is_some_and(|cell| cell.scrub == Scrub::Listed) {
            return None;
        }
        self.row(self.row_of(node))?.kept_until
    }

    /// Records that erasing `cell` ends its row's reference.
    pub fn add_cutter(&mut self, reference: ReferenceId, cell: Node) {
        let cutters =
            self.cutters.entry(Referrer { reference, row: self.row_of(cell) }).or_default();
        if !cutters.contains(&cell) {
            cutters.push(cell);
        }
    }

    /// The cells of which any one, once erased, ends this reference.
    pub fn cutters(&self, referrer: Referrer) -> &[Node] {
        self.cutters.get(&referrer).map_or(&[], Vec::as_slice)
    }

    pub fn mark_reversed(&mut self, reference: ReferenceId) {
        self.reversed.insert(reference);
    }

    /// Whether the row still points at the other once the cells that `goes` accepts are erased.
    pub fn still_refers(&self, referrer: Referrer, goes: impl Fn(Node) -> bool) -> bool {
        !self.reversed.contains(&referrer.reference)
            && !self.cutters(referrer).iter().copied().any(goes)
    }

    /// The rows that share this one. They are all known once it is expanded.
    pub fn sharers(&self, row: Node) -> impl Iterator<Item = Node> {
        self.links_to(row).filter(|edge| matches!(edge.link, Link::Shares(_))).map(|edge| edge.node)
    }

    /// Adds an instance that binds in every direction. One set of cells counts once, whatever the rule.
    pub fn add_instance(&mut self, rule: RuleId, mut cells: Vec<Node>) {
        cells.sort();
        cells.dedup();
        if cells.len() > 1 && self.instances.insert(cells.clone()) {
            let instance = self.graph.add_node(Vertex::Instance { rule });
            for cell in cells {
                self.graph.add_edge(instance, cell, Link::Member);
            }
        }
    }

    pub fn link(&mut self, from: Node, link: Link, to: Node) {
        if from != to && self.links.insert((from, Edge { link, node: to })) {
            self.graph.add_edge(from, to, link);
        }
    }

    /// Records that all of a cell's instances, or all of a row's cells and references, are in.
    pub fn mark_expanded(&mut self, node: Node) {
        self.expanded.insert(self.subject(node), ());
    }

    /// From now on the cell counts as if it were NULL.
    pub fn mark_absent(&mut self, node: Node) {
        if let Vertex::Cell(cell) = &mut self.graph[node] {
            cell.present = false;
        }
    }

    /// A derived cell, and all that it feeds, however indirectly.
    pub fn with_all_fed_by(&self, cell: Node) -> Vec<Node> {
        let mut cells = vec![cell];
        let mut seen: HashSet<Node> = cells.iter().copied().collect();
        let mut next = 0;
        while let Some(&input) = cells.get(next) {
            let fed = self.links_from(input).into_iter().map(|edge| edge.node);
            cells.extend(fed.filter(|fed| seen.insert(*fed)));
            next += 1;
        }
        cells
    }

    pub fn is_expanded(&self, node: Node) -> bool {
        self.expanded.contains(self.subject(node))
    }

    pub fn cell(&self, node: Node) -> Option<&Cell> {
        match &self.graph[node] {
            Vertex::Cell(cell) => Some(cell),
            _ => None,
        }
    }

    pub fn row(&self, node: Node) -> Option<&Row> {
        match &self.graph[node] {
            Vertex::Row(row) => Some(row),
            _ => None,
        }
    }

    /// The row itself, or the row that holds the cell.
    pub fn row_of(&self, node: Node) -> Node {
        self.cell(node).map_or(node, |cell| cell.row)
    }

    pub fn bar(&self, node: Node) -> Option<Bar> {
        match &self.graph[node] {
            Vertex::Cell(cell) => cell.bar,
            Vertex::Row(row) => row.bar,
            Vertex::Instance { .. } => None,
        }
    }

    pub fn cost(&self, node: Node) -> u64 {
        match &self.graph[node] {
            Vertex::Cell(cell) => cell.cost,
            Vertex::Row(row) => row.cost,
            Vertex::Instance { .. } => 0,
        }
    }

    pub fn set_row_cost(&mut self, row: Node, cost: u64) {
        if let Vertex::Row(row) = &mut self.graph[row] {
            row.cost = cost;
        }
    }

    pub fn is_recent(&self, node: Node, horizon: Moment) -> bool {
        self.cell(node).is_some_and(|cell| cell.is_recent(horizon))
    }

    pub fn is_absent(&self, node: Node) -> bool {
        self.cell(node).is_some_and(|cell| !cell.present)
    }

    pub fn nature(&self, node: Node) -> Option<Nature> {
        self.cell(node).map(|cell| cell.nature)
    }

    pub fn nodes(&self) -> impl Iterator<Item = Node> + use<> {
        self.graph.node_indices()
    }

    /// The edges that leave `node`, in the order that they were added.
    pub fn links_from(&self, node: Node) -> Vec<Edge> {
        let edges = self.graph.edges(self.subject(node));
        let mut links: Vec<_> =
            edges.map(|edge| Edge { link: *edge.weight(), node: edge.target() }).collect();
        links.reverse();
        links
    }

    pub fn links_to(&self, node: Node) -> impl Iterator<Item = Edge> {
        let edges = self.graph.edges_directed(node, Direction::Incoming);
        edges.map(|edge| Edge { link: *edge.weight(), node: edge.source() })
    }

    /// The instances that hold `asker` and whose cells are all present. A redaction takes the place
    /// of its cell in them.
    pub fn live_instances(&self, asker: Node) -> Vec<Instance> {
        let cell = self.subject(asker);
        let instance = |Edge { node, .. }: Edge| {
            let Vertex::Instance { rule } = self.graph[node] else {
                return None;
            };
            let members = self.graph.neighbors(node);
            let mut cells: Vec<Node> =
                members.map(|member| if member == cell { asker } else { member }).collect();
            cells.reverse();
            let live = cells.iter().all(|cell| !self.is_absent(*cell));
            live.then_some(Instance { node, rule, cells })
        };
        let mut instances: Vec<_> = self.links_to(cell).filter_map(instance).collect();
        instances.reverse();
        instances
    }
}

pub struct Instance {
    pub node: Node,
    pub rule: RuleId,
    pub cells: Vec<Node>,
}

impl Instance {
    pub fn others(&self, cell: Node) -> impl Iterator<Item = Node> {
        self.cells.iter().copied().filter(move |other| *other != cell)
    }
}
