//! Puts queries to PostgreSQL. Values become fingerprints here, and go no further.

use std::borrow::Cow;
use std::sync::Arc;

use deadpool_postgres::ClientWrapper;
use p2e2_postgres::sql::{ident, printed};
use p2e2_postgres::value;
use tokio_postgres::Row;

use super::query::{Answers, FoundCell, FoundMember, FoundRow, Matches, Query};
use super::{Cache, Shadow};
use crate::catalog::{
    Action, Address, Arrays, Column, Exposure, Join, Key, KeyPart, Model, Reference, Select, Table,
    has_call, place_of,
};
use crate::config::Config;
use crate::error::{Error, Kind, Result};
use crate::ids::TableId;
use crate::index::{Fingerprint, Index};
use crate::stamp::Moment;

/// One connection, and all by which its answers are read.
#[derive(Clone, Copy)]
pub struct Session<'a> {
    pub client: &'a ClientWrapper,
    pub model: &'a Model,
    pub index: &'a Index,
    pub is_fed_by_debezium: bool,
    /// The most cells or rows to read for one graph.
    pub limit: usize,
    /// Answers that are still good. Never for an erasure itself.
    pub cache: Option<&'a Cache>,
    /// Removed rows to treat as still there.
    pub shadow: Option<&'a Shadow>,
    /// No followed table has been written since, as far as the index has caught up.
    pub last_write: Moment,
}

impl<'a> Session<'a> {
    pub fn new(
        client: &'a ClientWrapper,
        model: &'a Model,
        index: &'a Index,
        config: &Config,
    ) -> Self {
        // Finding that a cell is older means reading it, so far more is read than is erased.
        Self {
            client,
            model,
            index,
            is_fed_by_debezium: config.debezium().is_some(),
            limit: (2 * config.erasure.max_cells).max(2_000_000),
            cache: None,
            shadow: None,
            last_write: Moment::END,
        }
    }

    pub fn require_within_limit(&self, count: usize) -> Result<()> {
        if count > self.limit {
            return Err(Kind::Refused.error(format!(
                "planning would read more than {} cells; narrow the rules, or raise max_cells",
                self.limit
            )));
        }
        Ok(())
    }

    /// After the stamp of every write that can be seen now.
    pub async fn now(&self) -> Result<Moment> {
        Ok(Moment::new(self.index.checkpoint()?.epoch, self.log_position().await? - 1))
    }

    /// Where the log ends now.
    pub async fn log_position(&self) -> Result<u64> {
        crate::ledger::log_position(self.client).await
    }

    pub async fn fetch(&self, query: Query, keys: &[Key]) -> Result<Answers> {
        // Taken first, so that a change during the query keeps its answers out of the cache.
        let ticket = self.cache.and_then(|cache| cache.ticket(self.model, query));
        let mut answers = ticket.as_ref().map(|ticket| ticket.get(keys)).unwrap_or_default();
        let mut wanted: Vec<Key> =
            keys.iter().filter(|key| !answers.contains_key(*key)).cloned().collect();
        wanted.sort();
        wanted.dedup();
        if wanted.is_empty() {
            return Ok(answers);
        }
        let fresh = self.ask(query, wanted).await?;
        if let Some(ticket) = ticket {
            ticket.put(&fresh);
        }
        answers.extend(fresh);
        Ok(answers)
    }

    /// The places of those keys that have a row, with a value in `column` if one is given.
    pub async fn places_present(
        &self,
        table: &Table,
        column: Option<&Column>,
        keys: &[Key],
    ) -> Result<Vec<usize>> {
        let mut select = Select::by_keys(&table.own_rows(), "found", table.key());
        let has_value = |column: &Column| format!("num_nulls(found.{}) = 0", ident(&column.name));
        select.conditions.extend(column.map(has_value));
        let rows = self.run(select, Arrays::of_keys(keys, table.key_length)).await;
        let rows = rows.map_err(|error| error.context(format!("reading {}", table.display)))?;
        Ok(rows.iter().map(place_of).collect())
    }

    /// The places of those keys that the table's key can no longer hold.
    pub async fn places_of_misfits(&self, table: &Table, keys: &[Key]) -> Result<Vec<usize>> {
        let rows = self.run(table.misfits_query(), Arrays::of_keys(keys, table.key_length)).await?;
        Ok(rows.iter().map(place_of).collect())
    }

    /// Of the column's default as it would be stored. `None` if it has none, or one that could
    /// have effects or cannot be worked out.
    pub async fn default_fingerprint(
        &self,
        table: &Table,
        column: &Column,
    ) -> Result<Option<Fingerprint>> {
        let Some(default) = column.default.as_ref().filter(|sql| !has_call(sql)) else {
            return Ok(None);
        };
        let stored = value::output(&format!("({default})::{}", column.type_name));
        let row = self.client.query_one(&format!("SELECT {stored}"), &[]).await;
        match row.map_err(Error::from) {
            Ok(row) => Ok(Some(value::read(&row, 0).map_or(Fingerprint::Null, |value| {
                Fingerprint::Text(self.hash(table, column, &value))
            }))),
            Err(error) if error.is_passing() => Err(error),
            Err(_) => Ok(None),
        }
    }

    fn hash(&self, table: &Table, column: &Column, value: &str) -> [u8; 8] {
        self.index.fingerprinter.hash(table.oid, column.number, &value::to_bytes(value))
    }

    /// `keys` is sorted.
    async fn ask(&self, query: Query, keys: Vec<Key>) -> Result<Answers> {
        let tables = &self.model.tables;
        let mut all = vec![Matches::default(); keys.len()];
        let rows = match query {
            Query::Instances(exposure) => {
                for found in self.instances(exposure, &keys).await? {
                    all[found.place].instances.push(found.row);
                }
                Vec::new()
            }
            Query::Rows(table) => {
                let key = tables[table].key();
                let select = Select::by_keys(&self.rows_of(table), "found", key);
                self.whole_rows(table, "found", select, key, &keys).await?
            }
            Query::Referrers(reference) | Query::OwnReferrers(reference) => {
                let reference = &self.model.references[reference];
                let join = reference.join(self.model);
                let select = if matches!(query, Query::OwnReferrers(_)) {
                    let mut select =
                        self.referrers(reference, &join, tables[reference.child].own_rows());
                    select.conditions.push(super::values::is_own(&join.child_alias));
                    select
                } else {
                    self.referrers(reference, &join, self.rows_of(reference.child))
                };
                let key = tables[reference.parent].key();
                self.whole_rows(reference.child, &join.child_alias, select, key, &keys).await?
            }
            Query::Owners(reference) => {
                let reference = &self.model.references[reference];
                let Join { parent_alias, child_alias, condition } = reference.join(self.model);
                let key = tables[reference.child].key();
                let mut select = Select::by_keys(&self.rows_of(reference.child), &child_alias, key);
                select.from.push(format!("{} {parent_alias}", self.rows_of(reference.parent)));
                select.conditions.push(self.redirect(&condition));
                self.whole_rows(reference.parent, parent_alias, select, key, &keys).await?
            }
        };
        for found in rows {
            all[found.place].rows.push(found.row);
        }
        let mut answers = Answers::default();
        for (key, mut matches) in keys.into_iter().zip(all) {
            matches.put_in_order();
            answers.insert(key, Arc::new(matches));
        }
        Ok(answers)
    }

    /// Without a constraint, a row can refer to one that is gone, so it is found by the key alone.
    fn referrers(&self, reference: &Reference, join: &Join, children: String) -> Select {
        let key = self.model.tables[reference.parent].key();
        if !reference.is_enforced && !reference.is_conditional() {
            let columns = &self.model.tables[reference.child].columns;
            let mut parts = key.to_vec();
            for (part, column) in parts.iter_mut().zip(&reference.child_columns) {
                part.name.clone_from(&columns[*column].name);
            }
            return Select::by_keys(&children, &join.child_alias, &parts);
        }
        let mut select = Select::by_keys(&self.rows_of(reference.parent), join.parent_alias, key);
        select.from.push(format!("{children} {}", join.child_alias));
        select.conditions.push(self.redirect(&join.condition));
        select
    }

    /// Points a piece of a user's SQL at the shadow, if there is one.
    pub(super) fn redirect(&self, sql: &str) -> String {
        self.shadow.map_or_else(|| sql.to_owned(), |shadow| shadow.redirect(self.model, sql))
    }

    /// What stands for the table in `FROM`.
    fn rows_of(&self, table: TableId) -> String {
        let shadowed = self.shadow.and_then(|shadow| shadow.name_of(self.model, table));
        shadowed.unwrap_or_else(|| self.model.tables[table].own_rows())
    }

    /// Reads the rows of `table` that `select` calls `alias`.
    async fn whole_rows(
        &self,
        table: TableId,
        alias: &str,
        mut select: Select,
        parts: &[KeyPart],
        keys: &[Key],
    ) -> Result<Vec<Placed<FoundRow>>> {
        let table = &self.model.tables[table];
        select.outputs.extend(table.address_on(alias).iter().map(|part| printed(part)));
        select.outputs.extend(table.columns.iter().map(|column| cell_output(alias, column)));
        let rows = self.run(select, Arrays::of_keys(keys, parts.len())).await;
        let rows = rows.map_err(|error| error.context(format!("reading {}", table.display)))?;
        let mut found = Vec::with_capacity(rows.len());
        for row in &rows {
            let mut outputs = Outputs { row, next: 1 };
            let address = outputs.address(table)?;
            let cell = |column| self.found_cell(table, column, &address, outputs.text().as_deref());
            let cells = table.columns.iter().map(cell).collect();
            found.push(Placed { place: place_of(row), row: FoundRow { address, cells } });
        }
        Ok(found)
    }

    async fn instances(
        &self,
        Exposure { rule, position }: Exposure,
        keys: &[Key],
    ) -> Result<Vec<Placed<Vec<FoundMember>>>> {
        let model = self.model;
        let rule = &model.rules[rule];
        let select = match self.shadow {
            Some(shadow) => rule.redirected_query(model, position, shadow.absent(), |sql| {
                shadow.redirect(model, sql)
            }),
            None => rule.query(model, position),
        };
        let key_length = model.tables[rule.cells[position].column.table].key_length;
        let rows = self.run(select, Arrays::of_keys(keys, key_length)).await;
        let rows = rows.map_err(|error| error.context(format!("rule {}", rule.name)))?;
        let returned = rule.returned(position);
        let mut found = Vec::with_capacity(rows.len());
        for row in &rows {
            let mut outputs = Outputs { row, next: 0 };
            let mut members = Vec::with_capacity(returned.len());
            let mut place = None;
            for &member in &returned {
                let column = rule.cells[member].column;
                let table = &model.tables[column.table];
                let address = outputs.address(table)?;
                let cell = self.found_cell(
                    table,
                    model.column(column),
                    &address,
                    outputs.text().as_deref(),
                );
                if member == position {
                    place = keys.binary_search(&address.key).ok();
                }
                members.push(FoundMember { column, address, cell });
            }
            let moved = || Kind::Contention.error("a key changed while the plan was being read");
            found.push(Placed { place: place.ok_or_else(moved)?, row: members });
        }
        Ok(found)
    }

    pub(super) async fn run<'k>(
        &self,
        mut select: Select,
        mut arrays: Arrays<'k>,
    ) -> Result<Vec<Row>>
    where
        'a: 'k,
    {
        select.limit = Some(self.limit + 1);
        if let Some(shadow) = self.shadow {
            select.with = shadow.definitions(self.model, &mut arrays);
        }
        let statement = self.client.prepare_cached(&select.to_string()).await;
        let statement = statement.map_err(Error::verbatim)?;
        let rows = self.client.query(&statement, &arrays.parameters()).await?;
        self.require_within_limit(rows.len())?;
        Ok(rows)
    }

    fn found_cell(
        &self,
        table: &Table,
        column: &Column,
        address: &Address,
        value: Option<&str>,
    ) -> FoundCell {
        let hash = |value: &str| self.hash(table, column, value);
        FoundCell {
            present: value.is_some_and(|value| !column.is_replacement(value, &address.key)),
            hash: if column.in_rule { value.map(hash) } else { None },
        }
    }
}

/// A row of a query's result, and the place of the key that it answers among those asked about.
struct Placed<T> {
    place: usize,
    row: T,
}

/// Reads a row's outputs from left to right.
struct Outputs<'a> {
    row: &'a Row,
    next: usize,
}

impl<'a> Outputs<'a> {
    fn text(&mut self) -> Option<Cow<'a, str>> {
        self.next += 1;
        value::read(self.row, self.next - 1)
    }

    fn address(&mut self, table: &Table) -> Result<Address> {
        let parts = table.address.iter().map(|_| self.text().map(Cow::into_owned));
        let keyless = || {
            Kind::Refused
                .error(format!("a rule returned a cell of {} without its key", table.display))
        };
        Ok(table.split_address(parts.collect::<Option<_>>().ok_or_else(keyless)?))
    }
}

/// A value that nothing compares comes back empty, or NULL.
fn cell_output(alias: &str, column: &Column) -> String {
    let value = format!("{alias}.{}", ident(&column.name));
    if column.in_rule || matches!(column.action, Action::Replace(_)) {
        value::output(&value)
    } else {
        format!("CASE WHEN num_nulls({value}) = 0 THEN '' END")
    }
}
