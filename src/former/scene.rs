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
    /// Its other cells that have been emptied since, and that a straggler read as they were.
    emptied: Vec<ColumnId>,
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
    is_dependent: bool,
}

/// Which of the places that have a value again are meant.
#[derive(Clone, Copy, PartialEq)]
pub enum Refilled {
    Dependents,
    All,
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

    /// No longer counts these places as lost, unless their old values were written back. Returns
    /// whether there were any.
    pub fn uncover(&mut self, session: &Session, windows: &[Window], refilled: Refilled) -> bool {
        let is_meant = |lost: &LostCell| refilled == Refilled::All || lost.is_dependent;
        let mut has_any = false;
        self.rows.retain_mut(|row| {
            if !row.is_overwritten(session.model) {
                return true;
            }
            let back = row.written_back(session, windows);
            if row.fate != Fate::Stays {
                let goes =
                    back.is_empty() && (refilled == Refilled::All || row.lost.iter().any(is_meant));
                has_any |= goes;
                return !goes;
            }
            let (uncovered, lost): (Vec<LostCell>, _) = row.lost.iter().partition(|lost| {
                is_meant(lost)
                    && row.new_value(session.model, lost.column).is_some()
                    && !back.contains(&row.cell(lost.column))
            });
            has_any |= !uncovered.is_empty();
            row.lost = lost;
            true
        });
        has_any
    }

    /// Each row that has lost a value, with that value back in its place.
    pub fn shadow(&self, model: &Model) -> Shadow {
        self.shadow_of(model, |_| true)
    }

    pub fn shadow_of(&self, model: &Model, counts: impl Fn(&SceneRow) -> bool) -> Shadow {
        let mut shadow = Shadow::default();
        for row in self.rows.iter().filter(|row| counts(row)) {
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
        let (lost, emptied) = (Vec::new(), Vec::new());
        let mut row = Self { former, row: place.row.clone(), fate, now, lost, emptied };
        if matches!(scope, Scope::Stragglers { .. }) && fate == Fate::Stays {
            let is_emptied = |id: &ColumnId| {
                row.new_value(session.model, *id).is_none()
                    && row.old_value(session.model, *id).is_some()
            };
            row.emptied = table.columns.keys().filter(is_emptied).collect();
        }
        for cell in &former.cells {
            let Some(column) = table.column_numbered(cell.column) else { continue };
            if !matches!(scope, Scope::Waiting) || !row.still_holds(session.model, column) {
                row.lost.push(LostCell {
                    column,
                    horizon: cell.horizon,
                    is_redacted: cell.is_redacted,
                    is_dependent: cell.is_dependent,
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
        let is_alike = |old: &RowRecord| {
            let former = |column: &Column| Some(old.cell(column.number).fingerprint);
            let fingerprinter = session.index.fingerprinter;
            likeness::of_rows(table, fingerprinter, former, now, self.former.has_expired)
                == Likeness::Same
        };
        if self.former.is_whole {
            let is_back = Window::any_holds(windows, now.born) && old.is_some_and(is_alike);
            return if is_back { vec![self.whole()] } else { Vec::new() };
        }
        if self.fate != Fate::Stays && !old.is_some_and(is_alike) {
            return Vec::new();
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
            // It may now be the copy of someone else's equal value, which only its rule can tell.
            let has_moved_on =
                lost.is_dependent && self.is_joined_otherwise(session.model, lost.column);
            if is_same && !has_moved_on && Window::any_holds(windows, cell.stamp) {
                back.push(self.cell(lost.column));
            }
        }
        back
    }

    /// Whether another row has its key, or a lost cell has a value again.
    pub fn is_overwritten(&self, model: &Model) -> bool {
        matches!(self.fate, Fate::Replaced(_))
            || self.lost.iter().any(|lost| self.new_value(model, lost.column).is_some())
    }

    /// Whether a column by which a rule joins it has another value than it had.
    fn is_joined_otherwise(&self, model: &Model, except: ColumnId) -> bool {
        let table = self.row.table;
        model.tables[table].columns.iter_enumerated().any(|(id, column)| {
            let (old, new) = (self.old_value(model, id), self.new_value(model, id));
            id != except
                && old.zip(new).is_some_and(|(old, new)| old != new)
                && model.rules.iter().any(|rule| rule.may_test(table, &column.name))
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
            let mut ghost = Ghost::new(now.values.clone(), now.record.clone());
            for &column in &self.emptied {
                ghost.values[column] = self.old_value(model, column).map(str::to_owned);
            }
            return ghost;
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
