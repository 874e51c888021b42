//! Keeping up with the log.

use std::process::Command;
use std::time::{Duration, Instant};

use crate::support::World;
use crate::{medians, seconds, world};

const CONFIG: &str = "[tables.t]";

/// A kind of primary key.
#[derive(Clone, Copy)]
struct Keys {
    name: &'static str,
    columns: &'static str,
    /// The names of `columns`.
    key: &'static str,
    /// Their values in the row numbered `n`.
    of_n: &'static str,
}

const INTEGER: Keys = Keys { name: "integer", columns: "id bigint", key: "id", of_n: "n" };
const UUID: Keys = Keys { name: "uuid", columns: "id uuid", key: "id", of_n: "md5(n::text)::uuid" };
const TEXT: Keys =
    Keys { name: "32-byte text", columns: "id text", key: "id", of_n: "md5(n::text)" };
const COMPOSITE: Keys = Keys {
    name: "24-byte (bigint, uuid)",
    columns: "tenant bigint, id uuid",
    key: "tenant, id",
    of_n: "n % 1000, md5(n::text)::uuid",
};

fn table(Keys { columns, key, .. }: Keys) -> String {
    format!(
        "CREATE TABLE t ({columns}, name text, email text, score int, seen timestamptz, active boolean, PRIMARY KEY ({key}));"
    )
}

/// Inserts the rows numbered `first` to `last`.
fn insert(Keys { of_n, .. }: Keys, first: &str, last: &str) -> String {
    format!(
        "INSERT INTO t SELECT {of_n}, 'name ' || n, md5(n::text) || '@example.org', n % 1000, now(), n % 2 = 0 FROM generate_series({first}, {last}) n;"
    )
}

fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn process_field(world: &World, file: &str, field: impl Fn(&str) -> Option<f64>) -> f64 {
    field(&std::fs::read_to_string(format!("/proc/{}/{file}", world.process_id())).unwrap())
        .unwrap()
}

pub fn peak_megabytes(world: &World) -> f64 {
    process_field(world, "status", |status| {
        status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse().ok()
    }) / 1000.0
}

fn processor_seconds(world: &World) -> f64 {
    process_field(world, "stat", |stat| {
        stat.split_whitespace().skip(13).take(2).map(|ticks| ticks.parse::<f64>().ok()).sum()
    }) / 100.0
}

fn index_bytes(world: &World) -> f64 {
    run(Command::new("du").arg("-sB1").arg(world.path("p2e2-state")))
        .split_whitespace()
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

fn catch_up(world: &World) {
    world.get("/v1/verification");
}

pub fn drain_integer_keys() {
    drain(INTEGER);
}

pub fn drain_uuid_keys() {
    drain(UUID);
}

/// 2,000 transactions, each of 500 inserts and 500 updates of rows picked at random.
fn drain(keys: Keys) {
    let Keys { name, of_n, .. } = keys;
    let world = world(&table(keys));
    world.configure(CONFIG).start();
    world.stop();
    let slot = format!("p2e2_{}", world.database);
    let copy_slot = |from: &str, to: &str| {
        world.wait_for("SELECT count(*) FROM pg_replication_slots WHERE active", "0");
        world.sql(&format!("SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = '{to}'"));
        world.sql(&format!("SELECT pg_copy_logical_replication_slot('{from}', '{to}')"));
    };
    copy_slot(&slot, "pristine");
    let in_folder =
        |script: &str| run(Command::new("sh").args(["-c", script]).current_dir(world.path("")));
    in_folder("cp -a p2e2-state pristine");
    world.sql(&format!(
        "DO $$ BEGIN PERFORM setseed(0.5); FOR batch IN 0..1999 LOOP {}
             UPDATE t SET score = score + 1, seen = now() WHERE id = ANY(ARRAY(
                 SELECT {of_n} FROM (SELECT 1 + step * (batch + 1) + floor(random() * (batch + 1))::bigint n FROM generate_series(0, 499) step) picked));
             COMMIT; END LOOP; END $$",
        insert(keys, "batch * 500 + 1", "batch * 500 + 500")
    ));
    let end = world.one("SELECT pg_current_wal_lsn()");
    world.each("VACUUM t\nCHECKPOINT");
    let [theirs, ours, processor, memory, size] = medians(3, |_| {
        copy_slot("pristine", &slot);
        let options = [
            "--start",
            "--no-loop",
            "-f",
            "/dev/null",
            "-F",
            "0",
            "-E",
            &end,
            "-o",
            "proto_version=1",
            "-o",
            &format!("publication_names={slot}"),
        ];
        let theirs = seconds(|| {
            drop(run(Command::new(world.server.program("pg_recvlogical"))
                .args(["-d", &world.url, "-S", &slot])
                .args(options)))
        });
        copy_slot("pristine", &slot);
        in_folder("rm -r p2e2-state && cp -a pristine p2e2-state");
        let ours = seconds(|| {
            world.start();
            catch_up(&world);
        });
        assert_eq!(
            [world.metric("p2e2_changes_total"), world.metric("p2e2_gaps_total")],
            [2e6, 0.0]
        );
        let processor = processor_seconds(&world);
        let memory = peak_megabytes(&world);
        world.stop();
        [theirs, ours, processor, memory, index_bytes(&world) / 1e6]
    });
    println!(
        "2M changes, {name} keys: pg_recvlogical {theirs:.1} s, p2e2 {ours:.1} s, ratio {:.2}",
        ours / theirs
    );
    println!(
        "p2e2 used {processor:.1} s of processor and {memory:.0} MB; the index has {size:.0} bytes a row"
    );
}

fn filled(keys: Keys, rows: u32) -> World {
    let world = world(&table(keys));
    // Building the key's index afterwards is several times quicker.
    world.sql("ALTER TABLE t DROP CONSTRAINT t_pkey");
    world.sql(&insert(keys, "1", &rows.to_string()));
    world.sql(&format!("ALTER TABLE t ADD PRIMARY KEY ({})", keys.key));
    world.each("VACUUM ANALYZE t\nCHECKPOINT");
    world
}

/// Loads from nothing, `runs` times, and returns the median of the seconds that it takes.
fn first_start(world: &World, keys: Keys, rows: u32, runs: usize) -> f64 {
    let [copy, ours, memory, size] = medians(runs, |_| {
        let mut psql = Command::new(world.server.program("psql"));
        psql.args([&world.url, "-o", "/dev/null", "-c", "COPY t TO STDOUT"]);
        let copy = seconds(|| drop(run(&mut psql)));
        let _ = std::fs::remove_dir_all(world.path("p2e2-state"));
        let ours = seconds(|| world.configure(CONFIG).start());
        let memory = peak_megabytes(world);
        world.stop();
        [copy, ours, memory, index_bytes(world) / f64::from(rows)]
    });
    println!(
        "{}M rows, {} keys: COPY {copy:.2} s, p2e2 from start to ready {ours:.2} s, ratio {:.2}; {memory:.0} MB; {size:.0} bytes a row",
        rows / 1_000_000,
        keys.name,
        ours / copy
    );
    ours
}

pub fn load() {
    for keys in [INTEGER, UUID, TEXT, COMPOSITE] {
        let world = filled(keys, 1_000_000);
        first_start(&world, keys, 1_000_000, 5);
        world.sql("TRUNCATE t");
    }
}

pub fn large_load() {
    let small = first_start(&filled(UUID, 1_000_000), UUID, 1_000_000, 3);
    let world = filled(UUID, 10_000_000);
    let large = first_start(&world, UUID, 10_000_000, 1);
    println!("ten times the rows take {:.1} times as long", large / small);

    world.start();
    world.sql("UPDATE t SET score = -1 WHERE score < 30");
    let time = seconds(|| catch_up(&world));
    println!(
        "after a restart, one update of 300,000 scattered rows: indexed {time:.1} s after its commit, with {:.0} MB",
        peak_megabytes(&world)
    );
    world.sql("TRUNCATE t");
}

pub fn large_transaction() {
    let world = world(&table(INTEGER));
    world.configure(CONFIG).start();
    world.sql(&insert(INTEGER, "1", "5000000"));
    let time = seconds(|| catch_up(&world));
    assert_eq!(world.metric("p2e2_changes_total"), 5e6);
    println!(
        "one transaction of 5M rows: indexed {time:.1} s after its commit, with {:.0} MB",
        peak_megabytes(&world)
    );
}

/// 1,000 transactions a second for 20 seconds, each updating five rows picked at random.
pub fn latency() {
    let world = filled(INTEGER, 1_000_000);
    world.configure(CONFIG).start();
    let mut client = world.connect();
    let mut rng = fastrand::Rng::with_seed(1);
    let started = Instant::now();
    let update = client.prepare("UPDATE t SET score = score + 1 WHERE id = ANY($1)").unwrap();
    for transaction in 0..20_000 {
        std::thread::sleep(Duration::from_millis(transaction).saturating_sub(started.elapsed()));
        client
            .execute(&update, &[&(0..5).map(|_| rng.i64(1..=1_000_000)).collect::<Vec<_>>()])
            .unwrap();
    }
    let rate = 100_000.0 / started.elapsed().as_secs_f64();
    catch_up(&world);
    let within = |bound: &f64| {
        world.metric(&format!("p2e2_index_delay_seconds_bucket{{le=\"{bound}\"}}"))
            / world.metric("p2e2_index_delay_seconds_count")
    };
    let shares = [0.01, 0.025, 0.05, 0.1]
        .map(|bound| format!("{:.2}% within {:.0} ms", within(&bound) * 100.0, bound * 1000.0));
    println!("commit to indexed at {rate:.0} changes/s: {}", shares.join(", "));
}

pub fn cost_to_the_application() {
    let world = world("");
    let pgbench = |options: &str| {
        run(Command::new(world.server.program("pgbench")).args(options.split(' ')).arg(&world.url))
    };
    let rate = || {
        pgbench("-n -c 4 -j 2 -T 10 -M prepared")
            .split_once("tps = ")
            .unwrap()
            .1
            .split(' ')
            .next()
            .unwrap()
            .parse::<f64>()
            .unwrap()
    };
    pgbench("-i -q -s 10");
    world.configure("[tables]\npgbench_accounts = {}\npgbench_tellers = {}\npgbench_branches = {}");
    let [alone, beside] = medians(3, |_| {
        let alone = rate();
        world.start();
        let beside = rate();
        world.stop();
        world.ok("teardown --yes");
        [alone, beside]
    });
    println!(
        "pgbench, scale 10, 4 clients: {alone:.0} transactions/s alone, {beside:.0} with p2e2 on the same cores ({:.0}%)",
        100.0 * (beside / alone - 1.0)
    );
}
