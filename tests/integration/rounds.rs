//! Many expiries go as one request, and only what cannot go is split off.

use serde_json::{Value, json};

use crate::support::*;

const VISITS: &str = "
    CREATE TABLE visit (id int PRIMARY KEY, at timestamptz, ip text);
    CREATE TABLE hit (visit int REFERENCES visit, n int, PRIMARY KEY (visit, n));
    INSERT INTO visit SELECT n, '2001-01-01', 'ip' || n FROM generate_series(1, 120) n;
    INSERT INTO hit SELECT id, 1 FROM visit;";

fn config(retain: &str) -> String {
    format!(
        "[erasure]\nbatch_size = 100\n[tables.hit]\nowned_by = ['visit']\n[tables.visit]\nwritten_at = 'at'\n{retain}"
    )
}

fn rounds(world: &World) -> Vec<Value> {
    world.get("/v1/requests?state=done")["requests"].as_array().unwrap().clone()
}

#[test]
fn a_round_has_one_receipt_an_event_for_each_row_and_an_answer_like_any_other() {
    let world = World::running(VISITS, &config("retain = '1y'"));
    world.wait_for("SELECT count(*) FROM visit", "0");
    assert_eq!(world.one("SELECT count(*), sum(length(body)) < 5000 FROM p2e2.receipts"), "2|t");
    assert_eq!(
        world.one("SELECT count(DISTINCT payload), max(seq), count(DISTINCT request_id) FROM p2e2.events WHERE kind = 'erased'"),
        "240|240|2"
    );
    let event: Value = serde_json::from_str(
        &world.one("SELECT payload FROM p2e2.events WHERE payload->'key' = '[\"7\", \"1\"]'"),
    )
    .unwrap();
    assert_eq!(
        event,
        json!({ "table": "public.hit", "key": ["7", "1"], "column": null, "action": "delete_row" })
    );

    let full = &rounds(&world)[1];
    assert_eq!((steps(full).len(), full["targets"].as_array().unwrap().len()), (200, 100));
    let is_hit = |step: &&Value| step["key"] == json!(["7", "1"]);
    let hit = full["steps"].as_array().unwrap().iter().find(is_hit).unwrap();
    assert_eq!(spot(&hit["because"]), "visit[7]");
    let brief = &world.get("/v1/requests?brief=true")["requests"][1];
    assert_eq!(
        (brief["targets"].as_array().unwrap().len(), &brief["more_targets"]),
        (10, &json!(90))
    );

    // What comes back is found, and a replay erases it again.
    world.ok("receipts export receipts.jsonl");
    world.restart_with(&config(""));
    assert_has(&world.ok("verify"), &["2 receipts and 240 erasures checked"]);
    world.sql("INSERT INTO visit VALUES (7, '2001-01-01', 'ip7')");
    assert_has(&world.cli("verify").out, &["public.visit[7], erased by request"]);
    world.ok("receipts replay receipts.jsonl --all");
    assert_eq!(world.one("SELECT count(*) FROM visit"), "0");
}

#[test]
fn a_held_a_refused_and_a_locked_row_get_requests_of_their_own_and_the_rest_goes() {
    let refusal = trigger(
        "guard",
        "BEFORE DELETE ON visit",
        "IF OLD.id = 50 THEN RAISE 'no'; END IF; RETURN OLD;",
    );
    let world = World::running(&format!("{VISITS} {refusal}"), &config(""));
    let hold =
        world.post("/v1/holds", json!({ "targets": [target("hit[3, 1]")], "reason": "audit" }));
    let mut application = world.begin("SELECT FROM hit WHERE visit = 110 FOR UPDATE");
    world.restart_with(&config("retain = '1y'"));

    world.wait_for("SELECT array_agg(id ORDER BY id) FROM visit", "{3,50,110}");
    world.wait_for(
        "SELECT string_agg(concat(targets->0->'key'->>0, ':', jsonb_array_length(targets)), ' ' ORDER BY (targets->0->'key'->>0)::int)
         FROM p2e2.requests WHERE state <> 'done'",
        "3:1 50:1 110:1",
    );
    assert!(rounds(&world).len() < 12);
    application.batch_execute("COMMIT").unwrap();
    world.ok(&format!("hold release {}", text(&hold["holds"][0]["id"])));
    world.wait_for("SELECT array_agg(id) FROM visit", "{50}");
}

#[test]
fn however_many_rows_a_trigger_refuses_only_those_are_split_off() {
    let refusal = trigger(
        "guard",
        "BEFORE DELETE ON visit",
        "IF OLD.id % 6 = 0 THEN RAISE 'no'; END IF; RETURN OLD;",
    );
    let world = World::running(&format!("{VISITS} {refusal}"), &config("retain = '1y'"));
    world.wait_for("SELECT count(*), count(*) FILTER (WHERE id % 6 = 0) FROM visit", "20|20");
    world.wait_for("SELECT count(*) FROM p2e2.requests WHERE state <> 'done'", "20");
    assert!(rounds(&world).len() <= 60);
}

#[test]
fn a_kill_around_the_commit_of_a_round_neither_loses_nor_repeats_it() {
    for failpoint in ["before-commit", "after-commit"] {
        let world = World::running(VISITS, &config(""));
        world.stop();
        world.configure(&config("retain = '1y'")).arm(failpoint, "abort");
        world.spawn();
        world.wait_until_hit(failpoint);
        world.kill();
        world.start();
        world.wait_for("SELECT count(*) FROM visit", "0");
        assert_eq!(
            world.one("SELECT count(*), count(DISTINCT payload) FROM p2e2.events"),
            "240|240"
        );
        assert_has(&world.ok("verify"), &["240 erasures checked"]);
    }
}

#[test]
fn a_locked_table_holds_up_its_expiries_and_no_request() {
    let world = World::running(
        &format!("{VISITS} {PAIR} INSERT INTO pair VALUES (1, 'x', 'x')"),
        &(config("") + &pair_rule()),
    );
    world.stop();
    let mut migration = world.begin("LOCK hit IN SHARE MODE");
    world.configure(&(config("retain = '1y'") + &pair_rule())).start();
    assert_eq!(steps(&world.erase("pair[1].a")).len(), 2);
    migration.batch_execute("COMMIT").unwrap();
    world.wait_for("SELECT count(*) FROM visit", "0");
}

const LONE_VISITS: &str = "
    CREATE TABLE person (id int PRIMARY KEY); INSERT INTO person VALUES (1), (2);
    CREATE TABLE account (id int PRIMARY KEY, person int REFERENCES person); INSERT INTO account VALUES (1, 1), (2, 1);
    CREATE TABLE visit (id int PRIMARY KEY, account int REFERENCES account, until timestamptz, ip text);
    INSERT INTO visit SELECT n, 1 + (n = 9)::int, '2001-01-01', nullif('ip' || n, 'ip1') FROM generate_series(1, 300) n;";

/// Nothing depends on a visit, so rounds take the short way.
fn lone_config(expiry: &str) -> String {
    format!(
        "[erasure]\nbatch_size = 100\n[tables.person]\n[tables.account]\nowned_by = ['person']\n[tables.visit]\nowned_by = ['account']\n{expiry}"
    )
}

/// Returns the visits that are left if `meanwhile` commits between a round's plan and its locks.
fn left_after(world: &World, meanwhile: &str) -> String {
    world.stop();
    world.configure(&lone_config("expires_at = 'until'")).arm("after-plan", "pause");
    world.spawn();
    world.wait_until_hit("after-plan");
    world.sql(meanwhile);
    world.resume("after-plan");
    world.wait_for("SELECT count(*) < 4 FROM visit", "t");
    world.one("SELECT array_agg(id ORDER BY id) FROM visit")
}

#[test]
fn rows_that_stand_alone_cost_their_cells_and_are_known_when_they_return() {
    let world = World::running(LONE_VISITS, &lone_config("expires_at = 'until'"));
    world.wait_for("SELECT count(*) FROM visit", "0");
    let cost: u64 = rounds(&world).iter().map(|round| round["cost"].as_u64().unwrap()).sum();
    assert_eq!(cost, 300 * 4 - 1);
    eventually("all are counted", || world.metric("p2e2_cells_erased_total") == cost as f64);
    world.restart_with(&lone_config(""));
    world.sql("INSERT INTO visit VALUES (7, 1, '2001-01-01', 'ip7'), (8, 2, now(), 'other')");
    let found = world.get("/v1/verification");
    assert_eq!(
        Vec::from_iter(found["restored"].as_array().unwrap().iter().map(spot)),
        ["visit[7]"]
    );
}

#[test]
fn a_row_that_stands_alone_stays_if_it_is_renewed_after_its_round_was_planned() {
    let world = World::running(LONE_VISITS, &lone_config(""));
    let renewal = "UPDATE visit SET until = 'infinity' WHERE id IN (5, 150, 290)";
    assert_eq!(left_after(&world, renewal), "{5,150,290}");
}

#[test]
fn a_row_that_stands_alone_stays_if_a_held_subject_gains_it_after_its_round_was_planned() {
    let world = World::running(LONE_VISITS, &lone_config(""));
    world.ok("hold add person --key 2 --subject --reason audit");
    assert_eq!(left_after(&world, "UPDATE account SET person = 2 WHERE id = 2"), "{9}");
}

#[test]
fn a_key_that_is_renewed_after_its_row_expired_is_neither_followed_up_nor_called_restored() {
    let schema = "CREATE TABLE session (id int PRIMARY KEY, until timestamptz, state text)";
    let world = World::running(schema, "[tables.session]\nexpires_at = 'until'");
    let mut application = world.begin("SELECT 1");
    world.sql("INSERT INTO session VALUES (1, '2001-01-01', 'active')");
    world.wait_for("SELECT count(*) FROM session", "0");
    application
        .batch_execute("INSERT INTO session VALUES (1, '2999-01-01', 'active'); COMMIT")
        .unwrap();
    world.wait_until_quiet();
    assert_eq!(world.one("SELECT count(*) FROM session"), "1");
    assert_has(&world.ok("verify"), &["0 restored, 1 written anew"]);
}

#[test]
fn a_table_that_refuses_every_row_is_not_tried_row_by_row_before_the_others_go() {
    let schema = format!(
        "CREATE TABLE soft (id int PRIMARY KEY, at timestamptz); CREATE TABLE plain (LIKE soft INCLUDING ALL); CREATE SEQUENCE tries;
         INSERT INTO soft SELECT n, '2001-01-01'::timestamptz + n * interval '1 s' FROM generate_series(1, 600) n; INSERT INTO plain TABLE soft;
         CREATE FUNCTION count_try() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             IF EXISTS (TABLE plain) THEN PERFORM nextval('tries'); END IF; RETURN NULL; END $$;
         CREATE TRIGGER try BEFORE DELETE ON soft EXECUTE FUNCTION count_try(); {}",
        trigger("keep", "BEFORE DELETE ON soft", "RAISE 'no';")
    );
    let retained = |table: &str| format!("[tables.{table}]\nwritten_at = 'at'\nretain = '1y'\n");
    let world = World::running(&schema, &(retained("soft") + &retained("plain")));
    world.wait_for("SELECT count(*) FROM plain", "0");
    assert_eq!(world.one("SELECT last_value < 5 FROM tries"), "t");
    world.wait_for("SELECT count(*) FROM p2e2.requests WHERE state <> 'done'", "600");
}

#[test]
fn an_expired_cell_that_returns_is_found_under_its_old_name_and_under_a_new_one() {
    let world = World::running(VISITS, &config("[tables.visit.columns.ip]\nretain = '1y'"));
    world.wait_for("SELECT count(ip) FROM visit", "0");
    world.restart_with(&config(""));
    world.sql("UPDATE visit SET ip = 'ip7' WHERE id = 7");
    let assert_restored = |cell: &str| {
        let found = world.get("/v1/verification");
        assert_eq!(Vec::from_iter(found["restored"].as_array().unwrap().iter().map(spot)), [cell]);
        assert_eq!(found["checked"], 120);
    };
    assert_restored("visit[7].ip");
    world.stop();
    world.sql("ALTER TABLE visit RENAME ip TO address; ALTER TABLE visit ADD ip text");
    world.start();
    assert_restored("visit[7].address");
}

#[test]
fn keys_that_no_longer_fit_their_type_are_unchecked_and_the_others_still_checked() {
    let schema = "CREATE TABLE visit (id text PRIMARY KEY, until timestamptz, ip text);
                  INSERT INTO visit VALUES ('a', '2001-01-01', 'ip'), ('1', '2001-01-01', 'ip'), ('b', NULL, 'ip')";
    let world = World::running(schema, "[tables.visit]\nexpires_at = 'until'");
    steps(&world.erase("visit[b]"));
    world.wait_for("SELECT count(*) FROM visit", "0");
    world.each("ALTER TABLE visit ALTER id TYPE int USING id::int\nINSERT INTO visit VALUES (1, NULL, 'other')");
    assert_has(
        &world.ok("verify"),
        &[
            "not checked: 2 erasures, as the key of public.visit has a type",
            "1 erasure checked",
            "public.visit[1]",
        ],
    );
}
