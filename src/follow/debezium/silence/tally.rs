//! Holds the writes that PostgreSQL has counted against the messages that have come.
//!
//! The counts are late and include what was rolled back, so they only say where to look.

use std::time::{Duration, Instant};

use deadpool_postgres::ClientWrapper;
use foldhash::HashMap;

use super::search::Leaf;
use crate::catalog::Model;
use crate::error::Result;
use crate::ids::Oid;

/// An idle session reports its counts within ten seconds.
const COUNTS_ARRIVE: Duration = Duration::from_secs(15);

/// What has been counted for a table or partition since the last look.
#[derive(Clone, Copy, PartialEq)]
pub enum Writes {
    None,
    /// Messages have come for them, or they were rolled back.
    Explained,
    Unexplained,
}

#[derive(Default)]
pub struct Tally {
    counts: HashMap<Oid, Counts>,
    /// By the table or partition that they named.
    messages: HashMap<Oid, Messages>,
}

#[derive(Clone, Copy)]
struct Counts {
    attempted: i64,
    /// `ANALYZE` sets this back to zero.
    committed: i64,
}

/// Those whose writes have not been counted yet.
struct Messages {
    count: i64,
    last: Instant,
}

impl Tally {
    pub fn add_message(&mut self, named: Oid) {
        let last = Instant::now();
        let messages = self.messages.entry(named).or_insert(Messages { count: 0, last });
        *messages = Messages { count: messages.count + 1, last };
    }

    pub async fn count<'a>(
        &mut self,
        client: &ClientWrapper,
        model: &'a Model,
    ) -> Result<Vec<(Leaf<'a>, Writes)>> {
        let select = "
            SELECT pg_stat_get_tuples_inserted(oid) + pg_stat_get_tuples_updated(oid) + pg_stat_get_tuples_deleted(oid),
                   pg_stat_get_mod_since_analyze(oid)
            FROM unnest($1::oid[]) WITH ORDINALITY leaf(oid, place) ORDER BY place";
        let leaves = Vec::from_iter(model.followed().flat_map(Leaf::all_of));
        let oids = Vec::from_iter(leaves.iter().map(|leaf| leaf.oid));
        let rows = client.query(&client.prepare_cached(select).await?, &[&oids]).await?;

        let earlier = std::mem::take(&mut self.counts);
        let mut found = Vec::new();
        for (leaf, row) in leaves.into_iter().zip(rows) {
            let now = Counts { attempted: row.get(0), committed: row.get(1) };
            self.counts.insert(leaf.oid, now);
            let before = earlier.get(&leaf.oid).copied().unwrap_or(now);
            found.push((leaf, self.explain(leaf, before, now)));
        }
        // What is left over by now was a redelivery, or was counted before the first look.
        self.messages
            .retain(|_, messages| !earlier.is_empty() && messages.last.elapsed() < COUNTS_ARRIVE);
        Ok(found)
    }

    fn explain(&mut self, leaf: Leaf, before: Counts, now: Counts) -> Writes {
        let mut writes = now.attempted - before.attempted;
        if writes <= 0 {
            return Writes::None;
        }
        for named in [leaf.oid, leaf.table.oid] {
            if let Some(messages) = self.messages.get_mut(&named) {
                let explained = writes.min(messages.count);
                messages.count -= explained;
                writes -= explained;
            }
        }
        let has_commits = now.committed != before.committed;
        if writes > 0 && has_commits { Writes::Unexplained } else { Writes::Explained }
    }
}
