//! Compiles a rule into one query for each of its cells.
//!
//! PostgreSQL reports the table and column behind each output of a prepared statement, through
//! aliases and subqueries, so no SQL is parsed here.

use p2e2_postgres::sql::{ident, printed};
use p2e2_postgres::value;
use tokio_postgres::{Client, Statement};

use super::read::{self, Scanned};
use super::words::qualifiers_of;
use super::{ColumnRef, KeyPart, Model, Select, Table, lookups, names_in};
use crate::config::{Name, Place, RuleConfig, Sql};
use crate::error::{Error, Result};
use crate::ids::{Attribute, FIRST_TAIL, HEAD, List, Oid, Position, TableId};

#[derive(Debug, Default, PartialEq)]
pub struct Rule {
    pub name: String,
    /// The head, the tail, and for a derivation then its links. Empty while the rule is broken.
    pub cells: List<Position, RuleCell>,
    /// The columns that it covers, which are known even while it is broken.
    pub origins: List<Position, Attribute>,
    pub is_derivation: bool,
    /// Its head is an ordinary cell that was made from its tail.
    pub is_copy: bool,
    /// SQL for what is left of a copy once the tail is taken out of it.
    pub redact: Option<String>,
    /// The cells that are known to be in at most one of its instances.
    pub in_one_instance: Vec<Position>,
    pub(super) from: String,
    condition: String,
    /// Every table that its query reads, conditions included.
    pub reads: Vec<Oid>,
    pub broken: Option<String>,
}

/// What a rule's query does with an instance in which a cell is NULL.
#[derive(Clone, Copy, PartialEq)]
pub enum Absent {
    LeftOut,
    /// For a shadow in which NULL can stand for a value that is not known.
    Returned,
}

#[derive(Debug, PartialEq)]
pub struct RuleCell {
    pub column: ColumnRef,
    /// SQL for the value, and for each part of its row's address.
    pub value: String,
    pub address: Vec<String>,
}

impl RuleCell {
    /// The name by which the rule calls its table, if it gives one.
    pub fn alias(&self) -> Option<String> {
        names_in(&self.value).into_iter().nth_back(1)
    }
}

impl Rule {
    pub(super) fn broken(
        config: &RuleConfig,
        origins: List<Position, Attribute>,
        error: String,
    ) -> Self {
        Self { name: config.name.clone(), origins, broken: Some(error), ..Self::default() }
    }

    /// `FROM … WHERE (…)`, or nothing while it is broken.
    pub(super) fn body(&self) -> String {
        if self.broken.is_some() { String::new() } else { body(&self.from, &self.condition) }
    }

    /// The head and the tail, as the user wrote them.
    pub fn declared_cells(&self) -> impl Iterator<Item = &RuleCell> {
        self.cells.iter().take(self.origins.len())
    }

    /// Whether it may join or filter by the column of this name in that table.
    pub fn may_test(&self, table: TableId, column: &str) -> bool {
        let is_of_another_table = |alias: &String| {
            let mut cells = self.cells.iter();
            cells.any(|cell| cell.column.table != table && cell.alias().as_ref() == Some(alias))
        };
        let body = self.body();
        let qualifiers = qualifiers_of(&body, column);
        qualifiers.iter().any(|alias| !alias.as_ref().is_some_and(is_of_another_table))
            || names_in(&body).iter().any(|name| name == "natural")
    }

    /// Otherwise it ties rows together by their values alone.
    pub fn joins_by_a_key(&self, model: &Model) -> bool {
        let tests_key_of = |table: TableId| {
            model.tables[table].key().iter().any(|part| self.may_test(table, &part.name))
        };
        self.cells.iter().any(|cell| tests_key_of(cell.column.table))
    }

    pub fn is_link(&self, position: Position) -> bool {
        position >= self.origins.next_key()
    }

    /// Each cell of its tail feeds the head, which asks nothing in return.
    pub fn is_directed(&self) -> bool {
        self.is_derivation || self.is_copy
    }

    /// The cells that the query for `position` returns. A directed rule needs only head and input.
    pub fn returned(&self, position: Position) -> Vec<Position> {
        if self.is_directed() { vec![HEAD, position] } else { self.cells.keys().collect() }
    }

    /// The instances whose cell at `position` lies in the rows whose keys are the first
    /// parameters. Each returned cell gives its address and then its value.
    pub fn query(&self, model: &Model, position: Position) -> Select {
        self.redirected_query(model, position, Absent::LeftOut, str::to_owned)
    }

    /// All its instances that have a head, without any output yet.
    pub fn instances(&self) -> Select {
        let has_head = format!("num_nulls({}) = 0", self.cells[HEAD].value);
        Select {
            from: vec![self.from.clone()],
            conditions: vec![self.condition.clone(), has_head],
            ..Select::default()
        }
    }

    /// As [`query`](Self::query), with each piece of SQL that the user wrote passed through `redirect`.
    pub fn redirected_query(
        &self,
        model: &Model,
        position: Position,
        absent: Absent,
        redirect: impl Fn(&str) -> String,
    ) -> Select {
        let mut outputs = Vec::new();
        let mut present = Vec::new();
        for returned in self.returned(position) {
            let cell = &self.cells[returned];
            outputs.extend(cell.address.iter().map(|part| printed(&redirect(part))));
            outputs.push(value::output(&redirect(&cell.value)));
            // A derived cell that is NULL may still be generated, so its row is all that must exist.
            let is_derived = self.is_derivation && returned == HEAD;
            // A copy outlasts the value that it was made from.
            if returned == HEAD || !self.is_copy {
                present.push(redirect(if is_derived { &cell.address[0] } else { &cell.value }));
            }
        }
        let wanted = &self.cells[position];
        let address: Vec<String> = wanted.address.iter().map(|part| redirect(part)).collect();
        let mut select = Select {
            outputs,
            from: vec![redirect(&self.from)],
            conditions: vec![
                redirect(&self.condition),
                model.tables[wanted.column.table].key_filter(&address, 1),
            ],
            ..Select::default()
        };
        if absent == Absent::LeftOut {
            select.conditions.push(format!("num_nulls({}) = 0", present.join(", ")));
            // A link matters only while it brings in an input.
            if self.is_link(position) {
                let tail: Vec<String> =
                    self.declared_cells().skip(1).map(|cell| redirect(&cell.value)).collect();
                select.conditions.push(format!("num_nonnulls({}) > 0", tail.join(", ")));
            }
        }
        select
    }

    /// What `redact` makes of the heads whose keys are the first parameters, for the cells at
    /// `position` whose keys are the next. It gives one row for each instance.
    pub fn redaction_query(
        &self,
        model: &Model,
        position: Position,
        redirect: impl Fn(&str) -> String,
    ) -> Select {
        let head = &self.cells[HEAD];
        let column = model.column(head.column);
        let head_table = &model.tables[head.column.table];
        let address = |cell: &RuleCell| -> Vec<String> {
            cell.address.iter().map(|part| redirect(part)).collect()
        };
        let key: Vec<String> =
            address(head)[..head_table.key_length].iter().map(|part| printed(part)).collect();
        let tail: Vec<String> =
            self.declared_cells().skip(1).map(|cell| redirect(&cell.value)).collect();
        let redacted = redirect(self.redact.as_deref().unwrap_or("NULL"));
        let wanted = &self.cells[position];
        Select {
            outputs: vec![
                format!("ARRAY[{}] AS key", key.join(", ")),
                format!("{} AS value", value::output(&format!("{redacted}::{}", column.base_type))),
                format!("num_nulls({}) > 0 AS has_null_tail", tail.join(", ")),
            ],
            from: vec![redirect(&self.from)],
            conditions: vec![
                redirect(&self.condition),
                format!("num_nulls({}) = 0", redirect(&head.value)),
                head_table.key_filter(&address(head), 1),
                model.tables[wanted.column.table]
                    .key_filter(&address(wanted), 1 + head_table.key_length),
            ],
            // The same input must give the same result.
            order_by: Some("1, 2"),
            ..Select::default()
        }
    }
}

fn names(config: &RuleConfig) -> impl Iterator<Item = &Name> {
    std::iter::once(&config.head).chain(&config.tail)
}

fn condition(config: &RuleConfig) -> String {
    config.condition.as_ref().map_or("true".into(), |condition| condition.enclosed())
}

fn body(from: &str, condition: &str) -> String {
    format!("FROM {from}\nWHERE {condition}")
}

async fn prepare(
    client: &Client,
    config: &RuleConfig,
    sql: &str,
    place: &Place,
) -> Result<Statement> {
    client
        .prepare(sql)
        .await
        .map_err(|error| place.blame(&format!("rule {}", config.name), Error::verbatim(error)))
}

/// The table and column behind the head and each tail.
pub(super) async fn origins(
    client: &Client,
    config: &RuleConfig,
) -> Result<List<Position, Attribute>> {
    let from = &config.from;
    let list: Vec<String> = names(config).map(Name::sql).collect();
    let whole = format!("SELECT {} {}", list.join(", "), body(&from.text, &condition(config)));
    let last_piece = config.condition.as_ref().unwrap_or(from);
    let statement = match prepare(client, config, &whole, &last_piece.place).await {
        Ok(statement) => statement,
        // Try the pieces alone, to blame the right line.
        Err(error) => {
            prepare(client, config, &format!("SELECT FROM {}", from.text), &from.place).await?;
            for name in names(config) {
                let piece = format!("SELECT {} FROM {}", name.sql(), from.text);
                prepare(client, config, &piece, &name.place).await?;
            }
            return Err(error);
        }
    };
    let mut origins = List::new();
    for (name, output) in names(config).zip(statement.columns()) {
        let computed = || {
            name.place.error(format!(
                "rule {}: {name} is computed; head and tail must be columns of tables",
                config.name
            ))
        };
        origins.push(origin(output).ok_or_else(computed)?);
    }
    Ok(origins)
}

pub(super) fn origin(output: &tokio_postgres::Column) -> Option<Attribute> {
    let column = output.column_id().filter(|number| *number > 0)?;
    Some(Attribute { table: output.table_oid()?, column })
}

pub(super) async fn compile(
    client: &Client,
    model: &Model,
    config: &RuleConfig,
    origins: &List<Position, Attribute>,
) -> Result<Rule> {
    let mut cells = List::<Position, RuleCell>::new();
    for (name, origin) in names(config).zip(origins) {
        cells.push(cell(client, model, config, name, *origin).await?);
    }
    let column = |cell: &RuleCell| model.column(cell.column);
    let head = column(&cells[HEAD]);
    for (name, input) in config.tail.iter().zip(cells.iter().skip(1)) {
        let refuse =
            |why: &str| Err(name.place.error(format!("rule {}: {name} {why}", config.name)));
        if head.derived.is_none() && column(input).derived.is_some() {
            return refuse(
                "is derived or generated, so it may be a tail only of a derived head; name its inputs instead",
            );
        }
        let generates = |inputs: &Vec<String>| {
            input.column.table == cells[HEAD].column.table && inputs.contains(&column(input).name)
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
        is_copy: config.is_copy && head.derived.is_none(),
        redact: config.redact.as_ref().map(Sql::enclosed),
        cells,
        origins: origins.clone(),
        from: config.from.text.clone(),
        condition: condition(config),
        ..Rule::default()
    };
    rule.in_one_instance = lookups::cells_with_one_instance(model, &rule);
    prepare(client, config, &rule.query(model, FIRST_TAIL).to_string(), &config.place).await?;
    if let Some(redact) = &config.redact {
        require_sound_redaction(client, model, config, &rule, redact).await?;
    }
    Ok(rule)
}

async fn require_sound_redaction(
    client: &Client,
    model: &Model,
    config: &RuleConfig,
    rule: &Rule,
    redact: &Sql,
) -> Result<()> {
    let head = rule.cells[HEAD].column;
    let column = model.column(head);
    if let Some(why) = column.why_unwritable().or(column.derived.as_ref().map(|_| "is derived")) {
        let why = format!(
            "rule {}: {} {why}, so it cannot be redacted; remove `redact`",
            config.name, config.head
        );
        return Err(redact.place.error(why));
    }
    let what = format!(
        "rule {}: `redact` must give a new {} from the rule's aliases",
        config.name, config.head
    );
    let table = model.tables[head.table].sql();
    let assignment = format!(
        "UPDATE {table} p2e2_head SET {} = (SELECT {} {})",
        ident(&column.name),
        redact.enclosed(),
        rule.body()
    );
    for probe in [rule.redaction_query(model, FIRST_TAIL, str::to_owned).to_string(), assignment] {
        client
            .prepare(&probe)
            .await
            .map_err(|error| redact.place.blame(&what, Error::verbatim(error)))?;
    }
    Ok(())
}

async fn cell(
    client: &Client,
    model: &Model,
    config: &RuleConfig,
    name: &Name,
    attribute: Attribute,
) -> Result<RuleCell> {
    let refuse = |why: String| name.place.error(format!("rule {}: {why}", config.name));
    let column = model.column_of(attribute);
    let column = column.ok_or_else(|| refuse(format!("{name} has just been dropped")))?;
    let table = &model.tables[column.table];
    if !table.followed {
        let cause = match &table.broken {
            Some(error) => format!("see {error}"),
            None => "give it a primary key, or take it out of the rule".to_owned(),
        };
        return Err(refuse(format!("{} cannot be followed; {cause}", table.display)));
    }
    let alias: String =
        name.parts[..name.parts.len() - 1].iter().map(|part| ident(part) + ".").collect();
    let visible =
        prepare(client, config, &format!("SELECT {alias}* FROM {}", config.from.text), &name.place)
            .await?;
    let address = address_under(&alias, &visible, table).map_err(|part| {
        refuse(format!(
            "the row of {name} cannot be told: its alias must show {}.{} exactly once",
            table.display, part.name
        ))
    })?;
    Ok(RuleCell { column, value: name.sql(), address })
}

/// SQL for each part of a row's address among the columns that an alias shows, or else the part
/// that it does not show exactly once. `prefix` is the alias with its dot.
pub(super) fn address_under<'a>(
    prefix: &str,
    shown: &Statement,
    table: &'a Table,
) -> Result<Vec<String>, &'a KeyPart> {
    let mut address = Vec::new();
    for part in &table.address {
        let column = table.column_named(&part.name).ok_or(part)?;
        let wanted = Attribute { table: table.oid, column: table.columns[column].number };
        let outputs: Vec<_> =
            shown.columns().iter().filter(|output| origin(output) == Some(wanted)).collect();
        let [only] = outputs[..] else { return Err(part) };
        address.push(format!("{prefix}{}", ident(only.name())));
    }
    Ok(address)
}

pub(super) async fn scanned(client: &Client, config: &RuleConfig, rule: &Rule) -> Result<Scanned> {
    let mut values: Vec<&str> = rule.cells.iter().map(|cell| cell.value.as_str()).collect();
    values.extend(rule.redact.as_deref());
    let scanned =
        read::scanned(client, &format!("SELECT {} {}", values.join(", "), rule.body())).await;
    scanned.map_err(|error| config.place.blame(&format!("rule {}", config.name), error))
}
