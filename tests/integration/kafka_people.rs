//! Erasing a person, and keeping track of rows, when changes come from a real Debezium.
//!
//! Each test starts a connector, so each has many parts.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::broker::Broker;
use crate::support::dump::{Dump, load_dump};
use crate::support::*;

const SHOP: &str = include_str!("../../config/shop/schema.sql");

fn copy_rule(name: &str, head: &str, tail: &str, from: &str) -> String {
    rule(name, head, &[tail], from) + "kind = 'copy'\n"
}

#[test]
fn one_request_takes_a_person_out_of_a_django_shop_exactly_as_by_hand() {
    let [world, by_hand] = [World::new(""), World::new("")];
    for database in [&world, &by_hand] {
        load_dump(database, include_str!("../data/shop/database.sql"));
    }
    by_hand.sql(include_str!("../data/shop/expected.sql"));
    let broker = Broker::new();
    let _debezium = broker.debezium(&world);
    world.configure(&(broker.changes_of(&world) + include_str!("../data/shop/p2e2.toml"))).start();
    let plan = world.plan("auth_user[2]");
    assert_eq!(steps(&world.erase("auth_user[2]")), steps(&plan));
    world.wait_until_quiet();
    let requests = world.one("SELECT count(*) FROM p2e2.requests");
    assert_eq!(requests, "1", "its own redactions call for no follow-up");
    assert_eq!(Dump::of(&world).changes_since(&Dump::of(&by_hand), &[]), Default::default());
    assert_blocked(&world.plan("auth_user[1]"), &["placeholder"]);
    let verification = world.get("/v1/verification");
    assert_eq!(
        (&verification["ok"], &verification["new_writes"]),
        (&json!(true), &json!([])),
        "{verification}"
    );
    assert_eq!(world.metric("p2e2_gaps_total"), 0.0);
}

const CLUB: &str = "
    CREATE TABLE member (id int PRIMARY KEY, name text, leaves timestamptz);
    CREATE TABLE badge (id int PRIMARY KEY, member int, name text);
    CREATE TABLE visit (id int PRIMARY KEY, member int REFERENCES member);
    CREATE TABLE team (id int PRIMARY KEY, total int);
    CREATE TABLE score (id int PRIMARY KEY, team int, points int);
    CREATE TABLE tag (team int REFERENCES team ON DELETE CASCADE);";

fn club_config() -> String {
    let tables = "[tables.member]\nexpires_at = 'leaves'\n[tables.visit]\nowned_by = ['member']
        [tables.team.columns.total]\nderived.compute = '(SELECT sum(points) FROM score WHERE score.team = team.id)'";
    tables.to_owned()
        + &copy_rule("badge", "b.name", "m.name", "badge b JOIN member m ON m.id = b.member")
        + &rule("total", "t.total", &["s.points"], "team t JOIN score s ON s.team = t.id")
}

#[test]
fn owners_unlinking_keeping_history_and_expiry_work_as_under_replication() {
    let world = World::new(&format!("{SHOP}{CLUB}"));
    let broker = Broker::new();
    let _debezium = broker.debezium(&world);
    let shop = include_str!("../../config/shop/p2e2.toml").split_once("\n\n").unwrap().1;
    world.configure(&format!("{}{shop}\n{}", broker.changes_of(&world), club_config()));

    keyless_tables_in_debeziums_publication_are_named_with_the_cure(&world);
    a_customer_loses_what_the_guide_shows(&world);
    a_kept_invoice_goes_in_its_time_with_its_owner_and_the_shared_address(&world);
    history_takes_the_copies_of_earlier_values(&world);
    a_row_expires_with_its_history_and_what_it_owns(&world);
    a_total_is_rebuilt_when_its_link_is_cut(&world);
    assert_eq!(world.metric("p2e2_gaps_total"), 0.0);
}

fn keyless_tables_in_debeziums_publication_are_named_with_the_cure(world: &World) {
    world.wait_for("SELECT puballtables FROM pg_publication", "t");
    for command in ["check", "run"] {
        let refused = world.cli(command);
        assert_eq!(refused.code, 2, "{}", refused.err);
        assert_has(
            &refused.err,
            &["dbz_publication", "ALTER TABLE page_view REPLICA IDENTITY FULL"],
        );
    }
    world.sql("ALTER TABLE page_view REPLICA IDENTITY FULL");

    // One that only a cascade reaches blocks the requests that need it.
    world.start();
    world.sql("INSERT INTO team VALUES (9); INSERT INTO tag VALUES (9)");
    let cure = "ALTER TABLE tag REPLICA IDENTITY FULL";
    assert_has(&world.cli("status").out, &[cure]);
    assert_blocked(&world.erase("team[9]"), &[cure]);
    world.sql(cure);
    world.wait_for("SELECT count(*) FROM tag", "0");
}

fn a_customer_loses_what_the_guide_shows(world: &World) {
    let answer = world.erase("customer[2]");
    let expected = [
        "delete_row attachment[1]",
        "delete_row customer[2]",
        "delete_row invoice[1]",
        "delete_row page_view[]",
        "null ticket[2].helper",
        "reassign ticket[1].author",
        "redact ticket[1].body",
        "redact ticket[2].cc",
    ];
    assert_eq!(steps(&answer), expected);
    assert_eq!(
        world.sql("TABLE ticket ORDER BY 1"),
        ["1|1|4|{}|The lamp is broken. [erased]", "2|4|NULL|{help@example.org}|Where is my desk?"]
    );
    assert_has(&answer["warnings"].to_string(), &["joins on public.ticket.author"]);
}

fn a_kept_invoice_goes_in_its_time_with_its_owner_and_the_shared_address(world: &World) {
    let first = world.erase("customer[3]");
    let deferred: Vec<String> = first["deferred"].as_array().unwrap().iter().map(spot).collect();
    assert!(deferred.contains(&"invoice[2]".into()), "{first}");
    assert_eq!(
        world.sql("TABLE customer ORDER BY 1 OFFSET 1 LIMIT 1; SELECT billed_to FROM invoice"),
        ["3|NULL|NULL|f|NULL", "Bob Lee"]
    );

    // The follow-up finds the invoice under another key.
    world.sql("UPDATE invoice SET id = 20, issued_on = '2000-01-01'");
    let follow_up = world.one("SELECT id FROM p2e2.requests WHERE is_deferred");
    assert_eq!(
        steps(&world.hurry(&follow_up)),
        ["delete_row customer[3]", "delete_row invoice[20]"]
    );
    assert_eq!(world.sql("SELECT id FROM address; TABLE page_view"), ["2"]);
}

fn history_takes_the_copies_of_earlier_values(world: &World) {
    world.each(
        "INSERT INTO badge SELECT -n, n, 'older' FROM generate_series(1, 5) n
         INSERT INTO member SELECT n, 'first' FROM generate_series(1, 5) n
         INSERT INTO badge SELECT n, n, 'first' FROM generate_series(1, 5) n
         UPDATE member SET name = 'corrected'",
    );
    let with_history =
        world.one("SELECT p2e2.erase_with('member', ARRAY['3'], 'name', history => true)");
    let [cell, row, copy] =
        ["member[1].name", "member[2]", "badge[4].name"].map(|it| world.file(it));
    assert_eq!(steps(&world.outcome(&cell)), ["null member[1].name"]);
    assert_eq!(steps(&world.outcome(&row)), ["delete_row member[2]", "null badge[2].name"]);
    assert_eq!(steps(&world.outcome(&with_history)), ["null badge[3].name", "null member[3].name"]);
    assert_eq!(steps(&world.outcome(&copy)), ["null badge[4].name"]);
}

fn a_row_expires_with_its_history_and_what_it_owns(world: &World) {
    world.sql(
        "INSERT INTO visit VALUES (1, 5), (2, 4); UPDATE member SET leaves = now() WHERE id = 5",
    );
    world.wait_for("SELECT count(*) FROM member WHERE id = 5", "0");
    assert_eq!(
        world.sql("SELECT name FROM badge WHERE member = 5 ORDER BY id; SELECT id FROM visit"),
        ["older", "NULL", "2"]
    );
}

fn a_total_is_rebuilt_when_its_link_is_cut(world: &World) {
    world.each("INSERT INTO score VALUES (1, 1, 10), (2, 1, 5)\nINSERT INTO team VALUES (1, 15)");
    assert_eq!(
        steps(&world.erase("score[1].team")),
        ["null score[1].team", "rebuild team[1].total"]
    );
    assert_eq!(world.one("SELECT total FROM team"), "5");
}

const PARTITIONED: &str = "
    CREATE TABLE reading (id int, part int DEFAULT 2, v text, PRIMARY KEY (id, part)) PARTITION BY LIST (part);
    CREATE TABLE rest PARTITION OF reading DEFAULT;
    CREATE TABLE echo (id int PRIMARY KEY, of int, v text);";

#[test]
fn requests_and_holds_keep_track_of_their_rows() {
    let world = World::new(&format!("{COPIES}{PARTITIONED}"));
    let broker = Broker::new();
    let _debezium = broker.debezium(&world);
    let config = [
        broker.changes_of(&world),
        "[tables.reading]\nretain = '1d'".to_owned(),
        equal_copies_rule(),
        rule("echo", "e.v", &["r.v"], "echo e JOIN reading r ON r.id = e.of"),
    ];
    world.configure(&config.concat()).start();

    a_target_that_is_rewritten_and_deleted_loses_the_copies_of_both_values(&world);
    a_target_that_changes_its_key_after_the_barrier_is_followed(&world);
    a_held_row_that_changes_its_key_after_the_barrier_is_not_erased_in_doubt(&world);
    rows_that_are_inserted_from_a_detached_partition_are_the_same_rows(&world);
}

fn file_for_later(world: &World, spot: &str) -> String {
    let body = json!({ "targets": [target(spot)], "at": "2999-01-01T00:00:00Z" });
    text(&world.post("/v1/requests", body)["id"]).to_owned()
}

fn a_target_that_is_rewritten_and_deleted_loses_the_copies_of_both_values(world: &World) {
    // The key has had another row, which the index may see only after the filing.
    world.each(
        "INSERT INTO original VALUES (1, 'before'); INSERT INTO copy VALUES (1, 1, 'before')
         DELETE FROM original
         INSERT INTO original VALUES (1, 'asked'); INSERT INTO copy VALUES (2, 1, 'asked')",
    );
    let request = file_for_later(world, "original[1].v");
    world.each(
        "UPDATE original SET v = 'last'; INSERT INTO copy VALUES (3, 1, 'last')
         DELETE FROM original
         INSERT INTO original VALUES (1, 'after'); INSERT INTO copy VALUES (4, 1, 'after')",
    );
    assert_eq!(steps(&world.hurry(&request)), ["null copy[2].v", "null copy[3].v"]);
    world.wait_until_quiet();
}

/// Keeps the server from sending Debezium anything, until it is dropped.
struct Stall {
    sender: String,
}

impl Stall {
    fn new(world: &World) -> Self {
        let slot =
            "SELECT active_pid FROM pg_replication_slots WHERE database = current_database()";
        let stall = Self { sender: world.one(slot) };
        stall.signal("STOP");
        stall
    }

    fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.sender);
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }
}

impl Drop for Stall {
    fn drop(&mut self) {
        self.signal("CONT");
    }
}

/// Runs the request once, with `write` committed after its barrier and kept from the index.
/// Returns why it was put off.
fn run_behind(world: &World, request: &str, write: &str) -> String {
    world.arm("after-catch-up", "pause");
    world.post(&format!("/v1/requests/{request}/retry"), Value::Null);
    world.wait_until_hit("after-catch-up");
    let _stall = Stall::new(world);
    world.sql(write);
    world.resume("after-catch-up");
    let tried = format!(
        "SELECT state, reason FROM p2e2.requests WHERE id = '{request}' AND (state <> 'pending' OR reason IS NOT NULL)"
    );
    until("the request has been tried", || world.sql(&tried).pop())
}

fn a_target_that_changes_its_key_after_the_barrier_is_followed(world: &World) {
    world.sql("INSERT INTO original VALUES (2, 'moves')");
    let request = file_for_later(world, "original[2].v");
    let reason = run_behind(world, &request, "UPDATE original SET id = 20 WHERE id = 2");
    assert_has(&reason, &["pending", "lags behind"]);
    assert_eq!(steps(&world.outcome(&request)), ["null original[20].v"]);
    world.wait_until_quiet();
}

fn a_held_row_that_changes_its_key_after_the_barrier_is_not_erased_in_doubt(world: &World) {
    world.sql("INSERT INTO original VALUES (3, 'held'); INSERT INTO copy VALUES (5, 3, 'held')");
    world.ok("hold add copy --key 5 --row --reason case");
    let request = file_for_later(world, "original[3].v");
    let moves = format!(
        "UPDATE copy SET id = 50 WHERE id = 5; UPDATE p2e2.requests SET attempts = 3 WHERE id = '{request}'"
    );
    assert_has(&run_behind(world, &request, &moves), &["pending", "a held row of public.copy"]);
    assert_blocked(&world.outcome(&request), &["legal hold", "copy[50]"]);
}

fn rows_that_are_inserted_from_a_detached_partition_are_the_same_rows(world: &World) {
    world.each(
        "INSERT INTO reading (id, v) VALUES (1, 'x'), (2, 'x')
         INSERT INTO echo VALUES (1, 1, 'x'), (2, 2, 'x')",
    );
    let waiting = file_for_later(world, "reading[2, 2].v");
    let expiries = || world.get("/v1/schedule?within=2d")["rounds"].clone();
    let before = expiries();

    // The scan that the new partition calls for must not get to the rows before their inserts do.
    world.arm("during-snapshot", "pause");
    let changes = world.metric("p2e2_changes_total");
    world.sql(
        "ALTER TABLE reading DETACH PARTITION rest; CREATE TABLE second PARTITION OF reading FOR VALUES IN (2);
         INSERT INTO reading TABLE rest; DROP TABLE rest",
    );
    world.wait_until_hit("during-snapshot");
    eventually("the inserts are read", || world.metric("p2e2_changes_total") >= changes + 2.0);
    world.resume("during-snapshot");
    assert_eq!(expiries(), before);
    assert_eq!(steps(&world.erase("reading[1, 2].v")), ["null echo[1].v", "null reading[1, 2].v"]);
    assert_eq!(steps(&world.hurry(&waiting)), ["null echo[2].v", "null reading[2, 2].v"]);
}
