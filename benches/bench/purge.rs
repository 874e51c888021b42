//! How long an application's writes wait while a purge runs.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde_json::json;

use crate::seconds;
use crate::support::{World, private_server, steps};

/// With its indexes, the table is just within the default `max_rewrite_mb`.
const ROWS: i32 = 400_000;

/// The slowest of one client's updates during `work`, in milliseconds.
fn longest_wait(world: &World, work: impl FnOnce()) -> f64 {
    let has_ended = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut client = world.connect();
            let mut rng = fastrand::Rng::with_seed(1);
            let mut longest: f64 = 0.0;
            while !has_ended.load(Ordering::Relaxed) {
                let update = "UPDATE person SET visits = visits + 1 WHERE id = $1";
                let id = rng.i32(1..=ROWS);
                longest = longest.max(seconds(|| assert!(client.execute(update, &[&id]).is_ok())));
                std::thread::sleep(Duration::from_millis(2));
            }
            longest * 1000.0
        });
        work();
        has_ended.store(true, Ordering::Relaxed);
        writer.join().unwrap()
    })
}

pub fn waits_of_the_application() {
    // Another benchmark's slot would hold the purge up.
    let world = World::on(
        private_server("fsync = on\nshared_buffers = 1GB\nmax_wal_size = 4GB"),
        &format!(
            "CREATE TABLE person (id int PRIMARY KEY, email text, bio text, visits int);
             INSERT INTO person SELECT n, md5(n::text) || '@example.org', repeat(md5(n::text), 2), 0 FROM generate_series(1, {ROWS}) n;
             CREATE INDEX ON person (email)"
        ),
    );
    world.each("VACUUM ANALYZE\nCHECKPOINT");
    let program = world.server.program("pg_repack");
    world
        .configure(&format!("[tables.person]\n[purge]\npg_repack = '{}'", program.display()))
        .start();
    println!("a table of {}", world.one("SELECT pg_size_pretty(pg_total_relation_size('person'))"));
    let alone = longest_wait(&world, || std::thread::sleep(Duration::from_secs(5)));
    println!("no purge: longest wait {alone:.0} ms");

    let mut erased = 0;
    let mut measure = |name: &str, level: &str, method: &str| {
        let mut waits = Vec::new();
        let mut times = Vec::new();
        for _ in 0..3 {
            erased += 1;
            steps(&world.erase(&format!("person[{erased}]")));
            let purge = || {
                let purge = world.post("/v1/purges", json!({ "level": level, "wait": true }));
                let expected = json!({ "relation": "public.person", "by": method });
                assert!(purge["purged"].as_array().unwrap().contains(&expected), "{purge}");
            };
            waits.push(longest_wait(&world, || times.push(seconds(purge))));
        }
        let longest = waits.into_iter().fold(0.0, f64::max);
        println!(
            "{name}: longest wait {longest:.0} ms; a purge takes {:.1} s",
            crate::median(times)
        );
    };
    measure("vacuum", "vacuum", "vacuum");
    measure("rewrite with VACUUM FULL", "rewrite", "vacuum_full");
    if world.try_rows("CREATE EXTENSION pg_repack").is_ok() {
        measure("rewrite with pg_repack", "rewrite", "pg_repack");
    }
}
