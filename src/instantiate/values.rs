//! The queries that return values themselves, for what must be known after they are gone.

use foldhash::HashMap;
use p2e2_postgres::sql::{ident, printed};
use p2e2_postgres::value;

use super::Session;
use crate::catalog::{Address, Arrays, Exposure, Key, RowRef, Select, Table};
use crate::error::{Error, Result};
use crate::ids::{ColumnId, HEAD, List, Position, TableId};

/// Each as PostgreSQL prints it. They must not reach a log, an error or the state folder.
pub type Values = List<ColumnId, Option<String>>;

pub struct WholeRow {
    pub address: Address,
    pub values: Values,
}

impl WholeRow {
    /// The first outputs of a query that [`read`](Self::read) takes.
    pub fn outputs(table: &Table, alias: &str) -> Vec<String> {
        let mut outputs = Vec::from_iter(table.address_on(alias).iter().map(|part| printed(part)));
        for column in &table.columns {
            outputs.push(value::output(&format!("{alias}.{}", ident(&column.name))));
        }
        outputs
    }

    pub fn read(table: &Table, row: &tokio_postgres::Row) -> Self {
        let parts = table.address.len();
        let address = table.split_address((0..parts).map(|part| row.get(part)).collect());
        let values = parts..parts + table.columns.len();
        let values = values.map(|output| value::read(row, output).map(String::from)).collect();
        Self { address, values }
    }
}

/// What `redact` makes of one head in one instance.
pub struct Redaction {
    pub key: Key,
    pub value: Option<String>,
    pub has_null_tail: bool,
}

/// SQL for the id of the transaction that wrote the row `alias`.
pub fn writer_of(alias: &str) -> String {
    format!("(pg_current_xact_id()::text::int8 - age({alias}.xmin))")
}

/// A condition: this very transaction wrote the row `alias`.
///
/// A row that can be seen although its writer is in progress can only be one's own. A frozen row's
/// id can look like any other, so it must also be the id of a transaction that has begun.
pub(super) fn is_own(alias: &str) -> String {
    let writer = writer_of(alias);
    format!("CASE WHEN age({alias}.xmin) <= 0 THEN p2e2.is_in_progress({writer}) ELSE false END")
}

impl Session<'_> {
    /// The rows that exist among these, as they really are, whatever the shadow.
    pub async fn whole_values(
        &self,
        id: TableId,
        keys: &[Key],
    ) -> Result<HashMap<RowRef, WholeRow>> {
        let table = &self.model.tables[id];
        let mut rows = HashMap::default();
        for row in self.select_by_key(table, WholeRow::outputs(table, "found"), keys).await? {
            let whole = WholeRow::read(table, &row);
            rows.insert(RowRef::new(id, &whole.address.key), whole);
        }
        Ok(rows)
    }

    /// For each of these rows that exists, whether this very transaction wrote it.
    pub async fn writers(&self, id: TableId, keys: &[Key]) -> Result<HashMap<RowRef, bool>> {
        let table = &self.model.tables[id];
        let rows = self
            .select_by_key(table, vec![table.printed_key("found"), is_own("found")], keys)
            .await?;
        let key = |row: &tokio_postgres::Row| row.get::<_, Vec<String>>(0).into();
        Ok(rows.iter().map(|row| (RowRef { table: id, key: key(row) }, row.get(1))).collect())
    }

    /// For each of these rows that exists, the id of the transaction that wrote it.
    pub async fn last_writers(&self, id: TableId, keys: &[Key]) -> Result<HashMap<RowRef, i64>> {
        let table = &self.model.tables[id];
        let outputs = vec![table.printed_key("found"), writer_of("found")];
        let rows = self.select_by_key(table, outputs, keys).await?;
        let key = |row: &tokio_postgres::Row| row.get::<_, Vec<String>>(0).into();
        Ok(rows.iter().map(|row| (RowRef { table: id, key: key(row) }, row.get(1))).collect())
    }

    /// The instances that tie any of `heads` to a tail cell in any of the rows `tails`.
    pub async fn redactions(
        &self,
        tail: Exposure,
        heads: &[Key],
        tails: &[Key],
    ) -> Result<Vec<Redaction>> {
        let model = self.model;
        let rule = &model.rules[tail.rule];
        let key_length =
            |position: Position| model.tables[rule.cells[position].column.table].key_length;
        let mut arrays = Arrays::of_keys(heads, key_length(HEAD));
        arrays.add_keys(tails, key_length(tail.position));
        let select = rule.redaction_query(model, tail.position, |sql| self.redirect(sql));
        let rows = self.run(select, arrays).await;
        let rows =
            rows.map_err(|error| error.context(format!("`redact` of rule {}", rule.name)))?;
        let redaction = |row: &tokio_postgres::Row| Redaction {
            key: row.get::<_, Vec<String>>("key").into(),
            value: value::read(row, "value").map(String::from),
            has_null_tail: row.get("has_null_tail"),
        };
        Ok(rows.iter().map(redaction).collect())
    }

    /// `outputs` call the row `found`.
    async fn select_by_key(
        &self,
        table: &Table,
        outputs: Vec<String>,
        keys: &[Key],
    ) -> Result<Vec<tokio_postgres::Row>> {
        let select = Select {
            outputs,
            from: vec![format!("{} found", table.own_rows())],
            conditions: vec![table.key_filter(&table.address_on("found"), 1)],
            ..Select::default()
        };
        let reading = |error: Error| error.context(format!("reading {}", table.display));
        let select = self.client.prepare_cached(&select.to_string()).await;
        let select = select.map_err(|error| reading(Error::verbatim(error)))?;
        let arrays = Arrays::of_keys(keys, table.key_length);
        self.client
            .query(&select, &arrays.parameters())
            .await
            .map_err(|error| reading(error.into()))
    }
}
