//! What the index knows about itself: where it stands, and whose it is.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::topic_notes::TopicNotes;
use super::{Index, TableState};
use crate::error::Result;
use crate::ids::Oid;
use crate::stamp::Moment;
use crate::time::Millis;

pub(super) const META_KEY: &[u8] = b"m:tables";
pub(super) const CHECKPOINT_KEY: &[u8] = b"m:checkpoint";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Meta {
    /// Ties the index to one `p2e2` schema.
    pub installation: Uuid,
    pub server: Server,
    /// The OID of the publication that the slot was created with.
    pub publication: Oid,
    /// The first load is complete.
    pub loaded: bool,
    /// Set where Debezium feeds the index.
    pub topics: Option<TopicHistory>,
    pub first_start: Millis,
    /// Rows written by transactions below this id predate the first start.
    pub first_start_xid: i64,
    pub tables: BTreeMap<Oid, TableState>,
    /// The retention and rebuild settings that the queue of due times was built for.
    pub queue_policy: String,
    /// Another member may know better what this index has had in doubt up to here.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub imprecise_until: Option<Moment>,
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
    pub database_oid: Oid,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub epoch: u32,
    /// The last count written to `p2e2.meta`. A database with a lower one has been restored.
    pub pulse: i64,
    /// Every commit before this log position is in the index.
    pub position: u64,
    /// Set while a large transaction is stored in pieces.
    pub partial: Option<PartialTransaction>,
    /// The next offset to read, by topic and partition.
    pub offsets: BTreeMap<String, BTreeMap<i32, i64>>,
    #[serde(default, skip_serializing_if = "TopicNotes::is_empty")]
    pub topics: TopicNotes,
}

/// The start of a transaction. Stored as a pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "(u64, u64)", into = "(u64, u64)")]
pub struct PartialTransaction {
    /// The log position of its commit.
    pub commit: u64,
    /// How many of its row changes.
    pub changes: u64,
}

impl From<(u64, u64)> for PartialTransaction {
    fn from((commit, changes): (u64, u64)) -> Self {
        Self { commit, changes }
    }
}

impl From<PartialTransaction> for (u64, u64) {
    fn from(partial: PartialTransaction) -> Self {
        (partial.commit, partial.changes)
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
        let Some(bytes) = self.store.get(key)? else { return Ok(T::default()) };
        serde_json::from_slice(&bytes).map_err(|_| self.store.damaged())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::catalog::WrittenAt;

    #[test]
    fn a_partial_transaction_is_stored_as_a_pair() {
        let partial = PartialTransaction { commit: 7, changes: 2 };
        assert_eq!(json!(partial), json!([7, 2]));
        assert_eq!(serde_json::from_str::<PartialTransaction>("[7,2]").unwrap(), partial);
    }

    #[test]
    fn declared_sql_is_stored_as_a_pair() {
        let sql = WrittenAt { earliest: "a".into(), latest: "b".into() };
        assert_eq!(json!(sql), json!(["a", "b"]));
        assert_eq!(serde_json::from_str::<WrittenAt>(r#"["a","b"]"#).unwrap(), sql);
    }
}
