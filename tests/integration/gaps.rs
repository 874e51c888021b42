//! Writes that the stream never showed, and daemons that change places.

use crate::support::*;

/// In rows 1 and 2, `a` is written after `b`.
fn prepared(world: World) -> World {
    world.configure(&pair_rule()).start();
    world.each("INSERT INTO pair VALUES (1, NULL, 'x'), (2, NULL, 'x')\nUPDATE pair SET a = 'x'");
    world.plan("pair[1].a");
    world
}

const UNSEEN: &str = "UPDATE pair SET b = 'copy' WHERE id = 2";

fn plan_sizes(world: &World) -> [usize; 2] {
    [1, 2].map(|id| steps(&world.plan(&format!("pair[{id}].a"))).len())
}

/// The unseen write counts as recent, the other row's stamps are whole, and new ones are exact.
#[track_caller]
fn assert_healed(world: &World, cause: &str) {
    world.wait_until_ready();
    assert_eq!(plan_sizes(world), [1, 2], "{cause}");
    assert_has(&world.read("log"), &[cause]);
    assert!(world.metric("p2e2_gaps_total") >= 1.0);
    world.sql("UPDATE pair SET a = 'newer'");
    assert_eq!(plan_sizes(world), [1, 1], "{cause}");
}

#[test]
fn a_lost_invalidated_or_moved_slot_or_publication_heals() {
    let server = private_server("max_slot_wal_keep_size = 1MB");
    let outgrow =
        "SELECT pg_logical_emit_message(false, '', ''), pg_switch_wal()\n".repeat(4) + "CHECKPOINT";
    for (damage, cause) in [
        ("SELECT pg_drop_replication_slot('SLOT')", "dropped or invalidated"),
        (&outgrow, "dropped or invalidated"),
        (
            "SELECT pg_replication_slot_advance('SLOT', pg_current_wal_lsn())",
            "moved past the index",
        ),
        ("DROP PUBLICATION SLOT\nUPDATE pair SET other = 'o'", "publication was dropped"),
    ] {
        let world = prepared(World::on(server.clone(), PAIR));
        world.stop();
        world.wait_for("SELECT count(*) FROM pg_replication_slots WHERE active", "0");
        world.each(&format!(
            "{UNSEEN}\n{}",
            damage.replace("SLOT", &format!("p2e2_{}", world.database))
        ));
        world.arm("during-snapshot", "pause");
        world.spawn();
        world.wait_until_hit("during-snapshot");
        assert_eq!(world.get("/v1/status")["ready"], false);
        world.resume("during-snapshot");
        assert_healed(&world, cause);
    }
}

#[test]
fn a_table_taken_out_of_the_publication_and_put_back_heals() {
    let world = prepared(World::new(PAIR));
    let publication = format!("ALTER PUBLICATION p2e2_{}", world.database);
    world.signal("STOP");
    world.each(&format!("{publication} DROP TABLE pair\n{UNSEEN}\n{publication} ADD TABLE pair"));
    world.signal("CONT");
    assert_healed(&world, "out of the publication");
}

#[test]
fn a_key_changed_in_a_gap_keeps_its_values_age() {
    let world = prepared(World::new(PAIR));
    world.sql("UPDATE pair SET b = 'copy'");
    world.plan("pair[1].a");
    world.restart_with(&rule("copy", "p.a", &["q.b"], "pair p JOIN pair q ON q.id = 2"));
    world.stop();
    world.wait_for(
        "SELECT active FROM pg_replication_slots WHERE database = current_database()",
        "f",
    );
    world.each(&format!("UPDATE pair SET id = 7 WHERE id = 1\nINSERT INTO pair VALUES (8, 'new')\nSELECT pg_drop_replication_slot('p2e2_{}')", world.database));
    world.start();
    let takes_the_copy = |id: u32| {
        steps(&world.plan(&format!("pair[{id}].a"))).contains(&"null pair[2].b".to_owned())
    };
    assert_eq!([7, 8].map(takes_the_copy), [true, false]);
}

#[test]
fn a_restored_or_promoted_database_heals_in_a_new_epoch() {
    for is_promoted in [false, true] {
        let world = prepared(World::on(private_server(""), PAIR));
        let in_folder = |script: &str| {
            assert!(
                std::process::Command::new("sh")
                    .args(["-c", script])
                    .current_dir(world.server.folder())
                    .status()
                    .unwrap()
                    .success()
            )
        };
        world.sql(UNSEEN);
        world.server.control("stop").unwrap();
        in_folder("cp -a data copy");
        world.server.control("start").unwrap();
        world.each("UPDATE pair SET a = 'lost' WHERE id = 2");
        eventually("the index has it", || {
            world.cli("plan pair --key 2 --column a").out.contains("(1 step")
        });
        world.wait_for(
            "SELECT confirmed_flush_lsn >= pg_current_wal_flush_lsn() FROM pg_replication_slots",
            "t",
        );
        world.server.control("stop").unwrap();
        in_folder(&format!(
            "rm -r data && mv copy data{}",
            if is_promoted { " && touch data/standby.signal" } else { "" }
        ));
        world.server.control("start").unwrap();
        if is_promoted {
            world.server.control("promote").unwrap();
        }
        eventually("it has begun a new epoch", || {
            world.get("/v1/status")["positions"]["epoch"] == 2
        });
        assert_healed(&world, "restored or promoted");
    }
}

#[test]
fn a_missing_or_damaged_state_folder_makes_every_cell_one_of_unknown_age() {
    for damaged in [None, Some("conf"), Some("db")] {
        let world = prepared(World::new(PAIR));
        world.stop();
        match damaged {
            None => std::fs::remove_dir_all(world.path("p2e2-state")).unwrap(),
            Some(file) => world.write(&format!("p2e2-state/index/{file}"), "garbage".repeat(9999)),
        }
        world.start();
        assert_eq!(plan_sizes(&world), [2, 2], "{damaged:?}");
        assert_has(&world.read("log"), &["the order of earlier writes is lost"]);
    }
}

#[test]
fn a_backup_carries_the_order_of_writes_to_another_folder() {
    let world = prepared(World::new(PAIR));
    world.ok("backup index.bak");
    world.sql(UNSEEN);
    world.plan("pair[1].a");
    world.wait_for(&format!("SELECT confirmed_flush_lsn > '{}' FROM pg_replication_slots WHERE database = current_database()", world.one("SELECT pg_current_wal_lsn() - 1")), "t");
    assert_has(&world.cli("restore index.bak --force").err, &["another p2e2 process has it open"]);
    world.stop();
    world.ok("backup offline.bak");

    let other = World::at(world.server.clone(), world.database.clone());
    let backup = std::fs::read(world.path("index.bak")).unwrap();
    other.configure(&pair_rule());
    for (name, bytes, code) in [
        ("cut.bak", &backup[..backup.len() - 1], 1),
        ("newer.bak", b"p2e2 backup\n\0\0\0\x63", 2),
        ("index.bak", &backup, 0),
        ("again.bak", &backup, 1),
    ] {
        other.write(name, bytes);
        assert_eq!(other.cli(&format!("restore {name}")).code, code, "{name}");
    }
    other.start();
    assert_healed(&other, "old copy");
}

#[test]
fn a_state_folder_of_another_database_is_refused_untouched() {
    let world = prepared(World::new(PAIR));
    let other = World::new(PAIR);
    world.stop();
    let refused = other
        .configure(&format!(
            "[state]\ndir = '{}'{}",
            world.path("p2e2-state").display(),
            pair_rule()
        ))
        .cli("run");
    assert_eq!((refused.code, other.one("SELECT to_regnamespace('p2e2')")), (2, "NULL".into()));
    assert_has(&refused.err, &["belongs to another database"]);
    world.start();
    assert_eq!(plan_sizes(&world), [1, 1]);
}

#[test]
fn a_state_folder_or_schema_of_a_newer_format_is_refused_untouched() {
    let world = prepared(World::new(PAIR));
    world.stop();
    for (format, version, complaint) in [("4", 4, "has format 4"), ("1", 5, "schema has format 5")]
    {
        world.write("p2e2-state/FORMAT", format);
        world.sql(&format!("UPDATE p2e2.meta SET version = {version}"));
        assert_has(&world.cli("run").err, &[complaint, "run a newer p2e2"]);
    }
    world.sql("UPDATE p2e2.meta SET version = 4");
    world.start();
    assert_eq!(plan_sizes(&world), [1, 1]);
}

#[test]
fn a_standby_takes_over_and_the_deposed_daemon_commits_nothing() {
    let leader = prepared(World::new(PAIR));
    let standby = World::at(leader.server.clone(), leader.database.clone());
    standby.configure(&pair_rule()).spawn();
    eventually("it stands by", || standby.cli("status").out.contains("standby"));
    assert_eq!(standby.cli("plan pair --key 1 --column a").code, 1);

    leader.arm("before-commit", "pause");
    let request = leader.file("pair[1].a");
    leader.wait_until_hit("before-commit");
    leader.signal("STOP");
    // What the server does by itself after 15 seconds of silence.
    leader.sql("SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_database d ON d.oid = database WHERE locktype = 'advisory' AND objid = 1 AND datname = current_database()");
    standby.wait_until_ready();
    assert_eq!(standby.outcome(&request)["state"], "done");
    leader.resume("before-commit");
    leader.signal("CONT");
    eventually("the deposed one stands by", || leader.cli("status").out.contains("standby"));
    assert_eq!(
        leader.one("SELECT count(*), (SELECT count(*) FROM p2e2.events) FROM p2e2.receipts"),
        "1|2"
    );
}
