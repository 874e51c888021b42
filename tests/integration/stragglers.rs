//! Transactions that are open while an erasure runs.

use crate::support::*;

const COPY_IT: &str = "INSERT INTO copy SELECT 50, id, v FROM original";
const FOLLOW_UPS: &str = "SELECT count(*) FROM p2e2.requests WHERE source = 'follow_up'";

fn world_with(config: &str) -> World {
    let world = World::running(COPIES, config);
    world.write_original();
    world
}

#[test]
fn a_copy_that_commits_while_its_original_is_awaited_goes_in_the_same_transaction() {
    let world = world_with(&copies_rule());
    let mut application = world.begin(&format!("{COPY_IT} FOR SHARE"));
    let request = world.file("original[1].v");
    world.wait_until_a_lock_is_awaited();
    application.batch_execute("COMMIT").unwrap();
    assert!(steps(&world.outcome(&request)).contains(&"null copy[50].v".into()));
}

#[test]
fn a_request_that_has_been_held_up_often_leaves_new_rows_to_its_follow_up() {
    let world = world_with(&format!("[erasure]\ngrace = '1h'{}", equal_copies_rule()));
    let request = world.file("original[1].v");
    let mut application = world.begin("SELECT FROM copy WHERE id = 1 FOR UPDATE");
    world.post(&format!("/v1/requests/{request}/retry"), serde_json::Value::Null);
    world.wait_for("SELECT attempts >= 3 FROM p2e2.requests", "t");

    world.arm("after-plan", "pause");
    world.wait_until_hit("after-plan");
    application.batch_execute(&format!("{COPY_IT}; COMMIT")).unwrap();
    application.batch_execute("BEGIN; SELECT FROM copy WHERE id = 50 FOR UPDATE").unwrap();
    world.resume("after-plan");
    assert_eq!(steps(&world.outcome(&request)), ["null copy[1].v", "null original[1].v"]);

    application.batch_execute("COMMIT").unwrap();
    world.wait_until_quiet();
    assert_eq!(world.copies(), "older NULL NULL");
}

#[test]
fn a_late_copy_gets_a_follow_up_that_names_the_first_request() {
    for erased in ["original[1].v", "original[1]"] {
        let world = world_with(&equal_copies_rule());
        let mut application = world.begin(COPY_IT);
        let first = world.erase(erased);
        application.batch_execute("COMMIT").unwrap();
        world.wait_until_quiet();
        let follow_up = &world.get("/v1/requests")["requests"][0];
        assert_eq!(steps(follow_up), ["null copy[50].v"], "{erased}");
        assert_eq!(follow_up["follows"], first["id"]);
        assert_eq!(world.copies(), "older NULL NULL");
    }
}

#[test]
fn an_erasure_counts_as_watched_from_the_moment_that_it_is_done() {
    let world = world_with(&equal_copies_rule());
    let _application = world.begin(COPY_IT);
    world.arm("after-commit", "pause");
    let request = world.file("original[1].v");
    world.wait_until_hit("after-commit");
    assert_eq!(world.outcome(&request)["state"], "done");
    assert_eq!(world.get("/v1/status")["watched_erasures"], 1);
}

#[test]
fn a_transaction_that_has_only_read_so_far_is_followed_too() {
    let world = world_with(&equal_copies_rule());
    let mut application = world.begin("TABLE original");
    steps(&world.erase("original[1].v"));
    application.batch_execute("INSERT INTO copy VALUES (50, 1, 'secret'); COMMIT").unwrap();
    world.wait_until_quiet();
    assert_eq!(world.copies(), "older NULL NULL");
}

#[test]
fn a_late_copy_goes_even_under_the_key_of_a_copy_that_was_erased() {
    let meanwhile = ["", "UPDATE original SET v = 'fresh';"];
    for (erased, rewrite) in ["original[1].v", "original[1]"]
        .into_iter()
        .flat_map(|erased| meanwhile.map(|it| (erased, it)))
    {
        let world = world_with(&equal_copies_rule());
        let mut application = world.begin("TABLE original");
        steps(&world.erase(erased));
        world.sql("DELETE FROM copy WHERE id = 1");
        let save = format!("{rewrite} INSERT INTO copy VALUES (1, 1, 'secret'); COMMIT");
        application.batch_execute(&save).unwrap();
        world.wait_until_quiet();
        assert_eq!(world.copies(), "older NULL", "{erased} {rewrite}");
    }
}

#[cfg(feature = "kafka")]
#[test]
fn so_does_one_that_is_written_back_to_a_row_which_was_newer_than_the_barrier() {
    let stage = stage::Stage::new(COPIES, &equal_copies_rule());
    let world = &stage.world;
    stage.create_topics(&["shop.public.original", "shop.public.copy"], 1, &[]);
    world.start();
    stage.write("INSERT INTO original VALUES (1, 'secret')");
    world.arm("after-catch-up", "pause");
    let request = world.file("original[1].v");
    world.wait_until_hit("after-catch-up");

    // The erasure learns of the row from its message, and gets no newer barrier.
    let slot = stage.hold_slot();
    let mut message = stage.commit("INSERT INTO copy VALUES (50, 1, 'secret')");
    let source = format!(r#""source":{{"txId":{},"#, world.one("SELECT xmin FROM copy"));
    message.value = message.value.replace(r#""source":{"#, &source);
    let producer = stage.new_producer();
    message.send_with(&producer, 0);
    eventually("it has arrived", || world.metric("p2e2_changes_total") == 2.0);
    let mut application = world.begin("SELECT pg_current_xact_id()");
    world.resume("after-catch-up");
    assert_eq!(steps(&world.outcome(&request)), ["null copy[50].v", "null original[1].v"]);
    for write in ["original SET v = NULL", "copy SET v = NULL", "copy SET v = 'secret'"] {
        stage.commit(&format!("UPDATE {write}")).send_with(&producer, 0);
    }
    drop(slot);
    application.batch_execute("COMMIT").unwrap();
    world.wait_for("SELECT v FROM copy", "NULL");
}

#[test]
fn a_straggler_that_copies_nothing_gets_no_follow_up() {
    let world = world_with(&copies_rule());
    let mut application =
        world.begin("INSERT INTO original VALUES (2, 'x'); INSERT INTO copy VALUES (2, 2, 'x')");
    steps(&world.erase("original[1].v"));
    application.batch_execute("COMMIT").unwrap();
    world.wait_until_quiet();
    assert_eq!(world.one(FOLLOW_UPS), "0");
}

#[test]
fn a_new_value_and_its_copies_outlive_the_follow_up() {
    let rewrites = [
        ("original[1].v", "UPDATE original SET v = 'fresh'"),
        ("original[1]", "INSERT INTO original VALUES (1, 'fresh')"),
    ];
    for (erased, rewrite) in rewrites {
        let world = world_with(&copies_rule());
        let mut application = world.begin(COPY_IT);
        steps(&world.erase(erased));
        world.sql(rewrite);
        application
            .batch_execute("INSERT INTO copy SELECT 51, id, v FROM original; COMMIT")
            .unwrap();
        world.wait_until_quiet();
        assert_eq!(world.copies(), "older NULL NULL fresh", "{erased}");
        assert_eq!(world.one("SELECT v FROM original"), "fresh");
    }
}

#[test]
fn a_value_that_a_straggler_saves_back_is_erased_again() {
    let saves = [
        ("original[1].v", "UPDATE original SET v = 'secret', other = 'edited'"),
        ("original[1]", "INSERT INTO original VALUES (1, 'secret', 'x')"),
    ];
    for (erased, save) in saves {
        let world = world_with(&copies_rule());
        let mut application = world.begin("TABLE original");
        steps(&world.erase(erased));
        application.batch_execute(&format!("{save}; COMMIT")).unwrap();
        world.wait_until_quiet();
        assert_eq!(world.one("SELECT count(v) FROM original"), "0", "{erased}");
    }
}

#[test]
fn a_late_row_of_a_deleted_owner_is_deleted() {
    let world = world_with(
        "[tables.original]\n[tables.copy]\nowned_by = [{ columns = ['of'], table = 'original' }]",
    );
    let mut application = world.begin(COPY_IT);
    steps(&world.erase("original[1]"));
    application.batch_execute("COMMIT").unwrap();
    world.wait_until_quiet();
    assert_eq!(world.copies(), "");
}

#[test]
fn a_total_that_a_straggler_worked_out_from_the_erased_value_is_rebuilt() {
    let world = social("", "");
    let total = "SELECT total_likes FROM statistics WHERE person = 101";
    let before = world.one(total);
    let mut application = world.begin(total);
    steps(&world.erase("posts[4].likes"));
    let rebuilt = world.one(total);
    let save = format!("UPDATE statistics SET total_likes = {before} WHERE person = 101; COMMIT");
    application.batch_execute(&save).unwrap();
    world.wait_until_quiet();
    assert_ne!(before, rebuilt);
    assert_eq!(world.one(total), rebuilt);
}

#[test]
fn a_view_that_a_straggler_refreshes_from_its_old_snapshot_is_refreshed_again() {
    let schema = format!(
        "{PAIR} INSERT INTO pair VALUES (1, 'secret'); CREATE MATERIALIZED VIEW stored AS TABLE pair"
    );
    let world = World::running(&schema, "[tables.pair]\n[views.stored]");
    let mut application =
        world.begin("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; TABLE pair");
    steps(&world.erase("pair[1].a"));
    application.batch_execute("REFRESH MATERIALIZED VIEW stored; COMMIT").unwrap();
    world.wait_until_quiet();
    assert_eq!(world.one("SELECT a FROM stored"), "NULL");
}

#[test]
fn a_late_copy_that_is_held_blocks_the_follow_up() {
    let world = world_with(&copies_rule());
    world.sql("INSERT INTO copy VALUES (50, 1, NULL)");
    let mut application = world.begin("UPDATE copy SET v = 'secret' WHERE id = 50");
    steps(&world.erase("original[1].v"));
    world.ok("hold add copy --key 50 --reason case-7");
    application.batch_execute("COMMIT").unwrap();
    world.wait_until_quiet();
    assert_blocked(&world.get("/v1/requests")["requests"][0], &["case-7"]);
    assert_eq!(world.copies(), "older NULL secret");
}

fn same_value_rule() -> String {
    rule("same", "c.v", &["o.v"], "copy c JOIN original o ON c.v = o.v")
}

#[test]
fn a_write_beside_a_stragglers_commit_is_not_taken_for_its_own() {
    let world = world_with(&same_value_rule());
    let mut application = world.begin("INSERT INTO original VALUES (2, 'unrelated')");
    steps(&world.erase("original[1].v"));
    world.sql("INSERT INTO copy VALUES (50, 9, 'secret')");
    application.batch_execute("COMMIT").unwrap();
    world.sql("INSERT INTO copy VALUES (51, 9, 'secret')");
    world.wait_until_quiet();
    assert_eq!(world.copies(), "older NULL secret secret");
}

#[test]
fn a_copy_of_a_late_copy_goes_too() {
    let world = world_with(&equal_copies_rule());
    let mut straggler = world.begin(COPY_IT);
    let first = world.erase("original[1].v");
    world.arm("before-follow-up-filed", "pause");
    straggler.batch_execute("COMMIT").unwrap();
    world.wait_until_hit("before-follow-up-filed");
    let mut relay = world.begin("INSERT INTO copy SELECT 51, of, v FROM copy WHERE id = 50");
    world.resume("before-follow-up-filed");
    world.wait_for("SELECT v FROM copy WHERE id = 50", "NULL");
    relay.batch_execute("COMMIT").unwrap();
    world.wait_until_quiet();
    assert_eq!(world.copies(), "older NULL NULL NULL");
    assert_eq!(world.get("/v1/requests")["requests"][0]["follows"], first["id"]);
}

#[test]
fn a_value_that_others_share_does_not_breed_follow_ups() {
    let world = world_with(&same_value_rule());
    let mut straggler = world.begin(COPY_IT);
    steps(&world.erase("original[1].v"));
    world.arm("before-follow-up-filed", "pause");
    straggler.batch_execute("COMMIT").unwrap();
    world.wait_until_hit("before-follow-up-filed");
    let mut bystander = world.begin("INSERT INTO copy VALUES (51, 9, 'secret')");
    world.resume("before-follow-up-filed");
    world.wait_for("SELECT v FROM copy WHERE id = 50", "NULL");
    bystander.batch_execute("COMMIT").unwrap();
    world.wait_until_quiet();
    assert_eq!(world.copies(), "older NULL NULL secret");
}

#[test]
fn a_follow_up_outlasts_a_rule_that_is_broken_for_a_while() {
    let world = world_with(&copies_rule());
    let mut straggler = world.begin(COPY_IT);
    steps(&world.erase("original[1].v"));
    straggler.batch_execute("ALTER TABLE copy RENAME of TO source; COMMIT").unwrap();
    world.wait_for(&format!("{FOLLOW_UPS} AND state = 'blocked'"), "1");
    world.sql("ALTER TABLE copy RENAME source TO of");
    world.wait_until_quiet();
    assert_eq!(world.copies(), "older NULL NULL");
    world.wait_for(&format!("{FOLLOW_UPS} AND state = 'blocked'"), "0");
}

#[test]
fn a_late_copy_that_is_given_to_someone_else_before_its_follow_up_is_spared() {
    let world = world_with(&equal_copies_rule());
    let mut straggler = world.begin(COPY_IT);
    steps(&world.erase("original[1].v"));
    world.sql("INSERT INTO original VALUES (2, 'bystander')");
    world.arm("before-follow-up-filed", "pause");
    straggler.batch_execute("COMMIT").unwrap();
    world.wait_until_hit("before-follow-up-filed");
    world.sql("UPDATE copy SET of = 2, v = 'bystander' WHERE id = 50");
    world.resume("before-follow-up-filed");
    world.wait_until_quiet();
    assert_eq!(world.copies(), "older NULL bystander");
    assert_eq!(world.one("SELECT v FROM original WHERE id = 2"), "bystander");
}

#[test]
fn a_late_copy_in_a_cell_that_the_same_batch_erased_goes_too() {
    let world = world_with(&equal_copies_rule());
    world.sql("INSERT INTO original VALUES (2, 'second')");
    let mut straggler = world.begin("TABLE original");
    let both = [target("original[1].v"), target("original[2].v")];
    steps(&world.post("/v1/requests", serde_json::json!({ "targets": both, "wait": true })));
    straggler.batch_execute("UPDATE copy SET of = 2, v = 'second' WHERE id = 1; COMMIT").unwrap();
    world.wait_until_quiet();
    assert_eq!(world.copies(), "older NULL");
}

#[test]
fn a_cell_that_was_written_back_and_then_rewritten_is_spared() {
    let world = world_with(&equal_copies_rule());
    let mut straggler = world.begin("TABLE original");
    steps(&world.erase("original[1].v"));
    world.arm("before-follow-up-filed", "pause");
    straggler.batch_execute("UPDATE copy SET v = 'secret' WHERE id = 1; COMMIT").unwrap();
    world.wait_until_hit("before-follow-up-filed");
    world.sql("UPDATE copy SET of = 2, v = 'bystander' WHERE id = 1");
    world.resume("before-follow-up-filed");
    world.wait_until_quiet();
    assert_eq!(world.copies(), "older bystander");
}

#[test]
fn a_straggler_whose_commit_is_in_the_log_while_it_still_looks_open_is_followed_up() {
    let standby = "synchronous_standby_names = absent\nsynchronous_commit = local";
    let world = World::on(private_server(standby), COPIES);
    world.configure(&copies_rule()).start();
    world.write_original();
    let mut straggler = world.begin(&format!("SET LOCAL synchronous_commit = on; {COPY_IT}"));
    steps(&world.erase("original[1].v"));
    let waiting = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    std::thread::scope(|scope| {
        scope.spawn(|| straggler.batch_execute("COMMIT").unwrap());
        world.wait_for(&format!("SELECT count(*) {waiting}"), "1");
        // Long enough for several looks to find it open.
        std::thread::sleep(std::time::Duration::from_millis(400));
        world.sql(&format!("SELECT pg_cancel_backend(pid) {waiting}"));
    });
    world.wait_until_quiet();
    assert_eq!(world.copies(), "older NULL NULL");
}
