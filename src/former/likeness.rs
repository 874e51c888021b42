//! Tells whether a row is one that was erased or another under its key, from fingerprints alone.
//!
//! Most columns say nothing of that. Two people share a role and a locale, and one person who is
//! imported again gets fresh timestamps and tokens. So only the values that identify a row count.

use crate::catalog::{Column, Table, names_in, personal};
use crate::index::{Fingerprint, Fingerprinter, RowRecord};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Likeness {
    Same,
    Other,
    Unsure,
}

/// What a column's value says about whose row it is.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// An email address or the like that an index keeps unique: whoever has it is that person.
    Enforced,
    /// The same without an index, so it can be a manager's or a placeholder.
    Unique,
    /// Such as a name or a street: it is a person's, but another can have it too.
    Personal,
    /// Made up when the row is inserted. It cannot recur by chance, and need not recur at all.
    Minted,
    /// A time, which an import may renew.
    Time,
    Ordinary,
    /// It has so few values, or one so usual, that agreeing means nothing.
    Common,
}

fn role(table: &Table, column: &Column) -> Role {
    let has_unique_index =
        table.facts.unique_keys.iter().any(|key| key[..] == [column.name.clone()]);
    if personal::looks_unique_to_a_person(column) {
        if has_unique_index { Role::Enforced } else { Role::Unique }
    } else if column.default.as_deref().is_some_and(is_made_up) {
        if column.category == "D" { Role::Time } else { Role::Minted }
    } else if is_flag(column) {
        Role::Common
    } else if personal::looks_personal(column) || personal::looks_like_a_name(column) {
        Role::Personal
    } else if column.category == "D" {
        Role::Time
    } else if column.default.is_some() && !has_unique_index {
        Role::Common
    } else {
        Role::Ordinary
    }
}

fn is_flag(column: &Column) -> bool {
    matches!(column.category.as_str(), "B" | "E")
}

/// A constant prints as a literal with a cast, so any other default is worked out anew each time.
fn is_made_up(default: &str) -> bool {
    let words = names_in(default);
    let calls = ["nextval", "now", "random", "uuid", "timestamp", "current_date", "md5"];
    let cast_only = default.starts_with('\'');
    !cast_only && words.iter().any(|word| calls.iter().any(|call| word.contains(call)))
}

/// Whether one value that has come back is likely to be the old one, and no mere coincidence.
/// In the same row it nearly always is, unless it is a flag or may be the column's `default`.
pub fn is_telling(
    table: &Table,
    column: &Column,
    value: Fingerprint,
    default: Option<Fingerprint>,
    is_same_row: bool,
) -> bool {
    if default == Some(value) {
        return false;
    }
    let can_be_told_from_default = matches!(
        (default, value),
        (Some(Fingerprint::Null), _) | (Some(Fingerprint::Text(_)), Fingerprint::Text(_))
    );
    match role(table, column) {
        Role::Enforced | Role::Unique | Role::Minted => true,
        Role::Common => is_same_row && can_be_told_from_default && !is_flag(column),
        Role::Personal | Role::Time | Role::Ordinary => is_same_row,
    }
}

/// `former` gives the erased row's fingerprint for a column, where that is remembered. A row that
/// `has_expired` and differs in anything has been renewed, as a session is under its old key.
pub fn of_rows(
    table: &Table,
    fingerprinter: Fingerprinter,
    former: impl Fn(&Column) -> Option<Fingerprint>,
    now: &RowRecord,
    has_expired: bool,
) -> Likeness {
    let mut same = Vec::new();
    let mut different = Vec::new();
    for column in table.columns.iter().filter(|column| column.derived.is_none() && !column.is_key) {
        let blank = Fingerprint::Text(fingerprinter.hash(table.oid, column.number, b""));
        let says_something =
            |fingerprint: &Fingerprint| fingerprint.is_hash() && *fingerprint != blank;
        let Some(old) = former(column).filter(says_something) else { continue };
        let new = now.cell(column.number).fingerprint;
        if old == new {
            same.push(column);
        } else if says_something(&new) {
            different.push(column);
        }
    }
    if has_expired && !different.is_empty() {
        return Likeness::Other;
    }
    let roles =
        |columns: &[&Column]| columns.iter().map(|column| role(table, column)).collect::<Vec<_>>();
    let has_same_text =
        same.iter().any(|column| column.category == "S" && role(table, column) == Role::Ordinary);
    judge(&roles(&same), &roles(&different), has_same_text)
}

fn judge(same: &[Role], different: &[Role], has_same_text: bool) -> Likeness {
    let count =
        |roles: &[Role], wanted: &[Role]| roles.iter().filter(|role| wanted.contains(role)).count();
    let same_personal = count(same, &[Role::Personal]);
    let other_unique = count(different, &[Role::Enforced, Role::Unique]);
    let other_personal = other_unique + count(different, &[Role::Personal]);
    if same.contains(&Role::Enforced) && !different.contains(&Role::Enforced) {
        return Likeness::Same;
    }
    if count(same, &[Role::Enforced, Role::Unique, Role::Minted]) > 0 {
        let is_enough = other_personal == 0 || other_unique == 0 && same_personal > 0;
        return if is_enough { Likeness::Same } else { Likeness::Unsure };
    }
    let same_ordinary = count(same, &[Role::Ordinary, Role::Time]);
    let other_ordinary = count(different, &[Role::Ordinary]);
    if other_personal > 0 {
        return if same_personal > 0 { Likeness::Unsure } else { Likeness::Other };
    }
    if same_personal > 0 {
        let is_enough = same_personal > 1 || other_ordinary == 0;
        return if is_enough { Likeness::Same } else { Likeness::Unsure };
    }

    // Nothing personal is known of the row, so all else must agree.
    if other_ordinary == 0 && (has_same_text || same_ordinary > 1) {
        Likeness::Same
    } else if other_ordinary > 0 && same_ordinary == 0 {
        Likeness::Other
    } else {
        Likeness::Unsure
    }
}

#[cfg(test)]
mod tests {
    use super::Role::*;
    use super::*;

    #[test]
    fn shared_defaults_do_not_make_a_newcomer_the_erased_person() {
        assert_eq!(judge(&[Common, Common, Ordinary], &[Unique, Personal], true), Likeness::Other);
    }

    #[test]
    fn fresh_times_and_tokens_do_not_hide_an_import() {
        assert_eq!(judge(&[Personal], &[Minted, Time, Time], false), Likeness::Same);
        assert_eq!(judge(&[Enforced], &[Personal, Ordinary], false), Likeness::Same);
    }

    #[test]
    fn a_shared_address_or_token_does_not_outweigh_another_name() {
        assert_eq!(judge(&[Unique], &[Personal], false), Likeness::Unsure);
        assert_eq!(judge(&[Minted, Personal], &[Enforced, Personal], false), Likeness::Unsure);
    }

    #[test]
    fn a_namesake_cannot_be_told() {
        assert_eq!(judge(&[Personal], &[Unique], false), Likeness::Unsure);
    }

    #[test]
    fn a_row_of_defaults_alone_cannot_be_told() {
        assert_eq!(judge(&[Common, Common], &[Time], false), Likeness::Unsure);
    }

    #[test]
    fn only_defaults_that_are_worked_out_anew_are_made_up() {
        for default in ["now()", "CURRENT_TIMESTAMP", "gen_random_uuid()", "nextval('s'::regclass)"]
        {
            assert!(is_made_up(default), "{default}");
        }
        for default in ["0", "true", "'now'::text", "'2020-01-01'::timestamp without time zone"] {
            assert!(!is_made_up(default), "{default}");
        }
    }
}
