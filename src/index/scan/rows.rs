//! Rows that were read from a table, reduced to fingerprints.

use crate::catalog::Table;
use crate::ids::{ColumnNumber, List, Oid};
use crate::index::heritage::{AsBefore, Heritage, RowAsBefore};
use crate::index::layout::{self, CellChange, CellChanges, Layout, LocatorPart, SlotId};
use crate::index::{
    Concealment, Fingerprint, Fingerprinter, Meta, PendingScan, RowId, RowRecord, stamping,
};
use crate::stamp::{Moment, Stamp};
use crate::time;

/// Some rows of one table, already reduced to fingerprints.
pub struct ScannedRows {
    pub(super) table: Oid,
    pub(super) columns: List<SlotId, ScannedColumn>,
    locator: List<LocatorPart, SlotId>,
    concealment: Concealment,
    separate_key: Vec<SlotId>,
    pub(super) rows: Vec<ScannedRow>,
    /// One for each row and column, in one list so that a row needs no allocation of its own.
    cell_changes: Vec<CellChange>,
    /// The table that has its predecessors' records, if it has any.
    former_table: Option<Oid>,
    /// Like `cell_changes`, and empty without predecessors.
    as_before: Vec<Option<AsBefore>>,
}

pub(super) struct ScannedColumn {
    pub(super) number: ColumnNumber,
    in_locator: bool,
    predecessor: Option<ColumnNumber>,
}

pub(super) struct ScannedRow {
    pub(super) id: RowId,
    pub(super) separate_key: Option<RowId>,
    predates_first_start: bool,
    pub(super) declared: DeclaredTimes,
}

/// What `written_at` gives for a row, in Unix microseconds.
#[derive(Clone, Copy)]
pub struct DeclaredTimes {
    pub earliest: Option<i64>,
    pub latest: Option<i64>,
}

impl ScannedRows {
    pub fn new(table: &Table, heritage: Option<&Heritage>) -> Self {
        let locator = layout::locator_slots(table);
        let mut columns = List::<SlotId, ScannedColumn>::new();
        for column in layout::slot_columns(table) {
            let in_locator = locator.contains(&columns.next_key());
            let predecessor =
                heritage.and_then(|heritage| heritage.columns.get(&column.name).copied());
            columns.push(ScannedColumn { number: column.number, in_locator, predecessor });
        }
        Self {
            table: table.oid,
            columns,
            locator,
            concealment: Concealment::of(table),
            separate_key: layout::separate_key_slots(table),
            rows: Vec::new(),
            cell_changes: Vec::new(),
            former_table: heritage.map(|heritage| heritage.table),
            as_before: Vec::new(),
        }
    }

    pub fn table(&self) -> Oid {
        self.table
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// How many slots each row has.
    pub fn width(&self) -> usize {
        self.columns.len()
    }

    /// `value` gives each slot's text, or `None` for NULL.
    pub fn push<'a>(
        &mut self,
        fingerprinter: Fingerprinter,
        value: impl Fn(SlotId) -> Option<&'a [u8]>,
        predates_first_start: bool,
        declared: DeclaredTimes,
    ) {
        let id_from = |slots: &[SlotId]| {
            RowId::new(self.table, slots.iter().map(|&slot| value(slot).unwrap_or_default()))
        };
        let id = self.concealment.apply(fingerprinter, id_from(&self.locator.raw));
        let separate_key = (!self.separate_key.is_empty()).then(|| id_from(&self.separate_key));
        self.rows.push(ScannedRow { id, separate_key, predates_first_start, declared });
        for (slot, column) in self.columns.iter_enumerated() {
            let fingerprint = if column.in_locator {
                Fingerprint::Key
            } else if let Some(text) = value(slot) {
                Fingerprint::Text(fingerprinter.hash(self.table, column.number, text))
            } else {
                Fingerprint::Null
            };
            self.cell_changes.push(CellChange::Value(fingerprint));
            if let Some(table) = self.former_table {
                let text = value(slot).filter(|_| !column.in_locator);
                self.as_before.push(column.predecessor.zip(text).map(|(column, text)| AsBefore {
                    column,
                    fingerprint: Fingerprint::Text(fingerprinter.hash(table, column, text)),
                }));
            }
        }
    }

    pub(super) fn as_before(&self, row: usize) -> &RowAsBefore {
        RowAsBefore::from_ref(&self.as_before[row * self.width()..][..self.width()])
    }

    /// The columns that have taken a name, and lack the value that `former` had under it.
    pub(super) fn unfilled_columns(
        &self,
        row: usize,
        former: &RowRecord,
    ) -> impl Iterator<Item = ColumnNumber> {
        let is_own_table = self.former_table == Some(self.table);
        self.columns.iter_enumerated().filter_map(move |(slot, column)| {
            let predecessor = column.predecessor.filter(|_| !column.in_locator)?;
            let had = former.cell(predecessor).fingerprint;
            let is_new_column = !is_own_table || predecessor != column.number;
            let is_missing = match self.as_before(row)[slot] {
                None => true,
                // In a table that was copied, the application has had time to write it.
                Some(before) => is_own_table && before.fingerprint != had,
            };
            (is_new_column && had.is_hash() && is_missing).then_some(column.number)
        })
    }

    pub(super) fn cell_changes_of(&self, row: usize) -> &CellChanges {
        CellChanges::from_ref(&self.cell_changes[row * self.width()..][..self.width()])
    }
}

impl DeclaredTimes {
    /// A missing end is unknown, and ends in the wrong order still bound the write.
    pub(super) fn stamp(self) -> Stamp {
        let earliest = self.earliest.map_or(Moment::BEGINNING, Moment::declared);
        let latest = self.latest.map_or(Moment::FIRST_START, Moment::declared);
        Stamp::between(earliest.min(latest), latest.max(earliest))
    }

    pub(super) fn insertion(self) -> Option<time::Millis> {
        self.earliest.map(|micros| micros.div_euclid(1000) + 1)
    }
}

impl ScannedRow {
    /// Its record, if it was there before the stream began.
    pub(super) fn preexisting(
        &self,
        layout: &Layout,
        cell_changes: &CellChanges,
        first_start: time::Millis,
    ) -> RowRecord {
        let inserted_at = self.declared.insertion().unwrap_or(first_start);
        stamping::inserted(layout, cell_changes, self.declared.stamp(), inserted_at)
    }

    /// Whether a row that `scan` found, and the index lacks, was there before the stream began.
    pub(super) fn is_preexisting(&self, scan: &PendingScan, meta: &Meta) -> bool {
        if self.predates_first_start {
            return true;
        }
        // The topics no longer hold it, and its declared time lies before all that they do hold.
        let Some(topics) = meta.topics else { return false };
        let Some(micros) = self.declared.latest else { return false };
        scan.new_rows_since == Moment::BEGINNING
            && micros / 1000 < topics.oldest_time.min(meta.first_start)
    }
}
