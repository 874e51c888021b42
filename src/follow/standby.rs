//! What is different for a member that does not lead.
//!
//! The log calls for two things besides stamps: requests for what the application has removed, and
//! new keys for holds and requests after a migration. Only the leader does them, and a standby does
//! not pass such a place until the leader has. So whoever takes over meets again all that was left
//! undone, as a leader does after its own crash.
//!
//! The catalog shows only its present state, so a member that meets a migration late, or begins to
//! follow a table late, has wider stamps than one that was there. It notes that, and copies the
//! other's index.

use std::collections::BTreeMap;
use std::time::Duration;

use deadpool_postgres::ClientWrapper;
use tokio_postgres::Client;

use super::publication::{self, UNPUBLISHED};
use super::server::{ServerState, Slot};
use super::{Follower, patiently};
use crate::config::Config;
use crate::error::Result;
use crate::ids::Oid;
use crate::index::Index;
use crate::ledger::members::{self, Standing};
use crate::ledger::{Installation, log_position};
use crate::stamp::Moment;

const LOOK_EVERY: Duration = Duration::from_millis(100);

impl Follower {
    pub(super) async fn wait_for_leader(&self, moment: Moment) -> Result<()> {
        while !members::is_handled(&*self.services.pool.get().await?, moment).await? {
            tokio::time::sleep(LOOK_EVERY).await;
        }
        Ok(())
    }

    /// Only the leader publishes a table, and a standby gives it the time to.
    pub(super) async fn memberships(
        &self,
        client: &ClientWrapper,
    ) -> Result<BTreeMap<Oid, String>> {
        let look = || publication::memberships(client, &self.services, &self.model);
        let is_complete =
            |all: &BTreeMap<Oid, String>| all.values().all(|membership| membership != UNPUBLISHED);
        let mut memberships = patiently(look).await?;
        if is_complete(&memberships) {
            return Ok(memberships);
        }
        let noticed = self.writer.moment(log_position(client).await?);
        let mut has_had_time = false;
        while !is_complete(&memberships) && !has_had_time {
            tokio::time::sleep(LOOK_EVERY).await;
            has_had_time = members::is_handled(client, noticed).await?;
            memberships = patiently(look).await?;
        }
        Ok(memberships)
    }

    /// Whether another member has been further in the log than this one is. A leader that is
    /// following has missed nothing by that.
    pub(super) async fn is_behind_another(&self, client: &Client) -> Result<bool> {
        let config = self.services.config();
        let Some(name) = &config.state.member else { return Ok(false) };
        if self.services.leads && self.handle.progress.borrow().is_following {
            return Ok(false);
        }
        let own = self.writer.checkpoint.position.cast_signed();
        let all = members::list(client).await?;
        Ok(all.iter().any(|other| other.name != *name && other.position > own))
    }

    pub(super) fn note_imprecision(&mut self, until: Moment) {
        if self.services.config().state.member.is_some() {
            self.writer.meta.imprecise_until = Some(until);
        }
    }
}

/// If `slot` is missing, makes it a copy of another of this installation's that has not passed the
/// index. So a daemon goes on without a gap when it gets a name, changes it or gives it up.
pub async fn inherit_slot(
    client: &Client,
    slot: &str,
    index: &Index,
    installation: &Installation,
) -> Result<()> {
    let meta = index.meta()?;
    let is_own_index = meta.loaded && meta.installation == installation.id && meta.topics.is_none();
    if !is_own_index || Slot::find(client, slot).await?.is_some() {
        return Ok(());
    }
    let reached = index.checkpoint()?.position;
    let of_members = members::list(client).await?.into_iter().filter_map(|member| member.slot);
    for other in installation.slot_name.clone().into_iter().chain(of_members) {
        if Slot::find(client, &other).await?.is_some_and(|other| other.goes_on_from(reached)) {
            return Slot::copy(client, &other, slot).await;
        }
    }
    Ok(())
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
        return Ok(Standing::of_usable(meta.imprecise_until));
    }
    let slot = Slot::find(client, &server.own_slot(config)).await?;
    let select = "SELECT oid FROM pg_publication WHERE pubname = $1";
    let publication = client.query_opt(select, &[&server.own_name(config)]).await?;
    let goes_on = slot.is_some_and(|slot| slot.goes_on_from(checkpoint.position))
        && publication.is_some_and(|row| row.get::<_, Oid>(0) == meta.publication);
    Ok(if goes_on { Standing::of_usable(meta.imprecise_until) } else { Standing::Outdated })
}
