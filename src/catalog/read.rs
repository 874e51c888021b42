//! Queries on PostgreSQL's catalog.

use tokio_postgres::Client;
use tokio_postgres::types::Json;

use super::Table;
use super::table::Facts;
use crate::config::Name;
use crate::error::{Error, Result, suggestion};
use crate::ids::Oid;

/// DDL writes new catalog rows, so their transaction ids change with it. A new foreign key shows
/// as a trigger on the table that it references. `$2` names the declared views: each name may come
/// to mean another view, and any view beneath one may be redefined.
pub const SHAPE: &str = "
    WITH RECURSIVE family(oid) AS (
        SELECT unnest($1::oid[]) UNION SELECT inhrelid FROM family JOIN pg_inherits ON inhparent = family.oid
    ), version(v) AS (
        SELECT xmin FROM pg_class WHERE oid = ANY(ARRAY(TABLE family))
        UNION ALL SELECT xmin FROM pg_trigger WHERE tgrelid = ANY(ARRAY(TABLE family))
        UNION ALL SELECT xmin FROM pg_index WHERE indrelid = ANY($1)
        UNION ALL SELECT xmin FROM pg_attribute WHERE attrelid = ANY($1) AND attnum > 0
        UNION ALL SELECT xmin FROM pg_publication_rel WHERE prrelid = ANY($1)
        UNION ALL SELECT xmin FROM pg_publication
        UNION ALL SELECT xmin FROM pg_enum
        UNION ALL SELECT xmin FROM pg_rewrite WHERE cardinality($2::text[]) > 0
    )
    SELECT concat(count(*), ':', sum(v::text::int8), ARRAY(SELECT to_regclass(name)::oid FROM unnest($2) name))
    FROM version";

/// The part of [`SHAPE`] that lies in the tables themselves.
pub const OWN_SHAPE: &str = "
    SELECT concat(count(*), ':', sum(xmin::text::int8)) FROM (
        SELECT xmin FROM pg_class WHERE oid = ANY($1)
        UNION ALL SELECT xmin FROM pg_index WHERE indrelid = ANY($1)
        UNION ALL SELECT xmin FROM pg_attribute WHERE attrelid = ANY($1) AND attnum > 0
        UNION ALL SELECT xmin FROM pg_enum) version";

pub async fn shape(client: &Client, tables: &[Oid], views: &[String]) -> Result<String> {
    Ok(client.query_one(SHAPE, &[&tables, &views]).await?.get(0))
}

/// A query of the catalog lists a table that is dropped while it runs, but cannot say if it is `visible`.
pub fn still_exists(row: &tokio_postgres::Row) -> bool {
    row.get::<_, Option<bool>>("visible").is_some()
}

/// The tables that still exist among `oids`, with no settings applied.
pub async fn tables(client: &Client, oids: &[Oid]) -> Result<Vec<Table>> {
    let rows = client.query(include_str!("tables.sql"), &[&oids]).await?;
    let table = |row: &tokio_postgres::Row| {
        Ok(Table {
            oid: row.get("oid"),
            schema: row.get("nspname"),
            name: row.get("relname"),
            display: row.get("display"),
            visible: row.get("visible"),
            facts: row.try_get::<_, Json<_>>("facts")?.0,
            columns: row.try_get::<_, Json<Vec<_>>>("columns")?.0.into(),
            ..Table::default()
        })
    };
    rows.iter().filter(|row| still_exists(row)).map(table).collect()
}

/// Every table of the users', partitions aside, with only what guessing from names needs.
pub async fn outlines(client: &Client) -> Result<Vec<Table>> {
    let rows = client.query(include_str!("outlines.sql"), &[]).await?;
    let table = |row: &tokio_postgres::Row| {
        let unique: Vec<String> = row.get("unique_columns");
        Ok(Table {
            oid: row.get("oid"),
            schema: row.get("schema"),
            name: row.get("name"),
            display: row.get("display"),
            visible: row.get("visible"),
            facts: Facts {
                primary_key: row.get("primary_key"),
                unique_keys: unique.into_iter().map(|column| vec![column]).collect(),
                ..Facts::default()
            },
            columns: row.try_get::<_, Json<Vec<_>>>("columns")?.0.into(),
            ..Table::default()
        })
    };
    rows.iter().filter(|row| still_exists(row)).map(table).collect()
}

/// The table or view called `name`.
pub async fn relation(client: &Client, name: &Name) -> Result<Oid> {
    let found = client.query_one("SELECT to_regclass($1)::oid", &[&name.sql()]).await;
    let found =
        found.map_err(|error| name.place.blame(&name.to_string(), Error::verbatim(error)))?;
    if let Some(oid) = found.get(0) {
        return Ok(oid);
    }
    let all =
        "SELECT c.oid::regclass::text FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
               WHERE relkind IN ('r', 'p', 'm') AND nspname !~ '^(pg_|information_schema$|p2e2$)'";
    let known = client.query(all, &[]).await?;
    let nearest = suggestion(&name.to_string(), known.iter().map(|row| row.get(0)));
    Err(name.place.error(format!("the database has no table or view called {name}{nearest}")))
}

pub async fn is_view(client: &Client, relation: Oid) -> Result<bool> {
    let select = "SELECT EXISTS (SELECT FROM pg_class WHERE oid = $1 AND relkind = 'v')";
    Ok(client.query_one(select, &[&relation]).await?.get(0))
}

/// What a query's plan reads.
pub struct Scanned {
    pub tables: Vec<Oid>,
    pub aliases: Vec<String>,
}

/// Explaining the query also proves that the role may read all of it.
pub async fn scanned(client: &Client, query: &str) -> Result<Scanned> {
    let explain = format!("EXPLAIN (VERBOSE, FORMAT JSON) {query}");
    let plan: serde_json::Value =
        client.query_one(&explain, &[]).await.map_err(Error::verbatim)?.get(0);
    let scans = r#"
        SELECT coalesce(array_agg(DISTINCT coalesce(pg_partition_root(scanned), scanned)::oid), '{}') AS tables,
               coalesce(array_agg(DISTINCT scan->>'Alias'), '{}') AS aliases
        FROM jsonb_path_query($1, 'strict $.** ? (exists (@."Relation Name"))', silent => true) scan,
             to_regclass(format('%I.%I', scan->>'Schema', scan->>'Relation Name')) scanned
        WHERE scanned IS NOT NULL"#;
    let scans = client.query_one(scans, &[&plan]).await.map_err(Error::verbatim)?;
    Ok(Scanned { tables: scans.get("tables"), aliases: scans.get("aliases") })
}

/// A foreign key, lifted from partitions to their root.
#[derive(Clone, Debug, PartialEq)]
pub struct ForeignKey {
    pub name: String,
    pub child: Oid,
    pub child_columns: Vec<String>,
    pub parent: Oid,
    pub parent_columns: Vec<String>,
    /// Set where it references one partition only.
    pub parent_partition: Option<Oid>,
    /// For each pair of columns, unless PostgreSQL's own `=` compares them.
    pub equalities: Vec<Option<Equality>>,
    pub on_delete: OnDelete,
    /// The columns that `ON DELETE SET NULL` clears.
    pub cleared: Vec<String>,
    /// Not one that only the configuration declares.
    pub is_constraint: bool,
}

/// An operator, and the types that it takes.
#[derive(Clone, Debug, PartialEq, serde::Deserialize)]
pub struct Equality {
    pub operator: String,
    pub parent_type: String,
    pub child_type: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OnDelete {
    Cascade,
    SetNull,
    /// `NO ACTION`, `RESTRICT` or `SET DEFAULT`.
    Other,
}

/// Every foreign key in the database. One that several partitions repeat is listed once.
pub async fn foreign_keys(client: &Client) -> Result<Vec<ForeignKey>> {
    let names = |table: &str, numbers: &str| {
        format!(
            "ARRAY(SELECT attname::text FROM unnest({numbers}) WITH ORDINALITY k(number, n)
                   JOIN pg_attribute ON (attrelid, attnum) = ({table}, number) ORDER BY n)"
        )
    };
    let query = format!(
        "SELECT min(conname::text) AS name,
                coalesce(pg_partition_root(conrelid), conrelid)::oid AS child, {} AS child_columns,
                coalesce(pg_partition_root(confrelid), confrelid)::oid AS parent, {} AS parent_columns,
                CASE WHEN pg_partition_root(confrelid) <> confrelid THEN confrelid END AS parent_partition,
                confdeltype::text AS on_delete, {} AS cleared,
                to_jsonb(ARRAY(SELECT CASE WHEN oprnamespace <> 'pg_catalog'::regnamespace THEN jsonb_build_object(
                                   'operator', format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname),
                                   'parent_type', format_type(oprleft, -1), 'child_type', format_type(oprright, -1)) END
                               FROM unnest(conpfeqop) WITH ORDINALITY k(operator, n) JOIN pg_operator o ON o.oid = k.operator
                               ORDER BY n)) AS equalities
         FROM pg_constraint WHERE contype = 'f' AND conparentid = 0
         GROUP BY 2, 3, 4, 5, 6, 7, 8, 9 ORDER BY 1, 2",
        names("conrelid", "conkey"),
        names("confrelid", "confkey"),
        names("conrelid", "coalesce(confdelsetcols, conkey)"),
    );
    let key = |row: &tokio_postgres::Row| ForeignKey {
        name: row.get("name"),
        child: row.get("child"),
        child_columns: row.get("child_columns"),
        parent: row.get("parent"),
        parent_columns: row.get("parent_columns"),
        parent_partition: row.get("parent_partition"),
        equalities: row.get::<_, Json<_>>("equalities").0,
        on_delete: match row.get("on_delete") {
            "c" => OnDelete::Cascade,
            "n" => OnDelete::SetNull,
            _ => OnDelete::Other,
        },
        cleared: row.get("cleared"),
        is_constraint: true,
    };
    Ok(client.query(&query, &[]).await?.iter().map(key).collect())
}
