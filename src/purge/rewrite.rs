//! Gives one relation new files: with pg_repack if it can, and otherwise with `VACUUM FULL`.

use super::horizon::Horizon;
use super::maintenance::Maintenance;
use super::relations::{Files, Relation};
use super::{leftovers, repack, require_open_window};
use crate::erase::Engine;
use crate::error::{Error, Kind, Result};
use crate::ledger::purges::{self, Method, Purge};

pub struct Rewriter<'a> {
    pub engine: &'a Engine,
    pub purge: &'a Purge,
    pub maintenance: &'a Maintenance<'a>,
}

impl Rewriter<'_> {
    /// It has succeeded only if none of the relation's files is the one that it was.
    pub async fn rewrite(&self, relation: &Relation, horizon: &Horizon) -> Result<Method> {
        let client = &self.maintenance.client;
        let config = &self.engine.services.config();
        leftovers::remove(self.maintenance, relation).await?;
        client.batch_execute("SET lock_timeout = '3s'").await?;
        let before = Files::of(client, relation.oid).await?;
        let has_new_files = async || {
            client.batch_execute("SET lock_timeout = '3s'").await?;
            Ok::<_, Error>(!Files::of(client, relation.oid).await?.shares_any_with(&before))
        };

        let why_not = match repack::require_usable(client, config, relation).await {
            Ok(()) => {
                let result = self.repack(relation).await;
                leftovers::remove(self.maintenance, relation).await?;
                if has_new_files().await? {
                    return Ok(Method::PgRepack);
                }
                result.err().unwrap_or(Kind::Refused.error(
                    "pg_repack left some of its files, as it does if it gets no lock or an index is invalid",
                ))
            }
            Err(error) => error,
        };
        if why_not.kind == Kind::Unavailable {
            return Err(why_not);
        }
        if let Err(error) = before.require_within(config.purge.max_rewrite_mb) {
            return Err(error.kind.error(format!("{error} ({why_not})")));
        }
        require_open_window(self.engine, self.purge)?;
        self.maintenance.vacuum_full(relation).await?;
        if !has_new_files().await? {
            return Err(Kind::Refused.error("VACUUM FULL left some of its files; purge again"));
        }

        // A standby that has come back can have brought the horizon back with it.
        match horizon.holders(client).await? {
            Some(holders) => Err(Kind::Refused
                .error(format!("its old rows may have been copied for {holders}; purge again"))),
            None => Ok(Method::VacuumFull),
        }
    }

    async fn repack(&self, relation: &Relation) -> Result<()> {
        let (client, id) = (&self.maintenance.client, self.purge.id);
        let Some(name) = relation.present_name(client).await? else { return Ok(()) };
        let note_wait =
            |reason: String| async move { purges::note_wait(client, id, Some(&reason)).await };
        let config = &self.engine.services.config();
        let result = repack::rewrite(client, config, &name, note_wait).await;
        purges::note_wait(client, id, None).await?;
        result
    }
}
