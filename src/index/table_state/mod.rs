//! What the index knows of each table, and what it has reason to doubt.
//!
//! DDL, a lost slot or a table that left the publication can all change values that the stream
//! never shows. Each marks the affected columns as in doubt, so that a difference found in them
//! widens the stamp instead of moving it, and asks for a scan that ends the doubt.

mod awaited;
mod succession;

use std::collections::{BTreeMap, BTreeSet};

use awaited::Awaited;
use serde::{Deserialize, Serialize};
pub use succession::ColumnType;

use super::Heritage;
use crate::catalog::{Column, Partition, Table, WrittenAt};
use crate::ids::{ColumnNumber, Oid};
use crate::stamp::Moment;

pub const LEFT_PUBLICATION: &str = "it was out of the publication, so writes may have been missed";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TableState {
    pub(super) columns: BTreeMap<ColumnNumber, ColumnState>,
    pub(super) locator: Vec<ColumnNumber>,
    /// The key, unless it is the locator.
    #[serde(default)]
    pub(super) separate_key: Vec<ColumnNumber>,
    /// Some of its rows are still stored under values that must be concealed.
    #[serde(default)]
    pub(super) has_clear_ids: bool,
    /// Each name that it has had, and that no other table has taken over.
    #[serde(default)]
    names: BTreeSet<String>,
    /// The last column to have had each name.
    #[serde(default)]
    column_names: BTreeMap<String, ColumnNumber>,
    /// The pending scan has found rows under each other's keys.
    #[serde(default)]
    pub has_shuffled_keys: bool,
    #[serde(default)]
    pub(super) awaited: Awaited,
    file: u32,
    partitions: Vec<Partition>,
    /// Changes whenever the table may have been out of the publication.
    membership: String,
    written_at: Option<WrittenAt>,
    pub scan: Option<PendingScan>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct ColumnState {
    pub name: String,
    pub type_oid: Oid,
    pub type_modifier: i32,
    revision: String,
    labels: Vec<String>,
    doubt: Option<Doubt>,
}

/// Values may have changed unseen in rows that were last seen before `until`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Doubt {
    pub since: Since,
    pub until: Moment,
}

/// How early such a value can have been written, from the earliest possibility on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Since {
    /// At any time, even if it is the value that the index knows: that may be a migration's copy.
    Copied,
    /// At any time: an older value may have come back.
    Beginning,
    /// With the value that the index knows, which may only be printed differently now.
    KnownValue,
    /// After the row was last seen, and after this moment.
    Gap(Moment),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PendingScan {
    /// All that was unseen happened before this.
    pub until: Moment,
    /// How early a row that the index lacks can have been inserted.
    pub new_rows_since: Moment,
    /// Only these partitions need reading.
    pub only: Option<Vec<Oid>>,
    /// It only clears out rows that are gone, so requests need not wait for it.
    pub tidying: bool,
    #[serde(default)]
    pub heritage: Option<Heritage>,
}

impl PendingScan {
    /// Of all rows, any of which may be of any age.
    pub fn whole(until: Moment) -> Self {
        Self {
            until,
            new_rows_since: Moment::BEGINNING,
            only: None,
            tidying: false,
            heritage: None,
        }
    }

    /// One scan that does the work of this and of a `later` one.
    fn merge(self, later: Self) -> Self {
        let only = match (self.only, later.only) {
            (Some(first), Some(second)) => Some([first, second].concat()),
            _ => None,
        };
        let heritage = match (self.heritage, later.heritage) {
            (Some(first), Some(second)) => Some(first.then(second)),
            (first, second) => first.or(second),
        };
        Self {
            heritage,
            until: later.until,
            new_rows_since: self.new_rows_since.min(later.new_rows_since),
            only,
            tidying: self.tidying && later.tidying,
        }
    }
}

impl ColumnState {
    fn of(column: &Column) -> Self {
        Self {
            name: column.name.clone(),
            type_oid: column.type_oid,
            type_modifier: column.type_modifier,
            revision: column.revision.clone(),
            labels: column.labels.clone(),
            doubt: None,
        }
    }

    /// Whether DDL since `before` can have changed its values, or how they print.
    fn is_altered_from(&self, before: &Self, has_new_files: bool) -> bool {
        let renamed = self.name != before.name;
        let retyped =
            self.type_oid != before.type_oid || self.type_modifier != before.type_modifier;
        let rewritten = has_new_files && self.revision != before.revision;
        let relabelled = before.labels.iter().any(|label| !self.labels.contains(label));
        renamed || retyped || rewritten || relabelled
    }

    fn add_doubt(&mut self, since: Since, until: Moment) {
        let since = self.doubt.map_or(since, |earlier| earlier.since.min(since));
        self.doubt = Some(Doubt { since, until });
    }
}

impl TableState {
    /// The state of a table whose rows are about to be loaded as they are.
    pub fn of(table: &Table, membership: &str) -> Self {
        let key = table.key().iter().filter(|_| !table.is_located_by_key());
        let key = key.filter_map(|part| table.column_named(&part.name));
        Self {
            separate_key: key.map(|column| table.columns[column].number).collect(),
            has_clear_ids: false,
            columns: table
                .columns
                .iter()
                .map(|column| (column.number, ColumnState::of(column)))
                .collect(),
            locator: table.locator_columns().map(|column| table.columns[column].number).collect(),
            names: [table.display.clone()].into(),
            column_names: table
                .columns
                .iter()
                .map(|column| (column.name.clone(), column.number))
                .collect(),
            has_shuffled_keys: false,
            awaited: Awaited::default(),
            file: table.facts.file,
            partitions: table.facts.partitions.clone(),
            membership: membership.to_owned(),
            written_at: table.written_at.clone(),
            scan: None,
        }
    }

    /// Those of the locator that are not the key's.
    pub(super) fn concealed_columns(&self) -> Vec<ColumnNumber> {
        let is_concealed = |column: &ColumnNumber| {
            !self.separate_key.is_empty() && !self.separate_key.contains(column)
        };
        self.locator.iter().copied().filter(is_concealed).collect()
    }

    /// Whether the rows that were stored under `old` can no longer be found by their ids.
    fn has_other_ids_than(&self, old: &Self) -> bool {
        let concealed = self.concealed_columns();
        old.locator != self.locator
            || old.concealed_columns().iter().any(|column| !concealed.contains(column))
    }

    pub(super) fn doubt(&self, column: ColumnNumber) -> Option<Doubt> {
        self.columns.get(&column)?.doubt
    }

    /// Takes in the table as the catalog shows it at `now`. Returns what happened to it, if that
    /// puts stamps in doubt.
    pub fn reconcile(
        &mut self,
        table: &Table,
        membership: &str,
        now: Moment,
    ) -> Option<&'static str> {
        // Start from the catalog, and keep the scan: what was owed is still owed.
        let old = std::mem::replace(self, Self::of(table, membership));
        self.scan.clone_from(&old.scan);
        self.has_shuffled_keys = old.has_shuffled_keys;
        self.awaited.clone_from(&old.awaited);
        self.names.extend(old.names.iter().cloned());

        // DDL changes values without a word in the stream, and only a scan reads declared times.
        let has_altered_columns = self.doubt_altered_columns(&old, now);
        if has_altered_columns || old.written_at != self.written_at {
            self.ask_for_scan(PendingScan::whole(now));
        }

        self.note_successions(&old, table.oid, now);

        // Rows are stored by locator, so under another one no record can be trusted.
        if self.has_other_ids_than(&old) {
            self.record_gap(Since::Beginning, now);
            if old.locator.is_empty() && old.scan.is_some_and(|scan| scan.heritage.is_some()) {
                return Some("it has taken another table's name");
            }
            if old.locator.is_empty() {
                return Some("it is new to the configuration");
            }
            return Some("its key changed");
        }

        // Format 1 stored every locator in clear, and no key beside it.
        self.has_clear_ids =
            old.has_clear_ids || old.concealed_columns() != self.concealed_columns();
        if old.separate_key != self.separate_key {
            self.ask_for_scan(PendingScan::whole(now));
        }

        // The stream carries nothing of a table while it is unpublished.
        if old.membership != self.membership {
            self.record_gap(Since::Gap(Moment::BEGINNING), now);
            return Some(LEFT_PUBLICATION);
        }

        // Partitions come and go with their rows, which the stream does not show either.
        self.scan_changed_partitions(&old, now);
        has_altered_columns.then_some("a column was added, renamed or rewritten")
    }

    /// Keeps the doubts of `old`, and adds those that DDL calls for. Returns whether it added any.
    fn doubt_altered_columns(&mut self, old: &Self, now: Moment) -> bool {
        let has_new_files = old.file != self.file || old.partitions != self.partitions;
        let mut has_added = false;
        for (number, column) in &mut self.columns {
            let Some(before) = old.columns.get(number) else {
                column.add_doubt(Since::Gap(Moment::BEGINNING), now);
                has_added = true;
                continue;
            };
            column.doubt = before.doubt;
            if column.is_altered_from(before, has_new_files) {
                column.add_doubt(Since::KnownValue, now);
                has_added = true;
            }
        }
        has_added
    }

    fn scan_changed_partitions(&mut self, old: &Self, now: Moment) {
        let may_have_lost_rows = old.partitions.iter().any(|was| !self.partitions.contains(was));
        if may_have_lost_rows {
            self.ask_for_scan(PendingScan { tidying: true, ..PendingScan::whole(now) });
        }

        let mut attached = Vec::new();
        for partition in &self.partitions {
            let is_same =
                |was: &Partition| was.oid == partition.oid && was.attached == partition.attached;
            if !old.partitions.iter().any(is_same) {
                attached.push(partition.oid);
            }
        }
        if !attached.is_empty() {
            self.ask_for_scan(PendingScan { only: Some(attached), ..PendingScan::whole(now) });
        }
    }

    pub fn is_all_in_doubt(&self) -> bool {
        self.columns.values().all(|column| column.doubt.is_some())
    }

    pub fn is_member(&self, membership: &str) -> bool {
        self.membership == membership
    }

    /// Its changes are being passed over, which will be a gap once it is followed again.
    pub fn mark_unfollowed(&mut self) {
        self.membership.clear();
    }

    /// Anything may have been written to the table between `since` and `now`.
    pub fn record_gap(&mut self, since: Since, now: Moment) {
        for column in self.columns.values_mut() {
            column.add_doubt(since, now);
        }
        let new_rows_since = if let Since::Gap(start) = since { start } else { Moment::BEGINNING };
        self.ask_for_scan(PendingScan { new_rows_since, ..PendingScan::whole(now) });
    }

    pub fn ask_for_scan(&mut self, wanted: PendingScan) {
        self.scan = match self.scan.take() {
            Some(pending) => Some(pending.merge(wanted)),
            None => Some(wanted),
        };
    }

    pub(super) fn finish_scan(&mut self) {
        self.scan = None;
        self.has_shuffled_keys = false;
        for column in self.columns.values_mut() {
            column.doubt = None;
        }
    }
}
