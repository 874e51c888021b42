//! Counts the requests in each state, in a time that does not grow with those that have ended.
//!
//! Once there are many, those that ended some minutes ago are counted now and then in the
//! background, and `status` adds only the rest.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use deadpool_postgres::ClientWrapper;
use jiff::Timestamp;

use super::status::Queue;
use crate::error::Result;
use crate::metrics::STATES;

/// Fewer are counted afresh each time, so that a deletion shows at once.
const MANY: i64 = 10_000;
const RECOUNT_AT_MOST_EVERY: Duration = Duration::from_secs(60);

/// The requests that ended before some time.
#[derive(Clone, Default)]
pub struct Settled {
    before: Timestamp,
    counts: BTreeMap<String, i64>,
    next_count: Option<Instant>,
}

impl Settled {
    pub fn is_stale(&self) -> bool {
        self.next_count.is_none_or(|next| Instant::now() >= next)
    }

    pub async fn count(client: &ClientWrapper) -> Self {
        let started = Instant::now();
        // No erasure is still to commit a minute after it has ended.
        let select = "SELECT state, count(*), now() - interval '1 min' FROM p2e2.requests
                      WHERE state IN ('done', 'not_found', 'cancelled') AND finished_at < now() - interval '1 min' GROUP BY 1";
        // Without these counts, `status` counts all of them itself.
        let rows = client.query(select, &[]).await.unwrap_or_default();
        let counts = BTreeMap::from_iter(rows.iter().map(|row| (row.get(0), row.get::<_, i64>(1))));
        let pause = (started.elapsed() * 1000).max(RECOUNT_AT_MOST_EVERY);
        let next_count = Some(Instant::now() + pause);
        match rows.first() {
            Some(row) if counts.values().sum::<i64>() > MANY => {
                Self { before: row.get(2), counts, next_count }
            }
            _ => Self { next_count, ..Self::default() },
        }
    }
}

pub struct Counted {
    pub queue: Queue,
    /// The open and recent requests alone are many, so counting should not be repeated soon.
    pub was_long: bool,
}

pub async fn count(client: &ClientWrapper, settled: &Settled) -> Result<Counted> {
    let select = "
        SELECT CASE WHEN state = 'pending' AND is_deferred THEN 'deferred' ELSE state END AS state, count(*) AS requests, min(deadline) AS deadline,
               count(awaiting_steps) AS awaiting
        FROM p2e2.requests WHERE state IN ('pending', 'blocked', 'failed') GROUP BY 1
        UNION ALL
        SELECT state, count(*), NULL, 0 FROM p2e2.requests WHERE state IN ('done', 'not_found', 'cancelled') AND finished_at >= $1 GROUP BY 1";
    let rows = client.query(select, &[&settled.before]).await?;
    let mut queue = Queue::default();
    let mut counted = 0;
    for state in STATES.into_iter().chain(["deferred"]) {
        let row = rows.iter().find(|row| row.get::<_, &str>("state") == state);
        let requests: i64 = row.map_or(0, |row| row.get("requests"));
        counted += requests;
        queue.counts.insert(state.to_owned(), requests + settled.counts.get(state).unwrap_or(&0));
        if state == "pending" {
            queue.next_deadline = row.map(|row| row.get("deadline"));
            queue
                .counts
                .insert("awaiting_approval".into(), row.map_or(0, |row| row.get("awaiting")));
        }
    }
    Ok(Counted { queue, was_long: counted > MANY })
}
