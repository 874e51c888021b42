//! Debezium's spellings of large values and of keys, for every kind of type.

use p2e2_kafka::{Header, Outgoing};
use serde_json::{Value, json};

use crate::support::broker::Broker;
use crate::support::stage::Stage;
use crate::support::*;

const TYPES: &str = "
    CREATE EXTENSION hstore; CREATE EXTENSION ltree; CREATE EXTENSION citext; CREATE EXTENSION isn;
    CREATE TYPE mood AS ENUM ('up', 'down'); CREATE TYPE wrapped AS (inside text);
    CREATE DOMAIN prose AS text; CREATE DOMAIN tags AS text[]; CREATE DOMAIN labels AS hstore;
    CREATE DOMAIN price AS numeric(10, 2); CREATE DOMAIN instant AS timestamp(3);";

/// A column whose value is stored out of line.
struct Large {
    name: String,
    kind: String,
    value: String,
}

/// Debezium leaves out these columns, or garbles them.
const UNSEEN: [&str; 3] = ["wrapped", "interval[]", "int[][]"];

fn large_columns() -> Vec<Large> {
    let digits = "repeat('1', 9000)";
    let filled = |element: &str| format!("array_fill('{element}'::text, ARRAY[500])::text");
    let mut values = Vec::new();
    for kind in ["text", "json", "jsonb", "xml", "bytea", "citext", "prose", "numeric", "varbit"] {
        values.push((kind.to_owned(), digits.to_owned()));
    }
    for kind in ["hstore", "labels"] {
        values.push((kind.into(), format!("'a=>' || {digits}")));
    }
    values.push(("ltree".into(), "repeat('abc.', 500) || 'a'".into()));
    values.push(("tags".into(), filled("a")));
    values.push(("wrapped".into(), format!("'(' || {digits} || ')'")));
    values.push(("int[][]".into(), "array_fill(1, ARRAY[30, 30])".into()));
    for (kinds, element) in [
        ("text varchar(5) jsonb bytea int2 int int8 float4 float8 numeric bool citext ltree", "1"),
        ("date timestamp timestamptz", "2024-01-01"),
        ("time interval", "12:00"),
        ("uuid", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"),
        ("inet", "10.0.0.1"),
        ("mood", "up"),
    ] {
        values.extend(kinds.split(' ').map(|kind| (format!("{kind}[]"), filled(element))));
    }
    let column = |(place, (kind, value))| Large {
        name: format!("c{place}"),
        value: format!("({value})::{kind}"),
        kind,
    };
    values.into_iter().enumerate().map(column).collect()
}

fn each(columns: &[Large], separator: &str, text: impl Fn(&Large) -> String) -> String {
    columns.iter().map(text).collect::<Vec<_>>().join(separator)
}

/// The types whose cell in the row `from` takes its counterpart in the row `to` along.
fn taking_along<'a>(world: &World, columns: &'a [Large], from: &str, to: &str) -> Vec<&'a str> {
    let targets: Vec<Value> =
        columns.iter().map(|column| target(&format!("{from}.{}", column.name))).collect();
    let steps = steps(&world.post("/v1/plans", json!({ "targets": targets })));
    let is_taken = |column: &&Large| steps.contains(&format!("null {to}.{}", column.name));
    columns.iter().filter(is_taken).map(|column| column.kind.as_str()).collect()
}

#[test]
fn a_large_value_that_an_update_leaves_alone_keeps_its_stamp_and_expires() {
    let columns = large_columns();
    let all: Vec<&str> = columns.iter().map(|column| column.kind.as_str()).collect();
    let unseen: Vec<&str> = all.iter().copied().filter(|kind| UNSEEN.contains(kind)).collect();
    let world = World::new(&format!(
        "{TYPES} CREATE TABLE large (id int PRIMARY KEY, copy int, other int, {}); ALTER TABLE large {};
         CREATE TABLE copy (id int PRIMARY KEY, {})",
        each(&columns, ", ", |column| format!("{} {}", column.name, column.kind)),
        each(&columns, ", ", |column| format!("ALTER {} SET STORAGE EXTERNAL", column.name)),
        each(&columns, ", ", |column| format!("{} text DEFAULT 'x'", column.name)),
    ));
    let broker = Broker::new();
    let _debezium = broker.debezium(&world);
    let config = broker.changes_of(&world)
        + &each(&columns, "", |Large { name, .. }| {
            let from = "large l JOIN copy c ON c.id = l.copy";
            rule(name, &format!("c.{name}"), &[&format!("l.{name}")], from)
        });
    world.configure(&config).start();

    let values = each(&columns, ", ", |column| column.value.clone());
    let rewrite = each(&columns, ", ", |column| format!("{} = {}", column.name, column.value));
    let clear = each(&columns, ", ", |column| format!("{} = NULL", column.name));
    world.each(&format!(
        "INSERT INTO large SELECT n, n, 0, {values} FROM generate_series(1, 5) n
         INSERT INTO copy (id) SELECT generate_series(1, 5)
         UPDATE large SET other = 1 WHERE id IN (1, 3)
         UPDATE large SET id = 20 WHERE id = 2
         UPDATE large SET {rewrite} WHERE id = 3
         UPDATE large SET {clear} WHERE id = 4
         UPDATE large SET {rewrite} WHERE id = 4
         ALTER TABLE large REPLICA IDENTITY FULL
         UPDATE large SET id = 50 WHERE id = 5
         UPDATE large SET other = 1 WHERE id = 50"
    ));

    // They are older than their copies, unless Debezium never shows them.
    for (large, copy) in
        [("large[1]", "copy[1]"), ("large[20]", "copy[2]"), ("large[50]", "copy[5]")]
    {
        assert_eq!(taking_along(&world, &columns, large, copy), all, "{large}");
        assert_eq!(taking_along(&world, &columns, copy, large), unseen, "{large}");
    }
    // Writing the same value again does not make it newer, but writing it after a NULL does.
    assert_eq!(taking_along(&world, &columns, "large[3]", "copy[3]"), all);
    assert_eq!(taking_along(&world, &columns, "copy[4]", "large[4]"), all);
    assert_eq!(world.metric("p2e2_gaps_total"), 0.0);

    let retain =
        |column: &Large| format!("[tables.large.columns.{}]\nretain = '1s'\n", column.name);
    world.restart_with(&(config + &each(&columns, "", retain)));
    let names = each(&columns, ", ", |column| column.name.clone());
    world.wait_for(&format!("SELECT sum(num_nonnulls({names})) FROM large"), "0");
}

/// A type, an old key and a new one.
const KEYS: [[&str; 3]; 34] = [
    ["int2", "1", "-2"],
    ["int8", "9007199254740993", "9007199254740995"],
    ["bool", "false", "true"],
    ["uuid", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "00000000-0000-0000-0000-000000000002"],
    ["numeric(10, 0)", "1", "2"],
    ["numeric(12, 2)", "1234.50", "-0.01"],
    ["numeric", "100", "0.25"],
    ["numeric", "1.50", "2.500"],
    ["price", "1.5", "2.5"],
    ["float4", "0.1", "33554448"],
    ["float8", "1e23", "-0.00001"],
    ["bytea", "\\x01", "\\xff00"],
    ["date", "2024-01-01", "1969-12-31"],
    ["time", "12:34:56.789012", "24:00"],
    ["time(3)", "01:02:03.4", "00:00"],
    ["timestamp", "2024-01-01 00:00:00.000001", "infinity"],
    ["timestamp(0)", "-infinity", "1960-01-01 12:00"],
    ["instant", "2024-01-01 00:00:00.5", "2024-01-02"],
    ["timestamptz", "2024-01-01 00:00:00.25+02", "infinity"],
    ["text", "a \"quote\", a \\ and {braces}", "two\nlines\tand é"],
    ["text", "007", "null"],
    ["char(4)", "a", "b"],
    ["prose", "2024-01-01", "true"],
    ["citext", "Ab", "Cd"],
    ["mood", "up", "down"],
    ["jsonb", "{\"a\": 1}", "[2]"],
    ["inet", "10.0.0.1", "::1/64"],
    ["cidr", "10.0.0.0/8", "10.1.0.0/16"],
    ["macaddr", "08:00:2b:01:02:03", "08:00:2b:01:02:04"],
    ["ltree", "a.b", "a.c"],
    ["isbn", "0-393-04002-X", "0-901690-54-6"],
    ["int4range", "[1,3)", "empty"],
    ["daterange", "[2024-01-01,)", "[2024-01-01,2024-02-01)"],
    ["tsrange", "[2024-01-01,)", "[2024-01-01,2024-02-01)"],
];

#[test]
fn a_hold_follows_a_key_of_every_type() {
    let world = World::new(TYPES);
    let mut tables = String::new();
    for (place, [kind, ..]) in KEYS.iter().enumerate() {
        world.sql(&format!(
            "CREATE TABLE t{place} (id {kind}, part int, v text, PRIMARY KEY (id, part))"
        ));
        tables += &format!("[tables.t{place}]\n");
    }
    let broker = Broker::new();
    let _debezium = broker.debezium(&world);
    world.configure(&(broker.changes_of(&world) + &tables)).start();

    let mut held = Vec::new();
    for (place, [_, old, _]) in KEYS.iter().enumerate() {
        world.sql(&format!("INSERT INTO t{place} VALUES ('{old}', 1, 'evidence')"));
        held.push(json!({ "table": format!("t{place}"), "key": [old, 1], "row": true }));
    }
    world.post("/v1/holds", json!({ "targets": held, "reason": "a lawsuit" }));
    let mut requests = Vec::new();
    for (place, [_, _, new]) in KEYS.iter().enumerate() {
        world.sql(&format!("UPDATE t{place} SET id = '{new}'; UPDATE t{place} SET part = 2"));
        let cell = json!({ "table": format!("t{place}"), "key": [new, 2], "column": "v" });
        requests.push(world.post("/v1/requests", json!({ "targets": [cell] })));
    }
    let mut lost = Vec::new();
    for (request, key) in requests.iter().zip(KEYS) {
        if world.outcome(text(&request["id"]))["state"] != "blocked" {
            lost.push(key);
        }
    }
    assert!(lost.is_empty(), "{lost:?}");
    assert_eq!(world.metric("p2e2_gaps_total"), 0.0);
}

#[test]
fn a_key_that_debezium_does_not_show_exactly_is_refused_at_start() {
    let world = World::new(TYPES);
    let kinds = ["interval", "timetz", "bit(3)", "name", "tstzrange", "int[]", "wrapped", "hstore"];
    let mut tables = String::new();
    for (place, kind) in kinds.iter().enumerate() {
        world.sql(&format!("CREATE TABLE t{place} (id {kind} PRIMARY KEY, v text)"));
        tables += &format!("[tables.t{place}]\n");
    }
    let broker = Broker::new();
    let refused = world.configure(&(broker.changes_of(&world) + &tables)).cli("run");
    assert_eq!(refused.code, 2, "{}", refused.err);
    assert_has(
        &refused.err,
        &["a value of type interval exactly", "a primary key of another type"],
    );
    for place in 0..kinds.len() {
        assert_has(&refused.err, &[&format!("t{place}.id identifies its rows")]);
    }
    world.configure(&tables).ok("check");
}

/// Commits `sql`, and gives the change that Debezium would send.
fn change_of(stage: &Stage, sql: &str) -> Value {
    serde_json::from_str(&stage.commit(sql).value).unwrap()
}

fn send(stage: &Stage, id: u32, change: &Value, headers: Vec<Header>) {
    let key = json!({ "id": id }).to_string().into();
    let message = Outgoing { key, value: Some(change.to_string().into()), headers };
    stage.broker.send("shop.public.pair", &[message]);
}

#[test]
fn a_hold_follows_a_key_change_with_unreadable_headers_and_a_restart_between_its_halves() {
    let stage = Stage::new(PAIR, &pair_rule());
    let world = &stage.world;
    world.start();
    stage.write("INSERT INTO pair VALUES (1, 'x', 'x')");
    world.post("/v1/holds", json!({ "targets": [target("pair[1]")], "reason": "a lawsuit" }));

    let slot = stage.hold_slot();
    let mut create = change_of(&stage, "UPDATE pair SET id = 2");
    create["op"] = json!("c");
    let delete = json!({ "op": "d", "before": { "id": 1 }, "source": create["source"] });
    send(&stage, 1, &delete, vec![Header::new("__debezium.newkey", "Struct{id=2}")]);
    eventually("the delete is applied", || world.metric("p2e2_changes_total") == 2.0);
    world.stop();
    send(&stage, 2, &create, vec![Header::new("__debezium.oldkey", "Struct{id=1}")]);
    drop(slot);
    world.start();
    assert_blocked(&world.erase("pair[2].a"), &["a lawsuit"]);
}

#[test]
fn a_debezium_that_is_too_old_is_a_problem_until_a_newer_one_sends() {
    let stage = Stage::new(PAIR, &pair_rule());
    let world = &stage.world;
    world.start();
    let problems_after = |id: u32, version: &str| {
        let slot = stage.hold_slot();
        let mut change = change_of(&stage, &format!("INSERT INTO pair VALUES ({id}, 'x', 'x')"));
        change["source"]["version"] = json!(version);
        send(&stage, id, &change, Vec::new());
        drop(slot);
        world.plan(&format!("pair[{id}].a"));
        world.get("/v1/status")["problems"].to_string()
    };
    assert_has(&problems_after(1, "2.6.2.Final"), &["Debezium 2.6", "upgrade it to 2.7"]);
    assert_has(&problems_after(2, "2.6.2.Final"), &["Debezium 2.6"]);
    assert_eq!(problems_after(3, "2.10.0.Final"), "[]");
    assert_eq!(world.read("log").matches("Debezium 2.6").count(), 1);
}
