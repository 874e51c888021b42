//! `p2e2.purges`: those that were asked for or scheduled, and what came of them.

use std::fmt::{self, Display};

use deadpool_postgres::ClientWrapper;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio_postgres::Row;
use tokio_postgres::types::Json;
use uuid::Uuid;

use super::name_of;
use crate::error::{Kind, Result};
use crate::ids::Oid;

/// The source of a purge that nobody asked for.
pub const SCHEDULE: &str = "schedule";

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    /// Renew statistics, and remove dead rows; no exclusive lock
    Vacuum,
    /// Leave no byte in the files; locks each table for a while
    Rewrite,
}

impl Display for Level {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&name_of(self))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PurgeState {
    Pending,
    Done,
    /// It passed something over.
    Partial,
    Cancelled,
    Failed,
}

/// What a purge did. Its receipt holds this too.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Outcome {
    /// It served the erasures up to this receipt.
    pub through: i64,
    pub purged: Vec<Purged>,
    pub passed_over: Vec<PassedOver>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Purged {
    pub relation: String,
    pub by: Method,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Method {
    Refresh,
    Analyze,
    Vacuum,
    VacuumFull,
    PgRepack,
    /// Of p2e2's own index.
    Compaction,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PassedOver {
    pub relation: String,
    pub reason: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Purge {
    pub id: Uuid,
    pub level: Level,
    pub state: PurgeState,
    pub source: String,
    pub requested_by: String,
    pub signed_in_as: Option<String>,
    pub created_at: Timestamp,
    pub started_at: Option<Timestamp>,
    pub finished_at: Option<Timestamp>,
    /// What it is waiting for, or why it failed.
    pub reason: Option<String>,
    #[serde(flatten)]
    pub outcome: Outcome,
}

const PURGE: &str = "coalesce(result, '{}') || (to_jsonb(purges) - 'result' - 'through')";

fn purge(row: &Row) -> Result<Purge> {
    Ok(row.try_get::<_, Json<Purge>>(0)?.0)
}

/// Files one, unless one like it has yet to start, which will serve the same erasures.
pub async fn file(
    client: &ClientWrapper,
    level: Level,
    source: &str,
    by: &str,
    signed_in_as: Option<&str>,
) -> Result<Uuid> {
    let insert = "
        WITH waiting AS (SELECT id FROM p2e2.purges WHERE state = 'pending' AND started_at IS NULL AND (level, source, requested_by, signed_in_as) IS NOT DISTINCT FROM ($1, $2, $3, $4) LIMIT 1 FOR SHARE),
             new AS (INSERT INTO p2e2.purges (level, source, requested_by, signed_in_as) SELECT $1, $2, $3, $4 WHERE NOT EXISTS (TABLE waiting) RETURNING id)
        TABLE waiting UNION ALL TABLE new";
    Ok(client.query_one(insert, &[&level.to_string(), &source, &by, &signed_in_as]).await?.get(0))
}

pub async fn get(client: &ClientWrapper, id: Uuid) -> Result<Purge> {
    let select = format!("SELECT {PURGE} FROM p2e2.purges WHERE id = $1");
    let row = client.query_opt(&client.prepare_cached(&select).await?, &[&id]).await?;
    purge(&row.ok_or_else(|| Kind::NotFound.error(format!("there is no purge {id}")))?)
}

/// The newest first.
pub async fn list(client: &ClientWrapper, limit: usize) -> Result<Vec<Purge>> {
    let select = format!("SELECT {PURGE} FROM p2e2.purges ORDER BY seq DESC LIMIT $1");
    let rows = client.query(&client.prepare_cached(&select).await?, &[&(limit as i64)]).await?;
    rows.iter().map(purge).collect()
}

/// The one that is running, or is next to.
pub async fn first_pending(client: &ClientWrapper) -> Result<Option<Purge>> {
    let select =
        format!("SELECT {PURGE} FROM p2e2.purges WHERE state = 'pending' ORDER BY seq LIMIT 1");
    let row = client.query_opt(&client.prepare_cached(&select).await?, &[]).await?;
    row.as_ref().map(purge).transpose()
}

/// The last that has ended, of this level or a stronger one.
pub async fn last_ended(client: &ClientWrapper, level: Level) -> Result<Option<Purge>> {
    let select = format!(
        "SELECT {PURGE} FROM p2e2.purges WHERE state <> 'pending' AND level IN ($1, 'rewrite') ORDER BY seq DESC LIMIT 1"
    );
    let row =
        client.query_opt(&client.prepare_cached(&select).await?, &[&level.to_string()]).await?;
    row.as_ref().map(purge).transpose()
}

/// Returns the time.
pub async fn start(client: &ClientWrapper, id: Uuid) -> Result<Timestamp> {
    let update = "UPDATE p2e2.purges SET started_at = now(), reason = NULL WHERE id = $1 RETURNING started_at";
    Ok(client.query_one(update, &[&id]).await?.get(0))
}

pub async fn note_wait(client: &ClientWrapper, id: Uuid, reason: Option<&str>) -> Result<()> {
    let update = "UPDATE p2e2.purges SET reason = $2 WHERE id = $1 AND state = 'pending' AND reason IS DISTINCT FROM $2";
    client.execute(update, &[&id, &reason]).await?;
    Ok(())
}

/// Ends it with nothing on record as purged. Returns whether it was still pending.
pub async fn abandon(
    client: &ClientWrapper,
    id: Uuid,
    state: PurgeState,
    reason: Option<&str>,
) -> Result<bool> {
    let update = "UPDATE p2e2.purges SET state = $2, reason = $3, finished_at = now() WHERE id = $1 AND state = 'pending'";
    Ok(client.execute(update, &[&id, &name_of(state), &reason]).await? > 0)
}

/// `None` if it has been cancelled.
pub async fn finish(
    transaction: &ClientWrapper,
    id: Uuid,
    outcome: &Outcome,
    cleaned: &[Oid],
) -> Result<Option<Purge>> {
    let update = format!(
        "UPDATE p2e2.purges SET state = $2, result = $3, through = $4, cleaned = $5, reason = NULL, finished_at = clock_timestamp()
         WHERE id = $1 AND state = 'pending' RETURNING {PURGE}"
    );
    let state = if outcome.passed_over.is_empty() { PurgeState::Done } else { PurgeState::Partial };
    let row = transaction
        .query_opt(&update, &[&id, &name_of(state), &Json(outcome), &outcome.through, &cleaned])
        .await?;
    row.as_ref().map(purge).transpose()
}
