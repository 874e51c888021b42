//! A database, a configuration and a daemon for one test.

#[cfg(feature = "kafka")]
pub mod broker;
pub mod browser;
mod copies;
pub mod dump;
#[cfg(feature = "kafka")]
pub mod gate;
pub mod link;
pub mod oracle;
pub mod process;
#[cfg(feature = "kafka")]
pub mod stage;
mod world;

use std::time::{Duration, Instant};

pub use copies::{COPIES, copies_rule, equal_copies_rule, trigger};
use serde_json::{Value, json};
pub use world::{TOKEN, World, private_server};

/// Only ever reached by a failing test.
const PATIENCE: Duration = Duration::from_secs(if cfg!(debug_assertions) { 90 } else { 900 });

/// Waits until `probe` gives something.
#[track_caller]
pub fn until<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    until(what, || holds().then_some(()));
}

/// A target from `table[key, key].column`, or without the column the row.
pub fn target(text: &str) -> Value {
    let (table, rest) = text.split_once('[').unwrap();
    let key_end = text.rfind(']').unwrap();
    let key: Vec<&str> = rest[..key_end - table.len() - 1].split(", ").collect();
    match text[key_end + 1..].strip_prefix('.') {
        Some(column) => json!({ "table": table, "key": key, "column": column }),
        None => json!({ "table": table, "key": key, "row": true }),
    }
}

/// The reverse of `target`, without the schema `public`.
pub fn spot(value: &Value) -> String {
    let key: Vec<&str> = value["key"].as_array().unwrap().iter().map(text).collect();
    let column = value["column"].as_str().map(|column| format!(".{column}")).unwrap_or_default();
    format!("{}[{}]{column}", text(&value["table"]).trim_start_matches("public."), key.join(", "))
}

#[track_caller]
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

/// The steps of a plan or a finished request, sorted, as `action spot`.
#[track_caller]
pub fn steps(answer: &Value) -> Vec<String> {
    assert!(matches!(answer["state"].as_str(), Some("done" | "planned" | "pending")), "{answer}");
    let mut steps: Vec<String> = answer["steps"]
        .as_array()
        .unwrap()
        .iter()
        .map(|step| format!("{} {}", text(&step["action"]), spot(step)))
        .collect();
    steps.sort();
    steps
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "`{part}` is not in: {text}");
    }
}

#[track_caller]
pub fn assert_blocked(answer: &Value, reason_has: &[&str]) {
    assert_eq!(answer["state"], "blocked", "{answer}");
    assert_has(text(&answer["reason"]), reason_has);
}

/// A rule as configuration text.
pub fn rule(name: &str, head: &str, tail: &[&str], from: &str) -> String {
    format!(
        "\n[[rules]]\nname = '{name}'\nhead = {}\ntail = {}\nfrom = {}\n",
        json!(head),
        json!(tail),
        json!(from)
    )
}

pub const PAIR: &str = "CREATE TABLE pair (id int PRIMARY KEY, a text, b text, other text);";

/// `pair.a` and `pair.b` reveal each other.
pub fn pair_rule() -> String {
    rule("copy", "p.a", &["p.b"], "pair p")
}

/// The running example after its history, with more configuration.
pub fn social(more_sql: &str, more_config: &str) -> World {
    let config = include_str!("../../../config/social/p2e2.toml").split_once("\n\n").unwrap().1;
    let world = World::running(
        &format!("{}{more_sql}", include_str!("../../../config/social/1-schema.sql")),
        &format!("{more_config}\n{config}"),
    );
    world.each(include_str!("../../../config/social/2-history.sql"));
    world
}

/// Makes `ca.crt`, and `name.crt` with `name.key` for 127.0.0.1.
pub fn issue_certificate(world: &World, name: &str) {
    let new_key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    let script = format!(
        "openssl req -x509 {new_key} -subj /CN=authority -keyout ca.key -out ca.crt &&
         openssl req -x509 {new_key} -subj /CN=server -keyout {name}.key -out {name}.crt -CA ca.crt -CAkey ca.key \
             -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1"
    );
    assert!(
        std::process::Command::new("sh")
            .args(["-c", &script])
            .current_dir(world.path(""))
            .output()
            .unwrap()
            .status
            .success()
    );
}
