//! Builds a [`Model`]: find the tables, apply their settings, then compile rules and views.

use petgraph::algo::kosaraju_scc;
use petgraph::graph::DiGraph;
use tokio_postgres::Client;

use super::{Model, Rule, Table, read, references, rule, settings, views};
use crate::config::{Config, Name, Place, RuleConfig, Sql};
use crate::error::{Error, Result};

/// Collects lasting errors, and lets passing ones end the compilation.
#[derive(Default)]
pub struct Problems(Vec<Error>);

impl Problems {
    pub fn note<T>(&mut self, result: Result<T>) -> Result<Result<T, String>> {
        match result {
            Err(error) if error.is_passing() => Err(error),
            Err(error) => {
                let message = error.message.clone();
                if !self.0.contains(&error) {
                    self.0.push(error);
                }
                Ok(Err(message))
            }
            Ok(value) => Ok(Ok(value)),
        }
    }
}

pub async fn compile(client: &Client, config: &Config, previous: &Model) -> Result<Model> {
    let mut problems = Problems::default();
    let mut named: Vec<(u32, &Place)> = Vec::new();
    let mut configured = Vec::new();
    for table in &config.tables {
        // A renamed table keeps its settings: losing a `keep` would be worse than a stale name.
        let former = previous.tables.iter().find(|former| former.section == Some(table.name.sql()));
        let found = problems.note(read::relation(client, &table.name).await)?;
        if let Some(oid) = found.ok().or(former.map(|former| former.oid)) {
            if named.iter().any(|(earlier, _)| *earlier == oid) {
                problems.0.push(
                    table.name.place.error(format!("{} has two sections; merge them", table.name)),
                );
            }
            named.push((oid, &table.name.place));
            configured.push((oid, table));
        }
    }
    let mut origins = Vec::new();
    for rule in &config.rules {
        let found = problems.note(rule::origins(client, rule).await)?;
        let covered = found.clone().unwrap_or_else(|_| former_origins(previous, rule));
        named.extend(covered.iter().map(|(oid, _)| (*oid, &rule.place)));
        origins.push((found.err(), covered));
    }

    let keys = read::foreign_keys(client).await?;
    let oids = references::reachable(named.iter().map(|(oid, _)| *oid), &keys);
    let mut model = Model { tables: read::tables(client, &oids).await?, ..Model::default() };
    for table in &mut model.tables {
        let place = named.iter().find(|(oid, _)| *oid == table.oid).map(|(_, place)| *place);
        let section =
            configured.iter().find(|(oid, _)| *oid == table.oid).map(|(_, section)| *section);
        settings::apply(client, table, place, section, &keys, &mut problems).await?;
    }
    references::compile(client, &mut model, keys, &configured, &mut problems).await?;

    for (index, (error, covered)) in origins.into_iter().enumerate() {
        add_rule(client, &mut model, &config.rules[index], &covered, error, &mut problems).await?;
    }
    for generated in generated_rules(&model, &named) {
        let covered = rule::origins(client, &generated).await;
        if let Ok(covered) = problems.note(covered)? {
            add_rule(client, &mut model, &generated, &covered, None, &mut problems).await?;
        }
    }
    rank_derived_columns(&mut model, config, &mut problems);
    model.views = views::compile(client, &model, previous, &config.views, &mut problems).await?;
    model.problems = problems.0;
    Ok(model)
}

fn former_origins(previous: &Model, config: &RuleConfig) -> Vec<(u32, i16)> {
    let former = previous.rules.iter().find(|rule| rule.name == config.name);
    former.map(|rule| rule.origins.clone()).unwrap_or_default()
}

async fn add_rule(
    client: &Client,
    model: &mut Model,
    config: &RuleConfig,
    origins: &[(u32, i16)],
    error: Option<String>,
    problems: &mut Problems,
) -> Result<()> {
    let compiled = match error {
        Some(error) => Err(error),
        None => problems.note(rule::compile(client, model, config, origins).await)?,
    };
    let rule = compiled.unwrap_or_else(|error| Rule::broken(config, origins, error));
    for (position, (oid, number)) in origins.iter().enumerate() {
        let Some(table) = model.tables.iter_mut().find(|table| table.oid == *oid) else { continue };
        let Some(column) = table.columns.iter_mut().find(|column| column.number == *number) else {
            continue;
        };
        column.in_rule = true;
        match &rule.broken {
            Some(error) => column.broken = Some(error.clone()),
            // Rebuilding a derived cell asks nothing of its inputs.
            None if rule.is_derivation && position == 0 => {}
            None => column.exposures.push((model.rules.len(), position)),
        }
    }
    model.rules.push(rule);
    Ok(())
}

/// PostgreSQL recomputes a generated column with its inputs, so plans must show that too.
fn generated_rules(model: &Model, named: &[(u32, &Place)]) -> Vec<RuleConfig> {
    let rules_of = |table: &Table| {
        let (_, place) = named.iter().find(|(oid, _)| *oid == table.oid && table.followed)?;
        let name = |column: &String| Name {
            parts: vec!["t".into(), column.clone()],
            place: (*place).clone(),
        };
        let rules = table.columns.iter().filter_map(|column| {
            Some(RuleConfig {
                name: format!("generated {}.{}", table.display, column.display),
                place: (*place).clone(),
                head: name(&column.name),
                tail: column
                    .generated_from
                    .as_ref()
                    .filter(|inputs| !inputs.is_empty())?
                    .iter()
                    .map(name)
                    .collect(),
                from: Sql { text: format!("{} t", table.sql()), place: (*place).clone() },
                condition: None,
            })
        });
        Some(rules.collect::<Vec<_>>())
    };
    model.tables.iter().filter_map(rules_of).flatten().collect()
}

fn rank_derived_columns(model: &mut Model, config: &Config, problems: &mut Problems) {
    let mut graph = DiGraph::<(usize, usize), usize>::new();
    let mut nodes = foldhash::HashMap::default();
    for (index, rule) in model.rules.iter().enumerate().filter(|(_, rule)| rule.is_derivation) {
        let mut cells = rule.cells.iter().map(|cell| (cell.table, cell.column));
        let mut node = |cell| *nodes.entry(cell).or_insert_with(|| graph.add_node(cell));
        let Some(head) = cells.next().map(&mut node) else { continue };
        for input in cells.map(node).collect::<Vec<_>>() {
            graph.add_edge(input, head, index);
        }
    }
    // Components come with the last of a chain first.
    for (rank, component) in kosaraju_scc(&graph).iter().rev().enumerate() {
        let within = component.iter().find_map(|to| graph.find_edge(component[0], *to));
        let cycle = within.and_then(|edge| {
            let name = |node: &_| {
                let (table, column): (usize, usize) = graph[*node];
                format!("{}.{}", model.tables[table].display, model.tables[table].columns[column].display)
            };
            let names: Vec<String> = component.iter().map(name).collect();
            Some(config.rules.get(graph[edge]).or(config.rules.first())?.place.error(format!(
                "derived columns form a cycle ({}), so none can be rebuilt first; remove a rule, or make one a plain column",
                names.join(", ")
            )))
        });
        for node in component {
            let (table, column) = graph[*node];
            let column = &mut model.tables[table].columns[column];
            column.broken =
                column.broken.take().or(cycle.as_ref().map(|error| error.message.clone()));
            if let Some(derived) = &mut column.derived {
                derived.rank = rank;
            }
        }
        problems.0.extend(cycle);
    }
}
