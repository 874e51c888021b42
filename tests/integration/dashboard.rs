//! The dashboard in a browser, and the metrics with what is built on them.

use std::io::Write;
use std::process::{Command, Stdio};

use crate::support::browser::Browser;
use crate::support::*;

const MARKUP: &str = "<img src=x onerror=\"document.title=1\"><b>";

#[test]
fn a_user_signs_in_previews_erases_and_sees_the_request_finish() {
    let schema = format!(
        "CREATE TABLE note (id text PRIMARY KEY, a text, b text); CREATE TABLE copy (id int PRIMARY KEY, note text, v text);
         INSERT INTO note VALUES ('{MARKUP}', 'x', 'x'), ('wide', 'x', NULL); INSERT INTO copy SELECT n, 'wide', 'x' FROM generate_series(1, 9999) n"
    );
    let rules = rule("same-row", "a", &["b"], "note")
        + &rule("copied", "c.v", &["n.a"], "copy c JOIN note n ON n.id = c.note");
    let world = World::running(
        &schema,
        &format!("[erasure]\ngrace = '1h'\n[tables.note]\nretain = '2h'{rules}"),
    );
    let browser = Browser::open(&world);
    browser.type_into("token", "wrong");
    browser.click("Sign in");
    browser.wait_for("not this daemon's token");
    browser.type_into("token", TOKEN);
    browser.click("Sign in");
    browser.wait_for("Changes per second");

    browser.click("erase");
    browser.type_into("key", MARKUP);
    browser.click("Preview");
    browser.wait_for(&format!("note[{MARKUP}].b"));
    browser.click("Rehearse");
    browser.wait_for("was rolled back");
    assert_eq!(world.one("SELECT count(a) FROM note"), "2");
    browser.click("Erase: 2 steps");
    browser.wait_for("; ended ");
    browser.wait_for("The old versions of the rows are in the pages of public.note");
    assert_eq!(browser.evaluate("document.querySelector('.summary .badge').textContent"), "done");
    assert_eq!(browser.evaluate("document.querySelectorAll('main img, main b').length"), 0);
    assert_eq!(world.one("SELECT a, b FROM note WHERE id <> 'wide'"), "NULL|NULL");

    browser.click("erase");
    browser.type_into("key", "wide");
    browser.click("Preview");
    browser.wait_for("Erase: 10,000 steps");
    browser.click("9,993 more");
    browser.wait_for("9,953 more");
    assert!(browser.evaluate("document.querySelectorAll('*').length").as_u64().unwrap() < 3000);

    browser.click("holds");
    browser.type_into("key", MARKUP);
    browser.type_into("reason", "<i>audit</i>");
    browser.click("Place hold");
    browser.wait_for("<i>audit</i>");
    for (view, words) in [("rules", "copied"), ("schedule", "and 1 more"), ("requests", "Deadline")]
    {
        browser.click(view);
        browser.wait_for(words);
    }
    world.file("note[wide].b");
    browser.wait_for("note[wide].b");
    assert_eq!(
        browser.errors().iter().filter(|error| !error.contains("401")).collect::<Vec<_>>(),
        [""; 0]
    );
}

const GRAFANA: &str = include_str!("../../config/grafana-dashboard.json");

/// Runs promtool in `config/`, and expects it to succeed.
fn promtool(arguments: &[&str], input: &str) {
    let config = concat!(env!("CARGO_MANIFEST_DIR"), "/config/");
    let mut child = Command::new("promtool")
        .args(arguments)
        .current_dir(config)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    assert!(child.wait().unwrap().success(), "promtool {arguments:?}");
}

fn after_one_erasure() -> World {
    let world = social("", "");
    world.erase("posts[4].location");
    world
}

#[test]
fn promtool_accepts_the_metrics() {
    let metrics = after_one_erasure().get("/metrics");
    promtool(&["check", "metrics"], text(&metrics));
}

#[test]
fn promtool_accepts_the_alerts() {
    promtool(&["check", "rules", "prometheus-alerts.yml"], "");
}

#[test]
fn promtool_accepts_the_queries_of_the_grafana_panels() {
    let grafana: serde_json::Value = serde_json::from_str(GRAFANA).unwrap();
    let queries = grafana["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let as_rules: Vec<_> = queries.map(|query| serde_json::json!({ "alert": "panel", "expr": text(&query["expr"]).replace("$__rate_interval", "1m") })).collect();
    let folder = tempfile::tempdir().unwrap();
    let panels = folder.path().join("panels.yml");
    std::fs::write(
        &panels,
        serde_json::json!({ "groups": [{ "name": "panels", "rules": as_rules }] }).to_string(),
    )
    .unwrap();
    promtool(&["check", "rules", "--lint=none", panels.to_str().unwrap()], "");
}

#[test]
fn every_metric_that_the_alerts_and_panels_use_exists() {
    let metrics = after_one_erasure().get("/metrics");
    let grafana: serde_json::Value = serde_json::from_str(GRAFANA).unwrap();
    let used = format!("{grafana} {}", include_str!("../../config/prometheus-alerts.yml"));
    let names = |text: &str| {
        text.split(|c: char| !c.is_alphanumeric() && c != '_')
            .filter(|word| word.starts_with("p2e2_"))
            .map(str::to_owned)
            .collect::<Vec<_>>()
    };
    assert!(names(&used).len() > 25);
    for name in names(&used) {
        assert!(names(text(&metrics)).contains(&name), "{name} does not exist");
    }
}

#[test]
fn the_metrics_count_an_erasure() {
    let world = after_one_erasure();
    let counted = [
        "p2e2_cells_erased_total",
        "p2e2_rebuilds_total",
        "p2e2_requests{state=\"done\"}",
        "p2e2_phase_seconds_count{phase=\"write\"}",
        "p2e2_ready",
    ];
    assert_eq!(counted.map(|series| world.metric(series)), [2.0, 1.0, 1.0, 1.0, 1.0]);
}

#[test]
fn json_logs_carry_the_requests_id() {
    let world = World::new(&format!("{PAIR} INSERT INTO pair VALUES (1, 'x')"));
    let mut daemon = world
        .configure(&pair_rule())
        .command(&["run", "--log-format", "json"])
        .stderr(std::fs::File::create(world.path("log")).unwrap())
        .spawn()
        .unwrap();
    eventually("it follows", || world.read("log").contains("following the log"));
    let id = world.erase("pair[1].a")["id"].clone();
    eventually("the outcome is logged", || {
        world
            .read("log")
            .lines()
            .filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok())
            .any(|line| line["request_id"] == id)
    });
    daemon.kill().unwrap();
    daemon.wait().unwrap();
}
