//! Asks PostgreSQL for the cells, rows and instances that the planner wants, and stamps them from
//! the index.
//!
//! The planner knows only nodes. An [`Instantiation`] holds its hypergraph together with the row
//! and column that each node stands for. [`load`](Instantiation::load) adds what a request names,
//! and [`grow`](Instantiation::grow) then reads what those depend on, a frontier at a time. Each
//! frontier costs a few pipelined queries per rule and position, never one per cell.

mod cache;
mod gone_owners;
mod holds;
mod identity;
mod keeping;
mod nodes;
mod query;
mod references;
mod removed;
mod session;
mod shadow;
mod values;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use cache::Cache;
use foldhash::{HashMap, HashSet};
use futures_util::StreamExt;
use futures_util::future::{try_join, try_join_all};
use futures_util::stream::FuturesOrdered;
pub use holds::Holds;
pub use identity::{Followed, Then};
pub use keeping::own_times;
pub use query::{Answers, FoundCell, FoundMember, FoundRow, Matches, Query};
use removed::Successors;
pub use session::Session;
pub use shadow::{Ghost, Shadow};
pub use values::{Values, WholeRow, writer_of};

use crate::catalog::{Address, Column, Effect, Exposure, Key, LocationRef, Model, RowRef, Table};
use crate::error::{Error, Kind, Result};
use crate::ids::{ColumnId, ReferenceId, RuleId, TableId};
use crate::index::{Index, RowId, RowRecord};
use crate::ledger::Location;
use crate::plan::{Hypergraph, Link, Node, NodeMap, Ownership};
use crate::stamp::Moment;

/// Into how many parts a query with many keys is cut. Without an index, each part scans the table.
const MOST_PARTS: usize = 4;
const SMALLEST_PART: usize = 250;

/// A hypergraph, and what its nodes stand for in the database.
pub struct Instantiation<'a> {
    pub graph: Hypergraph,
    pub model: &'a Model,
    pub holds: Holds,
    has_unread_holds: bool,
    /// Every row that is named will be deleted, and [stands alone](Model::stands_alone). Its cells
    /// then need no nodes.
    pub folds_cells: bool,
    folded_cells: usize,
    index: &'a Index,
    /// Removed rows that the queries see as if they were still there.
    shadow: Option<&'a Shadow>,
    /// Rows that were written after the index last caught up.
    pub unsure: HashSet<RowRef>,
    pub cutoff: Option<Cutoff>,
    /// What each row node stands for, and the column of each cell node.
    rows: NodeMap<RowInfo>,
    columns: NodeMap<ColumnId>,
    /// The reverse of those, so that a row or cell that is found twice is one node.
    row_nodes: HashMap<RowRef, Node>,
    cell_nodes: HashMap<CellInRow, Node>,
    successors: Successors,
    /// The answers for rows that were named, until they are expanded.
    loaded: HashMap<Node, Arc<Matches>>,
    /// Cells whose only instance of a rule has been found from another cell, until they are expanded.
    answered: HashSet<(Node, Query)>,
    /// The stamps of the rows in the latest answers, until each has its node.
    records: HashMap<RowRef, Option<RowRecord>>,
    /// Rows that may be kept, and have not been asked about yet.
    maybe_kept: Vec<Node>,
    /// Cells whose value is not the one that the index knows.
    pub doubted: HashSet<Node>,
    /// A target has gone in a way that the index has yet to see.
    pub has_unseen_loss: bool,
    /// The queries that it was built from.
    pub queries: HashSet<Query>,
    /// How many cells have had their own rules evaluated.
    pub cells_instantiated: usize,
}

pub struct RowInfo {
    pub table: TableId,
    /// Its key for users, and its locator for the index.
    pub address: Address,
    /// Its stamps, if the index has it.
    pub record: Option<RowRecord>,
    /// It stands for values that have been removed already.
    pub is_ghost: bool,
    /// The cells that go with it, and have no nodes.
    pub folded: Vec<ColumnId>,
}

impl RowInfo {
    pub fn row_ref(&self) -> RowRef {
        RowRef::new(self.table, &self.address.key)
    }
}

/// Leaves out the rows that have been added since an earlier instantiation.
#[derive(Clone)]
pub struct Cutoff {
    /// The rows that it read.
    known: Arc<HashSet<RowRef>>,
    /// Any other row counts only if it was inserted before this.
    before: Moment,
}

#[derive(PartialEq, Eq, Hash)]
struct CellInRow {
    row: Node,
    column: ColumnId,
}

impl<'a> Instantiation<'a> {
    pub fn new(session: &Session<'a>, holds: Holds) -> Self {
        Self {
            graph: Hypergraph::default(),
            model: session.model,
            holds,
            has_unread_holds: false,
            folds_cells: false,
            folded_cells: 0,
            index: session.index,
            shadow: session.shadow,
            unsure: HashSet::default(),
            cutoff: None,
            rows: NodeMap::default(),
            columns: NodeMap::default(),
            row_nodes: HashMap::default(),
            cell_nodes: HashMap::default(),
            successors: Successors::default(),
            loaded: HashMap::default(),
            answered: HashSet::default(),
            records: HashMap::default(),
            maybe_kept: Vec::new(),
            doubted: HashSet::default(),
            has_unseen_loss: false,
            queries: HashSet::default(),
            cells_instantiated: 0,
        }
    }

    /// One that reads the holds together with its first rows.
    pub fn reading_holds(session: &Session<'a>) -> Self {
        Self { has_unread_holds: true, ..Self::new(session, Holds::default()) }
    }

    pub fn cells_read(&self) -> usize {
        self.columns.len() + self.folded_cells
    }

    pub fn cutoff(&self, before: Moment) -> Cutoff {
        Cutoff { known: Arc::new(self.row_nodes.keys().cloned().collect()), before }
    }

    fn is_past_cutoff(&self, node: Node) -> bool {
        let Some(cutoff) = &self.cutoff else { return false };
        let row = self.row(node);
        self.table(node).followed
            && !cutoff.known.contains(&row.row_ref())
            && row.record.as_ref().is_none_or(|record| record.born.earliest > cutoff.before)
    }

    /// The node of a row or cell that has been read.
    pub fn node(&self, LocationRef { row, column }: &LocationRef) -> Option<Node> {
        let row = *self.row_nodes.get(row)?;
        let Some(column) = *column else { return Some(row) };
        self.cell_nodes.get(&CellInRow { row, column }).copied()
    }

    /// The row of a cell or row node.
    pub fn row(&self, node: Node) -> &RowInfo {
        &self.rows[self.graph.row_of(node)]
    }

    pub fn table(&self, node: Node) -> &'a Table {
        &self.model.tables[self.row(node).table]
    }

    /// `None` for a row node.
    pub fn column_id(&self, node: Node) -> Option<ColumnId> {
        self.columns.get(node).copied()
    }

    pub fn column(&self, node: Node) -> Option<&'a Column> {
        Some(&self.table(node).columns[self.column_id(node)?])
    }

    /// How the index knows the node's row.
    pub fn row_id(&self, node: Node) -> RowId {
        self.index.row_id(self.table(node), &self.row(node).address.locator)
    }

    pub fn location_ref(&self, node: Node) -> LocationRef {
        LocationRef { row: self.row(node).row_ref(), column: self.column_id(node) }
    }

    /// How users know the node.
    pub fn location(&self, node: Node) -> Location {
        Location::of(self.model, &self.location_ref(node))
    }

    /// Adds these rows and cells, and returns the node of each whose row exists.
    pub async fn load(
        &mut self,
        session: &Session<'_>,
        wanted: &[LocationRef],
    ) -> Result<HashMap<LocationRef, Node>> {
        let mut questions = BTreeMap::<Query, Vec<Key>>::new();
        for LocationRef { row, .. } in wanted {
            questions.entry(Query::Rows(row.table)).or_default().push(row.key.clone());
        }
        let answers = if std::mem::take(&mut self.has_unread_holds) {
            let (holds, answers) =
                try_join(Holds::load(session), self.fetch(session, &questions)).await?;
            self.holds = holds;
            answers
        } else {
            self.fetch(session, &questions).await?
        };
        let mut nodes = HashMap::default();
        // Between equal costs the earlier node is picked, so the order must not be the caller's.
        let mut wanted: Vec<&LocationRef> = wanted.iter().collect();
        wanted.sort_by_key(|location| location.row.table);
        for location in wanted {
            let row = &location.row;
            let matches = &answers[&Query::Rows(row.table)][&row.key];
            match &matches.rows[..] {
                [] => {}
                [found] => {
                    let node = self.add(row.table, found, location.column)?;
                    if location.column.is_none() {
                        self.loaded.insert(node, matches.clone());
                    }
                    nodes.insert(location.clone(), node);
                }
                _ => {
                    let table = &self.model.tables[row.table].display;
                    return Err(Kind::Refused.error(format!("the key of {table} is not unique")));
                }
            }
        }
        Ok(nodes)
    }

    /// The node for a row that has been read whole, or for one of its cells.
    pub fn add(
        &mut self,
        table: TableId,
        found: &FoundRow,
        column: Option<ColumnId>,
    ) -> Result<Node> {
        let row = self.row_node(table, &found.address)?;
        match column {
            Some(column) => Ok(self.cell_node(row, column, found.cells[column])),
            None => Ok(row),
        }
    }

    /// Expands what `frontier` names until it names nothing.
    pub async fn grow(
        &mut self,
        session: &Session<'_>,
        mut frontier: impl FnMut(&Hypergraph) -> Vec<Node>,
    ) -> Result<()> {
        loop {
            self.read_keeps(session).await?;
            let nodes = frontier(&self.graph);
            if nodes.is_empty() {
                return Ok(());
            }
            self.expand(session, &nodes).await?;
        }
    }

    /// Reads all that these rows own, which a goal needs before it can be made.
    pub async fn walk_ownership(&mut self, session: &Session<'_>, named: Vec<Node>) -> Result<()> {
        let mut ownership = Ownership::new(&self.graph, named);
        self.grow(session, |graph| ownership.frontier(graph)).await
    }

    async fn read_keeps(&mut self, session: &Session<'_>) -> Result<()> {
        let nodes = std::mem::take(&mut self.maybe_kept);
        if nodes.is_empty() {
            return Ok(());
        }
        let rows = nodes.iter().map(|node| self.row(*node).row_ref()).collect();
        let times = keeping::kept_until(session, rows).await?;
        for node in nodes {
            if let Some(time) = times.get(&self.row(node).row_ref()) {
                self.graph.keep_until(node, *time);
            }
        }
        Ok(())
    }

    /// Expands these cells, and all that they feed, whatever its age.
    pub async fn follow_derivations(
        &mut self,
        session: &Session<'_>,
        mut pending: Vec<Node>,
    ) -> Result<()> {
        let mut seen: HashSet<Node> = pending.iter().copied().collect();
        let frontier = |graph: &Hypergraph| {
            let mut unread = Vec::new();
            while let Some(cell) = pending.pop() {
                if graph.is_expanded(cell) {
                    let fed = graph.links_from(cell).into_iter().map(|edge| edge.node);
                    pending.extend(fed.filter(|fed| seen.insert(*fed)));
                } else {
                    unread.push(cell);
                }
            }
            pending.clone_from(&unread);
            unread
        };
        self.grow(session, frontier).await
    }

    /// Reads what these nodes depend on.
    async fn expand(&mut self, session: &Session<'_>, frontier: &[Node]) -> Result<()> {
        // All the nodes that need the same query share it.
        let mut askers = BTreeMap::<Query, Vec<Node>>::new();
        for node in frontier.iter().map(|node| self.graph.subject(*node)) {
            for query in self.queries_for(node) {
                self.queries.insert(query);
                if !self.answered.remove(&(node, query)) {
                    askers.entry(query).or_default().push(node);
                }
            }
        }

        // All parts are sent at once, so the server works on the next while one is being added.
        let mut parts = FuturesOrdered::new();
        for (&query, nodes) in &askers {
            for nodes in nodes.chunks(nodes.len().div_ceil(MOST_PARTS).max(SMALLEST_PART)) {
                let unknown =
                    nodes.iter().filter(|node| self.loaded_answer(**node, query).is_none());
                let keys = Vec::from_iter(unknown.map(|node| self.row(*node).address.key.clone()));
                parts.push_back(async move { (query, nodes, session.fetch(query, &keys).await) });
            }
        }
        while let Some((query, nodes, answers)) = parts.next().await {
            let answers = answers?;
            self.read_records([(query, &answers)])?;
            for &node in nodes {
                let known = self.loaded_answer(node, query);
                let matches = known.unwrap_or_else(|| &answers[&self.row(node).address.key]);
                self.add_matches(node, query, &matches.clone())?;
            }
        }
        for &node in frontier {
            self.graph.mark_expanded(node);
            if self.columns.contains(node) {
                self.cells_instantiated += 1;
            }
        }
        session.require_within_limit(self.cells_read())
    }

    fn loaded_answer(&self, node: Node, query: Query) -> Option<&Arc<Matches>> {
        if matches!(query, Query::Rows(_)) { self.loaded.get(&node) } else { None }
    }

    /// A cell depends on its instances, and a row on its cells, the rows that refer to it and
    /// those that share it.
    fn queries_for(&self, node: Node) -> Vec<Query> {
        if let Some(column) = self.column(node) {
            return column.exposures.iter().copied().map(Query::Instances).collect();
        }
        let table = self.row(node).table;
        let mut queries: Vec<Query> =
            self.model.references_to(table).map(Query::Referrers).collect();
        let is_sharing = |id: &ReferenceId| self.model.references[*id].effect == Effect::Shares;
        queries.extend(self.model.owners_of(table).filter(is_sharing).map(Query::Owners));
        queries.push(Query::Rows(table));
        queries
    }

    /// Sends all the queries before it waits for the first.
    async fn fetch(
        &mut self,
        session: &Session<'_>,
        questions: &BTreeMap<Query, Vec<Key>>,
    ) -> Result<HashMap<Query, Answers>> {
        self.queries.extend(questions.keys());
        let mut fetches = Vec::new();
        for (&query, keys) in questions {
            fetches.push(async move { Ok::<_, Error>((query, session.fetch(query, keys).await?)) });
        }
        let answers: HashMap<Query, Answers> = try_join_all(fetches).await?.into_iter().collect();
        self.read_records(answers.iter().map(|(query, answers)| (*query, answers)))?;
        Ok(answers)
    }

    fn add_matches(&mut self, asker: Node, query: Query, matches: &Matches) -> Result<()> {
        match query {
            Query::Rows(_) if self.folds_cells => {
                for found in &matches.rows {
                    self.fold_cells(asker, found);
                }
            }
            Query::Rows(_) => {
                for found in &matches.rows {
                    for (column, cell) in found.cells.iter_enumerated() {
                        self.cell_node(asker, column, *cell);
                    }
                }
            }
            Query::Instances(exposure) => {
                for members in &matches.instances {
                    self.add_instance(exposure.rule, members)?;
                }
            }
            Query::Referrers(reference) | Query::OwnReferrers(reference) => {
                for found in &matches.rows {
                    self.add_referrer(asker, reference, found)?;
                }
            }
            Query::Owners(reference) => {
                for found in &matches.rows {
                    self.add_sharer(asker, reference, found)?;
                }
            }
        }
        Ok(())
    }

    fn add_instance(&mut self, rule: RuleId, members: &[FoundMember]) -> Result<()> {
        let mut cells = Vec::new();
        for member in members {
            let row = self.row_node(member.column.table, &member.address)?;
            cells.push(self.cell_node(row, member.column.column, member.cell));
        }
        // A shadow can have several rows under one key.
        if self.shadow.is_none() {
            for &position in &self.model.rules[rule].in_one_instance {
                let query = Query::Instances(Exposure { rule, position });
                self.answered.insert((cells[usize::from(position)], query));
            }
        }
        if !cells.iter().any(|cell| self.is_past_cutoff(*cell)) {
            self.tie(rule, cells);
        }
        Ok(())
    }

    /// For a directed rule, `cells` is the head and one input.
    fn tie(&mut self, id: RuleId, cells: Vec<Node>) {
        let rule = &self.model.rules[id];
        match cells[..] {
            [head, input] if rule.redact.is_some() => {
                let redaction = self.graph.add_redaction(head);
                self.columns.insert(redaction, self.columns[head]);
                if self.doubted.contains(&head) {
                    self.doubted.insert(redaction);
                }
                self.graph.link(input, Link::Feeds(id), redaction);
            }
            [head, input] if rule.is_directed() => self.graph.link(input, Link::Feeds(id), head),
            _ => self.graph.add_instance(id, cells),
        }
    }
}
