//! Purges, held against a search of the server's files. Slots hold back a whole cluster's catalogs,
//! so each test has a server of its own.

mod files;
mod repack;
mod residue;
mod running;

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

const PEOPLE: &str = "
    CREATE TABLE person (id int PRIMARY KEY, email text); CREATE INDEX ON person (email);
    INSERT INTO person SELECT n, 'zq' || n || 'mail' FROM generate_series(1, 60) n; ANALYZE;";
const LARGE: &str = "
    CREATE TABLE large (id int PRIMARY KEY, v text); CREATE INDEX ON large (v);
    INSERT INTO large SELECT n, 'zq' || n || 'large' || repeat(md5(n::text), 4) FROM generate_series(1, 9000) n;";
const AT_MOST_1_MB: &str = "[tables.person]\n[tables.large]\n[purge]\nmax_rewrite_mb = 1";

fn own_world(settings: &str, schema: &str) -> World {
    World::on(private_server(&format!("autovacuum = off\n{settings}")), schema)
}

fn people(settings: &str, config: &str) -> World {
    let world = own_world(settings, PEOPLE);
    world.configure(&format!("[tables.person]\n{config}")).start();
    world
}

fn server_version(world: &World) -> u32 {
    world.one("SELECT current_setting('server_version_num')::int / 10000").parse().unwrap()
}

/// The names of the files under this part of the data folder that hold `marker`.
fn files_with(world: &World, part: &str, marker: &str) -> Vec<String> {
    let folder = world.server.folder().join("data").join(part);
    let found = Command::new("grep").args(["-rlaF", marker]).arg(folder).output().unwrap();
    let name = |path: &str| path.rsplit('/').next().unwrap().to_owned();
    String::from_utf8(found.stdout).unwrap().lines().map(name).collect()
}

/// The relations whose files hold `marker`. A TOAST table is `toast of` its owner.
fn holders(world: &World, marker: &str) -> BTreeSet<String> {
    world.sql("CHECKPOINT");
    let relation = |file: &String| {
        let number = file.split(['.', '_']).next().unwrap();
        world.one(&format!(
            "SELECT coalesce((SELECT 'toast of ' || relname FROM pg_class WHERE reltoastrelid = found), found::text, 'file {file}')
             FROM pg_filenode_relation(0, {number}) found"
        ))
    };
    files_with(world, "base", marker).iter().map(relation).collect()
}

fn residue_of(world: &World, request: &Value) -> Vec<Value> {
    let answer = world.get(&format!("/v1/requests/{}", text(&request["id"])));
    answer["residue"].as_array().unwrap().clone()
}

fn places(world: &World, request: &Value) -> String {
    let residue = residue_of(world, request);
    Vec::from_iter(residue.iter().map(|entry| text(&entry["place"]))).join(" ")
}

fn because(world: &World, request: &Value, place: &str) -> String {
    let entry = residue_of(world, request).into_iter().find(|entry| entry["place"] == place);
    entry.map(|entry| text(&entry["because"]).to_owned()).unwrap_or_default()
}

const EVERYWHERE: &str = "statistics table indexes log backups";

fn begin_purge(world: &World, level: &str) -> String {
    format!("/v1/purges/{}", text(&world.post("/v1/purges", json!({ "level": level }))["id"]))
}

#[track_caller]
fn wait_until_it_names(world: &World, purge: &str, holder: &str) {
    eventually(&format!("the purge waits for {holder}"), || {
        let purge = world.get(purge);
        assert_eq!(purge["state"], "pending", "{purge}");
        purge["reason"].as_str().is_some_and(|reason| reason.contains(holder))
    });
}

#[track_caller]
fn wait_until_done(world: &World, purge: &str) {
    let purge = world.get(&format!("{purge}?wait=true"));
    assert_eq!(purge["state"], "done", "{purge}");
}
