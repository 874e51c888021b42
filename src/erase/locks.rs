//! Locks a plan's rows, and tells which transaction last wrote each.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use p2e2_postgres::sql::printed;

use super::before::Before;
use super::changes::{Changes, Write, WrittenRow};
use super::pipeline::{followed_by, in_order};
use crate::catalog::{Arrays, Key, RowRef};
use crate::error::{Error, Kind, Result};
use crate::follow::snapshot::{Snapshot, Xid};
use crate::ids::TableId;
use crate::instantiate::{Session, WholeRow, writer_of};

#[derive(Default)]
pub struct Locks {
    /// The rows that this transaction has locked, each with the write that its lock allows.
    held: HashMap<RowRef, Write>,
    /// The rows that it is waiting for, or was when it gave up.
    pub busy: Vec<RowRef>,
    /// The held rows as they were when they were locked, where their values matter.
    pub values: HashMap<RowRef, WholeRow>,
    reads_values: bool,
}

/// The rows that one call asked for and did not yet hold.
pub struct Acquired {
    rows: Vec<LockedRow>,
    /// Taken once they were locked. `None` if there were none.
    pub snapshot: Option<Snapshot>,
    pub had_to_wait: bool,
}

pub struct LockedRow {
    pub row: RowRef,
    write: Write,
    /// `None` if it was not locked, being gone or busy.
    pub last_writer: Option<Xid>,
}

/// The rows that one statement locks.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Group {
    table: TableId,
    write: Write,
}

#[derive(Clone, Copy, PartialEq)]
enum IfBusy {
    Skip,
    Wait,
}

impl Acquired {
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn has_deletions(&self) -> bool {
        self.rows.iter().any(|locked| locked.write == Write::Delete)
    }

    /// Those that are gone, or were last written by a transaction from `first` on.
    pub fn changed_by(&self, first: Xid) -> Vec<&LockedRow> {
        let changed = |locked: &&LockedRow| locked.last_writer.is_none_or(|writer| writer >= first);
        self.rows.iter().filter(changed).collect()
    }
}

impl Locks {
    pub fn reading_values() -> Self {
        Self { reads_values: true, ..Self::default() }
    }

    /// Locks those of the rows that are not yet locked strongly enough. The free ones come first,
    /// so that a wait that fails can say which rows it was for.
    pub async fn acquire(&mut self, session: &Session<'_>, changes: &Changes) -> Result<Acquired> {
        let mut free = self.acquire_free(session, changes).await?;
        if self.busy.is_empty() {
            return Ok(free);
        }
        if has_kept_others_waiting(session).await? {
            return Err(Kind::Contention.error("it gave way to transactions that wait for it"));
        }
        free.rows.retain(|locked| locked.last_writer.is_some());
        let Acquired { rows, snapshot, .. } = self.lock_all(session, changes, IfBusy::Wait).await?;
        free.rows.extend(rows);
        self.busy.clear();
        Ok(Acquired { rows: free.rows, snapshot, had_to_wait: true })
    }

    /// The same without waiting. What it passes over, or finds gone, is left in `busy`.
    pub async fn acquire_free(
        &mut self,
        session: &Session<'_>,
        changes: &Changes,
    ) -> Result<Acquired> {
        let acquired = self.lock_all(session, changes, IfBusy::Skip).await?;
        let passed_over = acquired.rows.iter().filter(|locked| locked.last_writer.is_none());
        self.busy = passed_over.map(|locked| locked.row.clone()).collect();
        Ok(acquired)
    }

    async fn lock_all(
        &mut self,
        session: &Session<'_>,
        changes: &Changes,
        if_busy: IfBusy,
    ) -> Result<Acquired> {
        let mut groups = BTreeMap::<Group, BTreeSet<Key>>::new();
        for WrittenRow { row, write } in changes.rows() {
            if self.held.get(&row).is_none_or(|held| *held < write) {
                groups.entry(Group { table: row.table, write }).or_default().insert(row.key);
            }
        }
        if groups.is_empty() {
            return Ok(Acquired { rows: Vec::new(), snapshot: None, had_to_wait: false });
        }
        let mut preparing = Vec::new();
        for (group, keys) in &groups {
            preparing.push(prepare(session, *group, keys, if_busy, self.reads_values));
        }
        let locking = in_order(preparing).await?;
        let (found, snapshot) = followed_by(locking, Snapshot::take(session.client)).await?;
        let mut rows = Vec::new();
        for locked in found {
            rows.extend(locked.rows);
            self.values.extend(locked.values);
        }
        for locked in rows.iter().filter(|locked| locked.last_writer.is_some()) {
            self.held.insert(locked.row.clone(), locked.write);
        }
        Ok(Acquired { rows, snapshot: Some(snapshot), had_to_wait: false })
    }
}

/// Holding locks for long brings those behind them close to their deadlock check. If this
/// transaction then closed a cycle, PostgreSQL could cancel one of them before the guard saw it.
async fn has_kept_others_waiting(session: &Session<'_>) -> Result<bool> {
    let select = "SELECT EXISTS (SELECT FROM pg_locks
                                 WHERE NOT granted AND pg_backend_pid() = ANY(pg_blocking_pids(pid))
                                   AND clock_timestamp() - waitstart > 0.3 * current_setting('deadlock_timeout')::interval)";
    Ok(session.client.query_one(&session.client.prepare_cached(select).await?, &[]).await?.get(0))
}

/// What one statement found.
struct LockedGroup {
    rows: Vec<LockedRow>,
    values: Vec<(RowRef, WholeRow)>,
}

/// The statement that locks one group, ready to be sent.
async fn prepare(
    session: &Session<'_>,
    group: Group,
    keys: &BTreeSet<Key>,
    if_busy: IfBusy,
    reads_values: bool,
) -> Result<impl Future<Output = Result<LockedGroup>>> {
    let table = &session.model.tables[group.table];
    let needs_values = reads_values && Before::is_needed(session.model, table);
    let outputs = if needs_values {
        WholeRow::outputs(table, "locked")
    } else {
        table.address_on("locked")[..table.key_length].iter().map(|part| printed(part)).collect()
    };
    let outputs = outputs.join(", ");
    let select = format!(
        "SELECT {outputs}, {} AS writer FROM {} locked WHERE {} FOR {}{}",
        writer_of("locked"),
        table.own_rows(),
        table.key_filter(&table.address_on("locked"), 1),
        if group.write == Write::Delete { "UPDATE" } else { "NO KEY UPDATE" },
        if if_busy == IfBusy::Skip { " SKIP LOCKED" } else { "" },
    );
    let failed = |error| Error::from(error).context(format!("locking rows of {}", table.display));
    let select = session.client.prepare_cached(&select).await.map_err(failed)?;
    Ok(async move {
        let arrays = Arrays::of_keys(keys, table.key_length);
        let found = session.client.query(&select, &arrays.parameters()).await.map_err(failed)?;
        let mut writers = HashMap::<Key, Xid>::default();
        writers.reserve(found.len());
        let mut values = Vec::new();
        for row in found {
            let writer = row.get(row.len() - 1);
            if needs_values {
                let whole = WholeRow::read(table, &row);
                writers.insert(whole.address.key.clone(), writer);
                values.push((RowRef::new(group.table, &whole.address.key), whole));
            } else {
                writers.insert((0..table.key_length).map(|part| row.get(part)).collect(), writer);
            }
        }
        let locked = |key| LockedRow {
            row: RowRef::new(group.table, key),
            write: group.write,
            last_writer: writers.get(key).copied(),
        };
        Ok(LockedGroup { rows: keys.iter().map(locked).collect(), values })
    })
}
