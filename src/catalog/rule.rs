//! Compiles a rule into one query for each of its cells.
//!
//! PostgreSQL reports the table and column behind each output of a prepared statement, through
//! aliases and subqueries, so no SQL is parsed here.

use std::ops::Range;

use p2e2_postgres::sql::{ident, printed};
use tokio_postgres::{Client, Statement};

use super::{Model, Table};
use crate::config::{Name, RuleConfig};
use crate::error::{Error, Result};

#[derive(Debug, Default, PartialEq)]
pub struct Rule {
    pub name: String,
    /// The head, then the tail. Empty while the rule is broken.
    pub cells: Vec<RuleCell>,
    /// The table's OID and the column's number for each cell.
    pub origins: Vec<(u32, i16)>,
    pub is_derivation: bool,
    /// `FROM … WHERE (…)`.
    pub body: String,
    /// Every table that its query reads, conditions included.
    pub reads: Vec<u32>,
    pub broken: Option<String>,
}

#[derive(Debug, PartialEq)]
pub struct RuleCell {
    pub table: usize,
    pub column: usize,
    /// SQL for the value, and for each part of its row's address.
    pub value: String,
    pub address: Vec<String>,
}

impl Rule {
    pub(super) fn broken(config: &RuleConfig, origins: &[(u32, i16)], error: String) -> Self {
        Self {
            name: config.name.clone(),
            origins: origins.to_vec(),
            broken: Some(error),
            ..Self::default()
        }
    }

    /// The cells that the query for `position` returns. A derivation needs only head and input.
    pub fn returned(&self, position: usize) -> Vec<usize> {
        if self.is_derivation { vec![0, position] } else { (0..self.cells.len()).collect() }
    }

    /// The instances whose cell at `position` lies in the rows whose keys are the first
    /// parameters. Each returned cell gives its address and then its value.
    pub fn query(&self, tables: &[Table], position: usize) -> String {
        let cells: Vec<&RuleCell> =
            self.returned(position).into_iter().map(|place| &self.cells[place]).collect();
        let outputs = cells.iter().flat_map(|cell| cell.address.iter().chain([&cell.value]));
        let outputs: Vec<String> = outputs.map(|expression| printed(expression)).collect();
        // A derived cell that is NULL may still be generated, so its row is all that must exist.
        let present = |(place, cell): (usize, &&RuleCell)| match self.is_derivation && place == 0 {
            true => cell.address[0].clone(),
            false => cell.value.clone(),
        };
        let present: Vec<String> = cells.iter().enumerate().map(present).collect();
        let wanted = &self.cells[position];
        format!(
            "SELECT {} {} AND num_nulls({}) = 0 AND {}",
            outputs.join(", "),
            self.body,
            present.join(", "),
            tables[wanted.table].key_filter(&wanted.address, 1)
        )
    }
}

/// The identifiers in a piece of SQL, folded, each with its place. Strings and comments are skipped.
pub fn words(sql: &str) -> Vec<(String, Range<usize>)> {
    let mut words = Vec::new();
    let mut at = 0;
    while let Some(first) = sql[at..].chars().next() {
        let rest = &sql[at..];
        let through = |open: usize, close: &str| {
            rest[open..].find(close).map_or(rest.len(), |end| open + end + close.len())
        };
        let is_word = |c: char| c.is_alphanumeric() || c == '_' || c == '$';
        let mut length = match first {
            '\'' => through(1, "'"),
            '"' => through(1, "\""),
            _ if rest.starts_with("--") => through(2, "\n"),
            _ if rest.starts_with("/*") => through(2, "*/"),
            _ if is_word(first) => rest.find(|c| !is_word(c)).unwrap_or(rest.len()),
            _ => first.len_utf8(),
        };
        while first == '"' && rest[length..].starts_with('"') {
            length = through(length + 1, "\"");
        }
        if first == '"' || is_word(first) {
            let name =
                p2e2_postgres::sql::parse_name(&rest[..length]).and_then(|mut parts| parts.pop());
            words.extend(name.map(|name| (name, at..at + length)));
        }
        at += length;
    }
    words
}

fn names(config: &RuleConfig) -> impl Iterator<Item = &Name> {
    std::iter::once(&config.head).chain(&config.tail)
}

fn body(config: &RuleConfig) -> String {
    let condition =
        config.condition.as_ref().map_or("true".into(), |condition| condition.enclosed());
    format!("FROM {}\nWHERE {condition}", config.from.text)
}

async fn prepare(
    client: &Client,
    config: &RuleConfig,
    sql: &str,
    place: &crate::config::Place,
) -> Result<Statement> {
    client
        .prepare(sql)
        .await
        .map_err(|error| place.blame(&format!("rule {}", config.name), Error::verbatim(error)))
}

/// The table and column behind the head and each tail.
pub(super) async fn origins(client: &Client, config: &RuleConfig) -> Result<Vec<(u32, i16)>> {
    let list: Vec<String> = names(config).map(Name::sql).collect();
    let whole = format!("SELECT {} {}", list.join(", "), body(config));
    let condition = config.condition.as_ref().unwrap_or(&config.from);
    let statement = match prepare(client, config, &whole, &condition.place).await {
        Ok(statement) => statement,
        // Try the pieces alone, to blame the right line.
        Err(error) => {
            prepare(
                client,
                config,
                &format!("SELECT FROM {}", config.from.text),
                &config.from.place,
            )
            .await?;
            for name in names(config) {
                prepare(
                    client,
                    config,
                    &format!("SELECT {} FROM {}", name.sql(), config.from.text),
                    &name.place,
                )
                .await?;
            }
            return Err(error);
        }
    };
    let origin = |(place, name): (usize, &Name)| {
        let column = &statement.columns()[place];
        let origin = column
            .table_oid()
            .and_then(|oid| Some((oid, column.column_id().filter(|number| *number > 0)?)));
        origin.ok_or_else(|| {
            name.place.error(format!(
                "rule {}: {name} is computed; head and tail must be columns of tables",
                config.name
            ))
        })
    };
    names(config).enumerate().map(origin).collect()
}

pub(super) async fn compile(
    client: &Client,
    model: &Model,
    config: &RuleConfig,
    origins: &[(u32, i16)],
) -> Result<Rule> {
    let mut cells = Vec::new();
    for (place, name) in names(config).enumerate() {
        cells.push(cell(client, model, config, name, origins[place]).await?);
    }
    let column = |cell: &RuleCell| &model.tables[cell.table].columns[cell.column];
    let head = column(&cells[0]);
    for (place, name) in config.tail.iter().enumerate() {
        let input = &cells[place + 1];
        let refuse =
            |why: &str| Err(name.place.error(format!("rule {}: {name} {why}", config.name)));
        if head.derived.is_none() && column(input).derived.is_some() {
            return refuse(
                "is derived or generated, so it may be a tail only of a derived head; name its inputs instead",
            );
        }
        let generates = |inputs: &Vec<String>| {
            input.table == cells[0].table && inputs.contains(&column(input).name)
        };
        if head.generated_from.as_ref().is_some_and(|inputs| !generates(inputs)) {
            return refuse(
                "is no input of the generated head, so recomputing would not remove it; make the head's inputs the head",
            );
        }
    }
    let mut rule = Rule {
        name: config.name.clone(),
        is_derivation: head.derived.is_some(),
        cells,
        origins: origins.to_vec(),
        body: body(config),
        ..Rule::default()
    };
    prepare(client, config, &rule.query(&model.tables, 1), &config.place).await?;
    let reads = tables_read(client, &rule).await;
    rule.reads = reads.map_err(|error| {
        config.place.blame(&format!("rule {}", config.name), Error::verbatim(error))
    })?;
    Ok(rule)
}

async fn cell(
    client: &Client,
    model: &Model,
    config: &RuleConfig,
    name: &Name,
    (oid, number): (u32, i16),
) -> Result<RuleCell> {
    let refuse = |why: String| name.place.error(format!("rule {}: {why}", config.name));
    let found = model
        .table_by_oid(oid)
        .and_then(|table| Some((table, model.tables[table].column_numbered(number)?)));
    let (index, column) = found.ok_or_else(|| refuse(format!("{name} has just been dropped")))?;
    let table = &model.tables[index];
    if !table.followed {
        return Err(refuse(format!("{} cannot be followed", table.display)));
    }
    let alias: String =
        name.parts[..name.parts.len() - 1].iter().map(|part| ident(part) + ".").collect();
    let visible =
        prepare(client, config, &format!("SELECT {alias}* FROM {}", config.from.text), &name.place)
            .await?;
    let address = table.address.iter().map(|part| {
        let origin =
            (Some(oid), table.column_named(&part.name).map(|column| table.columns[column].number));
        let outputs: Vec<_> =
            visible.columns().iter().filter(|c| (c.table_oid(), c.column_id()) == origin).collect();
        match outputs[..] {
            [only] => Ok(format!("{alias}{}", ident(only.name()))),
            _ => Err(refuse(format!(
                "the row of {name} cannot be told: its alias must show {}.{} exactly once",
                table.display, part.name
            ))),
        }
    });
    Ok(RuleCell {
        table: index,
        column,
        value: name.sql(),
        address: address.collect::<Result<_>>()?,
    })
}

/// Explaining the query also proves that the role may read all of it.
async fn tables_read(client: &Client, rule: &Rule) -> Result<Vec<u32>, tokio_postgres::Error> {
    let values: Vec<&str> = rule.cells.iter().map(|cell| cell.value.as_str()).collect();
    let explain =
        format!("EXPLAIN (VERBOSE, FORMAT JSON) SELECT {} {}", values.join(", "), rule.body);
    let plan: serde_json::Value = client.query_one(&explain, &[]).await?.get(0);
    let roots = r#"
        SELECT ARRAY(
            SELECT DISTINCT coalesce(pg_partition_root(scanned), scanned)::oid
            FROM jsonb_path_query($1, 'strict $.** ? (exists (@."Relation Name"))', silent => true) scan,
                 to_regclass(format('%I.%I', scan->>'Schema', scan->>'Relation Name')) scanned
            WHERE scanned IS NOT NULL ORDER BY 1)"#;
    Ok(client.query_one(roots, &[&plan]).await?.get(0))
}

#[cfg(test)]
mod tests {
    #[test]
    fn words_skip_strings_and_comments() {
        let words = super::words("A.\"b\"\"c\" = 'd''e' -- f\n/* g */ é1");
        assert_eq!(words, [("a".into(), 0..1), ("b\"c".into(), 2..8), ("é1".into(), 31..34)]);
    }
}
