//! `on_app_erase = "enforce"`.

use crate::support::dump::Dump;
use crate::support::oracle::{self, Group};
use crate::support::*;

const SETTLED: &str = "SELECT count(*) FILTER (WHERE state = 'done'), count(*) FROM p2e2.requests WHERE source = 'application'";

fn enforcing_posts() -> World {
    social("ALTER TABLE posts REPLICA IDENTITY FULL;", "[tables.posts]\non_app_erase = 'enforce'")
}

#[test]
fn a_delete_leaves_the_same_cells_as_erasing_the_row() {
    let enforced = enforcing_posts();
    let asked = enforcing_posts();
    enforced.sql("DELETE FROM posts WHERE id = 4");
    assert_eq!(steps(&asked.erase("posts[4]")).len(), 4);
    enforced.wait_for(SETTLED, "1|1");
    assert!(Dump::of(&enforced).changes_since(&Dump::of(&asked), &[]).is_empty());
    assert!(!enforced.one("SELECT to_json(r.*) FROM p2e2.requests r").contains("NY"));
}

#[test]
fn the_daemons_own_erasure_sets_nothing_off() {
    let world = enforcing_posts();
    assert_eq!(steps(&world.erase("posts[4]")).len(), 4);
    // A plan waits until the erasure has been through the stream.
    world.plan("posts[1]");
    assert_eq!(world.one(SETTLED), "0|0");
}

#[test]
fn on_random_histories_too_and_for_set_null_and_several_rows_at_once() {
    let schema = format!(
        "{} ALTER TABLE item REPLICA IDENTITY FULL; CREATE TABLE gone (id int)",
        oracle::SCHEMA
    );
    let config = oracle::config().replace("k.erase = 'keep'", "k.cost = 7");
    let enforced = World::running(&schema, &config);
    let asked = World::running(&schema, &config);
    for seed in 1..=30 {
        for world in [&enforced, &asked] {
            Group::write(world, seed, &mut fastrand::Rng::with_seed(seed.into()));
        }
    }
    enforced.plan("box[1]");
    enforced.restart_with(&format!("[tables.item]\non_app_erase = 'enforce'\n{config}"));
    let mut removals = 0;
    for group in 1..=30 {
        let filter =
            format!("box = {group} AND {}", ["id % 2 = 0", "true", "b IS NOT NULL"][group % 3]);
        let (statement, column) = if group % 3 == 2 {
            ("UPDATE item SET b = NULL", ".b")
        } else {
            ("DELETE FROM item", "")
        };
        let targets: Vec<_> = enforced
            .sql(&format!("{statement} WHERE {filter} RETURNING id"))
            .iter()
            .map(|id| target(&format!("item[{id}]{column}")))
            .collect();
        if !targets.is_empty() {
            removals += 1;
            steps(
                &asked
                    .post("/v1/requests", serde_json::json!({ "targets": targets, "wait": true })),
            );
        }
    }
    enforced.wait_for(SETTLED, &format!("{removals}|{removals}"));
    assert_eq!(Dump::of(&enforced).changes_since(&Dump::of(&asked), &[]), [].into());
}

#[test]
fn it_works_for_deletes_made_while_down_and_through_a_crash_at_any_point() {
    for failpoint in
        ["before-removals-filed", "after-removals-filed", "after-write", "after-commit"]
    {
        let world = enforcing_posts();
        world.stop();
        world.sql("DELETE FROM posts WHERE id = 4");
        world.arm(failpoint, "abort");
        world.spawn();
        world.wait_until_hit(failpoint);
        world.kill();
        world.start();
        world.wait_for(SETTLED, "1|1");
        assert_eq!(world.one("SELECT last_location, total_likes FROM person JOIN statistics ON person = id WHERE id = 101"), "NULL|60", "{failpoint}");
    }
}

#[test]
fn owned_rows_follow_but_not_those_of_a_row_that_is_put_back() {
    let schema = "CREATE SCHEMA s; CREATE TABLE s.who (id int PRIMARY KEY, city text); ALTER TABLE s.who REPLICA IDENTITY FULL;
                  CREATE TABLE doc (id int PRIMARY KEY, who int); CREATE TABLE copy (id int PRIMARY KEY, city text);
                  INSERT INTO s.who VALUES (1, 'x'), (2, 'x'); INSERT INTO doc VALUES (1, 1), (2, 2); INSERT INTO copy VALUES (1, 'x'), (2, 'x')";
    let tables = "[tables.'s.who']\non_app_erase = 'enforce'\n[tables.doc]\nowned_by = [{ columns = ['who'], table = 's.who' }]";
    let world = World::running(
        schema,
        &format!(
            "{tables}{}",
            rule("copy", "c.city", &["who.city"], "copy c JOIN s.who USING (id)")
        ),
    );
    world.sql("DELETE FROM s.who; INSERT INTO s.who VALUES (2, 'x')");
    world.wait_for(SETTLED, "1|1");
    assert_eq!(
        (world.one("TABLE doc"), world.sql("SELECT * FROM copy ORDER BY id")),
        ("2|2".into(), vec!["1|NULL".to_owned(), "2|x".to_owned()])
    );
}

#[test]
fn ddl_after_a_delete_loses_no_removed_value_silently() {
    for (change, column, outcome) in [
        ("ALTER a TYPE varchar(99), DROP other", "a", "done|NULL"),
        ("RENAME a TO c", "c", "blocked|x"),
    ] {
        let config = |column: &str| {
            format!(
                "[tables.pair]\non_app_erase = 'enforce'{}",
                rule(
                    "copy",
                    "q.b",
                    &[&format!("p.{column}")],
                    "pair p JOIN pair q ON q.id = p.id + 1"
                )
            )
        };
        let world = World::running(
            &format!(
                "{PAIR} ALTER TABLE pair REPLICA IDENTITY FULL; INSERT INTO pair VALUES (1, 'x', NULL), (2, NULL, 'x')"
            ),
            &config("a"),
        );
        world.stop();
        world.each(&format!("DELETE FROM pair WHERE id = 1\nALTER TABLE pair {change}"));
        world.configure(&config(column)).start();
        world.wait_for("SELECT state, b FROM p2e2.requests, pair", outcome);
    }
}

#[test]
fn a_copy_made_while_the_request_waits_goes_too() {
    let rules =
        pair_rule() + &rule("onward", "q.other", &["p.b"], "pair p JOIN pair q ON q.id > p.id");
    let world = World::running(
        &format!(
            "{PAIR} ALTER TABLE pair REPLICA IDENTITY FULL; INSERT INTO pair VALUES (1, 'x', 'x')"
        ),
        &format!("[tables.pair]\non_app_erase = 'enforce'{rules}"),
    );
    world.arm("after-removals-filed", "pause");
    world.sql("UPDATE pair SET a = NULL");
    world.wait_until_hit("after-removals-filed");
    let mut blocker = world.connect();
    blocker
        .batch_execute(
            "BEGIN; SELECT FROM pair FOR UPDATE; INSERT INTO pair VALUES (2, NULL, NULL, 'x')",
        )
        .unwrap();
    world.resume("after-removals-filed");
    world.wait_for("SELECT attempts > 0 FROM p2e2.requests", "t");
    blocker.batch_execute("COMMIT").unwrap();
    world.wait_for(SETTLED, "1|1");
    assert_eq!(world.one("SELECT count(b), count(other) FROM pair"), "0|0");
}

/// On a server whose synchronous standby never answers.
fn enforcing_with_an_absent_standby() -> World {
    let world = World::on(
        private_server("synchronous_standby_names = 'absent'\nsynchronous_commit = local"),
        &format!(
            "{PAIR} ALTER TABLE pair REPLICA IDENTITY FULL; INSERT INTO pair VALUES (1, 'x', 'x')"
        ),
    );
    world.configure(&format!("[tables.pair]\non_app_erase = 'enforce'{}", pair_rule())).start();
    world
}

#[test]
fn a_delete_that_waits_for_a_synchronous_standby_is_judged_once_it_is_visible() {
    let world = enforcing_with_an_absent_standby();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            world
                .connect()
                .batch_execute("SET synchronous_commit = on; UPDATE pair SET a = NULL")
                .unwrap()
        });
        eventually("the change has been streamed", || world.metric("p2e2_changes_total") == 1.0);
        world.sql("SELECT pg_sleep(0.5)");
        world.sql(
            "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'",
        );
    });
    world.wait_for("SELECT b FROM pair", "NULL");
}

#[test]
fn check_refuses_a_server_that_would_take_the_daemon_for_a_synchronous_standby() {
    let world = enforcing_with_an_absent_standby();
    world.each("ALTER SYSTEM SET synchronous_standby_names = 'ANY 1 (*)'\nSELECT pg_reload_conf()");
    eventually("check refuses to be a standby", || {
        world.cli("check").err.contains("commits would wait for it")
    });
}

#[test]
fn rows_removed_at_both_ends_of_a_long_transaction_are_judged_together() {
    let world = World::running(
        "CREATE TABLE t (id text PRIMARY KEY, next text, v int); ALTER TABLE t REPLICA IDENTITY FULL",
        &("[tables.t]\non_app_erase = 'enforce'".to_owned()
            + &rule(
                "far",
                "x.v",
                &["y.v"],
                "t x JOIN t link ON link.id = x.next JOIN t y ON y.id = link.next",
            )),
    );
    world.sql("INSERT INTO t VALUES ('x', 'link', 1), ('link', 'y', NULL), ('y', NULL, 1)");
    world.sql(
        "DELETE FROM t WHERE id = 'x'; INSERT INTO t SELECT repeat(md5(n::text), 12) FROM generate_series(1, 25000) n; DELETE FROM t WHERE id = 'link'",
    );
    world.plan("t[y]");
    world.wait_for("SELECT count(v) FROM t", "0");
    assert_eq!(world.one(SETTLED), "1|1");
}
