//! History that the topics lose, hide or reorder never makes a copy look older than it is.

use std::time::Duration;

use p2e2_kafka::rdkafka::producer::Producer;
use p2e2_kafka::{Assignment, Partition, Reader};
use serde_json::{Value, json};

use crate::support::gate::{Gate, LIST_OFFSETS, METADATA};
use crate::support::stage::{Message, Stage};
use crate::support::*;

const ORIGINALS: &str = "shop.public.original";
const COMPACTED: &[(&str, &str)] =
    &[("cleanup.policy", "compact"), ("segment.ms", "100"), ("min.cleanable.dirty.ratio", "0.01")];
const PATIENCE: Duration = Duration::from_secs(30);

const WRITE_SECRET: &str = "UPDATE original SET v = 'secret' WHERE id = 1";
const COPY_SECRET: &str = "INSERT INTO copy VALUES (1, 1, 'secret')";
/// If this is taken for the write of the secret, the copy seems older.
const WRITE_OTHER: &str = "UPDATE original SET other = 'y' WHERE id = 1";
const NEWER_COPY_ONLY: [&str; 2] = ["null copy[1].v", "null original[1].v"];

/// A daemon that has seen original 1 with its first value, and an older copy.
fn stage_with(partitions: i32, settings: &[(&str, &str)]) -> Stage {
    let stage = Stage::new(COPIES, &copies_rule());
    stage.create_topics(&[ORIGINALS], partitions, settings);
    stage.world.start();
    stage.write(
        "INSERT INTO copy VALUES (-1, 1, 'older')
         INSERT INTO original VALUES (9, 'bystander', 'x')
         INSERT INTO original VALUES (1, 'first', 'x')",
    );
    assert_eq!(taken(&stage), ["null original[1].v"]);
    stage
}

fn taken(stage: &Stage) -> Vec<String> {
    steps(&stage.world.plan("original[1].v"))
}

fn gaps(stage: &Stage) -> f64 {
    stage.world.metric("p2e2_gaps_total")
}

fn wait_for_status(stage: &Stage, part: &str) {
    eventually(part, || stage.world.cli("status").out.contains(part));
}

fn first_offset_from(stage: &Stage, start: i64) -> i64 {
    let reader = Reader::new(&stage.broker.settings()).unwrap();
    let partition = Partition { topic: ORIGINALS.into(), number: 0 };
    reader.assign([Assignment { partition: &partition, start: Some(start) }]).unwrap();
    let record = until("a record arrives", || reader.poll(Duration::from_millis(100)));
    reader.close();
    record.offset
}

#[test]
fn a_write_that_compaction_or_retention_dropped_unread_is_a_gap() {
    for settings in [COMPACTED, &[]] {
        let stage = stage_with(1, settings);
        stage.world.stop();
        stage.write(&[WRITE_SECRET, COPY_SECRET, WRITE_OTHER].join("\n"));
        if settings.is_empty() {
            stage.drop_records_before(ORIGINALS, 3);
        }
        eventually("the write is dropped", || {
            stage.write("UPDATE original SET other = md5(other) WHERE id = 9");
            first_offset_from(&stage, 2) > 2
        });
        stage.world.start();
        assert_eq!(taken(&stage), NEWER_COPY_ONLY);
        assert!(gaps(&stage) >= 1.0);
    }
}

#[test]
fn markers_and_aborted_records_are_no_gap_on_any_topic() {
    for settings in [&COMPACTED[..1], &[]] {
        let stage = stage_with(1, settings);
        let producer = stage.transactional_producer("connector");
        // This broker would hide what a producer commits after it has aborted something.
        let shard = stage.transactional_producer("shard");
        let write = |sql: &str| {
            let _slot = stage.hold_slot();
            let message = stage.commit(sql);
            shard.begin_transaction().unwrap();
            Message { topic: ORIGINALS.into(), key: Some("k".into()), value: "junk".into() }
                .send_with(&shard, 0);
            shard.abort_transaction(PATIENCE).unwrap();
            producer.begin_transaction().unwrap();
            message.send_with(&producer, 0);
            producer.commit_transaction(PATIENCE).unwrap();
        };
        stage.write("INSERT INTO copy VALUES (-2, 1, 'first')");
        write(WRITE_SECRET);
        write(COPY_SECRET);
        assert_eq!((taken(&stage), gaps(&stage)), (NEWER_COPY_ONLY.map(String::from).into(), 0.0));

        stage.world.stop();
        write(WRITE_OTHER);
        stage.world.start();
        assert_eq!((taken(&stage), gaps(&stage)), (NEWER_COPY_ONLY.map(String::from).into(), 0.0));
    }
}

#[test]
fn a_topic_that_was_made_again_is_a_gap_however_long_it_is() {
    for (is_running, bystander_writes) in [(false, 1), (false, 4), (true, 4)] {
        let stage = stage_with(1, &[]);
        if is_running {
            stage.world.signal("STOP");
        } else {
            stage.world.stop();
        }
        stage.commit(WRITE_SECRET);
        stage.write(COPY_SECRET);
        stage.delete_topic(ORIGINALS);
        stage.create_topics(&[ORIGINALS], 1, &[]);
        let producer = stage.new_producer();
        for _ in 0..bystander_writes {
            stage
                .commit("UPDATE original SET other = md5(other) WHERE id = 9")
                .send_with(&producer, 0);
        }
        stage.commit(WRITE_OTHER).send_with(&producer, 0);
        if is_running {
            stage.world.signal("CONT");
        } else {
            stage.world.start();
        }
        assert_eq!(taken(&stage), NEWER_COPY_ONLY);
        assert_eq!(gaps(&stage), 1.0);
    }
}

#[test]
fn a_request_waits_for_the_changes_behind_an_open_transaction() {
    let stage = stage_with(1, &[]);
    let shard = stage.transactional_producer("shard");
    shard.begin_transaction().unwrap();
    Message { topic: ORIGINALS.into(), key: None, value: "{\"ts_ms\": 1}".into() }
        .send_with(&shard, 0);
    stage
        .write(&["INSERT INTO copy VALUES (-2, 1, 'first')", WRITE_SECRET, COPY_SECRET].join("\n"));

    let request = stage.world.file("original[1].v");
    wait_for_status(
        &stage,
        "a producer to end its transaction in partition 0 of shop.public.original",
    );
    assert_eq!(stage.world.copies(), "first older secret");
    shard.commit_transaction(PATIENCE).unwrap();
    assert_eq!(steps(&stage.world.outcome(&request)), NEWER_COPY_ONLY);
}

#[test]
fn a_table_that_changes_without_a_message_makes_requests_wait_until_one_comes() {
    let stage = Stage::new(COPIES, &copies_rule());
    let world = &stage.world;
    world.start();
    stage.write(
        "INSERT INTO copy VALUES (-1, 1, 'older')\nINSERT INTO original VALUES (1, 'secret', 'x')",
    );
    assert_eq!(taken(&stage), ["null original[1].v"]);

    // Neither of these has a message, and neither is a change.
    world.sql("BEGIN; INSERT INTO copy VALUES (7, 7, 'undone'); ROLLBACK");
    world.sql("ALTER TABLE copy ALTER of TYPE bigint");
    assert_eq!(taken(&stage), ["null original[1].v"]);

    world.sql(COPY_SECRET);
    let request = world.file("original[1].v");
    wait_for_status(&stage, "public.copy has changed and no topic carries it");
    world.stop();
    world.start();
    wait_for_status(&stage, "a topic to carry the changes of public.copy");
    assert_eq!(world.copies(), "older secret");

    stage.write("UPDATE copy SET of = of WHERE id = -1");
    assert_eq!(steps(&world.outcome(&request)), NEWER_COPY_ONLY);
    assert_eq!(world.get("/v1/status")["problems"], json!([]));
}

#[test]
fn a_missed_change_shows_at_the_front_of_a_large_partition_whose_sibling_is_carried() {
    let stage = Stage::new(
        "CREATE TABLE total (id int PRIMARY KEY, v numeric) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF total FOR VALUES FROM (0) TO (10);
         CREATE TABLE high PARTITION OF total DEFAULT WITH (fillfactor = 10);
         INSERT INTO total VALUES (10, 0); INSERT INTO total SELECT generate_series(11, 6000), 0",
        "[tables.total]",
    );
    let world = &stage.world;
    world.start();
    stage.write("INSERT INTO total VALUES (1, 1.5)\nUPDATE total SET v = 1.5 WHERE id = 10");
    assert_eq!(steps(&world.plan("total[1].v")).len(), 1);

    // The index cannot compare a numeric with the one in a message.
    world.sql("UPDATE total SET v = 2.5 WHERE id = 10");
    eventually("the partition is named", || {
        stage.write("UPDATE total SET v = v + 1 WHERE id = 1");
        world.cli("status").out.contains("public.high (a partition of public.total) has changed")
    });
    stage.delete_topic("shop.public.high");
    assert_has(&world.ok("check"), &["is named after public.high of public.total"]);
}

#[test]
fn the_changes_of_a_row_are_sorted_where_they_reach_several_partitions() {
    for has_key in [false, true] {
        let stage = stage_with(if has_key { 1 } else { 3 }, &[]);
        stage.world.stop();
        if has_key {
            stage.grow_topic(ORIGINALS, 3);
        }
        let producer = stage.new_producer();
        let send = |message: Message, partition| {
            Message { key: message.key.filter(|_| has_key), ..message }
                .send_with(&producer, partition);
        };
        stage.write("INSERT INTO copy VALUES (-2, 1, 'first')");
        let secret = stage.commit(WRITE_SECRET);
        stage.write(COPY_SECRET);
        send(stage.commit(WRITE_OTHER), 0);
        send(secret, 2);
        stage.world.start();
        assert_eq!(taken(&stage), NEWER_COPY_ONLY);
        assert_eq!(gaps(&stage), 0.0);
    }
}

/// The message of a delete that the same transaction made just before `insert`.
fn delete_before(insert: &Message) -> Message {
    let mut value: Value = serde_json::from_str(&insert.value).unwrap();
    value["op"] = json!("d");
    value["before"] = value["after"].take();
    Message { topic: insert.topic.clone(), key: insert.key.clone(), value: value.to_string() }
}

#[test]
fn a_delete_and_an_insert_of_one_transaction_are_an_update_whatever_comes_between() {
    for restarts in [false, true] {
        let stage = stage_with(2, &[]);
        let world = &stage.world;
        let producer = stage.new_producer();
        stage.write(&[WRITE_SECRET, COPY_SECRET].join("\n"));
        assert_eq!(taken(&stage), NEWER_COPY_ONLY);

        let slot = stage.hold_slot();
        world.sql("DELETE FROM original");
        let again = stage.commit("INSERT INTO original VALUES (1, 'secret', 'x')");
        let bystander = stage.commit("INSERT INTO original VALUES (9, 'bystander', 'x')");
        for (message, partition) in [(delete_before(&again), 0), (delete_before(&bystander), 1)] {
            let before = world.metric("p2e2_changes_total");
            message.send_with(&producer, partition);
            eventually("it is applied", || world.metric("p2e2_changes_total") > before);
        }
        if restarts {
            eventually("the offsets are stored", || stage.committed(ORIGINALS, 1) == Some(1));
            world.stop();
            world.spawn();
        }
        again.send_with(&producer, 0);
        bystander.send_with(&producer, 1);
        drop(slot);
        world.wait_until_ready();
        let taken = taken(&stage);
        assert!(
            taken.contains(&NEWER_COPY_ONLY[0].into()) && (restarts || taken.len() == 2),
            "{taken:?}"
        );
    }
}

#[test]
fn a_look_at_300_partitions_takes_a_few_requests() {
    let stage = stage_with(1, &[]);
    stage.world.stop();
    let idle = Vec::from_iter((0..100).map(|number| format!("shop.public.idle{number}")));
    stage.create_topics(&Vec::from_iter(idle.iter().map(String::as_str)), 3, &[]);
    let gate = Gate::new(&stage.broker, None);
    stage.configure(&gate.address(), &copies_rule());
    stage.world.start();
    assert_eq!(taken(&stage), ["null original[1].v"]);
    // Each look begins by listing the topics.
    let offsets = gate.count(LIST_OFFSETS);
    assert!(offsets > 0 && offsets <= 4 * gate.count(METADATA), "{offsets}");
}

#[test]
fn check_says_what_the_settings_of_the_topics_mean() {
    let stage = Stage::new(COPIES, &copies_rule());
    stage.create_topics(&[ORIGINALS], 1, &[("cleanup.policy", "compact")]);
    stage.create_topics(&["shop.public.copy"], 1, &[("retention.ms", "259200000")]);
    stage.create_topics(&["other.p2e2.meta"], 1, &[]);
    let lags = [("min.compaction.lag.ms", "7200000"), ("max.compaction.lag.ms", "172800000")];
    stage.create_topics(&["shop.public.third"], 1, &[&COMPACTED[..1], &lags].concat());
    assert_has(
        &stage.world.ok("check"),
        &[
            "warning: shop.public.original: min.compaction.lag.ms is 0 ms",
            "warning: shop.public.original: erased values can stay there for ever; set max.compaction.lag.ms",
            "warning: the topic other.p2e2.meta holds the key of p2e2's fingerprints",
            "shop.public.copy: retention.ms is 3 days",
            "shop.public.copy: erased values stay there until about 10 days after they were written",
            "shop.public.third: min.compaction.lag.ms is 2 hours",
            "shop.public.third: erased values stay there until about 2 days after the erasure",
        ],
    );
}
