//! Open requests as the planner sees them, and what is kept of them while they wait.

use deadpool_postgres::ClientWrapper;
use foldhash::HashSet;
use tokio_postgres::Row;
use tokio_postgres::types::Json;
use uuid::Uuid;

use super::{FILING, RETENTION, filing, json, variant};
use crate::catalog::{Model, Table};
use crate::error::Result;
use crate::ids::Oid;
use crate::ledger::origins::{self, Origin};
use crate::ledger::{Filing, Missing, Removed, State, Target, moment};
use crate::plan::{Reach, Solver};
use crate::stamp::Moment;

/// What the planner needs to know of a request.
#[derive(Clone, Debug, Default)]
pub struct Job {
    pub targets: Vec<Target>,
    /// What had no row when the request was made, if that is known.
    pub missing: Option<Vec<Missing>>,
    pub solver: Option<Solver>,
    pub reach: Reach,
    /// Values that are gone already, and whose dependents must follow.
    pub removed: Option<Removed>,
    /// For targets that have no stamps yet, since this very transaction wrote them.
    pub horizon: Option<Moment>,
    /// `None` for a plan alone.
    pub filed: Option<Filed>,
}

impl Job {
    /// One that is stored only when it is done.
    pub fn unstored(targets: Vec<Target>, filing: Filing) -> Self {
        let filed = Filed {
            id: Uuid::new_v4(),
            is_stored: false,
            moment: Moment::BEGINNING,
            state: State::Pending,
            reason: None,
            attempts: 0,
            plan_digest: None,
            approved_reach: Vec::new(),
            awaiting_reach: Vec::new(),
            noted: None,
            filer_wrote: false,
            origins: Vec::new(),
            own_targets: targets.len(),
            lost: None,
            filing,
        };
        Self { targets, filed: Some(filed), ..Self::default() }
    }

    /// Many expiries as one request. Its targets are the steps that have no `because`.
    pub fn is_round(&self) -> bool {
        self.targets.len() > 1 && self.is_expiry()
    }

    pub fn is_expiry(&self) -> bool {
        self.filed.as_ref().is_some_and(|filed| filed.filing.source == RETENTION)
    }

    /// Whether it is a round of whole rows that all [stand alone](Model::stands_alone).
    pub fn stands_alone(&self, model: &Model) -> bool {
        if !self.is_round() || self.targets.iter().any(|target| !target.row) {
            return false;
        }
        let names = HashSet::from_iter(self.targets.iter().map(|target| &target.table));
        names.into_iter().all(|name| {
            let table = model.tables.position(|table| table.display == *name);
            table.is_some_and(|table| model.stands_alone(table))
        })
    }

    /// The request, if it has been in the queue. Only then can its rows have changed meanwhile.
    pub fn queued(&self) -> Option<&Filed> {
        self.filed.as_ref().filter(|filed| filed.is_stored)
    }

    /// Nil for a plan alone.
    pub fn id(&self) -> Uuid {
        self.filed.as_ref().map(|filed| filed.id).unwrap_or_default()
    }

    /// A key that had no row then means none, whichever row takes it later.
    pub fn targets_with_rows(&self) -> impl Iterator<Item = &Target> {
        let missing: HashSet<&Target> =
            self.missing.iter().flatten().map(|missing| &missing.target).collect();
        self.targets.iter().filter(move |target| !missing.contains(target))
    }
}

#[derive(Clone, Debug)]
pub struct Filed {
    pub id: Uuid,
    pub is_stored: bool,
    pub moment: Moment,
    pub state: State,
    pub reason: Option<String>,
    pub attempts: i32,
    pub plan_digest: Option<String>,
    /// The tables and columns that approvers have seen in its plan.
    pub approved_reach: Vec<String>,
    /// Those that the next approval would cover in any case.
    pub awaiting_reach: Vec<String>,
    /// What its targets owned and were tied to while it waited.
    pub noted: Option<Removed>,
    /// The transaction that filed it had already written its row.
    pub filer_wrote: bool,
    /// Empty if they are not known.
    pub origins: Vec<Origin>,
    /// How many of the job's targets are stored. The rest lie in columns that had their names.
    pub own_targets: usize,
    /// Why a row that it means cannot be found.
    pub lost: Option<String>,
    pub filing: Filing,
}

const JOB: &str = "id, state, reason, attempts, targets, solver, ignore_age, plan_digest, removed, missing, noted, lost, filer_wrote, filed_epoch, filed_position,
                   coalesce(approved_reach, '{}') AS approved_reach, coalesce(awaiting_reach, '{}') AS awaiting_reach,
                   CASE WHEN (origins->'home')::int8 = tableoid::int8 THEN origins END AS origins";

#[derive(Default, serde::Deserialize)]
struct Origins {
    names: Vec<Origin>,
    /// Columns that have handed their names to copies of themselves.
    #[serde(default)]
    retired: Vec<Origin>,
}

/// Under the names that `model` has for its targets.
fn job(row: &Row, model: &Model) -> Result<Job> {
    let Origins { names: origins, retired } = json(row, "origins")?.unwrap_or_default();
    let mut targets: Vec<Target> = json(row, "targets")?.unwrap_or_default();
    let mut missing: Option<Vec<Missing>> = json(row, "missing")?;
    let without_rows = missing.iter_mut().flatten().map(|missing| &mut missing.target);
    for target in targets.iter_mut().chain(without_rows) {
        origins::rename(&origins, model, target);
    }
    let own_targets = targets.len();
    for place in 0..own_targets {
        targets.extend(origins::retired_cells(&retired, model, &targets[place]));
    }
    Ok(Job {
        targets,
        missing,
        solver: variant(row, "solver")?,
        reach: Reach { history: row.get("history"), ignore_age: row.get("ignore_age") },
        removed: json(row, "removed")?,
        horizon: None,
        filed: Some(Filed {
            id: row.get("id"),
            is_stored: true,
            moment: moment(row, "filed_epoch", "filed_position"),
            state: variant(row, "state")?,
            reason: row.get("reason"),
            attempts: row.get("attempts"),
            plan_digest: row.get("plan_digest"),
            approved_reach: row.get("approved_reach"),
            awaiting_reach: row.get("awaiting_reach"),
            noted: json(row, "noted")?,
            filer_wrote: row.get("filer_wrote"),
            origins,
            own_targets,
            lost: row.get("lost"),
            filing: filing(row)?,
        }),
    })
}

/// Locks those of the requests that have not ended meanwhile.
pub async fn claim(client: &ClientWrapper, model: &Model, ids: &[Uuid]) -> Result<Vec<Job>> {
    let select = format!(
        "SELECT {JOB}, {FILING} FROM p2e2.requests WHERE id = ANY($1) AND (state = 'pending' AND awaiting_steps IS NULL OR retry_at IS NOT NULL) ORDER BY seq FOR NO KEY UPDATE"
    );
    client
        .query(&client.prepare_cached(&select).await?, &[&ids])
        .await?
        .iter()
        .map(|row| job(row, model))
        .collect()
}

/// Pending requests that are waiting for their time, or just the one with `id`.
pub async fn waiting(
    client: &ClientWrapper,
    model: &Model,
    id: Option<Uuid>,
    limit: usize,
) -> Result<Vec<Job>> {
    let select = format!(
        "SELECT {JOB}, {FILING} FROM p2e2.requests
         WHERE state = 'pending' AND awaiting_steps IS NULL AND (NOT urgent OR not_before > now() OR attempts > 0) AND {} ORDER BY deadline LIMIT $2",
        if id.is_some() { "id = $1" } else { "$1::uuid IS NULL AND NOT is_deferred" }
    );
    client
        .query(&client.prepare_cached(&select).await?, &[&id, &(limit as i64)])
        .await?
        .iter()
        .map(|row| job(row, model))
        .collect()
}

/// Users' open requests whose targets have no note yet, the newest first.
pub async fn unnoted(client: &ClientWrapper, limit: usize) -> Result<Vec<Uuid>> {
    let select = format!(
        "SELECT id FROM p2e2.requests WHERE noted IS NULL AND {OPEN_AND_OF_USERS} ORDER BY seq DESC LIMIT $1"
    );
    let rows = client.query(&client.prepare_cached(&select).await?, &[&(limit as i64)]).await?;
    Ok(rows.iter().map(|row| row.get(0)).collect())
}

pub async fn open_of_users(client: &ClientWrapper) -> Result<Vec<Uuid>> {
    let select = format!("SELECT id FROM p2e2.requests WHERE {OPEN_AND_OF_USERS} ORDER BY seq");
    Ok(client.query(&select, &[]).await?.iter().map(|row| row.get(0)).collect())
}

/// As the index of format 2 has it.
const OPEN_AND_OF_USERS: &str =
    "state IN ('pending', 'blocked', 'failed') AND source IN ('http', 'sql', 'kafka')";

/// The open requests that name rows which must be found again after a migration.
const OPEN_WITH_ROWS: &str = "state IN ('pending', 'blocked', 'failed') AND (source IN ('http', 'sql', 'kafka') OR is_deferred)";

/// Those of them that may be about this table.
pub async fn open_with_rows(
    client: &ClientWrapper,
    table: &Table,
    former: Oid,
) -> Result<Vec<Uuid>> {
    let select = format!(
        "SELECT id FROM p2e2.requests WHERE {OPEN_WITH_ROWS} AND (NOT is_deferred OR EXISTS (
             SELECT FROM jsonb_to_recordset(origins->'names') name(\"table\" text, oid oid) WHERE name.table = $1 OR name.oid = ANY($2)))
         ORDER BY seq"
    );
    let rows = client.query(&select, &[&table.display, &&[table.oid, former][..]]).await?;
    Ok(rows.iter().map(|row| row.get(0)).collect())
}

/// The request, unless it has ended.
pub async fn open_job(client: &ClientWrapper, model: &Model, id: Uuid) -> Result<Option<Job>> {
    let select =
        format!("SELECT {JOB}, {FILING} FROM p2e2.requests WHERE id = $1 AND {OPEN_WITH_ROWS}");
    client
        .query_opt(&client.prepare_cached(&select).await?, &[&id])
        .await?
        .as_ref()
        .map(|row| job(row, model))
        .transpose()
}

/// Passes over a request that is running.
pub async fn note(client: &ClientWrapper, id: Uuid, noted: &Removed) -> Result<()> {
    let update = format!(
        "UPDATE p2e2.requests SET noted = $2 WHERE id = (
             SELECT id FROM p2e2.requests WHERE id = $1 AND noted IS NULL AND {OPEN_AND_OF_USERS} FOR NO KEY UPDATE SKIP LOCKED)"
    );
    client.execute(&client.prepare_cached(&update).await?, &[&id, &Json(noted)]).await?;
    Ok(())
}

/// Blocks the request at once, and for good.
pub async fn mark_lost(client: &ClientWrapper, id: Uuid, why: &str) -> Result<()> {
    let update = format!(
        "UPDATE p2e2.requests SET lost = $2, reason = $2, state = 'blocked', result = NULL, awaiting_steps = NULL WHERE id = $1 AND {OPEN_WITH_ROWS}"
    );
    client.execute(&update, &[&id, &why]).await?;
    Ok(())
}

/// A request's targets after a migration. Their names mean what they do now.
pub struct Retargeted {
    pub targets: Vec<Target>,
    pub noted: Option<Removed>,
    pub retired: Vec<Origin>,
}

pub async fn retarget(client: &ClientWrapper, job: &Job, new: &Retargeted) -> Result<()> {
    let update = format!(
        "UPDATE p2e2.requests SET targets = $2, missing = $3, noted = $4,
                origins = p2e2.origins($2) || jsonb_build_object('retired', coalesce(origins->'retired', '[]') || $5)
         WHERE id = $1 AND {OPEN_WITH_ROWS}"
    );
    let missing = job.missing.as_ref().map(Json);
    let noted = new.noted.as_ref().map(Json);
    client
        .execute(&update, &[&job.id(), &Json(&new.targets), &missing, &noted, &Json(&new.retired)])
        .await?;
    Ok(())
}
