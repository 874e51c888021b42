//! Carries the instances of values that are gone from the moment at which they
//! could still be read to the erasure, as keys and stamps.

use foldhash::{HashMap, HashSet};

use super::{Followed, Instantiation, RowInfo, Session, Then};
use crate::catalog::{Address, Column, LocationRef, RowRef};
use crate::error::{Kind, Result};
use crate::ids::{ColumnId, RuleId};
use crate::ledger::{Location, Removed, RemovedCell, RemovedInstance};
use crate::plan::{Cell, Edge, Link, Nature, Node, Row, Scrub, TargetCell};
use crate::stamp::{Moment, Stamp};

/// A cell of a recorded instance that was not removed.
struct Survivor<'a> {
    location: &'a Location,
    followed: Followed,
    column: Option<ColumnId>,
}

impl Survivor<'_> {
    fn place(&self) -> LocationRef {
        LocationRef { row: self.followed.row.clone(), column: self.column }
    }
}

/// Later values in the places of removed ones.
///
/// A rule that joins by key ties a removed value's copy to its successor as well. That is no real
/// instance, and must not cost the successor its value, so the successor counts as absent.
#[derive(Default)]
pub(super) struct Successors {
    places: HashSet<LocationRef>,
    has_hidden: bool,
}

impl Instantiation<'_> {
    pub fn describe_instance(&self, rule: RuleId, cells: &[Node]) -> RemovedInstance {
        RemovedInstance {
            rule: self.model.rules[rule].name.clone(),
            cells: cells.iter().map(|cell| self.location(*cell)).collect(),
        }
    }

    /// Hides whatever is in the places of these removed cells, unless it is in `targets` or lies
    /// in a row that is.
    pub fn spare_successors(&mut self, removed: &[Node], targets: &HashSet<Node>) {
        for &cell in removed {
            let place = self.location_ref(cell);
            let real = self.node(&place);
            let row = self.node(&LocationRef { column: None, ..place.clone() });
            let is_target = [real, row].iter().flatten().any(|node| targets.contains(node));
            if is_target || self.column(cell).is_some_and(|column| column.derived.is_some()) {
                continue;
            }
            self.successors.places.insert(place);
            if let Some(real) = real {
                self.hide_if_successor(real);
            }
        }
    }

    pub(super) fn hide_if_successor(&mut self, cell: Node) {
        if !self.successors.places.is_empty()
            && !self.graph.is_absent(cell)
            && self.successors.places.contains(&self.location_ref(cell))
        {
            self.graph.mark_absent(cell);
            self.successors.has_hidden = true;
        }
    }

    /// If so, the graph is right only for the request that they were hidden for.
    pub fn has_hidden_successors(&self) -> bool {
        self.successors.has_hidden
    }

    /// Lists what was read about the `removed` cells.
    pub fn record(&self, removed: &[TargetCell], into: &mut Removed) {
        for &TargetCell { cell: node, horizon } in removed {
            if self.column(node).is_some_and(|column| column.in_rule)
                && let Some(cell) = self.graph.cell(node)
            {
                let stamp = Stamp::between(horizon, cell.stamp.latest);
                into.cells.push(RemovedCell { location: self.location(node), stamp });
            }
        }
        let mut listed = HashSet::default();
        for node in self.graph.nodes().filter(|node| self.graph.is_expanded(*node)) {
            let is_redaction = self.graph.subject(node) != node;
            if is_redaction || self.column(node).is_none_or(|column| column.exposures.is_empty()) {
                continue;
            }
            into.expanded.push(self.location(node));
            for instance in self.graph.live_instances(node) {
                if listed.insert(instance.node) {
                    into.instances.push(self.describe_instance(instance.rule, &instance.cells));
                }
            }
            for Edge { link, node: head } in self.graph.links_from(node) {
                if let Link::Feeds(rule) = link {
                    into.instances.push(self.describe_instance(rule, &[head, node]));
                }
            }
        }
    }

    /// Puts a record back into the graph, and returns the removed cells.
    pub async fn replay(&mut self, session: &Session<'_>, removed: &Removed) -> Result<Vec<Node>> {
        let mut nodes = HashMap::<&Location, Node>::default();
        let mut targets = Vec::new();
        for cell in &removed.cells {
            let node = self.add_removed_cell(cell)?;
            nodes.insert(&cell.location, node);
            targets.push(node);
        }

        // The other cells are read again, as they may have changed or gone since.
        let mentioned = removed.instances.iter().flat_map(|instance| &instance.cells);
        let mut survivors: Vec<&Location> = mentioned.chain(&removed.expanded).collect();
        survivors.retain(|location| !nodes.contains_key(location));
        survivors.sort();
        survivors.dedup();
        let mut wanted = Vec::new();
        for location in survivors {
            let LocationRef { row, column } = location.resolve(self.model)?;
            let followed = session.follow(&row, Then::At(removed.read_at))?;
            wanted.push(Survivor { location, followed, column });
        }
        let places: Vec<LocationRef> = wanted.iter().map(Survivor::place).collect();
        let loaded = self.load(session, &places).await?;
        for survivor in wanted {
            if let Some(&node) = loaded.get(&survivor.place())
                && session.taken_over(&survivor.followed, self.row(node).record.as_ref()).is_none()
            {
                nodes.insert(survivor.location, node);
            }
        }

        for instance in &removed.instances {
            // The rule may have been withdrawn.
            let Some(rule) = self.model.rules.position(|rule| rule.name == instance.rule) else {
                continue;
            };
            if self.model.rules[rule].broken.is_some() {
                let name = &instance.rule;
                return Err(Kind::Refused.error(format!("rule {name} cannot be evaluated")));
            }
            let cells = instance.cells.iter().map(|location| nodes.get(location).copied());
            if let Some(cells) = cells.collect::<Option<Vec<Node>>>()
                && !cells.iter().any(|cell| self.was_reused(*cell, rule, removed.unread_since()))
            {
                self.tie(rule, cells);
            }
        }

        // If nothing has been written since, the rules need not be evaluated again, and so the
        // plan is the one that a request would have had.
        let mut read_tables = self.model.rules.iter().flat_map(|rule| &rule.reads);
        if session.last_write <= removed.read_at
            && read_tables.all(|table| self.model.is_followed(*table))
        {
            for node in removed.expanded.iter().filter_map(|location| nodes.get(location)) {
                self.graph.mark_expanded(*node);
            }
        }
        Ok(targets)
    }

    /// Whether the cell has surely had another value since, and is joined to something else.
    fn was_reused(&self, cell: Node, rule: RuleId, since: Moment) -> bool {
        let row = self.row(cell);
        let (Some(record), Some(own)) = (&row.record, self.column(cell)) else { return false };
        let rule = &self.model.rules[rule];
        let was_written = |column: &Column| {
            let known = record.cell(column.number);
            known.fingerprint.is_hash() && known.stamp.earliest > since
        };
        // Where a key still joins it, an edit may have kept the removed value.
        let is_join = |column: &&Column| {
            rule.may_test(row.table, &column.name)
                && (column.number != own.number || !rule.joins_by_a_key(self.model))
        };
        // A redaction takes out only what its rule still finds, and another may have come first.
        own.derived.is_none()
            && rule.redact.is_none()
            && was_written(own)
            && self.table(cell).columns.iter().filter(is_join).any(was_written)
    }

    pub(super) fn add_removed_row(&mut self, RowRef { table, key }: RowRef) -> Node {
        let address = Address { locator: key.clone(), key };
        let node = self.graph.add_row(Row::default());
        self.rows.insert(
            node,
            RowInfo { table, address, record: None, is_ghost: true, folded: Vec::new() },
        );
        node
    }

    /// It gets a row of its own, since its real row may still be there with its other cells.
    fn add_removed_cell(&mut self, removed: &RemovedCell) -> Result<Node> {
        let LocationRef { row, column } = removed.location.resolve(self.model)?;
        let row = self.add_removed_row(row);
        let cell = self.graph.add_cell(Cell {
            row,
            cost: 0,
            stamp: removed.stamp,
            present: true,
            nature: Nature::Erasable,
            bar: None,
            scrub: Scrub::Goes,
            is_copied: false,
        });
        if let Some(column) = column {
            self.columns.insert(cell, column);
        }
        self.graph.mark_expanded(cell);
        Ok(cell)
    }
}
