//! Writes a plan: one statement for each table and set of columns, pipelined where order allows.

use foldhash::{HashMap, HashSet};
use p2e2_postgres::sql::ident;
use p2e2_postgres::value;
use petgraph::algo::kosaraju_scc;
use petgraph::graph::DiGraph;
use tokio_postgres::Row;

use super::blame;
use super::changes::{Changes, ClearedColumn, ClearedColumns, Filling};
use super::pipeline::{followed_by, in_order};
use super::redaction::Redacted;
use super::remedy::Clearing;
use crate::catalog::{
    Address, Arrays, ColumnRef, Effect, Key, Model, RowRef, Select, Table, place_of,
};
use crate::error::{Error, Kind, Result};
use crate::ids::{TableId, ViewId};
use crate::instantiate::{Query, Session};

struct Statement<'a> {
    /// For errors.
    doing: String,
    clearing: Option<Clearing<'a>>,
    sql: String,
    arrays: Arrays<'a>,
    /// The parameters after the arrays.
    texts: Vec<&'a str>,
    /// How many it should write.
    rows: usize,
}

/// The value that each derived cell of one column was given, as the column prints it.
pub struct Computed {
    pub column: ColumnRef,
    pub values: HashMap<Key, Option<String>>,
}

/// Which derived cells to write.
#[derive(Clone, Copy, PartialEq)]
pub enum Rebuilding {
    All,
    /// Writing one that is right already would set off its triggers again.
    Stale,
}

impl Statement<'_> {
    async fn prepare(&self, session: &Session<'_>) -> Result<tokio_postgres::Statement> {
        let prepared = session.client.prepare_cached(&self.sql).await;
        prepared.map_err(|error| Error::verbatim(error).context(&self.doing))
    }

    /// Returns whether it wrote all its rows.
    async fn run(
        &self,
        session: &Session<'_>,
        prepared: tokio_postgres::Statement,
    ) -> Result<bool> {
        let mut parameters = self.arrays.parameters();
        for text in &self.texts {
            parameters.push(text);
        }
        let written = session.client.execute(&prepared, &parameters).await;
        let written = written
            .map_err(|error| blame::failure(session.model, error, &self.doing, self.clearing))?;
        if written as usize > self.rows {
            let why = format!("{}: the key matches more rows than the plan has", self.doing);
            return Err(Kind::Refused.error(why));
        }
        Ok(written as usize == self.rows)
    }
}

/// Redacts and clears cells, deletes rows children first, and rebuilds derived cells in dependency order.
/// Sends `look` behind that, and returns what it found if every statement wrote all its rows.
pub async fn all_at_once<T>(
    session: &Session<'_>,
    changes: &Changes,
    redacted: &Redacted,
    look: impl Future<Output = Result<T>>,
) -> Result<Option<T>> {
    let model = session.model;
    let mut statements = updates(model, changes, redacted);
    for tables in deletion_order(model, changes) {
        statements.push(delete(model, &tables, changes));
    }
    for (rebuilt, rows) in &changes.rebuilt {
        if let Some(statement) = rebuild(model, rebuilt.column, rows) {
            statements.push(statement);
        }
    }
    let rest = followed_by(vec![check_deferred(session)], look);
    let (wrote_all, (_, found)) = followed_by(prepared(session, &statements).await?, rest).await?;
    Ok((!wrote_all.contains(&false)).then_some(found))
}

/// The same where triggers can come between the statements. A row that something still refers to
/// is left for another round, since its foreign key would refuse, or take rows along unlisted.
pub async fn step_by_step(
    session: &Session<'_>,
    changes: &Changes,
    redacted: &Redacted,
    rebuilding: Rebuilding,
) -> Result<Vec<Computed>> {
    let model = session.model;
    run_all(session, &updates(model, changes, redacted)).await?;
    for tables in deletion_order(model, changes) {
        if !is_still_referred_to(session, &tables, changes).await? {
            run_all(session, &[delete(model, &tables, changes)]).await?;
        }
    }
    let mut all = Vec::new();
    for (rebuilt, rows) in &changes.rebuilt {
        if let Some(compute) = model.column(rebuilt.column).compute() {
            all.push(compute_and_set(session, rebuilt.column, compute, rows, rebuilding).await?);
        }
    }
    check_deferred(session).await?;
    Ok(all)
}

/// Deferred constraints and triggers must have their say before the result is looked at.
async fn check_deferred(session: &Session<'_>) -> Result<()> {
    let checked = session
        .client
        .batch_execute("SET CONSTRAINTS ALL IMMEDIATE; SET CONSTRAINTS ALL DEFERRED")
        .await;
    checked.map_err(|error| {
        blame::failure(session.model, error, "checking deferred constraints", None)
    })
}

/// Their runs, ready to be sent.
async fn prepared(
    session: &Session<'_>,
    statements: &[Statement<'_>],
) -> Result<Vec<impl Future<Output = Result<bool>>>> {
    let prepared = in_order(statements.iter().map(|each| each.prepare(session)).collect()).await?;
    let runs = statements.iter().zip(prepared).map(|(each, prepared)| each.run(session, prepared));
    Ok(runs.collect())
}

async fn run_all(session: &Session<'_>, statements: &[Statement<'_>]) -> Result<()> {
    in_order(prepared(session, statements).await?).await.map(drop)
}

fn updates<'a>(
    model: &'a Model,
    changes: &'a Changes,
    redacted: &'a Redacted,
) -> Vec<Statement<'a>> {
    let mut statements = Vec::new();
    for (column, keys) in &changes.redacted {
        if let Some(values) = redacted.get(column) {
            statements.push(redact(model, *column, keys, values));
        }
    }
    for (ClearedColumns { table, columns }, keys) in &changes.cleared {
        statements.push(clear(&model.tables[*table], columns, keys));
    }
    statements
}

/// Whether a foreign key ties any row of these tables to one that does not go with them.
async fn is_still_referred_to(
    session: &Session<'_>,
    tables: &[TableId],
    changes: &Changes,
) -> Result<bool> {
    let mut going = HashSet::default();
    for table in tables {
        going.extend(changes.deleted[table].iter().map(|key| RowRef::new(*table, key)));
    }
    for &table in tables {
        for id in session.model.references_to(table) {
            let reference = &session.model.references[id];
            if !reference.is_enforced || matches!(reference.effect, Effect::Clears(_)) {
                continue;
            }
            let answers = session.fetch(Query::Referrers(id), &changes.deleted[&table]).await?;
            let mut referrers = answers.values().flat_map(|matches| &matches.rows);
            if referrers.any(|row| !going.contains(&RowRef::new(reference.child, &row.address.key)))
            {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// Works the values out first, so that what a trigger makes of them can be told from them.
async fn compute_and_set(
    session: &Session<'_>,
    column_ref: ColumnRef,
    compute: &str,
    rows: &[Address],
    rebuilding: Rebuilding,
) -> Result<Computed> {
    let table = &session.model.tables[column_ref.table];
    let column = session.model.column(column_ref);
    let doing = format!("rebuilding {}", session.model.display(column_ref));
    let keys = || rows.iter().map(|row| &row.key);

    let mut select = Select::by_keys(&table.own_rows(), &ident(&table.name), table.key());
    select.from.push(format!(
        "LATERAL (SELECT {compute}::{} AS p2e2_value OFFSET 0) p2e2_new",
        column.base_type
    ));
    select.outputs.push(format!("{} AS value", value::output("p2e2_value")));
    select
        .outputs
        .push(format!("{} AS stored", value::output(&format!("p2e2_value::{}", column.type_name))));
    let present = value::output(&format!("{}.{}", ident(&table.name), ident(&column.name)));
    select.outputs.push(format!("{present} AS present"));
    let select = session.client.prepare_cached(&select.to_string()).await;
    let select = select.map_err(|error| Error::verbatim(error).context(&doing))?;
    let found = session
        .client
        .query(&select, &Arrays::of_keys(keys(), table.key_length).parameters())
        .await;
    let found = found.map_err(|error| Error::from(error).context(&doing))?;

    let key_of = |row: &Row| &rows[place_of(row)].key;
    let is_stale = |row: &Row| value::read(row, "present") != value::read(row, "stored");
    let due: Vec<&Row> =
        found.iter().filter(|row| rebuilding == Rebuilding::All || is_stale(row)).collect();
    if !due.is_empty() {
        let values: Vec<_> = due.iter().map(|row| value::read(row, "value")).collect();
        let mut arrays = Arrays::of_keys(due.iter().map(|row| key_of(row)), table.key_length);
        let spelling = arrays.add_values(values.iter().map(Option::as_deref).collect());
        let sql = table.update_from_arrays(column, spelling);
        let rows = due.len();
        run_all(
            session,
            &[Statement { doing, clearing: None, sql, arrays, texts: Vec::new(), rows }],
        )
        .await?;
    }
    let stored = |row| value::read(row, "stored").map(String::from);
    let values = found.iter().map(|row| (key_of(row).clone(), stored(row))).collect();
    Ok(Computed { column: column_ref, values })
}

fn redact<'a>(
    model: &Model,
    column: ColumnRef,
    keys: &'a [Key],
    values: &'a HashMap<Key, Option<String>>,
) -> Statement<'a> {
    let table = &model.tables[column.table];
    let keys: Vec<&Key> = keys.iter().filter(|key| values.contains_key(*key)).collect();
    let mut arrays = Arrays::of_keys(keys.iter().copied(), table.key_length);
    let spelling = arrays.add_values(keys.iter().map(|key| values[*key].as_deref()).collect());
    Statement {
        doing: format!("redacting {}", model.display(column)),
        clearing: None,
        sql: table.update_from_arrays(model.column(column), spelling),
        arrays,
        texts: Vec::new(),
        rows: keys.len(),
    }
}

fn clear<'a>(table: &'a Table, columns: &'a [ClearedColumn], keys: &'a [Key]) -> Statement<'a> {
    let address = table.address_on("erased");
    let mut texts = Vec::new();
    let assignment = |ClearedColumn { id, with }: &'a ClearedColumn| {
        let column = &table.columns[*id];
        let (Filling::Replacement(text) | Filling::Placeholder(text)) = with else {
            return format!("{} = NULL", ident(&column.name));
        };
        texts.push(text.as_str());
        let parameter = table.key_length + texts.len();
        let key = address[..table.key_length].join(", ");
        format!(
            "{} = replace(${parameter}::text, '{{key}}', concat_ws('-', {key}))::{}",
            ident(&column.name),
            column.base_type
        )
    };
    let names: Vec<&str> =
        columns.iter().map(|cleared| table.columns[cleared.id].display.as_str()).collect();
    let assignments: Vec<String> = columns.iter().map(assignment).collect();
    Statement {
        doing: format!("erasing in {} ({})", table.display, names.join(", ")),
        clearing: Some(Clearing { table, columns, keys }),
        sql: format!(
            "UPDATE {} erased SET {} WHERE {}",
            table.own_rows(),
            assignments.join(", "),
            table.key_filter(&address, 1)
        ),
        arrays: Arrays::of_keys(keys, table.key_length),
        texts,
        rows: keys.len(),
    }
}

/// Groups of tables, those that reference others first. Tables in a cycle form one group.
fn deletion_order(model: &Model, changes: &Changes) -> Vec<Vec<TableId>> {
    let mut graph = DiGraph::<TableId, ()>::new();
    let nodes: foldhash::HashMap<TableId, _> =
        changes.deleted.keys().map(|table| (*table, graph.add_node(*table))).collect();
    // An owner can point at what it owns, and then a foreign key gives the order.
    for reference in model.references.iter().filter(|reference| !reference.is_reversed) {
        if let Some(parent) = nodes.get(&reference.parent)
            && let Some(child) = nodes.get(&reference.child)
        {
            graph.add_edge(*parent, *child, ());
        }
    }
    kosaraju_scc(&graph)
        .into_iter()
        .map(|group| group.into_iter().map(|node| graph[node]).collect())
        .collect()
}

/// Foreign keys are checked at the end of a statement, so a cycle can go only within one.
fn delete<'a>(model: &Model, tables: &[TableId], changes: &'a Changes) -> Statement<'a> {
    let mut deletes = Vec::new();
    let mut arrays = Arrays::default();
    for id in tables {
        let table = &model.tables[*id];
        let filter = table.key_filter(&table.address_on("erased"), arrays.next_parameter());
        deletes.push(format!("DELETE FROM {} erased WHERE {filter}", table.own_rows()));
        arrays.add_keys(&changes.deleted[id], table.key_length);
    }
    let mut others = Vec::new();
    for (place, delete) in deletes.iter().enumerate().skip(1) {
        others.push(format!("p2e2_{place} AS ({delete})"));
    }
    let sql = if others.is_empty() {
        deletes[0].clone()
    } else {
        format!("WITH {} {}", others.join(", "), deletes[0])
    };
    let doing = format!("deleting from {}", model.tables[tables[0]].display);
    let rows = changes.deleted[&tables[0]].len();
    Statement { doing, clearing: None, sql, arrays, texts: Vec::new(), rows }
}

fn rebuild<'a>(model: &Model, column: ColumnRef, rows: &'a [Address]) -> Option<Statement<'a>> {
    let table = &model.tables[column.table];
    let compute = model.column(column).compute()?;
    let name = ident(&model.column(column).name);
    let filter = table.key_filter(&table.address_on(&table.sql()), 1);
    Some(Statement {
        doing: format!("rebuilding {}", model.display(column)),
        clearing: None,
        sql: format!("UPDATE {} SET {name} = {compute} WHERE {filter}", table.own_rows()),
        arrays: Arrays::of_keys(rows.iter().map(|row| &row.key), table.key_length),
        texts: Vec::new(),
        rows: rows.len(),
    })
}

/// Refreshes views inside the transaction, without blocking their readers where they allow it.
pub async fn refresh(session: &Session<'_>, views: &[ViewId]) -> Result<()> {
    for view in views.iter().map(|view| &session.model.views[*view]) {
        let populated: bool = session
            .client
            .query_one("SELECT relispopulated FROM pg_class WHERE oid = $1", &[&view.oid])
            .await?
            .get(0);
        let refresh = format!(
            "REFRESH MATERIALIZED VIEW {}{}",
            if view.concurrent && populated { "CONCURRENTLY " } else { "" },
            view.display
        );
        session
            .client
            .batch_execute(&refresh)
            .await
            .map_err(|error| Error::from(error).context(format!("refreshing {}", view.display)))?;
        let note = "INSERT INTO p2e2.views VALUES ($1, now()) ON CONFLICT (name) DO UPDATE SET refreshed_at = excluded.refreshed_at";
        session.client.execute(note, &[&view.display]).await?;
    }
    Ok(())
}
