//! `p2e2.renames`: what tables and columns were called before, so that old receipts can be read.

use std::collections::BTreeMap;

use deadpool_postgres::ClientWrapper;
use serde::{Deserialize, Serialize};
use tokio_postgres::Transaction;
use tokio_postgres::types::Json;

use super::Location;
use crate::catalog::Model;
use crate::error::Result;
use crate::ids::{ColumnNumber, Oid};

/// The names at one time. OIDs and numbers mean something only in the database that gave them.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
struct Names {
    database: String,
    tables: BTreeMap<Oid, TableNames>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct TableNames {
    name: String,
    columns: BTreeMap<ColumnNumber, String>,
    types: BTreeMap<ColumnNumber, String>,
}

/// What became of one table. Renames that are noticed together apply together, so names can swap.
#[derive(Debug, Serialize, Deserialize)]
struct Renamed {
    to: String,
    /// From old names to new ones.
    columns: BTreeMap<String, String>,
    /// By their new names. The same value may print differently since.
    retyped: Vec<String>,
}

/// By the tables' old names.
type Migration = BTreeMap<String, Renamed>;

/// Records how `model` names things differently from the last one.
pub async fn note(transaction: &Transaction<'_>, model: &Model) -> Result<()> {
    let select =
        "SELECT names, concat(system_identifier, ':', 'p2e2.meta'::regclass::oid) AS database
                  FROM p2e2.meta, pg_control_system()";
    let row = transaction.query_one(select, &[]).await?;
    let mut now = Names { database: row.get("database"), tables: BTreeMap::new() };
    let before = row.try_get::<_, Option<Json<Names>>>("names")?.map(|json| json.0);
    let before = before.filter(|before| before.database == now.database).unwrap_or_default();

    let mut migration = Migration::new();
    for table in &model.tables {
        let columns = table.columns.iter().map(|column| (column.number, column.display.clone()));
        let types = table.columns.iter().map(|column| (column.number, column.type_name.clone()));
        let names = TableNames {
            name: table.display.clone(),
            columns: columns.collect(),
            types: types.collect(),
        };
        if let Some(old) = before.tables.get(&table.oid)
            && let Some(renamed) = difference(old, &names)
        {
            migration.insert(old.name.clone(), renamed);
        }
        now.tables.insert(table.oid, names);
    }
    if now == before {
        return Ok(());
    }
    // A table can be out of the model between its rename and the change to the configuration.
    for (oid, names) in before.tables {
        now.tables.entry(oid).or_insert(names);
    }
    transaction.execute("UPDATE p2e2.meta SET names = $1", &[&Json(&now)]).await?;
    if !migration.is_empty() {
        let insert = "INSERT INTO p2e2.renames (after_receipt, tables)
                      SELECT coalesce(max(seq), (SELECT pruned_seq FROM p2e2.meta)), $1 FROM p2e2.receipts";
        transaction.execute(insert, &[&Json(&migration)]).await?;
    }
    Ok(())
}

fn difference(old: &TableNames, new: &TableNames) -> Option<Renamed> {
    let mut columns = BTreeMap::new();
    for (number, name) in &old.columns {
        if let Some(new_name) = new.columns.get(number).filter(|new_name| *new_name != name) {
            columns.insert(name.clone(), new_name.clone());
        }
    }
    let mut retyped = Vec::new();
    for (number, name) in &new.columns {
        if old.types.get(number).is_some_and(|old_type| *old_type != new.types[number]) {
            retyped.push(name.clone());
        }
    }
    let differs = old.name != new.name || !columns.is_empty() || !retyped.is_empty();
    differs.then(|| Renamed { to: new.name.clone(), columns, retyped })
}

pub struct History(Vec<Entry>);

struct Entry {
    after_receipt: i64,
    migration: Migration,
}

impl History {
    pub async fn load(client: &ClientWrapper) -> Result<Self> {
        let mut entries = Vec::new();
        for row in
            client.query("SELECT after_receipt, tables FROM p2e2.renames ORDER BY seq", &[]).await?
        {
            let migration = row.try_get::<_, Json<Migration>>("tables")?.0;
            entries.push(Entry { after_receipt: row.get("after_receipt"), migration });
        }
        Ok(Self(entries))
    }

    /// With every other name that a table of this name has had.
    pub fn names_of(&self, table: String) -> Vec<String> {
        let mut names = vec![table];
        let renames = self.0.iter().flat_map(|entry| &entry.migration);
        for (old, renamed) in renames.clone().chain(renames.rev()) {
            match (names.contains(old), names.contains(&renamed.to)) {
                (true, false) => names.push(renamed.to.clone()),
                (false, true) => names.push(old.clone()),
                _ => {}
            }
        }
        names
    }

    /// What has become of a place that the receipt with this number lists.
    pub fn today(&self, location: &Location, receipt: i64) -> Today {
        let mut location = location.clone();
        let mut retyped = Vec::new();
        for entry in self.0.iter().filter(|entry| entry.after_receipt >= receipt) {
            let Some(renamed) = entry.migration.get(&location.table) else { continue };
            location.table.clone_from(&renamed.to);
            for column in location.column.iter_mut().chain(&mut retyped) {
                if let Some(new_name) = renamed.columns.get(column) {
                    column.clone_from(new_name);
                }
            }
            retyped.extend(renamed.retyped.iter().cloned());
        }
        Today { location, retyped }
    }
}

pub struct Today {
    pub location: Location,
    /// The columns of its table that have been given another type since.
    pub retyped: Vec<String>,
}
