//! Reads the rows of a plan before it is written, since afterwards nothing can.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};
use futures_util::future::try_join_all;
use uuid::Uuid;

use super::changes::Changes;
use super::planning::{Planned, PlannedRequest};
use crate::catalog::{ColumnRef, Key, Model, RowRef, Table};
use crate::error::Result;
use crate::former::{Former, FormerCell};
use crate::ids::TableId;
use crate::instantiate::{Session, Then, WholeRow};
use crate::plan::{Cause, Link, Nature, Node};
use crate::stamp::Moment;

/// The locked rows with their values.
#[derive(Default)]
pub struct Before(HashMap<RowRef, WholeRow>);

impl Before {
    /// Only a rule or a trigger can make anything of a value.
    pub fn is_needed(model: &Model, table: &Table) -> bool {
        model.needs_old_rows(table) || !table.facts.triggers.is_empty()
    }

    /// From what was read with the rows' locks, before anything has been written.
    pub fn of_locked(mut locked: HashMap<RowRef, WholeRow>, changes: &Changes) -> Self {
        let rows = changes.rows().into_iter();
        Self(rows.filter_map(|written| locked.remove_entry(&written.row)).collect())
    }

    pub async fn read(session: &Session<'_>, changes: &Changes) -> Result<Self> {
        let model = session.model;
        let matters = |table: &Table| Self::is_needed(model, table);
        let mut keys = BTreeMap::<TableId, Vec<Key>>::new();
        for table in changes.tables().filter(|table| matters(&model.tables[*table])) {
            keys.entry(table).or_default();
        }
        for written in changes.rows() {
            if let Some(keys) = keys.get_mut(&written.row.table) {
                keys.push(written.row.key);
            }
        }
        let reads: Vec<_> =
            keys.iter().map(|(table, keys)| session.whole_values(*table, keys)).collect();
        Ok(Self(try_join_all(reads).await?.into_iter().flatten().collect()))
    }

    pub fn row(&self, row: &RowRef) -> Option<&WholeRow> {
        self.0.get(row)
    }

    /// The columns in which any of the rows that are still there differs now.
    pub async fn changed_columns(&self, session: &Session<'_>) -> Result<HashSet<ColumnRef>> {
        let mut keys = BTreeMap::<TableId, Vec<Key>>::new();
        for row in self.0.keys() {
            keys.entry(row.table).or_default().push(row.key.clone());
        }
        let mut changed = HashSet::default();
        for (table, keys) in keys {
            for (row, now) in session.whole_values(table, &keys).await? {
                let Some(old) = self.row(&row) else { continue };
                let differing = now.values.keys().filter(|id| now.values[*id] != old.values[*id]);
                changed.extend(differing.map(|column| ColumnRef { table, column }));
            }
        }
        Ok(changed)
    }

    /// Adds rows that were not read before.
    pub fn add(&mut self, more: Self) {
        for (row, values) in more.0 {
            self.0.entry(row).or_insert(values);
        }
    }

    /// What one request of the plan erases. Its rows had their keys at `then`.
    pub fn formers(
        &self,
        planned: &Planned,
        request: &PlannedRequest,
        id: Uuid,
        then: Moment,
    ) -> Vec<Former> {
        let instantiation = &planned.instantiation;
        let without_cells = |row: Node| {
            let info = instantiation.row(row);
            let table = instantiation.table(row);
            Former {
                request: id,
                table: table.oid,
                key: info.address.key.clone(),
                then: Then::At(then),
                is_whole: planned.plan.nodes.contains(&row),
                is_scrubbed: false,
                has_expired: request.job.is_expiry(),
                cells: Vec::new(),
                values: match self.row(&info.row_ref()) {
                    Some(row) => Former::values_of(table, &row.values),
                    None => [].into(),
                },
                record: info.record.clone(),
            }
        };
        let mut rows = BTreeMap::<Node, Former>::new();
        for &row in request.scrubbed_rows.iter().filter(|row| !instantiation.row(**row).is_ghost) {
            rows.insert(row, Former { is_scrubbed: true, ..without_cells(row) });
        }
        for step in &request.own_steps {
            let row = instantiation.graph.row_of(step.node);
            let column = instantiation.column(step.node);
            let is_rebuilt = !planned.plan.nodes.contains(&row)
                && column.is_some_and(|column| column.derived.is_some());
            if instantiation.row(row).is_ghost || is_rebuilt {
                continue;
            }
            let former = rows.entry(row).or_insert_with(|| without_cells(row));
            if let Some(column) = column {
                let with_its_row = Cause::Link(Link::Contains);
                former.cells.push(FormerCell {
                    column: column.number,
                    horizon: step.horizon,
                    is_redacted: instantiation.graph.nature(step.node) == Some(Nature::Redaction),
                    is_dependent: step.because.is_some_and(|hop| hop.cause != with_its_row),
                });
            }
        }
        rows.into_values().collect()
    }
}
