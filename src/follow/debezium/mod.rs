//! Following Debezium's topics.
//!
//! No message on one partition says anything about another. What does is Debezium's slot: it is
//! confirmed only up to changes that the brokers have. So the index has caught up with a position
//! once the slot has confirmed it, and every partition has then been read to its high watermark.
//! That holds only if the topics have lost nothing (`continuity`), and carry every followed table
//! (`silence`).

mod continuity;
mod events;
mod gaps;
mod lane;
mod order;
mod partitions;
mod silence;
pub mod tables;
mod version;

use std::time::{Duration, Instant};

use events::Applier;
use futures_util::FutureExt;
use p2e2_kafka::Offsets;
use p2e2_kafka::debezium::Source;
use partitions::{Partitions, Survey};
use silence::Listener;

use super::handle::commit_barrier;
use super::server::{ServerState, Slot};
use super::{Follower, Timers, patiently, publication};
use crate::config::Kafka;
use crate::error::Result;
use crate::index::{PendingScan, Since, TableState, TopicHistory};
use crate::stamp::Moment;
use crate::time::{self, Millis};

/// How often the slot is looked at while someone waits for the index, and otherwise.
const LOOK_EAGERLY: Duration = Duration::from_millis(50);
const LOOK_IDLY: Duration = Duration::from_secs(1);
/// Debezium confirms a commit only once it has seen another, so barriers are repeated, less
/// often as the wait grows.
const BARRIER_EVERY: Duration = Duration::from_millis(300);
const BARRIER_AT_LEAST_EVERY: Duration = Duration::from_secs(5);
/// A shorter wait is nothing to report.
const USUAL_WAIT: Duration = Duration::from_secs(2);

/// A position that Debezium's slot has confirmed, and the offsets to reach for it.
struct Milestone {
    position: u64,
    ends: Offsets,
    set_at: Millis,
}

/// What the follower is reading towards, and when it last did what.
struct Pace {
    milestone: Option<Milestone>,
    /// The position of the last one that was met.
    met: u64,
    last_look: Instant,
    last_barrier: Instant,
    /// Set while someone waits for the index.
    waiting_since: Option<Instant>,
    has_lost_slot: bool,
    /// Why the brokers could not vouch for what was fetched, and when to ask them again.
    setback: Option<Setback>,
}

struct Setback {
    cause: String,
    until: Instant,
}

impl Milestone {
    /// Not if one of its partitions is gone, or has been cut back.
    fn is_reachable(&self, survey: &Survey) -> bool {
        self.ends
            .iter()
            .all(|(partition, end)| survey.ends.get(partition).is_some_and(|now| now >= end))
    }
}

impl Pace {
    fn new() -> Self {
        Self {
            milestone: None,
            met: 0,
            last_look: Instant::now() - LOOK_IDLY,
            last_barrier: Instant::now(),
            waiting_since: None,
            has_lost_slot: false,
            setback: None,
        }
    }

    fn note_waiting(&mut self, is_anyone_waiting: bool) {
        if !is_anyone_waiting {
            self.waiting_since = None;
        } else if self.waiting_since.is_none() {
            self.waiting_since = Some(Instant::now());
        }
    }

    fn is_look_due(&self) -> bool {
        let is_eager = self.waiting_since.is_some() && self.milestone.is_none();
        let interval = if is_eager { LOOK_EAGERLY } else { LOOK_IDLY };
        self.last_look.elapsed() >= interval
    }

    fn is_barrier_due(&self) -> bool {
        let Some(since) = self.waiting_since else { return false };
        let interval = (since.elapsed() / 10).clamp(BARRIER_EVERY, BARRIER_AT_LEAST_EVERY);
        self.last_barrier.elapsed() > interval
    }

    fn is_wait_long(&self) -> bool {
        self.waiting_since.is_some_and(|since| since.elapsed() > USUAL_WAIT)
    }
}

impl Follower {
    pub(super) async fn follow_debezium(&mut self, kafka: &Kafka) -> Result<()> {
        let gap = self.prepare_for_topics(kafka).await?;
        let mut own = kafka.clone();
        if let Some(member) = &self.services.config().state.member {
            own.group =
                Some(format!("{}_{member}", kafka.group.as_ref().unwrap_or(&self.services.name)));
        }
        let mut partitions = Partitions::new(&own, &self.services.name, &self.writer.checkpoint)?;
        if gap.is_some() {
            // What the topics hold may come from a history that the database no longer has.
            partitions.skip_to_end()?;
            partitions.store(&mut self.writer.checkpoint);
        }
        self.reconcile(gap).await?;
        tracing::info!("following Debezium's topics, confirmed by slot {}", kafka.slot);
        let mut applier = Applier::default();
        let mut timers = Timers::new();
        let mut pace = Pace::new();
        loop {
            // Fetching blocks, so this is where a request to stop is noticed.
            tokio::task::yield_now().await;

            // Chores come first, so that busy topics cannot starve them.
            let mut is_busy = false;
            while let Some(chore) = self.next_chore().now_or_never() {
                self.do_chore(chore?).await?;
                is_busy = true;
            }

            // Fetch, without waiting if more chores are likely.
            let wait = if is_busy { Duration::ZERO } else { Duration::from_millis(10) };
            partitions.fetch(wait);
            if self.vouch(&mut partitions, &mut pace).await {
                // Nothing in a topic announces DDL.
                self.adopt_any_ddl().await?;
                timers.note_change();
            }

            // Apply. Once the milestone's offsets are fetched, nothing is left waiting for more.
            let met = pace.milestone.take_if(|milestone| partitions.has_read(&milestone.ends));
            if let Some(milestone) = &met {
                partitions.note_milestone(milestone.position, milestone.set_at);
            }
            applier.apply(self, &mut partitions, met.is_some()).await?;

            // Only then is every commit before its position known to be in the index.
            if let Some(milestone) = &met {
                pace.met = milestone.position;
                self.writer.forget_deletions_before(milestone.position);
                let is_wanted = *self.handle.wanted.borrow() > self.writer.checkpoint.position;
                applier.listener.note_milestone(self, milestone.position, is_wanted).await?;
            }
            if let Some(position) = applier.listener.take_position(self) {
                let checkpoint = &mut self.writer.checkpoint;
                if position > checkpoint.position {
                    checkpoint.position = position;
                    // Whoever waits from here on has not waited long.
                    pace.waiting_since = None;
                }
                self.publish().await?;
            }
            if met.is_some() {
                self.handle.progress.send_modify(|progress| progress.is_following = true);
            }
            self.look_ahead(kafka, &mut partitions, &mut applier.listener, &mut pace).await?;

            // The group is told only of offsets that are on disk.
            if timers.take_publish() {
                self.publish().await?;
            }
            if timers.take_flush() {
                self.flush().await?;
                partitions.commit();
                crate::failpoint::hit("after-acknowledge")?;
            }
        }
    }

    /// Says whether there are new records to apply.
    async fn vouch(&self, partitions: &mut Partitions, pace: &mut Pace) -> bool {
        if pace.setback.as_ref().is_some_and(|setback| Instant::now() < setback.until) {
            return false;
        }
        let vouched = partitions.vouch(&self.model, pace.waiting_since.is_some()).await;
        pace.setback = vouched
            .as_ref()
            .err()
            .map(|error| Setback { cause: error.to_string(), until: Instant::now() + LOOK_IDLY });
        vouched.unwrap_or(false)
    }

    /// Returns the gap to record, if there is one.
    async fn prepare_for_topics(&mut self, kafka: &Kafka) -> Result<Option<Since>> {
        let client = self.services.pool.get().await?;
        let server = ServerState::read(&client).await?;
        self.claim_name(&client, None).await?;
        let meta = &self.writer.meta;
        if meta.loaded && meta.topics.is_some() && self.is_same_history(&server) {
            let is_rewound = self.note_rewind(&client, &server).await?;
            // Messages name the database, which may have been renamed.
            self.writer.meta.server.database = server.identity.database;
            return Ok(is_rewound.then_some(Since::Beginning));
        }
        while !Slot::find(&client, &kafka.slot)
            .await?
            .is_some_and(|slot| slot.is_suitable && slot.confirmed.is_some())
        {
            self.explain_wait(Some(format!(
                "Debezium to create its slot {} in this database; see [kafka] slot",
                kafka.slot
            )));
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
        let oldest_commit = match self.writer.meta.topics {
            Some(known) if self.is_same_history(&server) => known.oldest_commit,
            _ => u64::MAX,
        };
        let memberships =
            patiently(|| publication::memberships(&client, &self.services, &self.model)).await?;
        self.start_over(&server)?;
        let first_start = commit_barrier(&client).await?.position;
        // The topics are read from their start, and a scan adds the rows that they no longer hold.
        for table in self.model.followed() {
            let mut state = TableState::of(table, &memberships[&table.oid]);
            state.ask_for_scan(PendingScan::whole(self.writer.moment(first_start)));
            self.writer.meta.tables.insert(table.oid, state);
        }
        self.writer.meta.loaded = true;
        self.writer.meta.topics = Some(TopicHistory {
            first_start,
            oldest_commit,
            oldest_time: i64::MAX,
            assumed_first: 0,
        });
        Ok(None)
    }

    /// Sets the next milestone, and says what anyone who waits is waiting for.
    async fn look_ahead(
        &mut self,
        kafka: &Kafka,
        partitions: &mut Partitions,
        listener: &mut Listener,
        pace: &mut Pace,
    ) -> Result<()> {
        // A look asks the database and the brokers, so it is frequent only while someone waits.
        let is_wanted = *self.handle.wanted.borrow() > self.writer.checkpoint.position;
        pace.note_waiting(is_wanted || self.awaits_message());
        if !pace.is_look_due() {
            return Ok(());
        }

        // Another barrier makes Debezium confirm the one that is waited for.
        let client = self.services.pool.get().await?;
        if pace.is_barrier_due() {
            commit_barrier(&client).await?;
            pace.last_barrier = Instant::now();
        }

        // The slot is read before the brokers, so that their ends cover all that it has confirmed.
        let confirmed = match Slot::find(&client, &kafka.slot).await? {
            Some(slot) if slot.is_suitable && slot.status != "lost" => slot.confirmed,
            _ => None,
        };

        // A lost slot's gap has an end only once there is a slot again.
        let has_slot_returned = pace.has_lost_slot && confirmed.is_some();
        pace.has_lost_slot = confirmed.is_none();
        if has_slot_returned {
            self.report_gap("Debezium's slot was dropped or invalidated");
            self.reconcile(Some(Since::Gap(Moment::BEGINNING))).await?;
        }
        listener.time_silences(self, &client).await?;
        self.show_problems(partitions, pace);

        // An eager look that finds the slot where it was has nothing to ask the brokers.
        let is_news = confirmed.is_some_and(|confirmed| confirmed > pace.met)
            || !self.handle.progress.borrow().is_following;
        let mut unread = 0;
        if is_news || pace.milestone.is_some() || pace.last_look.elapsed() >= LOOK_IDLY {
            let set_at = time::now();
            let survey = match partitions.survey() {
                Ok(survey) => survey,
                Err(error) => {
                    self.handle.progress.send_modify(|progress| progress.is_following = false);
                    self.explain_wait(Some(format!(
                        "the brokers to say what the topics hold ({error})"
                    )));
                    pace.last_look = Instant::now();
                    return Ok(());
                }
            };
            unread = survey.unread;
            self.services.metrics.kafka_lag.set(unread);
            // A milestone that kept moving would never be met, so it stays while it can be.
            if pace.milestone.as_ref().is_none_or(|milestone| !milestone.is_reachable(&survey)) {
                pace.milestone =
                    confirmed.map(|position| Milestone { position, ends: survey.ends, set_at });
            }
        }

        pace.last_look = Instant::now();
        self.explain_wait(
            pace.is_wait_long().then(|| self.cause_of_wait(kafka, partitions, pace, unread)),
        );
        Ok(())
    }

    fn show_problems(&self, partitions: &Partitions, pace: &Pace) {
        let reader = partitions.reader();
        self.services.metrics.kafka_errors.of("changes").inc_by(reader.take_error_count());
        let mut causes = reader.problems();
        causes.extend(pace.setback.as_ref().map(|setback| setback.cause.clone()));
        let mut problems =
            Vec::from_iter(causes.iter().map(|cause| format!("reading changes: {cause}")));
        for table in self.uncarried_tables() {
            problems.push(format!(
                "{table} has changed and no topic carries it, so requests wait; see [kafka] changes, p2e2's ACLs and the connector's filters, and then update one of its rows"
            ));
        }
        self.handle.progress.send_if_modified(|progress| {
            for problem in problems.iter().filter(|problem| !progress.problems.contains(problem)) {
                tracing::error!("{problem}");
            }
            std::mem::replace(&mut progress.problems, problems) != progress.problems
        });
    }

    fn cause_of_wait(
        &self,
        kafka: &Kafka,
        partitions: &Partitions,
        pace: &Pace,
        unread: i64,
    ) -> String {
        let uncarried = self.uncarried_tables();
        if !uncarried.is_empty() {
            return format!("a topic to carry the changes of {}", uncarried.join(", "));
        }
        if let Some(milestone) = &pace.milestone
            && let Some(partition) = partitions.with_open_transaction(&milestone.ends)
        {
            return format!("a producer to end its transaction in {partition}");
        }
        if unread > 0 {
            return format!("{unread} change messages to be read");
        }
        format!(
            "Debezium to confirm slot {}; see that the connector runs, and its offset.flush.interval.ms",
            kafka.slot
        )
    }

    fn explain_wait(&self, cause: Option<String>) {
        self.handle.progress.send_if_modified(|progress| {
            if progress.waiting_for.is_none()
                && let Some(cause) = &cause
            {
                tracing::warn!("waiting for {cause}");
            }
            let has_changed = progress.waiting_for != cause;
            progress.waiting_for = cause;
            has_changed
        });
    }
}

/// Shards can share topics.
fn is_ours(follower: &Follower, source: &Source) -> bool {
    let config = follower.services.config();
    let connector = config.debezium().and_then(|kafka| kafka.connector.as_ref());
    source.db == follower.writer.meta.server.database
        && connector.is_none_or(|name| *name == source.name)
}
