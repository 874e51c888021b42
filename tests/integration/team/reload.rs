//! A running daemon reads its configuration again.

use std::sync::atomic::{AtomicBool, Ordering};

use super::*;

fn pairs() -> World {
    let rows = "INSERT INTO pair SELECT n, 'x', 'x' FROM generate_series(1, 2000) n";
    World::running(&format!("{PEOPLE} {PAIR} {rows}"), "[tables.pair]")
}

#[test]
fn new_rules_tables_and_tokens_come_into_force_and_the_order_of_writes_stays() {
    let world = pairs();
    world.sql("UPDATE pair SET a = 'newer' WHERE id = 2");
    let sender = "SELECT active_pid FROM pg_replication_slots WHERE database = current_database()";
    let before = world.one(sender);
    world.configure(&format!("{}[tables.person]{}", named("ann", &["read"]), pair_rule()));
    world.signal("HUP");
    eventually("the new token works", || {
        call_as(&world, "ann", "GET", "/v1/me", Value::Null).0 == 200
    });

    assert_eq!(steps(&world.erase("pair[1].a")), ["null pair[1].a", "null pair[1].b"]);
    assert_eq!(steps(&world.erase("pair[2].a")), ["null pair[2].a"]);
    assert_eq!(steps(&world.erase("person[2]")).len(), 3);
    steps(&world.outcome(&world.one("SELECT p2e2.erase_row('person', ARRAY['3'])")));
    assert_eq!((world.one(sender), world.metric("p2e2_gaps_total")), (before, 0.0));

    assert_has(
        &world.configure("[tables.pair]").ok("reload"),
        &["1 table and 0 rules", "is forgotten: public."],
    );
    assert_eq!(call_as(&world, "ann", "GET", "/v1/me", Value::Null).0, 401);
    assert_eq!(steps(&world.erase("pair[3].a")), ["null pair[3].a"]);
}

#[test]
fn a_bad_file_changes_nothing_and_shows_in_the_status_until_it_is_mended() {
    let world = pairs();
    let token = named("ann", &["read"]);
    let wrong_rule = rule("wrong", "nowhere", &["a"], "pair");
    for (row, (config, cause)) in
        [("[tables.pair", "p2e2.toml"), ("[tables.absent]", "absent"), (&wrong_rule, "nowhere")]
            .iter()
            .enumerate()
    {
        let failed = world.configure(&format!("{token}{config}")).cli("reload");
        assert_ne!(failed.code, 0);
        assert_has(&failed.err, &["nothing has changed", cause]);
        assert_has(&world.ok("status"), &["the last reload changed nothing", cause]);
        assert_eq!(call_as(&world, "ann", "GET", "/v1/me", Value::Null).0, 401);
        assert_eq!(steps(&world.erase(&format!("pair[{}].a", row + 1))).len(), 1);
    }
    let reloaded = world.configure("[state]\ncache_mb = 7\n[tables.pair]").ok("reload");
    assert_has(&reloaded, &["need a restart: state.cache_mb"]);
    assert_eq!(
        problems(&world),
        r#"["these settings have changed, and need a restart: state.cache_mb"]"#
    );
    world.configure("[tables.pair]").ok("reload");
    assert_eq!(problems(&world), "[]");
}

#[test]
fn no_request_is_dropped_while_the_rules_come_and_go() {
    let world = pairs();
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let asking = scope.spawn(|| {
            let rows = (1..=2000).take_while(|_| !is_over.load(Ordering::Relaxed));
            rows.map(|row| steps(&world.erase(&format!("pair[{row}].a")))).count()
        });
        let configs = [pair_rule(), "[tables.pair]\n[tables.person]".into()];
        let codes = Vec::from_iter(
            configs.iter().cycle().take(8).map(|config| world.configure(config).cli("reload").code),
        );
        is_over.store(true, Ordering::Relaxed);
        let erased = asking.join().unwrap();
        assert_eq!(codes, [0; 8]);
        assert_eq!(world.one("SELECT count(*) FROM pair WHERE a IS NULL"), erased.to_string());
    });
    world.ok("verify");
}

#[test]
fn a_renewed_certificate_is_served_after_a_reload() {
    let world = World::new(PAIR);
    issue_certificate(&world, "server");
    world.configure("tls_cert = 'server.crt'\ntls_key = 'server.key'\n[tables.pair]").spawn();
    eventually("it is ready", || world.cli("status").out.contains("following"));
    issue_certificate(&world, "server");
    assert_ne!(world.cli("requests").code, 0);
    world.ok("reload");
    world.ok("requests");
}
