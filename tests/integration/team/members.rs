//! Warm standbys. The fault matrix loses their leader under load.

use super::*;

const WRITTEN_APART: &str = "INSERT INTO pair VALUES (1, NULL, 'x'), (2, 'x', NULL)
                             UPDATE pair SET a = 'x' WHERE id = 1
                             UPDATE pair SET b = 'x' WHERE id = 2";

fn as_member(name: &str, config: &str) -> String {
    format!("[state]\nmember = '{name}'\n{config}")
}

fn join(first: &World, name: &str, config: &str) -> World {
    let other = World::at(first.server.clone(), first.database.clone());
    other.configure(&as_member(name, config)).start();
    other
}

fn assert_knows_the_order(world: &World) {
    assert_eq!(steps(&world.erase("pair[1].a")), ["null pair[1].a"]);
    assert_eq!(steps(&world.erase("pair[2].a")), ["null pair[2].a", "null pair[2].b"]);
    assert_eq!(world.metric("p2e2_gaps_total"), 0.0);
}

fn slots(world: &World) -> String {
    world.one("SELECT string_agg(substr(slot_name, length(database) + 6), ' ' ORDER BY slot_name) FROM pg_replication_slots WHERE database = current_database()")
}

#[test]
fn a_late_member_gets_the_order_of_writes_and_one_that_is_gone_is_removed_with_its_slot() {
    let first = World::running(PAIR, &pair_rule());
    first.each(WRITTEN_APART);
    first.restart_with(&as_member("a", &pair_rule()));
    let second = join(&first, "b", &pair_rule());
    assert_eq!(slots(&first), "_a _b");
    assert_eq!(second.get("/v1/status")["state"], "standby");
    eventually("both are listed", || {
        let status = first.ok("status");
        status.contains("a (this one): leader") && status.contains("b: standby")
    });
    assert_has(&second.cli("members remove a").err, &["is running"]);

    first.kill();
    assert_knows_the_order(&second);
    assert_has(&second.ok("members"), &["not running"]);
    second.ok("members remove a");
    assert_eq!(slots(&second), "_b");
    second.stop();
    second.ok("teardown --yes");
    assert_eq!(slots(&second), "NULL");
}

#[test]
fn what_the_application_deletes_is_enforced_once_whoever_leads() {
    let schema = format!(
        "{PEOPLE} ALTER TABLE person REPLICA IDENTITY FULL; ALTER TABLE note DROP CONSTRAINT note_person_fkey"
    );
    let config = format!(
        "[tables.person]\non_app_erase = 'enforce'{}",
        rule("mention", "n.body", &["p.email"], "note n JOIN person p ON p.id = n.person")
    );
    let first = World::running(&schema, &as_member("a", &config));
    let second = join(&first, "b", &config);
    first.sql("DELETE FROM person WHERE id = 1");
    first.wait_for("SELECT count(body) FROM note WHERE person = 1", "0");

    first.signal("STOP");
    first.sql("DELETE FROM person WHERE id = 2");
    first.kill();
    first.wait_for("SELECT count(body) FROM note WHERE person = 2", "0");
    steps(&second.erase("person[3]"));
    assert_eq!(first.one("SELECT count(*) FROM p2e2.receipts"), "3");
}

#[test]
fn a_hold_follows_a_rename_that_the_leader_did_not_live_to_see() {
    let schema = format!("{PAIR} INSERT INTO pair VALUES (1, 'x', 'x', 'x')");
    let first = World::running(&schema, &as_member("a", "[tables.pair]"));
    let second = join(&first, "b", "[tables.pair]");
    second.ok("hold add pair --key 1 --column other --reason audit");
    first.signal("STOP");
    first.sql("ALTER TABLE pair RENAME other TO renamed; INSERT INTO pair VALUES (2)");
    first.kill();
    eventually("it leads", || second.get("/v1/status")["state"] == "following");
    assert_blocked(&second.erase("pair[1].renamed"), &["hold"]);
}

#[test]
fn a_member_with_other_rules_is_a_problem() {
    let first = World::running(PAIR, &as_member("a", &pair_rule()));
    let second = join(&first, "b", "[tables.pair]");
    eventually("it is named", || problems(&first).contains("member b has other rules"));
    second.configure(&as_member("b", &pair_rule())).ok("reload");
    eventually("all is well", || problems(&first) == "[]");
}

#[test]
fn once_all_slots_are_lost_the_member_that_had_come_furthest_leads() {
    let first = World::running(PAIR, &as_member("a", &pair_rule()));
    let second = join(&first, "b", &pair_rule());
    second.stop();
    first.each(WRITTEN_APART);
    first.plan("pair[1].a");
    first.wait_for(
        "SELECT name FROM p2e2.members ORDER BY indexed_position DESC, name DESC LIMIT 1",
        "a",
    );
    first.stop();
    let own = "FROM pg_replication_slots WHERE database = current_database()";
    first.wait_for(&format!("SELECT bool_or(active) {own}"), "f");
    first.sql(&format!("SELECT pg_drop_replication_slot(slot_name) {own}"));

    second.spawn();
    eventually("it waits", || second.read("log").contains("waiting for member a"));
    first.start();
    second.wait_until_ready();
    first.kill();
    assert_eq!(steps(&second.erase("pair[1].a")), ["null pair[1].a"]);
}

#[cfg(feature = "kafka")]
#[test]
fn each_member_keeps_its_own_place_in_kafka() {
    let stage = stage::Stage::new(PAIR, &as_member("a", &pair_rule()));
    stage.create_topics(&["shop.public.pair"], 1, &[]);
    stage.world.start();
    stage.write("INSERT INTO pair VALUES (1, NULL, 'x')\nUPDATE pair SET a = 'x' WHERE id = 1");
    let second = World::at(stage.world.server.clone(), stage.world.database.clone());
    second
        .write("p2e2.toml", stage.world.read("p2e2.toml").replace("member = 'a'", "member = 'b'"));
    second.start();
    stage.write("INSERT INTO pair VALUES (2, 'x', NULL)\nUPDATE pair SET b = 'x' WHERE id = 2");

    stage.world.kill();
    eventually("it leads", || second.get("/v1/status")["state"] == "following");
    assert_eq!(second.plan("pair[1].a")["steps"].as_array().unwrap().len(), 1);
    assert_eq!(steps(&second.erase("pair[2].a")), ["null pair[2].a", "null pair[2].b"]);
    assert_eq!(second.metric("p2e2_gaps_total"), 0.0);
}
