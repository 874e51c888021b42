//! What a purge waits for, when it runs unasked, and how it keeps out of the way.

use super::*;

#[test]
fn it_names_each_prepared_transaction_and_slot_that_it_waits_for() {
    let world = people("max_prepared_transactions = 2", "");
    world.sql("SELECT pg_create_logical_replication_slot('warehouse', 'pgoutput')");
    drop(world.begin("SELECT pg_current_xact_id(); PREPARE TRANSACTION 'payment'"));
    world.erase("person[42]");
    let purge = begin_purge(&world, "rewrite");
    wait_until_it_names(&world, &purge, "the prepared transaction 'payment'");
    wait_until_it_names(&world, &purge, &format!("the logical slot p2e2_{}", world.database));
    world.sql("COMMIT PREPARED 'payment'");
    wait_until_it_names(&world, &purge, "old rows: the inactive logical slot warehouse");
    world.sql("SELECT pg_drop_replication_slot('warehouse')");
    wait_until_done(&world, &purge);
    assert_eq!(holders(&world, "zq42mail"), BTreeSet::new());
    world.wait_for("SELECT count(*) FROM pg_replication_slots", "1");
}

/// Stops the one beside this world's server.
struct Standby<'a>(&'a World);

impl Drop for Standby<'_> {
    fn drop(&mut self) {
        let _ = self.0.server.run("pg_ctl", &["stop", "-D", "standby", "-m", "immediate"]);
    }
}

#[test]
fn it_waits_for_a_query_on_a_standby_that_sends_feedback() {
    let world = people("hot_standby_feedback = on\nwal_receiver_status_interval = 1", "");
    if !world.server.program("pg_basebackup").exists() {
        return eprintln!("skipped: this PostgreSQL has no pg_basebackup");
    }
    let port = process::free_port();
    let copying = ["-D", "standby", "-R", "-c", "fast", "--no-sync", "-d", &world.url];
    world.server.run("pg_basebackup", &copying).unwrap();
    let starting =
        ["start", "-w", "-D", "standby", "-l", "standby.log", "-o", &format!("-p {port}")];
    world.server.run("pg_ctl", &starting).unwrap();
    let _standby = Standby(&world);
    let url = world.url.replace(&format!(":{}/", world.server.port()), &format!(":{port}/"));
    let mut report =
        until("the standby is up", || postgres::Client::connect(&url, postgres::NoTls).ok());
    report
        .batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM person")
        .unwrap();
    world.wait_for("SELECT count(backend_xmin) FROM pg_stat_replication WHERE application_name = 'walreceiver'", "1");

    world.erase("person[42]");
    let purge = begin_purge(&world, "rewrite");
    wait_until_it_names(&world, &purge, "the standby 'walreceiver'");
    let old = report.query_one("SELECT email FROM person WHERE id = 42", &[]).unwrap();
    assert_eq!(old.get::<_, &str>(0), "zq42mail");
    report.batch_execute("COMMIT").unwrap();
    wait_until_done(&world, &purge);
    assert_eq!(holders(&world, "zq42mail"), BTreeSet::new());
}

#[test]
fn one_that_is_cancelled_does_nothing_more_and_one_that_gets_no_lock_says_so() {
    let world = people("", "");
    let mut reader = world.begin("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    let request = world.erase("person[42]");
    let purge = begin_purge(&world, "rewrite");
    wait_until_it_names(&world, &purge, "the snapshot of session");
    assert_eq!(world.call("DELETE", &purge, Value::Null).1["state"], "cancelled");
    eventually("it has stopped", || world.read("log").contains("the purge was cancelled"));

    reader.batch_execute("COMMIT; BEGIN; LOCK person IN ACCESS SHARE MODE").unwrap();
    let purge = world.cli("purge --level rewrite --wait");
    assert_eq!(purge.code, 1);
    assert_has(
        &purge.out,
        &["Passed over public.person: other transactions held or wanted its lock"],
    );
    assert_eq!(places(&world, &request), "table indexes log backups");
    assert_has(&world.ok("purge list"), &["partial", "cancelled"]);
}

#[test]
fn it_gives_way_to_a_migration_behind_which_the_application_would_wait() {
    let stalling = "
        CREATE FUNCTION stall(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
            IF current_query() LIKE 'ANALYZE%' AND NOT EXISTS (SELECT FROM pg_catalog.pg_attribute WHERE attname = 'added') THEN
                PERFORM pg_catalog.pg_sleep(600);
            END IF;
            RETURN $1; END $$;
        CREATE INDEX ON person (stall(id))";
    let world = own_world("", &format!("{PEOPLE} {stalling}"));
    world.configure("[tables.person]").start();
    world.erase("person[42]");
    let purge = begin_purge(&world, "vacuum");
    world.wait_for("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'", "1");
    world.sql("SET LOCAL lock_timeout = '60s'; ALTER TABLE person ADD added int");
    wait_until_done(&world, &purge);
}

#[test]
fn it_runs_unasked_only_within_its_hours_or_its_time() {
    let hour = jiff::Timestamp::now().as_second() / 3600;
    let hours = |from: i64, to: i64| {
        format!(
            "[tables.person]\n[purge]\nlevel = 'rewrite'\nwithin = '{}:00-{}:00'",
            (hour + from) % 24,
            (hour + to) % 24
        )
    };
    let world = people("", "");
    assert_has(&world.ok("check"), &["[purge] level is off, so erased values stay"]);
    assert_eq!(world.cli("purge").code, 2);
    world.restart_with(&hours(3, 5));
    let request = world.erase("person[42]");
    assert_has(&because(&world, &request, "table"), &["A rewrite is scheduled for"]);
    eventually("it has had time", || world.metric("p2e2_oldest_unpurged_seconds") > 3.0);
    assert_eq!(world.one("SELECT count(*) FROM p2e2.purges"), "0");

    world.restart_with(&hours(0, 2));
    eventually("it is purged", || places(&world, &request) == "log backups");
    assert_eq!(world.metric("p2e2_oldest_unpurged_seconds"), 0.0);

    world.restart_with("[tables.person]\n[purge]\nlevel = 'vacuum'\nwithin = '2s'");
    world.erase("person[43]");
    world.wait_for(
        "SELECT string_agg(concat_ws(' ', level, source, state), ', ' ORDER BY seq) FROM p2e2.purges",
        "rewrite schedule done, vacuum schedule done",
    );
}
