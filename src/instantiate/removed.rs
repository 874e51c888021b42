//! Carries the instances of values that the application removed from the moment at which they
//! could still be read to the erasure, as keys and stamps.

use foldhash::HashMap;

use super::{Instantiation, RowInfo, Source};
use crate::catalog::{Address, Key};
use crate::error::{Kind, Result};
use crate::ledger::{Removed, Spot};
use crate::plan::{Cell, Link, Nature, Node, Row};

impl Instantiation<'_> {
    /// Lists what was read about the `removed` cells.
    pub fn record(&self, removed: &[Node], into: &mut Removed) {
        let ruled =
            removed.iter().filter(|cell| self.column(**cell).is_some_and(|column| column.in_rule));
        into.cells = ruled
            .filter_map(|cell| Some((self.spot(*cell), self.graph.cell(*cell)?.stamp)))
            .collect();
        let mut listed = foldhash::HashSet::default();
        let name = |rule: usize| self.model.rules[rule].name.clone();
        for node in self.graph.nodes().filter(|node| self.graph.is_expanded(*node)) {
            if self.column(node).is_none_or(|column| column.exposures.is_empty()) {
                continue;
            }
            into.expanded.push(self.spot(node));
            for instance in self
                .graph
                .live_instances(node)
                .into_iter()
                .filter(|instance| listed.insert(instance.node))
            {
                into.instances.push((
                    name(instance.rule),
                    instance.cells.iter().map(|cell| self.spot(*cell)).collect(),
                ));
            }
            for (link, head) in self.graph.links_from(node) {
                if let Link::Feeds(rule) = link {
                    into.instances.push((name(rule), vec![self.spot(head), self.spot(node)]));
                }
            }
        }
    }

    /// Puts a record back into the graph, and returns the removed cells. If nothing has been
    /// written since, its cells are not read again, and so get the plan that a request would have.
    pub async fn replay(&mut self, source: &Source<'_>, removed: &Removed) -> Result<Vec<Node>> {
        let mut nodes: HashMap<&Spot, Option<Node>> = HashMap::default();
        let mut targets = Vec::new();
        for (spot, stamp) in &removed.cells {
            let (table, key, column) = self.resolve(spot)?;
            let row = self.graph.add_row(Row::default());
            let address = Address { locator: key.clone(), key };
            self.rows.insert(row, RowInfo { table, address, record: None, is_ghost: true });
            let nature = Nature::Erasable;
            let cell = self.graph.add_cell(Cell {
                row,
                cost: 0,
                stamp: *stamp,
                present: true,
                nature,
                bar: None,
                survives_scrub: false,
            });
            self.columns.extend(column.map(|column| (cell, column)));
            self.graph.mark_expanded(cell);
            nodes.insert(spot, Some(cell));
            targets.push(cell);
        }
        let mentioned =
            removed.instances.iter().flat_map(|(_, spots)| spots).chain(&removed.expanded);
        let mut survivors: Vec<&Spot> =
            mentioned.filter(|spot| !nodes.contains_key(spot)).collect();
        survivors.sort();
        survivors.dedup();
        let mut wanted = Vec::new();
        for spot in &survivors {
            let (table, key, column) = self.resolve(spot)?;
            wanted.push((
                table,
                source.current_key(&self.model.tables[table], &key, removed.read_at)?,
                column,
            ));
        }
        for (place, node) in self.load(source, &wanted).await?.into_iter().enumerate() {
            nodes.insert(survivors[place], node);
        }
        for (name, spots) in &removed.instances {
            let rule = self.model.rules.iter().position(|rule| rule.name == *name);
            let cells = spots.iter().map(|spot| nodes[spot]).collect::<Option<Vec<Node>>>();
            match (rule, cells) {
                (Some(rule), _) if self.model.rules[rule].broken.is_some() => {
                    return Err(Kind::Refused.error(format!("rule {name} cannot be evaluated")));
                }
                (Some(rule), Some(cells)) => self.tie(rule, cells),
                // The rule has been withdrawn, or a row has gone since.
                _ => {}
            }
        }
        let is_followed = |oid: &u32| self.model.followed().any(|table| table.oid == *oid);
        if source.last_write <= removed.read_at
            && self.model.rules.iter().flat_map(|rule| &rule.reads).all(is_followed)
        {
            removed
                .expanded
                .iter()
                .filter_map(|spot| nodes[spot])
                .for_each(|node| self.graph.mark_expanded(node));
        }
        Ok(targets)
    }

    /// The table, key and column that `spot` means today.
    pub fn resolve(&self, spot: &Spot) -> Result<(usize, Key, Option<usize>)> {
        let by_name = self.model.tables.iter().position(|table| table.display == spot.table);
        let resolved =
            by_name.map_or_else(|| self.model.find_table(&spot.table), Ok).and_then(|table| {
                let column = spot
                    .column
                    .as_ref()
                    .map(|name| self.model.tables[table].find_column(name))
                    .transpose()?;
                Ok((table, spot.key.clone(), column))
            });
        match resolved {
            Ok((table, key, _)) if key.len() != self.model.tables[table].key_length => {
                Err(Kind::Refused.error(format!(
                    "the key of {} has changed since the request was made",
                    spot.table
                )))
            }
            resolved => resolved.map_err(|error| Kind::Refused.error(error)),
        }
    }
}
