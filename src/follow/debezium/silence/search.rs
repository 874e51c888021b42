//! Looks for a row that was written during a silence, and that the index does not know.

use deadpool_postgres::ClientWrapper;
use tokio_postgres::SimpleQueryMessage;

use super::tally::Writes;
use crate::catalog::Table;
use crate::error::Result;
use crate::follow::{Follower, copy};
use crate::ids::Oid;

const PAGES_AT_END: u32 = 128;
const ROWS_COMPARED: usize = 100;

/// What can have a topic of its own: a plain table, or one partition.
#[derive(Clone, Copy)]
pub struct Leaf<'a> {
    pub table: &'a Table,
    pub oid: Oid,
    pub file: u32,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    End,
    Whole,
}

impl<'a> Leaf<'a> {
    pub fn all_of(table: &'a Table) -> impl Iterator<Item = Self> {
        let whole = Self { table, oid: table.oid, file: table.facts.file };
        let partitions = table.facts.partitions.iter();
        partitions
            .map(move |partition| Self { table, oid: partition.oid, file: partition.file })
            .chain((!table.is_partitioned()).then_some(whole))
    }

    pub fn display(self) -> String {
        let table = &self.table.display;
        match self.table.facts.partitions.iter().find(|partition| partition.oid == self.oid) {
            Some(partition) => {
                format!("{}.{} (a partition of {table})", partition.schema, partition.name)
            }
            None => table.clone(),
        }
    }

    pub async fn has_unknown_row(
        self,
        follower: &mut Follower,
        client: &ClientWrapper,
        depth: Depth,
        writes: Writes,
    ) -> Result<bool> {
        let Some(since) = follower.silence_of(self).since else { return Ok(false) };
        let filter = self.filter(client, since, depth).await?;
        let exists = format!(
            "SET LOCAL lock_timeout = '20ms'; SET LOCAL statement_timeout = 0; SELECT FROM {} {filter}",
            self.table.own_rows()
        );
        let answer = client.simple_query(&exists).await?;
        if !answer.iter().any(|message| matches!(message, SimpleQueryMessage::Row(_))) {
            return Ok(false);
        }

        // Once transaction ids have wrapped, a very old row can pass for a new one.
        let is_surely_written = writes != Writes::None || since < 1 << 32;
        let found = copy::read_some(&follower.services, self.table, &filter).await?;
        Ok(!follower.writer.knows(&found, is_surely_written)?)
    }

    /// What follows `FROM` to select some of the rows that were written from `since` on.
    async fn filter(self, client: &ClientWrapper, since: i64, depth: Depth) -> Result<String> {
        let mut conditions =
            vec![format!("age(xmin) BETWEEN 0 AND age('{}'::xid)", since % (1 << 32))];
        if self.table.is_partitioned() {
            conditions.push(copy::bounds_of(client, &[self.oid]).await?);
        }
        if depth == Depth::End {
            let pages =
                format!("pg_relation_size({}) / current_setting('block_size')::int", self.oid);
            conditions.push(format!(
                "ctid >= (SELECT format('(%s,0)', greatest({pages} - {PAGES_AT_END}, 0))::tid)"
            ));
        }
        Ok(format!("WHERE ({}) LIMIT {ROWS_COMPARED}", conditions.join(") AND (")))
    }
}
