//! Getting started and leaving: mistakes, privileges, TLS, `check`, `init` and `teardown`.

use crate::support::*;

#[test]
fn mistakes_stop_check_and_run_with_file_line_and_cure() {
    let world = World::new(&format!(
        "{PAIR} CREATE TABLE keyless (v text); CREATE TABLE strict (id int PRIMARY KEY, name varchar(3) NOT NULL);
         CREATE VIEW seen AS SELECT * FROM pair; CREATE TABLE deferred (id int PRIMARY KEY DEFERRABLE);
         CREATE TABLE shifting (LIKE deferred INCLUDING ALL); ALTER TABLE shifting REPLICA IDENTITY FULL"
    ));
    let derived = "[tables.pair.columns]\na.derived = {}\n";
    for (config, expected) in [
        (
            "[tables.piar]".to_owned(),
            "p2e2.toml:6: the database has no table or view called piar; did you mean pair?",
        ),
        (
            "\n[tables.pair.columns.othr]".into(),
            ":7: public.pair has no column othr; did you mean other?",
        ),
        ("[tables.keyless]".into(), "would make the application's updates fail"),
        ("[tables.deferred]".into(), "has no replica identity"),
        ("[tables.shifting]".into(), "is deferrable"),
        ("[tables.pair]\nkey = ['a']".into(), "could mean several rows"),
        ("[tables.pair]\nwritten_at = 'id'".into(), ":7: this must give a time"),
        ("[tables.pair]\nowned_by = ['a']".into(), "does not single out a foreign key"),
        (
            "[tables.pair]\non_app_erase = 'enforce'".into(),
            "run ALTER TABLE pair REPLICA IDENTITY FULL;",
        ),
        ("[tables.strict.columns.name]\nerase = 'null'".into(), "is NOT NULL; use { replace"),
        ("[tables.strict.columns.name]\nerase.replace = 'long'".into(), "does not fit name"),
        ("[tables.strict.columns.name]\nretain = '1d'".into(), "so it cannot expire"),
        (
            "[tables.pair.columns.a.derived]\ncompute = 'SELECT nope'".into(),
            ":7: `compute`: column \"nope\" does not exist",
        ),
        (rule("r", "p.a", &["p.c"], "pair p"), ":10: rule r: column p.c does not exist"),
        (rule("r", "p.a", &["p.b"], "pair p JOIN"), ":11: rule r: syntax error"),
        (rule("r", "p.a", &["p.b"], "seen p"), "public.seen is not a table"),
        (
            rule("r", "p.a", &["p.b"], "(SELECT a, b FROM pair) p"),
            "must show public.pair.id exactly once",
        ),
        (
            format!("{derived}{}", rule("r", "b", &["a"], "pair")),
            "may be a tail only of a derived head",
        ),
        (
            format!(
                "{derived}b.derived = {{}}{}{}",
                rule("r", "a", &["b"], "pair"),
                rule("s", "b", &["a"], "pair")
            ),
            "derived columns form a cycle",
        ),
    ] {
        world.configure(&config);
        for output in [world.cli("check"), world.cli("run")] {
            assert_eq!(output.code, 2, "{config}: {}", output.err);
            assert_has(&output.err, &[expected]);
        }
    }
    assert_eq!(
        world.one("SELECT to_regnamespace('p2e2'), (SELECT count(*) FROM pg_publication)"),
        "NULL|0"
    );
}

#[test]
fn a_server_without_logical_decoding_is_named() {
    let world = World::on(private_server("wal_level = replica"), PAIR);
    world.configure(&pair_rule());
    for output in [world.cli("check"), world.cli("run")] {
        assert_eq!(output.code, 2);
        assert_has(&output.err, &["wal_level is replica", "ALTER SYSTEM"]);
    }
}

fn with_a_wrong_password(mut world: World) -> World {
    world.configure(&pair_rule());
    world.url =
        format!("postgres://postgres:wrong-secret@127.0.0.1:{}/postgres", world.server.port());
    world
}

#[test]
fn a_wrong_password_is_a_mistake_and_is_not_printed() {
    let world = with_a_wrong_password(World::new(PAIR));
    let refused = world.cli("run");
    assert!(
        refused.code == 2
            && refused.err.contains("password authentication failed")
            && !refused.err.contains("wrong-secret"),
        "{}",
        refused.err
    );
}

#[test]
fn a_server_that_is_down_is_a_failure_and_not_a_mistake() {
    let world = with_a_wrong_password(World::on(private_server(""), PAIR));
    world.server.control("stop").unwrap();
    assert_eq!(world.cli("run").code, 1);
}

#[test]
fn the_guides_grants_are_enough_and_each_missing_one_is_named() {
    let mut world = World::new(&format!("{PAIR} INSERT INTO pair VALUES (1, 'x', 'x')"));
    let database = world.database.clone();
    let role = format!("{}_daemon", world.database);
    world.sql(&format!("CREATE ROLE {role} LOGIN PASSWORD 'pä ss\u{a0}word'"));
    world.url = format!(
        "host=127.0.0.1 port={} dbname={database} user={role} password='pä ss\u{a0}word'",
        world.server.port()
    );
    world.configure(&pair_rule());
    for (complaint, cure) in [
        ("REPLICATION", format!("ALTER ROLE {role} REPLICATION")),
        (
            "GRANT SELECT, UPDATE, DELETE ON public.pair",
            format!(
                "GRANT SELECT, UPDATE, DELETE ON pair TO {role}; ALTER TABLE pair ENABLE ROW LEVEL SECURITY"
            ),
        ),
        ("row security can hide rows", format!("ALTER ROLE {role} BYPASSRLS")),
        ("CREATE SCHEMA p2e2 AUTHORIZATION", format!("CREATE SCHEMA p2e2 AUTHORIZATION {role}")),
        (
            "CREATE PUBLICATION",
            format!(
                "CREATE PUBLICATION p2e2_{database} FOR TABLE pair WITH (publish_via_partition_root = true)"
            ),
        ),
    ] {
        let output = world.cli("check");
        assert_eq!(output.code, 2, "{complaint}: {}", output.err);
        assert_has(&output.err, &[complaint]);
        world.sql(&cure);
    }
    world.ok("check");
    world.start();
    assert_eq!(steps(&world.erase("pair[1].a")).len(), 2);
}

#[test]
fn tls_works_to_the_database_and_from_the_command_line() {
    let mut world = World::on(
        private_server(""),
        &format!(
            "{PAIR} INSERT INTO pair VALUES (1, 'x', 'x'); CREATE ROLE secure SUPERUSER LOGIN PASSWORD 'p'"
        ),
    );
    issue_certificate(&world, "server");
    for name in ["server.crt", "server.key"] {
        world.server.write_file(&format!("data/{name}"), &world.read(name)).unwrap();
    }
    world.server.write_file("data/pg_hba.conf", "hostssl all secure 127.0.0.1/32 scram-sha-256\nhost all postgres 127.0.0.1/32 scram-sha-256").unwrap();
    world.sql("ALTER SYSTEM SET ssl = on");
    world.server.control("restart").unwrap();
    let base = format!("postgres://secure:p@127.0.0.1:{}/{}", world.server.port(), world.database);
    world.configure(&format!("tls_cert = 'server.crt'\ntls_key = 'server.key'{}", pair_rule()));
    for (settings, code) in [
        ("sslmode=disable", 2),
        ("sslmode=verify-full", 2),
        ("sslmode=require", 0),
        ("sslmode=verify-full&sslrootcert=ca.crt", 0),
    ] {
        world.url = format!("{base}?{settings}");
        assert_eq!(world.cli("check").code, code, "{settings}");
    }
    world.spawn();
    eventually("it is ready", || world.cli("status").out.contains("following"));
    assert_has(&world.ok("erase pair --key 1 --column a --wait"), &["done (2 steps"]);
    assert_eq!(world.try_call("GET", "/healthz", "", ""), None);
}

#[test]
fn check_warns_of_what_would_leak_block_or_be_slow_and_changes_nothing() {
    let world = World::new(
        "CREATE TABLE account (email text PRIMARY KEY, name text NOT NULL, handle text NOT NULL UNIQUE, city text, made timestamptz);
         CREATE TABLE visit (id int PRIMARY KEY, \"Who\" text, city text);
         CREATE TABLE lead (id int PRIMARY KEY, phone_number text);
         CREATE MATERIALIZED VIEW cities AS SELECT city FROM visit;
         CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO lead VALUES (1, OLD.city); RETURN NEW; END';
         CREATE TRIGGER keep_history AFTER UPDATE ON account FOR EACH ROW EXECUTE FUNCTION audit();
         INSERT INTO account SELECT n, '', n, 'x', now() - n * interval '1 day' FROM generate_series(1, 10) n",
    );
    let tables = "[tables.account]\nwritten_at = 'made'\ncolumns.handle.erase.replace = 'gone'\ncolumns.city.retain = '180h'";
    let report = world
        .configure(&format!(
            "{tables}{}",
            rule("city", "a.city", &["v.city"], "account a JOIN visit v ON v.\"Who\" = a.email")
        ))
        .ok("check");
    let cure = "CREATE INDEX CONCURRENTLY ON public.visit (\"Who\");";
    assert_has(
        &report,
        &[
            &format!("no usable index for rule city: run {cure}"),
            "public.lead has columns that look personal (phone_number)",
            "trigger keep_history on public.account may copy old values",
            "the key of public.account looks personal (email)",
            "unique index on handle",
            "add [views.cities]",
            "count as kept",
            "3 cells of public.account.city have expired",
        ],
    );
    world.sql(cure);
    assert!(!world.ok("check").contains("no usable index"));
    assert_eq!(world.one("SELECT to_regnamespace('p2e2')"), "NULL");
}

fn a_shop_with_awkward_names() -> World {
    World::new(
        "CREATE SCHEMA \"Shop\";
         CREATE TABLE \"Shop\".\"User\" (id int PRIMARY KEY, email text NOT NULL UNIQUE, zip text, \"Home.Town\" text, orders int, created_at timestamptz);
         CREATE TABLE \"order\" (id int PRIMARY KEY, \"user\" int NOT NULL REFERENCES \"Shop\".\"User\", ship_zip text, low int, high int, CHECK (low <= high));
         CREATE TABLE journal (line text);
         CREATE MATERIALIZED VIEW towns AS SELECT zip FROM \"Shop\".\"User\";
         INSERT INTO \"Shop\".\"User\" SELECT n, n, n % 5, 'town ' || n % 5 / 2, n % 3 FROM generate_series(1, 30) n;
         INSERT INTO \"order\" SELECT id * 10 + n, id, zip FROM \"Shop\".\"User\", generate_series(1, orders) n")
}

/// Runs `init`, and returns the file that it writes.
fn init(world: &World) -> String {
    assert_has(&world.cli_with(&["init", "--url", &world.url], "").err, &["password is left out"]);
    world.read("p2e2.toml")
}

#[test]
fn init_leaves_the_password_out() {
    let written = init(&a_shop_with_awkward_names());
    assert!(!written.contains("password"));
}

#[test]
fn init_does_not_overwrite_a_file() {
    let world = a_shop_with_awkward_names();
    let written = init(&world);
    assert_eq!(world.cli_with(&["init", "--url", &world.url], "").code, 2);
    assert_eq!(world.read("p2e2.toml"), written);
}

#[test]
fn init_guesses_from_the_schema_and_the_data() {
    let written = init(&a_shop_with_awkward_names());
    assert_has(
        &written,
        &[
            "Left out: journal has no replica identity",
            "# owned_by = ['\"user\"']",
            "# written_at = \"created_at\"",
            "erased-{key}",
            "\n[views.towns]",
            "order.ship_zip equals User.zip in 30 of 30",
            "User.orders equals count(*) over order",
            "zip determines Home.Town",
            "CHECK (low <= high)",
        ],
    );
}

#[test]
fn init_works_as_written_and_with_every_guess_accepted() {
    let world = a_shop_with_awkward_names();
    let written = init(&world);
    let settings = written.split_once("\n\n[tables").unwrap().1;
    world.configure(&format!("[tables{settings}")).ok("check");
    world.configure(&format!("[tables{}", settings.replace("\n# ", "\n"))).start();
    assert_has(
        &steps(&world.erase("\"Shop\".\"User\"[1]")).join("\n"),
        &["delete_row \"order\"[11]", "rebuild towns[]"],
    );
}

#[test]
fn teardown_asks_first_and_leaves_nothing() {
    let world = World::running(PAIR, &pair_rule());
    let leftovers = "SELECT count(*) + (SELECT count(*) FROM pg_publication) + (SELECT count(*) FROM pg_namespace WHERE nspname = 'p2e2')
                     FROM pg_replication_slots WHERE database = current_database()";
    assert_has(&world.cli("teardown --yes").err, &["stop it first"]);
    world.stop();
    assert_eq!((world.cli_with(&["teardown"], "no\n").code, world.one(leftovers)), (1, "3".into()));
    world.sql("CREATE VIEW mine AS TABLE p2e2.events");
    assert_has(&world.cli("teardown --yes").err, &["nothing was removed, as view mine depends on"]);
    world.sql("DROP VIEW mine");
    let confirmed = world.cli_with(&["teardown"], "yes\n");
    assert_eq!((confirmed.code, world.one(leftovers)), (0, "0".into()), "{}", confirmed.err);
    world.start();
}

#[test]
fn a_slot_that_belongs_to_someone_else_is_left_alone() {
    let world = World::new(PAIR);
    world.sql(&format!(
        "SELECT pg_create_logical_replication_slot('p2e2_{}', 'pgoutput')",
        world.database
    ));
    assert_has(
        &world.configure(&pair_rule()).cli("run").err,
        &["that this installation did not create"],
    );
}
