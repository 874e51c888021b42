//! Decides which of the cells that a rule ties to a lost value are that value's.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::scene::{Scene, Successor};
use super::scope::keys_by_table;
use super::ties::{Loss, Tie};
use super::{Scope, shows};
use crate::catalog::{LocationRef, Rule, personal};
use crate::error::Result;
use crate::ids::{Oid, TableId};
use crate::instantiate::{Instantiation, Session};
use crate::plan::Node;
use crate::stamp::Moment;

type Texts = HashMap<Node, String>;

pub(super) struct Evidence<'a> {
    /// Without a shadow.
    pub session: &'a Session<'a>,
    pub instantiation: &'a Instantiation<'a>,
    pub losses: &'a BTreeMap<Node, Loss<'a>>,
}

impl Evidence<'_> {
    /// Another write can follow a straggler's before it is looked at, and takes its stamp away. So
    /// a plain copy counts if it is from then or later.
    pub async fn keep_witnesses_in(&self, scope: Scope<'_>, ties: &mut [Tie]) -> Result<()> {
        let mut witnesses = witnesses_of(ties.iter());
        let in_scope =
            scope.cells_among(self.session, self.instantiation, witnesses.clone()).await?;
        let since = match scope {
            Scope::Stragglers { windows, .. } => windows.iter().map(|window| window.from).min(),
            _ => None,
        };
        witnesses.retain(|cell| {
            !in_scope.contains(cell)
                && since.is_some_and(|since| self.is_written_after(*cell, since))
        });
        let later = self.texts_of(&witnesses).await?;
        for tie in ties {
            let (old, successor) = (self.old_value(tie), self.successor(tie));
            let new = successor.and_then(|successor| successor.value);
            let is_entered_again = old.zip(new).is_some_and(|(old, new)| shows(new, old));
            let mut witnesses = std::mem::take(&mut tie.witnesses);
            witnesses.retain(|cell| {
                in_scope.contains(cell)
                    || !is_entered_again && self.is_plain_copy(tie, *cell, &later)
            });
            tie.witnesses = witnesses;
        }
        Ok(())
    }

    /// A cell that was written after another value took the lost one's place may be a copy of either.
    /// Its own value decides.
    pub async fn spare_successors_copies(&self, scope: Scope<'_>, ties: &mut [Tie]) -> Result<()> {
        let instantiation = self.instantiation;
        let is_ambiguous = |cell: Node, since: Moment| {
            // A value that the index has yet to see is newer than any that it has.
            let is_later = instantiation.doubted.contains(&cell)
                || instantiation.graph.cell(cell).is_some_and(|cell| cell.stamp.earliest >= since);
            self.is_base(cell) && is_later
        };
        let mut ambiguous = Vec::new();
        for tie in ties.iter() {
            if let Some(Successor { since, .. }) = self.successor(tie) {
                ambiguous.extend(tie.witnesses.iter().filter(|cell| is_ambiguous(**cell, since)));
            }
        }
        let texts = self.texts_of(&ambiguous).await?;
        for tie in ties {
            let Some(Successor { since, value }) = self.successor(tie) else { continue };
            let old = self.old_value(tie);
            tie.witnesses.retain(|&cell| {
                !is_ambiguous(cell, since)
                    || texts.get(&cell).is_some_and(|text| is_of_old_value(text, old, value, scope))
            });
        }
        Ok(())
    }

    /// A rule may have joined through a former row whose place is now someone else's. Then only a
    /// cell that shows the value counts, and a later look without that row finds the others.
    pub async fn doubt_overwritten_joins(&self, scene: &Scene<'_>, ties: &mut [Tie]) -> Result<()> {
        let model = self.session.model;
        let overwritten = scene.rows.iter().filter(|row| row.is_overwritten(model));
        let tables: HashSet<TableId> = overwritten.map(|row| row.row.table).collect();
        let is_doubtful = |tie: &Tie| {
            let rule = &model.rules[tie.rule];
            !rule.is_derivation
                && tables.iter().any(|table| joins_through(rule, *table, model.tables[*table].oid))
        };
        let texts =
            self.texts_of(&witnesses_of(ties.iter().filter(|tie| is_doubtful(tie)))).await?;
        for tie in ties.iter_mut().filter(|tie| is_doubtful(tie)) {
            let Some(old) = self.old_value(tie) else { continue };
            tie.witnesses.retain(|cell| texts.get(cell).is_some_and(|text| shows(text, old)));
        }
        Ok(())
    }

    /// Whatever a follow-up finds calls for another. So that this comes to an end where others keep
    /// writing, a second-hand dependent counts only if it shows the value, and not by coincidence.
    pub async fn keep_plain_copies(&self, ties: &mut [Tie]) -> Result<()> {
        let texts = self.texts_of(&witnesses_of(ties.iter())).await?;
        for tie in ties {
            // A total that has come this far is known to be stale.
            if !self.session.model.rules[tie.rule].is_derivation && self.old_value(tie).is_some() {
                let mut witnesses = std::mem::take(&mut tie.witnesses);
                witnesses.retain(|cell| self.is_plain_copy(tie, *cell, &texts));
                tie.witnesses = witnesses;
            }
        }
        Ok(())
    }

    fn is_plain_copy(&self, tie: &Tie, cell: Node, texts: &Texts) -> bool {
        let model = self.session.model;
        let Some((text, old)) = texts.get(&cell).zip(self.old_value(tie)) else { return false };
        let Loss { row, column, .. } = self.losses[&tie.lost];
        let column = &model.tables[row.row.table].columns[column];
        let rule = &model.rules[tie.rule];
        let may_be_coincidence = rule.may_test(row.row.table, &column.name)
            && !rule.joins_by_a_key(model)
            && !personal::looks_unique_to_a_person(column);
        !may_be_coincidence && shows(text, old)
    }

    fn is_base(&self, cell: Node) -> bool {
        self.instantiation.column(cell).is_some_and(|column| column.derived.is_none())
    }

    /// As far as the index knows. A cell without a stamp is never suspect.
    fn is_written_after(&self, cell: Node, moment: Moment) -> bool {
        let column = self.instantiation.column(cell).filter(|column| !column.is_generated());
        let record = self.instantiation.row(cell).record.as_ref();
        let stamp = record.zip(column).map(|(record, column)| record.cell(column.number).stamp);
        self.is_base(cell) && stamp.is_some_and(|stamp| stamp.latest > moment)
    }

    fn old_value(&self, tie: &Tie) -> Option<&str> {
        let loss = self.losses[&tie.lost];
        loss.row.old_value(self.session.model, loss.column)
    }

    fn successor(&self, tie: &Tie) -> Option<Successor<'_>> {
        let loss = self.losses[&tie.lost];
        loss.row.successor(self.session.model, loss.column)
    }

    /// The values of those of these cells that are not NULL.
    async fn texts_of(&self, cells: &[Node]) -> Result<Texts> {
        let mut rows = HashMap::default();
        for (table, keys) in keys_by_table(self.instantiation, cells) {
            rows.extend(self.session.whole_values(table, &keys).await?);
        }
        let with_text = |cell: &Node| {
            let LocationRef { row, column } = self.instantiation.location_ref(*cell);
            Some((*cell, rows.get(&row)?.values[column?].clone()?))
        };
        Ok(cells.iter().filter_map(with_text).collect())
    }
}

fn witnesses_of<'a>(ties: impl Iterator<Item = &'a Tie>) -> Vec<Node> {
    ties.flat_map(|tie| tie.witnesses.iter().copied()).collect()
}

/// Whether the rule reads the table, and has none of its cells there.
fn joins_through(rule: &Rule, table: TableId, oid: Oid) -> bool {
    rule.reads.contains(&oid) && rule.cells.iter().all(|cell| cell.column.table != table)
}

fn is_of_old_value(text: &str, old: Option<&str>, new: Option<&str>, scope: Scope) -> bool {
    let shows_old = old.is_some_and(|old| shows(text, old));
    let shows_new = new.is_some_and(|new| shows(text, new));
    if shows_old && shows_new && old != new {
        // One value can be part of the other, and then the longer is the one that was copied.
        let without_new = text.to_lowercase().replace(&new.unwrap_or_default().to_lowercase(), "");
        return old
            .is_some_and(|old| shows(&without_new, old) || new.is_some_and(|new| shows(old, new)));
    }
    // Where it shows neither, a transaction that may have read the old value is still suspect.
    shows_old || !shows_new && scope.is_after_erasure()
}
