//! Named tokens and their roles.

use std::collections::BTreeSet;

use super::*;

const ROLES: [&str; 5] = ["read", "request", "approve", "hold", "admin"];

/// Each route, with the roles besides `admin` that open it.
const ROUTES: &str = "
    POST /v1/plans read request
    POST /v1/traces request
    POST /v1/targets request
    POST /v1/requests request
    GET /v1/requests read approve
    GET /v1/requests/{id} read request approve
    DELETE /v1/requests/{id} request approve
    POST /v1/requests/{id}/retry request
    POST /v1/requests/{id}/approve approve
    POST /v1/holds hold
    GET /v1/holds read hold
    DELETE /v1/holds/{id} hold
    POST /v1/purges
    GET /v1/purges read
    GET /v1/purges/{id} read
    DELETE /v1/purges/{id}
    GET /v1/status read request approve hold
    GET /v1/me read request approve hold
    GET /v1/schema read request approve hold
    POST /v1/reload
    DELETE /v1/members/{name}
    GET /v1/history read
    GET /v1/schedule read
    GET /v1/expired read
    GET /v1/events read
    GET /v1/receipts read
    POST /v1/receipts/prune
    GET /v1/verification read
    POST /v1/verification
    POST /v1/verification/judgements
    POST /v1/backup";

#[test]
fn every_route_opens_to_its_roles_and_to_no_other() {
    let tokens = ROLES.map(|role| named(role, &[role])).concat();
    let world =
        World::running(PEOPLE, &format!("read_token = 'old-secret'\n{tokens}[tables.person]"));
    let mut tried = BTreeSet::new();
    for line in ROUTES.trim().lines() {
        let words = Vec::from_iter(line.split_whitespace());
        let (method, route, open_to) = (words[0], words[1], &words[2..]);
        let path =
            route.replace("{id}", "00000000-0000-4000-8000-000000000000").replace("{name}", "x");
        let status = |name| call_as(&world, name, method, &path, Value::Null).0;
        for role in ROLES {
            let answered = status(role);
            let is_open = role == "admin" || open_to.contains(&role);
            let expected: &[u16] = if is_open { &[200, 400, 404] } else { &[403] };
            assert!(expected.contains(&answered), "{role}: {answered} for {line}");
        }
        assert_eq!(status("old"), status("read"), "{line}");
        assert_eq!(status("nobody"), 401, "{line}");
        tried.insert((method.to_lowercase(), route));
    }

    let mut served = BTreeSet::new();
    for definition in include_str!("../../../src/http/mod.rs").split(".route(").skip(1) {
        let route = definition.split('"').nth(1).unwrap();
        let methods = ["get", "post", "delete"]
            .into_iter()
            .filter(|it| definition.contains(&format!("{it}(")));
        served
            .extend(methods.filter(|_| route.starts_with("/v1")).map(|it| (it.to_owned(), route)));
    }
    assert_eq!(tried, served);
}

#[test]
fn receipts_and_holds_name_who_signed_in_whatever_the_caller_claims() {
    let tokens = named("ann", &["request"]) + &named("lee", &["hold"]) + &named("kim", &["hold"]);
    let world = World::running(PEOPLE, &format!("{tokens}[tables.person]"));
    for (row, wait) in [("person[1]", true), ("person[2]", false)] {
        let body = json!({ "targets": [target(row)], "requested_by": "bob", "wait": wait });
        let id = call_as(&world, "ann", "POST", "/v1/requests", body).1["id"].take();
        world.outcome(text(&id));
        let receipt = receipt_of(&world, text(&id));
        assert_eq!([&receipt["requested_by"], &receipt["signed_in_as"]], ["bob", "ann"]);
    }

    world.ok("--token lee-secret hold add person --key 3 --reason audit");
    let id = world.one("SELECT id FROM p2e2.holds");
    assert_has(
        &world.cli(&format!("--token ann-secret hold release {id}")).err,
        &["needs the role hold"],
    );
    world.ok(&format!("--token kim-secret hold release {id}"));
    let hold = &world.get("/v1/holds?all=true")["holds"][0];
    assert_eq!([&hold["signed_in_as"], &hold["released_by"]], ["lee", "kim"]);
    assert!(!world.read("log").contains("-secret"));
}

#[test]
fn tokens_that_could_be_mistaken_for_each_other_are_refused() {
    let world = World::new(PEOPLE);
    let ann = named("ann", &["read"]);
    for (tokens, why) in [
        (ann.clone() + &named("Ann", &["read"]), "is taken"),
        (ann.clone() + &ann.replace("'ann'", "'bob'"), "the same token"),
        (named("ann", &["erase"]), "approve"),
        (named("ann", &[]), "a name, a token and roles"),
    ] {
        let checked = world.configure(&format!("{tokens}[tables.person]")).cli("check");
        let said = checked.out + &checked.err;
        assert_eq!((checked.code, said.contains("-secret")), (2, false));
        assert_has(&said, &[why]);
    }
}

#[test]
fn requests_are_found_by_the_table_and_key_of_a_target_or_a_step() {
    let more = "INSERT INTO note (id, person) SELECT -n, 9 FROM generate_series(1, 1100) n;
                CREATE TABLE visit (id int PRIMARY KEY, at timestamptz); INSERT INTO visit SELECT n, '2001-01-01' FROM generate_series(1, 30) n";
    let world = World::running(
        &format!("{PEOPLE} {more}"),
        "[tables.person]\n[tables.visit]\nexpires_at = 'at'",
    );
    world.wait_for("SELECT count(*) FROM visit", "0");
    let round = world.one("SELECT id FROM p2e2.requests");
    let [small, large] =
        ["person[1]", "person[9]"].map(|row| text(&world.erase(row)["id"]).to_owned());
    let found = |query: &str| {
        let page = world.get(&format!("/v1/requests?brief=true&{query}"));
        Vec::from_iter(
            page["requests"].as_array().unwrap().iter().map(|it| text(&it["id"]).to_owned()),
        )
    };
    assert_eq!(found("table=person"), [&*large, &*small]);
    assert_eq!(found("table=note&key=1"), [&*small]);
    assert_eq!(found("table=note&key=-1100"), [&*large]);
    assert_eq!(found("table=visit&key=30"), [&*round]);
    assert_eq!(found("key=9"), [&*large, &*round]);
    assert_eq!(found("table=person&key=%22%27"), [""; 0]);
    assert_eq!(found("table=Person&key=01"), [&*small]);
    assert_has(&world.cli("requests list --table persons").err, &["not in the configuration"]);

    world.sql("ALTER TABLE person RENAME TO people");
    world.configure("[tables.people]").ok("reload");
    assert_eq!([found("table=people&key=1"), found("table=person&key=1")], [[&*small]; 2]);
}
