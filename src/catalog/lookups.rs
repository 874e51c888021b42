//! Recognises the commonest rule: each row of one table looks up a row of another by its primary key.
//!
//! Such a row is in one instance at most. Once that has been found from the other side, it need not
//! be asked for. A wrong "yes" would hide an instance, so only the plainest SQL is recognised.

use std::sync::LazyLock;

use p2e2_postgres::sql::parse_name;
use regex_lite::Regex;

use super::{Column, Model, Rule, Table, names_in};
use crate::ids::Position;

/// Between these, `=` is the equality that a primary key keeps unique, whatever the collations.
const EXACT_TYPES: [&str; 4] = ["smallint", "integer", "bigint", "uuid"];

/// A column by the alias of its table.
#[derive(Debug, PartialEq)]
struct Operand {
    alias: String,
    column: String,
}

/// The cells of a rule that are in at most one of its instances.
pub(super) fn cells_with_one_instance(model: &Model, rule: &Rule) -> Vec<Position> {
    let Some([left, right]) = equated(&rule.from).filter(|_| !rule.is_directed()) else {
        return Vec::new();
    };
    let mut positions = Vec::new();
    for (own, other) in [(&left, &right), (&right, &left)] {
        let Some((table, _)) = exact_column(model, rule, own) else { continue };
        let Some((other_table, other_column)) = exact_column(model, rule, other) else { continue };
        let key = Vec::from_iter(table.key().iter().map(|part| part.name.clone()));
        if is_primary_key(table, &key)
            && is_primary_key(other_table, std::slice::from_ref(&other_column.name))
        {
            let cells = rule.cells.iter_enumerated();
            let own_cells = cells.filter(|(_, cell)| cell.alias().as_ref() == Some(&own.alias));
            positions.extend(own_cells.map(|(position, _)| position));
        }
    }
    positions
}

fn exact_column<'a>(
    model: &'a Model,
    rule: &Rule,
    operand: &Operand,
) -> Option<(&'a Table, &'a Column)> {
    let cell = rule.cells.iter().find(|cell| cell.alias().as_ref() == Some(&operand.alias))?;
    let table = &model.tables[cell.column.table];
    let column = &table.columns[table.column_named(&operand.column)?];
    EXACT_TYPES.contains(&column.type_name.as_str()).then_some((table, column))
}

fn is_primary_key(table: &Table, columns: &[String]) -> bool {
    let facts = &table.facts;
    facts.primary_key == columns && !facts.deferrable_keys.contains(&facts.primary_key)
}

/// The two sides of `a x JOIN b y ON x.c = y.d`, which plain comparisons may follow after `AND`.
fn equated(from: &str) -> Option<[Operand; 2]> {
    static JOIN: LazyLock<Regex> = LazyLock::new(|| {
        let name = r#"(?:\w+|"[^"]+")"#;
        let table = format!(r"{name}(?:\.{name})?(?:\s+AS)?(?:\s+{name})?");
        let column = format!(r"({name}\.{name})");
        let more = r#"(\s+AND\s[\w\s."=<>!]+)?"#;
        let join = format!(
            r"(?i)^\s*{table}(?:\s+INNER)?\s+JOIN\s+{table}\s+ON\s+{column}\s*=\s*{column}{more}\s*$"
        );
        Regex::new(&join).expect("a valid pattern")
    });
    let found = JOIN.captures(from)?;
    let more = names_in(found.get(3).map_or("", |more| more.as_str()));
    if more.iter().any(|word| ["or", "join", "from"].contains(&word.as_str())) {
        return None;
    }
    let operand = |text: &str| {
        let [alias, column] = parse_name(text)?.try_into().ok()?;
        Some(Operand { alias, column })
    };
    let sides = [operand(&found[1])?, operand(&found[2])?];
    (sides[0].alias != sides[1].alias).then_some(sides)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plain_join_of_two_tables_is_recognised() {
        for from in [
            "customer c JOIN orders o ON o.buyer = c.id",
            "shop.customer AS c\n  inner join \"Orders\" \"o\" on O.buyer=c.\"id\"\n",
            "c JOIN o ON o.buyer = c.id AND o.number = 1 AND o.paid",
        ] {
            let operand =
                |alias: &str, column: &str| Operand { alias: alias.into(), column: column.into() };
            assert_eq!(equated(from), Some([operand("o", "buyer"), operand("c", "id")]), "{from}");
        }
    }

    #[test]
    fn whatever_could_match_more_rows_is_not() {
        for from in [
            "c JOIN o ON o.buyer = c.id OR o.payer = c.id",
            "c JOIN o ON o.buyer = c.id AND o.paid OR o.payer = c.id",
            "c JOIN o ON o.buyer = c.id AND o.paid JOIN d ON true",
            "c JOIN o ON o.buyer = c.id AND o.paid, d",
            "c JOIN o ON o.buyer = c.id IS NOT NULL",
            "c JOIN o ON o.buyer = c.id / 2",
            "c JOIN o ON o.buyer >= c.id",
            "c JOIN o ON o.buyer = o.id",
            "d, c JOIN o ON o.buyer = c.id",
            "customer c(name, id) JOIN o ON o.buyer = c.id",
            "(SELECT * FROM c, d) c JOIN o ON o.buyer = c.id",
            "d CROSS JOIN c JOIN o ON o.buyer = c.id",
        ] {
            assert_eq!(equated(from), None, "{from}");
        }
    }
}
