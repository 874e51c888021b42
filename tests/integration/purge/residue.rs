//! A place leaves the residue only once a search no longer finds the value there.

use super::*;

/// The places are read first, so a purge that is at work can only make the search find less.
#[track_caller]
fn assert_honest(world: &World, request: &Value, marker: &str) {
    let admitted = places(world, request);
    let place_of = |relation: &String| match relation.as_str() {
        name if name.contains("pg_statistic") => "statistics",
        name if name.ends_with("_idx") => "indexes",
        _ => "table",
    };
    let mut found = BTreeSet::from_iter(holders(world, marker).iter().map(place_of));
    if !files_with(world, "pg_wal", marker).is_empty() {
        found.insert("log");
    }
    for place in found {
        assert!(
            admitted.contains(place),
            "{marker} is in {place}, and the residue is only: {admitted}"
        );
    }
}

#[test]
fn nothing_leaves_it_while_an_old_snapshot_is_open_or_across_kills() {
    let world = people("", "");
    let mut reader = world.connect();
    reader
        .batch_execute(
            "SET application_name = report; BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1",
        )
        .unwrap();
    let request = world.erase("person[42]");
    assert_eq!(request["residue"].as_array().unwrap().len(), 5);
    let purge = begin_purge(&world, "rewrite");
    wait_until_it_names(&world, &purge, "application 'report'");
    assert_has(
        &because(&world, &request, "table"),
        &["A purge is waiting", "the snapshot of session"],
    );
    assert_has(&world.ok("status"), &["purging", "application 'report'"]);
    assert!(holders(&world, "zq42mail").contains("person"));
    assert_eq!(places(&world, &request), EVERYWHERE);

    // The purge starts again each time, and the next failpoint lies further on.
    for failpoint in ["after-analyze", "after-rewrite", "before-purge-recorded"] {
        world.kill();
        world.arm(failpoint, "pause");
        world.start();
        world.wait_until_hit(failpoint);
        assert_honest(&world, &request, "zq42mail");
        reader.batch_execute("ROLLBACK").unwrap();
    }

    // An erasure that comes after the purge began is not served by it.
    let later = world.erase("person[43]");
    world.resume("before-purge-recorded");
    wait_until_done(&world, &purge);
    assert_eq!(
        (places(&world, &request), places(&world, &later)),
        ("log backups".into(), EVERYWHERE.into())
    );
    assert_honest(&world, &request, "zq42mail");
    assert_eq!(world.one("SELECT count(*) FROM p2e2.receipts WHERE body LIKE '%\"purge\":%'"), "1");
}

#[test]
fn a_follow_up_brings_it_back_for_the_request_that_it_follows() {
    let world = own_world("", COPIES);
    world.configure(&copies_rule()).start();
    world.sql("INSERT INTO original VALUES (1, 'zq1secret', 'x')");
    let mut straggler = world.begin("SELECT 1");
    let request = world.erase("original[1].v");
    world.ok("purge --level rewrite --wait");
    assert_eq!(places(&world, &request), "log backups");

    straggler.batch_execute("INSERT INTO copy VALUES (1, 1, 'zq1secret'); COMMIT").unwrap();
    world.wait_for("SELECT count(v) FROM copy", "0");
    assert_has(&because(&world, &request, "table"), &["pages of public.copy."]);
}

/// Writes and recycles log until the residue says `wanted` of it, which is nothing once it has left.
fn turn_log_over(world: &World, request: &Value, wanted: impl Fn(&str) -> bool) {
    eventually("the log has moved on", || {
        assert_honest(world, request, "zq42mail");
        let is_there = wanted(&because(world, request, "log"));
        if !is_there {
            world.each(
                "SELECT pg_logical_emit_message(true, 'filler', ''), pg_switch_wal()\nCHECKPOINT",
            );
            std::thread::sleep(std::time::Duration::from_millis(400));
        }
        is_there
    });
}

#[test]
fn the_log_stays_until_no_file_has_the_value_and_names_the_slot_that_keeps_it() {
    for recycling in ["on", "off"] {
        let world = people(
            &format!("wal_recycle = {recycling}\nmin_wal_size = 64MB\nmax_wal_size = 64MB"),
            "",
        );
        world.sql("SELECT pg_create_physical_replication_slot('replica', true)");
        let request = world.erase("person[42]");
        world.ok("purge --level rewrite --wait");
        turn_log_over(&world, &request, |because| because.contains("held back by slot replica."));
        assert_eq!(because(&world, &request, "log").contains("wal_recycle"), recycling == "on");
        assert!(!files_with(&world, "pg_wal", "zq42mail").is_empty());

        world.sql("SELECT pg_drop_replication_slot('replica')");
        turn_log_over(&world, &request, str::is_empty);
        assert_eq!(files_with(&world, "pg_wal", "zq42mail"), [""; 0]);
    }
}

#[test]
fn without_a_rewrite_the_log_stays_although_the_erasure_has_left_it() {
    let world = people("wal_recycle = off", "");
    let request = world.erase("person[42]");
    turn_log_over(&world, &request, |because| {
        because.contains("no longer keeps log from before the erasure")
    });

    // The first write to a page after a checkpoint logs all of it.
    world.each("CHECKPOINT\nINSERT INTO person VALUES (99, 'other')");
    assert!(!files_with(&world, "pg_wal", "zq42mail").is_empty());
    assert_has(&because(&world, &request, "log"), &["images of pages"]);
}

#[test]
fn the_date_for_backups_is_declared_and_counts_from_the_rewrite() {
    let world = people("", "[purge]\nbackups_kept = '35d'");
    let request = world.erase("person[42]");
    let after_35_days = |time: &Value| {
        let time: jiff::Timestamp = text(time).parse().unwrap();
        json!(jiff::Timestamp::from_millisecond(time.as_millisecond() + 35 * 86_400_000).unwrap())
    };
    let backups = || residue_of(&world, &request).pop().unwrap();
    assert_eq!(request["residue"][4], backups());
    assert_eq!(
        (&backups()["until"], &backups()["declared"]),
        (&after_35_days(&request["finished_at"]), &json!(true))
    );
    let shown = world.ok(&format!("requests show {}", text(&request["id"])));
    assert_has(&shown, &["  table: The old versions", "  backups, until 20", "not observed"]);

    let first = world.post("/v1/purges", json!({ "level": "rewrite", "wait": true }));
    world.erase("person[43]");
    world.ok("purge --level rewrite --wait");
    assert_eq!(backups()["until"], after_35_days(&first["finished_at"]));
}

#[test]
fn erasures_from_before_the_upgrade_have_residue_and_an_export_of_then_still_fits() {
    let world = own_world("", include_str!("../../data/format-1/database.sql"));
    world.sql("RESET ALL; DELETE FROM p2e2.requests WHERE state = 'pending'");
    world.write("old.jsonl", include_str!("../../data/format-1/receipts.jsonl"));
    let config = include_str!("../../../config/social/p2e2.toml").split_once("\n\n").unwrap().1;
    world.configure(config).start();
    let request = &world.get("/v1/requests?state=done")["requests"][0];
    assert_eq!(places(&world, request), EVERYWHERE);
    assert_has(&world.ok("purge --level rewrite --wait"), &["rewrote public.posts"]);
    assert_eq!(places(&world, request), "log backups");

    world.ok("verify --against old.jsonl");
    world.ok("receipts export old.jsonl");
    world.ok("receipts replay old.jsonl");

    // A reader of format 1 needs each of these.
    let last: Value =
        serde_json::from_str(world.read("old.jsonl").lines().last().unwrap()).unwrap();
    let body: Value = serde_json::from_str(text(&last["body"])).unwrap();
    let first: Value =
        serde_json::from_str(world.read("old.jsonl").lines().next().unwrap()).unwrap();
    let first: Value = serde_json::from_str(text(&first["body"])).unwrap();
    assert!(first.as_object().unwrap().keys().all(|key| !body[key].is_null()), "{body}");
    assert_eq!(
        (&body["format"], &body["steps"], &body["purge"]["level"]),
        (&json!(1), &json!([]), &json!("rewrite"))
    );
}
