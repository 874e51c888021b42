//! Applies Debezium's events to the index.
//!
//! A key change is a delete on one partition and a create on another. The create needs the record
//! that the delete releases, so its partition waits for that. The two are paired by their place in
//! the log, as each spells only its own key reliably. Whatever cannot be read or placed in time is
//! a gap for its table.

use foldhash::HashMap;
use p2e2_kafka::Record;
use p2e2_kafka::debezium::{self, Event, Fields, Operation};
use p2e2_kafka::values::{self, Decoded};

use super::super::Follower;
use super::gaps::Gaps;
use super::partitions::Partitions;
use super::silence::Listener;
use super::version::VersionWatch;
use super::{is_ours, tables};
use crate::catalog::debezium::type_of;
use crate::catalog::{Column, Key, KeyPart, Model, Table};
use crate::error::{Kind, Result};
use crate::ids::{List, Oid};
use crate::index::unordered::{Origin, WrittenRow};
use crate::index::{ChangeId, RowId, RowRecord, SlotId, slot_columns};
use crate::stamp::{Moment, Stamp};

/// Past this, the other half of a key change is taken to be lost.
const MAX_WAITING: usize = 20_000;

#[derive(Default)]
pub struct Applier {
    /// The rows that have left their key, by the change's place in the log.
    departed: HashMap<u64, Departure>,
    version: VersionWatch,
    gaps: Gaps,
    pub listener: Listener,
    /// Put off until the offsets are in step, as they are written in several batches.
    truncations: Vec<Truncation>,
}

/// The first half of a key change.
struct Departure {
    from: RowId,
    record: Option<RowRecord>,
}

struct Truncation {
    table: Oid,
    commit: Moment,
}

/// What became of an event.
enum Handling<'a> {
    Applied,
    /// It is of another database or connector, or of a table that is not followed.
    Ignored,
    /// It needs the other half of its key change first.
    Waits,
    Unusable(Unusable<'a>),
}

/// A message that leaves a gap.
struct Unusable<'a> {
    /// Those that it may have changed.
    tables: Vec<&'a Table>,
    /// Its place in the log, if that is known.
    position: Option<u64>,
    cause: String,
}

impl Applier {
    /// Applies what the lanes hold. With `has_read_all`, nothing is left waiting.
    pub async fn apply(
        &mut self,
        follower: &mut Follower,
        partitions: &mut Partitions,
        has_read_all: bool,
    ) -> Result<()> {
        let model = follower.model.clone();
        for loss in partitions.take_losses() {
            self.gaps.add_loss(follower, &loss);
        }
        let mut gives_up = false;
        loop {
            let mut has_moved = false;
            for queue in partitions.queues() {
                follower.writer.turn_to_queue(queue.name);
                while let Some(record) = queue.records.front() {
                    // One wait is given up at a time, as the others may be waiting on that one.
                    if !self.take(follower, &model, record, gives_up && !has_moved)? {
                        break;
                    }
                    queue.records.pop_front();
                    has_moved = true;
                }
            }
            let waiting: usize = partitions.queues().map(|queue| queue.records.len()).sum();
            gives_up = !has_moved && waiting > 0 && (has_read_all || waiting > MAX_WAITING);
            if !has_moved && !gives_up {
                break;
            }
        }
        if self.departed.len() > MAX_WAITING {
            self.departed.clear();
        }
        partitions.store(&mut follower.writer.checkpoint);
        self.gaps.record(follower).await?;
        for truncation in std::mem::take(&mut self.truncations) {
            follower.writer.publish()?;
            follower.writer.truncate(truncation.table, truncation.commit)?;
        }
        Ok(())
    }

    /// Returns whether the record has been dealt with.
    fn take(
        &mut self,
        follower: &mut Follower,
        model: &Model,
        record: &Record,
        gives_up: bool,
    ) -> Result<bool> {
        let event = match debezium::read(record) {
            Ok(Some(event)) => event,
            Ok(None) => return Ok(true),
            Err(unreadable) => {
                let tables = tables::of_topic(model, &record.topic, None);
                let unusable = Unusable { tables, position: None, cause: unreadable.to_string() };
                self.note_gap(follower, record, unusable);
                return Ok(true);
            }
        };
        match self.handle(follower, model, &event, gives_up)? {
            Handling::Waits => return Ok(false),
            Handling::Ignored => {}
            Handling::Unusable(unusable) => self.note_gap(follower, record, unusable),
            Handling::Applied => {
                follower.services.metrics.changes.inc();
                follower.services.metrics.kafka_messages.of("change").inc();
                if event.operation != Operation::Read {
                    follower.commit_times.push(event.source.ts_ms);
                }
            }
        }
        Ok(true)
    }

    fn handle<'a>(
        &mut self,
        follower: &mut Follower,
        model: &'a Model,
        event: &Event,
        gives_up: bool,
    ) -> Result<Handling<'a>> {
        let source = &event.source;
        if !is_ours(follower, source) {
            return Ok(Handling::Ignored);
        }
        self.version.note(source, &follower.handle);
        // An event of any table can show that Debezium has lost its place.
        let Some(stamp) = place_in_time(follower, event)? else {
            let cause = "Debezium began again without its offsets, or took another snapshot";
            return Ok(Handling::Unusable(Unusable {
                tables: model.followed().collect(),
                position: source.lsn,
                cause: cause.to_owned(),
            }));
        };
        let Some(table) = tables::of_source(model, source) else { return Ok(Handling::Ignored) };
        self.listener.hear(follower, table, event, &mut self.gaps);
        self.apply_event(follower, table, event, stamp, gives_up)
    }

    fn note_gap(&mut self, follower: &mut Follower, record: &Record, unusable: Unusable) {
        follower.services.metrics.kafka_messages.of("unreadable_change").inc();
        let cause = format!(
            "the message at offset {} of {}/{} cannot be used: {}",
            record.offset, record.topic, record.partition, unusable.cause
        );
        for table in unusable.tables {
            if self.gaps.add(follower, table, unusable.position, Some(&cause)) {
                let progress = &follower.handle.progress;
                progress.send_modify(|progress| progress.last_unreadable = Some(cause.clone()));
            }
        }
    }

    fn apply_event<'a>(
        &mut self,
        follower: &mut Follower,
        table: &'a Table,
        event: &Event,
        stamp: Stamp,
        gives_up: bool,
    ) -> Result<Handling<'a>> {
        let writer = &mut follower.writer;
        if event.operation == Operation::Truncate {
            // One table partition's rows cannot be told from the others', and a leftover record is harmless.
            if event.source.table == table.name {
                self.truncations.push(Truncation { table: table.oid, commit: stamp.latest });
            }
            return Ok(Handling::Applied);
        }
        let index = &follower.services.index;
        let row_id = |sources: &[&Fields]| {
            Some(index.row_id(table, &key_parts(table, &table.locator_parts(), sources)?))
        };
        let former = row_id(&[&event.key, &event.before]);
        let current = row_id(&[&event.after, &event.key]);
        let Some(id) = (if event.operation == Operation::Delete { former } else { current }) else {
            let cause = "its key cannot be read; unless a key column has just been renamed or retyped, see the connector's decimal.handling.mode and time.precision.mode";
            return Ok(Handling::Unusable(Unusable {
                tables: vec![table],
                position: event.source.lsn,
                cause: cause.to_owned(),
            }));
        };
        let change = ChangeId { commit: stamp.latest, order: event.source.lsn.unwrap_or(0) };
        let origin = match (event.operation, &event.other_key) {
            (Operation::Delete, None) => {
                writer.delete_row(id, stamp.latest)?;
                return Ok(Handling::Applied);
            }
            (Operation::Delete, Some(_)) => {
                let record = writer.depart(&id, change)?;
                // A redelivery finds no record, and must not displace the one that is waiting.
                if record.is_some() || !self.departed.contains_key(&change.order) {
                    self.departed.insert(change.order, Departure { from: id, record });
                }
                return Ok(Handling::Applied);
            }
            (Operation::Create, Some(other)) => match self.departed.remove(&change.order) {
                Some(Departure { from, record }) => Origin::Moved { former: from, record },
                None if !gives_up => return Ok(Handling::Waits),
                // Should the delete be lost for good, the header is all that tells of the old key.
                None => {
                    Origin::Moved { former: row_id(&[other]).unwrap_or(id.clone()), record: None }
                }
            },
            (Operation::Update, _) => {
                match row_id(&[&event.before]).filter(|former| *former != id) {
                    Some(former) => {
                        Origin::Moved { record: writer.remove_row(&former, stamp.latest)?, former }
                    }
                    None => Origin::Existing,
                }
            }
            _ => Origin::New,
        };
        let decoded: Vec<Option<Decoded>> =
            slot_columns(table).map(|column| decode(event, column)).collect();
        let values: List<SlotId, _> =
            decoded.iter().map(|decoded| decoded.as_ref()?.value()).collect();
        let time = if event.operation == Operation::Read {
            writer.meta.first_start
        } else {
            event.source.ts_ms
        };
        let key = key_parts(table, table.key(), &[&event.after, &event.key]);
        let separate_key =
            key.filter(|_| !table.is_located_by_key()).map(|key| RowId::new(table.oid, key.iter()));
        let xid = event.source.xid.map(|xid| xid as u32);
        let row = WrittenRow { id, separate_key, order: change.order, xid };
        if event.other_key.is_some() {
            writer.arrive(&row, change);
        }
        writer.write_row(row, &values, origin, stamp, time)?;
        Ok(Handling::Applied)
    }
}

/// The event's stamp. A snapshot, and the transaction after it, carry no commit position; they
/// can be placed only if they come before all else, which is assumed until a commit disproves it.
fn place_in_time(follower: &mut Follower, event: &Event) -> Result<Option<Stamp>> {
    let epoch = follower.writer.checkpoint.epoch;
    let meta = &mut follower.writer.meta;
    let Some(history) = &mut meta.topics else { return Ok(None) };
    let is_snapshot = event.operation == Operation::Read;
    let stamp = if !is_snapshot && let Some(commit) = event.source.commit() {
        history.oldest_commit = history.oldest_commit.min(commit);
        Stamp::at(Moment::new(epoch, commit))
    } else if let Some(position) = event.source.lsn
        && position <= history.first_start
        && position <= history.oldest_commit
    {
        history.assumed_first = history.assumed_first.max(position);
        if is_snapshot { Stamp::BEFORE_FIRST_START } else { Stamp::at(Moment::new(epoch, 1)) }
    } else {
        return Ok(None);
    };
    if !is_snapshot {
        history.oldest_time = history.oldest_time.min(event.source.ts_ms);
    }
    if history.oldest_commit < history.assumed_first {
        meta.loaded = false;
        follower.writer.publish()?;
        return Err(Kind::Unavailable
            .error("the topics hold changes from before their snapshot, so they are read again"));
    }
    Ok(Some(stamp))
}

/// `None` for a column that Debezium leaves out, as it does those of types that it does not know.
fn decode<'a>(event: &Event<'a>, column: &Column) -> Option<Decoded<'a>> {
    let raw = event.after.get(&column.name)?;
    let is_update = event.operation == Operation::Update || event.other_key.is_some();
    Some(if is_update {
        values::decode_updated(raw, event.before.get(&column.name).copied(), type_of(column))
    } else {
        values::decode(raw, type_of(column))
    })
}

/// Each part comes from the first of `sources` that has it.
fn key_parts(table: &Table, parts: &[KeyPart], sources: &[&Fields]) -> Option<Key> {
    let text = |part: &KeyPart| {
        let column = &table.columns[table.column_named(&part.name)?];
        sources
            .iter()
            .find_map(|fields| values::key_part(fields.get(&column.name)?, type_of(column)))
    };
    parts.iter().map(text).collect()
}
