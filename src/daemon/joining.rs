//! How a member comes by a current index, and decides whether it may lead.
//!
//! A member that has none takes a copy of another's slot, and then of its index, which is at least
//! as far. It leads without a current index only if no other member has a better one.

use std::sync::Arc;
use std::time::{Duration, Instant};

use deadpool_postgres::ClientWrapper;

use super::Daemon;
use super::leader::{self, Connection, Lock};
use super::members::UNNAMED_LEADER;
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
/// How long a member with a better index has to come back.
const PATIENCE: Duration = Duration::from_secs(60);

/// Opens `POST /v1/backup` to the other members. Only who can read `p2e2.meta` knows it.
pub fn member_token(installation: &Installation) -> String {
    sha256(&["member", &installation.fingerprint_key.to_string()])
}

pub struct Seat {
    pub index: Index,
    pub leads: bool,
}

impl Daemon {
    /// Returns once this member leads, or has a current index with which to stand by.
    pub(super) async fn take_seat(
        &self,
        client: &ClientWrapper,
        locks: &Arc<Connection>,
        name: &str,
    ) -> Result<Seat> {
        let seat = tokio::select! {
            seat = self.find_seat(client, locks, name) => seat,
            lost = leader::keep_alive(locks.clone()) => lost.and(Err(crate::follow::stopped(()))),
        };
        self.notes().joining = None;
        if seat.as_ref().is_ok_and(|seat| seat.leads) {
            self.note_no_copy_needed();
            self.set_problem(UNNAMED_LEADER, None);
        }
        seat
    }

    async fn find_seat(
        &self,
        client: &ClientWrapper,
        locks: &Connection,
        name: &str,
    ) -> Result<Seat> {
        let started = Instant::now();
        let mut index = self.open_index().await?;
        loop {
            // Only the leader creates or upgrades the schema.
            let installation =
                Installation::find(client).await?.filter(Installation::has_newest_format);
            let Some(installation) = installation else {
                if Lock::Leader.try_on(locks).await? {
                    return Ok(Seat { index, leads: true });
                }
                self.wait_to_join(
                    "the leader to create or upgrade the p2e2 schema".into(),
                    LOOK_EVERY,
                )
                .await;
                continue;
            };
            let standing = self.register(client, name, &index, &installation).await?;
            if standing == Standing::Imprecise
                && !members::leads(client, name).await?
                && let Some(until) = index.meta()?.imprecise_until
                && let Some(source) = self.better_source(client, until).await?
            {
                // Its own slot is not past that index, and is needed if the copy fails.
                tokio::task::block_in_place(|| index.close())?;
                self.improve_index(client, &source, &installation).await;
                index = self.open_index().await?;
                continue;
            }
            if standing >= Standing::Imprecise {
                return Ok(Seat { index, leads: Lock::Leader.try_on(locks).await? });
            }

            let mut others = members::list(client).await?;
            let Some(own) = others.extract_if(.., |member| member.name == name).next() else {
                continue;
            };
            if let Some(source) =
                others.iter().filter(|other| other.ready).max_by_key(|other| other.leader)
            {
                tokio::task::block_in_place(|| index.close())?;
                let copying = async {
                    if let (Some(theirs), Some(slot)) = (&source.slot, &own.slot) {
                        Slot::copy(client, theirs, slot).await?;
                    }
                    self.copy_index(client, source, &installation).await
                };
                if let Err(error) = copying.await {
                    let what = format!("the index of member {}: {error}", source.name);
                    self.wait_to_join(what, RETRY_COPY_AFTER).await;
                }
                index = self.open_index().await?;
                continue;
            }

            let what = match awaited(&others, &own, started) {
                Some(better) if better.running => {
                    format!("member {}, which has the index, to be ready", better.name)
                }
                Some(better) => format!(
                    "member {}, which has the index, to start; after {} s this one leads without it",
                    better.name,
                    PATIENCE.as_secs()
                ),
                None if Lock::Leader.try_on(locks).await? => {
                    return Ok(Seat { index, leads: true });
                }
                None if others.iter().any(|other| other.leader) => {
                    "the leader to finish its index".into()
                }
                None => "a leader that has a [state] member name, and so shares its index".into(),
            };
            self.wait_to_join(what, LOOK_EVERY).await;
        }
    }

    async fn wait_to_join(&self, what: String, pause: Duration) {
        self.is_between_terms.send_replace(false);
        let last = self.notes().joining.replace(what.clone());
        if last.as_ref() != Some(&what) {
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
        loop {
            if let Some(until) = engine.stream.progress().imprecise_until {
                let client = engine.services.pool.get().await?;
                if self.better_source(&client, until).await?.is_some() {
                    return Ok(());
                }
            } else if self.is_ready() {
                self.note_no_copy_needed();
            }
            if Lock::Leader.try_on(locks).await? {
                tracing::warn!("the leader has gone; taking over");
                return Ok(());
            }
            tokio::time::sleep(TRY_TO_LEAD_EVERY).await;
        }
    }
}

/// The member that one without a usable index should wait for, rather than read the tables.
fn awaited<'a>(others: &'a [Member], own: &Member, started: Instant) -> Option<&'a Member> {
    others.iter().find(|other| {
        let is_further = other.index == Standing::Outdated
            && own.index == Standing::Outdated
            && other.position > own.position;
        (other.index > own.index || is_further) && (other.running || started.elapsed() < PATIENCE)
    })
}
