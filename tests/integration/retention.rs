//! Expiry, scheduled rebuilds, materialized views and the outbox.

use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use crate::support::*;

const LEDGER: &str = "
    CREATE TABLE total (id int PRIMARY KEY, sum bigint); INSERT INTO total VALUES (1, 0);
    CREATE TABLE entry (id int PRIMARY KEY, amount int, touched int DEFAULT 0, made timestamptz DEFAULT clock_timestamp());";

fn ledger_config(erasure: &str, retain: &str, every: &str) -> String {
    let derived = format!(
        "[tables.total.columns.sum.derived]\ncompute = 'SELECT coalesce(sum(amount), 0) FROM entry'\nevery = '{every}'"
    );
    format!(
        "[erasure]\n{erasure}\n[tables.entry]\ncolumns.amount.retain = '{retain}'\n{derived}{}",
        rule("sum", "t.sum", &["e.amount"], "total t, entry e")
    )
}

fn add(world: &World, id: u32) {
    world.sql(&format!(
        "INSERT INTO entry (id, amount) VALUES ({id}, 1); UPDATE total SET sum = sum + 1"
    ));
}

#[test]
fn cells_go_inside_their_window_under_updates_and_across_a_restart() {
    let world = World::running(LEDGER, &ledger_config("grace = '8s'", "2s", "1d"));
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut application = world.connect();
            while !is_over.load(Ordering::Relaxed) {
                let _ = application.batch_execute(
                    "UPDATE entry SET touched = touched + 1; SELECT pg_sleep(0.002)",
                );
                std::thread::sleep(std::time::Duration::from_millis(10));
            }
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            for id in 1..=10 {
                add(&world, id);
            }
            world.stop();
            for id in 11..=20 {
                add(&world, id);
            }
            world.start();
            world.wait_for("SELECT count(amount) FROM entry", "0");
        }));
        is_over.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
    let erased = "SELECT min(created_at - made) >= '2s', max(created_at - made) <= '10s' FROM entry JOIN p2e2.events ON kind = 'erased' AND payload->'key'->>0 = id::text";
    assert_eq!((world.one(erased), world.one("SELECT sum FROM total")), ("t|t".into(), "0".into()));
    assert_eq!(world.one("SELECT count(*) FROM p2e2.events WHERE kind = 'rebuilt'"), "1");
    assert_eq!(world.metric("p2e2_rebuilds_saved_total"), 19.0);
}

#[test]
fn a_value_written_after_its_expiry_goes_too_and_a_held_one_waits() {
    let world = World::running(LEDGER, &ledger_config("scheduler = 'overlap'", "1s", "1d"));
    world.sql("INSERT INTO entry (id) VALUES (1), (2)");
    let hold = &world
        .post("/v1/holds", json!({ "targets": [target("entry[1]")], "reason": "audit" }))["holds"]
        [0]["id"];
    for _ in 0..2 {
        world.sql("UPDATE entry SET amount = 5, touched = touched + 1");
        world.wait_for("SELECT amount FROM entry WHERE id = 2", "NULL");
    }
    assert_eq!(world.one("SELECT count(*) FROM p2e2.requests WHERE state = 'blocked'"), "1");
    assert_eq!(world.one("SELECT amount FROM entry WHERE id = 1"), "5");
    world.ok(&format!("hold release {}", text(hold)));
    world.wait_for("SELECT count(amount) FROM entry", "0");
}

#[test]
fn expires_at_follows_its_row_both_ways() {
    let schema = "CREATE TABLE session (id int PRIMARY KEY, until timestamptz); INSERT INTO session VALUES (1, '2001-01-01'), (2, 'infinity'), (3, NULL), (4, '2999-01-01')";
    let world = World::running(
        schema,
        "[tables.session]\nexpires_at = \"session.until + interval '1 ms'\"",
    );
    world.sql("INSERT INTO session VALUES (5, now() + '2s'), (6, now() + '2s')");
    world.get("/v1/schedule");
    world.sql("UPDATE session SET until = CASE id WHEN 4 THEN now() ELSE '2999-01-01' END WHERE id IN (4, 5)");
    world.wait_for("SELECT array_agg(id ORDER BY id) FROM session", "{2,3,5}");
}

#[test]
fn a_backlog_is_announced_and_drains_in_bounded_batches_between_requests() {
    let schema = "CREATE TABLE t (id int PRIMARY KEY, v int, made timestamptz); INSERT INTO t SELECT n, 1, CASE WHEN n > 1 THEN date '2001-01-01' END FROM generate_series(1, 601) n";
    let world = World::running(schema, "[tables.t]\nwritten_at = 'made'");
    let retaining =
        "[erasure]\ngrace = '1h'\nbatch_size = 50\n[tables.t]\nwritten_at = 'made'\nretain = '1y'";
    assert_has(&world.configure(retaining).ok("check"), &["600 rows of public.t have expired"]);
    world.stop();
    world.arm("after-commit", "pause");
    world.start();
    world.wait_until_hit("after-commit");
    let request = world.post("/v1/requests", json!({ "targets": [target("t[1].v")], "now": true }));
    world.resume("after-commit");
    world.wait_for("SELECT array_agg(id) FROM t", "{1}");
    assert_eq!(
        world.one(&format!(
            "SELECT seq FROM p2e2.receipts WHERE request_id = '{}'",
            text(&request["id"])
        )),
        "2"
    );
    assert_eq!(
        world.one(
            "SELECT max(n) FROM (SELECT count(*) n FROM p2e2.events GROUP BY request_id) rounds"
        ),
        "50"
    );
}

#[test]
fn the_schedule_shows_what_is_coming_and_the_rebuilds_saved() {
    let schema = format!(
        "{LEDGER} INSERT INTO entry SELECT n, 1, 0, now() + n * interval '10 min' FROM generate_series(1, 6) n"
    );
    let config = ledger_config("grace = '2h'", "1h", "30d")
        .replace("[tables.entry]", "[tables.entry]\nwritten_at = 'made'");
    let world = World::running(&schema, &config);
    assert_has(
        &world.ok("schedule"),
        &[
            "public.entry[1].amount and 5 more",
            "public.total[1].sum",
            "6 to expire and 1 rebuild, with 5 rebuilds saved",
        ],
    );
}

#[test]
fn derived_data_is_rebuilt_by_the_clock_and_a_failure_shows() {
    let schema = "CREATE TABLE t (id int PRIMARY KEY, x int, inverse int, label text); INSERT INTO t VALUES (1, 1, 0, 'stale'), (2, 0, 0, 'stale');
                  CREATE MATERIALIZED VIEW sums AS SELECT sum(x) FROM t WITH NO DATA";
    let world = World::running(
        schema,
        "[tables.t.columns]\ninverse.derived = { compute = '100 / x', every = '1s' }\nlabel.derived.every = '1s'\n[views.sums]\nevery = '1s'",
    );
    for x in [2, 4] {
        world.sql(&format!("UPDATE t SET x = {x} WHERE id = 1"));
        world.wait_for("SELECT inverse * x FROM t WHERE id = 1", "100");
        eventually("the view is refreshed", || {
            world.try_rows("TABLE sums") == Ok(vec![x.to_string()])
        });
    }
    eventually("status shows the failure", || {
        world.ok("status").contains(
            "rebuild of public.t[2].inverse failed: rebuilding public.t.inverse: division by zero",
        )
    });
    assert_eq!(
        world.one(
            "SELECT DISTINCT label, kind FROM t, p2e2.events WHERE payload->>'column' = 'label'"
        ),
        "stale|rebuild_needed"
    );
    world.sql("UPDATE t SET x = 1");
    world.wait_for("SELECT sum(inverse) FROM t", "200");
}

#[test]
fn views_are_refreshed_with_the_erasure_and_a_failing_one_undoes_it() {
    let schema = "CREATE TABLE t (id int PRIMARY KEY, x int, y int); INSERT INTO t VALUES (1, 1, 1), (2, 1, 1);
                  CREATE VIEW plain AS SELECT x FROM t;
                  CREATE MATERIALIZED VIEW inner_sum AS SELECT 1 AS id, count(x) AS n FROM plain; CREATE UNIQUE INDEX ON inner_sum (id);
                  CREATE MATERIALIZED VIEW a_share AS SELECT 10 / n AS share FROM inner_sum";
    let world = World::running(schema, "[tables.t]\n[views.a_share]\n[views.inner_sum]");
    assert_eq!(steps(&world.erase("t[1].y")), ["null t[1].y"]);
    let mut reader = world.connect();
    reader.batch_execute("BEGIN; TABLE inner_sum").unwrap();
    assert_eq!(
        steps(&world.erase("t[1].x")),
        ["null t[1].x", "rebuild a_share[]", "rebuild inner_sum[]"]
    );
    let failed = world.erase("t[2].x");
    assert_eq!(failed["state"], "failed");
    assert_has(text(&failed["reason"]), &["refreshing public.a_share: division by zero"]);
    assert_eq!(world.one("SELECT x, n, share FROM t, inner_sum, a_share WHERE t.id = 2"), "1|1|10");
}

fn one_pair() -> World {
    World::running(&format!("{PAIR} INSERT INTO pair VALUES (1, 'x', 'x')"), &pair_rule())
}

#[test]
fn events_can_be_followed_by_seq() {
    let world = one_pair();
    let request = world.erase("pair[1].a");
    let second = &world.get("/v1/events?after=1")["events"][0];
    assert_eq!(
        second["payload"],
        json!({ "table": "public.pair", "key": ["1"], "column": "b", "action": "null" })
    );
    assert_eq!(second["request_id"], request["id"]);
}

#[test]
fn events_have_their_own_retention() {
    let world = one_pair();
    world.erase("pair[1].a");
    assert_eq!(world.one("SELECT count(*) FROM p2e2.events"), "2");
    world.restart_with(&format!("[events]\nretain = '1ms'{}", pair_rule()));
    world.wait_for("SELECT count(*) FROM p2e2.events", "0");
}
