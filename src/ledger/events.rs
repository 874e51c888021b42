//! `p2e2.events`: the outbox.
//!
//! Only the connection that holds the leader's lock writes here, one transaction after another.
//! So `seq` rises in commit order, and a reader that follows it misses nothing.

use std::borrow::Cow;

use deadpool_postgres::ClientWrapper;
use foldhash::{HashMap, HashSet};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::{Value, json};
use tokio_postgres::types::Json;
use uuid::Uuid;

use super::{Location, Step, StepAction};
use crate::catalog::Model;
use crate::error::Result;
use crate::time::Period;

/// The events of one transaction. Those that differ only in their keys share a run.
#[derive(Default)]
pub struct NewEvents<'a> {
    runs: Vec<Run>,
    run_places: HashMap<Likeness<'a>, i32>,
    /// For each event, its run's place and its key, in the two arrays that PostgreSQL takes.
    places: Vec<i32>,
    keys: Vec<Option<Cow<'a, str>>>,
}

#[derive(Debug, Serialize)]
struct Run {
    place: i32,
    kind: &'static str,
    request_id: Option<Uuid>,
    payload: Value,
    has_bare_keys: bool,
}

#[derive(PartialEq, Eq, Hash)]
struct Likeness<'a> {
    request_id: Option<Uuid>,
    table: &'a str,
    column: Option<&'a str>,
    action: StepAction,
    rows: usize,
    has_bare_keys: bool,
}

impl<'a> NewEvents<'a> {
    pub fn add_step(&mut self, model: &Model, request_id: Option<Uuid>, step: &'a Step) {
        let Step { location, action, rows, .. } = step;
        let Location { table, key, column } = location;
        let has_bare_keys = key.len() == 1;
        let likeness = Likeness {
            request_id,
            table,
            column: column.as_deref(),
            action: *action,
            rows: *rows,
            has_bare_keys,
        };
        let place = *self.run_places.entry(likeness).or_insert_with(|| {
            let mut payload = json!({ "table": table, "column": column, "action": action });
            if *rows > 0 {
                payload["rows"] = json!(rows);
            }
            let place = self.runs.len() as i32;
            self.runs.push(Run {
                place,
                kind: kind_of(model, step),
                request_id,
                payload,
                has_bare_keys,
            });
            place
        });
        self.places.push(place);
        self.keys.push(Some(if has_bare_keys {
            (&key[0]).into()
        } else {
            json!(key).to_string().into()
        }));
    }

    pub fn add_blocked(&mut self, request_id: Uuid, reason: Option<&str>) {
        let place = self.runs.len() as i32;
        let payload = json!({ "reason": reason });
        let request_id = Some(request_id);
        self.runs.push(Run { place, kind: "blocked", request_id, payload, has_bare_keys: false });
        self.places.push(place);
        self.keys.push(None);
    }

    pub async fn append(&self, leader: &ClientWrapper) -> Result<()> {
        if self.places.is_empty() {
            return Ok(());
        }
        let append = leader.prepare_cached("SELECT p2e2.append_events($1, $2, $3)").await?;
        leader.execute(&append, &[&Json(&self.runs), &self.places, &self.keys]).await?;
        Ok(())
    }
}

fn kind_of(model: &Model, step: &Step) -> &'static str {
    if step.action != StepAction::Rebuild {
        "erased"
    } else if is_left_to_application(model, &step.location) {
        "rebuild_needed"
    } else {
        "rebuilt"
    }
}

/// Whether it is a derived cell that neither p2e2 nor PostgreSQL can compute.
fn is_left_to_application(model: &Model, location: &Location) -> bool {
    let tables = model.tables.iter().filter(|table| table.display == location.table);
    tables.flat_map(|table| &table.columns).any(|column| {
        Some(&column.display) == location.column.as_ref()
            && column.derived.is_some()
            && !column.is_generated()
            && column.compute().is_none()
    })
}

#[derive(Serialize)]
pub struct Event {
    /// The same however often it is delivered, and new where a restored database reuses `seq`.
    pub id: Uuid,
    pub database: String,
    pub seq: i64,
    pub kind: String,
    pub request_id: Option<Uuid>,
    pub payload: Value,
    pub created_at: Timestamp,
}

/// The events after `seq`, or with `None` those that have not been relayed.
pub async fn after(client: &ClientWrapper, seq: Option<i64>, limit: i64) -> Result<Vec<Event>> {
    let select = "SELECT md5(concat((SELECT installation FROM p2e2.meta), seq, created_at))::uuid,
                         current_database()::text, seq, kind, request_id, payload, created_at
                  FROM p2e2.events WHERE seq > coalesce($1, (SELECT relayed_seq FROM p2e2.meta)) ORDER BY seq LIMIT $2";
    let rows = client.query(&client.prepare_cached(select).await?, &[&seq, &limit]).await?;
    let event = |row: &tokio_postgres::Row| Event {
        id: row.get(0),
        database: row.get(1),
        seq: row.get(2),
        kind: row.get(3),
        request_id: row.get(4),
        payload: row.get(5),
        created_at: row.get(6),
    };
    Ok(rows.iter().map(event).collect())
}

/// What requests that ended after `time` have erased in these rows.
pub async fn erased_since(
    client: &ClientWrapper,
    time: Timestamp,
    rows: &[Location],
) -> Result<HashSet<Location>> {
    // Events are in order of time, and no erasure runs for an hour. Where there are runs, they
    // narrow that down, since none of a run's events comes before its id.
    let select = "
        SELECT payload FROM p2e2.events JOIN p2e2.requests ON id = request_id
        WHERE events.seq >= CASE WHEN EXISTS (SELECT FROM p2e2.event_runs)
              THEN (SELECT min(run.id) FROM p2e2.event_runs run JOIN p2e2.requests ON requests.id = request_id
                    WHERE finished_at > $1::timestamptz AND run.id > coalesce((
                        SELECT id FROM p2e2.event_runs WHERE created_at < $1::timestamptz - interval '1 h' ORDER BY id DESC LIMIT 1), 0))
              ELSE coalesce((SELECT seq FROM p2e2.events WHERE created_at < $1::timestamptz - interval '1 h' ORDER BY seq DESC LIMIT 1), 0) END
          AND kind = 'erased' AND payload->>'action' <> 'redact' AND finished_at > $1
          AND payload - 'column' - 'action' IN (SELECT wanted - 'column' FROM jsonb_array_elements($2) wanted)";
    let found = client.query(select, &[&time, &Json(rows)]).await?;
    found.iter().map(|row| Ok(row.try_get::<_, Json<Location>>(0)?.0)).collect()
}

pub async fn mark_relayed(client: &ClientWrapper, seq: i64) -> Result<()> {
    client.execute("UPDATE p2e2.meta SET relayed_seq = greatest(relayed_seq, $1)", &[&seq]).await?;
    Ok(())
}

/// Deletes some events that are older than `retain` and, if they are `relayed`, have been.
pub async fn prune(client: &ClientWrapper, retain: Period, relayed: bool) -> Result<()> {
    let delete = "DELETE FROM p2e2.events WHERE seq = ANY(ARRAY(
                      SELECT seq FROM (SELECT seq, created_at FROM p2e2.events ORDER BY seq LIMIT $3) oldest
                      WHERE created_at < now() - $1::text::interval AND (NOT $2 OR seq <= (SELECT relayed_seq FROM p2e2.meta))))";
    // Look at the very oldest first, as there is usually nothing to do.
    if client.execute(delete, &[&retain.interval(), &relayed, &1i64]).await? > 0 {
        client.execute(delete, &[&retain.interval(), &relayed, &50_000i64]).await?;
    }
    let unused = "WITH oldest AS (SELECT coalesce(min(seq), 9223372036854775807) AS seq FROM p2e2.event_keys)
                  DELETE FROM p2e2.event_runs WHERE id = ANY(ARRAY(
                      SELECT id FROM p2e2.event_runs WHERE id < (TABLE oldest) AND last_seq < (TABLE oldest) ORDER BY id LIMIT 50000))";
    client.execute(&client.prepare_cached(unused).await?, &[]).await?;
    Ok(())
}
