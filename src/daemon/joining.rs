//! How a member comes by a current index, and decides whether it may lead.
//!
//! A member that has none takes a copy of another's slot, and then of its index, which is at least
//! as far. It leads without a current index only if no other member has a better one.

use std::io::{BufReader, Seek, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use deadpool_postgres::ClientWrapper;
use http_body_util::BodyExt;
use hyper::Method;

use super::Daemon;
use super::leader::{self, Connection, Lock};
use crate::digest::sha256;
use crate::error::{Kind, Result, file_error};
use crate::follow::server::{ServerState, Slot};
use crate::follow::standby;
use crate::index::{self, Index};
use crate::ledger::Installation;
use crate::ledger::members::{self, Member, Standing};
use crate::wire::Endpoint;

const LOOK_EVERY: Duration = Duration::from_millis(300);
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
            if standing == Standing::Current {
                return Ok(Seat { index, leads: Lock::Leader.try_on(locks).await? });
            }

            let mut others = members::list(client).await?;
            let own =
                others.iter().find(|member| member.name == name).map_or(0, |own| own.position);
            others.retain(|other| other.name != name);
            if let Some(source) =
                others.iter().filter(|other| other.ready).max_by_key(|other| other.leader)
            {
                tokio::task::block_in_place(|| index.close())?;
                if let Err(error) = self.copy_index(client, source, &installation).await {
                    let what = format!("the index of member {}: {error}", source.name);
                    self.wait_to_join(what, RETRY_COPY_AFTER).await;
                }
                index = self.open_index().await?;
                continue;
            }

            let is_awaited = |other: &&Member| {
                let is_further = other.index == Standing::Outdated
                    && standing == other.index
                    && other.position > own;
                (other.index > standing || is_further)
                    && (other.running || started.elapsed() < PATIENCE)
            };
            let what = match others.iter().find(is_awaited) {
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

        // A daemon that has only now been given a name goes on where it stood without one.
        if let (Some(slot), Some(plain)) = (&slot, &installation.slot_name)
            && index.meta()?.loaded
            && Slot::find(client, slot).await?.is_none()
            && Slot::find(client, plain)
                .await?
                .is_some_and(|plain| plain.is_suitable && plain.status != "lost")
        {
            Slot::copy(client, plain, slot).await?;
        }
        let standing = standby::standing(client, &config, index, installation, &server).await?;
        members::register(client, name, slot.as_deref(), standing).await?;
        Ok(standing)
    }

    async fn copy_index(
        &self,
        client: &ClientWrapper,
        source: &Member,
        installation: &Installation,
    ) -> Result<()> {
        let config = self.config();
        let folder = config.state.dir.clone();
        let address = source.address.clone().unwrap_or_default();
        let endpoint =
            Endpoint::new(address, member_token(installation), source.certificate.as_deref())?;
        if let Some(theirs) = &source.slot {
            Slot::copy(client, theirs, &ServerState::read(client).await?.own_slot(&config)).await?;
        }

        tracing::info!("copying the index of member {}", source.name);
        let advice = |error: crate::error::Error| {
            error.kind.error(format!(
                "{error}. If this machine cannot reach it there, set its [http] listen or advertise"
            ))
        };
        let mut body = endpoint
            .send(Method::POST, "/v1/backup", Vec::new())
            .await
            .map_err(advice)?
            .into_body();
        let mut copy = tempfile::tempfile_in(&folder).map_err(file_error(&folder))?;
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|error| endpoint.unreachable(error))?;
            copy.write_all(&frame.into_data().unwrap_or_default()).map_err(file_error(&folder))?;
        }
        copy.rewind().map_err(file_error(&folder))?;
        let restoring = tokio::task::spawn_blocking(move || {
            index::backup::restore(BufReader::new(copy), &folder)
        });
        restoring.await.map_err(|_| Kind::Failed.error("restoring the index panicked"))?
    }
}
