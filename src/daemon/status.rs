//! How the daemon is doing, for `status`, the metrics and the dashboard.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use deadpool_postgres::ClientWrapper;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Daemon;
use super::counts::{self, Counted, Settled};
use super::residue::PurgeStatus;
use crate::erase::Engine;
use crate::error::Result;
use crate::follow::server::{Slot, standbys_behind};
use crate::ledger::members::{self, Member};
use crate::metrics::{Metrics, SLOT_STATUSES, STATES};
use crate::time::{self, Millis};

const HISTORY: usize = 600;
/// A day of readings.
const MAX_UNREACHED: usize = 86_400;
/// A standby that is well has confirmed a position by then.
const STANDBY_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    /// `starting`, `loading`, `following`, `resyncing`, `joining`, `standby` or `reconnecting`.
    pub state: String,
    pub ready: bool,
    pub database: String,
    /// `replication` or `kafka`.
    pub source: String,
    pub positions: Positions,
    pub lag: Lag,
    pub slot: SlotStatus,
    pub queue: Queue,
    pub snapshot: Option<Snapshot>,
    pub index_bytes: u64,
    pub gaps: u64,
    /// Erasures that may still get a follow-up.
    #[serde(default)]
    pub watched_erasures: usize,
    #[serde(default)]
    pub purge: PurgeStatus,
    /// This daemon's `[state] member`.
    #[serde(default)]
    pub member: Option<String>,
    #[serde(default)]
    pub members: Vec<Member>,
    /// Why requests are waiting for the index.
    pub waiting_for: Option<String>,
    pub problems: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Positions {
    pub epoch: u32,
    pub server: String,
    pub indexed: String,
    pub flushed: String,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Lag {
    pub bytes: u64,
    pub seconds: f64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SlotStatus {
    pub name: String,
    pub status: String,
    pub retained_bytes: i64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Queue {
    #[serde(flatten)]
    pub counts: BTreeMap<String, i64>,
    pub next_deadline: Option<Timestamp>,
}

#[derive(Serialize, Deserialize)]
pub struct Snapshot {
    pub rows: i64,
    pub progress: f64,
}

/// One second of the dashboard's charts. The counts are totals since the start.
#[derive(Clone, Copy, Serialize)]
pub struct Sample {
    time: Millis,
    lag_bytes: u64,
    changes: u64,
    cells_erased: u64,
}

/// Where the server's log stood at some time.
struct LogReading {
    at: Instant,
    position: u64,
}

#[derive(Default)]
pub(super) struct Readings {
    server_position: u64,
    /// When the log stood at positions that the index has not reached.
    unreached: VecDeque<LogReading>,
    lag: Lag,
    slot: SlotStatus,
    queue: Queue,
    settled: Settled,
    next_count: Option<Instant>,
    history: VecDeque<Sample>,
}

impl Readings {
    /// The lag in seconds is the age of the oldest reading that the index has not reached.
    fn note_positions(&mut self, server: u64, indexed: u64) {
        self.server_position = server;
        if self.unreached.len() < MAX_UNREACHED {
            self.unreached.push_back(LogReading { at: Instant::now(), position: server });
        }
        self.unreached.retain(|reading| reading.position > indexed);
        let age = self.unreached.front().map_or(Duration::ZERO, |oldest| oldest.at.elapsed());
        self.lag = Lag {
            bytes: if indexed == 0 { 0 } else { server.saturating_sub(indexed) },
            seconds: age.as_millis() as f64 / 1000.0,
        };
    }

    /// The newest position that the index should have reached by now, and has not.
    fn overdue_position(&self) -> Option<u64> {
        let is_overdue = |reading: &&LogReading| reading.at.elapsed() > STANDBY_PATIENCE;
        self.unreached.iter().rfind(is_overdue).map(|reading| reading.position)
    }

    fn add_sample(&mut self, sample: Sample) {
        self.history.push_back(sample);
        if self.history.len() > HISTORY {
            self.history.pop_front();
        }
    }
}

impl Queue {
    fn publish(&self, metrics: &Metrics) {
        for state in STATES {
            metrics.requests.of(state).set(self.counts.get(state).copied().unwrap_or(0));
        }
        metrics.awaiting_approval.set(self.counts.get("awaiting_approval").copied().unwrap_or(0));
        let time_left = match self.next_deadline {
            Some(deadline) => deadline.duration_since(Timestamp::now()).as_secs_f64(),
            None => f64::NAN,
        };
        metrics.nearest_deadline.set(time_left);
    }
}

/// A log position as PostgreSQL prints it.
fn lsn(position: u64) -> String {
    format!("{:X}/{:X}", position >> 32, position & 0xffff_ffff)
}

impl Daemon {
    /// Returns whether anything streams from the slot.
    pub(super) async fn take_readings(
        &self,
        engine: &Engine,
        client: &ClientWrapper,
    ) -> Result<bool> {
        let position =
            client.prepare_cached("SELECT (pg_current_wal_flush_lsn() - '0/0')::int8").await?;
        let server = client.query_one(&position, &[]).await?.get::<_, i64>(0).cast_unsigned();
        let config = self.config();
        let name = config.debezium().map_or(&engine.services.slot, |kafka| &kafka.slot);
        let slot = Slot::find(client, name).await?;
        let indexed = engine.stream.progress().position.position;
        self.look_for_awaited_standbys(client, name, slot.as_ref()).await?;

        let metrics = &self.metrics;
        let status = slot.as_ref().map_or("missing", |slot| &slot.status);
        for label in SLOT_STATUSES {
            metrics.slot_status.of(label).set(i64::from(label == status));
        }
        metrics.index_size.set(engine.services.index.size_on_disk().cast_signed());
        let is_ready = self.is_ready();

        let notes = &mut *self.notes();
        if is_ready {
            notes.failure = None;
        }
        let readings = &mut notes.readings;
        readings.slot = SlotStatus {
            name: name.clone(),
            status: status.to_owned(),
            retained_bytes: slot.as_ref().map_or(0, |slot| slot.retained_bytes),
        };
        readings.note_positions(server, indexed);
        metrics.lag_bytes.set(readings.lag.bytes.cast_signed());
        metrics.lag_seconds.set(readings.lag.seconds);
        metrics.wal_retained.set(readings.slot.retained_bytes);
        let sample = Sample {
            time: time::now(),
            lag_bytes: readings.lag.bytes,
            changes: metrics.changes.get(),
            cells_erased: metrics.cells_erased.get(),
        };
        readings.add_sample(sample);
        Ok(slot.is_some_and(|slot| slot.holder.is_some()))
    }

    /// p2e2's own slot waits for no standby, but Debezium's may.
    async fn look_for_awaited_standbys(
        &self,
        client: &ClientWrapper,
        name: &str,
        slot: Option<&Slot>,
    ) -> Result<()> {
        let overdue = self.notes().readings.overdue_position();
        let standbys = match overdue {
            Some(position) if slot.is_some_and(|slot| slot.is_failover) => {
                standbys_behind(client, position).await?
            }
            _ => Vec::new(),
        };
        let problem = (!standbys.is_empty()).then(|| format!(
            "the failover slot {name} waits for the standby of slot {}, and so do requests; bring it back, or take it out of synchronized_standby_slots",
            standbys.join(", ")
        ));
        self.set_problem("standbys", problem);
        Ok(())
    }

    async fn count_requests(&self) -> Result<()> {
        let started = Instant::now();
        if self.notes().readings.next_count.is_some_and(|next| started < next) {
            return Ok(());
        }
        let settled = self.notes().readings.settled.clone();
        let Counted { queue, was_long } = counts::count(&*self.pool.get().await?, &settled).await?;
        let readings = &mut self.notes().readings;
        readings.next_count = was_long.then(|| Instant::now() + started.elapsed() * 100);
        readings.queue = queue;
        Ok(())
    }

    pub(super) async fn count_settled_requests(&self, client: &ClientWrapper) {
        if self.notes().readings.settled.is_stale() {
            let settled = Settled::count(client).await;
            self.notes().readings.settled = settled;
        }
    }

    /// Also brings the metrics that are only worked out on demand up to date.
    pub async fn status(&self) -> Status {
        let reading = async {
            self.count_requests().await?;
            self.read_purge_status().await?;
            let members = members::list(&*self.pool.get().await?).await?;
            self.notes().members = members;
            Ok::<_, crate::error::Error>(())
        };
        let _ = tokio::time::timeout(Duration::from_secs(2), reading).await;
        let ready = self.is_ready();
        let progress = self.engine.borrow().as_ref().map(|engine| engine.stream.progress());
        let is_in_term = progress.is_some();
        let is_warm_standby = self.engine().is_ok_and(|engine| !engine.services.leads);
        let progress = progress.unwrap_or_default();
        let notes = self.notes();
        let readings = &notes.readings;

        let has_lost_source = progress.generation > 0 && progress.waiting_for.is_some();
        let state = if ready && is_warm_standby {
            "standby"
        } else if ready {
            "following"
        } else if progress.is_following {
            "resyncing"
        } else if notes.joining.is_some() {
            "joining"
        } else if notes.is_standby {
            "standby"
        } else if notes.failure.is_some() || has_lost_source {
            "reconnecting"
        } else if is_in_term {
            "loading"
        } else {
            "starting"
        };

        let mut problems: Vec<String> =
            self.catalog.model().problems.iter().map(ToString::to_string).collect();
        problems.extend(self.catalog.model().shortfalls());
        problems.extend(progress.outdated_source.clone());
        problems.extend(notes.problems.values().cloned());
        if !ready && let Some(failure) = &notes.failure {
            problems.push(failure.clone());
        }
        problems.extend(super::members::problems(&notes.members));
        problems.extend(progress.problems);
        if let Some(unreadable) = &progress.last_unreadable {
            problems.push(unreadable.clone());
        }

        let metrics = &self.metrics;
        metrics.ready.set(i64::from(ready));
        metrics.problems.set(problems.len() as i64);
        readings.queue.publish(metrics);
        let age = |time| Timestamp::now().duration_since(time).as_secs_f64().max(0.0);
        metrics.oldest_unpurged.set(notes.purge.oldest_unpurged.map_or(0.0, age));

        let database = self.config().database.connection().map(|info| info.describe());
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            state: state.into(),
            ready,
            database: database.unwrap_or_default(),
            source: if self.config().debezium().is_some() { "kafka" } else { "replication" }.into(),
            positions: Positions {
                epoch: progress.position.epoch,
                server: lsn(readings.server_position.max(progress.position.position)),
                indexed: lsn(progress.position.position),
                flushed: lsn(progress.flushed),
            },
            lag: readings.lag,
            slot: readings.slot.clone(),
            queue: readings.queue.clone(),
            snapshot: matches!(state, "loading" | "resyncing").then(|| Snapshot {
                rows: metrics.scan_rows.get(),
                progress: metrics.scan_progress.get(),
            }),
            index_bytes: metrics.index_size.get().unsigned_abs(),
            gaps: metrics.gaps.get(),
            watched_erasures: self.memory.watched(),
            purge: notes.purge.clone(),
            member: self.config().state.member.clone(),
            members: notes.members.clone(),
            waiting_for: notes.joining.clone().or(progress.waiting_for),
            problems,
        }
    }

    pub(super) fn lag_seconds(&self) -> f64 {
        self.notes().readings.lag.seconds
    }

    pub fn history(&self) -> Vec<Sample> {
        self.notes().readings.history.iter().copied().collect()
    }
}
