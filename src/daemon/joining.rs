//! How a member comes by a current index, and decides whether it may lead.
//!
//! A member that has none takes a copy of another's slot, and then of its index, which is at least
//! as far. It leads without a current index only if no other member has a better one.

use std::sync::Arc;
use std::time::Duration;

use deadpool_postgres::ClientWrapper;

use super::Daemon;
use super::index_copy::COPY_PROBLEM;
use super::leader::{self, Connection, Lock};
use super::members::UNNAMED_LEADER;
use super::precedence::Precedence;
use crate::digest::sha256;
use crate::erase::Engine;
use crate::error::{Kind, Result};
use crate::follow::server::{ServerState, Slot};
use crate::follow::standby;
use crate::index::Index;
use crate::ledger::Installation;
use crate::ledger::members::{self, Member, Standing};

const LOOK_EVERY: Duration = Duration::from_millis(300);
const TRY_TO_LEAD_EVERY: Duration = Duration::from_millis(200);
const RETRY_COPY_AFTER: Duration = Duration::from_secs(2);

/// Opens `POST /v1/backup` to the other members. Only who can read `p2e2.meta` knows it.
pub fn member_token(installation: &Installation) -> String {
    sha256(&["member", &installation.fingerprint_key.to_string()])
}

pub struct Seat {
    pub index: Index,
    pub leads: bool,
}

impl Daemon {
    /// Returns once this member leads, or has an index with which to stand by. `was_standby` says
    /// that its last term ended on purpose, just now.
    pub(super) async fn take_seat(
        &self,
        client: &ClientWrapper,
        locks: &Arc<Connection>,
        name: &str,
        was_standby: bool,
    ) -> Result<Seat> {
        let seat = tokio::select! {
            seat = self.find_seat(client, locks, name, was_standby) => seat,
            lost = leader::keep_alive(locks.clone()) => lost.and(Err(crate::follow::stopped(()))),
        };
        self.notes().joining = None;
        if seat.as_ref().is_ok_and(|seat| seat.leads) {
            self.set_problem(COPY_PROBLEM, None);
            self.set_problem(UNNAMED_LEADER, None);
        }
        seat
    }

    async fn find_seat(
        &self,
        client: &ClientWrapper,
        locks: &Connection,
        name: &str,
        was_standby: bool,
    ) -> Result<Seat> {
        let mut precedence = Precedence::new(was_standby);
        let mut index = self.open_index().await?;
        loop {
            // Only the leader creates or upgrades the schema.
            let installation =
                Installation::find(client).await?.filter(Installation::has_newest_format);
            let Some(installation) = installation else {
                if Lock::Leader.try_on(locks).await? {
                    return Ok(Seat { index, leads: true });
                }
                let what = "the leader to create or upgrade the p2e2 schema";
                self.wait_to_join(what.into(), LOOK_EVERY).await;
                continue;
            };
            let standing = self.register(client, name, &index, &installation).await?;
            let mut others = members::list(client).await?;
            let Some(own) = others.extract_if(.., |member| member.name == name).next() else {
                continue;
            };
            let is_usable = standing >= Standing::Imprecise;

            // First choice is a better index from a member that is ready.
            if is_usable
                && !own.leader
                && let Some(until) = index.meta()?.imprecise_until
                && let Some(source) = self.better_source(client, until).await?
            {
                // Its own slot is not past that index, and is needed if the copy fails.
                tokio::task::block_in_place(|| index.close())?;
                self.improve_index(client, &source, &installation).await;
                index = self.open_index().await?;
                continue;
            }
            let ready = others.iter().filter(|other| other.ready);
            if !is_usable
                && let Some(source) = ready.max_by_key(|other| (other.index, other.leader))
            {
                tokio::task::block_in_place(|| index.close())?;
                self.copy_with_slot(client, source, &own, &installation).await;
                precedence.renew();
                index = self.open_index().await?;
                continue;
            }

            let awaited = precedence.awaited(client, &own, &others, &installation).await?;
            let what = match awaited {
                Some(what) => what,
                None if Lock::Leader.try_on(locks).await? => {
                    return Ok(Seat { index, leads: true });
                }
                None if is_usable => return Ok(Seat { index, leads: false }),
                None => "the leader to finish its index".into(),
            };
            self.wait_to_join(what, LOOK_EVERY).await;
        }
    }

    async fn copy_with_slot(
        &self,
        client: &ClientWrapper,
        source: &Member,
        own: &Member,
        installation: &Installation,
    ) {
        let what = format!("the index of member {}", source.name);
        self.notes().joining.get_or_insert(what.clone());
        let copying = async {
            if let (Some(theirs), Some(slot)) = (&source.slot, &own.slot) {
                Slot::copy(client, theirs, slot).await?;
            }
            self.copy_index(client, source, installation).await
        };
        if let Err(error) = copying.await {
            self.wait_to_join(format!("{what}: {error}"), RETRY_COPY_AFTER).await;
        }
    }

    async fn wait_to_join(&self, what: String, pause: Duration) {
        self.is_between_terms.send_replace(false);
        // What a network says of one fault varies from try to try.
        let gist = |what: &str| what.split('(').next().map(str::to_owned);
        let last = self.notes().joining.replace(what.clone());
        if last.and_then(|last| gist(&last)) != gist(&what) {
            tracing::warn!("waiting for {what}");
        }
        tokio::time::sleep(pause).await;
    }

    /// Tells the others what this member's index is worth, and makes sure that its slot is its own.
    pub(super) async fn register(
        &self,
        client: &ClientWrapper,
        name: &str,
        index: &Index,
        installation: &Installation,
    ) -> Result<Standing> {
        let config = self.config();
        let server = ServerState::read(client).await?;
        self.require_own_index(index, Some(installation), &server)?;
        let slot = config.debezium().is_none().then(|| server.own_slot(&config));
        let known = members::list(client).await?.into_iter().find(|member| member.name == name);
        let former_slot = known.and_then(|member| member.slot);

        if former_slot != slot {
            if let Some(slot) = &slot
                && Slot::find(client, slot).await?.is_some()
            {
                return Err(Kind::Config.error(format!(
                    "a replication slot called {slot} exists that this installation did not create; set another [state] member, \
                     or if nothing needs it run SELECT pg_drop_replication_slot('{slot}')"
                )));
            }
            if let Some(former) = &former_slot {
                Slot::remove(client, former).await?;
            }
            members::register(client, name, slot.as_deref(), Standing::Missing).await?;
        }

        if let Some(slot) = &slot {
            standby::inherit_slot(client, slot, index, installation).await?;
        }
        let standing = standby::standing(client, &config, index, installation, &server).await?;
        members::register(client, name, slot.as_deref(), standing).await?;
        Ok(standing)
    }

    /// Returns once this standby has the leader's lock, or can copy a better index.
    pub(super) async fn stand_by(&self, engine: &Engine, locks: &Connection) -> Result<()> {
        while self.look_for_better_index(engine).await?.is_none() {
            if Lock::Leader.try_on(locks).await? {
                tracing::warn!("the leader has gone; taking over");
                break;
            }
            tokio::time::sleep(TRY_TO_LEAD_EVERY).await;
        }
        Ok(())
    }

    /// Ends a leader's term once a member with a better index can take over.
    pub(super) async fn give_way(self: Arc<Self>, engine: Arc<Engine>) -> Result<()> {
        loop {
            // Only this daemon has the values that its follow-ups need.
            if let Some(better) = self.look_for_better_index(&engine).await?
                && self.memory.watched() == 0
            {
                return Err(Kind::Unavailable.error(format!(
                    "member {} knows more of the order of writes, and takes over",
                    better.name
                )));
            }
            tokio::time::sleep(TRY_TO_LEAD_EVERY).await;
        }
    }
}
