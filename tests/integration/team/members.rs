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

#[test]
fn a_call_that_meets_a_takeover_is_served_after_it() {
    let first = World::running(PAIR, &as_member("a", &pair_rule()));
    first.each(WRITTEN_APART);
    let second = join(&first, "b", &pair_rule());
    second.arm("before-leading", "pause");
    first.kill();
    second.wait_until_hit("before-leading");
    std::thread::scope(|scope| {
        let calling = scope.spawn(|| assert_knows_the_order(&second));
        assert_eq!(second.get("/v1/status")["ready"], false);
        second.resume("before-leading");
        calling.join().unwrap();
    });
}

const SWAP: &str = "ALTER TABLE pair ADD next text
                    UPDATE pair SET next = a
                    ALTER TABLE pair DROP a; ALTER TABLE pair RENAME next TO a";

fn run_swap(leader: &World) {
    for step in SWAP.lines() {
        leader.sql(step);
        leader.plan("pair[1].other");
    }
}

fn wait_for_copy(standby: &World, copies: usize) {
    eventually("it has copied the index", || {
        let has_begun = standby.read("log").matches("copying the index").count() >= copies;
        let status = standby.get("/v1/status");
        has_begun
            && status["ready"] == true
            && status["members"][1]["ready"] == true
            && status["members"][1]["index"] == "current"
    });
}

#[test]
fn a_member_that_was_away_during_a_migration_copies_the_index_again() {
    let first = World::running(PAIR, &as_member("a", &pair_rule()));
    let second = join(&first, "b", &pair_rule());
    first.each(WRITTEN_APART);
    second.stop();
    run_swap(&first);
    second.start();
    wait_for_copy(&second, 2);
    first.kill();
    assert_knows_the_order(&second);
}

#[test]
fn so_does_one_that_takes_a_table_later_than_the_leader() {
    let schema = format!("{PAIR} CREATE TABLE earlier (id int PRIMARY KEY)");
    let both = format!("[tables.earlier]{}", pair_rule());
    let first = World::running(&schema, &as_member("a", "[tables.earlier]"));
    let second = join(&first, "b", "[tables.earlier]");
    first.configure(&as_member("a", &both)).ok("reload");
    first.plan("pair[1]");
    first.each(WRITTEN_APART);
    second.configure(&as_member("b", &both)).ok("reload");
    wait_for_copy(&second, 2);
    first.kill();
    assert_knows_the_order(&second);
}

#[test]
fn one_that_takes_a_table_earlier_stands_by_meanwhile() {
    let schema = format!("{PAIR} CREATE TABLE earlier (id int PRIMARY KEY)");
    let both = format!("[tables.earlier]{}", pair_rule());
    let first = World::running(&schema, &as_member("a", "[tables.earlier]"));
    let second = join(&first, "b", "[tables.earlier]");
    second.configure(&as_member("b", &both)).ok("reload");
    eventually("it is named", || problems(&first).contains("member b has other rules"));
    assert_has(&first.cli("members remove b").err, &["is running"]);

    first.configure(&as_member("a", &both)).ok("reload");
    wait_for_copy(&second, 2);
    first.each(WRITTEN_APART);
    first.kill();
    assert_eq!(steps(&second.erase("pair[1].a")), ["null pair[1].a"]);
    assert!(!second.read("log").contains("trying again"));
}

#[test]
fn a_member_that_cannot_copy_a_better_index_says_so_and_can_still_lead() {
    let first = World::running(PAIR, &as_member("a", &pair_rule()));
    let second = join(&first, "b", &pair_rule());
    first.each(WRITTEN_APART);
    second.stop();
    // The leader then sends members to the database's port, where no daemon answers.
    let advertise = format!("advertise = '127.0.0.1:{}'\n", first.server.port());
    first.restart_with(&format!("{advertise}{}", as_member("a", &pair_rule())));
    run_swap(&first);
    second.spawn();
    eventually("it says so", || second.read("log").contains("could not copy its index"));
    eventually("it is listed", || first.ok("members").contains("needs a better index"));

    first.kill();
    assert_eq!(steps(&second.erase("pair[2].a")), ["null pair[2].a", "null pair[2].b"]);
    assert_eq!(second.metric("p2e2_gaps_total"), 0.0);
    eventually("it says so", || problems(&second).contains("b, may know less of the order"));
    second.ok("members remove a");
    eventually("all is well", || problems(&second) == "[]");
}

#[test]
fn a_leader_that_knows_less_gives_way_to_a_member_that_comes_back() {
    let first = World::running(PAIR, &as_member("a", &pair_rule()));
    first.each(WRITTEN_APART);
    first.plan("pair[1].a");
    first.stop();
    // This spares the other its minute of waiting.
    first.sql("UPDATE p2e2.members SET standing = 'missing'");
    let second = World::at(first.server.clone(), first.database.clone());
    second.configure(&as_member("b", &pair_rule()));
    second.arm("after-slot-created", "pause");
    second.spawn();
    second.wait_until_hit("after-slot-created");
    first.sql("UPDATE p2e2.members SET standing = 'current' WHERE name = 'a'");
    second.resume("after-slot-created");
    eventually("it says so", || problems(&second).contains("b, may know less of the order"));

    first.start();
    wait_for_copy(&second, 1);
    assert_eq!(steps(&second.erase("pair[1].a")), ["null pair[1].a"]);
    eventually("all is well", || problems(&first) == "[]");
}

#[test]
fn a_member_that_was_stopped_earlier_lets_the_other_lead() {
    let first = World::running(PAIR, &as_member("a", &pair_rule()));
    let second = join(&first, "b", &pair_rule());
    second.stop();
    let apart = "SELECT max(seen_at) - min(seen_at) > '3 s' FROM p2e2.members";
    first.wait_for(apart, "t");
    first.stop();
    second.spawn();
    eventually("it waits", || second.read("log").contains("waiting for member a"));
    first.start();
    second.wait_until_ready();
    assert_eq!(second.get("/v1/status")["state"], "standby");
}

#[test]
fn a_new_member_waits_while_its_leader_is_given_a_name() {
    let first = World::running(PAIR, &pair_rule());
    first.each(WRITTEN_APART);
    let second = World::at(first.server.clone(), first.database.clone());
    second.configure(&as_member("b", &pair_rule())).spawn();
    eventually("it waits", || second.read("log").contains("a leader that has a [state] member"));
    first.stop();
    eventually("it still does", || second.read("log").contains("the daemon without a name"));
    first.configure(&as_member("a", &pair_rule())).start();
    second.wait_until_ready();
    first.kill();
    assert_knows_the_order(&second);
}

#[test]
fn a_daemon_changes_its_name_or_gives_it_up_without_a_gap() {
    for renamed in [as_member("c", &pair_rule()), pair_rule()] {
        let world = World::running(PAIR, &as_member("a", &pair_rule()));
        world.stop();
        world.each(WRITTEN_APART);
        world.configure(&renamed).start();
        assert_knows_the_order(&world);
        world.ok("members remove a");
        assert!(["_c", ""].contains(&slots(&world).as_str()));
    }
}

#[test]
fn a_member_says_that_its_leader_has_no_name() {
    let first = World::running(PAIR, &as_member("a", &pair_rule()));
    let second = join(&first, "b", &pair_rule());
    second.stop();
    first.restart_with(&pair_rule());
    second.start();
    eventually("it says so", || problems(&second).contains("leader has no [state] member"));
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
