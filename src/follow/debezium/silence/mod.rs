//! Notices a followed table, or a partition of one, that changes while no topic carries it.
//!
//! A slot and watermarks show that all messages have been read, not that there was a message for
//! each change. So before a milestone counts, silent tables are searched for a row that was written
//! since, and that the index does not know. Its message may be on its way, so the milestone is
//! withheld until that comes. If a later milestone is met first, it never will.
//!
//! A search reads only the end of a table, where new rows go. All of it is read only once
//! PostgreSQL has counted writes for which no message has come.

mod search;
mod tally;

use std::time::{Duration, Instant};

use deadpool_postgres::ClientWrapper;
use foldhash::HashSet;
use p2e2_kafka::debezium::{Event, Operation};
use search::{Depth, Leaf};
use tally::{Tally, Writes};

use super::super::Follower;
use super::super::handle::commit_barrier;
use super::gaps::Gaps;
use crate::catalog::Table;
use crate::error::{Kind, Result};
use crate::ids::Oid;
use crate::index::{Finding, Silence};

/// While nobody waits for the index.
const SEARCH_EVERY: Duration = Duration::from_secs(5);
/// PostgreSQL's counts can be seconds late, so for a request this many others are searched too.
const UNCOUNTED_LEAVES: usize = 32;
/// A row's transaction id can be compared only with those within two billion of it.
const MAX_XID_AGE: i64 = 1_000_000_000;

#[derive(Default)]
pub struct Listener {
    tally: Tally,
    /// The tables and partitions that messages have named since silences were last timed.
    heard: HashSet<Oid>,
    last_search: Option<Instant>,
    /// A milestone that counts once nothing is found changed.
    withheld: Option<u64>,
}

impl Follower {
    fn silence_of(&mut self, leaf: Leaf) -> &mut Silence {
        self.writer.checkpoint.topics.silences.entry(leaf.oid).or_default()
    }

    fn findings(&self) -> impl Iterator<Item = Finding> {
        self.writer.checkpoint.topics.silences.values().map(|silence| silence.finding)
    }

    /// Whether a message is awaited, which a later milestone will settle.
    pub(super) fn awaits_message(&self) -> bool {
        self.findings().any(|finding| !matches!(finding, Finding::Unchanged | Finding::Missed))
    }

    /// The tables and partitions that have changed without a message.
    pub(super) fn uncarried_tables(&self) -> Vec<String> {
        let silences = &self.writer.checkpoint.topics.silences;
        let is_missed = |leaf: &Leaf| {
            silences.get(&leaf.oid).is_some_and(|silence| silence.finding == Finding::Missed)
        };
        let leaves = self.model.followed().flat_map(Leaf::all_of);
        leaves.filter(is_missed).map(Leaf::display).collect()
    }
}

impl Listener {
    /// Called before `event` is applied, which must meet the doubt if changes were missed.
    pub fn hear(&mut self, follower: &mut Follower, table: &Table, event: &Event, gaps: &mut Gaps) {
        // A message names the partition or the whole table, as Debezium's publication has it.
        let source = &event.source;
        let mut partitions = table.facts.partitions.iter();
        let named = partitions.find(|it| it.name == source.table && it.schema == source.schema);
        let named = named.map_or(table.oid, |partition| partition.oid);
        if event.operation != Operation::Read {
            self.tally.add_message(named);
        }
        if !self.heard.insert(named) {
            return;
        }
        for leaf in Leaf::all_of(table).filter(|leaf| named == table.oid || named == leaf.oid) {
            let heard = Silence { was_ever_heard: true, file: leaf.file, ..Silence::default() };
            if std::mem::replace(follower.silence_of(leaf), heard).finding == Finding::Missed {
                let cause = format!("{} changed while no topic carried it", leaf.display());
                gaps.add(follower, table, None, Some(&cause));
            }
        }
    }

    /// Gives a start to each silence that has none, or has lost it.
    pub async fn time_silences(
        &mut self,
        follower: &mut Follower,
        client: &ClientWrapper,
    ) -> Result<()> {
        let select = "SELECT pg_snapshot_xmax(pg_current_snapshot())::text::int8";
        let next: i64 = client.query_one(&client.prepare_cached(select).await?, &[]).await?.get(0);
        let is_comparable = |since: i64| (0..MAX_XID_AGE).contains(&(next - since));
        self.heard.clear();
        let model = follower.model.clone();
        let mut known = std::mem::take(&mut follower.writer.checkpoint.topics.silences);
        for table in model.followed() {
            // The scan that closes a gap finds whatever was missed.
            let state = follower.writer.meta.tables.get(&table.oid);
            let has_gap =
                state.is_some_and(|state| state.scan.is_some() && state.is_all_in_doubt());
            for leaf in Leaf::all_of(table) {
                let mut silence = known.remove(&leaf.oid).unwrap_or_default();
                if has_gap || silence.file != leaf.file || !silence.since.is_some_and(is_comparable)
                {
                    silence.since = Some(next);
                    silence.file = leaf.file;
                    if has_gap || silence.finding != Finding::Missed {
                        silence.finding = Finding::Unchanged;
                    }
                }
                *follower.silence_of(leaf) = silence;
            }
        }
        Ok(())
    }

    /// Every message of a commit before `position` has been applied.
    pub async fn note_milestone(
        &mut self,
        follower: &mut Follower,
        position: u64,
        is_anyone_waiting: bool,
    ) -> Result<()> {
        if follower.awaits_message() {
            return self.give_up_on_messages(follower, position).await;
        }
        let has_missed = follower.findings().any(|finding| finding == Finding::Missed);
        let is_urgent = is_anyone_waiting && !has_missed;
        if is_urgent || self.last_search.is_none_or(|last| last.elapsed() > SEARCH_EVERY) {
            self.search(follower, is_urgent).await?;
            self.last_search = Some(Instant::now());
        } else if has_missed {
            return Ok(());
        }
        self.withheld = Some(position);
        Ok(())
    }

    /// The position up to which the index now has every commit, if that is news.
    pub fn take_position(&mut self, follower: &Follower) -> Option<u64> {
        self.withheld.take_if(|_| follower.findings().all(|finding| finding == Finding::Unchanged))
    }

    async fn search(&mut self, follower: &mut Follower, is_urgent: bool) -> Result<()> {
        let model = follower.model.clone();
        let client = follower.services.pool.get().await?;
        self.time_silences(follower, &client).await?;

        let mut uncounted = Vec::new();
        for (leaf, writes) in self.tally.count(&client, &model).await? {
            let silence = *follower.silence_of(leaf);
            let state = follower.writer.meta.tables.get(&leaf.table.oid);
            let is_being_read = state.is_none_or(|state| state.scan.is_some());
            if silence.finding != Finding::Unchanged || is_being_read {
                continue;
            }
            if writes != Writes::None {
                search_leaf(follower, &client, leaf, Depth::End, writes).await?;
            } else if is_urgent {
                uncounted.push((leaf, silence.was_ever_heard));
            }
        }

        // Most partitions are old, or still empty.
        uncounted.reverse();
        uncounted.sort_by_key(|(leaf, was_heard)| (leaf.table.is_partitioned(), *was_heard));
        for (leaf, _) in uncounted.into_iter().take(UNCOUNTED_LEAVES) {
            search_leaf(follower, &client, leaf, Depth::End, Writes::None).await?;
        }
        Ok(())
    }

    async fn give_up_on_messages(&mut self, follower: &mut Follower, position: u64) -> Result<()> {
        // A rewrite gives every row a new transaction, and sends no message.
        follower.adopt_any_ddl().await?;
        let client = follower.services.pool.get().await?;
        self.time_silences(follower, &client).await?;
        let model = follower.model.clone();
        for leaf in model.followed().flat_map(Leaf::all_of) {
            match follower.silence_of(leaf).finding {
                Finding::Changed { barrier } if barrier <= position => {
                    follower.silence_of(leaf).finding = Finding::Missed;
                }
                Finding::Counted { barrier } if barrier <= position => {
                    search_leaf(follower, &client, leaf, Depth::Whole, Writes::Unexplained).await?;
                }
                _ => {}
            }
        }
        Ok(())
    }
}

/// Notes what a search finds.
async fn search_leaf(
    follower: &mut Follower,
    client: &ClientWrapper,
    leaf: Leaf<'_>,
    depth: Depth,
    writes: Writes,
) -> Result<()> {
    let is_unexplained = writes == Writes::Unexplained;
    let barrier = async || commit_barrier(client).await.map(|barrier| barrier.position);
    let finding = match leaf.has_unknown_row(follower, client, depth, writes).await {
        Ok(true) => Finding::Changed { barrier: barrier().await? },
        Ok(false) if is_unexplained && depth == Depth::End => {
            Finding::Counted { barrier: barrier().await? }
        }
        Ok(false) => Finding::Unchanged,
        // A migration has the table. That holds up the others only if it is known to have changed.
        Err(error) if matches!(error.kind, Kind::Contention | Kind::SchemaChanged) => {
            if is_unexplained {
                Finding::Counted { barrier: barrier().await? }
            } else {
                Finding::Unchanged
            }
        }
        Err(error) => return Err(error),
    };
    follower.silence_of(leaf).finding = finding;
    Ok(())
}
