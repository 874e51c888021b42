//! Finds the identifiers in a piece of SQL, without parsing it.

use std::ops::Range;

use p2e2_postgres::sql::parse_name;

#[derive(Debug, PartialEq)]
pub struct Word {
    /// Folded to lower case, unless it was quoted.
    pub name: String,
    pub span: Range<usize>,
    /// How many parentheses are open around it.
    pub depth: usize,
}

/// Strings and comments are skipped.
pub fn words(sql: &str) -> Vec<Word> {
    let mut words = Vec::new();
    let mut at = 0;
    let mut depth = 0usize;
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
        if (first == '"' || is_word(first))
            && let Some(name) = parse_name(&rest[..length]).and_then(|mut parts| parts.pop())
        {
            words.push(Word { name, span: at..at + length, depth });
        } else if first == '(' {
            depth += 1;
        } else if first == ')' {
            depth = depth.saturating_sub(1);
        }
        at += length;
    }
    words
}

/// The same without their places.
pub fn names_in(sql: &str) -> Vec<String> {
    words(sql).into_iter().map(|word| word.name).collect()
}

/// The qualifier of each mention of `column`, or `None` where it stands alone.
pub fn qualifiers_of(sql: &str, column: &str) -> Vec<Option<String>> {
    let mut qualifiers = Vec::new();
    let mut previous: Option<Word> = None;
    for word in words(sql) {
        if word.name == column {
            let is_joined = |before: &Word| sql[before.span.end..word.span.start].trim() == ".";
            qualifiers.push(previous.filter(is_joined).map(|before| before.name));
        }
        previous = Some(word);
    }
    qualifiers
}

/// Whether `sql` may use that column of the table that it calls `alias`.
pub fn mentions(sql: &str, alias: &str, column: &str) -> bool {
    let qualifiers = qualifiers_of(sql, column);
    qualifiers.iter().any(|qualifier| qualifier.as_ref().is_none_or(|name| name == alias))
        || names_in(sql).iter().any(|name| name == "natural")
}

/// Whether it may call a function. A type's length counts too, as it looks the same.
pub fn has_call(sql: &str) -> bool {
    words(sql).iter().any(|word| sql[word.span.end..].trim_start().starts_with('('))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_column_of_another_alias_is_no_mention() {
        assert!(mentions("a JOIN b ON a . x = b.y", "a", "x"));
        assert!(mentions("a JOIN b USING (y)", "a", "y"));
        assert!(!mentions("a JOIN b ON a.x = b.y", "a", "y"));
    }

    #[test]
    fn a_call_is_a_word_before_a_parenthesis() {
        assert!(has_call("('x'::text || \"Next\" ())"));
        assert!(!has_call("('f(x)'::text)::citext"));
    }

    #[test]
    fn words_skip_strings_and_comments() {
        let word = |name: &str, span| Word { name: name.into(), span, depth: 0 };
        assert_eq!(
            words("A.\"b\"\"c\" = 'd''e' -- f\n/* g */ é1"),
            [word("a", 0..1), word("b\"c", 2..8), word("é1", 31..34)]
        );
    }
}
