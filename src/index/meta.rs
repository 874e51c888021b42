//! What the index knows about itself: where it stands, and what it has reason to doubt.
//!
//! DDL, a lost slot or a table that left the publication can all change values that the stream
//! never shows. Each marks the affected columns as in doubt, so that a difference found in them
//! widens the stamp instead of moving it, and asks for a scan that ends the doubt.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Index;
use crate::catalog::{Column, Partition, Table};
use crate::error::Result;
use crate::stamp::Moment;
use crate::time::Millis;

pub const LEFT_PUBLICATION: &str = "it was out of the publication, so writes may have been missed";

pub(super) const META_KEY: &[u8] = b"m:tables";
pub(super) const CHECKPOINT_KEY: &[u8] = b"m:checkpoint";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Meta {
    /// Ties the index to one `p2e2` schema.
    pub installation: Uuid,
    pub server: Server,
    /// The OID of the publication that the slot was created with.
    pub publication: u32,
    /// The first load is complete.
    pub loaded: bool,
    /// Set where Debezium feeds the index.
    pub topics: Option<TopicHistory>,
    pub first_start: Millis,
    /// Rows written by transactions below this id predate the first start.
    pub first_start_xid: i64,
    pub tables: BTreeMap<u32, TableState>,
    /// The retention and rebuild settings that the queue of due times was built for.
    pub queue_policy: String,
}

/// What is known of the changes that the topics held before the first start.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TopicHistory {
    /// The log position of the first start.
    pub first_start: u64,
    /// The oldest commit seen.
    pub oldest_commit: u64,
    /// The same by the wall clock.
    pub oldest_time: Millis,
    /// The latest change that was taken to come before every commit.
    pub assumed_first: u64,
}

/// Which database the positions belong to.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Server {
    pub system: String,
    pub timeline: String,
    pub database: String,
    pub database_oid: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub epoch: u32,
    /// The last count written to `p2e2.meta`. A database with a lower one has been restored.
    pub pulse: i64,
    /// Every commit before this log position is in the index.
    pub position: u64,
    /// A large transaction is stored in pieces: its commit position, and the changes stored.
    pub partial: Option<(u64, u64)>,
    /// The next offset to read, by topic and partition.
    pub offsets: BTreeMap<String, BTreeMap<i32, i64>>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TableState {
    columns: BTreeMap<i16, ColumnState>,
    locator: Vec<i16>,
    file: u32,
    partitions: Vec<Partition>,
    /// Changes whenever the table may have been out of the publication.
    membership: String,
    written_at: Option<(String, String)>,
    pub scan: Option<PendingScan>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct ColumnState {
    name: String,
    type_oid: u32,
    type_modifier: i32,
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
    pub only: Option<Vec<u32>>,
    /// It only clears out rows that are gone, so requests need not wait for it.
    pub tidying: bool,
}

impl ColumnState {
    fn of(column: &Column, doubt: Option<Doubt>) -> Self {
        Self {
            name: column.name.clone(),
            type_oid: column.type_oid,
            type_modifier: column.type_modifier,
            revision: column.revision.clone(),
            labels: column.labels.clone(),
            doubt,
        }
    }
}

impl TableState {
    /// The state of a table whose rows are about to be loaded as they are.
    pub fn of(table: &Table, membership: &str) -> Self {
        Self {
            columns: table
                .columns
                .iter()
                .map(|column| (column.number, ColumnState::of(column, None)))
                .collect(),
            locator: table.locator_columns().map(|column| table.columns[column].number).collect(),
            file: table.facts.file,
            partitions: table.facts.partitions.clone(),
            membership: membership.to_owned(),
            written_at: table.written_at.clone(),
            scan: None,
        }
    }

    pub(super) fn doubt(&self, column: i16) -> Option<Doubt> {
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
        let old = std::mem::replace(self, Self::of(table, membership));
        self.scan.clone_from(&old.scan);
        let mut event = None;
        for (number, column) in &mut self.columns {
            let before = old.columns.get(number);
            column.doubt = before.and_then(|before| before.doubt);
            let since = match before {
                None => Some(Since::Gap(Moment::BEGINNING)),
                Some(before) => {
                    let identity = |c: &ColumnState| (c.name.clone(), c.type_oid, c.type_modifier);
                    let new_files = old.file != self.file || old.partitions != self.partitions;
                    let rewritten = new_files && before.revision != column.revision;
                    let relabelled =
                        before.labels.iter().any(|label| !column.labels.contains(label));
                    (identity(before) != identity(column) || rewritten || relabelled)
                        .then_some(Since::KnownValue)
                }
            };
            if let Some(since) = since {
                column.add_doubt(since, now);
                event = Some("a column was added, renamed or rewritten");
            }
        }
        if event.is_some() || old.written_at != self.written_at {
            self.ask_for_scan(now, Moment::BEGINNING, None, false);
        }
        if old.locator != self.locator {
            self.record_gap(Since::Beginning, now);
            return Some(if old.locator.is_empty() {
                "it is new to the configuration"
            } else {
                "its key changed"
            });
        }
        if old.membership != self.membership {
            self.record_gap(Since::Gap(Moment::BEGINNING), now);
            return Some(LEFT_PUBLICATION);
        }
        let is_new = |part: &&Partition| {
            old.partitions.iter().all(|was| (was.oid, &was.attached) != (part.oid, &part.attached))
        };
        let attached: Vec<u32> =
            self.partitions.iter().filter(is_new).map(|part| part.oid).collect();
        if old.partitions.iter().any(|was| !self.partitions.contains(was)) {
            self.ask_for_scan(now, Moment::BEGINNING, None, true);
        }
        if !attached.is_empty() {
            self.ask_for_scan(now, Moment::BEGINNING, Some(attached), false);
        }
        event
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
        self.columns.values_mut().for_each(|column| column.add_doubt(since, now));
        let start = if let Since::Gap(start) = since { start } else { Moment::BEGINNING };
        self.ask_for_scan(now, start, None, false);
    }

    pub fn ask_for_scan(
        &mut self,
        until: Moment,
        new_rows_since: Moment,
        only: Option<Vec<u32>>,
        tidying: bool,
    ) {
        let wanted = PendingScan { until, new_rows_since, only, tidying };
        self.scan = Some(match self.scan.take() {
            None => wanted,
            Some(pending) => PendingScan {
                until,
                new_rows_since: pending.new_rows_since.min(new_rows_since),
                only: pending.only.and_then(|pending| Some([pending, wanted.only?].concat())),
                tidying: pending.tidying && tidying,
            },
        });
    }

    pub(super) fn finish_scan(&mut self) {
        self.scan = None;
        self.columns.values_mut().for_each(|column| column.doubt = None);
    }
}

impl ColumnState {
    fn add_doubt(&mut self, since: Since, until: Moment) {
        let since = self.doubt.map_or(since, |earlier| earlier.since.min(since));
        self.doubt = Some(Doubt { since, until });
    }
}

impl Index {
    pub fn meta(&self) -> Result<Meta> {
        self.read_json(META_KEY)
    }

    pub fn checkpoint(&self) -> Result<Checkpoint> {
        self.read_json(CHECKPOINT_KEY)
    }

    fn read_json<T: serde::de::DeserializeOwned + Default>(&self, key: &[u8]) -> Result<T> {
        let stored = self.store.get(key)?;
        stored.map_or(Ok(T::default()), |bytes| {
            serde_json::from_slice(&bytes).map_err(|_| self.store.damaged())
        })
    }
}
