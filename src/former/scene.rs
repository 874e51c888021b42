//! Holds former rows against what is there now, and makes the shadow that puts their values back.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::likeness::{self, Likeness};
use super::{Former, Scope, Window};
use crate::catalog::{Column, Key, LocationRef, Model, RowRef};
use crate::error::Result;
use crate::ids::{ColumnId, TableId};
use crate::index::RowRecord;
use crate::instantiate::{Followed, Ghost, Session, Shadow, Values, WholeRow};
use crate::ledger::Location;
use crate::stamp::Moment;

pub struct Scene<'a> {
    pub rows: Vec<SceneRow<'a>>,
}

pub struct SceneRow<'a> {
    pub former: &'a Former,
    /// Under its latest key.
    pub row: RowRef,
    pub fate: Fate,
    /// What has that key now, which is another row if it was replaced.
    pub now: Option<Present>,
    /// The former cells whose values count as gone.
    pub lost: Vec<LostCell>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    Stays,
    Gone,
    /// Another row took its key at this moment.
    Replaced(Moment),
}

pub struct Present {
    pub values: Values,
    pub record: Option<RowRecord>,
}

#[derive(Clone, Copy)]
pub struct LostCell {
    pub column: ColumnId,
    pub horizon: Moment,
    pub is_redacted: bool,
}

/// What a lost cell's place has been given.
#[derive(Clone, Copy)]
pub enum Refill {
    /// Its old value, in a row that is not known to be the erased one.
    SameValue,
    OtherValue,
}

/// A later value in the place of a lost one.
pub struct Successor<'a> {
    pub value: Option<&'a str>,
    pub since: Moment,
}

impl<'a> Scene<'a> {
    pub async fn read(
        session: &Session<'_>,
        formers: &'a [Former],
        scope: Scope<'_>,
    ) -> Result<Self> {
        let model = session.model;
        let mut followed = Vec::new();
        let mut keys = BTreeMap::<TableId, Vec<Key>>::new();
        for former in formers {
            let Some(table) = model.table_by_oid(former.table) else { continue };
            let mut place = session.follow(&RowRef::new(table, &former.key), former.then)?;
            // A row that p2e2 deleted has moved nowhere. Any move was that of its successor.
            if former.is_whole && scope.is_after_erasure() {
                place.row.key = former.key.clone();
            }
            keys.entry(table).or_default().push(place.row.key.clone());
            followed.push((former, place));
        }
        let mut present = HashMap::<RowRef, WholeRow>::default();
        for (table, keys) in keys {
            present.extend(session.whole_values(table, &keys).await?);
        }
        let mut rows = Vec::new();
        for (former, place) in followed {
            rows.push(SceneRow::new(session, former, &place, present.get(&place.row), scope)?);
        }
        Ok(Self { rows })
    }

    /// Each row that has lost a value, with that value back in its place.
    pub fn shadow(&self, model: &Model) -> Shadow {
        let mut shadow = Shadow::default();
        for row in &self.rows {
            let table = &model.tables[row.row.table];
            if !model.needs_old_rows(table) || row.lost.is_empty() && row.fate == Fate::Stays {
                continue;
            }
            let ghosts = shadow.ghosts.entry(row.row.table).or_default();
            let ghost = ghosts.entry(row.row.key.clone()).or_insert_with(|| row.bare_ghost(model));
            for (id, column) in table.columns.iter_enumerated() {
                let is_lost = row.lost.iter().any(|lost| lost.column == id);
                let is_first_loss = is_lost && !ghost.nulled.contains(&id);
                if is_first_loss {
                    ghost.nulled.push(id);
                    // Whatever is there now is not the lost value.
                    if !table.is_in_key(column) && (!ghost.is_deleted || ghost.values[id].is_none())
                    {
                        ghost.forget(id);
                    }
                }
                let old = row.former.value(column.number);
                let is_lost_anywhere = ghost.nulled.contains(&id);
                if let Some(old) = old.filter(|old| old.text.is_some() || !is_lost_anywhere) {
                    ghost.learn(id, old.text.clone());
                }
            }
        }
        shadow
    }
}

impl<'a> SceneRow<'a> {
    fn new(
        session: &Session,
        former: &'a Former,
        place: &Followed,
        found: Option<&WholeRow>,
        scope: Scope,
    ) -> Result<Self> {
        let table = &session.model.tables[place.row.table];
        let mut now = None;
        if let Some(found) = found {
            let record = session.index.row(&session.index.row_id(table, &found.address.locator))?;
            now = Some(Present { values: found.values.clone(), record });
        }
        let record = now.as_ref().and_then(|now| now.record.as_ref());
        let fate = if now.is_none() || former.is_whole && matches!(scope, Scope::OwnWrites { .. }) {
            Fate::Gone
        } else if let Some(since) = session.taken_over(place, record) {
            Fate::Replaced(since)
        } else if former.is_whole && scope.is_after_erasure() {
            // The index has yet to see the row that has taken its key.
            Fate::Replaced(Moment::END)
        } else {
            Fate::Stays
        };
        let mut row = Self { former, row: place.row.clone(), fate, now, lost: Vec::new() };
        for cell in &former.cells {
            let Some(column) = table.column_numbered(cell.column) else { continue };
            if !matches!(scope, Scope::Waiting) || !row.still_holds(session.model, column) {
                row.lost.push(LostCell {
                    column,
                    horizon: cell.horizon,
                    is_redacted: cell.is_redacted,
                });
            }
        }
        Ok(row)
    }

    pub fn old_value(&self, model: &Model, column: ColumnId) -> Option<&'a str> {
        self.former.value(model.tables[self.row.table].columns[column].number)?.text.as_deref()
    }

    /// The value in that place now, unless it is NULL or the column's replacement.
    pub fn new_value(&self, model: &Model, column: ColumnId) -> Option<&str> {
        let value = self.now.as_ref()?.values[column].as_deref()?;
        let column = &model.tables[self.row.table].columns[column];
        (!column.is_replacement(value, &self.row.key)).then_some(value)
    }

    fn still_holds(&self, model: &Model, column: ColumnId) -> bool {
        let table = &model.tables[self.row.table];
        let Some(new) = self.new_value(model, column) else { return false };
        // A row that changes its key has lost nothing.
        let is_same = table.is_in_key(&table.columns[column])
            || self.old_value(model, column).is_none_or(|old| old == new);
        self.fate == Fate::Stays && is_same
    }

    pub fn successor(&self, model: &Model, column: ColumnId) -> Option<Successor<'_>> {
        let value = self.new_value(model, column);
        if let Fate::Replaced(since) = self.fate {
            return Some(Successor { value, since });
        }
        let number = model.tables[self.row.table].columns[column].number;
        let since = self.now.as_ref()?.record.as_ref()?.cell(number).stamp.earliest;
        (value.is_some() && since > self.former.then.latest()).then_some(Successor { value, since })
    }

    /// The erased row or cells, if they have been written back in a window. An ORM does that when
    /// it saves an object that it loaded before the erasure.
    pub fn written_back(&self, session: &Session, windows: &[Window]) -> Vec<LocationRef> {
        let table = &session.model.tables[self.row.table];
        let Some(now) = self.now.as_ref().and_then(|now| now.record.as_ref()) else {
            return Vec::new();
        };
        // A row that was erased before the index had seen it has none.
        let old = self.former.record.as_ref();
        if self.former.is_whole {
            let Some(old) = old else { return Vec::new() };
            let former = |column: &Column| Some(old.cell(column.number).fingerprint);
            let is_back = Window::any_holds(windows, now.born)
                && likeness::of_rows(
                    table,
                    session.index.fingerprinter,
                    former,
                    now,
                    self.former.has_expired,
                ) == Likeness::Same;
            return if is_back { vec![self.whole()] } else { Vec::new() };
        }
        let mut back = Vec::new();
        // A redacted cell that is back matches its rule again, and is redacted again.
        for lost in self.lost.iter().filter(|lost| !lost.is_redacted) {
            let column = &table.columns[lost.column];
            let cell = now.cell(column.number);
            let is_same = match self.old_value(session.model, lost.column) {
                Some(old) => self.new_value(session.model, lost.column) == Some(old),
                None => {
                    cell.fingerprint.is_hash()
                        && old.is_some_and(|old| {
                            cell.fingerprint == old.cell(column.number).fingerprint
                        })
                }
            };
            if is_same && self.fate == Fate::Stays && Window::any_holds(windows, cell.stamp) {
                back.push(self.cell(lost.column));
            }
        }
        back
    }

    /// Whether a lost cell was given such a value in a window.
    pub fn was_refilled(&self, session: &Session, windows: &[Window], refill: Refill) -> bool {
        let model = session.model;
        let Some(record) = self.now.as_ref().and_then(|now| now.record.as_ref()) else {
            return false;
        };
        let back = self.written_back(session, windows);
        self.lost.iter().any(|lost| {
            let number = model.tables[self.row.table].columns[lost.column].number;
            let new = self.new_value(model, lost.column);
            let is_same = !lost.is_redacted && new == self.old_value(model, lost.column);
            let is_back = back.contains(&self.whole()) || back.contains(&self.cell(lost.column));
            let is_such = match refill {
                Refill::SameValue => is_same && !is_back,
                Refill::OtherValue => !is_same,
            };
            let is_in_window = Window::any_holds(windows, record.cell(number).stamp)
                || Window::any_holds(windows, record.born);
            new.is_some() && is_such && is_in_window
        })
    }

    pub fn cell(&self, column: ColumnId) -> LocationRef {
        LocationRef { row: self.row.clone(), column: Some(column) }
    }

    /// Whether the index may have yet to see how the row went, or how a lost cell was cleared.
    pub fn is_ahead_of_index(&self, session: &Session) -> Result<bool> {
        let table = &session.model.tables[self.row.table];
        let Some(now) = &self.now else { return session.may_have_record(&self.row) };
        let Some(record) = &now.record else { return Ok(true) };
        Ok(self.lost.iter().any(|lost| {
            now.values[lost.column].is_none()
                && record.cell(table.columns[lost.column].number).fingerprint.is_hash()
        }))
    }

    pub fn is_gone_whole(&self) -> bool {
        self.former.is_whole && self.fate != Fate::Stays
    }

    /// Under the key that the row had when it was read.
    pub fn as_filed(&self, model: &Model, column: Option<ColumnId>) -> Location {
        let row = RowRef::new(self.row.table, &self.former.key);
        Location::of(model, &LocationRef { row, column })
    }

    pub fn whole(&self) -> LocationRef {
        LocationRef { row: self.row.clone(), column: None }
    }

    /// The row as it is if it has stayed, and otherwise only its key.
    fn bare_ghost(&self, model: &Model) -> Ghost {
        if let Some(now) = self.now.as_ref().filter(|_| self.fate == Fate::Stays) {
            return Ghost::new(now.values.clone(), now.record.clone());
        }
        let table = &model.tables[self.row.table];
        let mut ghost =
            Ghost::new(vec![None; table.columns.len()].into(), self.former.record.clone());
        ghost.is_deleted = true;
        ghost.unknown = table.columns.keys().collect();
        for (part, value) in table.key().iter().zip(self.row.key.iter()) {
            if let Some(column) = table.column_named(&part.name) {
                ghost.learn(column, Some(value.clone()));
            }
        }
        ghost
    }
}
