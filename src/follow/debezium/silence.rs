//! Notices a followed table that changes while no topic carries it.
//!
//! A slot and watermarks show that all messages have been read, not that there was a message for
//! each change. So before a milestone counts, tables that have been silent are searched for a row
//! that was written since, and that the index does not know. Its message may be on its way, so the
//! milestone is withheld until that comes. If a later milestone is met first, it never will.
//!
//! The search reads only the end of a table, where new rows go, unless PostgreSQL has counted
//! writes to a table that the topics have never carried.

use std::time::{Duration, Instant};

use deadpool_postgres::ClientWrapper;
use foldhash::HashMap;
use tokio_postgres::SimpleQueryMessage;

use super::super::handle::commit_barrier;
use super::super::{Follower, copy};
use super::gaps::Gaps;
use crate::catalog::Table;
use crate::error::{Kind, Result};
use crate::ids::Oid;
use crate::index::{Finding, Silence};

/// While nobody waits for the index.
const SEARCH_EVERY: Duration = Duration::from_secs(5);
const PAGES_AT_END: u32 = 128;
const ROWS_COMPARED: usize = 100;
/// PostgreSQL's counts can be seconds late, so for a request this many other tables are searched too.
const UNCOUNTED_TABLES: usize = 32;
/// A row's transaction id can be compared only with those within two billion of it.
const MAX_XID_AGE: i64 = 1_000_000_000;

#[derive(Default)]
pub struct Listener {
    /// The rows written to each table or partition, as PostgreSQL last counted them.
    writes: HashMap<Oid, i64>,
    last_search: Option<Instant>,
    /// A milestone that counts once no table is found changed.
    withheld: Option<u64>,
}

/// Where to search a silent table.
struct Search<'a> {
    table: &'a Table,
    silence: Silence,
    /// The table itself, or one of its partitions.
    leaf: Oid,
    has_counted_writes: bool,
}

fn leaves(table: &Table) -> Vec<Oid> {
    if !table.is_partitioned() {
        return vec![table.oid];
    }
    table.facts.partitions.iter().map(|partition| partition.oid).collect()
}

fn files(table: &Table) -> u32 {
    let partitions = table.facts.partitions.iter();
    partitions.fold(table.facts.file, |sum, partition| sum.wrapping_add(partition.file))
}

impl Follower {
    fn silence_of(&mut self, table: &Table) -> &mut Silence {
        self.writer.checkpoint.topics.silences.entry(table.oid).or_default()
    }

    fn has_gap(&self, table: &Table) -> bool {
        let state = self.writer.meta.tables.get(&table.oid);
        state.is_some_and(|state| state.scan.is_some() && state.is_all_in_doubt())
    }

    fn findings(&self) -> impl Iterator<Item = Finding> {
        self.writer.checkpoint.topics.silences.values().map(|silence| silence.finding)
    }

    /// Called before a message of `table` is applied, which must meet the doubt if any were missed.
    pub(super) fn end_silence(&mut self, table: &Table, gaps: &mut Gaps) {
        let heard = Silence { was_ever_heard: true, files: files(table), ..Silence::default() };
        if std::mem::replace(self.silence_of(table), heard).finding == Finding::Missed {
            let cause = format!("{} changed while no topic carried it", table.display);
            gaps.add(self, table, None, Some(&cause));
        }
    }

    /// Gives a start to each silence that has none, or has lost it.
    pub(super) async fn time_silences(&mut self, client: &ClientWrapper) -> Result<()> {
        let select = "SELECT pg_snapshot_xmax(pg_current_snapshot())::text::int8";
        let next: i64 = client.query_one(&client.prepare_cached(select).await?, &[]).await?.get(0);
        let model = self.model.clone();
        let mut known = std::mem::take(&mut self.writer.checkpoint.topics.silences);
        for table in model.followed() {
            let mut silence = known.remove(&table.oid).unwrap_or_default();
            let is_comparable = |since: i64| (0..MAX_XID_AGE).contains(&(next - since));
            if self.has_gap(table) {
                // The scan that closes the gap finds whatever was missed.
                silence.since = None;
                silence.finding = Finding::Unchanged;
            }
            if silence.files != files(table) || !silence.since.is_some_and(is_comparable) {
                silence.since = Some(next);
                silence.files = files(table);
                if silence.finding != Finding::Missed {
                    silence.finding = Finding::Unchanged;
                }
            }
            *self.silence_of(table) = silence;
        }
        Ok(())
    }

    /// Whether a message is awaited, which the next milestone will settle.
    pub(super) fn awaits_message(&self) -> bool {
        self.findings().any(|finding| matches!(finding, Finding::Changed { .. }))
    }

    /// The tables that have changed without a message.
    pub(super) fn uncarried_tables(&self) -> Vec<&str> {
        let silences = &self.writer.checkpoint.topics.silences;
        let is_missed = |table: &&Table| {
            silences.get(&table.oid).is_some_and(|silence| silence.finding == Finding::Missed)
        };
        self.model.followed().filter(is_missed).map(|table| table.display.as_str()).collect()
    }
}

impl Listener {
    /// Every message of a commit before `position` has been applied.
    pub async fn note_milestone(
        &mut self,
        follower: &mut Follower,
        position: u64,
        is_anyone_waiting: bool,
    ) -> Result<()> {
        if follower.awaits_message() {
            return give_up_on_messages(follower, position).await;
        }
        let is_urgent = is_anyone_waiting && follower.uncarried_tables().is_empty();
        if is_urgent || self.last_search.is_none_or(|last| last.elapsed() > SEARCH_EVERY) {
            self.search(follower, is_urgent).await?;
            self.last_search = Some(Instant::now());
        } else if !follower.uncarried_tables().is_empty() {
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
        follower.time_silences(&client).await?;
        let written = self.written_leaves(&client, model.followed()).await?;

        let mut searches = Vec::new();
        let mut uncounted = Vec::new();
        for table in model.followed() {
            let silence = *follower.silence_of(table);
            let state = follower.writer.meta.tables.get(&table.oid);
            let is_being_read = state.is_none_or(|state| state.scan.is_some());
            if silence.since.is_none() || silence.finding != Finding::Unchanged || is_being_read {
                continue;
            }
            let leaves = leaves(table);
            if let Some(&leaf) = leaves.iter().rfind(|leaf| written.contains(leaf)) {
                searches.push(Search { table, silence, leaf, has_counted_writes: true });
            } else if is_urgent && let Some(&leaf) = leaves.iter().max() {
                uncounted.push(Search { table, silence, leaf, has_counted_writes: false });
            }
        }
        uncounted.sort_by_key(|search| search.silence.was_ever_heard);
        searches.extend(uncounted.into_iter().take(UNCOUNTED_TABLES));

        for search in searches {
            match search.finds_unknown_row(follower, &client).await {
                Ok(false) => {}
                Ok(true) => {
                    let barrier = commit_barrier(&client).await?.position;
                    follower.silence_of(search.table).finding = Finding::Changed { barrier };
                }
                // A migration has the table, which must not hold up the others.
                Err(error) if matches!(error.kind, Kind::Contention | Kind::SchemaChanged) => {
                    self.writes.insert(search.leaf, -1);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Those whose count of written rows has moved since the last call.
    async fn written_leaves(
        &mut self,
        client: &ClientWrapper,
        tables: impl Iterator<Item = &Table>,
    ) -> Result<Vec<Oid>> {
        let select = "SELECT oid, pg_stat_get_tuples_inserted(oid) + pg_stat_get_tuples_updated(oid) FROM unnest($1::oid[]) oid";
        let all = Vec::from_iter(tables.flat_map(leaves));
        let before = std::mem::take(&mut self.writes);
        let mut written = Vec::new();
        for row in client.query(&client.prepare_cached(select).await?, &[&all]).await? {
            let leaf: Oid = row.get(0);
            let count: i64 = row.get(1);
            self.writes.insert(leaf, count);
            if before.get(&leaf).is_some_and(|&before| before != count) {
                written.push(leaf);
            }
        }
        Ok(written)
    }
}

async fn give_up_on_messages(follower: &mut Follower, position: u64) -> Result<()> {
    // A rewrite gives every row a new transaction, and sends no message.
    follower.adopt_any_ddl().await?;
    let client = follower.services.pool.get().await?;
    follower.time_silences(&client).await?;
    for silence in follower.writer.checkpoint.topics.silences.values_mut() {
        if matches!(silence.finding, Finding::Changed { barrier } if barrier <= position) {
            silence.finding = Finding::Missed;
        }
    }
    Ok(())
}

impl Search<'_> {
    async fn finds_unknown_row(
        &self,
        follower: &mut Follower,
        client: &ClientWrapper,
    ) -> Result<bool> {
        let Some(since) = self.silence.since else { return Ok(false) };
        let filter = self.filter(client, since).await?;
        let rows = self.table.own_rows();
        let exists = format!(
            "SET LOCAL lock_timeout = '20ms'; SET LOCAL statement_timeout = 0; SELECT FROM {rows} {filter}"
        );
        let answer = client.simple_query(&exists).await?;
        if !answer.iter().any(|message| matches!(message, SimpleQueryMessage::Row(_))) {
            return Ok(false);
        }

        // Once transaction ids have wrapped, a very old row can pass for a new one.
        let is_surely_written = self.has_counted_writes || since < 1 << 32;
        let found = copy::read_some(&follower.services, self.table, &filter).await?;
        if !follower.writer.knows(&found, is_surely_written)? {
            return Ok(true);
        }
        follower.silence_of(self.table).since = None;
        Ok(false)
    }

    /// What follows `FROM` to select some of the rows that were written during the silence.
    async fn filter(&self, client: &ClientWrapper, since: i64) -> Result<String> {
        let leaf = self.leaf;
        let mut conditions =
            vec![format!("age(xmin) BETWEEN 0 AND age('{}'::xid)", since % (1 << 32))];
        if self.table.is_partitioned() {
            conditions.push(copy::bounds_of(client, &[leaf]).await?);
        }
        if self.silence.was_ever_heard || !self.has_counted_writes {
            let pages = format!("pg_relation_size({leaf}) / current_setting('block_size')::int");
            conditions.push(format!(
                "ctid >= (SELECT format('(%s,0)', greatest({pages} - {PAGES_AT_END}, 0))::tid)"
            ));
        }
        Ok(format!("WHERE ({}) LIMIT {ROWS_COMPARED}", conditions.join(") AND (")))
    }
}
