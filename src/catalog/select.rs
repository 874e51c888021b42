//! Queries built from their parts, and the parts that find rows by key.
//!
//! Many keys travel at once, as one text array for each part of the key.

use std::borrow::Cow;
use std::fmt::{self, Display};

use p2e2_postgres::sql::{ident, printed};
use p2e2_postgres::value::Spelling;
use tokio_postgres::types::ToSql;

use super::{Column, Key, KeyPart, Table};

#[derive(Clone, Default)]
pub struct Select {
    /// Common table expressions, each with its name.
    pub with: Vec<String>,
    pub outputs: Vec<String>,
    pub from: Vec<String>,
    pub conditions: Vec<String>,
    pub order_by: Option<&'static str>,
    pub limit: Option<usize>,
}

impl Display for Select {
    fn fmt(&self, sql: &mut fmt::Formatter) -> fmt::Result {
        if !self.with.is_empty() {
            write!(sql, "WITH {} ", self.with.join(", "))?;
        }
        // What a user wrote may end in a comment.
        writeln!(sql, "SELECT {} FROM {}", self.outputs.join(", "), self.from.join(", "))?;
        if !self.conditions.is_empty() {
            write!(sql, "WHERE {}", self.conditions.join(" AND "))?;
        }
        if let Some(order) = self.order_by {
            write!(sql, " ORDER BY {order}")?;
        }
        if let Some(limit) = self.limit {
            write!(sql, " LIMIT {limit}")?;
        }
        Ok(())
    }
}

/// The output that gives the place of a row's key among those asked for.
const PLACE: &str = "p2e2_place";

impl Select {
    /// Pairs each of `rows`, called `alias`, with its values in `parts` among the first
    /// parameters. The first output is their place: see [`place_of`].
    pub fn by_keys(rows: &str, alias: &str, parts: &[KeyPart]) -> Self {
        Self {
            outputs: vec![PLACE.into()],
            from: vec![unnest(parts.len(), 1), format!("{rows} {alias}")],
            conditions: vec![equals_wanted(alias, parts)],
            ..Self::default()
        }
    }

    /// The same, where the parts that `is_folded` accepts are compared in lower case.
    pub fn by_values(
        rows: &str,
        alias: &str,
        parts: &[KeyPart],
        is_folded: impl Fn(&KeyPart) -> bool,
    ) -> Self {
        let mut conditions = Vec::new();
        for ((part, stored), wanted) in parts.iter().zip(columns_on(alias, parts)).zip(casts(parts))
        {
            conditions.push(if is_folded(part) {
                format!("lower({stored}) = lower({wanted})")
            } else {
                format!("{stored} = {wanted}")
            });
        }
        Self { conditions, ..Self::by_keys(rows, alias, parts) }
    }
}

/// For a row of [`Select::by_keys`]: the place of its key, from zero.
pub fn place_of(row: &tokio_postgres::Row) -> usize {
    row.get::<_, i64>(0) as usize - 1
}

/// The text arrays that a statement takes, from `$1` on. No `Debug`: they may hold values.
#[derive(Default)]
pub struct Arrays<'a>(Vec<Vec<Option<Cow<'a, str>>>>);

impl<'a> Arrays<'a> {
    pub fn of_keys(keys: impl IntoIterator<Item = &'a Key>, parts: usize) -> Self {
        let mut arrays = Self::default();
        arrays.add_keys(keys, parts);
        arrays
    }

    pub fn add_keys(&mut self, keys: impl IntoIterator<Item = &'a Key>, parts: usize) {
        let mut arrays = vec![Vec::new(); parts];
        for key in keys {
            for (part, array) in arrays.iter_mut().enumerate() {
                array.push(key.get(part).map(Cow::from));
            }
        }
        self.0.extend(arrays);
    }

    /// Adds cells' values, which need not be UTF-8.
    pub fn add_values(&mut self, values: Vec<Option<&'a str>>) -> Spelling {
        let spelling = Spelling::for_values(&values);
        self.0.push(values.into_iter().map(|value| Some(spelling.write(value?))).collect());
        spelling
    }

    /// The number of the parameter that comes after these.
    pub fn next_parameter(&self) -> usize {
        self.0.len() + 1
    }

    pub fn parameters(&self) -> Vec<&(dyn ToSql + Sync)> {
        self.0.iter().map(|array| array as _).collect()
    }
}

impl Table {
    /// The columns of `address` as expressions on `alias`.
    pub fn address_on(&self, alias: &str) -> Vec<String> {
        columns_on(alias, &self.address)
    }

    /// The key of the row `alias`, as one array of printed parts.
    pub fn printed_key(&self, alias: &str) -> String {
        printed_array(&columns_on(alias, self.key()))
    }

    /// A condition: the key in `address` is among those in the parameters from `$first`.
    pub fn key_filter(&self, address: &[String], first: usize) -> String {
        let listed = address[..self.key_length].join(", ");
        match self.key() {
            [only] if !only.cast.ends_with("[]") => {
                format!("{listed} = ANY(${first}::text[]::{}[])", only.cast)
            }
            key => format!(
                "({listed}) IN (SELECT {} FROM {})",
                casts(key).join(", "),
                unnest(key.len(), first)
            ),
        }
    }

    /// Sets `column` in the rows whose keys are the first parameters, to the texts in the next.
    pub fn update_from_arrays(&self, column: &Column, spelling: Spelling) -> String {
        let parts = self.key_length;
        format!(
            "UPDATE {} updated SET {} = {}::{} FROM {} WHERE {}",
            self.own_rows(),
            ident(&column.name),
            spelling.text_of(&format!("wanted.p2e2_part{parts}")),
            column.base_type,
            unnest(parts + 1, 1),
            equals_wanted("updated", self.key())
        )
    }

    /// The [places](place_of) of those keys in the parameters that the key's types cannot read.
    pub fn misfits_query(&self) -> Select {
        let fits = |(place, part): (usize, &KeyPart)| {
            format!("p2e2.fits(wanted.p2e2_part{place}, NULL::{})", part.cast)
        };
        let all_fit = Vec::from_iter(self.key().iter().enumerate().map(fits)).join(" AND ");
        Select {
            outputs: vec![PLACE.into()],
            from: vec![unnest(self.key_length, 1)],
            conditions: vec![format!("NOT ({all_fit})")],
            ..Select::default()
        }
    }

    /// For each key in the parameters, in order: the key as its type prints it, and the address of
    /// its row if it has one.
    pub fn spelling_query(&self) -> Select {
        let address = Select {
            outputs: vec![printed_array(&self.address_on("found"))],
            from: vec![format!("{} found", self.own_rows())],
            conditions: vec![equals_wanted("found", self.key())],
            limit: Some(1),
            ..Select::default()
        };
        // If it could see how many keys there are, PostgreSQL would plan this anew each time.
        let arrays = (1..=self.key_length).map(|number| format!("(SELECT ${number}::text[])"));
        Select {
            outputs: vec![printed_array(&casts(self.key())), format!("({address})")],
            from: vec![unnest_arrays(arrays.collect())],
            order_by: Some(PLACE),
            ..Select::default()
        }
    }
}

fn columns_on(alias: &str, parts: &[KeyPart]) -> Vec<String> {
    parts.iter().map(|part| format!("{alias}.{}", ident(&part.name))).collect()
}

fn printed_array(expressions: &[String]) -> String {
    let parts: Vec<String> = expressions.iter().map(|part| printed(part)).collect();
    format!("ARRAY[{}]", parts.join(", "))
}

fn equals_wanted(alias: &str, parts: &[KeyPart]) -> String {
    format!("({}) = ({})", columns_on(alias, parts).join(", "), casts(parts).join(", "))
}

/// The keys in the parameters from `$first`, as the rows of `wanted`.
fn unnest(parts: usize, first: usize) -> String {
    unnest_arrays((0..parts).map(|part| format!("${}::text[]", first + part)).collect())
}

fn unnest_arrays(arrays: Vec<String>) -> String {
    let names: Vec<String> = (0..arrays.len()).map(|part| format!("p2e2_part{part}")).collect();
    format!("unnest({}) WITH ORDINALITY wanted({}, {PLACE})", arrays.join(", "), names.join(", "))
}

/// Each part of `wanted`, in its own type.
fn casts(parts: &[KeyPart]) -> Vec<String> {
    let mut casts = Vec::new();
    for (place, part) in parts.iter().enumerate() {
        casts.push(format!("wanted.p2e2_part{place}::{}", part.cast));
    }
    casts
}
