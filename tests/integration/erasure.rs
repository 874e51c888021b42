//! The main job: cells, rules, stamps and rebuilds.

use serde_json::json;

use crate::support::dump::erase_exactly;
use crate::support::*;

#[test]
fn a_plan_prints_as_a_tree_and_counts_the_older_cells() {
    let world = social("", "");
    assert_eq!(
        world.ok("plan posts --key 4 --column location").lines().take(5).collect::<Vec<_>>(),
        [
            "Plan (3 steps, cost 3, the cheapest, by hypergraph)",
            "  null public.posts[4].location  (asked for; 1 older left alone)",
            "  └─ null public.person[101].last_location  (last-location-from-post)",
            "     └─ rebuild public.person[101].travelling  (travelling)",
            "1 dependent cell is older, and so left alone.",
        ]
    );
}

#[test]
fn a_step_names_the_rule_and_the_cell_that_caused_it() {
    let world = social("", "");
    let because = json!({ "rule": "last-location-from-post", "table": "public.posts", "key": ["4"], "column": "location" });
    assert_eq!(world.plan("posts[4].location")["steps"][1]["because"], because);
}

#[test]
fn the_running_example_gives_the_results_that_its_history_states() {
    let world = social("", "");
    let location = erase_exactly(&world, "posts[4].location", &[]);
    assert_eq!(
        location,
        [
            "null person[101].last_location",
            "null posts[4].location",
            "rebuild person[101].travelling"
        ]
    );
    assert_eq!(
        erase_exactly(&world, "posts[4].likes", &[]),
        ["null posts[4].likes", "rebuild statistics[101].total_likes"]
    );
    assert_eq!(world.one("SELECT travelling, total_likes FROM person JOIN statistics ON person = id WHERE id = 101"), "NULL|60");
    assert_eq!(
        world.one("SELECT string_agg(kind, ' ' ORDER BY seq) FROM p2e2.events"),
        "erased erased rebuilt erased rebuilt"
    );
}

#[test]
fn erasing_a_cell_again_takes_no_steps() {
    let world = social("", "");
    steps(&world.erase("posts[4].likes"));
    assert!(steps(&world.erase("posts[4].likes")).is_empty());
}

#[test]
fn a_row_that_does_not_exist_is_not_found() {
    let world = social("", "");
    assert_eq!(world.erase("posts[9].likes")["state"], "not_found");
}

#[test]
fn the_demo_runs_anywhere() {
    let output = World::new("").ok("demo").split_whitespace().collect::<Vec<_>>().join(" ");
    assert_has(
        &output,
        &["last_location NY NULL NULL", "device 1: location NY NY NY", "total_likes 65 65 60"],
    );
}

#[test]
fn a_city_written_after_the_area_code_goes_with_it_and_one_written_before_stays() {
    let schema = "CREATE TABLE r (name text PRIMARY KEY, city text, area_code int)";
    let world = World::running(
        schema,
        &(rule("irvine", "area_code", &["city"], "r")
            + "where = \"city = 'Irvine' -- 714 or 949\""),
    );
    world.each(
        "INSERT INTO r (name) VALUES ('Alice'), ('Bob')
         UPDATE r SET city = 'Irvine' WHERE name = 'Bob'
         UPDATE r SET area_code = 949
         UPDATE r SET name = name, city = 'Irvine', area_code = 949",
    );
    assert_eq!(
        steps(&world.erase("r[Alice].area_code")),
        ["null r[Alice].area_code", "null r[Alice].city"]
    );
    let regardless = world
        .post("/v1/plans", json!({ "targets": [target("r[Bob].area_code")], "ignore_age": true }));
    assert_eq!(steps(&regardless), ["null r[Bob].area_code", "null r[Bob].city"]);
    assert_eq!(steps(&world.erase("r[Bob].area_code")), ["null r[Bob].area_code"]);
}

#[test]
fn rules_may_use_subqueries_lateral_and_outer_joins() {
    let schema = "CREATE TABLE u (org int, id int, city text, PRIMARY KEY (org, id));
                  CREATE TABLE visit (id int PRIMARY KEY, org int, who int, city text)";
    let from = "u LEFT JOIN LATERAL (SELECT id AS number, city FROM visit WHERE (org, who) = (u.org, u.id) ORDER BY id DESC LIMIT 1) last ON true";
    let world = World::running(schema, &rule("last", "u.city", &["last.city"], from));
    world.each("INSERT INTO u VALUES (1, 1, 'a'), (1, 2, 'a'), (2, 1, 'a'); INSERT INTO visit VALUES (1, 1, 1, 'a'), (2, 1, 1, 'a')");
    assert_eq!(steps(&world.plan("u[1, 1].city")), ["null u[1, 1].city", "null visit[2].city"]);
    assert_eq!(steps(&world.plan("u[1, 2].city")), ["null u[1, 2].city"]);
    assert_eq!(steps(&world.plan("visit[1].city")), ["null visit[1].city"]);
}

#[test]
fn a_kept_cell_blocks_and_the_reason_gives_the_chain() {
    let config = format!(
        "[tables.pair.columns.other]\nerase = 'keep'{}{}",
        pair_rule(),
        rule("onward", "p.b", &["p.other"], "pair p")
    );
    let world =
        World::running(&format!("{PAIR} INSERT INTO pair VALUES (1, 'x', 'x', 'x')"), &config);
    assert_blocked(
        &world.erase("pair[1].a"),
        &["rule copy by public.pair[1].b", "rule onward by public.pair[1].other, which is kept"],
    );
    assert_blocked(&world.erase("pair[1].other"), &["is kept"]);
    assert_eq!(world.cli("erase pair --key 1 --column a --wait").code, 1);
    assert_eq!(world.one("SELECT * FROM pair"), "1|x|x|x");
    assert_eq!(world.one("SELECT DISTINCT kind FROM p2e2.events"), "blocked");
}

#[test]
fn a_plan_past_max_cells_is_blocked() {
    let world = World::running(
        &format!("{PAIR} INSERT INTO pair VALUES (1, 'x', 'x')"),
        &format!("[erasure]\nmax_cells = 1{}", pair_rule()),
    );
    assert_blocked(&world.plan("pair[1].a"), &["2 cells", "max_cells is 1"]);
    assert_blocked(&world.erase("pair[1].a"), &["max_cells"]);
}

#[test]
fn stamps_survive_restarts_reconnections_key_changes_and_writes_made_meanwhile() {
    let world = World::running(PAIR, &pair_rule());
    world.each("INSERT INTO pair VALUES (1, NULL, 'x'), (2, 'x', NULL)");
    world.stop();
    world.each("UPDATE pair SET a = 'x', b = 'x'");
    world.start();
    world.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'p2e2' AND datname = current_database()");
    world.each("UPDATE pair SET id = id + 100");
    let ids = world.sql("SELECT p2e2.erase('pair', ARRAY[id::text], 'a') FROM pair ORDER BY id");
    world.wait_for("SELECT count(*) FROM p2e2.requests WHERE state = 'done'", "2");
    assert_eq!(steps(&world.outcome(&ids[0])), ["null pair[101].a"]);
    assert_eq!(steps(&world.outcome(&ids[1])), ["null pair[102].a", "null pair[102].b"]);
    assert_eq!(world.metric("p2e2_gaps_total"), 0.0);
}

#[test]
fn a_row_inserted_again_after_a_delete_or_truncate_starts_afresh() {
    let world = World::running(PAIR, &pair_rule());
    for removal in ["DELETE FROM pair", "TRUNCATE pair"] {
        world.each(&format!("TRUNCATE pair\nINSERT INTO pair VALUES (1, NULL, 'x')\nUPDATE pair SET a = 'x'\n{removal}\nINSERT INTO pair VALUES (1, 'x', 'x')"));
        assert_eq!(steps(&world.plan("pair[1].a")).len(), 2, "{removal}");
    }
}

#[test]
fn the_first_load_is_safe_to_interrupt_while_the_application_writes() {
    let world = World::new(&format!(
        "{PAIR} INSERT INTO pair SELECT n, 'x', 'x' FROM generate_series(1, 10000) n"
    ));
    world.configure(&pair_rule()).arm("during-snapshot", "abort");
    world.spawn();
    world.wait_until_hit("during-snapshot");
    world.kill();
    world.arm("during-snapshot", "pause");
    world.spawn();
    world.wait_until_hit("during-snapshot");
    assert_eq!(world.call("GET", "/readyz", json!(null)).0, 503);
    world.each("UPDATE pair SET a = 'y' WHERE id IN (1, 9999)");
    world.resume("during-snapshot");
    world.wait_until_ready();
    assert_eq!(
        [1, 9999, 9998].map(|id| steps(&world.plan(&format!("pair[{id}].a"))).len()),
        [1, 1, 2]
    );
}

#[test]
fn derived_cells_are_rebuilt_in_order_and_one_without_compute_is_cleared() {
    let schema = "CREATE TABLE t (id int PRIMARY KEY, z_sum int, x int, y int, a_double int, label text); INSERT INTO t VALUES (1, 3, 1, 2, 6, 'six')";
    let config = [
        "[tables.t.columns]\na_double.derived.compute = 't.z_sum * 2'\nz_sum.derived.compute = 'SELECT coalesce(x, 0) + y;'\nlabel.derived = {}".to_owned(),
        rule("label", "label", &["a_double"], "t"),
        rule("double", "a_double", &["z_sum"], "t"),
        rule("sum", "z_sum", &["x", "y"], "t"),
    ];
    let world = World::running(schema, &config.concat());
    assert_eq!(erase_exactly(&world, "t[1].x", &[]).len(), 4);
    assert_eq!(world.one("SELECT * FROM t"), "1|2|NULL|2|4|NULL");
    assert_eq!(
        world.sql("SELECT kind, payload->>'column' FROM p2e2.events ORDER BY seq"),
        ["erased|x", "rebuilt|z_sum", "rebuilt|a_double", "rebuild_needed|label"]
    );
}

#[test]
fn a_rebuild_that_gives_the_same_value_is_stamped_too() {
    let schema = "CREATE TABLE t (id int PRIMARY KEY, x int, y int, top int); INSERT INTO t VALUES (1, 1, NULL, 5)";
    let world = World::running(
        schema,
        &format!(
            "[tables.t.columns.top.derived]\ncompute = '5'{}",
            rule("top", "top", &["x", "y"], "t")
        ),
    );
    world.each("UPDATE t SET y = 2");
    assert_eq!(steps(&world.plan("t[1].y")), ["null t[1].y"]);
    assert_eq!(steps(&world.erase("t[1].x")), ["null t[1].x", "rebuild t[1].top"]);
    assert_eq!(steps(&world.plan("t[1].y")), ["null t[1].y", "rebuild t[1].top"]);
}

#[test]
fn a_locked_row_delays_only_its_own_request() {
    let world = World::running(
        &format!("{PAIR} INSERT INTO pair VALUES (1, 'x', NULL), (2, 'x', 'x')"),
        &pair_rule(),
    );
    let mut application = world.connect();
    application.batch_execute("BEGIN; UPDATE pair SET b = 'copied' WHERE id = 1").unwrap();
    let ids = world.sql("SELECT p2e2.erase('pair', ARRAY[id::text], 'a') FROM pair ORDER BY id");
    assert_eq!(steps(&world.outcome(&ids[1])).len(), 2);
    assert_has(
        text(&world.get(&format!("/v1/requests/{}", ids[0]))["reason"]),
        &["waiting to try again", "has locked rows such as public.pair[1]"],
    );
    application.batch_execute("COMMIT").unwrap();
    assert_eq!(steps(&world.outcome(&ids[0])), ["null pair[1].a", "null pair[1].b"]);
}

#[test]
fn a_write_between_planning_and_locking_is_planned_for() {
    let world = World::running(PAIR, &pair_rule());
    for (id, write, expected) in [(1, "b = 'copy'", 2), (2, "a = 'newer'", 1)] {
        world.each(&format!(
            "INSERT INTO pair VALUES ({id}, NULL, 'old')\nUPDATE pair SET a = 'x' WHERE id = {id}"
        ));
        world.arm("after-plan", "pause");
        let request = world.file(&format!("pair[{id}].a"));
        world.wait_until_hit("after-plan");
        world.sql(&format!("UPDATE pair SET {write} WHERE id = {id}"));
        world.resume("after-plan");
        assert_eq!(steps(&world.outcome(&request)).len(), expected, "{write}");
    }
}

#[test]
fn a_confirmed_plan_runs_only_while_it_is_unchanged() {
    let world =
        World::running(&format!("{PAIR} INSERT INTO pair VALUES (1, 'x', NULL)"), &pair_rule());
    let confirm = |plan: &serde_json::Value, key: Option<&str>| {
        world.post(
            "/v1/requests",
            json!({ "targets": plan["targets"], "plan_digest": plan["digest"], "idempotency_key": key, "wait": true }),
        )
    };
    let outdated = world.plan("pair[1].a");
    world.each("UPDATE pair SET b = 'x'");
    assert_blocked(&confirm(&outdated, None), &["no longer the one that was confirmed"]);
    assert_blocked(&confirm(&outdated, Some("first")), &["a new idempotency key"]);
    assert_eq!(steps(&confirm(&world.plan("pair[1].a"), Some("second"))).len(), 2);
}

#[test]
fn a_row_that_joins_several_others_is_followed_to_all_of_them() {
    let schema = "CREATE TABLE home (id int PRIMARY KEY, street int, v text);
                  CREATE TABLE letter (id int PRIMARY KEY, home int, former_home int, street int, v text);
                  INSERT INTO home VALUES (1, 7, 'x'), (2, 7, 'x'); INSERT INTO letter VALUES (1, 1, 2, 7, 'x');";
    let world = World::running(schema, "[tables.home]\n[tables.letter]");
    let one_home = ["null home[1].v", "null letter[1].v"];
    let both_homes = ["null home[1].v", "null home[2].v", "null letter[1].v"];
    for (condition, expected) in [
        ("l.home = h.id", &one_home[..]),
        ("l.street = h.street", &both_homes),
        ("l.id = l.home", &both_homes),
        ("l.home = h.id AND l.id > 0 OR l.former_home = h.id", &both_homes),
    ] {
        let from = format!("home h JOIN letter l ON {condition}");
        world.restart_with(&rule("address", "l.v", &["h.v"], &from));
        let mut found = steps(&world.plan("home[1].v"));
        found.sort();
        assert_eq!(found, expected, "{condition}");
    }
}
