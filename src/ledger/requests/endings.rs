//! Records how requests have come out, and clears out those that ended long ago.

use deadpool_postgres::ClientWrapper;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio_postgres::types::Json;
use uuid::Uuid;

use super::{Filed, Job};
use crate::error::Result;
use crate::ids::Oid;
use crate::ledger::{State, Stay, Target, Verdict, name_of};
use crate::time::Period;

/// More steps than these are stored once, in the receipt.
const MOST_STEPS_IN_ROW: usize = 1000;
/// How many of a round's targets its row lists.
const TARGETS_OF_ROUND: usize = 10;

/// How one request came out.
pub struct Ending<'a> {
    pub job: &'a Job,
    pub filed: &'a Filed,
    pub verdict: &'a Verdict,
    /// The tables and views in which it leaves residue. Empty unless it is done.
    pub relations: Vec<Oid>,
}

/// What one step lists as staying, which a receipt leaves out.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct StepStays {
    pub place: usize,
    pub stays: Vec<Stay>,
}

impl Ending<'_> {
    /// A blocked request is planned again and again, and mostly with the same result.
    pub fn is_news(&self) -> bool {
        self.filed.state != self.verdict.state || self.filed.reason != self.verdict.reason
    }

    fn stored(&self) -> StoredResult {
        let Verdict { steps, state, .. } = self.verdict;
        if *state != State::Done || !self.job.is_round() && steps.len() <= MOST_STEPS_IN_ROW {
            return StoredResult { result: Json(self.verdict.clone()), stays: None };
        }
        let with_stays = steps.iter().enumerate().filter(|(_, step)| !step.stays.is_empty());
        let stays = with_stays.map(|(place, step)| StepStays { place, stays: step.stays.clone() });
        let mut result = self.verdict.without_steps();
        if self.job.is_round() {
            // Such an expiry had gone already, and nobody had asked for it.
            result.missing.clear();
            let targets = steps.iter().filter(|step| step.because.is_none()).count();
            result.more_targets = targets.saturating_sub(TARGETS_OF_ROUND);
        }
        StoredResult { result: Json(result), stays: Some(Json(stays.collect())) }
    }
}

struct StoredResult {
    result: Json<Verdict>,
    /// Set if the steps are left to the receipt.
    stays: Option<Json<Vec<StepStays>>>,
}

/// Records how each stored request ended. The daemon's own requests are tried again later, since
/// nobody else would.
pub async fn finish(client: &ClientWrapper, endings: &[Ending<'_>]) -> Result<()> {
    let update = "
        UPDATE p2e2.requests SET state = ended.result->>'state', reason = ended.result->>'reason', result = ended.result, stays = ended.stays,
               relations = ended.relations::oid[], finished_position = pg_current_wal_insert_lsn() - '0/0',
               attempts = attempts + 1, noted = CASE WHEN ended.result->>'state' IN ('blocked', 'failed') THEN noted END,
               finished_at = CASE WHEN ended.result->>'state' <> 'blocked' THEN clock_timestamp() END,
               retry_at = CASE WHEN source IN ('retention', 'application', 'follow_up') AND ended.result->>'state' IN ('blocked', 'failed')
                               THEN now() + least(interval '5 s' * 2 ^ least(attempts, 20), interval '1 h') END
        FROM unnest($1::uuid[], $2::jsonb[], $3::jsonb[], $4::text[]) ended(id, result, stays, relations)
        WHERE requests.id = ended.id AND requests.id = ANY($1)";
    let mut ids: Vec<Uuid> = Vec::new();
    let mut results = Vec::new();
    let mut all_stays = Vec::new();
    // An array of arrays cannot be ragged, so each travels as text.
    let mut relations = Vec::new();
    for ending in endings.iter().filter(|ending| ending.filed.is_stored) {
        let StoredResult { result, stays } = ending.stored();
        ids.push(ending.filed.id);
        results.push(result);
        all_stays.push(stays);
        let oids = Vec::from_iter(ending.relations.iter().map(Oid::to_string));
        relations.push(format!("{{{}}}", oids.join(",")));
    }
    if !ids.is_empty() {
        client
            .execute(
                &client.prepare_cached(update).await?,
                &[&ids, &results, &all_stays, &relations],
            )
            .await?;
    }
    Ok(())
}

/// Stores the request that ran without being filed first, if there is one. Returns when it ended.
pub async fn store_finished(
    client: &ClientWrapper,
    endings: &[Ending<'_>],
) -> Result<Option<Timestamp>> {
    let Some(ending) = endings.iter().find(|ending| !ending.filed.is_stored) else {
        return Ok(None);
    };
    let insert = "
        INSERT INTO p2e2.requests (id, state, source, requested_by, idempotency_key, targets, missing, solver, ignore_age, history, plan_digest,
                                   filed_epoch, created_at, not_before, deadline, result, stays, relations, signed_in_as, urgent, attempts, finished_at, finished_position)
        VALUES ($1, 'done', $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $12, $13, $14, $15, $16, $17, true, 1, greatest(clock_timestamp(), $12),
                pg_current_wal_insert_lsn() - '0/0')
        RETURNING finished_at";
    let Ending { job, filed, verdict, relations } = ending;
    let filing = &filed.filing;
    let targets: Vec<Target> = if job.is_round() {
        Target::all_of(&verdict.steps).take(TARGETS_OF_ROUND).collect()
    } else {
        job.targets.clone()
    };
    let StoredResult { result, stays } = ending.stored();
    let row = client
        .query_one(
            &client.prepare_cached(insert).await?,
            &[
                &filed.id,
                &filing.source,
                &filing.requested_by,
                &filing.idempotency_key,
                &Json(targets),
                &job.missing.as_ref().map(Json),
                &job.solver.map(name_of),
                &job.reach.ignore_age,
                &job.reach.history,
                &filed.plan_digest,
                &filed.moment.epoch.cast_signed(),
                &filing.created_at,
                &filing.deadline,
                &result,
                &stays,
                relations,
                &filing.signed_in_as,
            ],
        )
        .await?;
    Ok(Some(row.try_get(0)?))
}

/// Deletes some requests that ended longer than `retain` ago. Their receipts stay.
pub async fn prune(client: &ClientWrapper, retain: Period) -> Result<u64> {
    let delete = "DELETE FROM p2e2.requests WHERE id = ANY(ARRAY(
                      SELECT id FROM p2e2.requests WHERE state IN ('done', 'not_found', 'cancelled') AND finished_at < now() - $1::text::interval
                      ORDER BY finished_at LIMIT 2000))";
    Ok(client.execute(&client.prepare_cached(delete).await?, &[&retain.interval()]).await?)
}
