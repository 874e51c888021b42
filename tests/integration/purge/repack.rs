//! Purges that use pg_repack.

use super::*;

const LEFTOVERS: &str = "
    SELECT (SELECT count(*) FROM pg_class WHERE relnamespace = 'repack'::regnamespace AND relkind <> 'v')
         + (SELECT count(*) FROM pg_trigger WHERE tgname = 'repack_trigger')
         + (SELECT count(*) FROM pg_stat_activity WHERE application_name LIKE '%pg_repack')";

fn with_pg_repack() -> Option<World> {
    let world = own_world("", &format!("{PEOPLE} {LARGE}"));
    if world.try_rows("CREATE EXTENSION pg_repack").is_err() {
        eprintln!("skipped: this PostgreSQL has no pg_repack");
        return None;
    }
    let program = world.server.program("pg_repack");
    world.configure(&format!("{AT_MOST_1_MB}\npg_repack = '{}'", program.display())).start();
    Some(world)
}

/// Begins a purge whose pg_repack has copied the table, and waits until `bystander` commits.
fn stall_behind(world: &World, bystander: &mut postgres::Client) -> String {
    bystander.batch_execute("BEGIN; LOCK TABLE person IN ACCESS SHARE MODE").unwrap();
    let purge = begin_purge(world, "rewrite");
    wait_until_it_names(world, &purge, "pg_repack is waiting for the transactions");
    purge
}

#[test]
fn pg_repack_rewrites_a_large_table_while_it_is_written_and_erased_in() {
    let Some(world) = with_pg_repack() else { return };
    let request = world.erase("large[42]");

    let purge = begin_purge(&world, "rewrite");
    let mut written = 0;
    while world.get(&purge)["state"] == "pending" {
        written += 1;
        world.sql(&format!("INSERT INTO large VALUES (-{written}, 'new')"));
        steps(&world.erase(&format!("large[{}].v", 1000 + written)));
    }
    let purged = world.get(&purge)["purged"].to_string();
    assert_has(&purged, &[r#""by":"pg_repack","relation":"public.large""#]);
    assert_eq!(holders(&world, "zq42large"), BTreeSet::new());
    assert_eq!(places(&world, &request), "log backups");
    assert_eq!(
        world.one(
            "SELECT count(*) FILTER (WHERE id < 0), count(*) FILTER (WHERE v IS NULL) FROM large"
        ),
        format!("{written}|{written}")
    );
    world.ok("verify");
}

#[test]
fn it_gives_way_to_a_migration_and_to_a_cancel_and_leaves_nothing() {
    let Some(world) = with_pg_repack() else { return };
    let request = world.erase("large[42]");
    let mut bystander = world.connect();

    let purge = stall_behind(&world, &mut bystander);
    world.sql("SET LOCAL lock_timeout = '60s'; ALTER TABLE large ADD added int");
    let ended = world.get(&format!("{purge}?wait=true"));
    assert_has(&ended["passed_over"].to_string(), &["it gave way to a migration"]);
    assert_eq!(world.one(LEFTOVERS), "0");
    assert_has(&places(&world, &request), &["table indexes"]);

    let purge = stall_behind(&world, &mut bystander);
    world.ok(&format!("purge cancel {}", purge.rsplit('/').next().unwrap()));
    world.wait_for(LEFTOVERS, "0");
}

#[test]
fn writes_go_on_while_a_reader_keeps_it_from_its_last_lock() {
    let Some(world) = with_pg_repack() else { return };
    world.erase("large[42]");
    let (mut bystander, mut reader) = (world.connect(), world.connect());
    let purge = stall_behind(&world, &mut bystander);
    reader.batch_execute("BEGIN; LOCK TABLE large IN ACCESS SHARE MODE").unwrap();
    bystander.batch_execute("COMMIT").unwrap();

    // The reader stays, so a write that waited for it would fail.
    while world.get(&purge)["state"] == "pending" {
        world.sql("SET LOCAL lock_timeout = '30s'; UPDATE large SET v = 'new' WHERE id = 1");
    }
    assert_has(&world.get(&purge)["passed_over"].to_string(), &["pg_repack has left a copy"]);
    reader.batch_execute("COMMIT").unwrap();
    world.wait_for(LEFTOVERS, "0");
}

#[test]
fn what_was_left_when_the_daemon_died_goes_when_it_starts() {
    let Some(world) = with_pg_repack() else { return };
    world.erase("large[42]");
    let mut bystander = world.connect();
    stall_behind(&world, &mut bystander);
    world.kill();
    world.sql("UPDATE p2e2.purges SET state = 'cancelled', finished_at = now()");
    bystander.batch_execute("COMMIT").unwrap();
    world.start();
    world.wait_for(LEFTOVERS, "0");
}

#[test]
fn the_copy_that_a_dead_one_has_left_is_purged_too() {
    let Some(world) = with_pg_repack() else { return };
    let oid = world.one("SELECT 'large'::regclass::oid");
    world.sql(&format!("CREATE TABLE repack.table_{oid} AS TABLE large"));
    world.erase("large[42]");
    world.ok("purge --level rewrite --wait");
    assert_eq!((holders(&world, "zq42large"), world.one(LEFTOVERS)), (BTreeSet::new(), "0".into()));
}
