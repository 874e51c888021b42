//! Notices when a table or column takes another's name, or a key another type.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tokio_postgres::types::Type;

use super::{PendingScan, Since, TableState};
use crate::catalog::Table;
use crate::ids::{ColumnNumber, Oid};
use crate::index::{Heritage, Meta};
use crate::stamp::Moment;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ColumnType {
    pub oid: Oid,
    pub modifier: i32,
}

impl ColumnType {
    /// One type for all that print a value alike.
    fn printing(self) -> Self {
        let like = |family: Type| Self { oid: family.oid(), modifier: -1 };
        match Type::from_oid(self.oid) {
            Some(Type::INT2 | Type::INT4 | Type::INT8) => like(Type::INT8),
            Some(Type::TEXT | Type::VARCHAR) => like(Type::TEXT),
            _ => self,
        }
    }
}

impl Meta {
    /// The state of a table. One that is new takes over from the table that last had its name.
    pub fn state_of(&mut self, table: &Table, now: Moment) -> &mut TableState {
        if !self.tables.contains_key(&table.oid) {
            let heir = TableState::of(table, "");
            let mut others = self.tables.iter_mut();
            let heritage =
                others.find_map(|(oid, other)| other.bequeath(*oid, &heir, &table.display));
            let scan = heritage.map(|heritage| PendingScan {
                heritage: Some(heritage),
                ..PendingScan::whole(now)
            });
            self.tables.insert(table.oid, TableState { scan, ..TableState::default() });
        }
        self.tables.entry(table.oid).or_default()
    }

    /// The stream's changes from `position` on are stored under the ids that rows have now.
    pub(in crate::index) fn take_up_heritages(&mut self, position: Moment) {
        for (oid, state) in &mut self.tables {
            let heritage = state.scan.as_mut().and_then(|scan| scan.heritage.as_mut());
            if let Some(heritage) = heritage.filter(|heritage| heritage.table == *oid) {
                heritage.since.get_or_insert(position);
            }
        }
    }

    /// The tables whose records a pending scan still needs.
    pub(in crate::index) fn predecessors(&self) -> Vec<Oid> {
        let scans = self.tables.values().filter_map(|state| state.scan.as_ref());
        scans.filter_map(|scan| Some(scan.heritage.as_ref()?.table)).collect()
    }
}

impl TableState {
    /// Notes the columns that have taken another's name, and a key that has another type.
    pub(super) fn note_successions(&mut self, old: &Self, table: Oid, now: Moment) {
        let mut predecessors = old.last_columns();
        let mut has_swap = false;
        for (number, column) in &mut self.columns {
            if predecessors.get(&column.name).is_some_and(|former| former != number) {
                column.add_doubt(Since::Copied, now);
                has_swap = true;
            }
        }
        // A column that has taken the key's name has its values too. Any other has not.
        let has_other_key = self.has_other_ids_than(old)
            && (old.locator == self.locator || old.locator_names() != self.locator_names());
        let is_rekeyed =
            !old.locator.is_empty() && (has_other_key || old.key_types() != self.key_types());
        let mut last_columns = predecessors.clone();
        last_columns.append(&mut self.column_names);
        self.column_names = last_columns;
        let has_new_keys = is_rekeyed || self.has_rewritten_key(old);
        if has_swap || has_new_keys {
            // Some releases of PostgreSQL, such as 15.20, revise every column when they rewrite one.
            let revises_all = self.columns.iter().all(|(number, column)| {
                old.columns.get(number).is_none_or(|was| was.revision != column.revision)
            });
            // A column that is in doubt under its own number has nothing to tell itself.
            for (number, column) in self.columns.iter().filter(|(_, column)| column.doubt.is_some())
            {
                let was = old.columns.get(number).filter(|was| was.doubt.is_none());
                if revises_all && was.is_some_and(|was| !column.is_altered_from(was, false)) {
                    continue;
                }
                if predecessors.get(&column.name) == Some(number) {
                    predecessors.remove(&column.name);
                }
            }
            let heritage = Some(Heritage {
                table,
                columns: predecessors,
                is_rekeyed,
                has_new_keys,
                key_types: old.key_types(),
                since: None,
            });
            self.ask_for_scan(PendingScan { heritage, ..PendingScan::whole(now) });
        }
    }

    /// Whether a column of the key or the locator has been replaced, or rewritten with `USING`.
    fn has_rewritten_key(&self, old: &Self) -> bool {
        let has_new_files = old.file != self.file || old.partitions != self.partitions;
        let predecessors = old.last_columns();
        self.locator.iter().chain(&self.separate_key).any(|number| {
            let Some(column) = self.columns.get(number) else { return false };
            let is_replaced = predecessors.get(&column.name).is_some_and(|former| former != number);
            let is_revised =
                old.columns.get(number).is_some_and(|was| was.revision != column.revision);
            is_replaced || has_new_files && is_revised
        })
    }

    fn last_columns(&self) -> BTreeMap<String, ColumnNumber> {
        let present = self.columns.iter().map(|(number, column)| (column.name.clone(), *number));
        self.column_names.clone().into_iter().chain(present).collect()
    }

    fn locator_names(&self) -> Vec<&str> {
        let columns = self.locator.iter().filter_map(|number| self.columns.get(number));
        columns.map(|column| column.name.as_str()).collect()
    }

    fn key_types(&self) -> Vec<ColumnType> {
        let columns = self.locator.iter().filter_map(|number| self.columns.get(number));
        columns
            .map(|column| ColumnType { oid: column.type_oid, modifier: column.type_modifier })
            .collect()
    }

    /// What a table that takes over `name` from this one, with OID `own`, inherits.
    fn bequeath(&mut self, own: Oid, heir: &Self, name: &str) -> Option<Heritage> {
        if !self.names.remove(name) {
            return None;
        }
        let printing = |state: &Self| {
            state.key_types().into_iter().map(ColumnType::printing).collect::<Vec<_>>()
        };
        let is_rekeyed = printing(self) != printing(heir);
        let heritage = Heritage {
            table: own,
            columns: self.last_columns(),
            is_rekeyed,
            has_new_keys: true,
            key_types: self.key_types(),
            since: None,
        };
        // It may not have come into its own inheritance yet.
        Some(match self.scan.as_ref().and_then(|scan| scan.heritage.clone()) {
            Some(earlier) => earlier.then(heritage),
            None => heritage,
        })
    }
}
