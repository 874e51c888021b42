//! Gives a scanned row the past that it had in a predecessor of its table or column.

use super::rows::{ScannedRow, ScannedRows};
use crate::error::Result;
use crate::index::census::Census;
use crate::index::heritage::{self, Heritage, RowAsBefore};
use crate::index::layout::Layout;
use crate::index::pending::Pending;
use crate::index::{RowRecord, TableState, stamping};
use crate::stamp::{Moment, Stamp};
use crate::time;

/// What a scanned row is to the predecessor's row that had its id.
#[derive(PartialEq)]
enum Kinship {
    Same,
    /// The same by its replica identity, with a key that another row had.
    Renumbered,
    Another,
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
}

/// A table that is being scanned, and what it has to go by in taking over from a predecessor.
pub(super) struct Heir<'a> {
    pub pending: &'a mut Pending,
    pub state: &'a mut TableState,
    pub layout: &'a Layout,
    pub heritage: &'a Heritage,
    pub census: Option<&'a Census>,
    pub until: Moment,
}

impl Heir<'_> {
    /// Gives `row`, which is about to replace `old`, the past of scanned row `number`.
    pub fn inherit(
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
