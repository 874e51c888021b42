//! Requests that wait for a second person.
//!
//! An approval covers the tables and columns that the plan reached when the request began to wait.
//! One that names the present plan by its digest covers that plan's too.

use std::collections::BTreeSet;

use deadpool_postgres::ClientWrapper;
use foldhash::HashMap;
use tokio_postgres::Transaction;
use tokio_postgres::types::Json;
use uuid::Uuid;

use super::{Filed, get};
use crate::config::FULL_TOKEN;
use crate::error::{Kind, Result};
use crate::ledger::{Answer, Location, Verdict, name_of};

/// Of each table's rows or column's cells. More would not be read, and might not fit.
const STEPS_STORED: usize = 2000;
const UNSEEN_NAMED: usize = 5;

/// A plan that may not run yet.
pub struct Unapproved {
    request: Uuid,
    plan: Verdict,
    steps: u64,
    reach: BTreeSet<String>,
    pub reason: String,
}

/// A column, or a table of which whole rows go.
fn reach_of(Location { table, column, .. }: &Location) -> String {
    column.as_ref().map_or_else(|| table.clone(), |column| format!("{table}.{column}"))
}

pub fn reach(plan: &Verdict) -> BTreeSet<String> {
    let deferred = plan.deferred.iter().map(|deferred| &deferred.location);
    plan.steps.iter().map(|step| &step.location).chain(deferred).map(reach_of).collect()
}

impl Unapproved {
    /// What is deferred counts, since its follow-up will ask nobody. So does each row of a table
    /// without a key.
    pub fn of(filed: &Filed, plan: &Verdict, approve_above: Option<u64>) -> Option<Self> {
        let limit = approve_above.filter(|_| filed.filing.is_from_a_user())?;
        let steps =
            plan.steps.iter().map(|step| step.rows.max(1)).sum::<usize>() + plan.deferred.len();
        let steps = steps as u64;
        if steps <= limit {
            return None;
        }
        let reach = reach(plan);
        let unseen = reach.iter().filter(|place| !filed.approved_reach.contains(place));
        let unseen = Vec::from_iter(unseen.take(UNSEEN_NAMED).map(String::as_str));
        let reason = match &filed.filing.approved_by {
            _ if unseen.is_empty() => return None,
            Some(approver) => format!(
                "waiting for approval again: its plan has come to reach {}, which {approver} did not see",
                unseen.join(", ")
            ),
            None => format!(
                "waiting for approval: its plan has {steps} steps, and approve_above is {limit}"
            ),
        };
        Some(Self { request: filed.id, plan: shortened(plan), steps, reach, reason })
    }

    /// Leaves it waiting, unless it has ended meanwhile. An earlier approver is not named for this plan.
    pub async fn store(&self, client: &ClientWrapper) -> Result<()> {
        let update = "UPDATE p2e2.requests SET state = 'pending', awaiting_steps = $2, awaiting_reach = coalesce(awaiting_reach, $3), result = $4, reason = $5,
                             approved_by = NULL, approved_at = NULL, is_screened = true, retry_at = NULL, finished_at = NULL
                      WHERE id = $1 AND (state = 'pending' OR retry_at IS NOT NULL)";
        let reach = Vec::from_iter(&self.reach);
        let steps = self.steps.cast_signed();
        if client
            .execute(update, &[&self.request, &steps, &reach, &Json(&self.plan), &self.reason])
            .await?
            > 0
        {
            tracing::info!(request_id = %self.request, "{}", self.reason);
        }
        Ok(())
    }
}

fn shortened(plan: &Verdict) -> Verdict {
    let mut shortened = plan.without_steps();
    let mut counts = HashMap::<(&str, Option<&str>), usize>::default();
    for step in &plan.steps {
        let count =
            counts.entry((&step.location.table, step.location.column.as_deref())).or_default();
        *count += 1;
        if *count <= STEPS_STORED {
            shortened.steps.push(step.clone());
        }
    }
    if shortened.steps.len() < plan.steps.len() {
        let all = plan.steps.len();
        shortened.warnings.push(format!(
            "the plan has {all} steps, and only {STEPS_STORED} of each table and column are listed"
        ));
    }
    shortened
}

/// Requests that will not run soon, and whose plans have not been looked at.
pub async fn unscreened(client: &ClientWrapper) -> Result<Vec<Uuid>> {
    let select = "SELECT ARRAY(SELECT id FROM p2e2.requests
                               WHERE state = 'pending' AND NOT is_deferred AND NOT is_screened AND source IN ('http', 'sql', 'kafka')
                                 AND deadline > now() + interval '1 s' ORDER BY seq LIMIT 100)";
    Ok(client.query_one(&client.prepare_cached(select).await?, &[]).await?.get(0))
}

pub async fn mark_screened(client: &ClientWrapper, id: Uuid) -> Result<()> {
    client.execute("UPDATE p2e2.requests SET is_screened = true WHERE id = $1", &[&id]).await?;
    Ok(())
}

/// Lets those run that no longer need an approval.
pub async fn release_up_to(
    transaction: &Transaction<'_>,
    approve_above: Option<u64>,
) -> Result<()> {
    let update = "UPDATE p2e2.requests SET awaiting_steps = NULL, awaiting_reach = NULL, result = NULL, reason = NULL
                  WHERE state = 'pending' AND NOT is_deferred AND awaiting_steps <= $1";
    transaction.execute(update, &[&approve_above.map_or(i64::MAX, u64::cast_signed)]).await?;
    Ok(())
}

pub fn require_another_person(answer: &Answer, by: &str) -> Result<()> {
    if let Some(filing) = &answer.filing {
        // Where no one person signed in, the caller's word is all there is to go by.
        let is_personal = filing.signed_in_as.as_ref().is_some_and(|name| name != FULL_TOKEN)
            && filing.source != "sql";
        let claimed = (!is_personal).then_some(&filing.requested_by);
        if filing
            .signed_in_as
            .iter()
            .chain(claimed)
            .any(|name| name.trim().eq_ignore_ascii_case(by))
        {
            return Err(
                Kind::Forbidden.error("this is your own request; someone else must approve it")
            );
        }
    }
    Ok(())
}

/// `seen` is a plan that the approver has named.
pub async fn approve(
    client: &ClientWrapper,
    id: Uuid,
    by: &str,
    seen: Option<&Verdict>,
) -> Result<Answer> {
    let update = "UPDATE p2e2.requests SET approved_by = $2, approved_at = now(), approved_reach = approved_reach || awaiting_reach || $3::text[],
                         awaiting_steps = NULL, awaiting_reach = NULL, result = NULL, reason = NULL
                  WHERE id = $1 AND state = 'pending' AND awaiting_steps IS NOT NULL";
    let seen = Vec::from_iter(seen.map(reach).unwrap_or_default());
    let is_approved = client.execute(update, &[&id, &by, &seen]).await? > 0;
    let answer = get(client, id).await?;
    if is_approved {
        tracing::info!(request_id = %id, "approved by {by}");
        return Ok(answer);
    }
    let state = name_of(answer.verdict.state);
    Err(Kind::Conflict.error(format!("request {id} is {state}, and awaits no approval")))
}
