//! Faults under a write load. Every run ends in the same check against the true write order.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fastrand::Rng;
use serde_json::json;

use crate::support::link::Link;
use crate::support::oracle::{self, Group};
use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Kill,
    RestartServer,
    CutLink,
    FillDisk,
}

const WHILE_LOADING: [&str; 2] = ["after-slot-created", "during-snapshot"];
const WHILE_STREAMING: [&str; 4] =
    ["after-publish", "before-flush", "before-acknowledge", "after-acknowledge"];
const WHILE_ERASING: [&str; 5] =
    ["after-request-filed", "after-plan", "after-write", "before-commit", "after-commit"];

struct Rig {
    world: World,
    link: Link,
    rng: Rng,
    groups: u32,
    is_over: Arc<AtomicBool>,
}

impl Rig {
    fn new(seed: u64) -> Self {
        Self::with(seed, "")
    }

    fn with(seed: u64, more_config: &str) -> Self {
        let noise = "CREATE TABLE noise (id int PRIMARY KEY, n int); INSERT INTO noise SELECT n, 0 FROM generate_series(1, 5000) n";
        let mut world = World::on(private_server(""), &format!("{} {noise}", oracle::SCHEMA));
        let url = world.url.clone();
        let is_over = Arc::new(AtomicBool::new(false));
        let rig = Self {
            link: Link::insert(&mut world),
            world,
            rng: Rng::with_seed(seed),
            groups: 0,
            is_over: is_over.clone(),
        };
        std::thread::spawn(move || {
            let mut client = None;
            while !is_over.load(Ordering::Relaxed) {
                let write = "UPDATE noise SET n = n + 1 WHERE id = (SELECT (random() * 5000)::int)";
                client = client
                    .or_else(|| postgres::Client::connect(&url, postgres::NoTls).ok())
                    .and_then(|mut client| client.batch_execute(write).ok().map(|()| client));
                std::thread::sleep(Duration::from_millis(5));
            }
        });
        rig.world.configure(&format!("{more_config}[tables.noise]\n{}", oracle::config())).start();
        rig
    }

    fn new_group(&mut self) -> Group {
        self.groups += 1;
        Group::write(&self.world, self.groups, &mut self.rng)
    }

    fn limit_file_size(&self, bytes: &str) {
        let limit = std::process::Command::new("prlimit")
            .args([format!("--pid={}", self.world.process_id()), format!("--fsize={bytes}:")])
            .status();
        assert!(limit.unwrap().success());
    }

    /// Strikes while the daemon is paused at `failpoint`, or with `None` wherever it is.
    fn strike(&self, fault: Fault, failpoint: Option<&str>) {
        let world = &self.world;
        match fault {
            Fault::Kill => world.kill(),
            Fault::RestartServer => world.server.control("restart -m immediate").unwrap(),
            Fault::CutLink => self.link.cut(),
            Fault::FillDisk => self.limit_file_size("0"),
        }
        if let Some(failpoint) = failpoint {
            world.resume(failpoint);
        }
        match fault {
            Fault::Kill => world.spawn(),
            Fault::FillDisk => {
                let is_noticed = || {
                    world
                        .try_json("GET", "/v1/status", &json!(null))
                        .is_some_and(|(_, status)| status["problems"].to_string().contains("index"))
                };
                eventually("status shows the full disk", is_noticed);
                self.limit_file_size("unlimited");
            }
            _ => {}
        }
    }

    /// Files a request until the daemon says that it has it.
    fn ask(&self, cell: &str, key: &str) {
        let body = json!({ "targets": [target(cell)], "idempotency_key": key });
        eventually("the request is accepted", || {
            self.world
                .try_json("POST", "/v1/requests", &body)
                .is_some_and(|(status, _)| status == 202)
        });
    }

    /// Returns the number of steps.
    fn judge(&self, group: &mut Group, cell: &str, key: &str, exact: bool) -> usize {
        let world = &self.world;
        let id =
            world.one(&format!("SELECT id FROM p2e2.requests WHERE idempotency_key = '{key}'"));
        let answer = until("it has ended", || {
            Some(world.try_json("GET", &format!("/v1/requests/{id}?wait=true"), &json!(null))?.1)
        });
        group.judge(world, cell, &answer, exact);
        let steps = answer["steps"].as_array().unwrap().len();
        let records = format!(
            "SELECT (SELECT count(*) FROM p2e2.receipts WHERE request_id = '{id}'), count(*) FROM p2e2.events WHERE request_id = '{id}'"
        );
        assert_eq!(
            world.one(&records),
            if answer["state"] == "done" { format!("1|{steps}") } else { "0|1".into() },
            "{answer}"
        );
        steps
    }

    fn run(&mut self, fault: Fault, failpoint: &str) -> usize {
        eprintln!("{fault:?} at {failpoint}");
        let is_loading = WHILE_LOADING.contains(&failpoint);
        self.world.wait_until_ready();
        if is_loading {
            self.world.kill();
            std::fs::remove_dir_all(self.world.path("p2e2-state")).unwrap();
        }
        self.world.arm(failpoint, "pause");
        if is_loading {
            self.world.spawn();
        }
        let mut group = self.new_group();
        if !WHILE_ERASING.contains(&failpoint) {
            self.world.wait_until_hit(failpoint);
            group.write_more(&self.world, 3, &mut self.rng);
            self.strike(fault, Some(failpoint));
            group.write_more(&self.world, 2, &mut self.rng);
        }
        let cell = group.pick_target(&mut self.rng);
        let key = self.groups.to_string();
        std::thread::scope(|scope| {
            scope.spawn(|| self.ask(&cell, &key));
            if WHILE_ERASING.contains(&failpoint) {
                self.world.wait_until_hit(failpoint);
                self.strike(fault, Some(failpoint));
            }
        });
        // What was written before the load that succeeded has no known order.
        self.judge(&mut group, &cell, &key, !is_loading)
    }

    fn run_killed_at_random(&mut self) -> usize {
        let mut group = self.new_group();
        let cell = group.pick_target(&mut self.rng);
        let key = self.groups.to_string();
        self.ask(&cell, &key);
        std::thread::sleep(Duration::from_millis(self.rng.u64(..40)));
        self.strike(Fault::Kill, None);
        self.judge(&mut group, &cell, &key, true)
    }

    /// Kills the leader and removes its state folder. It then joins again, as the new standby.
    fn lose_leader(&mut self, standby: &mut World, failpoint: Option<&str>) -> usize {
        eprintln!("losing the leader at {failpoint:?}");
        let is_streaming = failpoint.is_some_and(|it| WHILE_STREAMING.contains(&it));
        let mut group = self.new_group();
        let key = self.groups.to_string();
        if let Some(failpoint) = failpoint {
            self.world.arm(failpoint, "pause");
        }
        // From here on `standby` is the one that dies, and requests go through the survivor.
        std::mem::swap(&mut self.world, standby);
        if is_streaming {
            standby.wait_until_hit(failpoint.unwrap());
            group.write_more(&self.world, 3, &mut self.rng);
        }
        let cell = group.pick_target(&mut self.rng);
        self.ask(&cell, &key);
        match failpoint {
            Some(failpoint) => standby.wait_until_hit(failpoint),
            None => std::thread::sleep(Duration::from_millis(self.rng.u64(..40))),
        }
        standby.kill();
        std::fs::remove_dir_all(standby.path("p2e2-state")).unwrap();
        if let Some(failpoint) = failpoint {
            standby.resume(failpoint);
        }
        standby.start();
        assert_eq!(standby.get("/v1/status")["state"], "standby");
        self.judge(&mut group, &cell, &key, true)
    }

    fn finish(&self) {
        self.world.wait_until_ready();
        assert_has(&self.world.ok("verify"), &["Verified"]);
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.is_over.store(true, Ordering::Relaxed);
    }
}

/// One failpoint of each phase, or with `P2E2_ALL_FAULTS` every one. Kills always try them all.
fn survive(fault: Fault) {
    let mut rig = Rig::new(fault as u64);
    for phase in [&WHILE_LOADING[..], &WHILE_STREAMING, &WHILE_ERASING] {
        let is_thorough = fault == Fault::Kill || std::env::var_os("P2E2_ALL_FAULTS").is_some();
        let some = if is_thorough {
            phase
        } else {
            std::slice::from_ref(&phase[rig.rng.usize(1..phase.len())])
        };
        for failpoint in some {
            rig.run(fault, failpoint);
        }
    }
    rig.finish();
}

#[test]
fn killing_the_daemon() {
    survive(Fault::Kill);
}

#[test]
fn restarting_postgresql() {
    survive(Fault::RestartServer);
}

#[test]
fn cutting_the_link() {
    survive(Fault::CutLink);
}

#[test]
fn filling_the_state_disk() {
    survive(Fault::FillDisk);
}

#[test]
#[ignore = "takes minutes; ./dev faults runs it"]
fn five_hundred_kills() {
    let mut rig = Rig::new(500);
    let failpoints = [&WHILE_STREAMING[..], &WHILE_ERASING].concat();
    let mut steps = 0;
    for kill in 0..500usize {
        steps += if kill.is_multiple_of(25) {
            rig.run(Fault::Kill, WHILE_LOADING[kill % 2])
        } else if kill.is_multiple_of(2) {
            rig.run(Fault::Kill, failpoints[kill / 2 % failpoints.len()])
        } else {
            rig.run_killed_at_random()
        };
    }
    rig.finish();
    let states = rig
        .world
        .sql("SELECT count(*) || ' ' || state FROM p2e2.requests GROUP BY state ORDER BY state")
        .join(", ");
    let gaps = rig.world.read("log").matches("gap in the stream").count();
    println!(
        "500 kills: {states}; {steps} steps; {gaps} gaps besides the 20 lost state folders; {} background writes",
        rig.world.one("SELECT sum(n) FROM noise")
    );
}

fn lose_leaders(times: usize) {
    let mut rig = Rig::with(50, "[state]\nmember = 'a'\n");
    let mut standby = World::at(rig.world.server.clone(), rig.world.database.clone());
    standby.write("p2e2.toml", rig.world.read("p2e2.toml").replace("member = 'a'", "member = 'b'"));
    standby.start();
    let failpoints =
        WHILE_STREAMING.iter().chain(&WHILE_ERASING[1..]).copied().map(Some).chain([None]);
    let losses = failpoints.cycle().take(times);
    let steps: usize = losses.map(|failpoint| rig.lose_leader(&mut standby, failpoint)).sum();
    rig.finish();
    assert!(!(rig.world.read("log") + &standby.read("log")).contains("gap in the stream"));
    println!(
        "{times} leaders lost: {steps} steps; {} background writes",
        rig.world.one("SELECT sum(n) FROM noise")
    );
}

#[test]
fn losing_the_leader_with_its_disk() {
    lose_leaders(9);
}

#[test]
#[ignore = "takes minutes; ./dev faults runs it"]
fn fifty_lost_leaders() {
    lose_leaders(50);
}

/// Each writer copies the target or writes it anew, and logs that in the same transaction.
#[test]
fn writers_that_race_an_erasure_never_leave_a_copy_of_the_erased_value() {
    let schema = format!(
        "{PAIR} CREATE TABLE copy (id int PRIMARY KEY, v text); CREATE SEQUENCE versions;
         CREATE TABLE erased (value text, copies int);
         INSERT INTO pair VALUES (1); INSERT INTO copy VALUES (1), (2), (3);
         CREATE FUNCTION witness() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             INSERT INTO erased SELECT OLD.a, count(*) + (NEW.b IS NOT DISTINCT FROM OLD.a)::int FROM copy WHERE v = OLD.a; RETURN NULL; END $$;
         CREATE CONSTRAINT TRIGGER witness AFTER UPDATE ON pair DEFERRABLE INITIALLY DEFERRED
             FOR EACH ROW WHEN (OLD.a IS NOT NULL AND NEW.a IS NULL) EXECUTE FUNCTION witness()"
    );
    let world = World::running(
        &schema,
        &(pair_rule() + &rule("elsewhere", "c.v", &["p.a"], "copy c, pair p")),
    );
    let is_over = AtomicBool::new(false);
    let deadline = std::time::Instant::now() + Duration::from_secs(120);
    let answers = std::thread::scope(|scope| {
        for write in [
            "UPDATE pair SET a = nextval('versions')",
            "UPDATE pair SET b = a",
            "UPDATE pair SET other = random() RETURNING a; UPDATE copy SET v = (SELECT a FROM pair) WHERE id = 1 + (SELECT floor(random() * 3))",
        ] {
            let mut client = world.connect();
            let is_over = &is_over;
            scope.spawn(move || {
                while !is_over.load(Ordering::Relaxed) && std::time::Instant::now() < deadline {
                    client
                        .batch_execute(write)
                        .expect("the application must never be the one to give way");
                    std::thread::sleep(Duration::from_millis(2));
                }
            });
        }
        let answers: Vec<_> = (0..40).map(|_| world.erase("pair[1].a")).collect();
        is_over.store(true, Ordering::Relaxed);
        answers
    });
    assert!(answers.iter().any(|answer| steps(answer).len() > 1));
    assert_eq!(world.one("SELECT count(*) > 20, sum(copies) FROM erased"), "t|0");
}
