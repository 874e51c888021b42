//! Finds the tables that an erasure would have to read whole, and the indexes that would spare it.

use std::collections::BTreeMap;

use foldhash::HashMap;
use futures_util::future::try_join_all;
use indicatif::ProgressBar;
use serde_json::Value;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, SimpleQueryMessage};

use crate::catalog::{Model, RULES_IN_FLIGHT, Reference, Rule, Table, names_in, words};
use crate::error::Result;
use crate::ids::{HEAD, Oid, Position};

/// With every other way made dear, a full scan in the plan means that no index will do.
const FORCE_INDEXES: &str = "BEGIN READ ONLY; SET LOCAL enable_seqscan = off; SET LOCAL enable_hashjoin = off;
    SET LOCAL enable_mergejoin = off; SET LOCAL enable_material = off; SET LOCAL plan_cache_mode = force_generic_plan";

/// A plan's node that reads a table.
struct Scan {
    /// The table, or the root of its partitions.
    table: String,
    is_partitioned: bool,
    reads_everything: bool,
}

/// `alias.column` in a condition.
struct QualifiedName<'a> {
    alias: String,
    /// As it is written.
    column: &'a str,
}

pub struct MissingIndex {
    pub cure: String,
    pub needed_by: Vec<String>,
}

/// Moves `bar` once for each rule.
pub async fn missing(
    client: &Client,
    model: &Model,
    bar: &ProgressBar,
) -> Result<Vec<MissingIndex>> {
    // For each cure, who needs it.
    let mut needs = BTreeMap::<String, Vec<String>>::new();
    for rules in model.rules.raw.chunks(RULES_IN_FLIGHT) {
        let found =
            try_join_all(rules.iter().map(|rule| cures_for_rule(client, model, rule))).await?;
        for (rule, cures) in rules.iter().zip(found) {
            for cure in cures {
                needs.entry(cure).or_default().push(format!("rule {}", rule.name));
            }
        }
        bar.inc(rules.len() as u64);
    }
    let leading = leading_columns(client, model).await?;
    for reference in &model.references {
        if let Some(cure) = cure_for_reference(model, reference, &leading) {
            let parent = &model.tables[reference.parent];
            needs.entry(cure).or_default().push(format!("deleting from {}", parent.display));
        }
    }

    let mut missing = Vec::new();
    for (cure, mut needed_by) in needs {
        needed_by.dedup();
        missing.push(MissingIndex { cure, needed_by });
    }
    Ok(missing)
}

async fn cures_for_rule(client: &Client, model: &Model, rule: &Rule) -> Result<Vec<String>> {
    let mut cures = Vec::new();
    for position in rule.cells.keys() {
        if rule.is_directed() && position == HEAD || rule.is_link(position) {
            continue;
        }
        let plan = explain(client, model, rule, position).await?;
        let nodes = nodes_under(&plan[0]["Plan"]);
        for node in nodes.iter().filter(|node| node["Relation Name"].is_string()) {
            let scan = describe_scan(client, node).await?;
            if scan.reads_everything {
                cures.push(cure_for_scan(&scan, &joined_columns(text(node, "Alias"), &nodes)));
            }
        }
    }
    Ok(cures)
}

/// The first column or expression of each index, by the table or partition that has it.
type Leading = HashMap<Oid, Vec<String>>;

async fn leading_columns(client: &Client, model: &Model) -> Result<Leading> {
    let children = model.references.iter().map(|reference| &model.tables[reference.child]);
    let tables: Vec<Oid> = children.flat_map(leaves).collect();
    let select =
        "SELECT indrelid, array_remove(array_agg(pg_get_indexdef(indexrelid, 1, true)), NULL)
                  FROM pg_index WHERE indrelid = ANY($1) AND indisvalid GROUP BY 1";
    let rows = client.query(select, &[&tables]).await?;
    Ok(rows.iter().map(|row| (row.get(0), row.get(1))).collect())
}

fn leaves(table: &Table) -> Vec<Oid> {
    if table.is_partitioned() {
        table.facts.partitions.iter().map(|part| part.oid).collect()
    } else {
        vec![table.oid]
    }
}

/// Deleting a row looks for its children, which needs an index that starts with one of their columns.
fn cure_for_reference(model: &Model, reference: &Reference, leading: &Leading) -> Option<String> {
    if !model.tables[reference.parent].named {
        return None;
    }
    let child = &model.tables[reference.child];
    let columns = || reference.child_columns.iter().map(|column| &child.columns[*column]);
    let firsts_of = |leaf: &Oid| leading.get(leaf).into_iter().flatten();

    // What `on` compares may be an expression, so any index that starts with one of its columns counts.
    if reference.is_conditional() {
        let is_compared = |name: String| columns().any(|column| column.name == name);
        let is_indexed = leaves(child)
            .iter()
            .flat_map(firsts_of)
            .flat_map(|first| names_in(first))
            .any(is_compared);
        return (!is_indexed).then(|| {
            format!(
                "all of {} is read for each erasure; index what its `on` compares",
                child.display
            )
        });
    }
    let names: Vec<&str> = columns().map(|column| column.display.as_str()).collect();
    let is_indexed = |leaf: &Oid| firsts_of(leaf).any(|first| names.contains(&first.as_str()));
    (!leaves(child).iter().all(is_indexed))
        .then(|| create_index(&child.display, child.is_partitioned(), &names))
}

fn cure_for_scan(scan: &Scan, joined_columns: &[&str]) -> String {
    if joined_columns.is_empty() {
        return format!(
            "all of {} is read for each erasure; join it by an equality, and index that",
            scan.table
        );
    }
    create_index(&scan.table, scan.is_partitioned, joined_columns)
}

fn create_index(table: &str, is_partitioned: bool, columns: &[&str]) -> String {
    let concurrently = if is_partitioned { "" } else { "CONCURRENTLY " };
    format!("run CREATE INDEX {concurrently}ON {table} ({});", columns.join(", "))
}

async fn explain(client: &Client, model: &Model, rule: &Rule, position: Position) -> Result<Value> {
    let table = &model.tables[rule.cells[position].column.table];
    let arguments = vec!["'{}'"; table.key_length].join(", ");
    let query = rule.query(model, position);
    let script = format!(
        "{FORCE_INDEXES}; PREPARE p2e2_probe AS {query}; EXPLAIN (VERBOSE, FORMAT JSON) EXECUTE p2e2_probe({arguments}); DEALLOCATE p2e2_probe; ROLLBACK"
    );
    for message in client.simple_query(&script).await? {
        if let SimpleQueryMessage::Row(row) = message
            && let Some(plan) = row.get(0)
        {
            return Ok(serde_json::from_str(plan)?);
        }
    }
    Ok(Value::Null)
}

/// Every node of a plan, a level at a time.
fn nodes_under(root: &Value) -> Vec<&Value> {
    let mut nodes = vec![root];
    let mut next = 0;
    while let Some(node) = nodes.get(next) {
        if let Some(children) = node["Plans"].as_array() {
            nodes.extend(children);
        }
        next += 1;
    }
    nodes
}

/// Empty if the node has no such field.
fn text<'a>(node: &'a Value, field: &str) -> &'a str {
    node[field].as_str().unwrap_or_default()
}

async fn describe_scan(client: &Client, node: &Value) -> Result<Scan> {
    let select = "SELECT format('%I.%I', nspname, relname) AS name, relkind = 'p' AS is_partitioned,
                         (SELECT pg_get_indexdef(to_regclass(format('%I.%I', $1::text, nullif($3::text, ''))), 1, true) WHERE $3 <> '') AS first_indexed
                  FROM to_regclass(format('%I.%I', $1::text, $2::text)) scanned
                  JOIN pg_class c ON c.oid = coalesce(pg_partition_root(scanned), scanned) JOIN pg_namespace n ON n.oid = relnamespace";
    // A bitmap scan's index is in the node below it.
    let reader = if node["Node Type"] == "Bitmap Heap Scan" { &node["Plans"][0] } else { node };
    let schema = text(node, "Schema");
    let relation = text(node, "Relation Name");
    let index = text(reader, "Index Name");
    let row = client
        .query_typed_one(
            select,
            &[(&schema, Type::TEXT), (&relation, Type::TEXT), (&index, Type::TEXT)],
        )
        .await?;

    // An index is read whole unless the condition has its first column.
    let searched = names_in(text(reader, "Index Cond"));
    let first_indexed: Option<&str> = row.get("first_indexed");
    let reads_whole_index = first_indexed
        .is_some_and(|first| names_in(first).iter().any(|name| !searched.contains(name)));
    Ok(Scan {
        table: row.get("name"),
        is_partitioned: row.get("is_partitioned"),
        reads_everything: reader["Node Type"] == "Seq Scan" || reads_whole_index,
    })
}

/// The columns of `alias` that the plan equates with another table's.
fn joined_columns<'a>(alias: &str, nodes: &[&'a Value]) -> Vec<&'a str> {
    // Conditions above the partitions of a table use its own alias, without their number.
    let root_alias = alias.trim_end_matches(|c: char| c.is_ascii_digit()).trim_end_matches('_');
    let is_own = |name: &QualifiedName| name.alias == alias || name.alias == root_alias;
    let mut columns = Vec::new();
    for equality in equalities(nodes) {
        let mut names = qualified_names(equality);
        if names.iter().all(is_own) {
            continue;
        }
        names.retain(|name| is_own(name) && !columns.contains(&name.column));
        columns.extend(names.iter().map(|name| name.column));
    }
    columns
}

fn equalities<'a>(nodes: &[&'a Value]) -> Vec<&'a str> {
    let mut equalities = Vec::new();
    for node in nodes {
        for field in ["Join Filter", "Filter", "Index Cond"] {
            for part in text(node, field).split(" AND ") {
                if part.contains(" = ") && !part.contains("num_nulls(") {
                    equalities.push(part);
                }
            }
        }
    }
    equalities
}

fn qualified_names(condition: &str) -> Vec<QualifiedName<'_>> {
    let mut names = Vec::new();
    for [alias, column] in words(condition).array_windows() {
        if &condition[alias.span.end..column.span.start] == "." {
            names.push(QualifiedName {
                alias: alias.name.clone(),
                column: &condition[column.span.clone()],
            });
        }
    }
    names
}
