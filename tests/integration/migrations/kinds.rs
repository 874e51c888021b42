//! One test for each kind of migration.

use super::*;

const WIDER: &str = "other text, id bigint PRIMARY KEY, v text";
const RETIRE: &str = "ALTER TABLE original RENAME TO retired";

/// Original 1 is asked for after the migration, 2 is held, and a request for 3 waits.
fn assert_nothing_is_forgotten(migrate: impl Fn(&World), older_copy: &str) {
    let world = World::running(COPIES, &config());
    (1..=3).for_each(|id| world.write_person(id));
    world.place_hold("original[2].v");
    let waiting = world.file_for_later("original[3].v");
    let before = world.expiries();
    assert_eq!(before.len(), 3);

    migrate(&world);
    assert_eq!(world.expiries(), before);
    steps(&world.erase("original[1].v"));
    assert_eq!(world.copies_of(1), format!("{older_copy} NULL"));
    assert_blocked(&world.plan("original[2].v"), &["legal hold"]);
    steps(&world.hurry(&waiting));
    assert_eq!(
        world.one("SELECT v, (SELECT v FROM copy WHERE id = 3) FROM original WHERE id = 3"),
        "NULL|NULL"
    );
}

fn assert_exact_after(lines: &str) {
    let migrate = |world: &World| {
        for line in lines.lines() {
            world.sql(line);
            world.expiries();
        }
    };
    assert_nothing_is_forgotten(migrate, "older");
}

fn in_one_transaction(sql: &str) -> String {
    sql.replace('\n', " ")
}

#[test]
fn a_table_that_takes_the_name_inherits_whether_the_old_one_goes_or_stays() {
    assert_exact_after(&in_one_transaction(&table_swap(WIDER, "DROP TABLE original")));
    assert_exact_after(&in_one_transaction(&table_swap(WIDER, RETIRE)));
}

#[test]
fn it_inherits_the_writes_that_the_daemon_was_down_for() {
    let world = World::running(COPIES, &config());
    world.stop();
    world.write_person(1);
    let written = Timestamp::now();
    world.sql(&table_swap(WIDER, "DROP TABLE original"));
    world.start();
    assert!(world.expiries()[&1] <= written + jiff::SignedDuration::from_hours(24));
    steps(&world.erase("original[1].v"));
    assert_eq!(world.copies_of(1), "older NULL");
}

#[test]
fn it_inherits_when_the_name_was_free_for_a_while() {
    let migrate = |world: &World| {
        world.sql("CREATE TABLE twin (LIKE original INCLUDING ALL); INSERT INTO twin TABLE original; DROP TABLE original");
        eventually("it is missed", || world.get("/v1/status")["problems"] != json!([]));
        world.sql("ALTER TABLE twin RENAME TO original");
        eventually("it is back", || world.get("/v1/status")["problems"] == json!([]));
    };
    assert_nothing_is_forgotten(migrate, "older");
}

#[test]
fn a_column_that_takes_the_name_inherits_whether_the_old_one_goes_or_stays() {
    assert_exact_after(&column_swap("varchar(80)", "ALTER TABLE original DROP v"));
    assert_exact_after(&column_swap("varchar(80)", "ALTER TABLE original RENAME v TO retired"));
}

#[test]
fn values_that_a_swap_has_changed_get_wide_stamps() {
    let swap = column_swap("text", "ALTER TABLE original DROP v").replace("= v", "= upper(v)");
    assert_nothing_is_forgotten(|world| world.each(&swap), "NULL");
}

#[test]
fn a_key_that_prints_differently_keeps_its_hold_request_and_expiry() {
    assert_nothing_is_forgotten(
        |world| drop(world.sql("ALTER TABLE original ALTER id TYPE numeric(9, 2)")),
        "NULL",
    );
}

#[test]
fn rows_that_are_taken_out_and_put_back_in_one_transaction_are_updated() {
    let park = "CREATE TEMP TABLE parked ON COMMIT DROP AS TABLE original";
    for removal in ["DELETE FROM original", "TRUNCATE original"] {
        assert_exact_after(&format!(
            "{park}; {removal}; INSERT INTO original TABLE parked ORDER BY id DESC"
        ));
    }
}

#[test]
fn so_are_those_whose_deletes_have_been_published_by_then() {
    let schema = format!("{COPIES}; CREATE TABLE filler (id text PRIMARY KEY)");
    let world = World::running(&schema, &format!("[tables.filler]\n{}", copies_rule()));
    world.write_person(1);
    world.sql("INSERT INTO original SELECT n * 32, 'x', 'x' FROM generate_series(1, 2000) n");
    world.sql(
        "CREATE TEMP TABLE parked AS TABLE original; DELETE FROM original;
         INSERT INTO filler SELECT repeat(md5(n::text), 12) FROM generate_series(1, 25000) n;
         INSERT INTO original TABLE parked",
    );
    steps(&world.erase("original[1].v"));
    assert_eq!(world.copies_of(1), "older NULL");
}

#[test]
fn a_hold_or_request_whose_row_went_unseen_is_lost_and_blocks() {
    let world = World::running(COPIES, &config());
    (1..=4).for_each(|id| world.write_person(id));
    let lost = world.place_hold("original[1]");
    world.place_hold("original[2]");
    let waiting = world.file_for_later("original[3].v");
    world.each("DELETE FROM original WHERE id = 2\nALTER TABLE original ALTER id TYPE bigint USING id + 100");

    assert_blocked(&world.plan("original[104].v"), &[&lost, "is lost"]);
    assert_blocked(&world.hurry(&waiting), &["public.original[3] is lost"]);
    assert_eq!(world.ok("hold list").matches("(lost)").count(), 1);
    eventually("status says so", || {
        let status = world.cli("status").out;
        status.contains(&format!("hold {lost} is lost")) && status.contains(&waiting)
    });

    world.place_hold("original[101]");
    steps(&world.erase("original[104].v"));
    assert_blocked(&world.plan("original[101].v"), &["legal hold"]);
}

#[test]
fn a_type_whose_operators_are_off_the_search_path_is_compared_as_the_application_does() {
    let schema = "CREATE SCHEMA extensions; CREATE EXTENSION citext SCHEMA extensions;
        CREATE TABLE original (id extensions.citext PRIMARY KEY, v text);
        CREATE TABLE copy (id int PRIMARY KEY, of extensions.citext, v text);
        CREATE TABLE letter (id int PRIMARY KEY, of extensions.citext REFERENCES original ON DELETE CASCADE)";
    let world = World::running(schema, &format!("[tables.letter]\n{}", copies_rule()));
    world.sql("INSERT INTO original VALUES ('ann', 'x'); INSERT INTO copy VALUES (1, 'ANN', 'x'); INSERT INTO letter VALUES (1, 'Ann')");
    let request = world.one("SELECT p2e2.erase_row('original', ARRAY['aNN'])");
    assert_eq!(
        steps(&world.outcome(&request)),
        ["delete_row letter[1]", "delete_row original[ann]", "null copy[1].v"]
    );

    world.stop();
    world.sql("GRANT CREATE ON SCHEMA extensions TO PUBLIC");
    assert_has(&world.cli("check").err, &["lies in the schema extensions", "search_path"]);
}
