//! `p2e2.requests`: one queue for every source of requests.

pub mod approval;
mod deferred;
mod endings;
mod jobs;
mod listing;

use deadpool_postgres::ClientWrapper;
pub use deferred::file_deferred;
use endings::StepStays;
pub use endings::{Ending, finish, prune, store_finished};
use jiff::Timestamp;
pub use jobs::{
    Filed, Job, Retargeted, claim, mark_lost, note, open_job, open_of_users, open_with_rows,
    retarget, unnoted, waiting,
};
pub use listing::{Filter, Page, list};
use serde::Serialize;
use tokio_postgres::Row;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Json;
use uuid::Uuid;

use super::encoding::storable;
use super::receipts::Body;
use super::{Answer, Awaiting, Filing, Missing, Removed, State, Target, Verdict, moment, name_of};
use crate::catalog::Key;
use crate::error::{Kind, Result};
use crate::ids::Oid;
use crate::plan::Solver;
use crate::stamp::Moment;
use crate::time::Millis;

pub const RETENTION: &str = "retention";
pub const APPLICATION: &str = "application";
pub const FOLLOW_UP: &str = "follow_up";

#[derive(Clone, Debug, Default, Serialize)]
pub struct Options {
    pub solver: Option<Solver>,
    pub ignore_age: bool,
    pub history: Option<bool>,
    pub now: bool,
    pub at: Option<Timestamp>,
    pub idempotency_key: Option<String>,
    pub plan_digest: Option<String>,
    pub missing: Vec<Missing>,
    pub signed_in_as: Option<String>,
}

const FILING: &str = "source, requested_by, idempotency_key, created_at, not_before, deadline, finished_at, follows, is_deferred, history, removed->'targets' AS app_targets,
                      signed_in_as, state = 'pending' AND awaiting_steps IS NOT NULL AS awaits_approval, approved_by, approved_at";

fn filing(row: &Row) -> Result<Filing> {
    Ok(Filing {
        source: row.get("source"),
        requested_by: row.get("requested_by"),
        signed_in_as: row.get("signed_in_as"),
        awaiting: row.get::<_, bool>("awaits_approval").then_some(Awaiting::Approval),
        approved_by: row.get("approved_by"),
        approved_at: row.try_get("approved_at")?,
        idempotency_key: row.get("idempotency_key"),
        created_at: row.try_get("created_at")?,
        not_before: row.try_get("not_before")?,
        deadline: row.try_get("deadline")?,
        finished_at: row.try_get("finished_at")?,
        follows: row.get("follows"),
        is_deferred: row.get("is_deferred"),
        history: row.get("history"),
        removed: json(row, "app_targets")?.unwrap_or_default(),
    })
}

fn json<T: serde::de::DeserializeOwned>(row: &Row, column: &str) -> Result<Option<T>> {
    Ok(row.try_get::<_, Option<Json<T>>>(column)?.map(|json| json.0))
}

fn variant<T: serde::de::DeserializeOwned>(row: &Row, column: &str) -> Result<T> {
    Ok(serde_json::from_value(row.get::<_, Option<&str>>(column).into())?)
}

/// A row that a request names. It goes through the log, so that the index notes its stamps as
/// they are when the request is filed.
#[derive(Debug, serde::Deserialize)]
pub struct Pin {
    pub table: Oid,
    pub locator: Key,
}

/// As an array, which is how the SQL functions send it too.
impl Serialize for Pin {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.table, &self.locator).serialize(serializer)
    }
}

pub struct Stored {
    pub id: Uuid,
    pub is_new: bool,
}

/// Files a request, or finds the one that has its idempotency key.
pub async fn file(
    client: &ClientWrapper,
    source: &str,
    by: &str,
    targets: &[Target],
    pins: &[Pin],
    options: &Options,
) -> Result<Stored> {
    let enqueue = client.prepare_cached("SELECT p2e2.enqueue($1, $2, $3, $4, $5)").await?;
    let filed = match client
        .query_one(&enqueue, &[&source, &by, &Json(targets), &Json(pins), &Json(options)])
        .await
    {
        Err(error) if error.code() == Some(&SqlState::PROGRAM_LIMIT_EXCEEDED) => {
            return Err(
                Kind::QueueFull.error(error.as_db_error().map_or("", |error| error.message()))
            );
        }
        filed => filed?.get::<_, Option<Uuid>>(0),
    };
    if let Some(id) = filed {
        return Ok(Stored { id, is_new: true });
    }
    let earlier = "SELECT id, targets FROM p2e2.requests WHERE idempotency_key = $1";
    let earlier = client.query_one(earlier, &[&options.idempotency_key]).await?;
    // A retry may find fewer rows than the first call did, as that has erased them since.
    let known: Vec<Target> = json(&earlier, "targets")?.unwrap_or_default();
    if targets != known && !targets.iter().all(|target| known.contains(target)) {
        return Err(Kind::Conflict
            .error("this idempotency_key was used for other targets; choose a new one"));
    }
    Ok(Stored { id: earlier.get("id"), is_new: false })
}

/// A request that the daemon files itself, to run at once.
#[derive(Debug, Serialize)]
pub struct OwnRequest {
    pub targets: Vec<Target>,
    pub removed: Option<Removed>,
    pub idempotency_key: Option<String>,
    pub deadline: Timestamp,
    pub follows: Option<Uuid>,
}

/// Files those that are not in the queue already.
pub async fn file_own(client: &ClientWrapper, source: &str, requests: &[OwnRequest]) -> Result<()> {
    let insert = "
        INSERT INTO p2e2.requests (source, requested_by, targets, removed, idempotency_key, urgent, filed_epoch, not_before, deadline, follows)
        SELECT $1, coalesce('follow-up of ' || new.follows, $1), new.targets, new.removed, new.idempotency_key, true, (SELECT epoch FROM p2e2.meta), now(), new.deadline, new.follows
        FROM jsonb_to_recordset($2) new(targets jsonb, removed jsonb, idempotency_key text, deadline timestamptz, follows uuid)
        WHERE new.removed IS NOT NULL OR NOT EXISTS (
            SELECT FROM p2e2.requests old
            WHERE old.source = 'retention' AND old.state IN ('pending', 'blocked', 'failed') AND old.targets = new.targets)
        ON CONFLICT (idempotency_key) DO NOTHING";
    client.execute(&client.prepare_cached(insert).await?, &[&source, &Json(requests)]).await?;
    Ok(())
}

/// The receipt of a request whose steps are kept there alone.
const RECEIPT: &str =
    "(SELECT body FROM p2e2.receipts WHERE request_id = id AND stays IS NOT NULL)";

fn answer(row: &Row) -> Result<Answer> {
    let mut verdict = Verdict {
        state: variant(row, "state")?,
        reason: row.get("reason"),
        ..json(row, "result")?.unwrap_or_default()
    };
    let mut targets = json(row, "targets")?.unwrap_or_default();
    if let Some(body) = row.get::<_, Option<&str>>("receipt") {
        let mut body: Body = serde_json::from_str(body)?;
        let is_round = body.runs.is_some();
        let work = body.take_work();
        verdict.steps = work.steps;
        if is_round {
            targets = work.targets;
            verdict.more_targets = 0;
        }
        for StepStays { place, stays } in json::<Vec<_>>(row, "stays")?.unwrap_or_default() {
            if let Some(step) = verdict.steps.get_mut(place) {
                step.stays = stays;
            }
        }
    }
    Ok(Answer { id: row.get("id"), verdict, targets, filing: Some(filing(row)?), residue: None })
}

pub async fn get(client: &ClientWrapper, id: Uuid) -> Result<Answer> {
    let select = format!(
        "SELECT id, state, reason, result, targets, stays, {RECEIPT} AS receipt, {FILING} FROM p2e2.requests WHERE id = $1"
    );
    let row = client.query_opt(&client.prepare_cached(&select).await?, &[&id]).await?;
    answer(&row.ok_or_else(|| Kind::NotFound.error(format!("there is no request {id}")))?)
}

pub async fn has_key(client: &ClientWrapper, idempotency_key: &str) -> Result<bool> {
    let select = "SELECT EXISTS (SELECT FROM p2e2.requests WHERE idempotency_key = $1)";
    Ok(client.query_one(&client.prepare_cached(select).await?, &[&idempotency_key]).await?.get(0))
}

pub async fn cancel(client: &ClientWrapper, id: Uuid) -> Result<Answer> {
    let cancel = "UPDATE p2e2.requests SET state = 'cancelled', finished_at = now(), retry_at = NULL, result = NULL, reason = NULL, noted = NULL
                  WHERE id = $1 AND state IN ('pending', 'blocked', 'failed')";
    change(client, id, cancel, State::Cancelled).await
}

/// Cancels the daemon's own requests with these idempotency keys.
pub async fn withdraw(client: &ClientWrapper, keys: &[String], reason: &str) -> Result<()> {
    let cancel = "UPDATE p2e2.requests SET state = 'cancelled', finished_at = now(), retry_at = NULL, result = NULL, reason = $2
                  WHERE idempotency_key = ANY($1) AND state IN ('pending', 'blocked', 'failed')";
    client.execute(cancel, &[&keys, &reason]).await?;
    Ok(())
}

pub async fn retry(client: &ClientWrapper, id: Uuid) -> Result<Answer> {
    let retry = "UPDATE p2e2.requests SET state = 'pending', urgent = true, not_before = least(not_before, now()),
                        finished_at = NULL, retry_at = NULL, result = NULL, reason = NULL, awaiting_steps = NULL
                 WHERE id = $1 AND state IN ('pending', 'blocked', 'failed')";
    change(client, id, retry, State::Pending).await
}

async fn change(
    client: &ClientWrapper,
    id: Uuid,
    statement: &str,
    wanted: State,
) -> Result<Answer> {
    let changed = match client.execute(statement, &[&id]).await {
        Err(error) if error.code() == Some(&SqlState::LOCK_NOT_AVAILABLE) => {
            return Err(Kind::Conflict.error(format!("request {id} is running")));
        }
        changed => changed? > 0,
    };
    let answer = get(client, id).await?;
    match answer.verdict.state {
        state if changed || state == wanted => Ok(answer),
        state => {
            Err(Kind::Conflict
                .error(format!("request {id} has already ended as {}", name_of(state))))
        }
    }
}

/// A request that is ready to run.
pub struct Ready {
    pub id: Uuid,
    pub targets: usize,
    /// Only requests with the same value may share a batch.
    pub group: String,
}

pub struct Queue {
    pub ready: Vec<Ready>,
    /// How long it is until others will be.
    pub more_in: Option<Millis>,
}

/// Which of the ready requests lead.
#[derive(Clone, Copy, PartialEq)]
pub enum First {
    LeastTried,
    /// Those that have waited longest to be tried again.
    LongestPostponed,
}

/// The requests to run now.
///
/// Urgent ones run at once. The others wait until the nearest deadline is `margin` away, and
/// then all that may run go together. At most `limit` come from each source, so that a backlog
/// of expiries cannot starve people's requests.
pub async fn ready(
    client: &ClientWrapper,
    margin: Millis,
    limit: usize,
    first: First,
) -> Result<Queue> {
    let columns = "id, deadline, attempts, CASE WHEN $3 THEN retry_at END AS postponed, greatest(jsonb_array_length(targets), 1) AS targets,
                   CASE WHEN plan_digest IS NULL THEN concat(solver, ' ', source = 'retention', ' ', source IN ('application', 'follow_up'), ' ',
                        CASE WHEN attempts > 0 THEN seq / (1024 >> 2 * least(attempts, 5)) END) ELSE id::text END AS batch";
    let is_due = "state = 'pending' AND awaiting_steps IS NULL AND not_before <= now() AND (retry_at IS NULL OR retry_at <= now())";
    let may_run = format!("{is_due} AND NOT is_deferred");
    let select = format!(
        "(SELECT {columns}, 1 AS turn FROM p2e2.requests WHERE {may_run} AND urgent AND source <> 'retention' ORDER BY deadline LIMIT $2)
         UNION ALL
         (SELECT {columns}, 2 FROM p2e2.requests WHERE {may_run} AND NOT urgent AND EXISTS (
              SELECT FROM p2e2.requests WHERE {may_run} AND NOT urgent AND deadline <= now() + $1::int8 * interval '1 ms')
          ORDER BY deadline LIMIT $2)
         UNION ALL
         (SELECT {columns}, 3 FROM p2e2.requests WHERE {may_run} AND urgent AND source = 'retention' ORDER BY deadline LIMIT $2)
         UNION ALL
         (SELECT {columns}, 3 FROM p2e2.requests WHERE {is_due} AND is_deferred ORDER BY not_before LIMIT $2)
         UNION ALL
         (SELECT {columns}, 4 FROM p2e2.requests WHERE state <> 'pending' AND retry_at <= now() ORDER BY retry_at LIMIT $2)
         ORDER BY postponed, attempts, turn, deadline"
    );
    let next = "SELECT ceil(extract(epoch FROM min(due) - now()) * 1000)::int8 FROM (
                    (SELECT deadline FROM p2e2.requests WHERE state = 'pending' AND NOT is_deferred AND urgent AND deadline > now() ORDER BY deadline LIMIT 1)
                    UNION ALL
                    (SELECT deadline - $1::int8 * interval '1 ms' FROM p2e2.requests WHERE state = 'pending' AND NOT is_deferred AND NOT urgent AND awaiting_steps IS NULL ORDER BY deadline LIMIT 1)
                    UNION ALL SELECT min(retry_at) FROM p2e2.requests) times(due) WHERE due > now()";
    let select = client.prepare_cached(&select).await?;
    let next = client.prepare_cached(next).await?;
    let (rows, next) = tokio::try_join!(
        async {
            client
                .query(&select, &[&margin, &(limit as i64), &(first == First::LongestPostponed)])
                .await
        },
        async { client.query_one(&next, &[&margin]).await }
    )?;
    let ready = |row: &Row| Ready {
        id: row.get("id"),
        targets: row.get::<_, i32>("targets") as usize,
        group: row.get("batch"),
    };
    Ok(Queue { ready: rows.iter().map(ready).collect(), more_in: next.get(0) })
}

/// Leaves requests waiting, for longer each time.
pub async fn postpone(client: &ClientWrapper, ids: &[Uuid], reason: &str) -> Result<()> {
    let update = "UPDATE p2e2.requests SET attempts = attempts + 1, reason = CASE state WHEN 'pending' THEN $2 ELSE reason END,
                         retry_at = now() + least(interval '100 ms' * 2 ^ least(attempts, 20), interval '5 s')
                  WHERE id = ANY($1) AND (state = 'pending' OR retry_at IS NOT NULL)";
    client.execute(update, &[&ids, &storable(client, reason).await?]).await?;
    Ok(())
}

/// Has every blocked request planned again, as the schema or the configuration has changed.
pub async fn reconsider_blocked(client: &ClientWrapper) -> Result<()> {
    let update = "UPDATE p2e2.requests SET retry_at = now()
                  WHERE state = 'blocked' AND plan_digest IS NULL OR state = 'failed' AND retry_at IS NOT NULL";
    client.execute(update, &[]).await?;
    Ok(())
}

/// Those of `ids` that will never run again.
pub async fn ended_among(client: &ClientWrapper, ids: &[Uuid]) -> Result<Vec<Uuid>> {
    let select = "SELECT ARRAY(SELECT id FROM p2e2.requests WHERE id = ANY($1) AND state IN ('done', 'not_found', 'cancelled'))";
    Ok(client.query_one(select, &[&ids]).await?.get(0))
}

/// When the oldest open request or hold was made.
pub async fn oldest_open(client: &ClientWrapper) -> Result<Option<Moment>> {
    let select = "SELECT filed_epoch, filed_position FROM p2e2.requests WHERE state IN ('pending', 'blocked', 'failed')
                  UNION ALL SELECT placed_epoch, placed_position FROM p2e2.holds WHERE released_at IS NULL ORDER BY 1, 2 LIMIT 1";
    let oldest = client.query_opt(select, &[]).await?;
    Ok(oldest.map(|row| moment(&row, "filed_epoch", "filed_position")))
}
