//! Says what stays after an erasure under `[purge]`, and what a purge would have to pass over.

use tokio_postgres::Client;

use super::{Report, Topic};
use crate::catalog::Model;
use crate::config::Config;
use crate::error::Result;
use crate::ledger::purges::Level;
use crate::purge::relations::{self, Files, Relation};
use crate::purge::repack;

impl Report {
    pub(super) async fn purges(
        &mut self,
        client: &Client,
        config: &Config,
        model: &Model,
    ) -> Result<()> {
        let stays = match config.purge.level {
            None => {
                "[purge] level is off, so erased values stay in the planner's statistics (pg_stats), in the pages and indexes of their tables, in the log and in backups; set it, or run `p2e2 purge`"
            }
            Some(Level::Vacuum) => {
                "[purge] level is vacuum, so the bytes of erased values can stay in the files of tables, indexes and statistics, in the log and in backups; level rewrite takes them out of the files"
            }
            Some(Level::Rewrite) => {
                "after a rewrite, erased values can stay in the log, in backups and archives, in freed disk blocks and snapshots, and on other machines"
            }
        };
        self.add(Topic::Residue, stays.into());
        let Some(level) = config.purge.level else { return Ok(()) };

        let tables = Vec::from_iter(model.followed().map(|table| table.oid));
        let mut all = relations::family(client, &tables, &[]).await?;
        if level == Level::Rewrite {
            all.extend(relations::statistics_catalogs(client).await?);
        }
        for relation in &all {
            match require_purgeable(client, config, level, relation).await {
                Err(error) if !error.is_passing() => {
                    self.add(
                        Topic::Purges,
                        format!("a purge would pass over {}: {error}", relation.name),
                    );
                }
                _ => {}
            }
        }
        Ok(())
    }
}

async fn require_purgeable(
    client: &Client,
    config: &Config,
    level: Level,
    relation: &Relation,
) -> Result<()> {
    relation.require_right_to_maintain()?;
    if level == Level::Rewrite
        && relation.has_pages()
        && let Err(too_large) =
            Files::of(client, relation.oid).await?.require_within(config.purge.max_rewrite_mb)
        && let Err(why_not) = repack::require_usable(client, config, relation).await
    {
        return Err(too_large.kind.error(format!("{too_large} ({why_not})")));
    }
    Ok(())
}
