//! The five experiments of Chakraborty et al., section 6, through the daemon.

use serde_json::{Value, json};

use crate::baselines::{Cell, Instances};
use crate::datasets::{self, Dataset};
use crate::plot::{self, Panel};
use crate::support::World;
use crate::{mean, seconds};

/// Few enough subjects for the whole schedule to be forecast.
const FEW: u32 = 16;

pub fn experiments() {
    let sets = datasets::all();
    let mut panels: [Vec<Panel>; 4] = Default::default();
    let mut tables: [Vec<String>; 5] = Default::default();
    for set in &sets {
        let world = set.write(set.size);
        let (counts, times) = solvers_and_baselines(set, &world);
        tables[0].push(counts);
        tables[1].extend(times);
        panels[0].push(rule_subsets(set, &world));
        drop(world);
        for (place, experiment) in [batches, rebuilds_saved, mixes].into_iter().enumerate() {
            let (panel, row) = experiment(set);
            panels[place + 1].push(panel);
            tables[place + 2].push(format!("| {} | {row} |", set.name));
        }
    }
    let headers = [
        "data | instantiated | instantiated, greedy | erased, ilp | erased, hypergraph | erased, greedy | Inst | OpR | MinSet",
        "data | solver | instantiate | model | solve | check | write | model size",
        "data | 1 | 10 | 50 | 100 | 500 | 1/24 | 1/8 | 1/4",
        "data | 0 | 1/8 | 1/4 | 1/2 | 7/8",
        "data | 0% | 25% | 50% | 75% | 100%",
    ];
    for (place, header) in headers.iter().enumerate() {
        println!(
            "| {header} |\n|{}\n{}\n",
            "---|".repeat(header.split('|').count()),
            tables[place].join("\n")
        );
    }
    plot::draw("rule-subsets", ["cells instantiated", "cells erased"], false, &panels[0]);
    plot::draw("batches", ["targets in a batch", "seconds for all"], true, &panels[1]);
    plot::draw("rebuilds-saved", ["grace / every", "rebuilds saved, %"], true, &panels[2]);
    plot::draw("mixes", ["subjects under retention, %", "rebuilds"], true, &panels[3]);
}

/// `each` cells of every base column, with their times, in a seeded order.
fn sample(set: &Dataset, world: &World, each: usize) -> Vec<(Cell, f64)> {
    let mut cells = Vec::new();
    for (table, column) in set.base_columns() {
        let select = format!(
            "SELECT id, at FROM {table} WHERE {column} IS NOT NULL ORDER BY md5(id || '{column}') LIMIT {each}"
        );
        cells.extend(
            world
                .connect()
                .query(&select, &[])
                .unwrap()
                .iter()
                .map(|row| ((table, column, row.get(0)), row.get::<_, f64>(1))),
        );
    }
    fastrand::Rng::with_seed(6).shuffle(&mut cells);
    cells
}

fn target((table, column, id): Cell) -> Value {
    json!({ "table": table, "key": [id], "column": column })
}

fn plans(world: &World, cells: &[(Cell, f64)], solver: &str, ignore_age: bool) -> Vec<Value> {
    cells
        .iter()
        .map(|(cell, _)| {
            world.post(
                "/v1/plans",
                json!({ "targets": [target(*cell)], "solver": solver, "ignore_age": ignore_age }),
            )
        })
        .collect()
}

fn average(answers: &[Value], pointer: &str) -> f64 {
    mean(answers.iter().map(|answer| {
        answer.pointer(pointer).and_then(Value::as_f64).unwrap_or_else(|| panic!("{answer}"))
    }))
}

/// Experiment 1. Counts leave out the target, as the paper's do. The write is the same for every
/// solver, so it is timed once, on a second copy of the data.
fn solvers_and_baselines(set: &Dataset, world: &World) -> (String, Vec<String>) {
    let (cells, instances) = (sample(set, world, 100), Instances::read(world, set));
    let by_solver =
        ["ilp", "hypergraph", "greedy"].map(|solver| (solver, plans(world, &cells, solver, false)));
    let beyond = |solver: usize, pointer: &str| average(&by_solver[solver].1, pointer) - 1.0;
    let counts = [
        beyond(1, "/work/cells_instantiated"),
        beyond(2, "/work/cells_instantiated"),
        beyond(0, "/cost"),
        beyond(1, "/cost"),
        beyond(2, "/cost"),
        mean(cells.iter().map(|(cell, _)| instances.all_instantiated(*cell))),
        mean(cells.iter().map(|(cell, _)| instances.one_per_rule(*cell))),
        average(&plans(world, &cells, "auto", true), "/cost") - 1.0,
    ];
    let written = set.write(set.size);
    cells.iter().take(100).for_each(|(cell, _)| {
        drop(written.post("/v1/requests", json!({ "targets": [target(*cell)], "wait": true })))
    });
    let write = written.metric("p2e2_phase_seconds_sum{phase=\"write\"}") * 10.0;
    let times = by_solver.iter().map(|(solver, answers)| {
        let phases = ["instantiate", "model", "solve", "check"]
            .map(|phase| format!("{:.3}", average(answers, &format!("/milliseconds/{phase}"))));
        format!(
            "| {} | {solver} | {} | {write:.2} | {:.1} |",
            set.name,
            phases.join(" | "),
            average(answers, "/work/model_size")
        )
    });
    (
        format!("| {} | {} |", set.name, counts.map(|count| format!("{count:.2}")).join(" | ")),
        times.collect(),
    )
}

/// Experiment 2: a point for every subset of the rules.
fn rule_subsets(set: &Dataset, world: &World) -> Panel {
    let cells = &sample(set, world, 100)[..100];
    let point = |chosen: u32| {
        world.restart_with(&set.config(chosen, "1y"));
        let answers = plans(world, cells, "hypergraph", false);
        (average(&answers, "/work/cells_instantiated") - 1.0, average(&answers, "/cost") - 1.0)
    };
    Panel { title: set.name, series: vec![("", (1..1 << set.rules.len()).map(point).collect())] }
}

/// Experiment 3: 500 erasures on fresh data, in batches by count and by share of the history.
fn batches(set: &Dataset) -> (Panel, String) {
    type Arrivals = Vec<(Cell, f64)>;
    let run = |split: &dyn Fn(&mut Arrivals) -> Vec<Arrivals>| {
        let world = set.write(set.size);
        let mut cells = sample(set, &world, 200);
        cells.truncate(500);
        world.get("/v1/verification");
        let (batches, mut erased) = (split(&mut cells), 0);
        let erase = |batch: &Vec<(Cell, f64)>| {
            let targets: Vec<Value> = batch.iter().map(|(cell, _)| target(*cell)).collect();
            erased +=
                world.post("/v1/requests", json!({ "targets": targets, "wait": true }))["cost"]
                    .as_u64()
                    .unwrap();
        };
        let time = seconds(|| batches.iter().for_each(erase));
        ((500.0 / batches.len() as f64, time), format!("{time:.2} s, {erased}"))
    };
    let by_count = [1, 10, 50, 100, 500]
        .map(|size| run(&|cells| cells.chunks(size).map(<[_]>::to_vec).collect()));
    let by_time = [24.0, 8.0, 4.0].map(|periods| {
        run(&|cells| {
            cells.sort_by(|a, b| a.1.total_cmp(&b.1));
            cells
                .chunk_by(|a, b| (a.1 * periods).ceil() == (b.1 * periods).ceil())
                .map(<[_]>::to_vec)
                .collect()
        })
    });
    let points = |runs: &[((f64, f64), String)]| runs.iter().map(|(point, _)| *point).collect();
    let row: Vec<&str> = by_count.iter().chain(&by_time).map(|(_, cell)| cell.as_str()).collect();
    (
        Panel {
            title: set.name,
            series: vec![("by count", points(&by_count)), ("by time", points(&by_time))],
        },
        row.join(" | "),
    )
}

/// A configuration in which the input rows that meet `condition` expire as they were written,
/// with the history stretched over `span` from `start`.
fn expiring(
    set: &Dataset,
    erasure: &str,
    every: &str,
    [start, span, condition]: [&str; 3],
) -> String {
    let section = format!("[tables.{}]\n", set.inputs[0]);
    let expiry = format!(
        "{section}expires_at = \"CASE WHEN {condition} THEN timestamptz '{start}' + at * interval '{span}' END\"\n"
    );
    format!("[erasure]\n{erasure}\n{}", set.config(u32::MAX, every).replace(&section, &expiry))
}

/// Experiment 4: the daemon's own forecast for ten days of expiries, with `every` a day.
fn rebuilds_saved(set: &Dataset) -> (Panel, String) {
    let world = set.write(FEW);
    let start = world.one("SELECT now() + '1 h'");
    let saved = |scheduler: &str, hours: u32| {
        world.restart_with(&expiring(
            set,
            &format!("grace = '{hours}h'\nscheduler = '{scheduler}'"),
            "1d",
            [&start, "10 days", "true"],
        ));
        let rows: u64 =
            world.one(&format!("SELECT count(*) FROM {}", set.inputs[0])).parse().unwrap();
        let outlook = crate::support::until("every expiry is known", || {
            Some(world.get("/v1/schedule?within=11d")).filter(|outlook| outlook["expiries"] == rows)
        });
        assert_eq!(outlook["truncated"], false);
        let [done, saved] =
            ["rebuilds", "rebuilds_saved"].map(|field| outlook[field].as_f64().unwrap());
        (f64::from(hours) / 24.0, 100.0 * saved / (done + saved))
    };
    let series = ["fewest", "overlap"].map(|scheduler| {
        (scheduler, [0, 3, 6, 12, 21].map(|hours| saved(scheduler, hours)).to_vec())
    });
    let row: Vec<String> = (0..5)
        .map(|grace| format!("{:.0}%, {:.0}%", series[0].1[grace].1, series[1].1[grace].1))
        .collect();
    (Panel { title: set.name, series: series.to_vec() }, row.join(" | "))
}

/// Experiment 5, in real time: a history of three seconds and a grace of half of one. The rows of
/// the other subjects are asked for at random times before they would have expired.
fn mixes(set: &Dataset) -> (Panel, String) {
    let [table, subject] = set.inputs;
    let run = |percent: u32| {
        let (world, mut rng) = (set.write(FEW), fastrand::Rng::with_seed(5));
        let (start, retained) = (
            jiff::Timestamp::now() + std::time::Duration::from_secs(2),
            format!("{subject} <= {}", FEW * percent / 100),
        );
        world.restart_with(&expiring(
            set,
            "grace = '500ms'",
            "1y",
            [&start.to_string(), "3 s", &retained],
        ));
        for row in world
            .connect()
            .query(&format!("SELECT id, at FROM {table} WHERE NOT {retained} ORDER BY id"), &[])
            .unwrap()
        {
            let at =
                start + std::time::Duration::from_secs_f64(3.0 * row.get::<_, f64>(1) * rng.f64());
            world.post("/v1/requests", json!({ "targets": [{ "table": table, "key": [row.get::<_, i64>(0)], "row": true }], "at": at }));
        }
        world.wait_for(&format!("SELECT count(*) FROM {table}"), "0");
        world.get("/v1/verification");
        [
            f64::from(percent),
            world.metric("p2e2_rebuilds_total"),
            world.metric("p2e2_cells_erased_total"),
        ]
    };
    let runs = [0, 25, 50, 75, 100].map(run);
    let row = runs.map(|[_, rebuilds, erased]| format!("{rebuilds}, {erased}")).join(" | ");
    (
        Panel {
            title: set.name,
            series: vec![("", runs.iter().map(|run| (run[0], run[1])).collect())],
        },
        row,
    )
}
