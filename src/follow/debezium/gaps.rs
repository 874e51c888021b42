//! Turns what the topics fail to tell into gaps of the tables concerned.

use std::collections::BTreeMap;

use p2e2_kafka::debezium;

use super::super::Follower;
use super::super::handle::commit_barrier;
use super::continuity::Loss;
use super::tables;
use crate::catalog::Table;
use crate::error::Result;
use crate::ids::Oid;
use crate::index::Since;
use crate::stamp::Moment;

/// The tables whose gaps are yet to be recorded, each with the cause to report.
#[derive(Default)]
pub struct Gaps(BTreeMap<Oid, Option<String>>);

impl Gaps {
    /// Changes of `table` were missed, all before `position` if that is known. Returns whether
    /// that is news.
    pub fn add(
        &mut self,
        follower: &mut Follower,
        table: &Table,
        position: Option<u64>,
        cause: Option<&str>,
    ) -> bool {
        // A gap that is on record may cover it already.
        if let Some(position) = position
            && let Some(state) = follower.writer.meta.tables.get(&table.oid)
            && let Some(scan) = &state.scan
            && state.is_all_in_doubt()
            && position < scan.until.position
        {
            return false;
        }
        let known = self.0.entry(table.oid).or_default();
        if let Some(cause) = cause {
            *known = Some(cause.to_owned());
        }
        // Later changes in this batch must meet the doubt too.
        follower.writer.doubt_table(table.oid);
        true
    }

    pub fn add_loss(&mut self, follower: &mut Follower, loss: &Loss) {
        let model = follower.model.clone();
        let successor = loss.successor.as_ref();
        let event = successor.and_then(|record| debezium::read(record).ok()?);
        // Another database's positions say nothing of this one's.
        let is_ours = |source: &debezium::Source| super::is_ours(follower, source);
        let source = event.map(|event| event.source).filter(is_ours);
        let position = source.and_then(|source| source.commit().max(source.lsn));
        let cause = (!loss.is_expected).then_some(loss.cause.as_str());
        for table in tables::of_topic(&model, &loss.topic, successor) {
            if self.add(follower, table, position, cause) && loss.is_expected {
                tracing::warn!(
                    "{} has lost messages from before the first start, so stamps in {} are wider, and erasing may take more",
                    loss.topic,
                    table.display
                );
            }
        }
    }

    /// Stores them with their end, and starts the scans that close them.
    pub async fn record(&mut self, follower: &mut Follower) -> Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        if let Some(cause) = self.0.values().flatten().next() {
            follower.report_gap(cause);
        }
        let position = commit_barrier(&*follower.services.pool.get().await?).await?.position;
        let now = follower.writer.moment(position);
        for table in std::mem::take(&mut self.0).keys() {
            if let Some(state) = follower.writer.meta.tables.get_mut(table) {
                state.record_gap(Since::Gap(Moment::BEGINNING), now);
            }
        }
        if !follower.services.leads {
            follower.note_imprecision(now);
        }
        follower.writer.adopt(&follower.model)?;
        follower.start_scans();
        Ok(())
    }
}
