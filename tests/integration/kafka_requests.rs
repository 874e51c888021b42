//! What goes wrong with the topics of requests, dead letters and events is shown, and holds up nothing.

use p2e2_kafka::Outgoing;
use serde_json::{Value, json};

use crate::support::broker::Broker;
use crate::support::gate::{Gate, Refusal};
use crate::support::*;

fn world(brokers: &str, more: &str) -> World {
    World::running(
        &format!("{PAIR} INSERT INTO pair SELECT n, 'x', 'x' FROM generate_series(1, 9) n"),
        &format!("[kafka]\nbrokers = '{brokers}'\nrequests = 'asked'\n{more}{}", pair_rule()),
    )
}

/// All go to one partition, so each is behind those before it.
fn ask(broker: &Broker, cells: &[&str]) {
    let message = |cell: &&str| Outgoing {
        key: "one".into(),
        value: Some(json!({ "targets": [target(cell)] }).to_string().into()),
        headers: Vec::new(),
    };
    broker.send("asked", &cells.iter().map(message).collect::<Vec<_>>());
}

fn wait_until_erased(world: &World, id: u32) {
    world.wait_for(&format!("SELECT a IS NULL FROM pair WHERE id = {id}"), "t");
}

fn problems(world: &World) -> String {
    world.get("/v1/status")["problems"].to_string()
}

#[track_caller]
fn wait_for_problem(world: &World, part: &str) {
    eventually(part, || problems(world).contains(part));
}

#[track_caller]
fn wait_until_well(world: &World) {
    eventually("the problems are gone", || problems(world) == "[]");
}

fn bodies(broker: &Broker, topic: &str) -> Vec<Value> {
    let records = broker.read(topic);
    records
        .iter()
        .map(|record| serde_json::from_slice(record.value.as_ref().unwrap()).unwrap())
        .collect()
}

#[test]
fn a_refused_group_or_commit_is_a_problem_that_is_logged_once_and_ends_with_its_cause() {
    let broker = Broker::new();
    ask(&broker, &["pair[1].a"]);
    let gate = Gate::new(&broker, Some(Refusal::Group));
    let world = world(&gate.address(), "group = 'erasers'");
    wait_for_problem(&world, "refuse the group erasers");
    eventually("it has tried again", || {
        world.metric("p2e2_kafka_errors_total{topics=\"requests\"}") >= 3.0
    });
    assert_eq!(world.read("log").matches("refuse the group").count(), 1);
    gate.refuse(None);
    wait_until_erased(&world, 1);
    wait_until_well(&world);

    gate.refuse(Some(Refusal::Commits));
    ask(&broker, &["pair[2].a"]);
    wait_until_erased(&world, 2);
    wait_for_problem(&world, "take no offsets for the group erasers");
    gate.refuse(None);
    wait_until_well(&world);
    assert_eq!(world.one("SELECT count(*) FROM p2e2.requests"), "2");
}

#[test]
fn missing_topics_are_problems_and_dead_letters_wait_for_theirs_while_requests_go_on() {
    let broker = Broker::new();
    let gate = Gate::new(&broker, Some(Refusal::Topic));
    let world = world(&gate.address(), "");
    wait_for_problem(&world, "requests from asked: the brokers list no such topic");

    ask(&broker, &["piar[1].a", "pair[1].c", "pair[1].a"]);
    wait_until_erased(&world, 1);
    wait_for_problem(&world, "messages for asked.dead");
    gate.refuse(None);
    wait_until_well(&world);
    eventually("both letters arrive", || bodies(&broker, "asked.dead").len() == 2);
}

#[test]
fn a_huge_error_gives_a_small_dead_letter_and_a_short_line_in_the_log() {
    let broker = Broker::new();
    ask(&broker, &[&format!("pair[1].{}", "é".repeat(300_000)), "pair[1].a"]);
    let world = world(&broker.address(), "");
    wait_until_erased(&world, 1);
    let letter = until("the letter arrives", || broker.read("asked.dead").pop());
    assert!(letter.value.as_ref().unwrap().len() + letter.header("error").unwrap().len() < 2000);
    assert!(world.read("log").lines().all(|line| line.len() < 1000));
}

#[test]
fn letters_and_events_that_are_too_large_are_cut_or_reported_and_hold_up_nothing() {
    let broker = Broker::new();
    let world = World::running(
        "CREATE TABLE pair (id text PRIMARY KEY, a text, b text); INSERT INTO pair VALUES (repeat('k', 1500), 'x'), ('1', 'x')",
        &format!(
            "[kafka]\nbrokers = '{}'\nrequests = 'asked'\nevents = 'told'\nproperties = {{ 'message.max.bytes' = '1000' }}{}",
            broker.address(),
            pair_rule()
        ),
    );
    let long = "k".repeat(1500);
    ask(
        &broker,
        &[&format!("piar[{long}].a"), &format!("pair[1].{long}"), &format!("pair[{long}].a")],
    );
    world.wait_for("SELECT count(a) FROM pair", "1");
    world.erase("pair[1].a");

    world.wait_for("SELECT relayed_seq = (SELECT max(seq) FROM p2e2.events) FROM p2e2.meta", "t");
    let mut events = bodies(&broker, "told");
    events.sort_by_key(|event| event["seq"].as_i64());
    let keys: Vec<&Value> = events.iter().map(|event| &event["payload"]["key"]).collect();
    assert_eq!(keys, [&Value::Null, &json!(["1"])]);
    assert_has(&world.read("log"), &["was sent without its payload"]);
    assert_eq!(world.metric("p2e2_kafka_messages_total{kind=\"event_without_payload\"}"), 1.0);

    wait_for_problem(&world, "is too large for asked.dead");
    assert_eq!(world.metric("p2e2_kafka_messages_total{kind=\"dropped_dead_letter\"}"), 1.0);
    let letters = bodies(&broker, "asked.dead");
    assert_eq!(letters.len(), 1);
    assert_eq!(letters[0]["request"], Value::Null);
    assert_has(text(&letters[0]["error"]["message"]), &["did you mean pair?"]);
}
