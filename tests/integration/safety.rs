//! Not hurting the database, and not spreading its values.

use serde_json::json;

use crate::support::*;

#[test]
fn the_slot_advances_when_only_unpublished_tables_are_written() {
    let world = World::running(&format!("{PAIR} CREATE TABLE busy (n int)"), &pair_rule());
    world.sql("INSERT INTO busy SELECT generate_series(1, 10000)");
    let written = world.one("SELECT pg_current_wal_lsn()");
    world.wait_for(&format!("SELECT confirmed_flush_lsn >= '{written}' FROM pg_replication_slots WHERE database = current_database()"), "t");
}

#[test]
fn keepalives_go_out_while_the_index_is_stalled() {
    let world = World::on(private_server("wal_sender_timeout = 3s"), PAIR);
    world.configure(&pair_rule()).start();
    let sender = world.one("SELECT active_pid FROM pg_replication_slots");
    world.arm("after-publish", "pause");
    world.sql("INSERT INTO pair VALUES (0, 'x')");
    world.wait_until_hit("after-publish");
    world.sql("INSERT INTO pair SELECT n, 'x' FROM generate_series(1, 5000) n");
    world.sql("SELECT pg_sleep(4)");
    world.resume("after-publish");
    assert_eq!(steps(&world.plan("pair[5000].a")).len(), 1);
    assert_eq!(world.one("SELECT active_pid FROM pg_replication_slots"), sender);
}

#[test]
fn a_statement_that_runs_too_long_fails_its_request_and_changes_nothing() {
    let world = World::new(&format!("{PAIR} INSERT INTO pair VALUES (1, 'x', 'x')"));
    world.configure(&(pair_rule() + "where = 'pg_sleep(60) IS NOT NULL'"));
    world.write(
        "p2e2.toml",
        world.read("p2e2.toml").replace("[http]", "statement_timeout = '2s'\n[http]"),
    );
    world.start();
    assert_has(text(&world.erase("pair[1].a")["reason"]), &["rule copy", "statement timeout"]);
    assert_eq!(world.one("SELECT a, b FROM pair"), "x|x");
}

#[test]
fn a_transaction_that_is_stored_in_pieces_survives_a_crash_between_them() {
    for failpoint in ["after-publish", "index-piece"] {
        crash_in_a_large_transaction(failpoint);
    }
}

fn crash_in_a_large_transaction(failpoint: &str) {
    let world = World::running(
        "CREATE TABLE t (id text PRIMARY KEY, a text, b text)",
        &rule("r", "a", &["b"], "t"),
    );
    world.each("INSERT INTO t VALUES ('one', NULL, 'x'), ('two', 'x', NULL)\nUPDATE t SET a = 'x', b = 'x'");
    world.plan("t[one].a");
    world.arm(failpoint, "pause");
    // Applied twice, the swap would undo itself.
    let swap = "UPDATE t SET id = 'spare' WHERE id = 'one'; UPDATE t SET id = 'one' WHERE id = 'two'; UPDATE t SET id = 'two' WHERE id = 'spare'";
    world.sql(&format!(
        "{swap}; INSERT INTO t SELECT repeat(md5(n::text), 12), 'x' FROM generate_series(1, 45000) n"
    ));
    world.wait_until_hit(failpoint);
    assert!(world.metric("p2e2_changes_total") < 45_000.0);
    // Time for sled to write the piece by itself.
    world.sql("SELECT pg_sleep(1.5)");
    world.kill();
    world.start();
    assert_eq!(["one", "two"].map(|id| steps(&world.plan(&format!("t[{id}].a"))).len()), [2, 1]);
    assert_eq!(world.metric("p2e2_gaps_total"), 0.0);
}

fn files_under(folder: &std::path::Path) -> Vec<u8> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries
        .flat_map(
            |path| if path.is_dir() { files_under(&path) } else { std::fs::read(path).unwrap() },
        )
        .collect()
}

#[test]
fn a_marked_value_pushed_through_every_path_appears_nowhere() {
    const MARK: &str = "s3cr3t";
    let schema = format!(
        "CREATE TABLE t (id int PRIMARY KEY, a text, b text, n int, label text UNIQUE, code text, CHECK (id <> 2 OR a IS NOT NULL));
         ALTER TABLE t REPLICA IDENTITY FULL;
         CREATE FUNCTION shout() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             RAISE NOTICE '%', OLD.a;
             IF OLD.id = 3 THEN RAISE '%', OLD.a USING ERRCODE = '23514', DETAIL = OLD.a, HINT = OLD.a, CONSTRAINT = OLD.a, COLUMN = OLD.a; END IF;
             IF OLD.id = 4 THEN EXECUTE 'SELECT FROM ' || OLD.a; END IF;
             RETURN NEW; END $$;
         CREATE TRIGGER shout BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION shout();
         INSERT INTO t SELECT n, '{MARK}', '{MARK}', 0, '{MARK}' || n, '{MARK}' FROM generate_series(1, 6) n"
    );
    let config = [
        "[tables.t]\non_app_erase = 'enforce'\nexpires_at = 'CASE id WHEN 12 THEN code::timestamptz END'\ncolumns.label.erase.replace = 'same'
         columns.n.derived.compute = 'CASE id WHEN 5 THEN code::int WHEN 6 THEN code::regclass::oid::int END'"
            .to_owned(),
        rule("copy", "a", &["b"], "t") + "where = 'CASE WHEN id IN (7, 8) THEN code::int = 1 ELSE true END'",
        rule("n", "n", &["a"], "t"),
    ];
    let world = World::running(&schema, &config.concat());
    world.sql(&format!("INSERT INTO t SELECT n, '{MARK}', '{MARK}', 0, '{MARK}' || n, '{MARK}' FROM generate_series(7, 12) n"));
    let mut seen = String::new();
    let cells = [
        "t[1].a",
        "t[2].a",
        "t[3].a",
        "t[4].a",
        "t[5].a",
        "t[6].a",
        "t[7].a",
        "t[9].label",
        "t[10].label",
    ];
    let states = cells.map(|cell| {
        let answer = world.erase(cell);
        seen += &format!(
            "{answer}{}",
            world.call("POST", "/v1/plans", json!({ "targets": [target(cell)] })).1
        );
        text(&answer["state"]).to_owned()
    });
    assert_eq!(
        states,
        ["done", "blocked", "blocked", "failed", "failed", "failed", "failed", "done", "blocked"]
    );
    world.each("DELETE FROM t WHERE id = 8\nUPDATE t SET a = NULL WHERE id = 9");
    for line in [
        &format!("erase t --match label={MARK}11 --row --wait"),
        &format!("plan t --match id={MARK} --row"),
        "backup b",
        "receipts export r",
        "verify",
        "check",
        "status",
        "schedule",
    ] {
        let output = world.cli(line);
        seen.extend([output.out, output.err]);
    }
    seen += &world.call("POST", "/v1/requests", json!({ "targets": MARK })).1.to_string();
    seen += &world.cli_with(&["init", "--url", &world.url, "-o", "-"], "").out;
    world.wait_for(
        "SELECT array_agg(state ORDER BY source, state) FROM p2e2.requests WHERE source <> 'http'",
        "{blocked,done,failed}",
    );
    seen.extend(
        ["/v1/requests", "/v1/events", "/v1/receipts", "/v1/status", "/metrics"]
            .map(|path| world.get(path).to_string()),
    );
    world.stop();
    seen.extend(
        ["requests", "events", "receipts", "holds", "meta"]
            .map(|table| world.one(&format!("TABLE p2e2.{table}"))),
    );
    seen += &String::from_utf8_lossy(&files_under(&world.path("")));
    let password = world.url.split([':', '@']).nth(2).unwrap();
    for secret in [MARK, password] {
        assert_eq!(
            seen.find(secret).map(|at| &seen[seen.floor_char_boundary(at.saturating_sub(200))..at]),
            None
        );
    }
}

#[test]
fn a_request_that_exhausts_a_server_limit_holds_up_no_other() {
    let world = World::new(&format!("{PAIR} INSERT INTO pair VALUES (1, 'x', 'x', 'x')"));
    world.sql(&format!(
        "ALTER DATABASE {0} SET temp_file_limit = 0; ALTER DATABASE {0} SET work_mem = 64",
        world.database
    ));
    world
        .configure(
            &(pair_rule() + "where = '(SELECT count(*) FROM generate_series(1, 99999)) > 0'"),
        )
        .start();
    assert_has(text(&world.erase("pair[1].a")["reason"]), &["temp_file_limit"]);
    assert_eq!(steps(&world.erase("pair[1].other")).len(), 1);
}
