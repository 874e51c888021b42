//! Receipts, `verify`, and erasing again after a restore.

use serde_json::Value;

use crate::support::*;

fn erased() -> World {
    let world = World::running(
        &format!(
            "{PAIR} INSERT INTO pair SELECT n, 'x', 'x', 'o' FROM generate_series(1, 4) n; CREATE TABLE saved AS TABLE pair"
        ),
        &pair_rule(),
    );
    for target in ["--key 1 --column a", "--key 2 --column a", "--key 3 --row"] {
        world.ok(&format!("erase pair {target} --wait --requested-by ann"));
    }
    world
}

/// What `verify` exits with, and the spots that it lists.
#[derive(Debug, PartialEq)]
struct Verification {
    code: i32,
    restored: Vec<String>,
    new_writes: Vec<String>,
}

fn verification(world: &World) -> Verification {
    let output = world.cli("verify --json");
    let result: Value = serde_json::from_str(&output.out).unwrap();
    let spots = |field: &str| result[field].as_array().unwrap().iter().map(spot).collect();
    Verification { code: output.code, restored: spots("restored"), new_writes: spots("new_writes") }
}

#[test]
fn a_receipt_says_who_when_and_why() {
    let world = erased();
    let receipt = "SELECT body::jsonb->>'requested_by', length(body::jsonb->>'rules_digest'), body::jsonb#>>'{steps,1,because,rule}', body::jsonb#>>'{position,epoch}'";
    assert_eq!(world.one(&format!("{receipt} FROM p2e2.receipts WHERE seq = 1")), "ann|64|copy|1");
}

#[test]
fn receipts_can_be_checked_without_p2e2() {
    let world = erased();
    assert_eq!(world.one("SELECT bool_and(hash = encode(sha256(convert_to(previous || E'\\n' || body || E'\\n', 'UTF8')), 'hex')) FROM p2e2.receipts"), "t");
}

#[test]
fn verify_finds_an_altered_or_missing_receipt() {
    let world = erased();
    world.sql("CREATE TABLE chain AS TABLE p2e2.receipts");
    for (tampering, flaw) in [
        (
            "UPDATE p2e2.receipts SET body = replace(body, 'ann', 'bob') WHERE seq = 2",
            "receipt 2 has been altered",
        ),
        ("DELETE FROM p2e2.receipts WHERE seq = 2", "breaks before receipt 3"),
        ("DELETE FROM p2e2.receipts WHERE seq = 3", "has no receipt"),
    ] {
        world.sql(tampering);
        let output = world.cli("verify");
        assert!(output.code == 1 && output.out.contains(flaw), "{}", output.out);
        world.sql("DELETE FROM p2e2.receipts; INSERT INTO p2e2.receipts TABLE chain");
        assert_has(&world.ok("verify"), &["Verified: 3 receipts and 5 erasures"]);
    }
}

#[test]
fn verify_tells_a_new_write_from_a_restored_value_and_a_replay_erases_only_the_latter() {
    let world = erased();
    world.ok("receipts export receipts.jsonl");
    world.sql("UPDATE pair SET a = 'new' WHERE id = 1");
    assert_eq!(
        verification(&world),
        Verification { code: 0, restored: vec![], new_writes: vec!["pair[1].a".into()] }
    );
    world.sql(
        "UPDATE pair SET b = 'x' WHERE id = 2; INSERT INTO pair SELECT * FROM saved WHERE id = 3",
    );
    assert_eq!(
        verification(&world),
        Verification {
            code: 1,
            restored: vec!["pair[2].b".into(), "pair[3]".into()],
            new_writes: vec!["pair[1].a".into()]
        }
    );
    world.ok("receipts replay receipts.jsonl");
    assert_eq!(
        world.sql("SELECT id, a, b FROM pair ORDER BY id"),
        ["1|new|NULL", "2|NULL|NULL", "4|x|x"]
    );
    assert_eq!(verification(&world).code, 0);
}

#[test]
fn after_a_restore_from_an_old_backup_the_export_erases_everything_again() {
    let world = social(
        "",
        "[tables.posts]\nowned_by = ['author']\n[tables.devices]\nowned_by = ['owner']\n[tables.statistics]\nowned_by = ['person']",
    );
    let administer = |sql: &str| {
        let mut client =
            postgres::Client::connect(&world.server.url("postgres"), postgres::NoTls).unwrap();
        let disconnect =
            "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = 'DB'";
        for line in [disconnect].into_iter().chain(sql.lines()) {
            client.batch_execute(&line.replace("DB", &world.database)).unwrap();
        }
    };
    world.stop();
    administer("CREATE DATABASE DB_backup TEMPLATE DB");
    world.start();
    world.sql("INSERT INTO person VALUES (103, 'Di')");
    for target in ["posts[4].location", "posts[4].likes", "person[102]", "person[103]"] {
        steps(&world.erase(target));
    }
    world.ok("receipts export receipts.jsonl");
    let erased = dump::Dump::of(&world);
    world.stop();
    administer("DROP DATABASE DB\nALTER DATABASE DB_backup RENAME TO DB");
    world.start();

    assert_has(&world.cli("verify --against receipts.jsonl").out, &["lacks 4 receipts"]);
    assert_has(&world.cli("receipts export receipts.jsonl").err, &["keep it"]);
    world.write("forged.jsonl", world.read("receipts.jsonl").replace("\\\"102", "\\\"101"));
    assert_has(&world.cli("receipts replay forged.jsonl").err, &["line 3", "altered"]);
    // Someone else has been given the erased key since.
    world.each("INSERT INTO person VALUES (103, 'Cy')");
    assert_has(
        &world.cli("receipts replay receipts.jsonl").err,
        &["public.person[103] has been written anew"],
    );
    world.sql("DELETE FROM person WHERE id = 103 AND name = 'Cy'");
    let left = "SELECT p.location, likes, last_location, total_likes, (SELECT count(*) FROM person) FROM posts p JOIN person u ON u.id = author JOIN statistics ON person = author WHERE p.id = 4";
    assert_eq!(world.one(left), "NULL|NULL|NULL|60|1");
    assert!(
        dump::Dump::of(&world)
            .changes_since(&erased, &[])
            .iter()
            .all(|change| !change.starts_with("new"))
    );
}

#[test]
fn a_schema_and_an_export_of_format_1_open_whole() {
    let world = World::new(include_str!("../data/format-1/database.sql"));
    world.sql("RESET ALL");
    world.write("receipts.jsonl", include_str!("../data/format-1/receipts.jsonl"));
    world
        .configure(include_str!("../../config/social/p2e2.toml").split_once("\n\n").unwrap().1)
        .start();
    let requests = world.get("/v1/requests")["requests"].clone();
    assert_eq!(
        [0, 1, 2].map(|place| text(&requests[place]["state"])),
        ["pending", "blocked", "done"]
    );
    assert_eq!(steps(&requests[2]), ["null posts[4].likes", "rebuild statistics[101].total_likes"]);
    assert_blocked(&world.plan("posts[3]"), &["audit"]);
    assert_has(&world.ok("verify --against receipts.jsonl"), &["Verified: 1 receipt"]);
    assert_eq!(world.get("/v1/events")["events"].as_array().unwrap().len(), 3);
    assert_has(
        &steps(&world.hurry(text(&requests[0]["id"]))).join(" "),
        &["null posts[4].location"],
    );
}

/// Ann, who has been erased, and whose key is free.
fn ann_erased(config: &str) -> World {
    let schema = "CREATE TABLE person (id int PRIMARY KEY, name text, email text, role text DEFAULT 'user', active bool DEFAULT true,
                      locale text, token uuid DEFAULT gen_random_uuid(), created_at timestamptz DEFAULT now(), updated_at timestamptz DEFAULT now())";
    let world = World::running(schema, &format!("{config}\n[tables.person]"));
    add_person(&world, "Ann", "ann@x");
    steps(&world.erase("person[1]"));
    world.ok("receipts export receipts.jsonl");
    world
}

fn add_person(world: &World, name: &str, email: &str) {
    world.sql(&format!(
        "INSERT INTO person (id, name, email, locale) VALUES (1, '{name}', '{email}', 'en')"
    ));
}

#[test]
fn a_newcomer_who_shares_the_usual_values_is_a_new_write_and_is_spared() {
    let world = ann_erased("");
    add_person(&world, "Bob", "bob@y");
    assert_eq!(
        verification(&world),
        Verification { code: 0, restored: vec![], new_writes: vec!["person[1]".into()] }
    );
    world.ok("receipts replay receipts.jsonl");
    assert_eq!(world.one("SELECT name FROM person"), "Bob");
}

#[test]
fn a_person_who_is_imported_again_with_fresh_timestamps_is_restored() {
    let world = ann_erased("");
    add_person(&world, "Ann", "ann@x");
    assert_eq!(
        verification(&world),
        Verification { code: 1, restored: vec!["person[1]".into()], new_writes: vec![] }
    );
    world.ok("receipts replay receipts.jsonl");
    assert_eq!(world.one("SELECT count(*) FROM person"), "0");
}

#[test]
fn where_it_cannot_tell_verify_says_so_and_a_replay_spares() {
    for (config, email) in [("", "another@y"), ("[state]\nremember_erased = '0s'", "ann@x")] {
        let world = ann_erased(config);
        add_person(&world, "Ann", email);
        assert_has(&world.ok("verify"), &["cannot tell: public.person[1]"]);
        assert_has(&world.cli("receipts replay receipts.jsonl").err, &["cannot tell"]);
        assert_eq!(world.one("SELECT count(*) FROM person"), "1");
    }
}

#[test]
fn a_value_that_is_back_in_a_column_with_a_default_is_restored_unless_it_is_that_default() {
    let schema = "CREATE TABLE t (id int PRIMARY KEY, balance numeric(10, 2) DEFAULT 0, first_name text DEFAULT '',
                      motto varchar(40) DEFAULT 'none', note varchar(20) DEFAULT NULL, tags text[] DEFAULT ARRAY[]::text[]);
                  INSERT INTO t VALUES (1, 71, 'Ann', 'carpe diem', 'shy', '{a}'); INSERT INTO t VALUES (2);
                  CREATE TABLE saved AS TABLE t";
    let world = World::running(schema, "[tables.t]");
    let columns = ["balance", "first_name", "motto", "note", "tags"];
    for column in columns {
        for key in [1, 2] {
            steps(&world.erase(&format!("t[{key}].{column}")));
        }
        world.sql(&format!(
            "UPDATE t SET {column} = saved.{column} FROM saved WHERE saved.id = t.id"
        ));
    }
    assert_eq!(verification(&world).restored, columns.map(|column| format!("t[1].{column}")));
    assert_has(&world.cli("verify").out, &["cannot tell: public.t[2].motto"]);
}

#[test]
fn renamed_tables_and_columns_are_still_checked_and_replayed() {
    let world = erased();
    world.ok("receipts export receipts.jsonl");
    world.stop();
    world.sql("ALTER TABLE pair RENAME a TO z; ALTER TABLE pair RENAME TO couple; UPDATE couple SET z = 'x' WHERE id = 1");
    world.configure("[tables.couple]").start();
    assert_eq!(verification(&world).restored, ["couple[1].z"]);
    world.ok("receipts replay receipts.jsonl");
    assert_eq!(verification(&world).code, 0);
}

#[test]
fn what_cannot_be_looked_at_is_not_counted_as_checked() {
    let world = erased();
    world.restart_with("[tables.pair]");
    world.sql("ALTER TABLE pair DROP b");
    assert_has(
        &world.ok("verify"),
        &["not checked: 2 erasures, as public.pair has no column b", "3 erasures checked"],
    );
}

#[test]
fn a_value_that_is_back_under_another_type_is_not_called_a_new_write() {
    let world = World::running("CREATE TABLE t (id int PRIMARY KEY, v int)", "[tables.t]");
    world.sql("INSERT INTO t VALUES (1, 4711)");
    steps(&world.erase("t[1].v"));
    world.each("ALTER TABLE t ALTER v TYPE numeric(10, 2)\nUPDATE t SET v = 4711");
    assert_has(&format!("{:?}", world.get("/v1/verification")["unsure"]), &["public.t"]);
}

#[test]
fn a_schema_of_format_2_opens_whole() {
    let world = World::new(include_str!("../data/format-2/database.sql"));
    world
        .sql("RESET ALL; UPDATE p2e2.requests SET deadline = '2999-01-01' WHERE state = 'pending'");
    let owned =
        "[tables.person]\n[tables.letter]\nowned_by = [{ columns = ['of'], table = 'person' }]";
    let copies = rule("copy", "c.v", &["p.v"], "copy c JOIN person p ON p.id = c.of");
    world.configure(&format!("{owned}{copies}")).start();
    let requests = world.get("/v1/requests")["requests"].clone();
    assert_eq!(requests[1]["follows"], requests[2]["id"]);
    assert_eq!(world.get("/v1/verification")["checked"], 3, "one is under a new name");
    assert_eq!(world.one("SELECT table_name, key FROM p2e2.held_rows"), "public.letter|{1}");
    assert_blocked(&world.plan("letter[1]"), &["legal hold"]);
    let waiting = world.hurry(text(&requests[0]["id"]));
    assert_eq!(steps(&waiting), ["null copy[3].v"]);
    assert_eq!(waiting["missing"][0]["place"], 1);
}
