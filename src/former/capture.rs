//! The rows that a request means, read while they are still there.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashSet;
use uuid::Uuid;

use super::scene::Scene;
use super::{Former, FormerCell, Scope, dependents_in};
use crate::catalog::{Column, Effect, Key, LocationRef, Model, Reference, RowRef, Table};
use crate::error::Result;
use crate::ids::{ColumnId, Oid, TableId};
use crate::index::{Index, RowId, RowRecord};
use crate::instantiate::{Query, Session, Then, WholeRow};
use crate::ledger::requests::Job;
use crate::ledger::{Location, Removed, RemovedCell, RemovedLink};
use crate::plan::Reach;
use crate::stamp::{Moment, Stamp};

#[derive(Clone, Default)]
pub struct Capture {
    pub(super) rows: Vec<CapturedRow>,
    /// The rows that they share, and those that lose cells when they are unlinked.
    pub(super) links: Vec<RemovedLink>,
    /// It was read before the request was stored, so nothing can have gone before it.
    pub is_from_filing: bool,
    /// Of each table, as they were.
    key_types: BTreeMap<Oid, Vec<String>>,
}

#[derive(Clone)]
pub(super) struct CapturedRow {
    pub former: Former,
    pub id: RowId,
    /// The request does not name it, but one of its owners.
    pub is_owned: bool,
    pub has_history: bool,
}

/// What goes with some rows.
#[derive(Default)]
struct Belongings {
    rows: Vec<RowRef>,
    links: Vec<RemovedLink>,
}

/// What is wanted of one row.
#[derive(Default)]
struct Wanted {
    is_whole: bool,
    is_owned: bool,
    columns: Vec<ColumnId>,
}

impl Capture {
    /// Reads these cells and rows, and all that the rows own.
    pub async fn read(
        session: &Session<'_>,
        targets: &[LocationRef],
        reach: Reach,
    ) -> Result<Self> {
        let mut wanted = BTreeMap::<TableId, BTreeMap<Key, Wanted>>::new();
        for LocationRef { row, column } in targets {
            let entry = wanted.entry(row.table).or_default().entry(row.key.clone()).or_default();
            match column {
                Some(column) => entry.columns.push(*column),
                None => entry.is_whole = true,
            }
        }
        let rows = targets.iter().filter(|target| target.column.is_none());
        let Belongings { rows: owned, links } =
            belongings(session, rows.map(|target| target.row.clone()).collect()).await?;
        for row in owned {
            let entry = wanted.entry(row.table).or_default().entry(row.key).or_default();
            entry.is_whole = true;
            entry.is_owned = true;
        }

        let mut found = Vec::new();
        // A table that is not followed is in no rule.
        for (table, wanted) in
            wanted.iter().filter(|(table, _)| session.model.tables[**table].followed)
        {
            let keys: Vec<Key> = wanted.keys().cloned().collect();
            found.extend(session.whole_values(*table, &keys).await?);
        }
        let then = Then::At(session.now().await?);
        let mut rows = Vec::new();
        for (row, values) in found {
            if let Some(wanted) = wanted[&row.table].get(&row.key) {
                rows.push(CapturedRow::new(
                    session,
                    &session.model.tables[row.table],
                    wanted,
                    &values,
                    then,
                    reach.has_history(wanted.is_whole),
                )?);
            }
        }
        rows.sort_by(|a, b| a.id.cmp(&b.id));
        let tables = wanted.keys().map(|table| &session.model.tables[*table]);
        let followed = tables.filter(|table| table.followed);
        let key_types = followed.map(|table| (table.oid, key_types(table))).collect();
        Ok(Self { rows, links, is_from_filing: false, key_types })
    }

    /// Whether a migration has replaced one of its tables, or retyped a key.
    pub fn is_outdated(&self, model: &Model) -> bool {
        let is_current = |(oid, types): (&Oid, &Vec<String>)| {
            model.followed().any(|table| table.oid == *oid && key_types(table) == *types)
        };
        !self.key_types.iter().all(is_current)
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// Has the stream remember what is written to its rows from now on.
    pub fn track(&self, index: &Index, request: Uuid) {
        for row in self.rows.iter().filter(|row| !row.former.values.is_empty()) {
            index.latest.track(request, &row.id, row.former.then.latest());
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.rows.iter().map(|row| row.former.bytes()).sum::<usize>() + self.links.len() * 300
    }

    /// Takes the stamps that the index lacked when the rows were read. It must have caught up.
    pub fn restamp(&mut self, session: &Session) -> Result<()> {
        for row in &mut self.rows {
            let Some(record) = session.index.row(&row.id)? else { continue };
            for cell in &mut row.former.cells {
                let stamp = record.cell(cell.column).stamp;
                let stamp = if row.has_history { record.born } else { stamp };
                if stamp.latest <= row.former.then.latest() && stamp.earliest > cell.horizon {
                    cell.horizon = stamp.earliest;
                }
            }
        }
        Ok(())
    }

    /// A capture that was read after the filing can be of a row that had taken a target's key, and
    /// only an index that has caught up can tell.
    pub fn is_of_meant_rows(&self, session: &Session, job: &Job) -> Result<bool> {
        if self.is_outdated(session.model) {
            return Ok(false);
        }
        let Some(filed) = job.filed.as_ref().filter(|_| !self.is_from_filing) else {
            return Ok(true);
        };
        let then = Then::filed(session, filed)?;
        for row in self.rows.iter().filter(|row| !row.is_owned) {
            let Some(table) = session.model.table_by_oid(row.former.table) else { continue };
            let record = session.index.row(&row.id)?;
            let followed = session.follow(&RowRef::new(table, &row.former.key), then)?;
            let is_earlier = |since: Moment| since <= row.former.then.latest();
            let records = [record.as_ref(), row.former.record.as_ref()];
            let was_moved = row.former.key != followed.row.key
                || !job.targets.iter().any(|target| target.key == row.former.key);
            if !was_moved
                && records
                    .into_iter()
                    .any(|record| session.taken_over(&followed, record).is_some_and(is_earlier))
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The rows and what they are tied to now, without any value, so that it can be stored.
    pub async fn note(&self, session: &Session<'_>) -> Result<Removed> {
        let formers: Vec<Former> = self.rows.iter().map(|row| row.former.clone()).collect();
        let scene = Scene::read(session, &formers, Scope::Noting).await?;
        let found = dependents_in(session, &scene, Scope::Noting).await?.remove(&Uuid::nil());
        let mut noted = found.unwrap_or_default().removed;
        noted.read_at = session.now().await?;
        noted.cells.clear();
        noted.links.clone_from(&self.links);
        for row in &scene.rows {
            if row.former.is_whole {
                noted.targets.push(Location::of(session.model, &row.whole()).into());
            }
            let columns = &session.model.tables[row.row.table].columns;
            for lost in row.lost.iter().filter(|lost| columns[lost.column].in_rule) {
                let location = Location::of(session.model, &row.cell(lost.column));
                noted.cells.push(RemovedCell {
                    location,
                    stamp: Stamp::between(lost.horizon, Moment::END),
                });
            }
        }
        Ok(noted)
    }
}

impl CapturedRow {
    fn new(
        session: &Session,
        table: &Table,
        wanted: &Wanted,
        row: &WholeRow,
        then: Then,
        has_history: bool,
    ) -> Result<Self> {
        let id = session.index.row_id(table, &row.address.locator);
        let record = session.index.row(&id)?;
        let mut cells = Vec::new();
        for (column_id, column) in table.columns.iter_enumerated() {
            let is_present = row.values[column_id]
                .as_ref()
                .is_some_and(|value| !column.is_replacement(value, &row.address.key));
            if is_present && (wanted.is_whole || wanted.columns.contains(&column_id)) {
                cells.push(FormerCell::whole(
                    column.number,
                    horizon(record.as_ref(), column, has_history),
                ));
            }
        }
        let is_needed = session.model.needs_old_rows(table);
        let former = Former {
            request: Uuid::nil(),
            table: table.oid,
            key: row.address.key.clone(),
            then,
            is_whole: wanted.is_whole,
            is_scrubbed: false,
            has_expired: false,
            cells,
            values: if is_needed { Former::values_of(table, &row.values) } else { Arc::from([]) },
            record,
        };
        Ok(Self { former, id, is_owned: wanted.is_owned, has_history })
    }
}

fn key_types(table: &Table) -> Vec<String> {
    let key = table.columns.iter().filter(|column| table.is_in_key(column));
    key.map(|column| column.type_name.clone()).collect()
}

/// The earliest that the cell can have been written, even if the index has yet to see that.
pub(super) fn horizon(record: Option<&RowRecord>, column: &Column, has_history: bool) -> Moment {
    match record {
        None => Moment::BEGINNING,
        Some(record) if column.is_generated() => record.born.earliest,
        Some(record) if has_history => {
            record.born.earliest.min(record.cell(column.number).stamp.earliest)
        }
        Some(record) => record.cell(column.number).stamp.earliest,
    }
}

async fn belongings(session: &Session<'_>, named: Vec<RowRef>) -> Result<Belongings> {
    let model = session.model;
    let mut seen: HashSet<RowRef> = named.iter().cloned().collect();
    let mut pending = BTreeMap::<TableId, Vec<Key>>::new();
    for row in named {
        pending.entry(row.table).or_default().push(row.key);
    }
    let mut found = Belongings::default();
    while let Some((parent, keys)) = pending.pop_first() {
        for id in
            model.references_to(parent).filter(|id| is_worth_reading(model, &model.references[*id]))
        {
            let reference = &model.references[id];
            for (owner, matches) in session.fetch(Query::Referrers(id), &keys).await? {
                for row in matches
                    .rows
                    .iter()
                    .map(|child| RowRef::new(reference.child, &child.address.key))
                {
                    if reference.effect != Effect::Owns {
                        found.links.push(RemovedLink::of(model, id, &owner, &row.key));
                    }
                    let goes_along = reference.effect == Effect::Owns
                        || reference.effect == Effect::Shares
                            && has_no_other_owner(session, &row, &seen).await?;
                    if goes_along && seen.insert(row.clone()) {
                        pending.entry(row.table).or_default().push(row.key.clone());
                        found.rows.push(row);
                    }
                }
            }
            session.require_within_limit(found.rows.len() + found.links.len())?;
        }
    }
    found.links.sort();
    Ok(found)
}

/// Only what is followed can be found again.
fn is_worth_reading(model: &Model, reference: &Reference) -> bool {
    let is_followed = |table: &TableId| model.tables[*table].followed;
    match &reference.effect {
        Effect::Owns | Effect::Shares => {
            model.with_owned_tables(reference.child).iter().any(is_followed)
        }
        Effect::Unlinks(unlink) => !unlink.erase.is_empty() && is_followed(&reference.child),
        Effect::Clears(_) | Effect::Forbids => false,
    }
}

async fn has_no_other_owner(
    session: &Session<'_>,
    shared: &RowRef,
    going: &HashSet<RowRef>,
) -> Result<bool> {
    let model = session.model;
    for id in
        model.owners_of(shared.table).filter(|id| model.references[*id].effect == Effect::Shares)
    {
        let answers = session.fetch(Query::Owners(id), std::slice::from_ref(&shared.key)).await?;
        let mut owners = answers[&shared.key].rows.iter();
        if owners.any(|owner| {
            !going.contains(&RowRef::new(model.references[id].parent, &owner.address.key))
        }) {
            return Ok(false);
        }
    }
    Ok(true)
}
