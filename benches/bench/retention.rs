//! What expiring rows in bulk costs, and what it leaves.

use std::time::Duration;

use crate::support::{PAIR, World, pair_rule, steps};
use crate::{seconds, world};

const RETAINING: &str = "[tables.visit]\nwritten_at = 'at'\nretain = '90d'\n";

fn visits(rows: u32) -> World {
    let world = world(&format!(
        "CREATE TABLE visit (id bigint PRIMARY KEY, at timestamptz, ip text, path text); CREATE INDEX ON visit (at);
         INSERT INTO visit SELECT n, now() - interval '400 days' + n * interval '1 s', '192.0.2.' || n % 250, md5(n::text) FROM generate_series(1, {rows}) n;
         CREATE TABLE twin (LIKE visit INCLUDING ALL); INSERT INTO twin TABLE visit;
         {PAIR} INSERT INTO pair SELECT n, 'x', 'x' FROM generate_series(1, 1000) n"
    ));
    world.each("VACUUM ANALYZE\nCHECKPOINT");
    world
}

fn batched_deletes(world: &World) -> f64 {
    let delete = "DELETE FROM twin WHERE id = ANY(ARRAY(SELECT id FROM twin WHERE at < now() - interval '90 days' ORDER BY at LIMIT 1000))";
    let mut client = world.connect();
    seconds(|| while client.execute(delete, &[]).unwrap() > 0 {})
}

/// Returns how long it took. A request is made about every second meanwhile.
fn expire(rows: u32) -> f64 {
    let world = visits(rows);
    let theirs = batched_deletes(&world);
    world.configure(&format!("{RETAINING}{}", pair_rule())).start();
    let mut slowest: f64 = 0.0;
    let ours = seconds(|| {
        let is_left = format!("SELECT EXISTS (SELECT FROM visit WHERE id = {rows})");
        for look in (0..).take_while(|_| world.one(&is_left) == "t") {
            std::thread::sleep(Duration::from_millis(100));
            if look % 10 == 0 {
                let cell = format!("pair[{}].a", look / 10 + 1);
                slowest = slowest.max(seconds(|| assert_eq!(steps(&world.erase(&cell)).len(), 2)));
            }
        }
    });
    assert_eq!(world.one("SELECT count(*) FROM visit"), "0");
    let record = world.one(&format!(
        "SELECT round(sum(pg_total_relation_size(oid)) / {rows}) FROM pg_class WHERE relnamespace = 'p2e2'::regnamespace AND relkind = 'r'"
    ));
    let status = seconds(|| drop(world.get("/v1/status"))) * 1000.0;
    let verify = seconds(|| drop(world.ok("verify")));
    println!(
        "{rows} rows: {ours:.1} s, {:.1} times batched DELETEs ({theirs:.2} s); {record} bytes of record a row; slowest request {:.0} ms; status {status:.0} ms; verify {verify:.1} s",
        ours / theirs,
        slowest * 1000.0
    );
    ours
}

pub fn in_bulk() {
    let small = expire(200_000);
    println!("ten times the rows take {:.1} times as long", expire(2_000_000) / small);
}
