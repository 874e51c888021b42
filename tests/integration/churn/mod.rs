//! Erasures under an application that copies, rewrites, deletes and reuses rows all the while.
//!
//! Narrators take one person after another through a [`Story`], and copiers spread the values of
//! whoever is in one. Every value is a unique marker, and every commit goes on record. Once all is
//! quiet, no erased marker may be anywhere, and every other cell must be as it was written.
//!
//! A run has acts. The [`Feed`] of changes is interrupted during each, and each but the first
//! begins with the daemon killed. That is done while no erasure is watched, as the manual asks.
//!
//! The seed fixes each thread's choices, but not how the threads interleave. `P2E2_SEED` sets it.

mod copier;
mod feed;
mod person;
mod record;
mod schema;
mod story;
mod verdict;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use copier::Copier;
use fastrand::Rng;
use feed::{Feed, Replication};
use record::Record;
use serde_json::Value;
use story::{Asked, Story, Telling};

use crate::support::*;

const NARRATORS: usize = 8;
const COPIERS: usize = 6;
/// On a slow machine, one person's copies could otherwise grow faster than they can be planned.
const MOST_PICKS: usize = 1500;

/// A key whose row the copiers read.
#[derive(Clone, Copy)]
struct Source {
    key: i32,
    is_key_reused: bool,
    picks: usize,
}

/// A story that waits for a narrator.
struct Script {
    story: Story,
    rng: Rng,
}

struct Size {
    erasures: usize,
    acts: usize,
}

/// What the threads share.
struct Run {
    world: World,
    record: Mutex<Record>,
    sources: Mutex<Vec<Source>>,
    /// Gathered, since one fault alone seldom shows its cause.
    faults: Mutex<Vec<String>>,
    last_id: AtomicI32,
    is_daemon_up: AtomicBool,
    is_over: AtomicBool,
}

impl Run {
    fn new(feed: &mut dyn Feed) -> Self {
        Self {
            world: schema::start(feed),
            record: Mutex::default(),
            sources: Mutex::default(),
            faults: Mutex::default(),
            last_id: AtomicI32::new(0),
            is_daemon_up: AtomicBool::new(true),
            is_over: AtomicBool::new(false),
        }
    }

    fn record(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap()
    }

    fn sources(&self) -> MutexGuard<'_, Vec<Source>> {
        self.sources.lock().unwrap()
    }

    fn pick_source(&self, rng: &mut Rng) -> Option<Source> {
        let mut sources = self.sources();
        let source = rng.choice(sources.iter_mut())?;
        source.picks += 1;
        (source.picks <= MOST_PICKS).then_some(*source)
    }

    fn fault(&self, what: String) {
        // At once too, for whoever watches a long run.
        eprintln!("{what}");
        self.faults.lock().unwrap().push(what);
    }

    fn new_id(&self) -> i32 {
        self.last_id.fetch_add(1, Ordering::Relaxed) + 1
    }

    fn is_over(&self) -> bool {
        self.is_over.load(Ordering::Relaxed)
    }

    fn kill_daemon(&self) {
        self.is_daemon_up.store(false, Ordering::Relaxed);
        self.world.kill();
    }

    fn wait_for_daemon(&self) {
        eventually("the daemon is back", || self.is_daemon_up.load(Ordering::Relaxed));
    }

    /// On a loaded machine, a request can queue behind the others for longer than one call waits.
    fn outcome(&self, request: &str) -> Value {
        let path = format!("/v1/requests/{request}?wait=true");
        let answer = (0..3).find_map(|_| self.world.try_json("GET", &path, &Value::Null));
        let (status, answer) = answer.unwrap_or_else(|| panic!("{request} never ran"));
        assert_eq!(status, 200, "{answer}");
        answer
    }

    /// Runs the application until every story is told, and returns the requests that it filed.
    fn play(&self, scripts: Vec<Script>, feed: &mut dyn Feed, rng: &mut Rng) -> Vec<Asked> {
        let scripts = Mutex::new(scripts);
        self.is_over.store(false, Ordering::Relaxed);
        std::thread::scope(|scope| {
            for _ in 0..COPIERS {
                let copier = Copier::new(self, rng.fork());
                let rest = feed.copier_rest();
                scope.spawn(move || copier.work(rest));
            }
            let narrators: Vec<_> =
                (0..NARRATORS).map(|_| scope.spawn(|| self.narrate(&scripts))).collect();
            // The copiers must stop even if something has panicked.
            let restarts = catch_unwind(AssertUnwindSafe(|| self.restart_services(feed, rng)));
            let results: Vec<_> = narrators.into_iter().map(|narrator| narrator.join()).collect();
            self.is_over.store(true, Ordering::Relaxed);
            restarts.expect("a restart failed");
            results.into_iter().flat_map(|result| result.expect("a story broke off")).collect()
        })
    }

    fn restart_services(&self, feed: &mut dyn Feed, rng: &mut Rng) {
        if !self.is_daemon_up.load(Ordering::Relaxed) {
            pause(rng, 1000);
            self.world.start();
            self.is_daemon_up.store(true, Ordering::Relaxed);
        }
        feed.interrupt(&self.world, rng);
    }

    fn narrate(&self, scripts: &Mutex<Vec<Script>>) -> Vec<Asked> {
        let mut client = self.world.connect();
        let mut requests = Vec::new();
        let mut still_blocked = None;
        let next_script = || scripts.lock().unwrap().pop();
        while let Some(Script { story, rng }) = next_script() {
            let Some(asked) = Telling::new(self, &mut client, story, rng).tell() else { continue };
            // Each release plans every blocked request again, so only the latest is kept.
            if story.must_be_blocked()
                && let Some(earlier) = still_blocked.replace(asked.id.clone())
            {
                self.cancel(&earlier);
            }
            requests.push(asked);
        }
        requests
    }

    fn cancel(&self, request: &str) {
        eventually(&format!("{request} is cancelled"), || {
            self.world.call("DELETE", &format!("/v1/requests/{request}"), Value::Null);
            self.outcome(request)["state"] != "blocked"
        });
    }

    fn count_requests(&self, condition: &str) -> usize {
        let count = format!("SELECT count(*) FROM p2e2.requests WHERE {condition}");
        self.world.one(&count).parse().unwrap()
    }

    fn wait_until_quiet(&self) {
        eventually("no request is pending", || {
            self.world.wait_until_quiet();
            self.count_requests("state = 'pending'") == 0
                && self.world.get("/v1/status")["watched_erasures"] == 0
        });
    }
}

/// Sleeps for less than `limit` milliseconds.
fn pause(rng: &mut Rng, limit: u64) {
    std::thread::sleep(Duration::from_millis(rng.u64(..limit)));
}

/// Enough stories for so many erasures, with the bystanders and the blocked requests on top.
fn scripts(erasures: usize, rng: &mut Rng) -> Vec<Script> {
    let mut scripts = Vec::new();
    let mut stories = Story::ALL.into_iter().cycle();
    let mut planned = 0;
    while planned < erasures {
        let story = stories.next().unwrap();
        if story != Story::Bystander && !story.must_be_blocked() {
            planned += 1;
        }
        scripts.push(Script { story, rng: rng.fork() });
    }
    rng.shuffle(&mut scripts);
    scripts
}

fn churn(feed: &mut dyn Feed, size: Size) {
    let seed = std::env::var("P2E2_SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("P2E2_SEED={seed}");
    let mut rng = Rng::with_seed(seed);
    let run = Run::new(feed);

    let mut scripts = scripts(size.erasures, &mut rng);
    let mut requests = Vec::new();
    for act in 0..size.acts {
        if act > 0 {
            run.kill_daemon();
        }
        let share = scripts.drain(..scripts.len() / (size.acts - act)).collect();
        requests.extend(run.play(share, feed, &mut rng));
        run.wait_until_quiet();
    }
    let done = verdict::judge(&run, &requests).len();

    let follow_ups = run.count_requests("source = 'follow_up' AND state = 'done'");
    let blocked = run.count_requests("state IN ('blocked', 'cancelled')");
    println!(
        "{} requests: {done} done, {blocked} blocked; {follow_ups} follow-ups",
        requests.len()
    );
    let faults = run.faults.lock().unwrap();
    assert!(faults.is_empty(), "{} faults, P2E2_SEED={seed}:\n{}", faults.len(), faults.join("\n"));
    // The stories make these certain, however the threads interleave.
    assert!(done > requests.len() / 2 && follow_ups > 0 && blocked > 0, "too little happened");
}

#[test]
fn what_is_done_is_gone_and_all_else_is_as_it_was_written() {
    churn(&mut Replication, Size { erasures: 60, acts: 2 });
}

#[test]
#[ignore = "takes minutes; ./dev faults runs it"]
fn two_thousand_erasures() {
    churn(&mut Replication, Size { erasures: 2000, acts: 10 });
}

#[test]
#[cfg(feature = "kafka")]
fn the_same_holds_through_debezium_and_its_restarts() {
    churn(&mut feed::Debezium::new(), Size { erasures: 14, acts: 2 });
}

#[test]
#[cfg(feature = "kafka")]
#[ignore = "takes minutes; ./dev faults runs it"]
fn a_hundred_erasures_through_debezium() {
    churn(&mut feed::Debezium::new(), Size { erasures: 100, acts: 4 });
}
