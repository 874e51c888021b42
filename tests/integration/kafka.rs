//! Debezium's changes and requests in, events out.

use std::collections::{BTreeMap, BTreeSet};

use p2e2_kafka::{Header, Outgoing, Record};
use serde_json::{Value, json};

use crate::support::broker::Broker;
use crate::support::oracle::{self, Group};
use crate::support::*;

fn changes_from(broker: &Broker, slot: &str) -> String {
    format!(
        "[kafka]\nbrokers = '{}'\nchanges = ['^shop\\..*', '^__debezium.*']\nslot = '{slot}'\n",
        broker.address()
    )
}

fn json_of(record: &Record) -> Value {
    serde_json::from_slice(record.value.as_ref().unwrap()).unwrap()
}

#[test]
fn real_debezium_on_three_partitions_gives_the_plans_of_the_true_history() {
    let broker = Broker::new();
    let world = World::new(&format!(
        "{} {PAIR} INSERT INTO pair VALUES (1, 'x', 'x'), (2, NULL, 'x')",
        oracle::SCHEMA
    ));
    let rules = oracle::config() + &pair_rule();
    let direct = World::running(oracle::SCHEMA, &oracle::config());
    world.configure(&(changes_from(&broker, &world.database) + &rules)).spawn();
    eventually("status says what is missing", || {
        world.cli("status").out.contains("Debezium to create its slot")
    });
    let debezium = broker.debezium(&world);
    world.wait_until_ready();
    world.sql("UPDATE pair SET a = 'x' WHERE id = 2");

    let mut cases = Vec::new();
    for seed in 1..=40 {
        if seed == 20 {
            // The rest is read as a backlog, where partitions run far ahead of each other.
            world.kill();
        }
        let mut rng = fastrand::Rng::with_seed(seed.into());
        let mut same = fastrand::Rng::with_seed(seed.into());
        let group = Group::write(&world, seed, &mut rng);
        Group::write(&direct, seed, &mut same);
        cases.push((group.pick_target(&mut rng), group));
    }
    world.start();
    assert_eq!([1, 2].map(|id| steps(&world.plan(&format!("pair[{id}].a"))).len()), [2, 1]);
    let ids: Vec<String> = cases.iter().map(|(cell, _)| world.file(cell)).collect();
    for (place, (cell, group)) in cases.iter_mut().enumerate() {
        let answer = world.outcome(&ids[place]);
        let expected = direct.plan(cell);
        assert_eq!(
            (&answer["steps"], &answer["cost"]),
            (&expected["steps"], &expected["cost"]),
            "{cell}"
        );
        group.judge(&world, cell, &answer, true);
    }
    assert_eq!(
        broker
            .read("shop.public.item")
            .iter()
            .map(|record| record.partition)
            .collect::<BTreeSet<_>>()
            .len(),
        3
    );
    assert_eq!(
        world.one("SELECT slot_name FROM pg_replication_slots WHERE database = current_database()"),
        world.database
    );
    assert_eq!(world.metric("p2e2_gaps_total"), 0.0);

    drop(debezium);
    let request = world.file("pair[1]");
    eventually("status says why it waits", || {
        world.cli("status").out.contains("Debezium to confirm slot")
    });
    assert_eq!(world.one("SELECT count(*) FROM pair"), "2");
    let _debezium = broker.debezium(&world);
    assert_eq!(steps(&world.outcome(&request)), ["delete_row pair[1]"]);
}

/// A database in the state that the captures end in, whose slot confirms whatever is written.
struct Replay {
    broker: Broker,
    world: World,
}

impl Replay {
    fn new(server: &std::sync::Arc<p2e2_postgres::PrivateServer>) -> Self {
        let world = World::on(server.clone(), include_str!("../data/debezium/01_setup.sql"));
        while world.one("SELECT pg_logical_emit_message(false, 'filler', ''), pg_switch_wal() > '0/9000000'").ends_with('f') {}
        world.sql(&format!(
            "SELECT pg_create_logical_replication_slot('{}', 'pgoutput')",
            world.database
        ));
        Self { broker: Broker::new(), world }
    }

    fn send(&self, capture: &str) {
        let mut topics = BTreeMap::<String, Vec<Outgoing>>::new();
        for line in capture.lines().map(|line| {
            line.replace("db\":\"shop", &format!("db\":\"{}", self.world.database))
                .replace("db\\\":\\\"shop", &format!("db\\\":\\\"{}", self.world.database))
        }) {
            let record: Value = serde_json::from_str(&line).unwrap();
            let bytes = |value: &Value| {
                (!value.is_null())
                    .then(|| value.as_str().map_or(value.to_string(), str::to_owned).into_bytes())
            };
            let headers: Vec<(String, &Value)> = match &record["headers"] {
                Value::Array(list) => {
                    list.chunks(2).map(|pair| (text(&pair[0]).to_owned(), &pair[1])).collect()
                }
                named => named
                    .as_object()
                    .into_iter()
                    .flatten()
                    .map(|(name, value)| (name.clone(), value))
                    .collect(),
            };
            topics.entry(text(&record["topic"]).to_owned()).or_default().push(Outgoing {
                key: bytes(&record["key"]).unwrap_or_default(),
                value: bytes(record.get("payload").unwrap_or(&record["value"])),
                headers: headers
                    .into_iter()
                    .map(|(name, value)| Header::new(name, bytes(value).unwrap_or_default()))
                    .collect(),
            });
        }
        for (topic, messages) in &topics {
            self.broker.send(topic, messages);
        }
    }

    /// Runs `test` while standing in for Debezium at its slot.
    fn confirming(&self, test: impl FnOnce() + Send) {
        std::thread::scope(|scope| {
            let test = scope.spawn(test);
            let mut client = self.world.connect();
            while !test.is_finished() {
                client.batch_execute(&format!("SELECT pg_replication_slot_advance('{}', pg_current_wal_lsn()), pg_sleep(0.02)", self.world.database)).unwrap();
            }
        });
    }
}

const AFTER_THE_CAPTURES: &str = "
    INSERT INTO inter VALUES (1, 'A1'), (2, 'A3 overwrites B1'), (3, 'B2'), (4, 'A2'), (5, 'C1'), (200, 'R0'), (201, 'A1'), (202, 'B1'), (203, 'A2'), (204, 'C1');
    INSERT INTO docs VALUES (2, 1, repeat('t', 2200), repeat('b', 2200)::bytea, jsonb_build_object('k', repeat('j', 2200)), ARRAY[repeat('a', 2200)]);
    INSERT INTO all_types SELECT 2, i, u, n, nv, d, ts, ts3, tz, b, j, a, e, ok, f4, f8 FROM all_types;
    UPDATE key_uuid SET v = 'stream'; TRUNCATE items, items_full; DELETE FROM key_composite; DELETE FROM key_exotic";

#[test]
fn every_capture_gives_the_stamps_of_the_statements_that_made_it() {
    let server = private_server("");
    for capture in [
        include_str!("../data/debezium/schemas_false.jsonl"),
        include_str!("../data/debezium/schemas_true.jsonl"),
        include_str!("../data/debezium/defaults.jsonl"),
        include_str!("../data/debezium/connect_via_broker.jsonl"),
    ] {
        let replay = Replay::new(&server);
        let world = &replay.world;
        world.sql(AFTER_THE_CAPTURES);
        replay.send(capture);
        replay.send(include_str!("../data/debezium/replay_first.jsonl"));
        replay.send(include_str!("../data/debezium/replay_again.jsonl"));
        let types = ["u", "n", "nv", "d", "ts", "ts3", "tz", "b", "j", "a", "e", "ok", "f4", "f8"];
        let config = [
            changes_from(&replay.broker, &world.database),
            "[tables]\nitems = {}\nitems_full = {}\nkey_composite = {}\nkey_exotic = {}\n".into(),
            rule("inter", "a.v", &["b.v"], "inter a JOIN inter b ON a.id / 100 = b.id / 100"),
            ["body", "bin", "j", "tags"].map(|large| rule(large, "n", &[large], "docs")).concat(),
            types
                .map(|column| {
                    rule(
                        &format!("type-{column}"),
                        "k.v",
                        &[&format!("t.{column}")],
                        "key_uuid k, all_types t",
                    )
                })
                .concat(),
        ];
        world.configure(&config.concat());
        replay.confirming(|| {
            world.start();
            let taken = |cell: &str| {
                steps(&world.plan(cell))
                    .iter()
                    .map(|step| step.split(['[', ']']).nth(1).unwrap().to_owned())
                    .collect::<Vec<_>>()
                    .join(" ")
            };
            assert_eq!(
                ["inter[3].v", "inter[1].v", "inter[5].v"].map(taken),
                ["1 2 3 4 5", "1 2 4 5", "5"]
            );
            assert_eq!(
                ["inter[202].v", "inter[203].v"].map(taken),
                ["201 202 203 204", "201 203 204"]
            );
            // The large values were written before `n`, and kept their stamps through a key change.
            assert_eq!(
                ["docs[2].n", "docs[2].body"].map(|cell| steps(&world.plan(cell)).len()),
                [1, 5]
            );
            // A value that was converted wrongly would be in doubt, and so count as recent.
            assert_eq!(
                steps(&world.plan("key_uuid[a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11].v")).len(),
                1
            );
            assert_eq!(world.metric("p2e2_gaps_total"), 0.0);
        });
    }
}

#[test]
fn unreadable_or_lost_changes_are_gaps_that_leak_nothing() {
    let mut replay = Replay::new(&private_server(""));
    replay.world.sql(AFTER_THE_CAPTURES);
    replay.send(include_str!("../data/debezium/schemas_false.jsonl"));
    replay.world.configure(
        &(changes_from(&replay.broker, &replay.world.database)
            + &rule("inter", "a.v", &["b.v"], "inter a JOIN inter b ON a.id = 5 AND b.id < 5")),
    );
    replay.confirming(|| {
        let world = &replay.world;
        world.start();
        for (id, message, cure) in [
            (1, "\0\0\0\0\u{1}avro", "value.converter"),
            (2, r#"{"id": 2, "v": "flat"}"#, "ExtractNewRecordState"),
        ] {
            world.sql(&format!("UPDATE inter SET v = 'unseen' WHERE id = {id}"));
            replay.broker.send_texts("shop.public.inter", &[message.to_owned()]);
            assert_eq!(steps(&world.plan("inter[5].v")).len(), 1 + id);
            assert_has(&world.ok("status"), &["shop.public.inter", cure]);
        }
        world.stop();
        world.sql("UPDATE inter SET v = 'unseen' WHERE id = 3");
    });
    replay.broker.wipe();
    replay.confirming(|| {
        replay.world.start();
        assert_eq!(
            (steps(&replay.world.plan("inter[5].v")).len(), replay.world.metric("p2e2_gaps_total")),
            (4, 1.0)
        );
    });
}

#[test]
fn crashes_and_a_broker_outage_lose_no_request_or_event_and_repeat_no_erasure() {
    let mut broker = Broker::new();
    let world = World::new(&format!(
        "{PAIR} INSERT INTO pair SELECT n, 'x', 'x' FROM generate_series(1, 60) n"
    ));
    world.configure(&format!(
        "[kafka]\nbrokers = '{}'\nrequests = 'asked'\nevents = 'told'{}",
        broker.address(),
        pair_rule()
    ));
    let requests = |ids: std::ops::RangeInclusive<u32>| {
        ids.map(|id| json!({ "targets": [target(&format!("pair[{id}].a"))] }).to_string())
            .collect::<Vec<_>>()
    };
    for (failpoint, ids) in [("after-request-filed", 1..=20), ("after-events-sent", 21..=40)] {
        broker.send_texts("asked", &requests(ids));
        world.arm(failpoint, "abort");
        world.spawn();
        world.wait_until_hit(failpoint);
        world.kill();
    }
    world.start();
    broker.send_texts("asked", &requests(41..=59));
    let bad = [
        "not json".to_owned(),
        json!({ "targets": [{ "table": "piar", "match": { "a": "a-secret" }, "row": true }] })
            .to_string(),
        r#"{"targets": [{"table": "piar", "m\u0061tch": {"a": "a-secret"}}]}"#.to_owned(),
        r#"{"targets": [{"table": "pair", "Match": {"a": "a-secret"}}]}"#.to_owned(),
    ];
    broker.send_texts("asked", &bad);
    eventually("the bad ones are set aside", || broker.read("asked.dead").len() >= 4);
    // This broker writes to disk about once a second.
    world.sql("SELECT pg_sleep(2)");
    broker.stop();
    assert_eq!(steps(&world.erase("pair[60].a")).len(), 2);
    eventually("status shows the outage", || world.ok("status").contains("relaying events"));
    broker.start();

    world.wait_for("SELECT relayed_seq = (SELECT max(seq) FROM p2e2.events), (SELECT count(*) FROM p2e2.events) FROM p2e2.meta", "t|120");
    assert_eq!(world.one("SELECT count(*), count(*) FILTER (WHERE jsonb_array_length(result->'steps') = 2) FROM p2e2.requests"), "60|60");
    let mut ids = BTreeSet::new();
    let mut first_seen = BTreeMap::<Vec<u8>, Vec<String>>::new();
    for record in &broker.read("told") {
        let event = json_of(record);
        if ids.insert(text(&event["id"]).to_owned()) {
            first_seen
                .entry(record.key.clone().unwrap())
                .or_default()
                .push(text(&event["payload"]["column"]).to_owned());
        }
    }
    assert!(
        first_seen.len() == 60 && first_seen.values().all(|columns| *columns == ["a", "b"]),
        "{first_seen:?}"
    );
    let dead: String =
        broker.read("asked.dead").iter().map(|record| json_of(record).to_string()).collect();
    assert_has(&dead, &["not json", "JSON is not as expected", "did you mean pair?"]);
    assert!(!dead.contains("a-secret"));
}

#[test]
fn properties_reach_librdkafka_and_a_bad_one_is_named_without_its_value() {
    let broker = Broker::new();
    let world = World::new(PAIR);
    let with = |properties: &str| {
        world
            .configure(&format!(
                "[kafka]\nbrokers = '{}'\nevents = 'told'\nproperties = {{ {properties} }}",
                broker.address()
            ))
            .cli("check")
    };
    let refused = with("'sasl.pasword' = 'a-secret'");
    assert!(
        refused.code == 2
            && refused.err.contains("sasl.pasword")
            && !refused.err.contains("a-secret"),
        "{}",
        refused.err
    );
    assert_has(&with("security.protocol = 'plaintext'").out, &["the topic told does not exist"]);
    // This build can speak TLS and SCRAM; the test's broker cannot.
    let secure = with(
        "security.protocol = 'SASL_SSL', sasl.mechanism = 'SCRAM-SHA-512', sasl.username = 'u', sasl.password = 'a-secret'",
    );
    assert_has(&secure.out, &["warning: Kafka:", "0 errors"]);
}

#[test]
fn rows_that_the_topics_no_longer_hold_get_their_declared_times_and_a_lost_slot_is_a_gap() {
    let replay = Replay::new(&private_server(""));
    let world = &replay.world;
    world.sql("CREATE TABLE old (id int PRIMARY KEY, v text, made date); INSERT INTO old VALUES (1, 'x', '2019-01-01'), (2, 'x', '2024-01-01')");
    replay.send(include_str!("../data/debezium/schemas_false.jsonl"));
    world.configure(&format!(
        "{}[tables.old]\nwritten_at = 'made'{}",
        changes_from(&replay.broker, &world.database),
        rule("r", "a.v", &["b.v"], "old a, old b")
    ));
    assert_has(&world.ok("check"), &["no topic in [kafka] changes is named after public.old"]);
    replay.confirming(|| {
        world.start();
        assert_eq!(steps(&world.plan("old[2].v")), ["null old[2].v"]);
    });
    world.each(&format!(
        "SELECT pg_drop_replication_slot('{}')\nUPDATE old SET v = 'y' WHERE id = 1",
        world.database
    ));
    eventually("the slot is missed", || {
        world.metric("p2e2_slot_status{status=\"missing\"}") == 1.0
    });
    let request = world.file("old[2].v");
    eventually("the request waits", || world.ok("status").contains("waiting for"));
    world.sql(&format!(
        "SELECT pg_create_logical_replication_slot('{}', 'pgoutput')",
        world.database
    ));
    replay.confirming(|| {
        assert_eq!(
            (steps(&world.outcome(&request)).len(), world.metric("p2e2_gaps_total")),
            (2, 1.0)
        )
    });
}
