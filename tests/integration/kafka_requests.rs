//! What goes wrong with the topics of requests, dead letters and events is shown, and holds up nothing.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use p2e2_kafka::Outgoing;
use serde_json::{Value, json};

use crate::support::broker::Broker;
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

#[derive(Clone, Copy, PartialEq)]
enum Refusal {
    Group,
    Commits,
    /// Of the dead letters, as by a broker that creates no topics.
    Topic,
}

/// A relay to the broker, which has no access control of its own, that can put errors in its answers.
#[derive(Clone)]
struct Gate {
    port: u16,
    broker_port: u16,
    refusal: Arc<Mutex<Option<Refusal>>>,
}

#[derive(Clone, Copy)]
struct Call {
    api: i16,
    version: i16,
}

impl Gate {
    fn new(broker: &Broker, refusal: Refusal) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let gate = Self {
            port: listener.local_addr().unwrap().port(),
            broker_port: broker.address().split_once(':').unwrap().1.parse().unwrap(),
            refusal: Arc::new(Mutex::new(Some(refusal))),
        };
        let relay = gate.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if let Ok(broker) = TcpStream::connect(("127.0.0.1", relay.broker_port)) {
                    relay.join(client, broker);
                }
            }
        });
        gate
    }

    fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    fn refuse(&self, refusal: Option<Refusal>) {
        *self.refusal.lock().unwrap() = refusal;
    }

    fn join(&self, client: TcpStream, broker: TcpStream) {
        let calls = Arc::new(Mutex::new(HashMap::new()));
        let asked = calls.clone();
        pump(&client, &broker, move |frame| {
            let number = |at: usize| i16::from_be_bytes([frame[at], frame[at + 1]]);
            let call = Call { api: number(0), version: number(2) };
            asked.lock().unwrap().insert(frame[4..8].to_vec(), call);
        });
        let gate = self.clone();
        pump(&broker, &client, move |frame| {
            gate.edit(calls.lock().unwrap().remove(&frame[..4]).unwrap(), frame);
        });
    }

    fn edit(&self, Call { api, version }: Call, answer: &mut [u8]) {
        const METADATA: i16 = 3;
        const OFFSET_COMMIT: i16 = 8;
        const FIND_COORDINATOR: i16 = 10;
        const UNKNOWN_TOPIC: i16 = 3;
        const UNKNOWN_MEMBER: i16 = 25;
        const GROUP_REFUSED: i16 = 30;

        // Clients go where the answers send them.
        let address = |port: u16| [&b"127.0.0.1\0\0"[..], &port.to_be_bytes()].concat();
        if let Some(at) = find(answer, &address(self.broker_port)) {
            put(answer, at, &address(self.port));
        }
        match (*self.refusal.lock().unwrap(), api) {
            (Some(Refusal::Group), FIND_COORDINATOR) => {
                put(answer, [4, 8, 8, 9][version as usize], &GROUP_REFUSED.to_be_bytes());
            }
            (Some(Refusal::Commits), OFFSET_COMMIT) => {
                let tags = if version >= 8 { 3 } else { 0 };
                put(answer, answer.len() - tags - 2, &UNKNOWN_MEMBER.to_be_bytes());
            }
            (Some(Refusal::Topic), METADATA) => {
                let length = if version >= 9 { 1 } else { 2 };
                if let Some(name) = find(answer, b"asked.dead") {
                    put(answer, name - length - 2, &UNKNOWN_TOPIC.to_be_bytes());
                }
            }
            _ => {}
        }
    }
}

fn find(bytes: &[u8], part: &[u8]) -> Option<usize> {
    bytes.windows(part.len()).position(|window| window == part)
}

fn put(bytes: &mut [u8], at: usize, part: &[u8]) {
    bytes[at..at + part.len()].copy_from_slice(part);
}

/// Passes each frame on, after `visit` has seen it.
fn pump(from: &TcpStream, to: &TcpStream, visit: impl Fn(&mut [u8]) + Send + 'static) {
    let mut from = from.try_clone().unwrap();
    let mut to = to.try_clone().unwrap();
    std::thread::spawn(move || {
        let mut pass_one = || {
            let mut size = [0; 4];
            from.read_exact(&mut size)?;
            let mut frame = vec![0; u32::from_be_bytes(size) as usize];
            from.read_exact(&mut frame)?;
            visit(&mut frame);
            to.write_all(&[&size[..], &frame].concat())
        };
        while pass_one().is_ok() {}
        let _ = to.shutdown(Shutdown::Both);
    });
}

#[test]
fn a_refused_group_or_commit_is_a_problem_that_is_logged_once_and_ends_with_its_cause() {
    let broker = Broker::new();
    ask(&broker, &["pair[1].a"]);
    let gate = Gate::new(&broker, Refusal::Group);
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
    let gate = Gate::new(&broker, Refusal::Topic);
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
