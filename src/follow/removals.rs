//! Gives the application's own `DELETE` and `SET NULL` the guarantee.
//!
//! The old values exist only in the log, so the rules are evaluated here, as if they were still
//! there. What is found becomes a request of keys and stamps before the index moves past the
//! transaction. After a crash the transaction is delivered again, and files nothing twice.

use p2e2_postgres::value::has_stray_bytes;

use super::Services;
use crate::catalog::{Key, Model, Table};
use crate::error::{Kind, Result};
use crate::former::{Former, FormerCell, Taken};
use crate::ids::{ColumnId, ColumnNumber};
use crate::index::{Fingerprint, Removal};
use crate::instantiate::{Ghost, Holds, Instantiation, Query, Session, Shadow, Then};
use crate::ledger::encoding::storable;
use crate::ledger::requests::{self, APPLICATION, OwnRequest};
use crate::ledger::{Location, Removed, RemovedLink, Target, holds};
use crate::plan::{Cause, Edge, Goal, Link, Node, Ownership, Reach, Search, Solver, TargetCell};
use crate::stamp::Moment;

/// Files one request for each transaction's removals.
pub async fn file(services: &Services, removals: &[Removal]) -> Result<()> {
    let client = services.pool.get().await?;
    let model = &*services.catalog.refresh(&client).await?;
    let session = Session::new(&client, model, &services.index, &services.config());
    let position = session.log_position().await?;
    let mut requests = Vec::new();
    // A row that came without its values gets a request of its own, and blocks no other.
    let mut removals: Vec<&Removal> = removals.iter().collect();
    let group = |removal: &Removal| (removal.change.commit, uncarried(model, removal).is_some());
    removals.sort_by_cached_key(|removal| group(removal));
    for transaction in removals.chunk_by(|a, b| group(a) == group(b)) {
        let commit = transaction[0].change.commit;
        let shadow = shadow(model, transaction);
        let mut removed = Removed {
            targets: targets(model, &shadow),
            read_at: Moment::new(commit.epoch, position),
            ..Removed::default()
        };
        let evaluated = async {
            if let Some(why) = uncarried(model, transaction[0]) {
                return Err(Kind::Refused.error(why));
            }
            evaluate(&session, &shadow, &mut removed).await
        };
        let owned = match evaluated.await {
            Ok(owned) => owned,
            Err(error) if error.is_passing() => return Err(error),
            Err(error) => {
                if error.kind == Kind::SchemaChanged
                    && services.catalog.recompile(&client).await?.generation > model.generation
                {
                    return Err(Kind::Contention.error(error));
                }
                let error = storable(&client, &error.message).await?;
                removed.failure = Some(format!(
                    "the rules could not be evaluated while the removed values were at hand: {error}"
                ));
                Vec::new()
            }
        };
        let first = transaction[0].change.order;
        let last = transaction[transaction.len() - 1].change.order;
        let key = format!("application:{}:{}:{first}-{last}", commit.epoch, commit.position);
        if model.needs_gone_values() {
            let taken =
                Taken { formers: formers(model, &shadow, commit).into(), since: commit, depth: 0 };
            services.memory.bequeath(key.clone(), taken);
        }
        requests.push(OwnRequest {
            targets: owned,
            removed: Some(removed),
            idempotency_key: Some(key),
            follows: None,
            deadline: jiff::Timestamp::now(),
        });
    }
    requests::file_own(&client, APPLICATION, &requests).await
}

fn formers(model: &Model, shadow: &Shadow, commit: Moment) -> Vec<Former> {
    let mut formers = Vec::new();
    for (table, ghosts) in &shadow.ghosts {
        let table = &model.tables[*table];
        for (key, ghost) in ghosts {
            let is_removed = |id: &ColumnId| {
                ghost.values[*id].is_some() && (ghost.is_deleted || ghost.nulled.contains(id))
            };
            let removed = table.columns.keys().filter(is_removed);
            formers.push(Former {
                request: uuid::Uuid::nil(),
                table: table.oid,
                key: key.clone(),
                then: Then::At(commit),
                is_whole: ghost.is_deleted,
                is_scrubbed: false,
                has_expired: false,
                cells: removed
                    .map(|id| FormerCell::whole(table.columns[id].number, commit))
                    .collect(),
                values: Former::values_of(table, &ghost.values),
                record: ghost.record.clone(),
            });
        }
    }
    formers
}

/// Why the log lacks a usable key, or a removed value that a rule names, if it does.
fn uncarried(model: &Model, removal: &Removal) -> Option<String> {
    let table = &model.tables[model.table_by_oid(removal.table)?];
    if old_key(table, removal).is_some_and(|key| !is_storable(&key)) {
        return Some(format!("a key of {} is not UTF-8", table.display));
    }
    let record = removal.record.as_ref()?;
    for column in table.columns.iter().filter(|column| column.in_rule && !column.is_generated()) {
        let known = record.cell(column.number).fingerprint;
        let carried = removal.values.iter().find(|value| value.column == column.number);
        let name = || format!("{}.{}", table.display, column.display);
        match carried {
            None if known != Fingerprint::Null => {
                return Some(format!("{} has been renamed since", name()));
            }
            Some(value) if value.text.is_none() && known.is_hash() => {
                return Some(format!(
                    "the log did not carry {}, as its table or partition lacked REPLICA IDENTITY FULL; erase the dependents by hand, and cancel this request",
                    name()
                ));
            }
            _ => {}
        }
    }
    None
}

/// Each row as it was before the transaction first removed something from it.
fn shadow(model: &Model, removals: &[&Removal]) -> Shadow {
    let mut shadow = Shadow::default();
    for removal in removals {
        let Some(id) = model.table_by_oid(removal.table) else { continue };
        let table = &model.tables[id];
        let Some(key) = old_key(table, removal).filter(is_storable) else { continue };
        let empty = || Ghost::new(vec![None; table.columns.len()].into(), removal.record.clone());
        let ghost = shadow.ghosts.entry(id).or_default().entry(key).or_insert_with(empty);
        for (id, column) in table.columns.iter_enumerated() {
            if ghost.values[id].is_none() {
                ghost.values[id] = old_value(removal, column.number);
            }
        }
        ghost.is_deleted |= removal.nulled.is_empty();
        let nulled = removal.nulled.iter().filter_map(|number| table.column_numbered(*number));
        ghost.nulled.extend(nulled);
    }
    shadow
}

fn old_value(removal: &Removal, column: ColumnNumber) -> Option<String> {
    removal.values.iter().find(|value| value.column == column)?.text.clone()
}

fn old_key(table: &Table, removal: &Removal) -> Option<Key> {
    let columns = table.key().iter().map(|part| table.column_named(&part.name));
    columns.map(|column| old_value(removal, table.columns[column?].number)).collect()
}

fn is_storable(key: &Key) -> bool {
    !key.iter().any(|part| has_stray_bytes(part))
}

fn targets(model: &Model, shadow: &Shadow) -> Vec<Target> {
    let mut targets = Vec::new();
    for (table, ghosts) in &shadow.ghosts {
        let table = &model.tables[*table];
        for (key, ghost) in ghosts {
            let target =
                |column| Location { table: table.display.clone(), key: key.clone(), column };
            if ghost.is_deleted {
                targets.push(target(None).into());
                continue;
            }
            for column in &ghost.nulled {
                targets.push(target(Some(table.columns[*column].display.clone())).into());
            }
        }
    }
    targets
}

/// Fills in `removed`, and returns what must go as if a request had named it.
async fn evaluate(
    live: &Session<'_>,
    shadow: &Shadow,
    removed: &mut Removed,
) -> Result<Vec<Target>> {
    let session = Session { shadow: Some(shadow), ..*live };
    let mut instantiation = Instantiation::new(&session, Holds::default());
    // What a held subject owned through the removed rows stays held.
    holds::note_rows(&**live.client, &Holds::load(&session).await?.unnoted).await?;
    let named = still_gone(live, &session, shadow, &mut instantiation).await?;
    let deleted: foldhash::HashSet<Node> =
        named.iter().copied().filter(|node| instantiation.graph.row(*node).is_some()).collect();

    // Read all that a request for them would, without solving: the holds may change until it runs.
    let mut ownership = Ownership::new(&instantiation.graph, named.clone());
    instantiation.grow(&session, |graph| ownership.frontier(graph)).await?;
    let mut search = Search::new(
        vec![Goal::new(&instantiation.graph, &named, Reach::default())].into(),
        Solver::Auto,
    );
    instantiation.grow(&session, |graph| search.frontier(graph)).await?;
    let goal = &search.goals()[0];

    let graph = &instantiation.graph;
    let mut further = Vec::new();
    for &row in &deleted {
        for Edge { link, node } in graph.links_from(row) {
            let (Link::Owns(id) | Link::Shares(id) | Link::Unlinks(id)) = link else { continue };
            if deleted.contains(&graph.row_of(node)) {
                continue;
            }
            if matches!(link, Link::Owns(_)) && !instantiation.table(node).is_keyless() {
                further.push(instantiation.location(node));
            } else {
                let [owner, row] = [row, node].map(|node| &instantiation.row(node).address.key);
                removed.links.push(RemovedLink::of(live.model, id, owner, row));
            }
        }
    }

    let named: foldhash::HashSet<Node> = named.into_iter().collect();
    let mut cells = Vec::<TargetCell>::new();
    for &target in &goal.targets {
        let origin = goal.origins.get(&target.cell).map(|origin| origin.cause);
        if named.contains(&target.cell) || deleted.contains(&graph.row_of(target.cell)) {
            cells.push(target);
        } else if matches!(origin, Some(Cause::Link(Link::Feeds(_)))) {
            // A copy of a value that its row had lost before.
            further.push(instantiation.location(target.cell));
        }
    }
    if let Some(error) =
        cells.iter().find_map(|target| instantiation.column(target.cell)?.broken.as_ref())
    {
        return Err(Kind::Refused.error(error));
    }
    cells.sort_by_key(|target| target.cell);
    further.sort();
    further.dedup();
    removed.links.sort();
    removed.links.dedup();
    instantiation.record(&cells, removed);
    Ok(further.into_iter().map(Target::from).collect())
}

/// The removed rows and cells. A row that is back keeps what it owns, and a value that is back was
/// not erased.
async fn still_gone(
    live: &Session<'_>,
    shadowed: &Session<'_>,
    shadow: &Shadow,
    instantiation: &mut Instantiation<'_>,
) -> Result<Vec<Node>> {
    let mut gone = Vec::new();
    for (&table, ghosts) in &shadow.ghosts {
        let keys: Vec<Key> = ghosts.keys().cloned().collect();
        let rows = Query::Rows(table);
        let (before, now) = tokio::try_join!(shadowed.fetch(rows, &keys), live.fetch(rows, &keys))?;
        for (key, ghost) in ghosts {
            let Some(before) = before[key].rows.first() else { continue };
            let now = now[key].rows.first();
            if ghost.is_deleted && now.is_none() {
                gone.push(instantiation.add(table, before, None)?);
                continue;
            }
            for (id, column) in live.model.tables[table].columns.iter_enumerated() {
                let was_removed = ghost.is_deleted || ghost.nulled.contains(&id);
                let is_back = now.is_some_and(|now| now.cells[id] == before.cells[id]);
                if was_removed && !is_back && column.derived.is_none() {
                    gone.push(instantiation.add(table, before, Some(id))?);
                }
            }
        }
    }
    Ok(gone)
}
