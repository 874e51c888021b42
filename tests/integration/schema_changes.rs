//! DDL while the daemon runs.

use crate::support::*;

/// Row 1 has its `a` written after its `b`.
fn pairs(config: &str) -> World {
    let world = World::running(
        "CREATE TABLE pair (id int PRIMARY KEY, other text, a int, b int)",
        &format!("{config}{}", pair_rule()),
    );
    world.each("INSERT INTO pair VALUES (1, 'o', NULL, 5)\nUPDATE pair SET a = 5");
    world
}

fn plan_sizes(world: &World) -> [usize; 2] {
    ["a", "b"].map(|column| steps(&world.plan(&format!("pair[1].{column}"))).len())
}

#[test]
fn other_columns_may_be_added_renamed_retyped_and_dropped() {
    let world = pairs("");
    for change in [
        "ADD extra int DEFAULT 7",
        "RENAME other TO another",
        "ALTER another TYPE varchar(9)",
        "DROP another",
        "ALTER id TYPE bigint",
    ] {
        world.each(&format!("ALTER TABLE pair {change}\nUPDATE pair SET extra = extra + 1"));
        assert_eq!(plan_sizes(&world), [1, 2], "{change}");
    }
    assert_eq!(steps(&world.erase("pair[1].extra")), ["null pair[1].extra"]);
}

#[test]
fn a_rewrite_that_changes_how_values_print_never_makes_them_look_newer() {
    for change in ["TYPE numeric(5,2)", "TYPE int USING b + 1"] {
        for is_down in [false, true] {
            let world = pairs("");
            if is_down {
                world.stop();
            }
            world.each(&format!(
                "ALTER TABLE pair ALTER b {change}\nUPDATE pair SET other = 'later'"
            ));
            if is_down {
                world.start();
            }
            assert_eq!(plan_sizes(&world)[1], 2, "{change}");
        }
    }
}

#[test]
fn a_rule_that_stops_compiling_blocks_what_it_affects_until_it_compiles_again() {
    let world = pairs("");
    world.sql("ALTER TABLE pair RENAME b TO c");
    let blocked = world.erase("pair[1].a");
    assert_blocked(&blocked, &["rule copy", "p.b does not exist"]);
    assert_has(&world.ok("status"), &["problem", "rule copy"]);
    assert_eq!(steps(&world.erase("pair[1].other")), ["null pair[1].other"]);
    world.each("UPDATE pair SET c = 6\nALTER TABLE pair RENAME c TO b");
    world.wait_for("SELECT a, b FROM pair", "NULL|NULL");
    assert_eq!(world.get("/v1/status")["problems"], serde_json::json!([]));
}

#[test]
fn a_table_that_only_a_condition_reads_can_break_a_rule_too() {
    let world = World::running(
        &format!("{PAIR} CREATE TABLE flag (id int); INSERT INTO pair VALUES (1, 'x', 'x')"),
        &rule("copy", "p.a", &["p.b"], "pair p JOIN flag USING (id)"),
    );
    assert_eq!(world.one("SELECT tablename FROM pg_publication_tables"), "pair");
    world.sql("DROP TABLE flag");
    assert_blocked(&world.erase("pair[1].a"), &["rule copy", "\"flag\" does not exist"]);
}

#[test]
fn a_renamed_column_does_not_lose_its_keep() {
    let world = pairs("[tables.pair.columns.other]\nerase = 'keep'");
    world.sql("ALTER TABLE pair RENAME other TO another");
    assert_blocked(&world.erase("pair[1]"), &["has no column other"]);
}

#[test]
fn a_table_that_loses_its_primary_key_leaves_the_publication() {
    let world = pairs("");
    world.sql("ALTER TABLE pair DROP CONSTRAINT pair_pkey");
    world.wait_for("SELECT count(*) FROM pg_publication_tables", "0");
    world.each("UPDATE pair SET b = 6\nALTER TABLE pair ADD PRIMARY KEY (id)");
    assert_eq!(plan_sizes(&world)[0], 2);
}

#[test]
fn a_foreign_key_added_during_an_erasure_is_in_its_plan() {
    let world = pairs("");
    world.sql("CREATE TABLE child (id int PRIMARY KEY, pair int); INSERT INTO child VALUES (1, 1)");
    world.arm("after-plan", "pause");
    let request = world.file("pair[1]");
    world.wait_until_hit("after-plan");
    world.sql("ALTER TABLE child ADD FOREIGN KEY (pair) REFERENCES pair ON DELETE CASCADE");
    world.resume("after-plan");
    assert_eq!(steps(&world.outcome(&request)), ["delete_row child[1]", "delete_row pair[1]"]);
}

#[test]
fn a_scan_that_ddl_overtakes_starts_again() {
    let world = World::running(
        &format!(
            "{PAIR} CREATE TABLE later (id int PRIMARY KEY, x int); INSERT INTO pair VALUES (1, 'x', 'x')"
        ),
        &format!("[tables.pair]\n[tables.later]{}", pair_rule()),
    );
    world.arm("during-snapshot", "pause");
    world.sql("ALTER TABLE pair ADD extra int; ALTER TABLE later ADD extra int");
    world.wait_until_hit("during-snapshot");
    world.sql("ALTER TABLE later DROP x");
    world.sql("INSERT INTO later VALUES (1)");
    eventually("the follower has the new model", || world.metric("p2e2_changes_total") == 1.0);
    world.resume("during-snapshot");
    assert_eq!(steps(&world.erase("pair[1].a")).len(), 2);
}

#[test]
fn tables_that_are_dropped_while_the_catalog_is_read_are_left_out() {
    let world = World::new(
        "CREATE TABLE person (id int PRIMARY KEY);
         CREATE TABLE one (id int PRIMARY KEY, person int REFERENCES person ON DELETE CASCADE, n int DEFAULT 1);
         CREATE TABLE two (id int PRIMARY KEY, person int REFERENCES person ON DELETE CASCADE, n int DEFAULT 1)",
    );
    world.configure("[tables.person]");
    let mut migration = world.begin("DROP TABLE one, two");
    let output = std::thread::scope(|scope| {
        let checking = scope.spawn(|| world.cli("check"));
        // Printing a default waits for its table's lock.
        let is_waiting = "SELECT count(*) > 0 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
        eventually("it waits or has ended", || {
            checking.is_finished() || world.one(is_waiting) == "t"
        });
        migration.batch_execute("COMMIT").unwrap();
        checking.join().unwrap()
    });
    // On a busy machine its patience for the lock can end first.
    let has_given_up = output.code == 1 && output.err.contains("lock");
    assert!(output.code == 0 || has_given_up, "{}{}", output.out, output.err);
}

#[test]
fn ddl_that_comes_and_goes_during_an_erasure_does_not_fail_it() {
    let world = pairs("");
    world.arm("after-plan", "pause");
    world.arm("after-write", "pause");
    let request = world.file("pair[1].b");
    world.wait_until_hit("after-plan");
    world.sql("CREATE TYPE passing AS ENUM ('a')");
    world.resume("after-plan");
    world.wait_until_hit("after-write");
    world.sql("DROP TYPE passing");
    world.resume("after-write");
    assert_eq!(steps(&world.outcome(&request)).len(), 2);
}
