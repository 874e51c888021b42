//! `on_app_erase = "enforce"`.

use crate::support::dump::Dump;
use crate::support::oracle::{self, Group};
use crate::support::*;

const SETTLED: &str = "SELECT count(*) FILTER (WHERE state = 'done'), count(*) FROM p2e2.requests WHERE source = 'application'";

fn enforcing_posts() -> World {
    social("ALTER TABLE posts REPLICA IDENTITY FULL;", "[tables.posts]\non_app_erase = 'enforce'")
}

#[test]
fn a_delete_leaves_the_same_cells_as_erasing_the_row() {
    let (enforced, asked) = (enforcing_posts(), enforcing_posts());
    enforced.sql("DELETE FROM posts WHERE id = 4");
    assert_eq!(steps(&asked.erase("posts[4]")).len(), 4);
    enforced.wait_for(SETTLED, "1|1");
    assert!(Dump::of(&enforced).changes_since(&Dump::of(&asked), &[]).is_empty());
    assert!(!enforced.one("SELECT to_json(r.*) FROM p2e2.requests r").contains("NY"));
    // The daemon's own erasure has been through the stream by now, and set nothing off.
    asked.plan("posts[1]");
    assert_eq!(asked.one(SETTLED), "0|0");
}

#[test]
fn on_random_histories_too_and_for_set_null_and_several_rows_at_once() {
    let schema = format!(
        "{} ALTER TABLE item REPLICA IDENTITY FULL; CREATE TABLE gone (id int)",
        oracle::SCHEMA
    );
    let worlds = [(); 2].map(|()| {
        World::running(&schema, &oracle::config().replace("k.erase = 'keep'", "k.cost = 7"))
    });
    for seed in 1..=30 {
        worlds.iter().for_each(|world| {
            drop(Group::write(world, seed, &mut fastrand::Rng::with_seed(seed.into())))
        });
    }
    let [enforced, asked] = &worlds;
    enforced.plan("box[1]");
    enforced.restart_with(&format!(
        "[tables.item]\non_app_erase = 'enforce'\n{}",
        oracle::config().replace("k.erase = 'keep'", "k.cost = 7")
    ));
    let mut removals = 0;
    for group in 1..=30 {
        let filter =
            format!("box = {group} AND {}", ["id % 2 = 0", "true", "b IS NOT NULL"][group % 3]);
        let (statement, column) = if group % 3 == 2 {
            ("UPDATE item SET b = NULL", ".b")
        } else {
            ("DELETE FROM item", "")
        };
        let targets: Vec<_> = enforced
            .sql(&format!("{statement} WHERE {filter} RETURNING id"))
            .iter()
            .map(|id| target(&format!("item[{id}]{column}")))
            .collect();
        if !targets.is_empty() {
            removals += 1;
            steps(
                &asked
                    .post("/v1/requests", serde_json::json!({ "targets": targets, "wait": true })),
            );
        }
    }
    enforced.wait_for(SETTLED, &format!("{removals}|{removals}"));
    assert_eq!(Dump::of(enforced).changes_since(&Dump::of(asked), &[]), [].into());
}

#[test]
fn it_works_for_deletes_made_while_down_and_through_a_crash_at_any_point() {
    for failpoint in
        ["before-removals-filed", "after-removals-filed", "after-write", "after-commit"]
    {
        let world = enforcing_posts();
        world.stop();
        world.sql("DELETE FROM posts WHERE id = 4");
        world.arm(failpoint, "abort");
        world.spawn();
        world.wait_until_hit(failpoint);
        world.kill();
        world.start();
        world.wait_for(SETTLED, "1|1");
        assert_eq!(world.one("SELECT last_location, total_likes FROM person JOIN statistics ON person = id WHERE id = 101"), "NULL|60", "{failpoint}");
    }
}

#[test]
fn owned_rows_follow_but_not_those_of_a_row_that_is_put_back() {
    let schema = "CREATE SCHEMA s; CREATE TABLE s.who (id int PRIMARY KEY, city text); ALTER TABLE s.who REPLICA IDENTITY FULL;
                  CREATE TABLE doc (id int PRIMARY KEY, who int); CREATE TABLE copy (id int PRIMARY KEY, city text);
                  INSERT INTO s.who VALUES (1, 'x'), (2, 'x'); INSERT INTO doc VALUES (1, 1), (2, 2); INSERT INTO copy VALUES (1, 'x'), (2, 'x')";
    let tables = "[tables.'s.who']\non_app_erase = 'enforce'\n[tables.doc]\nowned_by = [{ columns = ['who'], table = 's.who' }]";
    let world = World::running(
        schema,
        &format!(
            "{tables}{}",
            rule("copy", "c.city", &["who.city"], "copy c JOIN s.who USING (id)")
        ),
    );
    world.sql("DELETE FROM s.who; INSERT INTO s.who VALUES (2, 'x')");
    world.wait_for(SETTLED, "1|1");
    assert_eq!(
        (world.one("TABLE doc"), world.sql("SELECT * FROM copy ORDER BY id")),
        ("2|2".into(), vec!["1|NULL".to_owned(), "2|x".to_owned()])
    );
}
