//! Looks at what the queue says is due: whether it still is, and what it feeds.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::{HashMap, HashSet};

use crate::catalog::{ColumnRef, Key, LocationRef, Model, RowRef};
use crate::erase::expiry;
use crate::erase::rebuild::Output;
use crate::error::Result;
use crate::ids::{List, TableId, ViewId};
use crate::index::Due;
use crate::instantiate::{FoundRow, Holds, Instantiation, Query, Session};
use crate::ledger::Location;
use crate::plan::{Edge, Goal, Link, Node, Ownership, Reach};
use crate::schedule::{OutputId, Window};
use crate::time::{self, Millis, Period};

/// A cell or row that is to expire, and what is rebuilt with it.
#[derive(Clone)]
pub struct Expiry {
    pub due: Due,
    pub target: Location,
    pub outputs: Vec<Output>,
}

/// An entry of the queue, and the key of its row.
pub struct Located<'a> {
    pub due: &'a Due,
    pub key: Key,
}

/// An entry of the queue, and its row where that still exists.
pub struct Looked<'a> {
    pub due: &'a Due,
    row: Option<FoundRow>,
}

impl Looked<'_> {
    /// The derived cell that a rebuild entry is about.
    pub fn output(self, model: &Model) -> Option<Output> {
        let table = model.table_by_oid(self.due.row.table())?;
        let column = model.tables[table].column_numbered(self.due.column?)?;
        Some(Output::Cell { column: ColumnRef { table, column }, row: self.row?.address })
    }
}

/// `None` if its table, column or row is gone.
pub fn locate(session: &Session, due: &Due) -> Result<Option<LocationRef>> {
    let Some(id) = session.model.table_by_oid(due.row.table()) else { return Ok(None) };
    let table = &session.model.tables[id];
    let column = due.column.and_then(|number| table.column_numbered(number));
    if column.is_some() != due.column.is_some() {
        return Ok(None);
    }
    let key = session.index.key_of(table, &due.row)?;
    Ok(key.map(|key| LocationRef { row: RowRef { table: id, key }, column }))
}

/// The entries of each table, as far as the model still has what they are about.
pub fn by_table<'a>(
    session: &Session,
    dues: &'a [Due],
) -> Result<BTreeMap<TableId, Vec<Located<'a>>>> {
    let mut tables = BTreeMap::<TableId, Vec<Located>>::new();
    for due in dues {
        if let Some(LocationRef { row: RowRef { table, key }, .. }) = locate(session, due)? {
            tables.entry(table).or_default().push(Located { due, key });
        }
    }
    Ok(tables)
}

pub fn keys(entries: &[Located]) -> Vec<Key> {
    entries.iter().map(|entry| entry.key.clone()).collect()
}

pub async fn look_up<'a>(session: &Session<'_>, dues: &'a [Due]) -> Result<Vec<Looked<'a>>> {
    let uncached = Session { cache: None, ..*session };
    let mut rows = HashMap::default();
    for (table, entries) in by_table(session, dues)? {
        let found = uncached.fetch(Query::Rows(table), &keys(&entries)).await?;
        for Located { due, key } in entries {
            if let Some(row) = found[&key].rows.first() {
                rows.insert(&due.row, row.clone());
            }
        }
    }
    Ok(dues.iter().map(|due| Looked { due, row: rows.get(&due.row).cloned() }).collect())
}

/// An entry of the queue, and the cell or row that it is about.
struct Candidate<'a> {
    due: &'a Due,
    node: Node,
}

/// Leaves out an entry that has nothing left to erase, or whose expiry has moved later.
pub async fn survey(session: &Session<'_>, dues: &[Due]) -> Result<Vec<Expiry>> {
    let model = session.model;
    let mut instantiation = Instantiation::new(session, Holds::default());
    let mut candidates = Vec::new();
    for Looked { due, row } in look_up(session, dues).await? {
        let Some(row) = row else { continue };
        let Some(table) = model.table_by_oid(due.row.table()) else { continue };
        let column = due.column.and_then(|number| model.tables[table].column_numbered(number));
        let is_dropped = due.column.is_some() && column.is_none();
        if !is_dropped {
            candidates.push(Candidate { due, node: instantiation.add(table, &row, column)? });
        }
    }
    // What fails here will fail again in the request, which shows the cause.
    let nodes: Vec<Node> = candidates.iter().map(|candidate| candidate.node).collect();
    let times = tolerate(expiry::of(session, &instantiation, &nodes).await)?;
    if let Some(times) = &times {
        let has_moved = |candidate: &&Candidate| {
            times.get(&candidate.node).is_none_or(|time| *time > candidate.due.time)
        };
        let moved = candidates.iter().filter(has_moved).map(|candidate| candidate.node);
        expiry::schedule_again(session, &instantiation, moved, times)?;
    }
    let is_mapped =
        tolerate(follow_derivations(session, &mut instantiation, &nodes).await)?.is_some();
    let mut expiries = Vec::new();
    for Candidate { due, node } in candidates {
        let goal = Goal::new(&instantiation.graph, &[node], Reach::default());
        let is_current = times
            .as_ref()
            .is_none_or(|times| times.get(&node).is_some_and(|time| *time <= due.time));
        let is_erased = is_mapped && goal.is_met();
        if is_current && !is_erased {
            expiries.push(Expiry {
                due: due.clone(),
                target: instantiation.location(node),
                outputs: outputs(&instantiation, &goal),
            });
        }
    }
    Ok(expiries)
}

fn tolerate<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_passing() => Err(error),
        result => Ok(result.ok()),
    }
}

/// Whatever its age: a derived cell that is older than its input now may be rebuilt before it expires.
async fn follow_derivations(
    session: &Session<'_>,
    instantiation: &mut Instantiation<'_>,
    named: &[Node],
) -> Result<()> {
    let mut ownership = Ownership::new(&instantiation.graph, named.to_vec());
    instantiation.grow(session, |graph| ownership.frontier(graph)).await?;
    let cells = Goal::new(&instantiation.graph, named, Reach::default()).target_cells().collect();
    instantiation.follow_derivations(session, cells).await
}

fn outputs(instantiation: &Instantiation, goal: &Goal) -> Vec<Output> {
    let mut pending: Vec<Node> = goal.target_cells().chain(goal.deleted_rows.clone()).collect();
    let mut seen: HashSet<Node> = pending.iter().copied().collect();
    let mut outputs = BTreeSet::new();
    while let Some(node) = pending.pop() {
        for (id, view) in instantiation.model.views.iter_enumerated() {
            if view.reads(instantiation.row(node).table, instantiation.column_id(node)) {
                outputs.insert(Output::View(id));
            }
        }
        for Edge { link, node: derived } in instantiation.graph.links_from(node) {
            if matches!(link, Link::Feeds(_))
                && let Some(column) = instantiation.column_id(derived)
            {
                let row = instantiation.row(derived);
                let column = ColumnRef { table: row.table, column };
                if instantiation.model.column(column).derived.is_some() {
                    outputs.insert(Output::Cell { column, row: row.address.clone() });
                }
                if seen.insert(derived) {
                    pending.push(derived);
                }
            }
        }
    }
    outputs.into_iter().collect()
}

/// Gives outputs the numbers by which the scheduler knows them.
#[derive(Default)]
pub struct Numbering {
    pub outputs: List<OutputId, Output>,
    numbers: HashMap<Output, OutputId>,
}

impl Numbering {
    pub fn of(&mut self, output: &Output) -> OutputId {
        let number = self.numbers.entry(output.clone());
        *number.or_insert_with(|| self.outputs.push_and_get_key(output.clone()))
    }

    pub fn window(&mut self, expiry: &Expiry, grace: Period) -> Window {
        let opens = expiry.due.time;
        let outputs = expiry.outputs.iter().map(|output| self.of(output)).collect();
        Window { opens, closes: grace.after(opens) - grace.margin(), outputs }
    }
}

/// When each view with an `every` must next be refreshed.
pub async fn view_limits(session: &Session<'_>) -> Result<BTreeMap<ViewId, Millis>> {
    let age = "WITH first AS (INSERT INTO p2e2.views SELECT $1, now() WHERE NOT EXISTS (SELECT FROM p2e2.views WHERE name = $1) ON CONFLICT DO NOTHING)
               SELECT coalesce((SELECT extract(epoch FROM now() - refreshed_at) * 1000 FROM p2e2.views WHERE name = $1), 0)::int8";
    let mut limits = BTreeMap::new();
    for (id, view) in session.model.views.iter_enumerated() {
        let Some(every) = view.every else { continue };
        let age = session.client.prepare_cached(age).await?;
        let age: Millis = session.client.query_one(&age, &[&view.display]).await?.get(0);
        limits.insert(id, every.after(time::now() - age) - every.margin());
    }
    Ok(limits)
}
