//! Builds a [`Model`]: find the tables, apply their settings, then compile rules and views.

use foldhash::HashMap;
use futures_util::future::join_all;
use petgraph::algo::kosaraju_scc;
use petgraph::graph::DiGraph;
use tokio_postgres::Client;

use super::problems::{Compiled, Problems};
use super::references::Section;
use super::{
    ColumnRef, Exposure, Model, Rule, links, publications, read, references, rule, settings, views,
};
use crate::config::{Config, Name, Place, RuleConfig, Sql};
use crate::error::Result;
use crate::ids::{Attribute, HEAD, List, Oid, Position, RuleId};

/// A rule takes a dozen round trips, so those of several go together.
pub const RULES_IN_FLIGHT: usize = 32;

/// A table that the configuration names, and where.
struct Mention<'a> {
    table: Oid,
    place: &'a Place,
}

/// A rule, and the columns behind its head and tail.
struct LocatedRule<'a> {
    config: &'a RuleConfig,
    origins: List<Position, Attribute>,
    /// Why they cannot be found now. They are then those of the previous model.
    error: Option<String>,
}

pub async fn compile(client: &Client, config: &Config, previous: &Model) -> Result<Model> {
    let mut problems = Problems::default();

    // Sections and rules say which tables matter.
    let sections = find_sections(client, config, previous, &mut problems).await?;
    let rules = locate_rules(client, config, previous, &mut problems).await?;
    let mut mentions = Vec::new();
    for section in &sections {
        mentions.push(Mention { table: section.table, place: &section.config.name.place });
    }
    for rule in &rules {
        for origin in &rule.origins {
            mentions.push(Mention { table: origin.table, place: &rule.config.place });
        }
    }

    // Deleting their rows reaches further tables.
    let keys = read::foreign_keys(client).await?;
    let oids = references::reachable(mentions.iter().map(|mention| mention.table), &keys);
    let mut model = Model { tables: read::tables(client, &oids).await?.into(), ..Model::default() };
    for table in &mut model.tables {
        let section = sections.iter().find(|section| section.table == table.oid);
        let section = section.map(|section| section.config);
        let place = first_mention(&mentions, table.oid);
        settings::apply(client, table, place, section, &keys, &mut problems).await?;
        #[cfg(feature = "kafka")]
        if config.debezium().is_some()
            && let Some(place) = place.filter(|_| table.followed)
            && let Err(error) =
                problems.note(super::debezium::require_readable_key(table, place))?
        {
            table.broken.get_or_insert(error);
        }
    }
    references::compile(client, &mut model, keys, &sections, &mut problems).await?;
    publications::mark_unwritable(client, &mut model, &sections, &mut problems).await?;

    // Rules come after the settings, which say what is derived and how rows are addressed.
    add_rules(client, &mut model, rules, &mut problems).await?;
    for config in &generated_rules(&model, &mentions) {
        if let Ok(origins) = problems.note(rule::origins(client, config).await)? {
            let rule = LocatedRule { config, origins, error: None };
            add_rules(client, &mut model, vec![rule], &mut problems).await?;
        }
    }
    rank_derived_columns(&mut model, config, &mut problems);
    model.views = views::compile(client, &model, previous, &config.views, &mut problems).await?;
    model.problems = problems.into_errors();
    Ok(model)
}

fn first_mention<'a>(mentions: &[Mention<'a>], table: Oid) -> Option<&'a Place> {
    mentions.iter().find(|mention| mention.table == table).map(|mention| mention.place)
}

async fn find_sections<'a>(
    client: &Client,
    config: &'a Config,
    previous: &Model,
    problems: &mut Problems,
) -> Result<Vec<Section<'a>>> {
    let mut sections: Vec<Section> = Vec::new();
    for config in &config.tables {
        let name = &config.name;
        // A renamed table keeps its settings: losing a `keep` would be worse than a stale name.
        let former = previous.tables.iter().find(|former| former.section == Some(name.sql()));
        let found = problems.note(read::relation(client, name).await)?;
        let mut found = found.ok();
        // A view that stands in for a renamed table does not take its settings.
        if let Some(oid) = found
            && former.is_some()
            && read::is_view(client, oid).await?
        {
            problems
                .add(name.place.error(format!(
                    "{name} has become a view; name the table that holds the data"
                )));
            found = None;
        }
        let Some(table) = found.or(former.map(|former| former.oid)) else { continue };
        if sections.iter().any(|earlier| earlier.table == table) {
            problems.add(name.place.error(format!("{name} has two sections; merge them")));
        }
        sections.push(Section { table, config });
    }
    Ok(sections)
}

async fn locate_rules<'a>(
    client: &Client,
    config: &'a Config,
    previous: &Model,
    problems: &mut Problems,
) -> Result<Vec<LocatedRule<'a>>> {
    let mut rules = Vec::new();
    let mut located = Vec::new();
    for batch in config.rules.chunks(RULES_IN_FLIGHT) {
        located.extend(join_all(batch.iter().map(|config| rule::origins(client, config))).await);
    }
    for (config, origins) in config.rules.iter().zip(located) {
        rules.push(match problems.note(origins)? {
            Ok(origins) => LocatedRule { config, origins, error: None },
            Err(error) => {
                let former = previous.rules.iter().find(|rule| rule.name == config.name);
                let origins = former.map(|rule| rule.origins.clone()).unwrap_or_default();
                LocatedRule { config, origins, error: Some(error) }
            }
        });
    }
    Ok(rules)
}

async fn add_rules(
    client: &Client,
    model: &mut Model,
    rules: Vec<LocatedRule<'_>>,
    problems: &mut Problems,
) -> Result<()> {
    let sound: Vec<&LocatedRule> = rules.iter().filter(|rule| rule.error.is_none()).collect();
    let mut results = Vec::new();
    for batch in sound.chunks(RULES_IN_FLIGHT) {
        let mut compiling = Vec::new();
        for rule in batch {
            compiling.push(compile_rule(client, model, rule.config, &rule.origins));
        }
        results.extend(join_all(compiling).await);
    }

    let mut results = results.into_iter();
    for LocatedRule { config, origins, error } in rules {
        let compiled: Compiled<Rule> = match error {
            Some(error) => Err(error),
            None => problems.note(results.next().expect("each sound rule has a result"))?,
        };
        add_rule(model, compiled.unwrap_or_else(|error| Rule::broken(config, origins, error)));
    }
    Ok(())
}

fn add_rule(model: &mut Model, rule: Rule) {
    let id = model.rules.next_key();
    for (position, origin) in rule.origins.iter_enumerated() {
        let Some(found) = model.column_of(*origin) else { continue };
        let column = model.column_mut(found);
        column.in_rule = true;
        match &rule.broken {
            Some(error) => column.broken = Some(error.clone()),
            None if rule.is_directed() && position == HEAD => {}
            None => {
                column.exposures.push(Exposure { rule: id, position });
                column.is_copied |= rule.is_copy && rule.redact.is_none();
            }
        }
    }
    for (position, link) in rule.cells.iter_enumerated().filter(|(at, _)| rule.is_link(*at)) {
        let column = model.column_mut(link.column);
        column.in_rule = true;
        column.exposures.push(Exposure { rule: id, position });
    }
    model.rules.push(rule);
}

async fn compile_rule(
    client: &Client,
    model: &Model,
    config: &RuleConfig,
    origins: &List<Position, Attribute>,
) -> Result<Rule> {
    let mut rule = rule::compile(client, model, config, origins).await?;
    let scanned = rule::scanned(client, config, &rule).await?;
    rule.reads = scanned.tables;
    // PostgreSQL computes a generated column from its own row alone.
    if rule.is_derivation && !model.column(rule.cells[HEAD].column).is_generated() {
        let links = links::of(client, model, &rule, &scanned.aliases).await?;
        rule.cells.extend(links);
    }
    Ok(rule)
}

/// PostgreSQL recomputes a generated column with its inputs, so plans must show that too.
fn generated_rules(model: &Model, mentions: &[Mention]) -> Vec<RuleConfig> {
    let mut rules = Vec::new();
    for table in model.followed() {
        let Some(place) = first_mention(mentions, table.oid) else { continue };
        let name = |column: &String| Name {
            parts: vec!["t".into(), column.clone()],
            place: place.clone(),
        };
        for column in &table.columns {
            let inputs = column.generated_from.as_deref().unwrap_or_default();
            if inputs.is_empty() {
                continue;
            }
            rules.push(RuleConfig {
                name: format!("generated {}.{}", table.display, column.display),
                place: place.clone(),
                head: name(&column.name),
                tail: inputs.iter().map(name).collect(),
                from: Sql { text: format!("{} t", table.sql()), place: place.clone() },
                condition: None,
                is_copy: false,
                redact: None,
            });
        }
    }
    rules
}

/// Orders derived columns so that each is rebuilt after its inputs.
fn rank_derived_columns(model: &mut Model, config: &Config, problems: &mut Problems) {
    let feeds = derivation_graph(model);
    // Components come with the last of a chain first.
    for (rank, component) in kosaraju_scc(&feeds).iter().rev().enumerate() {
        let columns: Vec<ColumnRef> = component.iter().map(|node| feeds[*node]).collect();
        if let Some(edge) = component.iter().find_map(|to| feeds.find_edge(component[0], *to))
            // A generated column's rule has no line of its own.
            && let Some(rule) = config.rules.get(usize::from(feeds[edge])).or(config.rules.first())
        {
            let names: Vec<String> = columns.iter().map(|column| model.display(*column)).collect();
            let error = rule.place.error(format!(
                "derived columns form a cycle ({}), so none can be rebuilt first; remove a rule, or make one a plain column",
                names.join(", ")
            ));
            for column in &columns {
                model.column_mut(*column).broken.get_or_insert(error.message.clone());
            }
            problems.add(error);
        }
        for column in columns {
            if let Some(derived) = &mut model.column_mut(column).derived {
                derived.rank = rank;
            }
        }
    }
}

/// An edge from each input to the column that it feeds.
fn derivation_graph(model: &Model) -> DiGraph<ColumnRef, RuleId> {
    let mut graph = DiGraph::new();
    let mut nodes = HashMap::default();
    for (id, rule) in model.rules.iter_enumerated().filter(|(_, rule)| rule.is_derivation) {
        let mut cells = List::<Position, _>::new();
        for cell in rule.declared_cells() {
            cells.push(*nodes.entry(cell.column).or_insert_with(|| graph.add_node(cell.column)));
        }
        for input in cells.iter().skip(1) {
            graph.add_edge(*input, cells[HEAD], id);
        }
    }
    graph
}
