//! Suggests rules from a sample of the data. Only counts and hashes leave the database.

use foldhash::HashMap;
use p2e2_postgres::sql::printed;
use tokio_postgres::Client;

use crate::catalog::{Column, ForeignKey, Table};
use crate::error::Result;

const SAMPLE: usize = 2000;
/// Fewer rows than this prove nothing.
const LEAST: i64 = 3;
const MAX_COMPARISONS: usize = 300;
const DEPENDENCIES_PER_TABLE: usize = 3;

pub struct Suggestion<'a> {
    pub name: String,
    pub evidence: String,
    /// Each cell with its alias, the head first.
    pub cells: Vec<(&'static str, &'a Table, &'a Column)>,
    pub from: String,
    /// How to rebuild the head, if it is derived.
    pub compute: Option<String>,
}

pub async fn suggest<'a>(
    client: &Client,
    tables: &[&'a Table],
    keys: &[ForeignKey],
) -> Result<Vec<Suggestion<'a>>> {
    let mut found: Vec<Suggestion> = Vec::new();
    let table = |oid: u32| tables.iter().copied().find(|table| table.oid == oid);
    let links: Vec<Link> = keys
        .iter()
        .filter_map(|key| {
            Some(Link { child: table(key.child)?, parent: table(key.parent)?, key, keys })
        })
        .collect();
    for link in &links {
        found.extend(optional(link.totals(client).await)?);
    }
    for link in &links {
        found.extend(optional(link.copies(client).await)?);
    }
    for table in tables {
        let is_explained = |column: &&Column| {
            found
                .iter()
                .any(|known| known.cells[0].1.oid == table.oid && known.cells[0].2 == *column)
        };
        let columns: Vec<&Column> = data_columns(table, keys)
            .filter(|column| column.category == "S" && !is_explained(column))
            .take(16)
            .collect();
        found.extend(optional(dependencies(client, table, &columns).await)?);
        found.extend(checks(client, table).await?);
    }
    // A derived column has one way to be computed, and may not stand beside plain ones in a rule.
    let mut accepted: Vec<Suggestion> = Vec::new();
    for suggestion in found {
        let is_derived = |(_, table, column): &(_, &Table, &Column)| {
            column.is_generated()
                || accepted.iter().any(|known| {
                    known.compute.is_some()
                        && (known.cells[0].1.oid, known.cells[0].2) == (table.oid, column)
                })
        };
        if !suggestion.cells.iter().any(is_derived)
            && accepted.iter().all(|known| known.name != suggestion.name)
        {
            accepted.push(suggestion);
        }
    }
    Ok(accepted)
}

/// A sample that times out, or trips over odd data, only costs its suggestions.
fn optional<T>(result: Result<Vec<T>>) -> Result<Vec<T>> {
    result.or_else(|error| {
        if error.kind == crate::error::Kind::Unavailable { Err(error) } else { Ok(Vec::new()) }
    })
}

/// The columns that are neither keys nor references.
pub fn data_columns<'a>(table: &'a Table, keys: &[ForeignKey]) -> impl Iterator<Item = &'a Column> {
    let is_link = |name: &String| {
        keys.iter().any(|key| key.child == table.oid && key.child_columns.contains(name))
    };
    table.columns.iter().filter(move |column| {
        !column.is_generated()
            && !table.facts.primary_key.contains(&column.name)
            && !is_link(&column.name)
    })
}

fn name(table: &Table, column: &Column, rest: &str) -> String {
    format!("{}-{}-{rest}", table.name, column.name).replace('_', "-")
}

fn shown<'a>(table: &'a Table, name: &'a str) -> &'a str {
    table.column_named(name).map_or(name, |column| &table.columns[column].display)
}

struct Link<'a, 'k> {
    child: &'a Table,
    parent: &'a Table,
    key: &'k ForeignKey,
    keys: &'k [ForeignKey],
}

impl<'a> Link<'a, '_> {
    fn condition(&self, parent: &str) -> String {
        let pair = |(place, column): (usize, &String)| {
            format!(
                "c.{} = {parent}.{}",
                shown(self.child, column),
                shown(self.parent, &self.key.parent_columns[place])
            )
        };
        self.key.child_columns.iter().enumerate().map(pair).collect::<Vec<_>>().join(" AND ")
    }

    fn from(&self) -> String {
        format!(
            "{} c JOIN {} p ON {}",
            self.child.short_display(),
            self.parent.short_display(),
            self.condition("p")
        )
    }

    /// For each pair of expressions over `from`: in how many rows they agree, and of how many.
    async fn agreement(
        client: &Client,
        pairs: &[(String, String)],
        from: &str,
        share: i64,
    ) -> Result<Vec<(usize, i64, i64)>> {
        if pairs.is_empty() {
            return Ok(Vec::new());
        }
        let counts = pairs.iter().map(|(a, b)| format!("ARRAY[count(*) FILTER (WHERE {a} = {b}), count({a} = {b}), count(DISTINCT {a}) FILTER (WHERE {a} = {b})]"));
        let row = client
            .query_one(
                &format!("SELECT {} FROM {from}", counts.collect::<Vec<_>>().join(", ")),
                &[],
            )
            .await?;
        let convincing = |place: usize| match row.get::<_, Vec<i64>>(place)[..] {
            [equal, compared, distinct]
                if equal >= LEAST && distinct > 1 && equal * 100 >= compared * share =>
            {
                Some((place, equal, compared))
            }
            _ => None,
        };
        Ok((0..pairs.len()).filter_map(convincing).collect())
    }

    async fn copies(&self, client: &Client) -> Result<Vec<Suggestion<'a>>> {
        let pairs = data_columns(self.child, self.keys).flat_map(|copy| {
            data_columns(self.parent, self.keys).map(move |source| (copy, source))
        });
        let pairs: Vec<_> = pairs
            .filter(|(copy, source)| copy.category == source.category && copy.category != "B")
            .take(MAX_COMPARISONS)
            .collect();
        let texts: Vec<_> = pairs
            .iter()
            .map(|(copy, source)| {
                (printed(&format!("c.{}", copy.display)), printed(&format!("p.{}", source.display)))
            })
            .collect();
        let from = format!(
            "(SELECT * FROM {} LIMIT {SAMPLE}) c JOIN {} p ON {}",
            self.child.sql(),
            self.parent.sql(),
            self.condition("p")
        );
        let suggestion = |(place, equal, compared): (usize, i64, i64)| {
            let (copy, source) = pairs[place];
            Suggestion {
                name: name(
                    self.child,
                    copy,
                    &format!("copies-{}-{}", self.parent.name, source.name),
                ),
                evidence: format!(
                    "{}.{} equals {}.{} in {equal} of {compared} sampled rows.",
                    self.child.name, copy.name, self.parent.name, source.name
                ),
                cells: vec![("c", self.child, copy), ("p", self.parent, source)],
                from: self.from(),
                compute: None,
            }
        };
        Ok(Self::agreement(client, &texts, &from, 80).await?.into_iter().map(suggestion).collect())
    }

    async fn totals(&self, client: &Client) -> Result<Vec<Suggestion<'a>>> {
        let is_number = |column: &&Column| {
            ["smallint", "integer", "bigint", "numeric", "real", "double precision"]
                .contains(&column.base_type.as_str())
        };
        let inputs: Vec<&Column> =
            data_columns(self.child, self.keys).filter(is_number).take(6).collect();
        let links = self
            .key
            .child_columns
            .iter()
            .filter_map(|name| Some(&self.child.columns[self.child.column_named(name)?]));
        let mut formulas = vec![("count(*)".to_owned(), links.collect::<Vec<_>>())];
        for (place, &a) in inputs.iter().enumerate() {
            formulas.push((format!("sum(c.{})", a.display), vec![a]));
            formulas.extend(
                inputs[place + 1..]
                    .iter()
                    .map(|&b| (format!("sum(c.{} * c.{})", a.display, b.display), vec![a, b])),
            );
        }
        // Where several fit, the one with the most inputs leaks least.
        formulas.sort_by_key(|(_, inputs)| std::cmp::Reverse(inputs.len()));
        let heads = data_columns(self.parent, self.keys)
            .filter(is_number)
            .filter(|_| self.child.oid != self.parent.oid);
        let guesses: Vec<(&Column, usize)> = heads
            .flat_map(|head| (0..formulas.len()).map(move |formula| (head, formula)))
            .take(MAX_COMPARISONS)
            .collect();
        let rounded = |value: String| format!("round({value}::numeric, 2)");
        let pairs: Vec<_> = guesses
            .iter()
            .map(|(head, formula)| {
                (rounded(format!("p.{}", head.display)), rounded(format!("totals.f{formula}")))
            })
            .collect();
        let sums: Vec<String> = formulas
            .iter()
            .enumerate()
            .map(|(place, (sql, _))| format!("{} AS f{place}", sql.replace(" * ", "::numeric * ")))
            .collect();
        let (parents, children) = (self.parent.sql(), self.child.sql());
        let from = format!(
            "(SELECT * FROM {parents} LIMIT 500) p, LATERAL (SELECT {} FROM {children} c WHERE {}) totals",
            sums.join(", "),
            self.condition("p")
        );
        let suggestion = |(place, equal, compared): (usize, i64, i64)| {
            let (head, (formula, tail)) = (guesses[place].0, &formulas[guesses[place].1]);
            let total = if head.not_null && formula != "count(*)" {
                format!("coalesce({formula}, 0)")
            } else {
                formula.clone()
            };
            Suggestion {
                name: name(self.parent, head, &format!("from-{}", self.child.name)),
                evidence: format!(
                    "{}.{} equals {formula} over {} in {equal} of {compared} sampled rows.",
                    self.parent.name, head.name, self.child.name
                ),
                cells: std::iter::once(("p", self.parent, head))
                    .chain(tail.iter().map(|input| ("c", self.child, *input)))
                    .collect(),
                from: self.from(),
                compute: Some(format!(
                    "SELECT {total} FROM {} c WHERE {}",
                    self.child.short_display(),
                    self.condition(self.parent.short_display())
                )),
            }
        };
        Ok(Self::agreement(client, &pairs, &from, 90).await?.into_iter().map(suggestion).collect())
    }
}

/// Columns that another column determines: any two rows that agree on the one agree on the other.
async fn dependencies<'a>(
    client: &Client,
    table: &'a Table,
    columns: &[&'a Column],
) -> Result<Vec<Suggestion<'a>>> {
    if columns.len() < 2 || table.facts.primary_key.is_empty() {
        return Ok(Vec::new());
    }
    let hashes: Vec<String> = columns
        .iter()
        .map(|column| format!("hashtextextended({}::text, 0)", column.display))
        .collect();
    let rows = client
        .query(&format!("SELECT {} FROM {} LIMIT {SAMPLE}", hashes.join(", "), table.sql()), &[])
        .await?;
    let mut found = Vec::new();
    for (left, right) in (0..columns.len())
        .flat_map(|left| (0..columns.len()).map(move |right| (left, right)))
        .filter(|(left, right)| left != right)
    {
        let mut groups = HashMap::<i64, (i64, usize)>::default();
        let holds = rows
            .iter()
            .filter_map(|row| {
                Some((row.get::<_, Option<i64>>(left)?, row.get::<_, Option<i64>>(right)?))
            })
            .all(|(a, b)| {
                let group = groups.entry(a).or_insert((b, 0));
                group.1 += 1;
                group.0 == b
            });
        let repeated: Vec<i64> =
            groups.values().filter(|(_, rows)| *rows > 1).map(|(value, _)| *value).collect();
        if holds
            && repeated.len() as i64 >= LEAST
            && repeated.iter().any(|value| *value != repeated[0])
        {
            found.push((repeated.len(), columns[left], columns[right]));
        }
    }
    found.sort_by_key(|(support, ..)| std::cmp::Reverse(*support));
    let key = |alias: &str| {
        table
            .facts
            .primary_key
            .iter()
            .map(|name| format!("{alias}.{}", shown(table, name)))
            .collect::<Vec<_>>()
            .join(", ")
    };
    let suggestion = |(support, left, right): (usize, &'a Column, &'a Column)| Suggestion {
        name: name(table, right, &format!("follows-{}", left.name)),
        evidence: format!(
            "In {} sampled rows of {}, {} determines {}: {support} values repeat, and none disagrees.",
            rows.len(),
            table.name,
            left.name,
            right.name
        ),
        cells: vec![
            ("a", table, right),
            ("a", table, left),
            ("b", table, left),
            ("b", table, right),
        ],
        from: format!(
            "{0} a JOIN {0} b ON a.{1} = b.{1} AND ({2}) <> ({3})",
            table.short_display(),
            left.display,
            key("a"),
            key("b")
        ),
        compute: None,
    };
    Ok(found.into_iter().take(DEPENDENCIES_PER_TABLE).map(suggestion).collect())
}

async fn checks<'a>(client: &Client, table: &'a Table) -> Result<Vec<Suggestion<'a>>> {
    let select = "SELECT conname::text, conkey, pg_get_constraintdef(oid, true) FROM pg_constraint
                  WHERE conrelid = $1 AND contype = 'c' AND cardinality(conkey) > 1 ORDER BY 1";
    let suggestion = |row: &tokio_postgres::Row| {
        let columns = row
            .get::<_, Vec<i16>>(1)
            .into_iter()
            .map(|number| Some(("t", table, &table.columns[table.column_numbered(number)?])));
        Some(Suggestion {
            name: format!("{}-{}", table.name, row.get::<_, &str>(0)).replace('_', "-"),
            evidence: format!(
                "The constraint {} ties these columns together: {}",
                row.get::<_, &str>(0),
                row.get::<_, &str>(2)
            ),
            cells: columns.collect::<Option<_>>()?,
            from: format!("{} t", table.short_display()),
            compute: None,
        })
    };
    Ok(client.query(select, &[&table.oid]).await?.iter().filter_map(suggestion).collect())
}
