//! Following logical replication: deciding where to start, the first load, and the stream.

use std::time::{Duration, Instant};

use futures_util::FutureExt;
use p2e2_change::Change;
use p2e2_postgres::sql::ident;
use p2e2_postgres::{NewSlot, Replication, Source};
use tokio_postgres::Client;
use uuid::Uuid;

use super::handle::Command;
use super::server::{ServerState, Slot};
use super::{Follower, Services, Timers, copy, patiently, publication};
use crate::error::{Error, Kind, Result};
use crate::ids::Oid;
use crate::index::{Checkpoint, Load, Meta, Rebuilt, Since, TableState};
use crate::ledger::Installation;
use crate::ledger::requests::Pin;
use crate::{failpoint, time};

/// Marks a transaction as one of p2e2's own.
pub const OWN_TRANSACTION: &str = "p2e2.erasing";
/// Within such a transaction: the cells that it rebuilds.
pub const REBUILT: &str = "p2e2.rebuilt";

/// After this many changes, the stream gives way to chores and timers at the next commit.
const TAKE_AT_ONCE: usize = 2000;

struct CreatedSlot {
    slot: NewSlot,
    /// The slot's snapshot can be imported only while this is open.
    session: Replication,
}

impl Follower {
    pub(super) async fn follow_log(&mut self) -> Result<()> {
        let name = self.services.name.clone();
        let slot_name = self.services.slot.clone();
        let client = self.services.pool.get().await?;
        let server = ServerState::read(&client).await?;
        self.claim_name(&client, Some(&name)).await?;
        let publication = publication::ensure(&client, &name, &self.model).await?;
        let slot = Slot::free(&client, &slot_name).await?;
        let meta = &self.writer.meta;
        let gap = if !meta.loaded || meta.topics.is_some() || !self.is_same_history(&server) {
            self.first_load(&client, &server, publication).await?;
            None
        } else {
            self.find_gap(&client, &server, slot, publication).await?
        };
        // Publishing a table is DDL too.
        patiently(|| self.services.catalog.refresh(&client)).await?;
        let is_failover =
            Slot::find(&client, &slot_name).await?.is_some_and(|slot| slot.is_failover);
        drop(client);
        self.reconcile(gap).await?;
        let position = self.flush().await?;
        let mut stream = self.connect(position).await?;
        // A promotion is a gap whatever the slot, so waiting for standbys would gain nothing.
        if is_failover {
            stream.disable_failover().await?;
        }
        stream.start().await?;
        self.handle.progress.send_modify(|progress| progress.is_following = true);
        tracing::info!("following the log through slot {slot_name}");
        self.stream(stream).await
    }

    async fn connect(&self, position: u64) -> Result<Replication> {
        let Services { slot, name, .. } = &self.services;
        let source = Source { slot, publication: name };
        Ok(Replication::connect(self.services.config().database.connection()?, source, position)
            .await?)
    }

    /// Positions and table OIDs mean nothing in another cluster or another `p2e2` schema.
    pub(super) fn is_same_history(&self, server: &ServerState) -> bool {
        let meta = &self.writer.meta;
        meta.installation == self.installation.id && meta.server.system == server.identity.system
    }

    /// Records the name of the slot that this installation owns, and lets go of a former one,
    /// which would otherwise retain the log for ever.
    pub(super) async fn claim_name(&mut self, client: &Client, name: Option<&str>) -> Result<()> {
        if !self.services.leads {
            return Ok(());
        }
        let former = self.installation.slot_name.as_deref();
        if let Some(name) = name
            && Slot::find(client, name)
                .await?
                .is_some_and(|slot| !slot.is_suitable || former != Some(name))
        {
            return Err(Kind::Config.error(format!(
                "a replication slot called {name} exists that this installation did not create; set another [database] name, \
                 or if nothing needs it run SELECT pg_drop_replication_slot('{name}')"
            )));
        }
        if let Some(former) = former
            && Some(former) != name
        {
            Slot::remove(client, former).await?;
            if let Err(error) =
                client.batch_execute(&format!("DROP PUBLICATION IF EXISTS {}", ident(former))).await
            {
                tracing::warn!(
                    "the publication {former} is no longer needed: {}",
                    Error::verbatim(error)
                );
            }
        }
        // A daemon without a `member` name left this one.
        if let Some(name) = name.filter(|name| *name != self.services.slot) {
            Slot::remove(client, name).await?;
        }
        client.execute("UPDATE p2e2.meta SET slot_name = $1", &[&name]).await?;
        Ok(())
    }

    /// Empties the index. Every cell will start as one that predates the first start.
    pub(super) fn start_over(&mut self, server: &ServerState) -> Result<()> {
        if self.installation.pulse > 0 {
            tracing::error!(
                "this state folder has no complete index for the database, so the order of earlier writes is lost; restore a backup to avoid that"
            );
            self.services.metrics.gaps.inc();
        }
        let meta = Meta {
            installation: self.installation.id,
            server: server.identity.clone(),
            first_start: time::now(),
            ..Meta::default()
        };
        let Installation { epoch, pulse, .. } = self.installation;
        self.writer.start_over(meta, Checkpoint { epoch, pulse, ..Checkpoint::default() })?;
        if pulse > 0 {
            self.note_imprecision(self.writer.moment(server.position));
        }
        Ok(())
    }

    async fn first_load(
        &mut self,
        client: &Client,
        server: &ServerState,
        publication: Oid,
    ) -> Result<()> {
        self.start_over(server)?;
        let memberships =
            patiently(|| publication::memberships(client, &self.services, &self.model)).await?;
        let states = self
            .model
            .followed()
            .map(|table| (table.oid, TableState::of(table, &memberships[&table.oid])));
        self.writer.meta.tables = states.collect();
        self.writer.adopt(&self.model)?;

        let CreatedSlot { slot, session } = self.create_slot(client).await?;
        let snapshot = copy::open_snapshot(&self.services, Some(&slot.snapshot)).await?;
        drop(session);
        let xid = snapshot
            .query_one("SELECT pg_snapshot_xmin(pg_current_snapshot())::text::int8", &[])
            .await?;
        tracing::info!("loading the existing rows");
        self.scanner.spawn(copy::load(
            self.services.clone(),
            self.handle.clone(),
            self.model.clone(),
            snapshot,
        ));
        self.take_in_loaded_rows().await?;

        self.writer.meta.loaded = true;
        self.writer.meta.publication = publication;
        self.writer.meta.first_start_xid = xid.get(0);
        self.writer.checkpoint.position = slot.position;
        self.writer.publish()
    }

    /// Takes in rows until the first load has ended, and then those that it sent last.
    async fn take_in_loaded_rows(&mut self) -> Result<()> {
        let index = self.services.index.clone();
        let mut load = index.load();
        let ended = loop {
            tokio::select! {
                biased;
                Some(command) = self.commands.recv() => if let Command::Rows(rows, _) = command {
                    self.writer.load_rows(&rows, &mut load)?;
                },
                ended = self.scanner.join_next() => break ended,
            }
        };
        match ended {
            Some(Ok(loaded)) => loaded?,
            _ => return Err(Kind::Failed.error("the first load panicked")),
        }
        while let Ok(Command::Rows(rows, _)) = self.commands.try_recv() {
            self.writer.load_rows(&rows, &mut load)?;
        }
        finish_load(load).await
    }

    async fn create_slot(&self, client: &Client) -> Result<CreatedSlot> {
        Slot::remove(client, &self.services.slot).await?;
        let mut session = self.connect(0).await?;
        tracing::info!(
            "creating the slot {}, which waits for running transactions to end",
            self.services.slot
        );
        let slot = session.create_slot().await?;
        failpoint::hit("after-slot-created")?;
        Ok(CreatedSlot { slot, session })
    }

    /// Begins a new epoch if the database has gone back in time, and says whether it has.
    pub(super) async fn note_rewind(
        &mut self,
        client: &Client,
        server: &ServerState,
    ) -> Result<bool> {
        let checkpoint = &mut self.writer.checkpoint;
        if !server.is_rewound(&self.writer.meta, checkpoint, &self.installation) {
            return Ok(false);
        }
        checkpoint.epoch = checkpoint.epoch.max(self.installation.epoch) + 1;
        checkpoint.pulse = self.installation.pulse;
        checkpoint.position = 0;
        checkpoint.partial = None;
        client
            .execute("UPDATE p2e2.meta SET epoch = $1", &[&checkpoint.epoch.cast_signed()])
            .await?;
        self.writer.meta.server = server.identity.clone();
        self.report_gap("the database was restored or promoted");
        Ok(true)
    }

    /// Makes the slot usable again if it does not go on from the checkpoint. The checkpoint that
    /// this sets is stored only together with the gap.
    async fn find_gap(
        &mut self,
        client: &Client,
        server: &ServerState,
        slot: Option<Slot>,
        publication: Oid,
    ) -> Result<Option<Since>> {
        let reached = self.writer.checkpoint.position;
        let mut since = Since::Gap(self.writer.moment(reached));
        let confirmed = slot.filter(|slot| slot.status != "lost").and_then(|slot| slot.confirmed);
        let usable = if self.note_rewind(client, server).await? {
            since = Since::Beginning;
            None
        } else if self.writer.meta.publication != publication {
            // The slot would fail for ever at the place where its publication did not exist.
            self.report_gap("the publication was dropped");
            None
        } else if let Some(confirmed) = confirmed {
            if confirmed <= reached {
                return Ok(None);
            }
            self.report_gap(
                "the slot has moved past the index, or the state folder is an old copy",
            );
            Some(confirmed)
        } else {
            self.report_gap("the slot was dropped or invalidated");
            None
        };
        self.writer.checkpoint.position = match usable {
            Some(position) => position,
            None => self.create_slot(client).await?.slot.position,
        };
        self.writer.checkpoint.partial = None;
        self.writer.meta.publication = publication;
        Ok(Some(since))
    }

    async fn stream(&mut self, mut stream: Replication) -> Result<()> {
        let mut timers = Timers::new();
        let mut wanted = self.handle.wanted.subscribe();
        loop {
            // Wait for something to do. Chores come first, so that a busy stream cannot starve
            // them, but only between transactions, so that they never see half of one.
            let is_between = !self.writer.is_in_transaction();
            tokio::select! {
                biased;
                chore = self.next_chore(), if is_between => self.do_chore(chore?).await?,
                change = stream.next() => {
                    let has_message = self.take_at_hand(change?, &mut stream).await?;
                    self.schedule(&mut timers, has_message);
                }
                // What someone has come to wait for may have arrived before.
                Ok(()) = wanted.changed() => if *wanted.borrow() <= self.writer.checkpoint.position {
                    timers.note_change();
                    timers.hurry();
                },
                () = tokio::time::sleep_until(timers.next()), if is_between => {}
            }
            // The timers wait for the commit too.
            if self.writer.is_in_transaction() {
                continue;
            }

            // Publishing lets readers see the changes, and is cheaper than making them durable.
            if timers.take_publish() {
                self.publish().await?;
            }

            // The server never sends again what is acknowledged, so that must be on disk first.
            if timers.take_flush() {
                let flushed = self.flush().await?;
                stream.acknowledge(flushed);
                failpoint::hit("after-acknowledge")?;
            }
        }
    }

    /// Takes `first`, and what follows it without waiting. Returns whether any was a message.
    async fn take_at_hand(&mut self, first: Change, stream: &mut Replication) -> Result<bool> {
        let mut change = first;
        let mut taken = 0;
        let mut has_message = false;
        loop {
            has_message |= matches!(&change, Change::Message { .. });
            self.take(change).await?;
            taken += 1;
            if taken >= TAKE_AT_ONCE && !self.writer.is_in_transaction() {
                return Ok(has_message);
            }
            match tokio::task::unconstrained(stream.next()).now_or_never() {
                Some(next) => change = next?,
                None => return Ok(has_message),
            }
        }
    }

    /// Decides how soon what has just arrived is published. A message may be someone's barrier.
    fn schedule(&self, timers: &mut Timers, has_message: bool) {
        let is_behind = self.commit_times.last().is_some_and(|last| time::now() - last > 1000);
        if is_behind {
            timers.note_old_change()
        } else {
            timers.note_change()
        }
        let wanted = *self.handle.wanted.borrow();
        let is_wanted = wanted > self.handle.progress.borrow().position.position;
        let has_arrived = wanted <= self.writer.checkpoint.position;
        let may_be_awaited = has_message && (is_wanted || !is_behind);
        if may_be_awaited || (is_wanted && has_arrived) {
            timers.hurry();
        }
    }

    async fn take(&mut self, change: Change) -> Result<()> {
        if self.writer.must_publish_before(&change) {
            self.publish().await?;
        }
        match &change {
            Change::Begin { time, xid, position } => {
                self.handle.commits.add(*xid, self.writer.moment(*position));
                self.commit_times.push(*time);
                self.commit_xids.push(*xid);
            }
            Change::Commit { .. } => {
                self.handle.commits.keep_last_if_written(self.writer.last_application_write)
            }
            Change::Idle { .. } => {}
            // The server describes a table again after any DDL on it, before its next change.
            Change::Relation(relation) => self.adopt_changed_columns(relation.table).await?,
            Change::Message { prefix, content } => self.read_message(prefix, content)?,
            _ => {
                self.services.metrics.changes.inc();
            }
        }
        self.writer.apply(change)
    }

    /// Each partition is described too, and a change of partitions can wait for the next look.
    async fn adopt_changed_columns(&mut self, table: Oid) -> Result<()> {
        if self.model.table_by_oid(table).is_none() {
            return Ok(());
        }
        let look =
            || async { self.model.has_current_columns(&*self.services.pool.get().await?).await };
        if !patiently(look).await? {
            self.adopt_any_ddl().await?;
        }
        Ok(())
    }

    fn read_message(&mut self, prefix: &str, content: &[u8]) -> Result<()> {
        // Any role may emit messages, so a transaction proves itself with a fingerprint.
        if prefix == OWN_TRANSACTION
            && content == self.services.index.fingerprinter.signature().as_bytes()
        {
            self.writer.mark_own();
        } else if prefix == REBUILT && self.writer.is_in_own_transaction() && !self.services.leads {
            for rebuilt in serde_json::from_slice::<Vec<Rebuilt>>(content).unwrap_or_default() {
                self.writer.mark_rebuilt(&rebuilt)?;
            }
        } else if prefix == "p2e2.filed"
            && let Ok((request, rows)) = serde_json::from_slice::<(Uuid, Vec<Pin>)>(content)
        {
            self.writer.note_filing(request);
            for Pin { table, locator } in rows {
                self.writer.pin(request, table, &locator)?;
            }
            self.handle.filed.notify_one();
            self.handle.filed_in_sql.notify_one();
        }
        Ok(())
    }
}

/// Writes the rows that did not come in the order of their keys.
async fn finish_load(load: Load<'_>) -> Result<()> {
    let mut merge = load.into_merge()?;
    let mut logged = Instant::now();
    while merge.write_some()? {
        if logged.elapsed() > Duration::from_secs(5) {
            tracing::info!(
                "sorting the rows into the index: {}%",
                merge.written * 100 / merge.total
            );
            logged = Instant::now();
        }
        // The daemon may have been asked to stop.
        tokio::task::yield_now().await;
    }
    Ok(())
}
