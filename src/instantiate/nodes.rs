//! Makes the node of a row or a cell, with its stamp and all that limits its erasure.

use super::{Answers, CellInRow, FoundCell, FoundRow, Instantiation, Query, RowInfo};
use crate::catalog::{Action, Address, Column, RowRef, Table};
use crate::error::Result;
use crate::ids::{ColumnId, TableId};
use crate::plan::{Bar, Cell, Nature, Node, Row, Scrub};
use crate::stamp::{Moment, Stamp};

impl Instantiation<'_> {
    /// Reads the stamps of all new rows at once, since the index is quickest in its own order.
    pub(super) fn read_records<'r>(
        &mut self,
        answers: impl IntoIterator<Item = (Query, &'r Answers)>,
    ) -> Result<()> {
        let mut rows = Vec::new();
        let mut ids = Vec::new();
        let mut add = |table: TableId, address: &Address| {
            let row = RowRef::new(table, &address.key);
            if self.model.tables[table].followed && !self.row_nodes.contains_key(&row) {
                ids.push(self.index.row_id(&self.model.tables[table], &address.locator));
                rows.push(row);
            }
        };
        for (query, answers) in answers {
            let table = match query {
                Query::Instances(_) => None,
                Query::Rows(table) => Some(table),
                Query::Referrers(id) | Query::OwnReferrers(id) => {
                    Some(self.model.references[id].child)
                }
                Query::Owners(id) => Some(self.model.references[id].parent),
            };
            for matches in answers.values() {
                for (table, found) in table.iter().cycle().zip(&matches.rows) {
                    add(*table, &found.address);
                }
                for member in matches.instances.iter().flatten() {
                    add(member.column.table, &member.address);
                }
            }
        }
        self.records = rows.into_iter().zip(self.index.rows(&ids)?).collect();
        Ok(())
    }

    pub(super) fn row_node(&mut self, id: TableId, address: &Address) -> Result<Node> {
        let row_ref = RowRef::new(id, &address.key);
        if let Some(node) = self.row_nodes.get(&row_ref) {
            return Ok(*node);
        }
        let table = &self.model.tables[id];
        let ghost = self.shadow.and_then(|shadow| shadow.ghost(&row_ref));
        let record = match ghost {
            Some(ghost) => ghost.record.clone(),
            None if table.followed => match self.records.remove(&row_ref) {
                Some(record) => record,
                None => self.index.row(&self.index.row_id(table, &address.locator))?,
            },
            None => None,
        };
        let is_ghost = ghost.is_some();
        let bar = if is_ghost {
            None
        } else if table.broken.is_some() {
            Some(Bar::Broken)
        } else if table.placeholders.contains(&address.key) {
            Some(Bar::Placeholder)
        } else if self.holds.on_any_part_of(&row_ref).is_some() {
            Some(Bar::Hold)
        } else {
            None
        };
        let node = self.graph.add_row(Row {
            bar,
            scrubbed: table.is_scrubbed && !is_ghost,
            born: record.as_ref().map(|record| record.born.earliest),
            kept_until: None,
            cost: 0,
        });
        // What is read under a shadow is planned later, and the keeps are read then.
        if table.may_be_kept && self.shadow.is_none() {
            self.maybe_kept.push(node);
        }
        let address = address.clone();
        self.rows
            .insert(node, RowInfo { table: id, address, record, is_ghost, folded: Vec::new() });
        self.row_nodes.insert(row_ref, node);
        Ok(node)
    }

    /// Lets the row stand for those of its cells that have no node.
    pub(super) fn fold_cells(&mut self, row: Node, found: &FoundRow) {
        let table = self.table(row);
        let mut folded = Vec::with_capacity(found.cells.len());
        for (column, cell) in found.cells.iter_enumerated() {
            if !self.cell_nodes.contains_key(&CellInRow { row, column }) {
                self.folded_cells += 1;
                if cell.present {
                    folded.push(column);
                }
            }
        }
        self.graph.set_row_cost(row, folded.iter().map(|id| table.columns[*id].cost).sum());
        if let Some(info) = self.rows.get_mut(row) {
            info.folded = folded;
        }
    }

    pub(super) fn cell_node(&mut self, row: Node, id: ColumnId, found: FoundCell) -> Node {
        // The first look stands, so that one plan sees one state of each cell.
        if let Some(node) = self.cell_nodes.get(&CellInRow { row, column: id }) {
            return *node;
        }
        let info = &self.rows[row];
        let column = &self.model.tables[info.table].columns[id];

        // A value that the index cannot vouch for may have been written this very moment. It
        // counts as recent for every horizon, and as a target it is as old as the value before it.
        let confirmed = self.confirmed_stamp(info, column, found);
        let stamp = confirmed.unwrap_or_else(|| {
            let known = info.record.as_ref().map(|record| record.cell(column.number).stamp);
            Stamp::between(known.map_or(Moment::BEGINNING, |known| known.earliest), Moment::END)
        });

        // A ghost's lost value was present, even where it is not known.
        let ghost = self.shadow.and_then(|shadow| shadow.ghost(&info.row_ref()));
        let was_present = ghost.is_some_and(|ghost| ghost.nulled.contains(&id));

        let node = self.graph.add_cell(Cell {
            row,
            cost: column.cost,
            stamp,
            // PostgreSQL recomputes a generated cell even if it is NULL now.
            present: found.present || was_present || column.is_generated(),
            nature: nature(info, column),
            bar: self.cell_bar(info, id),
            scrub: scrub(&self.model.tables[info.table], id),
            is_copied: column.is_copied,
        });
        // With no rule on its column, there is nothing to ask about it.
        if column.exposures.is_empty() {
            self.graph.mark_expanded(node);
        }
        if confirmed.is_none() {
            self.doubted.insert(node);
        }
        self.columns.insert(node, id);
        self.cell_nodes.insert(CellInRow { row, column: id }, node);
        self.hide_if_successor(node);
        node
    }

    /// The cell's stamp, or `None` if the index has not seen the write of the value that was found.
    fn confirmed_stamp(&self, row: &RowInfo, column: &Column, found: FoundCell) -> Option<Stamp> {
        // Some cells have no stamp, and count as recent for every horizon: the log carries neither
        // generated columns nor tables that are not followed, and an absent cell holds nothing.
        if column.is_generated() || !self.model.tables[row.table].followed || !found.present {
            return Some(Stamp::UNKNOWN);
        }
        if self.unsure.contains(&row.row_ref()) {
            return None;
        }
        row.record.as_ref()?.confirmed_stamp(column.number, found.hash)
    }

    /// Why the cell must not be touched, if so. What is gone already cannot be protected.
    fn cell_bar(&self, row: &RowInfo, id: ColumnId) -> Option<Bar> {
        let table = &self.model.tables[row.table];
        let column = &table.columns[id];
        if row.is_ghost {
            None
        } else if column.broken.is_some() || table.broken.is_some() {
            Some(Bar::Broken)
        } else if self.holds.on(&row.row_ref(), Some(id)).is_some() {
            Some(Bar::Hold)
        } else if column.action == Action::Keep {
            Some(Bar::Keep)
        } else {
            None
        }
    }
}

/// How the cell can be removed. A ghost's is gone already, whatever its column's action.
fn nature(row: &RowInfo, column: &Column) -> Nature {
    if column.derived.is_some() {
        return Nature::Derived;
    }
    match column.action {
        Action::DeleteRow if !row.is_ghost => Nature::DeletesRow,
        Action::Fixed(_) if !row.is_ghost => Nature::Fixed,
        _ => Nature::Erasable,
    }
}

fn scrub(table: &Table, column: ColumnId) -> Scrub {
    match &table.scrub {
        Some(listed) if listed.contains(&column) => Scrub::Listed,
        None if !table.columns[column].survives_plain_scrub() => Scrub::Goes,
        _ => Scrub::Survives,
    }
}
