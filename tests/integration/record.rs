//! The record of requests, events and receipts: how it is stored, upgraded and kept small.

use serde_json::json;

use crate::support::*;

fn pairs(config: &str) -> World {
    let schema = format!("{PAIR} INSERT INTO pair SELECT n, 'x', 'x' FROM generate_series(1, 9) n");
    World::running(&schema, &format!("{config}{}", pair_rule()))
}

#[test]
fn a_request_that_runs_at_once_reads_back_as_it_was_answered_however_large() {
    let world = World::running(COPIES, &copies_rule());
    world.write_original();
    world.sql("INSERT INTO original VALUES (2, 'small'); INSERT INTO copy SELECT generate_series(2, 1200), 1, 'secret'");
    for (cell, count) in [("original[1].v", 1201), ("original[2].v", 1)] {
        let body = json!({ "targets": [target(cell), target("original[9].v")], "wait": true, "idempotency_key": cell });
        let mut answer = world.post("/v1/requests", body.clone());
        assert_eq!(steps(&answer).len(), count);
        let mut stored = world.get(&format!("/v1/requests/{}", text(&answer["id"])));
        // PostgreSQL may spell a fraction another way.
        answer["milliseconds"].take();
        stored["milliseconds"].take();
        assert_eq!(stored, answer);
        assert_eq!(world.post("/v1/requests", body)["id"], answer["id"]);
    }
    assert_eq!(world.copies(), format!("older{}", " NULL".repeat(1200)));
    assert_eq!(
        world.sql("SELECT jsonb_array_length(result->'steps') FROM p2e2.requests ORDER BY seq"),
        ["0", "1"]
    );
}

#[test]
fn a_waiting_caller_whose_rows_are_locked_is_in_the_queue_meanwhile_and_gets_one_request() {
    let world = pairs("");
    let mut application = world.begin("SELECT FROM pair WHERE id = 1 FOR UPDATE");
    std::thread::scope(|scope| {
        let caller = scope.spawn(|| world.erase("pair[1].a"));
        world.wait_for("SELECT state FROM p2e2.requests", "pending");
        application.batch_execute("COMMIT").unwrap();
        assert_eq!(steps(&caller.join().unwrap()).len(), 2);
    });
    assert_eq!(
        world.one("SELECT count(*), (SELECT count(*) FROM p2e2.receipts) FROM p2e2.requests"),
        "1|1"
    );
}

#[test]
fn a_commit_that_is_not_flushed_yet_is_not_taken_for_the_end_of_the_log() {
    let world = World::running(COPIES, &copies_rule());
    let mut application = world.connect();
    application.batch_execute("SET synchronous_commit = off").unwrap();
    for id in 1..=20 {
        for sql in [
            format!("INSERT INTO copy VALUES (-{id}, {id}, 'older')"),
            format!("INSERT INTO original VALUES ({id}, 'secret')"),
        ] {
            application.batch_execute(&sql).unwrap();
        }
        assert_eq!(steps(&world.erase(&format!("original[{id}].v"))).len(), 1);
    }
}

#[test]
fn finished_requests_go_after_their_time_and_their_receipts_stay() {
    let world = pairs("[requests]\nretain = '1s'\n");
    world.post("/v1/holds", json!({ "targets": [target("pair[2]")], "reason": "audit" }));
    steps(&world.erase("pair[1].a"));
    assert_blocked(&world.erase("pair[2].a"), &["audit"]);
    world.wait_for("SELECT string_agg(state, ' ') FROM p2e2.requests", "blocked");
    assert_has(&world.ok("verify"), &["Verified: 1 receipt and 2 erasures"]);
}

#[test]
fn exported_receipts_can_be_pruned_and_the_chain_goes_on() {
    let world = pairs("");
    let erase = |id: u32| steps(&world.erase(&format!("pair[{id}].a")));
    erase(1);
    world.ok("receipts export first.jsonl");
    erase(2);
    world.ok("receipts export all.jsonl");
    assert_has(&world.ok("receipts prune all.jsonl"), &["Pruned 2 receipts"]);
    assert_eq!(
        world.one("SELECT count(*), (SELECT count(*) FROM p2e2.requests) FROM p2e2.receipts"),
        "0|0"
    );
    assert_has(&world.ok("receipts prune first.jsonl"), &["Pruned 0 receipts"]);

    // The file goes on from its pruned receipts, and a new one begins after them.
    erase(3);
    assert_has(&world.ok("receipts export all.jsonl"), &["Wrote 3 receipts"]);
    assert_has(&world.ok("receipts export later.jsonl"), &["Wrote 1 receipt"]);
    assert_has(&world.cli("receipts export first.jsonl").err, &["export to another file"]);
    for file in ["first", "all", "later"] {
        let verified = world.ok(&format!("verify --against {file}.jsonl"));
        assert_has(&verified, &["Verified: 1 receipt", "2 earlier receipts pruned"]);
    }

    // A file that has lost its beginning is still broken, and a wrong hash prunes nothing.
    world.write("cut.jsonl", world.read("all.jsonl").split_once('\n').unwrap().1);
    assert_has(&world.cli("receipts prune cut.jsonl").err, &["the chain breaks"]);
    let wrong = json!({ "seq": 3, "hash": "0" });
    assert_eq!(world.call("POST", "/v1/receipts/prune", wrong).0, 409);
    erase(4);
    world.sql("DELETE FROM p2e2.receipts WHERE seq = 3");
    assert_has(&world.cli("verify").out, &["the chain breaks before receipt 4"]);
}

#[test]
fn status_counts_many_old_requests_once_and_adds_the_new_ones() {
    let world = pairs("");
    world.stop();
    world.sql(
        "INSERT INTO p2e2.requests (state, source, requested_by, targets, urgent, filed_epoch, not_before, deadline, finished_at)
         SELECT 'cancelled', 'sql', 'x', '[]', true, 1, now(), now(), now() - interval '1 day' FROM generate_series(1, 11000)",
    );
    world.start();
    steps(&world.erase("pair[1].a"));
    eventually("both are counted", || {
        let queue = &world.get("/v1/status")["queue"];
        queue["cancelled"] == 11000 && queue["done"] == 1
    });
}

/// A schema of format 2 with three events, after `sql` and the upgrade, with two more.
fn upgraded(sql: &str) -> World {
    let world = World::new(include_str!("../data/format-2/database.sql"));
    world.sql("RESET ALL; DELETE FROM p2e2.requests WHERE state = 'pending'");
    world.sql(&format!("CREATE TABLE earlier AS TABLE p2e2.events; {PAIR} INSERT INTO pair VALUES (1, 'x', 'x'); {sql}"));
    world.configure(&pair_rule()).start();
    steps(&world.erase("pair[1].a"));
    assert_eq!(world.one("SELECT count(*) FROM earlier NATURAL JOIN p2e2.events"), "3");
    assert_eq!(
        world.sql(
            "SELECT payload->'key', payload->>'column' FROM p2e2.events WHERE seq > 3 ORDER BY seq"
        ),
        ["[\"1\"]|a", "[\"1\"]|b"]
    );
    world
}

#[test]
fn the_upgrade_keeps_the_events_and_who_may_read_them() {
    let world = upgraded(
        "GRANT USAGE ON SCHEMA p2e2 TO PUBLIC; GRANT SELECT, DELETE ON p2e2.events TO pg_monitor; GRANT SELECT (seq) ON p2e2.events TO PUBLIC",
    );
    let as_role = |role: &str, sql: &str| {
        world.try_rows(&format!("BEGIN; SET LOCAL ROLE {role}; {sql}; COMMIT"))
    };
    assert_eq!(as_role("pg_signal_backend", "SELECT max(seq) FROM p2e2.events").unwrap(), ["5"]);
    let _consumer = world.begin("SELECT FROM p2e2.events WHERE seq = 5 FOR UPDATE");
    let take = "DELETE FROM p2e2.events WHERE seq < 5 RETURNING kind";
    assert_eq!(
        world.one("SELECT count(*) FROM (SELECT FROM p2e2.events FOR UPDATE SKIP LOCKED) free"),
        "4"
    );
    assert_eq!(as_role("pg_monitor", take).unwrap(), ["erased"; 4]);
    assert_eq!(as_role("pg_monitor", "SELECT payload->>'column' FROM p2e2.events").unwrap(), ["b"]);
    world.wait_for("SELECT count(*) FROM p2e2.event_runs WHERE id < 4", "0");
    assert_eq!(
        world.one(
            "SELECT has_column_privilege('pg_signal_backend', 'p2e2.events', 'payload', 'SELECT')"
        ),
        "f"
    );
}

#[test]
fn events_stay_a_table_where_something_is_built_on_it() {
    let world = upgraded("CREATE VIEW mine AS SELECT seq FROM p2e2.events");
    assert_eq!(world.one("SELECT count(*) FROM mine"), "5");
}

#[test]
fn a_schema_of_format_3_opens_whole() {
    let world = World::new(include_str!("../data/format-3/database.sql"));
    world.sql("RESET ALL");
    world.configure("[tables.visit]").start();
    assert_has(
        &world.ok("verify"),
        &["Verified: 1 receipt and 3 erasures", "1 earlier receipt pruned"],
    );
    let round = &world.get("/v1/requests")["requests"][0];
    assert_eq!(steps(round), ["delete_row visit[1]", "delete_row visit[2]", "delete_row visit[3]"]);
    steps(&world.erase("visit[5].ip"));
    assert_eq!(
        world.sql("SELECT payload->'key'->>0 FROM p2e2.events ORDER BY seq"),
        ["4", "1", "2", "3", "5"]
    );
}

#[test]
fn a_schema_of_format_4_opens_whole() {
    let world = World::new(include_str!("../data/format-4/database.sql"));
    world.sql("RESET ALL");
    world.configure("[erasure]\napprove_above = 2\n[tables.person]").start();
    assert_has(&world.ok("verify"), &["Verified: 3 receipts and 2 erasures"]);
    let [waiting, unpurged, purged] =
        [0, 1, 2].map(|place| world.get("/v1/requests")["requests"][place].take());
    assert_eq!([&waiting["awaiting"], &waiting["signed_in_as"]], ["approval", "token"]);
    assert_eq!(
        [&unpurged["residue"][0]["place"], &purged["residue"][0]["place"]],
        ["statistics", "log"]
    );
    assert_eq!(world.get("/v1/purges")["purges"][0]["state"], "done");
    assert_eq!(world.get("/v1/holds")["holds"][0]["signed_in_as"], "token");
}

#[test]
fn an_upgrade_of_the_schema_shows_its_progress_and_survives_a_kill() {
    let world = World::new(include_str!("../data/format-2/database.sql"));
    world.sql(&format!(
        "RESET ALL; DELETE FROM p2e2.requests WHERE state = 'pending'; {PAIR}
         INSERT INTO p2e2.events (kind, payload) SELECT 'erased', '{{}}' FROM generate_series(1, 50000);
         CREATE FUNCTION stall() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(60); END';
         CREATE EVENT TRIGGER stall ON ddl_command_start WHEN TAG IN ('DROP TABLE') EXECUTE FUNCTION stall()"
    ));
    world.configure(&pair_rule()).spawn();
    eventually("it logs", || world.read("log").contains("schema: up to 3 events to copy"));
    world.kill();
    world.sql(
        "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep';
         DROP EVENT TRIGGER stall",
    );
    assert_eq!(world.one("SELECT version FROM p2e2.meta"), "2");
    world.start();
    assert_eq!(
        world.one("SELECT count(DISTINCT seq), count(kind) FROM p2e2.events"),
        "50003|50003"
    );
}
