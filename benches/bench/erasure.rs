//! What an erasure costs beside the alternatives.

use postgres::{Client, Statement};
use serde_json::{Value, json};

use crate::support::{TOKEN, World, rule, target};
use crate::{median, medians, seconds, tpch, world};

const PHASES: [&str; 6] = ["catch_up", "instantiate", "model", "solve", "check", "write"];

/// Erases as many cells in a twin of the tables, with no checks and no record.
const BY_HAND: &str = "
    WITH c AS (UPDATE twin.customer SET comment = NULL WHERE id = ANY($1) RETURNING id),
         o AS (UPDATE twin.orders o SET comment = NULL FROM c WHERE o.customer = c.id RETURNING o.id)
    UPDATE twin.lineitem l SET comment = NULL FROM o WHERE l.orders = o.id AND l.number = 1";

/// Each customer has 13 orders of one line.
fn load_even(world: &World, schema: &str) {
    world.sql(&format!(
        "CREATE SCHEMA IF NOT EXISTS {schema}; SET search_path = {schema};
         CREATE TABLE customer AS SELECT n::int8 AS id, md5(n::text) AS comment FROM generate_series(1, 20000) n;
         CREATE TABLE orders AS SELECT n::int8 AS id, n::int8 % 20000 + 1 AS customer, md5(n::text) AS comment FROM generate_series(1, 260000) n;
         CREATE TABLE lineitem AS SELECT id, id AS orders, 1 AS number, comment FROM orders;
         ALTER TABLE customer ADD PRIMARY KEY (id); ALTER TABLE orders ADD PRIMARY KEY (id); ALTER TABLE lineitem ADD PRIMARY KEY (id);
         CREATE INDEX ON orders (customer); CREATE INDEX ON lineitem (orders); RESET search_path"
    ));
}

/// A customer's comment takes those of its orders, and of each order's first line.
struct Contest {
    world: World,
    client: Client,
    by_hand: Statement,
}

impl Contest {
    fn new(load: impl Fn(&World, &str)) -> Self {
        let world = world("");
        load(&world, "public");
        load(&world, "twin");
        world.each("VACUUM ANALYZE\nCHECKPOINT");
        let orders = "customer c JOIN orders o ON o.customer = c.id";
        let lines = "orders o JOIN lineitem l ON l.orders = o.id AND l.number = 1";
        let rules = rule("orders", "o.comment", &["c.comment"], orders)
            + &rule("lines", "l.comment", &["o.comment"], lines);
        world.configure(&rules).start();
        let mut client = world.connect();
        Self { by_hand: client.prepare(BY_HAND).unwrap(), client, world }
    }

    fn customers(&self, orders: &str) -> Vec<i64> {
        let select = format!(
            "SELECT customer FROM orders GROUP BY 1 HAVING count(*) {orders} AND count(comment) = count(*) ORDER BY md5(customer::text)"
        );
        self.world.sql(&select).iter().map(|id| id.parse().unwrap()).collect()
    }

    /// Milliseconds for p2e2, from the request to the answer's last byte, and for the statement.
    fn run(&mut self, customers: &[i64]) -> [f64; 2] {
        let targets = customers.iter().map(|id| target(&format!("customer[{id}].comment")));
        let body = json!({ "targets": Vec::from_iter(targets), "wait": true }).to_string();
        let mut answer = None;
        let ours = seconds(|| answer = self.world.try_call("POST", "/v1/requests", TOKEN, &body));
        let theirs = seconds(|| {
            // A plan for one customer would not suit a thousand.
            let erased = match customers {
                [_] => self.client.execute(&self.by_hand, &[&customers]),
                _ => self.client.execute(BY_HAND, &[&customers]),
            };
            erased.unwrap();
        });
        let answer: Value = serde_json::from_str(&answer.unwrap().1).unwrap();
        assert!(answer["steps"].as_array().unwrap().len() > 18 * customers.len());
        [ours * 1000.0, theirs * 1000.0]
    }

    fn phase_sums(&self) -> [f64; 6] {
        PHASES
            .map(|phase| self.world.metric(&format!("p2e2_phase_seconds_sum{{phase=\"{phase}\"}}")))
    }

    fn compare(&mut self, name: &str, customers: &[i64], size: usize, runs: usize) {
        let before = self.phase_sums();
        let [ours, theirs] = medians(runs, |run| self.run(&customers[run * size..][..size]));
        println!("{name}: {ours:.1} ms, {:.1} times one statement ({theirs:.1} ms)", ours / theirs);
        let mut phases = Vec::new();
        for ((phase, before), after) in PHASES.iter().zip(before).zip(self.phase_sums()) {
            phases.push(format!("{phase} {:.2}", (after - before) * 1000.0 / runs as f64));
        }
        println!("  mean milliseconds by phase: {}", phases.join(", "));
    }

    fn report(mut self, data: &str) {
        self.compare(&format!("{data}, one erasure of 27 cells"), &self.customers("= 13"), 1, 300);
        self.compare(
            &format!("{data}, 1,000 as a batch"),
            &self.customers("BETWEEN 9 AND 17"),
            1000,
            5,
        );
    }
}

pub fn beside_one_statement() {
    Contest::new(load_even).report("even data");
    Contest::new(|world, schema| tpch::load(world, schema, 0.3)).report("TPC-H");
}

pub fn large_plans() {
    let world = world(
        "CREATE TABLE wide (id int PRIMARY KEY, root int, v int); CREATE INDEX ON wide (root); CREATE TABLE deep (id int PRIMARY KEY, next int UNIQUE, v int)",
    );
    let rules = rule("wide", "a.v", &["b.v"], "wide a JOIN wide b ON b.root = a.id")
        + &rule("deep", "a.v", &["b.v"], "deep a JOIN deep b ON b.id = a.next");
    world.configure(&rules).start();
    for (table, link) in [("wide", "nullif(1, n)"), ("deep", "n + 1")] {
        let [small, large] = [10_000, 100_000].map(|cells| {
            median((0..if table == "wide" { 3 } else { 1 }).map(|_| {
                world.each(&format!("DELETE FROM {table}; INSERT INTO {table} SELECT n, {link}, 1 FROM generate_series(1, {cells}) n\nVACUUM ANALYZE {table}"));
                world.get("/v1/schedule");
                seconds(|| assert_eq!(world.erase(&format!("{table}[1].v"))["cost"], cells))
            }))
        });
        println!(
            "{table}: 10,000 cells {small:.2} s, 100,000 cells {large:.2} s, ratio {:.1}",
            large / small
        );
    }
}
