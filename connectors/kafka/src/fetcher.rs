//! The consumer behind a [`Reader`](crate::Reader), and what the brokers refuse it.
//!
//! librdkafka reports a refusal once, never says that it has ended, and after some does not try
//! again. So a consumer that has had an error is replaced by a new one at the same offsets. A
//! problem lasts for as long as each new consumer meets it too.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::message::{BorrowedMessage, Headers};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

use crate::{Assignment, Header, Offsets, Partition, Record};

/// How long a new consumer has to meet a problem again.
const TRIAL: Duration = Duration::from_secs(5);

pub struct Fetcher {
    config: ClientConfig,
    state: Mutex<State>,
}

struct State {
    attempt: Attempt,
    /// Where each assigned partition goes on.
    next: BTreeMap<Partition, Offset>,
    committed: Offsets,
    problems: BTreeSet<String>,
    uncounted_errors: u64,
}

/// One consumer, and a thread that commits for it: only a commit that is waited for tells its error.
struct Attempt {
    consumer: Arc<BaseConsumer>,
    commits: mpsc::Sender<Offsets>,
    commit_errors: mpsc::Receiver<KafkaError>,
    started: Instant,
    /// The problems that this consumer has met itself.
    met: BTreeSet<String>,
}

impl Attempt {
    fn start(config: &ClientConfig) -> KafkaResult<Self> {
        let consumer: Arc<BaseConsumer> = Arc::new(config.create()?);
        let (commits, waiting) = mpsc::channel();
        let (errors, commit_errors) = mpsc::channel();
        let committer = consumer.clone();
        std::thread::spawn(move || commit_all(&committer, &waiting, &errors));
        Ok(Self { consumer, commits, commit_errors, started: Instant::now(), met: BTreeSet::new() })
    }

    fn commit(&self, offsets: Offsets) {
        if !offsets.is_empty() {
            // The thread runs for as long as this end of the channel exists.
            let _ = self.commits.send(offsets);
        }
    }
}

/// It lets go of the consumer last, so that closing, which may wait for the brokers, happens here.
fn commit_all(
    consumer: &BaseConsumer,
    waiting: &mpsc::Receiver<Offsets>,
    errors: &mpsc::Sender<KafkaError>,
) {
    while let Ok(mut offsets) = waiting.recv() {
        offsets.extend(waiting.try_iter().flatten());
        let committed = list(&offsets, Offset::Offset)
            .and_then(|list| consumer.commit(&list, CommitMode::Sync));
        if let Err(error) = committed {
            let _ = errors.send(error);
        }
    }
}

impl Fetcher {
    pub fn new(config: ClientConfig) -> KafkaResult<Self> {
        let state = State {
            attempt: Attempt::start(&config)?,
            next: BTreeMap::new(),
            committed: Offsets::new(),
            problems: BTreeSet::new(),
            uncounted_errors: 0,
        };
        Ok(Self { config, state: Mutex::new(state) })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn consumer(&self) -> Arc<BaseConsumer> {
        self.state().attempt.consumer.clone()
    }

    pub fn assign<'a>(
        &self,
        assignments: impl IntoIterator<Item = Assignment<'a>>,
    ) -> KafkaResult<()> {
        let mut next = BTreeMap::new();
        for Assignment { partition, start } in assignments {
            next.insert(partition.clone(), start.map_or(Offset::Stored, Offset::Offset));
        }
        let mut state = self.state();
        state.attempt.consumer.assign(&list(&next, |offset| offset)?)?;
        state.committed.retain(|partition, _| next.contains_key(partition));
        state.next = next;
        Ok(())
    }

    pub fn poll(&self, wait: Duration) -> Option<Record> {
        // The lock is not held while waiting, so that another thread can commit.
        let polled =
            self.consumer().poll(wait).map(|message| message.map(|message| record(&message)));
        let mut state = self.state();
        while let Ok(error) = state.attempt.commit_errors.try_recv() {
            self.note(&mut state, "committing offsets", &error);
        }
        match polled {
            Some(Ok(record)) => {
                state.next.insert(Partition::of(&record), Offset::Offset(record.offset + 1));
                return Some(record);
            }
            Some(Err(error)) => self.note(&mut state, "fetching", &error),
            // Only now is it certain that no error is still queued.
            None => self.end_trial(&mut state),
        }
        None
    }

    pub fn commit(&self, offsets: &Offsets) {
        let mut state = self.state();
        state.committed.extend(offsets.clone());
        state.attempt.commit(offsets.clone());
    }

    pub fn problems(&self) -> Vec<String> {
        self.state().problems.iter().cloned().collect()
    }

    pub fn take_error_count(&self) -> u64 {
        std::mem::take(&mut self.state().uncounted_errors)
    }

    fn note(&self, state: &mut State, doing: &str, error: &KafkaError) {
        let group = self.config.get("group.id").unwrap_or_default();
        let Some(problem) = explain(doing, group, error) else { return };
        state.uncounted_errors += 1;
        state.attempt.met.insert(problem.clone());
        state.problems.insert(problem);
    }

    fn end_trial(&self, state: &mut State) {
        if state.problems.is_empty() || state.attempt.started.elapsed() < TRIAL {
            return;
        }
        state.problems = std::mem::take(&mut state.attempt.met);
        if !state.problems.is_empty()
            && let Err(error) = self.replace_consumer(state)
        {
            self.note(state, "reconnecting", &error);
        }
    }

    fn replace_consumer(&self, state: &mut State) -> KafkaResult<()> {
        // Should this fail, the next try comes after another trial.
        state.attempt.started = Instant::now();
        let attempt = Attempt::start(&self.config)?;
        attempt.consumer.assign(&list(&state.next, |offset| offset)?)?;
        attempt.commit(state.committed.clone());
        state.attempt = attempt;
        Ok(())
    }
}

/// The problem and its cure. `None` for a lost connection, which the library mends by itself, and
/// which shows when the brokers are next asked for their topics.
fn explain(doing: &str, group: &str, error: &KafkaError) -> Option<String> {
    use RDKafkaErrorCode::*;
    let Some(code) = error.rdkafka_error_code() else {
        let is_end = matches!(error, KafkaError::PartitionEOF(_));
        return (!is_end).then(|| format!("{doing} fails: {error}"));
    };
    Some(match code {
        AllBrokersDown | BrokerTransportFailure | Resolve | OperationTimedOut | TimedOutQueue => {
            return None;
        }
        // A commit that found no coordinator in time. A refusal is reported apart from that.
        WaitingForCoordinator => return None,
        // A topic that is gone shows in the next listing, which can name it.
        UnknownTopicOrPartition => return None,
        GroupAuthorizationFailed => format!(
            "the brokers refuse the group {group}; grant p2e2's principal Read on it, or set [kafka] group"
        ),
        TopicAuthorizationFailed => {
            "the brokers refuse to let a topic be read; grant p2e2's principal Read on it".into()
        }
        Authentication | SaslAuthenticationFailed | SSL => {
            format!("the brokers cannot be logged in to ({code}); see [kafka] properties")
        }
        UnknownMemberId | IllegalGeneration => format!(
            "the brokers take no offsets for the group {group}, as other consumers are in it; set [kafka] group"
        ),
        _ => format!("{doing} fails with {code}; see the brokers' log"),
    })
}

fn record(message: &BorrowedMessage) -> Record {
    let headers = message.headers().into_iter().flat_map(|headers| headers.iter());
    Record {
        topic: message.topic().to_owned(),
        partition: message.partition(),
        offset: message.offset(),
        timestamp: message.timestamp().to_millis(),
        key: message.key().map(<[u8]>::to_vec),
        value: message.payload().map(<[u8]>::to_vec),
        headers: headers
            .map(|header| Header::new(header.key, header.value.unwrap_or_default()))
            .collect(),
    }
}

fn list<T: Copy>(
    places: &BTreeMap<Partition, T>,
    offset: impl Fn(T) -> Offset,
) -> KafkaResult<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for (partition, &place) in places {
        list.add_partition_offset(&partition.topic, partition.number, offset(place))?;
    }
    Ok(list)
}
