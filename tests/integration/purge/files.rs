//! What each level leaves in the data folder.

use super::*;

/// Row 42 of each table has a marker in every kind of place. The first in a range bounds a BRIN index.
const EVERY_KIND: &str = "
    CREATE TABLE person (id int PRIMARY KEY, email text, bio text, essay text, code text, city text);
    ALTER TABLE person ALTER essay SET STORAGE EXTERNAL;
    INSERT INTO person SELECT n, 'zq' || n || 'mail', 'likes zq' || n || 'hobby', repeat('zq' || n || 'essay ', 500),
                              CASE n WHEN 42 THEN 'aazq42code' ELSE 'code' || n END, 'ZQ' || n || 'CITY' FROM generate_series(1, 60) n;
    CREATE INDEX btree ON person (email); CREATE INDEX gin ON person USING gin (to_tsvector('simple', bio));
    CREATE INDEX brin ON person USING brin (code); CREATE INDEX lowered ON person (lower(city));
    CREATE STATISTICS together (mcv) ON id, email FROM person; CREATE STATISTICS reversed ON (reverse(email)) FROM person;

    CREATE TABLE visit (id int PRIMARY KEY, ip text) PARTITION BY RANGE (id); CREATE INDEX ON visit (ip);
    CREATE TABLE early PARTITION OF visit FOR VALUES FROM (0) TO (50); CREATE TABLE late PARTITION OF visit DEFAULT;
    INSERT INTO visit SELECT n, 'zq' || n || 'ip' FROM generate_series(1, 60) n;

    CREATE TABLE lone (id int PRIMARY KEY, v text); CREATE STATISTICS both_columns (mcv) ON id, v FROM lone;
    INSERT INTO lone VALUES (42, 'zq42lone'), (43, 'zq42lone');
    CREATE TABLE sparse (id int PRIMARY KEY, v text); CREATE INDEX partial ON sparse (upper(v)) WHERE id > 1;
    INSERT INTO sparse VALUES (1, 'other'), (42, 'zq42sparse'), (43, 'zq42sparse');
    CREATE TABLE fixed (id int PRIMARY KEY, v text); INSERT INTO fixed SELECT n, 'zq' || n || 'fixed' FROM generate_series(40, 50) n;

    CREATE MATERIALIZED VIEW declared AS SELECT id, email FROM person; CREATE UNIQUE INDEX ON declared (id);";

fn every_kind(more: &str) -> World {
    let world = own_world("", &format!("{EVERY_KIND} {more}"));
    world.each("ANALYZE\nALTER TABLE fixed ALTER v SET STATISTICS 0");
    world.configure(
        "[tables.person]\n[tables.visit]\n[tables.lone]\n[tables.sparse]\n[tables.fixed]\n[views.declared]",
    );
    world
}

fn erase_42(world: &World) -> Value {
    let targets = [
        "person[42]",
        "visit[42].ip",
        "lone[42]",
        "lone[43]",
        "sparse[42]",
        "sparse[43]",
        "fixed[42].v",
    ]
    .map(target);
    world.post("/v1/requests", json!({ "targets": targets, "wait": true }))
}

/// The relations and statistics objects whose statistics quote a marker.
fn quoting(world: &World) -> String {
    world.one(
        "SELECT string_agg(DISTINCT name, ' ') FROM (
             SELECT tablename::text, s::text FROM pg_stats s WHERE schemaname = 'public'
             UNION ALL SELECT statistics_name, s::text FROM pg_stats_ext s UNION ALL SELECT statistics_name, s::text FROM pg_stats_ext_exprs s
         ) shown(name, content) WHERE content ~* 'zq42|24qz'",
    )
}

fn all_holders(world: &World) -> BTreeSet<String> {
    ["zq42", "ZQ42", "24qz"].iter().flat_map(|marker| holders(world, marker)).collect()
}

#[test]
fn vacuum_clears_the_statistics_and_a_rewrite_every_file() {
    let world = every_kind("");
    world.start();
    let request = erase_42(&world);
    let expected = "both_columns declared early fixed gin lone lowered partial person reversed sparse together visit";
    assert_eq!(quoting(&world), expected);
    let before = all_holders(&world);
    for relation in [
        "person",
        "toast of person",
        "btree",
        "gin",
        "brin",
        "lowered",
        "early",
        "early_ip_idx",
        "declared",
        "pg_statistic",
    ] {
        assert!(before.contains(relation), "{relation} is not among {before:?}");
    }

    // The application's lock would keep out any exclusive one.
    let mut reader = world.begin("LOCK person, visit, lone, fixed IN ROW EXCLUSIVE MODE");
    world.ok("purge --level vacuum --wait");
    reader.batch_execute("COMMIT").unwrap();
    assert_eq!(quoting(&world), "NULL");
    assert!(holders(&world, "zq42hobby").contains("gin"));
    assert_eq!(places(&world, &request), EVERYWHERE);
    assert_has(&because(&world, &request, "statistics"), &["pg_stats no longer shows"]);

    world.ok("purge --level rewrite --wait");
    assert_eq!(all_holders(&world), BTreeSet::new());
    assert_eq!(places(&world, &request), "log backups");
    assert_eq!(world.one("SELECT count(email) FROM person"), "59");
    assert_has(&world.ok("purge --level rewrite --wait"), &["No erasure was waiting"]);

    // The order of writes has outlasted the new files.
    assert_eq!(world.metric("p2e2_gaps_total"), 0.0);
    assert_has(&world.ok("verify"), &["Verified: 4 receipts and 7 erasures"]);
}

#[test]
fn a_rewrite_reaches_undeclared_views_and_what_migrations_have_moved() {
    let world = every_kind(
        "CREATE VIEW plain AS TABLE person; CREATE MATERIALIZED VIEW forgotten AS SELECT id, bio FROM plain;
         CREATE MATERIALIZED VIEW second AS TABLE forgotten; CREATE UNIQUE INDEX ON second (id)",
    );
    world.start();
    let request = erase_42(&world);
    world.each("ALTER TABLE visit DETACH PARTITION early\nALTER TABLE fixed RENAME TO renamed\nDROP TABLE lone");

    let vacuum = world.cli("purge --level vacuum --wait");
    assert_eq!(vacuum.code, 1);
    assert_has(&vacuum.out, &["Passed over public.forgotten", "[views.public.forgotten]"]);
    assert_has(
        &because(&world, &request, "statistics"),
        &["public.person may quote them", "public.forgotten"],
    );

    assert_has(
        &world.ok("purge --level rewrite --wait"),
        &["refreshed public.second", "rewrote public.early"],
    );
    assert_eq!((all_holders(&world), quoting(&world)), (BTreeSet::new(), "NULL".into()));
    assert_eq!(places(&world, &request), "log backups");
}

#[test]
fn a_role_that_lacks_a_right_is_told_what_to_run_and_that_is_enough() {
    let mut world = every_kind("");
    world.use_role_that_owns("person, visit, late, lone, sparse, fixed, declared");
    world.start();
    let request = erase_42(&world);
    eventually("it has looked", || {
        because(&world, &request, "log").contains("GRANT EXECUTE ON FUNCTION pg_ls_waldir()")
    });

    let mut cures = Vec::new();
    for _ in 0..3 {
        let purge = world.post("/v1/purges", json!({ "level": "rewrite", "wait": true }));
        let passed_over = purge["passed_over"].as_array().unwrap();
        assert_eq!(places(&world, &request) == "log backups", passed_over.is_empty());
        for passed in passed_over {
            let cure = text(&passed["reason"]).rsplit("run ").next().unwrap();
            let cure = cure.split(", or ").next().unwrap();
            world.sql(cure);
            cures.push(cure.to_owned());
        }
    }
    let expected = match server_version(&world) {
        ..17 => ["ALTER TABLE public.early OWNER TO", "ALTER DATABASE"],
        _ => ["GRANT MAINTAIN ON public.early TO", "GRANT MAINTAIN ON pg_catalog.pg_statistic TO"],
    };
    assert_has(&cures.join("; "), &expected);
    assert_eq!(
        (all_holders(&world), places(&world, &request)),
        (BTreeSet::new(), "log backups".into())
    );
}

#[test]
fn former_parents_and_views_that_read_through_a_function_are_reached_and_empty_views_are_clean() {
    let schema = "
        CREATE TABLE base (email text); CREATE TABLE heir (id int PRIMARY KEY) INHERITS (base);
        CREATE TABLE top (id int PRIMARY KEY, email text) PARTITION BY RANGE (id);
        CREATE TABLE middle PARTITION OF top DEFAULT PARTITION BY RANGE (id); CREATE TABLE leaf PARTITION OF middle DEFAULT;
        INSERT INTO heir (id, email) TABLE person; INSERT INTO top TABLE person;
        CREATE FUNCTION people() RETURNS SETOF person LANGUAGE sql AS 'SELECT * FROM public.person';
        CREATE FUNCTION mails() RETURNS SETOF text BEGIN ATOMIC SELECT email FROM person; END;
        CREATE MATERIALIZED VIEW called AS SELECT * FROM people(); CREATE MATERIALIZED VIEW parsed AS SELECT mails();
        CREATE MATERIALIZED VIEW empty AS TABLE person WITH NO DATA; ANALYZE";
    let world = own_world("", &format!("{PEOPLE} {schema}"));
    world.configure("[tables.person]\n[tables.heir]\n[tables.top]").start();
    let requests = ["person[42]", "heir[42]", "top[42]"].map(|row| world.erase(row));
    world.each("ALTER TABLE heir NO INHERIT base\nALTER TABLE top DETACH PARTITION middle\nALTER TABLE middle DETACH PARTITION leaf");

    world.ok("purge --level rewrite --wait");
    assert_eq!(holders(&world, "zq42mail"), BTreeSet::new());
    assert_eq!(world.one("SELECT count(*) FROM pg_stats s WHERE s::text LIKE '%zq42mail%'"), "0");
    assert_eq!(requests.map(|request| places(&world, &request)), ["log backups"; 3]);
}

#[test]
fn a_table_that_takes_the_name_while_the_purge_waits_is_left_alone() {
    let world = own_world("", &format!("{PEOPLE} {LARGE}"));
    world.configure(AT_MOST_1_MB).start();
    let mut reader = world.connect();
    reader.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1").unwrap();
    world.erase("person[42]");
    let purge = begin_purge(&world, "rewrite");
    wait_until_it_names(&world, &purge, "the snapshot of session");
    let file = world.one("SELECT pg_relation_filenode('large')");
    world.sql("ALTER TABLE person RENAME TO former; ALTER TABLE large RENAME TO person");
    reader.batch_execute("COMMIT").unwrap();

    wait_until_done(&world, &purge);
    assert_eq!(world.one("SELECT pg_relation_filenode('person')"), file);
    assert_eq!(holders(&world, "zq42mail"), BTreeSet::new());
}

#[test]
fn a_table_that_is_too_large_is_passed_over_and_holds_up_no_other_request() {
    let world = own_world("", &format!("{PEOPLE} {LARGE}"));
    world.configure(&format!("{AT_MOST_1_MB}\nlevel = 'rewrite'")).start();
    assert_has(&world.ok("check"), &["a purge would pass over public.large: it has"]);
    let (small, large) = (world.erase("person[42]"), world.erase("large[42]"));

    let purge = world.cli("purge --wait");
    assert_eq!(purge.code, 1);
    assert_has(
        &purge.out,
        &[
            "partial",
            "Passed over public.large",
            "max_rewrite_mb is 1",
            "CREATE EXTENSION pg_repack",
        ],
    );
    assert_eq!(places(&world, &small), "log backups");
    assert_eq!(places(&world, &large), "table indexes log backups");
    assert_has(&because(&world, &large, "table"), &["have been vacuumed", "max_rewrite_mb"]);
    assert!(world.metric("p2e2_oldest_unpurged_seconds") > 0.0);
}

/// The 64-bit fingerprint cannot be known from outside, but the key that it is stored under can.
#[test]
fn what_is_past_remember_erased_leaves_the_state_folder() {
    let schema = "CREATE TABLE note (id text PRIMARY KEY, v text); INSERT INTO note VALUES ('zqfirst', 'x'), ('other', 'x'), ('ysecond', 'x')";
    let world = own_world("", schema);
    let is_in_state = |marker: &str| {
        let mut grep = Command::new("grep");
        grep.args(["-rqaF", marker]).arg(world.path("p2e2-state")).status().unwrap().success()
    };
    world.configure("[state]\nremember_erased = '1s'\n[tables.note]").start();
    eventually("the index is on disk", || is_in_state("zqfirst"));
    steps(&world.erase("note[zqfirst]"));
    eventually("it has gone unasked", || {
        world.read("log").contains("rewrote the index's files") && !is_in_state("zqfirst")
    });

    // A kill between the two renames loses nothing.
    world.restart_with("[state]\nremember_erased = '0s'\n[tables.note]");
    world.arm("between-migration-renames", "abort");
    steps(&world.erase("note[ysecond]"));
    let purge = begin_purge(&world, "vacuum");
    world.wait_until_hit("between-migration-renames");
    world.kill();
    world.start();
    wait_until_done(&world, &purge);
    assert!(!is_in_state("ysecond") && is_in_state("other"));
    assert_eq!(world.metric("p2e2_gaps_total"), 0.0);
}
