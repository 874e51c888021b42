//! `p2e2.holds`: cells, rows and subjects that must not be erased for now.
//!
//! An erasure shares an advisory lock that changing a hold takes alone. So a hold that has been
//! acknowledged binds every later commit, and a release misses no request that it had blocked.

use deadpool_postgres::{ClientWrapper, Transaction};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio_postgres::types::Json;
use tokio_postgres::{GenericClient, Row};
use uuid::Uuid;

use super::{HOLDS_LOCK, LOCK_SPACE, Location, moment, name_of};
use crate::catalog::{Key, Table};
use crate::error::{Kind, Result};
use crate::ids::{ColumnNumber, Oid};
use crate::stamp::Moment;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    Cell,
    Row,
    /// The row and all that it owns, now or later.
    Subject,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hold {
    pub id: Uuid,
    #[serde(flatten)]
    pub location: Location,
    pub scope: Scope,
    pub reason: String,
    pub created_at: Timestamp,
    pub released_at: Option<Timestamp>,
    /// The names of the tokens that placed and released it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signed_in_as: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub released_by: Option<String>,
    /// The table in which a row that it covers cannot be found. All of that table is then held.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lost_in: Option<String>,
    #[serde(skip)]
    pub relation: Oid,
    #[serde(skip)]
    pub column_number: Option<ColumnNumber>,
    #[serde(skip)]
    pub placed: Moment,
}

const COLUMNS: &str = "id, table_name, key, column_name, scope, reason, created_at, released_at, signed_in_as, released_by, relation::oid, column_number, lost_in, placed_epoch, placed_position";

impl Hold {
    /// For a reason, after what it covers.
    pub fn as_obstacle(&self) -> String {
        let held = format!("under legal hold {} ({})", self.id, self.reason.escape_debug());
        match &self.lost_in {
            Some(table) => format!(
                "{held}, which is lost and so covers all of {table}; place it again, or release it"
            ),
            None => held,
        }
    }
}

fn hold(row: &Row) -> Result<Hold> {
    Ok(Hold {
        id: row.get("id"),
        location: Location {
            table: row.get("table_name"),
            key: row.get::<_, Vec<String>>("key").into(),
            column: row.get("column_name"),
        },
        scope: serde_json::from_value(row.get::<_, &str>("scope").into())?,
        reason: row.get("reason"),
        created_at: row.get("created_at"),
        released_at: row.get("released_at"),
        signed_in_as: row.get("signed_in_as"),
        released_by: row.get("released_by"),
        lost_in: row.get("lost_in"),
        relation: row.get("relation"),
        column_number: row.get("column_number"),
        placed: moment(row, "placed_epoch", "placed_position"),
    })
}

pub async fn list(client: &ClientWrapper, with_released: bool) -> Result<Vec<Hold>> {
    let filter = if with_released { "" } else { "WHERE released_at IS NULL" };
    let select = client
        .prepare_cached(&format!("SELECT {COLUMNS} FROM p2e2.holds {filter} ORDER BY created_at"))
        .await?;
    client.query(&select, &[]).await?.iter().map(hold).collect()
}

/// Waits until no erasure is running, and keeps any from starting until the transaction ends.
pub async fn wait_for_erasures(transaction: &impl GenericClient) -> Result<()> {
    let lock = format!(
        "SET LOCAL lock_timeout = 0; SET LOCAL statement_timeout = 0; SELECT pg_advisory_xact_lock({LOCK_SPACE}, {HOLDS_LOCK})"
    );
    Ok(transaction.batch_execute(&lock).await?)
}

pub struct NewHold {
    pub location: Location,
    pub scope: Scope,
}

/// They are in force once the transaction commits, which it may only after [`wait_for_erasures`].
pub async fn add(
    transaction: &Transaction<'_>,
    wanted: &[NewHold],
    reason: &str,
    by: &str,
) -> Result<Vec<Hold>> {
    let insert = format!(
        "INSERT INTO p2e2.holds (relation, table_name, key, column_name, scope, reason, signed_in_as, placed_epoch, column_number)
         SELECT $1::text::regclass, $1, $2, $3, $4, $5, $6, epoch,
                (SELECT attnum FROM pg_attribute WHERE attrelid = $1::text::regclass AND attname = (parse_ident($3))[1])
         FROM p2e2.meta RETURNING {COLUMNS}"
    );
    let insert = transaction.prepare_cached(&insert).await?;
    let mut holds = Vec::new();
    for NewHold { location: Location { table, key, column }, scope } in wanted {
        let row = transaction
            .query_one(&insert, &[table, &&key[..], column, &name_of(scope), &reason, &by])
            .await?;
        holds.push(hold(&row)?);
    }
    // Debezium orders a change by the last commit that it saw, so it must see this one.
    transaction.batch_execute("SELECT pg_logical_emit_message(true, 'p2e2.held', '')").await?;
    Ok(holds)
}

/// A row that a subject's hold has been seen to cover.
#[derive(Clone, Debug, Serialize)]
pub struct HeldRow {
    pub hold: Uuid,
    pub relation: Oid,
    pub table_name: String,
    pub key: Key,
    #[serde(skip)]
    pub seen: Moment,
}

/// Those of the holds in force.
pub async fn held_rows(client: &ClientWrapper) -> Result<Vec<HeldRow>> {
    let select = "SELECT hold, r.relation::oid, r.table_name, r.key, seen_epoch, seen_position
                  FROM p2e2.held_rows r JOIN p2e2.holds ON id = hold WHERE released_at IS NULL";
    let held_row = |row: &Row| HeldRow {
        hold: row.get("hold"),
        relation: row.get("relation"),
        table_name: row.get("table_name"),
        key: row.get::<_, Vec<String>>("key").into(),
        seen: moment(row, "seen_epoch", "seen_position"),
    };
    Ok(client
        .query(&client.prepare_cached(select).await?, &[])
        .await?
        .iter()
        .map(held_row)
        .collect())
}

/// Where a key is on record already, it is this row that has it now.
pub async fn note_rows(client: &impl GenericClient, rows: &[HeldRow]) -> Result<()> {
    let insert = "INSERT INTO p2e2.held_rows (hold, relation, table_name, key, seen_epoch)
                  SELECT hold, relation, table_name, key, (SELECT epoch FROM p2e2.meta)
                  FROM jsonb_to_recordset($1) new(hold uuid, relation oid, table_name text, key text[])
                  ON CONFLICT (hold, table_name, key) DO UPDATE
                  SET relation = excluded.relation, seen_epoch = excluded.seen_epoch, seen_position = excluded.seen_position";
    for chunk in rows.chunks(10_000) {
        client.execute(insert, &[&Json(chunk)]).await?;
    }
    Ok(())
}

/// The hold's row has this key in `table`, as of `since`.
pub async fn rehome(
    client: &ClientWrapper,
    hold: &Hold,
    table: &Table,
    key: &Key,
    since: Moment,
) -> Result<()> {
    let update = "UPDATE p2e2.holds SET relation = $2::oid, table_name = $3, key = $4, placed_epoch = $5, placed_position = $6,
                         column_number = CASE WHEN relation = $2 THEN column_number END
                  WHERE id = $1";
    let epoch = since.epoch.cast_signed();
    let position = since.position.cast_signed();
    client
        .execute(update, &[&hold.id, &table.oid, &table.display, &&key[..], &epoch, &position])
        .await?;
    Ok(())
}

pub async fn move_row(client: &ClientWrapper, from: &HeldRow, to: &HeldRow) -> Result<()> {
    note_rows(&**client, std::slice::from_ref(to)).await?;
    forget_row(client, from).await
}

pub async fn forget_row(client: &ClientWrapper, row: &HeldRow) -> Result<()> {
    let delete = "DELETE FROM p2e2.held_rows WHERE (hold, table_name, key, relation::oid) = ($1, $2, $3, $4)";
    client.execute(delete, &[&row.hold, &row.table_name, &&row.key[..], &row.relation]).await?;
    Ok(())
}

pub async fn mark_lost(client: &ClientWrapper, id: Uuid, table: &Table) -> Result<()> {
    client
        .execute("UPDATE p2e2.holds SET lost_in = $2 WHERE id = $1", &[&id, &table.display])
        .await?;
    Ok(())
}

/// The oldest lost hold that `new` places again: one of the same kind and table, for the same reason.
pub async fn superseded_by(client: &ClientWrapper, new: &Hold) -> Result<Option<Uuid>> {
    let select = "SELECT id FROM p2e2.holds WHERE released_at IS NULL AND lost_in IS NOT NULL
                     AND (table_name, scope, reason) = ($1, $2, $3) AND column_name IS NOT DISTINCT FROM $4
                  ORDER BY created_at LIMIT 1";
    let Location { table, column, .. } = &new.location;
    let row = client.query_opt(select, &[table, &name_of(new.scope), &new.reason, column]).await?;
    Ok(row.map(|row| row.get(0)))
}

/// Releases a hold, and has the blocked requests planned again.
pub async fn release(client: &mut ClientWrapper, id: Uuid, by: &str) -> Result<Hold> {
    let transaction = client.transaction().await?;
    wait_for_erasures(&*transaction).await?;
    let update = format!(
        "UPDATE p2e2.holds SET released_at = coalesce(released_at, now()), released_by = CASE WHEN released_at IS NULL THEN $2 ELSE released_by END
         WHERE id = $1 RETURNING {COLUMNS}"
    );
    let released = transaction.query_opt(&update, &[&id, &by]).await?;
    let released =
        hold(&released.ok_or_else(|| Kind::NotFound.error(format!("there is no hold {id}")))?)?;
    transaction.execute("DELETE FROM p2e2.held_rows WHERE hold = $1", &[&id]).await?;
    // A reason names only the first obstacle, and a plan may have had other ways round it.
    let reopen = "UPDATE p2e2.requests SET retry_at = now(), urgent = true,
                         state = CASE WHEN strpos(reason, $1) > 0 THEN 'pending' ELSE state END
                  WHERE state = 'blocked'";
    transaction.execute(reopen, &[&id.to_string()]).await?;
    transaction.commit().await?;
    Ok(released)
}
