//! One purge, from its start to its receipt.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use jiff::Timestamp;

use super::horizon::{self, Horizon};
use super::maintenance::Maintenance;
use super::relations::{self, Files, Relation};
use super::rewrite::Rewriter;
use super::{log, require_open_window, statistics};
use crate::erase::Engine;
use crate::error::{Kind, Result};
use crate::failpoint;
use crate::ids::Oid;
use crate::ledger::purges::{self, Level, Method, Outcome, PassedOver, Purge, Purged};
use crate::ledger::residue::{self, Achieved, Unpurged};
use crate::ledger::{holds, receipts};

const LOOK_EVERY: Duration = Duration::from_millis(200);
/// From here on the server is as quick by itself.
const HASTEN_AT_LEAST_EVERY: Duration = Duration::from_secs(15);

/// A table that has been erased in, and all the relations that go with it.
struct Family {
    table: Unpurged,
    relations: Vec<Relation>,
}

impl Family {
    /// Whether it is a view that still shows what was erased, because no erasure refreshed it.
    fn is_stale(&self, view: &Relation) -> bool {
        view.is_built_on_it
            && !self.table.has_clean_files
            && !self.table.tended_views.contains(&view.oid)
    }

    /// A declared view that an erasure has refreshed has a row of its own in `p2e2.residue`.
    fn affected(&self) -> impl Iterator<Item = &Relation> {
        self.relations.iter().filter(|relation| !relation.is_built_on_it || self.is_stale(relation))
    }
}

/// What has been done to one relation.
#[derive(Default)]
struct Progress {
    /// It is a view that still shows the values.
    is_stale: bool,
    is_analyzed: bool,
    is_vacuumed: bool,
    is_rewritten: bool,
    /// The first thing that was passed over.
    obstacle: Option<String>,
}

struct Run<'a> {
    engine: &'a Engine,
    purge: &'a Purge,
    maintenance: Maintenance<'a>,
    progress: BTreeMap<Oid, Progress>,
    outcome: Outcome,
}

/// `own_state` does its part in the state folder, and says whether there was any. Returns the purge
/// as it has ended, unless it was cancelled.
pub async fn run(
    engine: &Engine,
    purge: &Purge,
    own_state: impl Future<Output = Result<bool>>,
) -> Result<Option<Purge>> {
    let config = engine.services.config();
    let maintenance = Maintenance::connect(&engine.services.pool, &config).await?;
    let client = &maintenance.client;
    let started = purges::start(client, purge.id).await?;
    let through = receipts::head(client).await?.seq;
    let mut families = Vec::new();
    for table in residue::unpurged(client, purge.level).await? {
        let relations = relations::family(client, &table.relations, &table.parents).await?;
        families.push(Family { relations, table });
    }
    let catalogs = relations::statistics_catalogs(client).await?;
    let outcome = Outcome { through, ..Outcome::default() };
    let mut run = Run { engine, purge, maintenance, progress: BTreeMap::new(), outcome };

    if !families.is_empty() {
        run.refresh_views(&families).await?;
        run.renew_statistics(&families).await?;
        failpoint::hit("after-analyze")?;
        let horizon = Horizon::now(&run.maintenance.client).await?;
        run.clean_files(&families, &catalogs, &horizon).await?;
    }
    match own_state.await {
        Ok(false) => {}
        done => run.note_by_name("the state folder", done.map(|_| Method::Compaction)).map(drop)?,
    }
    failpoint::hit("before-purge-recorded")?;
    let achieved = Vec::from_iter(families.iter().map(|family| run.achieved(family, &catalogs)));
    run.record(&achieved, started).await
}

/// Each once, and a view after those that it reads.
fn distinct<'a>(relations: impl Iterator<Item = &'a Relation>) -> Vec<&'a Relation> {
    let mut relations = Vec::from_iter(relations);
    relations.sort_by_key(|relation| std::cmp::Reverse(relation.depth));
    let mut seen = HashSet::default();
    relations.retain(|relation| seen.insert(relation.oid));
    relations.sort_by_key(|relation| (relation.depth, &relation.name));
    relations
}

impl Run<'_> {
    fn progress_of(&mut self, relation: &Relation) -> &mut Progress {
        self.progress.entry(relation.oid).or_default()
    }

    /// Returns why it was passed over, if it was. Only the loss of the server ends the purge.
    fn note_by_name(&mut self, name: &str, result: Result<Method>) -> Result<Option<String>> {
        let relation = name.to_owned();
        let reason = match result {
            Ok(by) => {
                self.outcome.purged.push(Purged { relation, by });
                return Ok(None);
            }
            Err(error) if error.kind == Kind::Unavailable => return Err(error),
            Err(error) => error.message,
        };
        let is_known = |known: &PassedOver| known.relation == name && known.reason == reason;
        if !self.outcome.passed_over.iter().any(is_known) {
            tracing::warn!(purge_id = %self.purge.id, "passing over {name}: {reason}");
            self.outcome.passed_over.push(PassedOver { relation, reason: reason.clone() });
        }
        Ok(Some(format!("{name}: {reason}")))
    }

    /// Returns whether it succeeded.
    fn note(&mut self, relation: &Relation, result: Result<Method>) -> Result<bool> {
        let Some(obstacle) = self.note_by_name(&relation.name, result)? else { return Ok(true) };
        self.progress_of(relation).obstacle.get_or_insert(obstacle);
        Ok(false)
    }

    async fn refresh_views(&mut self, families: &[Family]) -> Result<()> {
        let stale = families
            .iter()
            .flat_map(|family| family.relations.iter().filter(|view| family.is_stale(view)));
        let mut has_failed = false;
        for view in distinct(stale).into_iter().filter(|view| view.is_populated) {
            let refreshing = async {
                if self.purge.level == Level::Vacuum {
                    return Err(Kind::Refused.error(format!(
                        "no erasure has refreshed this materialized view; purge at level rewrite, which does, and add [views.{}]",
                        view.name
                    )));
                }
                view.require_right_to_refresh()?;
                require_open_window(self.engine, self.purge)?;
                if !view.has_unique_index {
                    let limit = self.engine.services.config().purge.max_rewrite_mb;
                    Files::of(&self.maintenance.client, view.oid).await?.require_within(limit)?;
                }
                self.maintenance.refresh(view).await.map(|()| Method::Refresh)
            };
            let result = refreshing.await;
            // It may have been filled from one that is still stale.
            has_failed |= !self.note(view, result)?;
            let is_doubtful = has_failed && view.depth > 1;
            let progress = self.progress_of(view);
            progress.is_stale = progress.obstacle.is_some() || is_doubtful;
        }
        Ok(())
    }

    async fn renew_statistics(&mut self, families: &[Family]) -> Result<()> {
        for relation in distinct(families.iter().flat_map(Family::affected)) {
            if relation.is_partition {
                continue;
            }
            let tree = relations::family(&self.maintenance.client, &[relation.oid], &[]).await?;
            let is_covered = |it: &&Relation| {
                it.oid == relation.oid || relation.is_partitioned && it.is_partition
            };
            let covered = Vec::from_iter(tree.iter().filter(is_covered));

            // PostgreSQL would skip these with a mere warning.
            let mut is_analyzed = true;
            for part in &covered {
                if let Err(error) = part.require_right_to_maintain() {
                    is_analyzed = self.note(part, Err(error))?;
                }
            }
            if is_analyzed {
                let renewing = async {
                    require_open_window(self.engine, self.purge)?;
                    statistics::renew(&self.maintenance, relation, &covered).await
                };
                let result = renewing.await;
                is_analyzed = self.note(relation, result.map(|()| Method::Analyze))?;
            }
            for part in covered {
                self.progress_of(part).is_analyzed = is_analyzed;
            }
        }
        Ok(())
    }

    async fn clean_files(
        &mut self,
        families: &[Family],
        catalogs: &[Relation],
        horizon: &Horizon,
    ) -> Result<()> {
        let unclean = families.iter().filter(|family| !family.table.has_clean_files);
        let mut relations =
            distinct(unclean.flat_map(Family::affected).filter(|it| it.has_pages()));
        // Vacuum claims nothing of the catalogs' files, so it can do without the right to them.
        let is_wanted = |catalog: &&Relation| {
            self.purge.level == Level::Rewrite || catalog.require_right_to_maintain().is_ok()
        };
        relations.extend(catalogs.iter().filter(is_wanted));

        for relation in relations {
            let waited = self.wait_for(horizon).await;
            if let Err(error) = waited.and_then(|()| relation.require_right_to_maintain()) {
                self.note(relation, Err(error))?;
                continue;
            }
            if self.purge.level == Level::Rewrite {
                let Self { engine, purge, maintenance, .. } = &*self;
                let result =
                    Rewriter { engine, purge, maintenance }.rewrite(relation, horizon).await;
                self.progress_of(relation).is_rewritten = self.note(relation, result)?;
                failpoint::hit("after-rewrite")?;
            }

            // After a rewrite, this brings back the map that index-only scans need.
            let result = self.maintenance.vacuum(relation).await;
            let is_vacuumed = self.progress_of(relation).is_rewritten
                || self.note(relation, result.map(|()| Method::Vacuum))?;
            self.progress_of(relation).is_vacuumed = is_vacuumed;
        }
        Ok(())
    }

    async fn wait_for(&self, horizon: &Horizon) -> Result<()> {
        let client = &self.maintenance.client;
        let mut pause = Duration::from_secs(1);
        let mut next_hastening = Instant::now();
        let mut has_waited = false;
        loop {
            let holders = horizon.holders(client).await?;
            if let Err(error) = require_open_window(self.engine, self.purge) {
                let waiting = holders.map(|holders| format!(", and it was waiting for {holders}"));
                return Err(error.kind.error(format!("{error}{}", waiting.unwrap_or_default())));
            }
            let Some(holders) = holders else { break };
            let reason = format!("waiting for what can still see the old rows: {holders}");
            purges::note_wait(client, self.purge.id, Some(&reason)).await?;
            has_waited = true;
            if holders.are_logical_slots && Instant::now() >= next_hastening {
                if pause <= HASTEN_AT_LEAST_EVERY {
                    horizon::hasten_slots(client).await;
                }
                // Debezium confirms a position only once it has had something to deliver.
                self.engine.stream.now().await?;
                next_hastening = Instant::now() + pause.min(HASTEN_AT_LEAST_EVERY);
                pause = pause.saturating_mul(2);
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
        if has_waited {
            purges::note_wait(client, self.purge.id, None).await?;
        }
        Ok(())
    }

    fn achieved(&self, family: &Family, catalogs: &[Relation]) -> Achieved {
        let untouched = Progress::default();
        let of = |relation: &Relation| self.progress.get(&relation.oid).unwrap_or(&untouched);
        let Unpurged { key, is_vacuumed, has_clean_files, .. } = family.table;
        let with_pages = || family.affected().filter(|relation| relation.has_pages());
        let is_fresh = family.affected().all(|relation| !of(relation).is_stale);
        let is_analyzed = is_fresh && family.affected().all(|relation| of(relation).is_analyzed);
        let has_no_dead_rows =
            is_vacuumed || has_clean_files || with_pages().all(|relation| of(relation).is_vacuumed);
        let mut obstacles =
            family.affected().chain(catalogs).filter_map(|relation| of(relation).obstacle.clone());
        Achieved {
            key,
            is_vacuumed: is_analyzed && has_no_dead_rows,
            has_clean_files: has_clean_files
                || is_fresh
                    && self.purge.level == Level::Rewrite
                    && with_pages().all(|relation| of(relation).is_rewritten),
            has_clean_statistics: is_analyzed
                && catalogs.iter().all(|catalog| of(catalog).is_rewritten),
            detached: family.table.detached.clone(),
            obstacle: obstacles.next(),
        }
    }

    async fn record(&self, achieved: &[Achieved], started: Timestamp) -> Result<Option<Purge>> {
        let model = self.engine.services.catalog.model();
        let position = self.engine.stream.progress().position;
        let is_clean = |it: &&Achieved| it.has_clean_files && it.has_clean_statistics;
        let cleaned = Vec::from_iter(achieved.iter().filter(is_clean).map(|it| it.key));

        // With no erasure running, this is the only one who adds to the chain.
        let client = &self.maintenance.client;
        client.batch_execute("BEGIN").await?;
        holds::wait_for_erasures(&**client).await?;
        let Some(purge) = purges::finish(client, self.purge.id, &self.outcome, &cleaned).await?
        else {
            return Ok(None);
        };
        let views = residue::declared_views(&model);
        residue::note_purge(client, achieved, self.outcome.through, started, &views).await?;
        let body = receipts::Body::of_purge(&purge, &model.digest, position);
        receipts::append(client, receipts::head(client).await?, &[body]).await?;
        log::watch(client, None).await?;
        client.batch_execute("COMMIT").await?;
        Ok(Some(purge))
    }
}
