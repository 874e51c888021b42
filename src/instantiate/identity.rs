//! Which row a key meant: a row may have changed its key since, and another may have taken it.

use super::{Query, Session};
use crate::catalog::{Key, RowRef};
use crate::error::Result;
use crate::index::{ChangeId, RowRecord};
use crate::ledger::requests::Filed;
use crate::stamp::Moment;

/// The point in the order of writes at which a key was read.
#[derive(Clone, Copy)]
pub enum Then {
    /// Between two transactions.
    At(Moment),
    /// Just before this change, within the transaction that filed a request.
    Before(ChangeId),
    /// In a transaction whose commit is not known, since Debezium gives none. It does order each
    /// change by its own position in the log.
    InTransaction {
        position: Moment,
        /// The transaction had written the row, so nobody else could change it first.
        had_written: bool,
    },
}

impl Then {
    pub fn filed(session: &Session, filed: &Filed) -> Result<Self> {
        if let Some(change) = session.index.filed_at(filed.id)? {
            return Ok(Self::Before(change));
        }
        if session.is_fed_by_debezium {
            return Ok(Self::InTransaction {
                position: filed.moment,
                had_written: filed.filer_wrote,
            });
        }
        Ok(Self::At(filed.moment))
    }

    pub fn precedes(self, change: ChangeId) -> bool {
        match self {
            Self::At(moment) => moment < change.commit,
            Self::Before(first) => first <= change,
            Self::InTransaction { position, had_written } => {
                position < Moment::new(change.commit.epoch, change.order)
                    || !had_written && position < change.commit
            }
        }
    }

    /// The latest stamp that a row can have which existed then.
    pub fn latest(self) -> Moment {
        match self {
            Self::At(moment) => moment,
            Self::Before(change) => change.commit,
            Self::InTransaction { position, had_written: false } => position,
            Self::InTransaction { had_written: true, .. } => Moment::END,
        }
    }
}

/// Where a row should be now, if it still exists.
pub struct Followed {
    pub row: RowRef,
    existed_by: Moment,
    had_key_by: Moment,
}

impl Session<'_> {
    pub fn follow(&self, row: &RowRef, then: Then) -> Result<Followed> {
        let table = &self.model.tables[row.table];
        let existed_by = then.latest();
        let mut followed = Followed { row: row.clone(), existed_by, had_key_by: existed_by };
        let key = self.respelled(row).unwrap_or_else(|| row.key.clone());
        if let Some(moved) =
            self.index.follow_key(table.oid, &key, |change| then.precedes(change))?
        {
            followed.row.key = moved.key;
            followed.had_key_by = moved.at.max(existed_by);
        }
        Ok(followed)
    }

    /// Whether the index may still have a row under this key. If that is gone from the table, the
    /// stream has yet to show whether it was deleted or took another key.
    pub fn may_have_record(&self, row: &RowRef) -> Result<bool> {
        let table = &self.model.tables[row.table];
        if !table.is_located_by_key() {
            return Ok(true);
        }
        Ok(self.index.row(&self.index.row_id(table, &row.key))?.is_some())
    }

    /// The key as the source sends it, in a table where that may differ from PostgreSQL's text.
    #[cfg(feature = "kafka")]
    fn respelled(&self, row: &RowRef) -> Option<Key> {
        use crate::catalog::debezium::{key_as_sent, may_respell_key};
        let table = &self.model.tables[row.table];
        (self.is_fed_by_debezium && may_respell_key(table)).then(|| key_as_sent(table, &row.key))
    }

    #[cfg(not(feature = "kafka"))]
    fn respelled(&self, _: &RowRef) -> Option<Key> {
        None
    }

    /// Like [`Self::follow`], with the key spelled as a query will find it.
    pub async fn follow_exactly(&self, row: &RowRef, then: Then) -> Result<Followed> {
        let mut followed = self.follow(row, then)?;
        if followed.row != *row && self.respelled(row).is_some() {
            let key = &followed.row.key;
            let answers = self.fetch(Query::Rows(row.table), std::slice::from_ref(key)).await?;
            if let Some(found) = answers[key].rows.first() {
                followed.row.key = found.address.key.clone();
            }
        }
        Ok(followed)
    }

    /// When the row that is there now took the key, if it is surely another than the one followed.
    pub fn taken_over(&self, followed: &Followed, record: Option<&RowRecord>) -> Option<Moment> {
        let record = record?;
        let table = &self.model.tables[followed.row.table];
        let key = table.columns.iter().filter(|column| table.is_in_key(column));
        let took_key = key.map(|column| record.cell(column.number).stamp.earliest).max()?;
        let is_another =
            took_key > followed.had_key_by || record.born.earliest > followed.existed_by;
        is_another.then_some(took_key)
    }
}
