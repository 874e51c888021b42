//! The database's triggers, and the functions and tables that their text can mean.

use std::collections::BTreeSet;

use foldhash::HashMap;
use p2e2_postgres::sql::parse_name;
use tokio_postgres::Client;

use crate::catalog::effects::{Effects, Mention, Privilege};
use crate::catalog::still_exists;
use crate::error::Result;
use crate::ids::Oid;

/// A trigger or rewrite rule that an update or a delete sets off.
pub struct Trigger {
    /// The root, for one on a partition.
    pub table: Oid,
    /// With its kind, such as `trigger audit`.
    pub name: String,
    pub body: Body,
    pub has_old_table: bool,
}

pub enum Body {
    Function(Oid),
    Rule(Effects),
}

pub struct Function {
    pub oid: Oid,
    pub schema: String,
    /// With its arguments, as `ALTER FUNCTION` takes it.
    pub signature: String,
    /// `None` in a language other than SQL and PL/pgSQL.
    pub effects: Option<Effects>,
    pub runs_as_owner: bool,
    /// Its own, if it sets one.
    pub search_path: Option<Vec<String>>,
}

pub struct Relation {
    /// The root, for a partition.
    pub root: Oid,
    pub schema: String,
    pub display: String,
    pub visible: bool,
    pub granted: BTreeSet<Privilege>,
    /// Quoted, if this role may not use it.
    pub closed_schema: Option<String>,
    /// Those of its defaults that this role may not draw from.
    pub closed_sequences: Vec<String>,
}

pub async fn triggers(client: &Client, tables: &[Oid]) -> Result<Vec<Trigger>> {
    // Bits 8 and 16 of tgtype are DELETE and UPDATE, as are the event types 4 and 2.
    let select = "
        SELECT root, 'trigger ' || quote_ident(tgname) AS name, tgfoid AS function, NULL AS rule, tgoldtable IS NOT NULL AS has_old_table
        FROM pg_trigger, coalesce(pg_partition_root(tgrelid)::oid, tgrelid) root
        WHERE tgrelid = ANY($1) AND NOT tgisinternal AND tgenabled <> 'D' AND tgtype & 24 <> 0
        UNION SELECT ev_class, 'rewrite rule ' || quote_ident(rulename), NULL, pg_get_ruledef(oid), false
        FROM pg_rewrite WHERE ev_class = ANY($1) AND ev_type IN ('2', '4') ORDER BY 1, 2";
    let mut triggers = Vec::new();
    for row in client.query(select, &[&tables]).await? {
        let body = match (row.get("function"), row.get("rule")) {
            (Some(function), _) => Body::Function(function),
            (None, Some(rule)) => Body::Rule(Effects::of(rule)),
            // It has been dropped meanwhile.
            (None, None) => continue,
        };
        triggers.push(Trigger {
            table: row.get("root"),
            name: row.get("name"),
            body,
            has_old_table: row.get("has_old_table"),
        });
    }
    Ok(triggers)
}

/// Functions and relations by their names without the schema.
pub struct Objects {
    functions: HashMap<String, Vec<Function>>,
    function_names: HashMap<Oid, String>,
    relations: HashMap<String, Vec<Relation>>,
}

impl Objects {
    pub async fn read(client: &Client) -> Result<Self> {
        let functions = functions(client).await?;
        let mut function_names = HashMap::default();
        for (name, namesakes) in &functions {
            function_names.extend(namesakes.iter().map(|function| (function.oid, name.clone())));
        }
        Ok(Self { functions, function_names, relations: relations(client).await? })
    }

    /// `None` for one of PostgreSQL's own, which write to no other row.
    pub fn function(&self, oid: Oid) -> Option<&Function> {
        self.functions[self.function_names.get(&oid)?].iter().find(|function| function.oid == oid)
    }

    /// All that a call can mean, among those that can write.
    pub fn functions_called(&self, call: &Mention) -> impl Iterator<Item = &Function> {
        let namesakes = self.functions.get(&call.name).into_iter().flatten();
        namesakes.filter(|it| call.schema.as_ref().is_none_or(|schema| *schema == it.schema))
    }

    /// The relations of that name in any schema.
    pub fn namesakes(&self, table: &Mention) -> &[Relation] {
        self.relations.get(&table.name).map_or(&[], Vec::as_slice)
    }

    /// Without a `search_path`, that of this role applies.
    pub fn relation(&self, table: &Mention, search_path: Option<&[String]>) -> Option<&Relation> {
        let namesakes = self.namesakes(table);
        let within = |schema: &String| namesakes.iter().find(|it| it.schema == *schema);
        match (&table.schema, search_path) {
            (Some(schema), _) => within(schema),
            (None, Some(schemas)) => schemas.iter().find_map(within),
            (None, None) => namesakes.iter().find(|relation| relation.visible),
        }
    }
}

/// Only a volatile function can write. The generators of extensions are volatile, and do not.
async fn functions(client: &Client) -> Result<HashMap<String, Vec<Function>>> {
    let select = "
        SELECT f.oid, nspname::text AS schema, proname::text AS name, f.oid::regprocedure::text AS signature, prosecdef,
               CASE WHEN lanname IN ('sql', 'plpgsql') THEN coalesce(pg_get_function_sqlbody(f.oid), prosrc) END AS source,
               (SELECT substr(setting, 13) FROM unnest(proconfig) setting WHERE setting LIKE 'search_path=%') AS search_path
        FROM pg_proc f JOIN pg_namespace n ON n.oid = pronamespace JOIN pg_language l ON l.oid = prolang
        WHERE nspname NOT IN ('pg_catalog', 'information_schema', 'p2e2') AND lanname <> 'internal'
          AND (provolatile = 'v' OR prorettype = 'trigger'::regtype)
          AND NOT (lanname = 'c' AND proname ~ '^(uuid_|gen_|moddatetime$)')";
    let schemas = |path: &str| {
        path.split(',').filter_map(|schema| parse_name(schema.trim())?.pop()).collect()
    };
    let mut functions = HashMap::<String, Vec<Function>>::default();
    for row in client.query(select, &[]).await? {
        functions.entry(row.get("name")).or_default().push(Function {
            oid: row.get("oid"),
            schema: row.get("schema"),
            signature: row.get("signature"),
            effects: row.get::<_, Option<&str>>("source").map(Effects::of),
            runs_as_owner: row.get("prosecdef"),
            search_path: row.get::<_, Option<&str>>("search_path").map(schemas),
        });
    }
    Ok(functions)
}

async fn relations(client: &Client) -> Result<HashMap<String, Vec<Relation>>> {
    // The CASE keeps the planner from asking of a table whether it is a usable sequence.
    let select = r#"
        SELECT coalesce(pg_partition_root(c.oid)::oid, c.oid) AS root, nspname::text AS schema, relname::text AS name,
               format('%I.%I', nspname, relname) AS display,
               has_any_column_privilege(c.oid, 'SELECT') AS "SELECT", has_any_column_privilege(c.oid, 'INSERT') AS "INSERT",
               has_any_column_privilege(c.oid, 'UPDATE') AS "UPDATE", has_table_privilege(c.oid, 'DELETE') AS "DELETE",
               has_table_privilege(c.oid, 'TRUNCATE') AS "TRUNCATE",
               CASE WHEN NOT has_schema_privilege(n.oid, 'USAGE') THEN quote_ident(nspname) END AS closed_schema,
               ARRAY(SELECT s.oid::regclass::text FROM pg_attrdef d
                     JOIN pg_depend ON (classid, objid, refclassid) = ('pg_attrdef'::regclass, d.oid, 'pg_class'::regclass)
                     JOIN pg_class s ON s.oid = refobjid
                     WHERE adrelid = c.oid AND CASE WHEN s.relkind = 'S' THEN NOT has_sequence_privilege(s.oid, 'USAGE, UPDATE') END
                     ORDER BY 1) AS closed_sequences,
               pg_table_is_visible(c.oid) AS visible
        FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE relkind IN ('r', 'p', 'v', 'f') AND nspname !~ '^(pg_|information_schema$)'"#;
    let mut relations = HashMap::<String, Vec<Relation>>::default();
    for row in client.query(select, &[]).await?.into_iter().filter(still_exists) {
        let granted = Privilege::ALL.into_iter().filter(|privilege| row.get(privilege.keyword()));
        relations.entry(row.get("name")).or_default().push(Relation {
            root: row.get("root"),
            schema: row.get("schema"),
            display: row.get("display"),
            visible: row.get("visible"),
            granted: granted.collect(),
            closed_schema: row.get("closed_schema"),
            closed_sequences: row.get("closed_sequences"),
        });
    }
    Ok(relations)
}
