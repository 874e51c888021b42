//! What a waiting request meant, and which of that has been written or removed since.
//!
//! Three things can tell. The capture has the values, unless the daemon has restarted or was down.
//! The note in the request has the rows and instances as of the capture. And the index has pinned
//! the stamps of the rows that the request names, which is enough for a rule that joins by key.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashSet;

use super::capture::{Capture, horizon};
use super::{Former, FormerCell};
use crate::catalog::{Column, LocationRef, Model, RowRef, Table};
use crate::error::Result;
use crate::index::{Fingerprint, OldValue, RowId, RowRecord};
use crate::instantiate::{Instantiation, Session, Then};
use crate::ledger::Location;
use crate::ledger::requests::{Filed, Job};
use crate::stamp::Moment;

/// The rows of a request that may no longer be as they were.
#[derive(Default)]
pub struct Touched {
    pub formers: Vec<Former>,
    /// Those that the application has rewritten, with the last values that it gave them.
    pub rewritten: Vec<Former>,
    /// Those that the request does not name, but owned.
    pub owned: HashSet<RowRef>,
}

pub fn touched(
    session: &Session<'_>,
    instantiation: &Instantiation<'_>,
    job: &Job,
    filed: &Filed,
    capture: Option<&Capture>,
) -> Result<Touched> {
    let meant = Meant { session, instantiation, job, filed };
    let mut touched = Touched::default();
    if let Some(capture) = capture {
        meant.add_captured(capture, &mut touched)?;
    }
    meant.add_noted(&mut touched);
    if !capture.is_some_and(|capture| capture.is_from_filing) {
        meant.add_named(&mut touched)?;
    }
    if job.reach.ignore_age {
        let formers = touched.formers.iter_mut().chain(&mut touched.rewritten);
        for cell in formers.flat_map(|former| &mut former.cells) {
            cell.horizon = Moment::BEGINNING;
        }
    }
    Ok(touched)
}

struct Meant<'a> {
    session: &'a Session<'a>,
    instantiation: &'a Instantiation<'a>,
    job: &'a Job,
    filed: &'a Filed,
}

impl Meant<'_> {
    /// A row that is there and has not been written since has lost nothing. One that is written
    /// after the barrier is noticed when it is locked, and looked at in the next pass.
    fn is_untouched(&self, row: &RowRef, then: Then) -> bool {
        let node = self.instantiation.node(&LocationRef { row: row.clone(), column: None });
        let record = node.and_then(|node| self.instantiation.row(node).record.as_ref());
        record.is_some_and(|record| record.seen <= then.latest())
    }

    fn is_present(&self, cell: &LocationRef) -> bool {
        self.instantiation.node(cell).is_some_and(|node| !self.instantiation.graph.is_absent(node))
    }

    fn is_intact(&self, former: &Former) -> bool {
        let model = self.session.model;
        let Some(table) = model.table_by_oid(former.table) else { return true };
        let row = RowRef::new(table, &former.key);
        let mut columns =
            former.cells.iter().map(|cell| model.tables[table].column_numbered(cell.column));
        self.is_untouched(&row, former.then)
            && columns.all(|column| self.is_present(&LocationRef { row: row.clone(), column }))
    }

    fn add_captured(&self, capture: &Capture, touched: &mut Touched) -> Result<()> {
        for row in capture.rows.iter().filter(|row| !self.is_intact(&row.former)) {
            let mut former = row.former.clone();
            // The pin is exact, where the index may have lagged behind the capture.
            if let Some(pin) = self.session.index.pinned(self.filed.id, &row.id)? {
                for cell in &mut former.cells {
                    if pin.cell(cell.column).fingerprint != Fingerprint::Null {
                        let written = pin.cell(cell.column).stamp.earliest;
                        cell.horizon =
                            if row.has_history { written.min(pin.born.earliest) } else { written };
                    }
                }
            }
            if row.is_owned
                && let Some(table) = self.session.model.table_by_oid(former.table)
            {
                touched.owned.insert(RowRef::new(table, &former.key));
            }
            let latest = self.session.index.latest.of(self.filed.id, &row.id);
            touched.rewritten.extend(rewritten(&former, latest));
            touched.formers.push(former);
        }
        Ok(())
    }

    fn add_noted(&self, touched: &mut Touched) {
        let Some(noted) = &self.filed.noted else { return };
        let model = self.session.model;
        let then = Then::At(noted.read_at);
        let mut rows = BTreeMap::<RowRef, Former>::new();
        // What can no longer be named has been dropped, and a rule on it is broken and blocks.
        for target in &noted.targets {
            let Ok(LocationRef { row, .. }) = Location::from(target.clone()).resolve(model) else {
                continue;
            };
            if !self.job.targets.contains(target) {
                touched.owned.insert(row.clone());
            }
            rows.insert(
                row.clone(),
                Former { is_whole: true, ..without_values(model, &row, then) },
            );
        }
        for cell in &noted.cells {
            let Ok(LocationRef { row, column: Some(column) }) = cell.location.resolve(model) else {
                continue;
            };
            let column = model.tables[row.table].columns[column].number;
            let former =
                rows.entry(row.clone()).or_insert_with(|| without_values(model, &row, then));
            former.cells.push(FormerCell::whole(column, cell.stamp.earliest));
        }
        touched.formers.extend(rows.into_values().filter(|former| !self.is_intact(former)));
    }

    fn add_named(&self, touched: &mut Touched) -> Result<()> {
        let model = self.session.model;
        let then = Then::filed(self.session, self.filed)?;
        for target in self.job.targets_with_rows() {
            let Ok(location) = Location::from(target.clone()).resolve(model) else { continue };
            if !(self.is_untouched(&location.row, then) && self.is_present(&location)) {
                touched.formers.extend(self.rebuilt_from_index(&location, then)?);
            }
        }
        Ok(())
    }

    /// A named row as far as the index knew it when the request was filed.
    fn rebuilt_from_index(&self, target: &LocationRef, then: Then) -> Result<Option<Former>> {
        let model = self.session.model;
        let table = &model.tables[target.row.table];
        let id = RowId::new(table.oid, target.row.key.iter());
        let pin = self.session.index.pinned(self.filed.id, &id)?;
        // Of a request of format 1 it is not even known whether its row existed.
        if pin.is_none() && self.job.missing.is_none() {
            return Ok(None);
        }
        let is_whole = target.column.is_none();
        let unpinned = unpinned_horizon(self.session.index.row(&id)?.as_ref(), then, is_whole);
        let mut cells = Vec::new();
        for (column_id, column) in table.columns.iter_enumerated() {
            let horizon = match &pin {
                Some(pin) if self.was_present(table, column, &target.row, pin) => {
                    Some(horizon(Some(pin), column, self.job.reach.has_history(is_whole)))
                }
                Some(_) => None,
                None => unpinned,
            };
            if let Some(horizon) = horizon
                && (is_whole || target.column == Some(column_id))
            {
                cells.push(FormerCell::whole(column.number, horizon));
            }
        }
        Ok(Some(Former {
            is_whole,
            cells,
            record: pin,
            ..without_values(model, &target.row, then)
        }))
    }

    fn was_present(&self, table: &Table, column: &Column, row: &RowRef, pin: &RowRecord) -> bool {
        let hash = |text: String| {
            self.session.index.fingerprinter.hash(table.oid, column.number, text.as_bytes())
        };
        let replaced = column.replacement(&row.key).map(hash).map(Fingerprint::Text);
        let pinned = pin.cell(column.number).fingerprint;
        column.is_generated() || pinned != Fingerprint::Null && Some(pinned) != replaced
    }
}

/// `former` with its `latest` values, if any of them differs.
fn rewritten(former: &Former, mut latest: Vec<OldValue>) -> Option<Former> {
    latest.retain(|new| former.value(new.column).is_some_and(|old| old.text != new.text));
    if latest.is_empty() {
        return None;
    }
    let mut cells = former.cells.clone();
    for new in latest.iter().filter(|_| former.is_whole) {
        if cells.iter().all(|cell| cell.column != new.column) {
            cells.push(FormerCell::whole(new.column, former.then.latest()));
        }
    }
    let newest =
        |old: &OldValue| latest.iter().find(|new| new.column == old.column).unwrap_or(old).clone();
    Some(Former { cells, values: former.values.iter().map(newest).collect(), ..former.clone() })
}

/// The horizon of the cells of a row that has no pin, or `None` if they cannot have been lost.
fn unpinned_horizon(now: Option<&RowRecord>, then: Then, is_whole: bool) -> Option<Moment> {
    match now {
        // It is the same row, and only a write since can have removed a cell.
        Some(now) if now.born.earliest <= then.latest() => {
            (!is_whole && now.seen > then.latest()).then_some(now.born.earliest)
        }
        _ => Some(Moment::BEGINNING),
    }
}

fn without_values(model: &Model, row: &RowRef, then: Then) -> Former {
    Former {
        request: uuid::Uuid::nil(),
        table: model.tables[row.table].oid,
        key: row.key.clone(),
        then,
        is_whole: false,
        is_scrubbed: false,
        has_expired: false,
        cells: Vec::new(),
        values: Arc::from([]),
        record: None,
    }
}
