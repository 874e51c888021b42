//! Several people, and several daemons, on one database.

mod access;
mod approval;
mod members;
mod package;
mod pages;
mod reload;

use serde_json::{Value, json};

use crate::support::*;

/// Person N has N notes.
const PEOPLE: &str = "
    CREATE TABLE person (id int PRIMARY KEY, email text UNIQUE, age int);
    CREATE TABLE note (id serial PRIMARY KEY, person int REFERENCES person ON DELETE CASCADE, body text);
    CREATE TABLE photo (id int PRIMARY KEY, person int REFERENCES person ON DELETE CASCADE);
    INSERT INTO person SELECT n, 'p' || n || '@example.org', n FROM generate_series(1, 40) n;
    INSERT INTO note (person, body) SELECT id, 'x' FROM person, generate_series(1, id);";

/// Its token is its name with `-secret`.
fn named(name: &str, roles: &[&str]) -> String {
    format!("[[http.tokens]]\nname = '{name}'\ntoken = '{name}-secret'\nroles = {roles:?}\n")
}

/// Ann may ask and approve, and Bob may approve.
fn with_approval(more: &str) -> String {
    let tokens =
        named("ann", &["read", "request", "approve"]) + &named("bob", &["read", "approve"]);
    format!("{tokens}[tables.person]\n[erasure]\napprove_above = 5\n{more}")
}

fn call_as(world: &World, name: &str, method: &str, path: &str, body: Value) -> (u16, Value) {
    let body = if body.is_null() { String::new() } else { body.to_string() };
    let (status, answer) = world
        .try_call(method, path, &format!("{name}-secret"), &body)
        .unwrap_or_else(|| panic!("{name} got no answer to {method} {path}"));
    (status, serde_json::from_str(&answer).unwrap_or(Value::String(answer)))
}

fn problems(world: &World) -> String {
    world.get("/v1/status")["problems"].to_string()
}

fn receipt_of(world: &World, id: &str) -> Value {
    let receipts = world.get(&format!("/v1/receipts?request={id}"));
    serde_json::from_str(text(&receipts["receipts"][0]["body"])).unwrap()
}
