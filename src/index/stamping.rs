//! How a write moves a row's stamps.
//!
//! A stamp must always contain the true time of its write. Too early a `latest` hides a recent
//! cell, and too late an `earliest` shortens a target's horizon; both leak. So a stamp moves only
//! when the value is known to have changed just now, and widens when it merely may have.

use super::layout::{CellChange, CellChanges, Layout, SlotId};
use super::record::CellRecord;
use super::{Doubt, Fingerprint, RowRecord, Since};
use crate::stamp::{Moment, Stamp};
use crate::time::Millis;

/// How a cell's value compares with the one that the index knew.
#[derive(Clone, Copy, PartialEq)]
enum Comparison {
    Same,
    /// Its own stamp stays, as NULL needs none. To the cells that it stamps it may have changed.
    SameOrNull,
    Changed,
    MayHaveChanged,
}

/// A cell's fingerprint from now on, and how that compares.
struct ComparedCell {
    fingerprint: Fingerprint,
    comparison: Comparison,
}

impl ComparedCell {
    fn same(fingerprint: Fingerprint) -> Self {
        Self { fingerprint, comparison: Comparison::Same }
    }

    fn same_or_null(known: Fingerprint) -> Self {
        let fingerprint = match known {
            Fingerprint::Null => return Self::same(known),
            Fingerprint::Unknown => known,
            _ => Fingerprint::KEPT_OR_NULL,
        };
        Self { fingerprint, comparison: Comparison::SameOrNull }
    }

    fn changed(fingerprint: Fingerprint) -> Self {
        Self { fingerprint, comparison: Comparison::Changed }
    }

    fn maybe_changed(fingerprint: Fingerprint) -> Self {
        Self { fingerprint, comparison: Comparison::MayHaveChanged }
    }
}

/// A row whose cells were all written within `stamp`.
pub fn inserted(
    layout: &Layout,
    cell_changes: &CellChanges,
    stamp: Stamp,
    time: Millis,
) -> RowRecord {
    let mut row = RowRecord::new(stamp, time);
    row.cells.reserve(cell_changes.len());
    for (id, slot) in layout.slots.iter_enumerated() {
        let fingerprint = match cell_changes[id] {
            CellChange::Value(fingerprint) => fingerprint,
            CellChange::NewKey => Fingerprint::Key,
            CellChange::NullOrUnchanged => Fingerprint::KEPT_OR_NULL,
            CellChange::Unchanged | CellChange::Unseen => Fingerprint::Unknown,
        };
        row.set(slot.number, fingerprint, stamp);
    }
    row
}

/// A row that the index first sees in an update. The cells that this left alone may be of any age.
pub fn first_seen(
    layout: &Layout,
    cell_changes: &CellChanges,
    now: Stamp,
    time: Millis,
) -> RowRecord {
    inserted(layout, cell_changes, Stamp::between(Moment::BEGINNING, now.latest), time)
}

/// `old` after an update that committed within `now`.
pub fn updated(
    layout: &Layout,
    old: &RowRecord,
    cell_changes: &CellChanges,
    now: Stamp,
) -> RowRecord {
    restamp(layout, old, now, |slot, known, in_doubt| match cell_changes[slot] {
        CellChange::NewKey => ComparedCell::changed(Fingerprint::Key),
        CellChange::Unchanged if !in_doubt => ComparedCell::same(known),
        CellChange::NullOrUnchanged if !in_doubt => ComparedCell::same_or_null(known),
        CellChange::Unchanged | CellChange::NullOrUnchanged | CellChange::Unseen => {
            ComparedCell::maybe_changed(Fingerprint::Unknown)
        }
        CellChange::Value(new) if new == known => ComparedCell::same(new),
        CellChange::Value(new) if !in_doubt && are_comparable(new, known) => {
            ComparedCell::changed(new)
        }
        CellChange::Value(new) => ComparedCell::maybe_changed(new),
    })
}

/// `old` after it left unseen and was inserted again within `now`. Meanwhile it may have been
/// written, or be another row, so each stamp reaches from where it began until now.
pub fn put_back(
    layout: &Layout,
    old: &RowRecord,
    cell_changes: &CellChanges,
    now: Stamp,
) -> RowRecord {
    let mut row = updated(layout, old, cell_changes, now);
    for slot in &layout.slots {
        let cell = row.cell(slot.number);
        row.set(
            slot.number,
            cell.fingerprint,
            cell.stamp.hull(old.cell(slot.number).stamp).hull(now),
        );
    }
    row
}

/// `old` after a scan found these values, which were all written before `until`.
pub fn rescanned(
    layout: &Layout,
    old: &RowRecord,
    cell_changes: &CellChanges,
    until: Moment,
) -> RowRecord {
    restamp(layout, old, Stamp::at(until), |slot, known, in_doubt| {
        let CellChange::Value(found) = cell_changes[slot] else {
            return ComparedCell::same(known);
        };
        if known == Fingerprint::Unknown && !in_doubt {
            return ComparedCell::same(found);
        }
        // The stream has been there since, so it knows better than the scan's snapshot.
        if old.seen >= until {
            return ComparedCell::same(known);
        }
        let is_other_encoding =
            matches!((found, known), (Fingerprint::Text(_), Fingerprint::Foreign(_)));
        if found == known || (is_other_encoding && !in_doubt) {
            return ComparedCell::same(known);
        }
        ComparedCell::maybe_changed(found)
    })
}

fn are_comparable(new: Fingerprint, old: Fingerprint) -> bool {
    use Fingerprint::{Foreign, Null, Text};
    if old == Fingerprint::KEPT_OR_NULL {
        return false;
    }
    matches!(
        (new, old),
        (Null, Text(_) | Foreign(_)) | (_, Null) | (Text(_), Text(_)) | (Foreign(_), Foreign(_))
    )
}

/// `compare` is given a slot, the fingerprint that `old` has there, and whether that is in doubt.
fn restamp(
    layout: &Layout,
    old: &RowRecord,
    now: Stamp,
    compare: impl Fn(SlotId, Fingerprint, bool) -> ComparedCell,
) -> RowRecord {
    let doubt = |id: SlotId| layout.slots[id].doubt.filter(|doubt| old.seen < doubt.until);
    let compared = |id: SlotId| {
        compare(id, old.cell(layout.slots[id].number).fingerprint, doubt(id).is_some())
    };
    let mut row = RowRecord {
        born: old.born,
        inserted_at: old.inserted_at,
        key: old.key.clone(),
        seen: old.seen.max(now.latest),
        cells: Vec::with_capacity(old.cells.len()),
        rebuilt: old.rebuilt.clone(),
    };
    for (id, slot) in layout.slots.iter_enumerated() {
        let cell = old.cell(slot.number);
        let new = compared(id);
        let a_stamper = |wanted: Comparison| {
            slot.stamped_by.iter().any(|&stamper| compared(stamper).comparison == wanted)
        };
        let it_or_a_stamper = |wanted: Comparison| new.comparison == wanted || a_stamper(wanted);
        let may_be_copied = doubt(id).is_some_and(|doubt| doubt.since == Since::Copied);
        let stamp = if may_be_copied {
            Stamp::between(Moment::BEGINNING, cell.stamp.latest.max(now.latest))
        } else if slot.awaits_backfill && new.comparison != Comparison::Same && is_unfilled(cell) {
            Stamp::between(
                old.born.earliest.min(cell.stamp.earliest).min(now.earliest),
                cell.stamp.latest.max(now.latest),
            )
        } else if it_or_a_stamper(Comparison::Changed) {
            now
        } else if it_or_a_stamper(Comparison::MayHaveChanged) || a_stamper(Comparison::SameOrNull) {
            let earliest = earliest_write(cell, &new, doubt(id), old.seen);
            Stamp::between(earliest.min(now.earliest), cell.stamp.latest.max(now.latest))
        } else {
            cell.stamp
        };
        row.set(slot.number, new.fingerprint, stamp);
    }
    row
}

/// Whether a cell is empty, or has a value that it did not inherit, such as a column's default.
fn is_unfilled(cell: CellRecord) -> bool {
    cell.fingerprint == Fingerprint::Null
        || cell.stamp.earliest == Moment::BEGINNING && cell.stamp.latest > Moment::FIRST_START
}

/// How early `new` can have been written to a cell that was `old` when it was last `seen`.
fn earliest_write(
    old: CellRecord,
    new: &ComparedCell,
    doubt: Option<Doubt>,
    seen: Moment,
) -> Moment {
    if new.comparison == Comparison::Same {
        return old.stamp.earliest;
    }
    match doubt.map(|doubt| doubt.since) {
        Some(Since::Beginning | Since::Copied) => Moment::BEGINNING,
        // Only a value that is known to differ is known to be no older than the gap.
        Some(Since::Gap(start)) if are_comparable(new.fingerprint, old.fingerprint) => {
            start.max(seen)
        }
        _ => old.stamp.earliest,
    }
}

/// Lets `row`, which may be `former` under another key, cover that row's stamps where the two
/// hold the same value.
pub fn cover(row: &mut RowRecord, former: &RowRecord) {
    for number in former.hashed_columns() {
        let cell = row.cell(number);
        let former_cell = former.cell(number);
        if cell.fingerprint == former_cell.fingerprint {
            row.set(number, cell.fingerprint, cell.stamp.hull(former_cell.stamp));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::{Column, Table};
    use crate::ids::List;
    use crate::index::TableState;

    fn at(position: u64) -> Moment {
        Moment::new(1, position)
    }

    /// 0 stands for NULL.
    fn values(bytes: [u8; 3]) -> List<SlotId, CellChange> {
        let fingerprint =
            |byte| if byte == 0 { Fingerprint::Null } else { Fingerprint::Text([byte; 8]) };
        bytes.into_iter().map(|byte| CellChange::Value(fingerprint(byte))).collect()
    }

    /// Three columns, the last stamped by the second, and a row inserted at 10.
    fn setting(gap: Option<Since>) -> (Layout, RowRecord) {
        let column = |number| Column { number, name: format!("c{number}"), ..Column::default() };
        let table = Table {
            columns: vec![column(1), column(2), Column { stamped_by: vec![1.into()], ..column(3) }]
                .into(),
            ..Table::default()
        };
        let mut state = TableState::of(&table, "");
        if let Some(since) = gap {
            state.record_gap(since, at(30));
        }
        let layout = Layout::new(&table, &state);
        let row = inserted(&layout, &values([1, 2, 3]), Stamp::at(at(10)), 0);
        (layout, row)
    }

    fn ranges(row: &RowRecord) -> [(u64, u64); 3] {
        assert_eq!(RowRecord::unpack(&row.pack()).as_ref(), Some(row));
        [1, 2, 3]
            .map(|number| row.cell(number).stamp)
            .map(|stamp| (stamp.earliest.position, stamp.latest.position))
    }

    #[test]
    fn an_update_moves_changed_cells_and_those_that_they_stamp() {
        let (layout, row) = setting(None);
        let row = updated(&layout, &row, &values([1, 9, 3]), Stamp::at(at(20)));
        assert_eq!(ranges(&row), [(10, 10), (20, 20), (20, 20)]);
    }

    #[test]
    fn a_value_that_was_not_seen_widens() {
        let (layout, row) = setting(None);
        let row = updated(
            &layout,
            &row,
            CellChanges::from_ref(&[
                CellChange::Unseen,
                CellChange::Unchanged,
                CellChange::Unchanged,
            ]),
            Stamp::at(at(20)),
        );
        let row = updated(&layout, &row, &values([1, 2, 3]), Stamp::at(at(25)));
        assert_eq!(ranges(&row), [(10, 25), (10, 10), (10, 10)]);
    }

    #[test]
    fn a_null_that_may_be_an_unchanged_value_keeps_its_stamp_until_any_value_widens_it() {
        let (layout, row) = setting(None);
        let cell_changes =
            [CellChange::NullOrUnchanged, CellChange::NullOrUnchanged, CellChange::Unchanged];
        let row = updated(&layout, &row, CellChanges::from_ref(&cell_changes), Stamp::at(at(20)));
        assert_eq!(ranges(&row), [(10, 10), (10, 10), (10, 20)]);
        assert_eq!(row.confirmed_stamp(1, Some([1; 8])), Some(Stamp::at(at(10))));

        let mut again = values([1, 2, 3]);
        again[SlotId::from(0)] = CellChange::Value(Fingerprint::Foreign([1; 8]));
        assert_eq!(ranges(&updated(&layout, &row, &again, Stamp::at(at(25)))), [(10, 25); 3]);
    }

    #[test]
    fn a_difference_that_a_scan_finds_after_a_gap_spans_it() {
        let (layout, row) = setting(Some(Since::Gap(at(15))));
        assert_eq!(
            ranges(&rescanned(&layout, &row, &values([7, 2, 3]), at(30))),
            [(15, 30), (10, 10), (10, 10)]
        );
    }

    #[test]
    fn a_difference_that_the_stream_finds_after_a_gap_spans_it() {
        let (layout, row) = setting(Some(Since::Gap(at(15))));
        let streamed = updated(&layout, &row, &values([7, 2, 3]), Stamp::at(at(40)));
        assert_eq!(ranges(&streamed), [(15, 40), (10, 10), (10, 10)]);
    }

    #[test]
    fn a_scan_leaves_alone_a_row_that_the_stream_has_seen_since() {
        let (layout, row) = setting(Some(Since::Gap(at(15))));
        let streamed = updated(&layout, &row, &values([7, 2, 3]), Stamp::at(at(40)));
        assert_eq!(rescanned(&layout, &streamed, &values([1, 2, 3]), at(30)), streamed);
    }

    #[test]
    fn a_value_that_cannot_be_compared_after_a_gap_may_be_the_old_one() {
        let (layout, row) = setting(Some(Since::Gap(at(15))));
        let cell_changes = [
            CellChange::Unchanged,
            CellChange::Value(Fingerprint::Foreign([2; 8])),
            CellChange::Unseen,
        ];
        assert_eq!(
            ranges(&updated(
                &layout,
                &row,
                CellChanges::from_ref(&cell_changes),
                Stamp::at(at(40))
            )),
            [(10, 40); 3]
        );
    }

    #[test]
    fn a_retyped_value_keeps_its_earliest_time() {
        let (layout, row) = setting(Some(Since::KnownValue));
        assert_eq!(ranges(&rescanned(&layout, &row, &values([7, 2, 3]), at(30)))[0], (10, 30));
    }
}
