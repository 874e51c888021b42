//! What is different for a member that does not lead.
//!
//! The log calls for two things besides stamps: requests for what the application has removed, and
//! new keys for holds and requests after a migration. Only the leader does them, and a standby does
//! not pass such a place until the leader has. So whoever takes over meets again all that was left
//! undone, as a leader does after its own crash.

use std::time::Duration;

use tokio_postgres::Client;

use super::Follower;
use super::server::{ServerState, Slot};
use crate::config::Config;
use crate::error::Result;
use crate::ids::Oid;
use crate::index::Index;
use crate::ledger::Installation;
use crate::ledger::members::{self, Standing};
use crate::stamp::Moment;

const LOOK_EVERY: Duration = Duration::from_millis(100);

impl Follower {
    pub(super) async fn wait_for_leader(&self, moment: Moment) -> Result<()> {
        while !members::is_handled(&*self.services.pool.get().await?, moment).await? {
            tokio::time::sleep(LOOK_EVERY).await;
        }
        Ok(())
    }
}

/// Whether the stream can go on from this index.
pub async fn standing(
    client: &Client,
    config: &Config,
    index: &Index,
    installation: &Installation,
    server: &ServerState,
) -> Result<Standing> {
    let meta = index.meta()?;
    let checkpoint = index.checkpoint()?;
    let is_fed_by_debezium = config.debezium().is_some();
    if !meta.loaded
        || meta.installation != installation.id
        || meta.server.system != server.identity.system
        || meta.topics.is_some() != is_fed_by_debezium
    {
        return Ok(Standing::Missing);
    }
    if server.is_rewound(&meta, &checkpoint, installation) {
        return Ok(Standing::Outdated);
    }
    if is_fed_by_debezium {
        return Ok(Standing::Current);
    }
    let slot = Slot::find(client, &server.own_slot(config)).await?;
    let confirmed = slot.filter(|slot| slot.status != "lost").and_then(|slot| slot.confirmed);
    let select = "SELECT oid FROM pg_publication WHERE pubname = $1";
    let publication = client.query_opt(select, &[&server.own_name(config)]).await?;
    let goes_on = confirmed.is_some_and(|confirmed| confirmed <= checkpoint.position)
        && publication.is_some_and(|row| row.get::<_, Oid>(0) == meta.publication);
    Ok(if goes_on { Standing::Current } else { Standing::Outdated })
}
