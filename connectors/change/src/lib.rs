//! What a change source tells the index, whichever way the changes travelled.

use bytes::Bytes;

/// One thing that a source saw. Row changes belong to the last `Begin`.
pub enum Change {
    /// `position` orders commits. `time` is the commit's wall clock in Unix milliseconds.
    Begin {
        position: u64,
        time: i64,
        xid: u32,
    },
    /// The columns of the rows that follow for this table.
    Relation(Relation),
    Insert {
        table: u32,
        new: Tuple,
    },
    /// `old` holds at least the replica identity, and is there whenever that changed.
    Update {
        table: u32,
        old: Option<OldTuple>,
        new: Tuple,
    },
    Delete {
        table: u32,
        old: OldTuple,
    },
    Truncate {
        tables: Vec<u32>,
    },
    /// A transactional message from `pg_logical_emit_message`.
    Message {
        prefix: String,
        content: Bytes,
    },
    /// Every commit before `end` has been delivered.
    Commit {
        end: u64,
    },
    /// The log reached `end` with nothing to deliver. It means nothing inside a transaction.
    Idle {
        end: u64,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Relation {
    /// The table's OID.
    pub table: u32,
    pub columns: Vec<RelationColumn>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct RelationColumn {
    pub name: String,
    pub type_oid: u32,
    pub type_modifier: i32,
}

/// A row before its change.
pub struct OldTuple {
    pub values: Tuple,
    /// Whether every column is real (`REPLICA IDENTITY FULL`), not only the identity.
    pub complete: bool,
}

/// One column of a changed row. No `Debug`: values must not reach a log.
#[derive(Clone, Copy, PartialEq)]
pub enum Value<'a> {
    Null,
    /// An out-of-line value that the update left alone.
    Unchanged,
    /// One of those two, which the source sends alike.
    NullOrUnchanged,
    /// The value as PostgreSQL prints it.
    Text(&'a [u8]),
    /// The value in a source's own encoding: comparable only with another of its kind.
    Foreign(&'a [u8]),
}

/// Where a [`Value`] lies in its tuple's buffer.
#[derive(Clone, Copy)]
pub enum Field {
    Null,
    Unchanged,
    Text { start: usize, end: usize },
}

/// A row's values, borrowed from the message that carried them.
pub struct Tuple {
    data: Bytes,
    fields: Vec<Field>,
}

impl Tuple {
    pub fn new(data: Bytes, fields: Vec<Field>) -> Self {
        Self { data, fields }
    }

    /// The value at `index`, or `None` past the last column.
    pub fn get(&self, index: usize) -> Option<Value<'_>> {
        Some(match *self.fields.get(index)? {
            Field::Null => Value::Null,
            Field::Unchanged => Value::Unchanged,
            Field::Text { start, end } => Value::Text(self.data.get(start..end)?),
        })
    }
}
