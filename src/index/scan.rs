//! Takes rows that were read from a table, not from the stream, into the index.

use foldhash::HashMap;

use super::census::Census;
use super::departed::Departure;
use super::heritage::{self, AsBefore, Heritage, RowAsBefore};
use super::layout::{self, CellChange, CellChanges, Layout, LocatorPart, SlotId};
use super::load::Load;
use super::pending::Pending;
use super::{
    Concealment, Fingerprint, Fingerprinter, Meta, PendingScan, RowId, RowRecord, TableState,
    Writer, stamping,
};
use crate::catalog::Table;
use crate::error::Result;
use crate::ids::{ColumnNumber, List, Oid};
use crate::stamp::{Moment, Stamp};
use crate::time;

/// The most values of vanished rows that are matched against new rows one by one.
const MAX_VANISHED_VALUES: usize = 2_000_000;

/// Some rows of one table, already reduced to fingerprints.
pub struct ScannedRows {
    table: Oid,
    columns: List<SlotId, ScannedColumn>,
    locator: List<LocatorPart, SlotId>,
    concealment: Concealment,
    separate_key: Vec<SlotId>,
    rows: Vec<ScannedRow>,
    /// One for each row and column, in one list so that a row needs no allocation of its own.
    cell_changes: Vec<CellChange>,
    /// The table that has its predecessors' records, if it has any.
    former_table: Option<Oid>,
    /// Like `cell_changes`, and empty without predecessors.
    as_before: Vec<Option<AsBefore>>,
}

struct ScannedColumn {
    number: ColumnNumber,
    in_locator: bool,
    predecessor: Option<ColumnNumber>,
}

struct ScannedRow {
    id: RowId,
    separate_key: Option<RowId>,
    predates_first_start: bool,
    declared: DeclaredTimes,
}

/// What a scanned row is to the predecessor's row that had its id.
#[derive(PartialEq)]
enum Kinship {
    Same,
    /// The same by its replica identity, with a key that another row had.
    Renumbered,
    Another,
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

    fn as_before(&self, row: usize) -> &RowAsBefore {
        RowAsBefore::from_ref(&self.as_before[row * self.width()..][..self.width()])
    }

    /// The columns that have taken a name, and lack the value that `former` had under it.
    fn unfilled_columns(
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

    fn cell_changes_of(&self, row: usize) -> &CellChanges {
        CellChanges::from_ref(&self.cell_changes[row * self.width()..][..self.width()])
    }
}

impl DeclaredTimes {
    /// A missing end is unknown, and ends in the wrong order still bound the write.
    fn stamp(self) -> Stamp {
        let earliest = self.earliest.map_or(Moment::BEGINNING, Moment::declared);
        let latest = self.latest.map_or(Moment::FIRST_START, Moment::declared);
        Stamp::between(earliest.min(latest), latest.max(earliest))
    }

    fn insertion(self) -> Option<time::Millis> {
        self.earliest.map(|micros| micros.div_euclid(1000) + 1)
    }
}

impl ScannedRow {
    fn kinship(
        &self,
        former: &RowRecord,
        as_before: &RowAsBefore,
        heritage: &Heritage,
        census: &Census,
    ) -> Kinship {
        // A retype copies nothing, so there no value has a reason to differ.
        let is_retyped = heritage.is_rekeyed && heritage.table == self.id.table();
        if is_retyped && heritage::has_other_values(former, as_before)
            || census.is_another_row(former, as_before)
        {
            return Kinship::Another;
        }
        match &self.separate_key {
            Some(key) if census.is_key_of_another(former, &key.in_table(heritage.table)) => {
                Kinship::Renumbered
            }
            _ => Kinship::Same,
        }
    }

    /// Its record, if it was there before the stream began.
    fn preexisting(
        &self,
        layout: &Layout,
        cell_changes: &CellChanges,
        first_start: time::Millis,
    ) -> RowRecord {
        let inserted_at = self.declared.insertion().unwrap_or(first_start);
        stamping::inserted(layout, cell_changes, self.declared.stamp(), inserted_at)
    }

    /// Whether a row that `scan` found, and the index lacks, was there before the stream began.
    fn is_preexisting(&self, scan: &PendingScan, meta: &Meta) -> bool {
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

/// A table that is being scanned, and what it has to go by in taking over from a predecessor.
struct Heir<'a> {
    pending: &'a mut Pending,
    state: &'a mut TableState,
    layout: &'a Layout,
    heritage: &'a Heritage,
    census: Option<&'a Census>,
    until: Moment,
}

impl Heir<'_> {
    /// Gives `row`, which is about to replace `old`, the past of scanned row `number`.
    fn inherit(
        &mut self,
        scanned: &ScannedRows,
        number: usize,
        old: Option<&RowRecord>,
        row: &mut RowRecord,
    ) -> Result<()> {
        let found = &scanned.rows[number];
        let cell_changes = scanned.cell_changes_of(number);
        let as_before = scanned.as_before(number);
        let former = self.pending.get(&found.id.in_table(self.heritage.table))?;
        let Some(former) = former.filter(|former| self.heritage.includes(former)) else {
            if row.born.earliest == Moment::BEGINNING
                && let Some(time) = self.insertion_elsewhere(found, as_before)?
            {
                row.inserted_at = row.inserted_at.min(time);
            }
            return Ok(());
        };

        // A row that the stream has written since differs for that reason.
        if let Some(census) = self.census
            && old.is_none_or(|old| old.seen < self.until)
        {
            let kinship = found.kinship(&former, as_before, self.heritage, census);
            self.state.has_shuffled_keys |= kinship != Kinship::Same;
            if kinship == Kinship::Another {
                let time = census.earliest_insertion(as_before).unwrap_or_else(time::now);
                *row = stamping::first_seen(self.layout, cell_changes, Stamp::at(self.until), time);
                return Ok(());
            }
        }

        heritage::inherit(self.layout, row, &former, cell_changes, as_before);
        for column in scanned.unfilled_columns(number, &former) {
            self.state.awaited.add_column(column);
        }
        Ok(())
    }

    /// When a row was inserted that the predecessor has no record of under its id.
    fn insertion_elsewhere(
        &mut self,
        found: &ScannedRow,
        as_before: &RowAsBefore,
    ) -> Result<Option<time::Millis>> {
        let Some(census) = self.census else { return Ok(None) };
        let former_table = self.heritage.table;
        if let Some(departed) = self.pending.take_departed(&found.id.in_table(former_table))? {
            return Ok(Some(departed.inserted_at));
        }
        if !self.heritage.is_rekeyed {
            return Ok(census.insertion_of_original(as_before));
        }
        let key = found.separate_key.as_ref().unwrap_or(&found.id).in_table(former_table);
        Ok(census.insertion_of_key(&key).or_else(|| census.earliest_insertion(as_before)))
    }
}

impl Writer {
    /// Adds rows from the first snapshot to the load of an index that has none.
    pub fn load_rows(&self, scanned: &ScannedRows, load: &mut Load) -> Result<()> {
        let Some(layout) = self.layouts.get(&scanned.table) else { return Ok(()) };
        if layout.slots.len() != scanned.width() {
            return Ok(());
        }
        let first_start = self.meta.first_start;
        for (number, found) in scanned.rows.iter().enumerate() {
            let mut row = found.preexisting(layout, scanned.cell_changes_of(number), first_start);
            row.key.clone_from(&found.separate_key);
            row.seen = row.seen.max(Moment::FIRST_START);
            load.add(found.id.bytes(), &row.pack())?;
            load.add_reminders(layout, &found.id, &row, first_start)?;
        }
        Ok(())
    }

    /// Takes in rows that `scan` has found.
    pub fn take_in(&mut self, scanned: &ScannedRows, scan: &PendingScan) -> Result<()> {
        let heritage = scan.heritage.as_ref();
        if let Some(heritage) = heritage
            && (heritage.has_new_keys || heritage.is_rekeyed)
            && self.census.is_none()
        {
            self.publish()?;
            self.census = Some(Census::take(&mut self.pending, heritage)?);
        }
        let Some(layout) = self.layouts.get(&scanned.table) else { return Ok(()) };
        if layout.slots.len() != scanned.width() {
            return Ok(());
        }
        for (number, found) in scanned.rows.iter().enumerate() {
            let cell_changes = scanned.cell_changes_of(number);
            let old = self.pending.get(&found.id)?;
            let mut row = match &old {
                Some(old) => {
                    let mut row = stamping::rescanned(layout, old, cell_changes, scan.until);
                    redeclare(&mut row, found.declared, self.meta.first_start);
                    row
                }
                // It was inserted unseen.
                None if heritage.is_some() || !found.is_preexisting(scan, &self.meta) => {
                    let stamp = Stamp::between(scan.new_rows_since, scan.until);
                    let mut inserted_at = found.declared.insertion().unwrap_or_else(time::now);
                    if (layout.stable_locator.is_some() || layout.awaits_rows)
                        && let Some(departed) = self.pending.take_departed(&found.id)?
                    {
                        inserted_at = inserted_at.min(departed.inserted_at);
                    }
                    stamping::inserted(layout, cell_changes, stamp, inserted_at)
                }
                None => found.preexisting(layout, cell_changes, self.meta.first_start),
            };

            // A migration may have copied it, or given it a key that prints differently.
            if let Some(heritage) = heritage
                && let Some(state) = self.meta.tables.get_mut(&scanned.table)
            {
                let census = self.census.as_ref();
                let mut heir = Heir {
                    pending: &mut self.pending,
                    state,
                    layout,
                    heritage,
                    census,
                    until: scan.until,
                };
                heir.inherit(scanned, number, old.as_ref(), &mut row)?;
            }
            // The stream may have given it another key since the scan's snapshot.
            if row.key.is_none() || old.as_ref().is_none_or(|old| old.seen < scan.until) {
                row.key.clone_from(&found.separate_key);
            }
            row.seen = row.seen.max(scan.until);
            self.pending.replace(layout, &found.id, old.as_ref(), Some(&row))?;
        }
        if self.pending.has_full_piece() {
            self.publish()?;
        }
        Ok(())
    }

    /// Whether the index has each of these rows with these values. `doubts_foreign` says that a
    /// value which cannot be compared is another.
    #[cfg(feature = "kafka")]
    pub fn knows(&mut self, scanned: &ScannedRows, doubts_foreign: bool) -> Result<bool> {
        for (number, found) in scanned.rows.iter().enumerate() {
            let Some(row) = self.pending.get(&found.id)? else { return Ok(false) };
            for (column, &change) in scanned.columns.iter().zip(scanned.cell_changes_of(number)) {
                let is_known = match row.cell(column.number).fingerprint {
                    Fingerprint::Foreign(_) | Fingerprint::Unknown => !doubts_foreign,
                    known => change == CellChange::Value(known),
                };
                if !is_known {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Ends a table's scan: the rows that it did not find are gone.
    pub fn finish_scan(&mut self, table: Oid, scan: &PendingScan) -> Result<()> {
        self.publish()?;
        if scan.only.is_none() {
            self.cover_changed_keys(table, scan)?;
            self.note_missed_rows(table, scan)?;
            self.truncate(table, scan.until)?;
        }
        self.census = None;
        if let Some(state) = self.meta.tables.get_mut(&table) {
            state.finish_scan();
        }
        if let Some(layout) = self.layouts.get_mut(&table) {
            for slot in &mut layout.slots {
                slot.doubt = None;
            }
        }
        self.update_waits(time::Millis::MIN);
        self.publish()
    }

    /// Remembers the rows that a migration has left out: a detached partition's, or a predecessor's.
    fn note_missed_rows(&mut self, table: Oid, scan: &PendingScan) -> Result<()> {
        let (Some(layout), Some(state)) =
            (self.layouts.get(&table), self.meta.tables.get_mut(&table))
        else {
            return Ok(());
        };
        let heritage = scan.heritage.as_ref();
        let former = heritage.map_or(table, |heritage| heritage.table);
        let may_have_lost_partition = layout.stable_locator.is_some()
            && scan.new_rows_since == Moment::BEGINNING
            && heritage.is_none_or(|heritage| !heritage.is_rekeyed);
        if state.has_shuffled_keys || former == table && !may_have_lost_partition {
            return Ok(());
        }
        self.pending.walk(former, |pending, id, row| {
            let id = id.in_table(table);
            let is_missed = if former == table {
                row.seen < scan.until
            } else {
                pending.index.row(&id)?.is_none()
            };
            if is_missed {
                pending.note_departure(&id, &row, Departure::Unseen)?;
                state.awaited.add_rows();
            }
            Ok(())
        })
    }

    /// A row that appeared in a gap may be one that vanished, under a new key. Where it holds a
    /// vanished value, that value may be as old as it was there.
    fn cover_changed_keys(&mut self, table: Oid, scan: &PendingScan) -> Result<()> {
        let Some(layout) = self.layouts.get(&table) else { return Ok(()) };
        if scan.new_rows_since == Moment::BEGINNING {
            return Ok(());
        }

        // The earliest that each value of the rows that the scan did not find was written.
        let mut vanished = HashMap::<Fingerprint, Moment>::default();
        self.pending.walk(table, |_, _, row| {
            if row.seen >= scan.until {
                return Ok(());
            }
            for number in row.hashed_columns() {
                if vanished.len() < MAX_VANISHED_VALUES {
                    let cell = row.cell(number);
                    let earliest = vanished.entry(cell.fingerprint).or_insert(Moment::END);
                    *earliest = cell.stamp.earliest.min(*earliest);
                }
            }
            Ok(())
        })?;
        if vanished.is_empty() {
            return Ok(());
        }

        // Where they cannot all be compared, any value may be one of them.
        let is_hopeless = vanished.len() >= MAX_VANISHED_VALUES
            || vanished.keys().any(|fingerprint| matches!(fingerprint, Fingerprint::Foreign(_)));
        let earliest_write = |fingerprint| {
            if is_hopeless { Some(Moment::BEGINNING) } else { vanished.get(&fingerprint).copied() }
        };
        let gap = Stamp::between(scan.new_rows_since, scan.until);
        self.pending.walk(table, |pending, id, old| {
            if old.born != gap {
                return Ok(());
            }
            let row = backdated(&old, earliest_write);
            if row == old { Ok(()) } else { pending.replace(layout, id, Some(&old), Some(&row)) }
        })
    }
}

/// `old`, with the cells that it was inserted with reaching back to their values' earliest writes.
fn backdated(old: &RowRecord, earliest_write: impl Fn(Fingerprint) -> Option<Moment>) -> RowRecord {
    let mut row = old.clone();
    for number in old.hashed_columns() {
        let cell = old.cell(number);
        if cell.stamp == old.born
            && let Some(earliest) = earliest_write(cell.fingerprint)
        {
            let stamp = Stamp::between(earliest.min(old.born.earliest), old.born.latest);
            row.set(number, cell.fingerprint, stamp);
        }
    }
    row
}

/// Gives a row that has not been written since the first start the times that `written_at` declares now.
fn redeclare(row: &mut RowRecord, declared: DeclaredTimes, first_start: time::Millis) {
    // A row that was first seen in an update was inserted earlier than that.
    if let Some(inserted) = declared.insertion()
        && row.born.earliest <= Moment::FIRST_START
    {
        row.inserted_at = row.inserted_at.min(inserted);
    }
    let is_untouched = row
        .cells
        .iter()
        .all(|cell| cell.fingerprint == Fingerprint::Null || cell.stamp == row.born);
    if is_untouched && row.born.latest <= Moment::FIRST_START {
        row.born = declared.stamp();
        row.inserted_at = declared.insertion().unwrap_or(first_start);
        for cell in &mut row.cells {
            if cell.fingerprint != Fingerprint::Null {
                cell.stamp = row.born;
            }
        }
    }
}
