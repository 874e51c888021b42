//! Large plans wait for a second person.

use super::*;

fn ask(world: &World, row: &str) -> Value {
    call_as(
        world,
        "ann",
        "POST",
        "/v1/requests",
        json!({ "targets": [target(row)], "wait": true, "now": true }),
    )
    .1
}

fn approve(world: &World, name: &str, id: &str) -> (u16, Value) {
    call_as(world, name, "POST", &format!("/v1/requests/{id}/approve"), json!({ "wait": true }))
}

#[track_caller]
fn assert_awaits(answer: &Value) {
    assert_eq!([&answer["state"], &answer["awaiting"]], ["pending", "approval"], "{answer}");
}

#[test]
fn a_large_plan_waits_through_retries_and_restarts_until_another_person_approves() {
    let world = World::running(PEOPLE, &with_approval(""));
    assert_eq!(steps(&ask(&world, "person[4]")).len(), 5);
    let asked = ask(&world, "person[5]");
    assert_awaits(&asked);
    let id = text(&asked["id"]);
    assert_eq!(approve(&world, "ann", id).0, 403);
    world.call("POST", &format!("/v1/requests/{id}/retry"), Value::Null);
    world.restart_with(&with_approval(""));
    steps(&ask(&world, "person[1]"));
    assert_awaits(&world.outcome(id));
    assert_eq!(world.metric("p2e2_awaiting_approval"), 1.0);
    assert_has(&world.ok("requests list --awaiting"), &[id]);
    assert_eq!(world.one("SELECT count(*) FROM note WHERE person = 5"), "5");

    let stale = world.cli(&format!("--token bob-secret approve {id} --plan-digest 00"));
    assert_has(&stale.err, &["no longer that one"]);
    let digest = text(&asked["digest"]);
    world.ok(&format!("--token bob-secret approve {id} --plan-digest {digest} --wait"));
    let receipt = receipt_of(&world, id);
    assert_eq!(
        [&receipt["state"], &receipt["signed_in_as"], &receipt["approved_by"]],
        ["done", "ann", "bob"]
    );
    assert_eq!(approve(&world, "bob", id).0, 409);
    world.ok("verify");
}

#[test]
fn it_waits_again_for_a_table_that_the_approver_did_not_see_but_not_for_more_rows() {
    let world = World::running(PEOPLE, &with_approval(""));
    let [grown, widened] = ["person[6]", "person[7]"].map(|row| ask(&world, row));
    world.sql("INSERT INTO note (person) VALUES (6); INSERT INTO photo VALUES (1, 7)");
    assert_eq!(steps(&approve(&world, "bob", text(&grown["id"])).1).len(), 8);

    let again = approve(&world, "bob", text(&widened["id"])).1;
    assert_awaits(&again);
    assert_has(text(&again["reason"]), &["public.photo", "bob did not see"]);
    assert_eq!(again["approved_by"], Value::Null);
    assert_eq!(steps(&approve(&world, "bob", text(&widened["id"])).1).len(), 9);
}

#[test]
fn the_approver_sees_the_present_plan_and_a_digest_approves_only_that() {
    let world = World::running(PEOPLE, &with_approval(""));
    let [grown, shrunk] = ["person[6]", "person[7]"].map(|row| ask(&world, row));
    world.sql("INSERT INTO photo SELECT n, 6 FROM generate_series(1, 20) n; DELETE FROM note WHERE person = 7");
    let path = format!("/v1/requests/{}", text(&grown["id"]));
    let present = world.get(&path);
    assert_has(text(&present["reason"]), &["has 27 steps"]);
    let approve_as_in = |plan: &Value| {
        call_as(
            &world,
            "bob",
            "POST",
            &format!("{path}/approve"),
            json!({ "plan_digest": plan["digest"], "wait": true }),
        )
    };
    assert_eq!(approve_as_in(&grown).0, 409);
    assert_eq!(steps(&approve_as_in(&present).1).len(), 27);
    assert_eq!(steps(&world.hurry(text(&shrunk["id"]))), ["delete_row person[7]"]);
}

#[test]
fn it_is_asked_for_during_the_grace_and_whichever_way_the_request_came() {
    let world = World::running(PEOPLE, &with_approval("grace = '1h'"));
    for id in [world.file("person[8]"), world.one("SELECT p2e2.erase_row('person', ARRAY['9'])")] {
        assert_awaits(&world.outcome(&id));
        let approval =
            call_as(&world, "bob", "POST", &format!("/v1/requests/{id}/approve"), Value::Null);
        assert_eq!((approval.0, &approval.1["state"]), (200, &json!("pending")));
        steps(&world.hurry(&id));
    }
    let small = world.file("person[1]");
    world.wait_for(&format!("SELECT is_screened FROM p2e2.requests WHERE id = '{small}'"), "t");
    let approval = || world.cli(&format!("--token bob-secret approve {small}"));
    assert_has(&approval().err, &["awaits no approval"]);
    world.sql("INSERT INTO photo SELECT n, 1 FROM generate_series(1, 9) n");
    assert_eq!(approval().code, 0);
    assert_eq!(steps(&world.hurry(&small)).len(), 11);
}

#[cfg(feature = "kafka")]
#[test]
fn a_request_from_a_topic_waits_too() {
    let broker = broker::Broker::new();
    let value = json!({ "targets": [target("person[8]")], "requested_by": "bob" }).to_string();
    broker.send(
        "asked",
        &[p2e2_kafka::Outgoing { key: "8".into(), value: Some(value.into()), headers: Vec::new() }],
    );
    let topic = format!("[kafka]\nbrokers = '{}'\nrequests = 'asked'", broker.address());
    let world = World::running(PEOPLE, &with_approval(&topic));
    let id = until("it is filed", || world.sql("SELECT id FROM p2e2.requests").pop());
    assert_awaits(&world.outcome(&id));
    assert_eq!(approve(&world, "bob", &id).0, 403);
    steps(&approve(&world, "ann", &id).1);
}

#[test]
fn a_waiting_request_holds_up_no_other_of_its_batch_and_runs_once_the_limit_allows() {
    let world = World::running(PEOPLE, &with_approval(""));
    let ids = world.sql(
        "SELECT p2e2.erase_row('person', ARRAY[id]) FROM unnest(ARRAY['1', '30', '2', '3']) id",
    );
    world.wait_for("SELECT count(*) FROM person", "37");
    assert_awaits(&world.outcome(&ids[1]));
    world.configure(&with_approval("").replace("= 5", "= 31")).ok("reload");
    world.wait_for("SELECT count(*) FROM person", "36");
}

#[test]
fn expiries_and_the_applications_own_deletes_need_none() {
    let schema = format!(
        "{PEOPLE} ALTER TABLE person REPLICA IDENTITY FULL; ALTER TABLE note DROP CONSTRAINT note_person_fkey"
    );
    let config = "[erasure]\napprove_above = 0\n[tables.person]\non_app_erase = 'enforce'
                  expires_at = \"CASE WHEN age = 40 THEN timestamptz '2001-01-01' END\"\n";
    let copies = rule("mention", "n.body", &["p.email"], "note n JOIN person p ON p.id = n.person");
    let world = World::running(&schema, &format!("{config}{copies}"));
    world.wait_for("SELECT count(*) FROM person", "39");
    world.sql("DELETE FROM person WHERE id = 39");
    world.wait_for("SELECT count(body) FROM note WHERE person >= 39", "0");
}
