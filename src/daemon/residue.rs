//! Tells of each finished request where its values may still be.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use deadpool_postgres::ClientWrapper;
use foldhash::HashMap;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Daemon;
use crate::erase::Engine;
use crate::error::{Kind, Result};
use crate::ledger::purges::{self, Level, Purge};
use crate::ledger::residue::{self, Standing, Times};
use crate::ledger::{Answer, Residue, State};
use crate::purge::log;
use crate::purge::residue::Situation;

const LOOK_EVERY: Duration = Duration::from_secs(2);

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct PurgeStatus {
    /// That of the purges which run unasked, if any do.
    pub level: Option<Level>,
    /// The oldest erasure that no purge has served at that level, or else at `rewrite`.
    pub oldest_unpurged: Option<Timestamp>,
    pub pending: Option<Purge>,
}

pub async fn watch_log(daemon: Arc<Daemon>, engine: Arc<Engine>) -> Result<()> {
    loop {
        let started = Instant::now();
        let earlier = daemon.notes().log.clone();
        match log::watch(&*engine.services.pool.get().await?, earlier.as_deref()).await {
            Ok(log) => daemon.notes().log = Some(Arc::new(log)),
            Err(error) if error.kind == Kind::Unavailable => return Err(error),
            Err(error) => tracing::debug!("looking at the log's files: {error}"),
        }
        // A server that keeps very many files takes a while to list them.
        tokio::time::sleep((started.elapsed() * 50).clamp(LOOK_EVERY, 30 * LOOK_EVERY)).await;
    }
}

impl Daemon {
    pub async fn add_residue(&self, client: &ClientWrapper, answers: &mut [Answer]) -> Result<()> {
        let is_done = |answer: &Answer| answer.verdict.state == State::Done;
        let ids = Vec::from_iter(answers.iter().filter(|it| is_done(it)).filter_map(|it| it.id));
        if ids.is_empty() {
            return Ok(());
        }
        let (standings, pending) =
            tokio::try_join!(residue::standings(client, &ids), purges::first_pending(client))?;
        let mut by_request = HashMap::<Uuid, Vec<&Standing>>::default();
        for (request, standing) in &standings {
            by_request.entry(*request).or_default().push(standing);
        }
        let wait = pending.and_then(|purge| purge.reason);
        for answer in answers.iter_mut().filter(|answer| is_done(answer)) {
            let tables = answer.id.and_then(|id| by_request.remove(&id)).unwrap_or_default();
            answer.residue = Some(self.residue(&tables, wait.as_deref()));
        }
        Ok(())
    }

    /// The same for one that has only just ended, so that nothing need be looked up.
    pub fn add_fresh_residue(&self, answer: &mut Answer) {
        let mut names = BTreeSet::from_iter(answer.targets.iter().map(|target| &target.table));
        names.extend(answer.verdict.steps.iter().map(|step| &step.location.table));
        let erased_at = answer.filing.as_ref().and_then(|filing| filing.finished_at);
        let standing =
            |name: &String| Standing { name: name.clone(), erased_at, ..Standing::default() };
        let tables = Vec::from_iter(names.into_iter().map(standing));
        answer.residue = Some(self.residue(&Vec::from_iter(&tables), None));
    }

    fn residue(&self, tables: &[&Standing], wait: Option<&str>) -> Vec<Residue> {
        let log = self.notes().log.clone();
        Situation { settings: &self.config().purge, log: log.as_deref(), wait }.residue(tables)
    }

    pub(super) async fn read_purge_status(&self) -> Result<()> {
        let client = self.pool.get().await?;
        let (times, pending) =
            tokio::try_join!(Times::read(&client), purges::first_pending(&client))?;
        let level = self.config().purge.level;
        let oldest_unpurged = times.oldest_unpurged(level.unwrap_or(Level::Rewrite));
        self.notes().purge = PurgeStatus { level, oldest_unpurged, pending };
        Ok(())
    }
}
