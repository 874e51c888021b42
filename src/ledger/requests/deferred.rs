//! The follow-ups that take what the law keeps for a time.
//!
//! One waits for the first of its targets' times. It then takes what is due, and defers the rest
//! to another.

use deadpool_postgres::ClientWrapper;
use foldhash::HashSet;
use jiff::Timestamp;
use serde::Serialize;
use tokio_postgres::types::Json;
use uuid::Uuid;

use super::{Ending, RETENTION};
use crate::error::Result;
use crate::ledger::{Postponement, Removed, RemovedLink, State, Target};
use crate::stamp::Moment;

#[derive(Debug, Serialize)]
struct FollowUp {
    after: Uuid,
    targets: Vec<Target>,
    removed: Option<Removed>,
    due: Timestamp,
}

fn follow_up(after: Uuid, parts: &[Postponement], position: Moment) -> Option<FollowUp> {
    let due = parts.iter().map(|part| part.due).min()?;
    let mut listed = HashSet::default();
    let targets = parts.iter().flat_map(|part| &part.targets);
    let targets = targets.filter(|target| listed.insert(*target)).cloned().collect();
    let mut links: Vec<RemovedLink> = parts.iter().flat_map(|part| part.links.clone()).collect();
    links.sort();
    links.dedup();
    let removed =
        (!links.is_empty()).then(|| Removed { links, read_at: position, ..Removed::default() });
    Some(FollowUp { after, targets, removed, due })
}

/// Files one for each target that has deferred something, unless the same is waiting already.
pub async fn file_deferred(
    client: &ClientWrapper,
    endings: &[Ending<'_>],
    position: Moment,
) -> Result<()> {
    let mut follow_ups = Vec::new();
    for Ending { filed, verdict, .. } in endings.iter().filter(|it| it.verdict.state == State::Done)
    {
        // All the targets of any other request come from one person.
        let is_of_many = filed.filing.is_from_a_user() || filed.filing.source == RETENTION;
        let together = if is_of_many { 1 } else { usize::MAX };
        let groups = verdict.postponements.chunks(together);
        follow_ups.extend(groups.filter_map(|parts| follow_up(filed.id, parts, position)));
    }
    if follow_ups.is_empty() {
        return Ok(());
    }
    let insert = "
        INSERT INTO p2e2.requests (source, requested_by, follows, is_deferred, targets, removed, origins, solver, ignore_age, history,
                                   urgent, filed_epoch, not_before, deadline)
        SELECT 'follow_up', 'follow-up of ' || coalesce(first.follows, first.id), coalesce(first.follows, first.id), true,
               new.targets, new.removed, p2e2.origins(new.targets), first.solver, first.ignore_age, first.history,
               true, (SELECT epoch FROM p2e2.meta), new.due, new.due
        FROM jsonb_to_recordset($1) new(after uuid, targets jsonb, removed jsonb, due timestamptz) JOIN p2e2.requests first ON first.id = new.after
        WHERE NOT EXISTS (SELECT FROM p2e2.requests old
                          WHERE old.state = 'pending' AND old.is_deferred AND old.targets = new.targets
                            AND old.removed->'links' IS NOT DISTINCT FROM new.removed->'links'
                            AND old.not_before > now() AND old.not_before <= new.due
                            AND (old.ignore_age, old.history) IS NOT DISTINCT FROM (first.ignore_age, first.history))";
    client.execute(&client.prepare_cached(insert).await?, &[&Json(follow_ups)]).await?;
    Ok(())
}
