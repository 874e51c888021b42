//! `p2e2.members`: the daemons that keep an index of their own.

use deadpool_postgres::ClientWrapper;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio_postgres::{Client, Row};

use super::{LEADER_LOCK, LOCK_SPACE, name_of};
use crate::error::Result;
use crate::stamp::Moment;

/// The first key of the lock that a member holds while it runs. The second is the hash of its name.
pub const MEMBER_LOCK_SPACE: i32 = LOCK_SPACE + 1;

const LOCKS: &str = "WITH lock AS MATERIALIZED (
    SELECT pid, classid::int8 AS space, objid::int4 AS key FROM pg_locks
    WHERE locktype = 'advisory' AND granted AND objsubid = 2 AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))";

/// What a member's index is worth, the least first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    Missing,
    /// The stream cannot go on from it without a gap.
    Outdated,
    /// It can be used, but has stamps in doubt that another member may know better.
    Imprecise,
    Current,
}

impl Standing {
    pub fn of_usable(imprecise_until: Option<Moment>) -> Self {
        if imprecise_until.is_some() { Self::Imprecise } else { Self::Current }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    pub leader: bool,
    pub running: bool,
    pub ready: bool,
    pub index: Standing,
    pub lag: MemberLag,
    pub seen_at: Timestamp,
    pub slot: Option<String>,
    pub address: Option<String>,
    #[serde(skip)]
    pub certificate: Option<Vec<u8>>,
    pub rules_digest: Option<String>,
    /// How far its index had come at its last report.
    #[serde(skip)]
    pub position: i64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct MemberLag {
    pub bytes: u64,
    pub seconds: f64,
}

pub async fn list(client: &Client) -> Result<Vec<Member>> {
    let select = format!(
        "{LOCKS}
        SELECT name, slot, address, certificate, rules_digest, indexed_position, seen_at,
               CASE WHEN standing <> 'missing' AND slot NOT IN (SELECT slot_name FROM pg_replication_slots WHERE wal_status IS DISTINCT FROM 'lost')
                         AND slot IS NOT NULL THEN 'outdated' ELSE standing END AS standing,
               own.pid IS NOT NULL AS running, is_ready AND own.pid IS NOT NULL AS ready,
               EXISTS (SELECT FROM lock WHERE (pid, space, key) = (own.pid, $2::int4, $3::int4)) AS leader,
               CASE WHEN indexed_position > 0 THEN greatest(pg_current_wal_flush_lsn() - '0/0' - indexed_position, 0) ELSE 0 END::int8 AS lag_bytes,
               lag_seconds + CASE WHEN own.pid IS NULL OR seen_at < now() - interval '5 s' THEN extract(epoch FROM now() - seen_at)::float8 ELSE 0 END AS lag_seconds
        FROM p2e2.members LEFT JOIN lock own ON (space, key) = ($1::int4, hashtext(name)) ORDER BY name"
    );
    let rows = client.query(&select, &[&MEMBER_LOCK_SPACE, &LOCK_SPACE, &LEADER_LOCK]).await?;
    let member = |row: &Row| {
        Ok(Member {
            name: row.get("name"),
            leader: row.get("leader"),
            running: row.get("running"),
            ready: row.get("ready"),
            index: serde_json::from_value(row.get::<_, &str>("standing").into())?,
            lag: MemberLag {
                bytes: row.get::<_, i64>("lag_bytes").unsigned_abs(),
                seconds: row.get("lag_seconds"),
            },
            seen_at: row.get("seen_at"),
            slot: row.get("slot"),
            address: row.get("address"),
            certificate: row.get("certificate"),
            rules_digest: row.get("rules_digest"),
            position: row.get("indexed_position"),
        })
    };
    rows.iter().map(member).collect()
}

pub async fn is_leader_unnamed(client: &Client) -> Result<bool> {
    let select = format!(
        "{LOCKS} SELECT EXISTS (SELECT FROM lock WHERE (space, key) = ($2::int4, $3::int4)
                                AND pid NOT IN (SELECT pid FROM lock WHERE space = $1::int4))"
    );
    Ok(client.query_one(&select, &[&MEMBER_LOCK_SPACE, &LOCK_SPACE, &LEADER_LOCK]).await?.get(0))
}

pub async fn register(
    client: &Client,
    name: &str,
    slot: Option<&str>,
    standing: Standing,
) -> Result<()> {
    let upsert = "INSERT INTO p2e2.members (name, slot, standing) VALUES ($1, $2, $3)
                  ON CONFLICT (name) DO UPDATE SET slot = $2, standing = $3, is_ready = false";
    client.execute(upsert, &[&name, &slot, &name_of(standing)]).await?;
    Ok(())
}

/// What a member that is following says of itself.
pub struct Report<'a> {
    pub name: &'a str,
    pub address: Option<&'a str>,
    pub certificate: Option<&'a [u8]>,
    pub is_ready: bool,
    /// Counts only once it is ready.
    pub standing: Standing,
    pub indexed: u64,
    pub rules_digest: &'a str,
    pub lag_seconds: f64,
    /// Only from the leader.
    pub handled: Option<Moment>,
}

pub async fn report(client: &ClientWrapper, report: &Report<'_>) -> Result<()> {
    let update = "UPDATE p2e2.members SET address = $2, certificate = $3, is_ready = $4, standing = CASE WHEN $4 THEN $10 ELSE standing END,
                         indexed_position = CASE WHEN $5::int8 > 0 THEN $5 ELSE indexed_position END, lag_seconds = $6, rules_digest = $9, seen_at = now(),
                         handled_epoch = coalesce($7, handled_epoch), handled_position = coalesce($8, handled_position)
                  WHERE name = $1 AND set_config('synchronous_commit', 'local', true) IS NOT NULL";
    let Report {
        name,
        address,
        certificate,
        is_ready,
        standing,
        indexed,
        lag_seconds,
        handled,
        rules_digest,
    } = report;
    let epoch = handled.map(|moment| moment.epoch.cast_signed());
    let position = handled.map(|moment| moment.position.cast_signed());
    let update = client.prepare_cached(update).await?;
    client
        .execute(
            &update,
            &[
                name,
                address,
                certificate,
                is_ready,
                &indexed.cast_signed(),
                lag_seconds,
                &epoch,
                &position,
                rules_digest,
                &name_of(standing),
            ],
        )
        .await?;
    Ok(())
}

/// Whether a leader has done all that the log up to `moment` calls for.
pub async fn is_handled(client: &ClientWrapper, moment: Moment) -> Result<bool> {
    let select = "SELECT EXISTS (SELECT FROM p2e2.members WHERE (handled_epoch, handled_position) >= ($1, $2))";
    let select = client.prepare_cached(select).await?;
    Ok(client
        .query_one(&select, &[&moment.epoch.cast_signed(), &moment.position.cast_signed()])
        .await?
        .get(0))
}

pub async fn forget(client: &Client, name: &str) -> Result<()> {
    client.execute("DELETE FROM p2e2.members WHERE name = $1", &[&name]).await?;
    Ok(())
}
