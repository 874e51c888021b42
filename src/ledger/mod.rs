//! The `p2e2` schema: all that must not be lost, kept where it can commit with an erasure.

mod answer;
pub mod encoding;
pub mod events;
pub mod holds;
mod location;
pub mod members;
pub mod origins;
pub mod purges;
pub mod receipts;
mod removed;
pub mod renames;
pub mod requests;
pub mod residue;
pub mod runs;

pub use answer::*;
use deadpool_postgres::Pool;
pub use location::Location;
pub use removed::{Removed, RemovedCell, RemovedInstance, RemovedLink};
use tokio_postgres::{Client, Transaction};
use uuid::Uuid;

use crate::catalog::Model;
use crate::config::Config;
use crate::error::{Error, Kind, Result};
use crate::stamp::Moment;

/// The script that leads to each format from the one before it. Released ones never change.
const MIGRATIONS: [&str; 4] = [
    include_str!("sql/format-1.sql"),
    include_str!("sql/format-2.sql"),
    include_str!("sql/format-3.sql"),
    include_str!("sql/format-4.sql"),
];
const FUNCTIONS: &str = include_str!("sql/functions.sql");
const FORMAT: usize = MIGRATIONS.len();

/// Every table of the newest format. `events` is mostly a view.
pub const TABLES: [&str; 14] = [
    "meta",
    "tables",
    "requests",
    "holds",
    "held_rows",
    "events",
    "event_runs",
    "event_keys",
    "receipts",
    "views",
    "renames",
    "residue",
    "purges",
    "members",
];

/// The first key of p2e2's advisory locks: "p2e2" in ASCII.
pub const LOCK_SPACE: i32 = 0x7032_6532;
pub const LEADER_LOCK: i32 = 1;
pub const HOLDS_LOCK: i32 = 2;

/// Where the log ends now.
pub async fn log_position(client: &deadpool_postgres::ClientWrapper) -> Result<u64> {
    let select =
        client.prepare_cached("SELECT (pg_current_wal_insert_lsn() - '0/0')::int8").await?;
    Ok(client.query_one(&select, &[]).await?.get::<_, i64>(0).cast_unsigned())
}

/// Reads a moment from the two columns that hold it.
fn moment(row: &tokio_postgres::Row, epoch: &str, position: &str) -> Moment {
    let epoch = row.get::<_, i32>(epoch).cast_unsigned();
    Moment::new(epoch, row.get::<_, i64>(position).cast_unsigned())
}

/// The row of `p2e2.meta`. No `Debug`: it holds the fingerprint key.
#[derive(Clone)]
pub struct Installation {
    pub id: Uuid,
    format: usize,
    pub fingerprint_key: Uuid,
    pub epoch: u32,
    pub pulse: i64,
    pub slot_name: Option<String>,
}

impl Installation {
    /// `None` before the first start.
    pub async fn find(client: &Client) -> Result<Option<Self>> {
        let unreadable = |error| Error::from(error).context("reading the p2e2 schema");
        let exists = client
            .query_one("SELECT to_regclass('p2e2.meta') IS NOT NULL", &[])
            .await
            .map_err(unreadable)?;
        if !exists.get::<_, bool>(0) {
            return Ok(None);
        }
        let version: i32 = client
            .query_one("SELECT version FROM p2e2.meta", &[])
            .await
            .map_err(unreadable)?
            .get(0);
        let format = usize::try_from(version).unwrap_or(0);
        if !(1..=FORMAT).contains(&format) {
            let message = format!(
                "the p2e2 schema has format {version}, and this release reads format {FORMAT}; run a newer p2e2"
            );
            return Err(Kind::Config.error(message));
        }
        let row = client
            .query_one(
                "SELECT installation, fingerprint_key, epoch, pulse, slot_name FROM p2e2.meta",
                &[],
            )
            .await?;
        let epoch = row.get::<_, i32>(2).cast_unsigned();
        Ok(Some(Self {
            id: row.get(0),
            format,
            fingerprint_key: row.get(1),
            epoch,
            pulse: row.get(3),
            slot_name: row.get(4),
        }))
    }

    pub fn has_newest_format(&self) -> bool {
        self.format == FORMAT
    }

    /// Creates the schema, or brings it to the newest format. Only the leader may.
    pub async fn ensure(client: &Client, pool: &Pool, found: Option<Self>) -> Result<Self> {
        let format = match found {
            Some(found) if found.format == FORMAT => return Ok(found),
            Some(found) => found.format,
            None => 0,
        };
        // CREATE SCHEMA needs a privilege even with IF NOT EXISTS, and an administrator may have made it.
        let exists: bool =
            client.query_one("SELECT to_regnamespace('p2e2') IS NOT NULL", &[]).await?.get(0);
        let create = if exists { "" } else { "CREATE SCHEMA p2e2;" };
        // One string is one transaction, so a migration that fails leaves the old format whole.
        let script = format!("{create}{}{FUNCTIONS}", MIGRATIONS[format..].concat());
        let doing =
            if format == 0 { "creating the p2e2 schema" } else { "upgrading the p2e2 schema" };
        if format > 0 {
            tracing::info!("{doing} from format {format} to {FORMAT}");
        }
        let process = client.query_one("SELECT pg_backend_pid()", &[]).await?.get(0);
        tokio::select! {
            done = client.batch_execute(&script) => done.map_err(|error| Error::verbatim(error).context(doing))?,
            never = log_progress(pool, process) => match never {},
        }
        Self::find(client).await?.ok_or_else(|| {
            Kind::Unavailable.error("the p2e2 schema was dropped while it was being created")
        })
    }
}

/// A long migration says how far it is in the name of its session.
async fn log_progress(pool: &Pool, process: i32) -> std::convert::Infallible {
    let select = "SELECT substr(application_name, 7) FROM pg_stat_get_activity($1) WHERE application_name LIKE 'p2e2: %'";
    loop {
        tokio::time::sleep(std::time::Duration::from_secs(2)).await;
        if let Ok(client) = pool.get().await
            && let Ok(Some(row)) = client.query_opt(select, &[&process]).await
        {
            tracing::info!("upgrading the p2e2 schema: {}", row.get::<_, &str>(0));
        }
    }
}

/// Tells the SQL functions about the configuration, and notes what has been renamed.
pub async fn publish_settings(client: &mut Client, config: &Config, model: &Model) -> Result<()> {
    let transaction = client.transaction().await?;
    write_settings(&transaction, config, model).await?;
    Ok(transaction.commit().await?)
}

async fn write_settings(
    transaction: &Transaction<'_>,
    config: &Config,
    model: &Model,
) -> Result<()> {
    let erasure = &config.erasure;
    let limits = "UPDATE p2e2.meta SET grace = $1::text::interval, max_pending = $2";
    transaction
        .execute(limits, &[&erasure.grace.interval(), &erasure.max_pending.cast_signed()])
        .await?;
    requests::approval::release_up_to(transaction, erasure.approve_above).await?;
    renames::note(transaction, model).await?;
    transaction.execute("DELETE FROM p2e2.tables", &[]).await?;
    for table in model.tables.iter().filter(|table| table.named) {
        let key: Vec<_> = table
            .key()
            .iter()
            .filter_map(|part| Some(&table.columns[table.column_named(&part.name)?]))
            .collect();
        let columns = |derived: bool| -> Vec<&str> {
            table
                .columns
                .iter()
                .filter(|column| column.derived.is_some() == derived)
                .map(|column| &*column.name)
                .collect()
        };
        transaction
            .execute(
                "INSERT INTO p2e2.tables VALUES ($1, $2, $3, $4, $5, $6, $7, $8)",
                &[
                    &table.schema,
                    &table.name,
                    &table.visible,
                    &key.iter().map(|column| &column.name).collect::<Vec<_>>(),
                    &key.iter().map(|column| column.base_oid).collect::<Vec<_>>(),
                    &table.locator_parts().into_iter().map(|part| part.name).collect::<Vec<_>>(),
                    &columns(false),
                    &columns(true),
                ],
            )
            .await?;
    }
    Ok(())
}
