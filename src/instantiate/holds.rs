//! Which rows and cells the legal holds cover now.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::{Query, Session, Then};
use crate::catalog::{Key, RowRef};
use crate::error::Result;
use crate::ids::{ColumnId, List, TableId, index_type};
use crate::index::RowId;
use crate::ledger::holds::{self, HeldRow, Hold, Scope};
use crate::stamp::Moment;

index_type!(HoldId);

#[derive(Clone)]
struct Cover {
    hold: HoldId,
    /// `None` for the whole row.
    column: Option<ColumnId>,
}

/// A row whose hold also covers all that it owns.
struct Owner {
    hold: HoldId,
    key: Key,
}

#[derive(PartialEq, Eq, Hash)]
struct Reach {
    hold: HoldId,
    row: RowRef,
}

#[derive(Clone, Default)]
pub struct Holds {
    holds: List<HoldId, Hold>,
    covered: HashMap<RowRef, Vec<Cover>>,
    /// Tables in which any row may be the one that a hold has lost.
    lost: HashMap<TableId, HoldId>,
    /// Rows that subjects have come to own, and that are not on record yet.
    pub unnoted: Vec<HeldRow>,
}

impl Holds {
    pub async fn load(session: &Session<'_>) -> Result<Self> {
        let holds = holds::list(session.client, false).await?;
        let has_subjects = holds.iter().any(|hold| hold.scope == Scope::Subject);
        let noted = if has_subjects { holds::held_rows(session.client).await? } else { Vec::new() };
        Self::of(session, holds, &noted).await
    }

    /// What these holds cover. `noted` has the rows that their subjects have been seen to own.
    pub async fn of(session: &Session<'_>, holds: Vec<Hold>, noted: &[HeldRow]) -> Result<Self> {
        let model = session.model;
        let table_of = |oid, name: &str| {
            let by_name = || model.tables.position(|table| table.display == name);
            model.table_by_oid(oid).or_else(by_name)
        };
        let mut this = Self { holds: holds.into(), ..Self::default() };
        let mut owners = BTreeMap::<TableId, Vec<Owner>>::new();
        for (id, hold) in this.holds.iter_enumerated() {
            let own_table = table_of(hold.relation, &hold.location.table);
            if let Some(name) = &hold.lost_in {
                let named = model.tables.position(|table| table.display == *name);
                this.lost.extend(named.or(own_table).map(|table| (table, id)));
                // Its key may no longer fit the table's.
                if *name == hold.location.table {
                    continue;
                }
            }
            let Some(table) = own_table else { continue };
            let row = session
                .follow_exactly(&RowRef::new(table, &hold.location.key), Then::At(hold.placed))
                .await?
                .row;
            // If its column has been renamed, the whole row is held.
            let column = hold.location.column.as_ref();
            let column = column.and_then(|name| model.tables[table].find_column(name).ok());
            // Where another has taken the column's name, both are held.
            let number = hold.column_number.filter(|_| model.tables[table].oid == hold.relation);
            if let Some(own) = number.and_then(|number| model.tables[table].column_numbered(number))
            {
                this.covered
                    .entry(row.clone())
                    .or_default()
                    .push(Cover { hold: id, column: Some(own) });
            }
            if hold.scope == Scope::Subject {
                owners.entry(table).or_default().push(Owner { hold: id, key: row.key.clone() });
            }
            this.covered.entry(row).or_default().push(Cover { hold: id, column });
        }

        // A row stays held when its link to the subject is cut, and so does all that it owns.
        let mut reached = HashSet::default();
        for held in noted {
            let Some(hold) = this.holds.position(|hold| hold.id == held.hold) else { continue };
            let Some(table) = table_of(held.relation, &held.table_name) else { continue };
            if held.key.len() != model.tables[table].key_length || this.lost.contains_key(&table) {
                continue;
            }
            let followed =
                session.follow_exactly(&RowRef::new(table, &held.key), Then::At(held.seen)).await?;
            let record =
                session.index.row(&RowId::new(model.tables[table].oid, followed.row.key.iter()))?;
            if session.taken_over(&followed, record.as_ref()).is_none() {
                reached.insert(Reach { hold, row: followed.row.clone() });
                owners
                    .entry(table)
                    .or_default()
                    .push(Owner { hold, key: followed.row.key.clone() });
                this.covered.entry(followed.row).or_default().push(Cover { hold, column: None });
            }
        }
        this.cover_owned(session, owners, reached).await?;
        Ok(this)
    }

    async fn cover_owned(
        &mut self,
        session: &Session<'_>,
        mut pending: BTreeMap<TableId, Vec<Owner>>,
        mut reached: HashSet<Reach>,
    ) -> Result<()> {
        while let Some((parent, owners)) = pending.pop_first() {
            let keys: Vec<Key> = owners.iter().map(|owner| owner.key.clone()).collect();
            for id in session.model.references_to(parent) {
                let reference = &session.model.references[id];
                if !reference.is_ownership() {
                    continue;
                }
                let answers = session.fetch(Query::Referrers(id), &keys).await?;
                for Owner { hold, key } in &owners {
                    for found in &answers[key].rows {
                        let row = RowRef::new(reference.child, &found.address.key);
                        if reached.insert(Reach { hold: *hold, row: row.clone() }) {
                            self.note(session, *hold, &row);
                            let owner = Owner { hold: *hold, key: row.key.clone() };
                            pending.entry(row.table).or_default().push(owner);
                            let cover = Cover { hold: *hold, column: None };
                            self.covered.entry(row).or_default().push(cover);
                        }
                    }
                }
            }
        }
        Ok(())
    }

    /// The place of a row without a key says nothing for long.
    fn note(&mut self, session: &Session, hold: HoldId, row: &RowRef) {
        let table = &session.model.tables[row.table];
        if !table.is_keyless() {
            self.unnoted.push(HeldRow {
                hold: self.holds[hold].id,
                relation: table.oid,
                table_name: table.display.clone(),
                key: row.key.clone(),
                seen: Moment::END,
            });
        }
    }

    pub fn on_any_part_of(&self, row: &RowRef) -> Option<&Hold> {
        self.on(row, None)
    }

    /// A hold on the cell, or with `None` on any part of the row.
    pub fn on(&self, row: &RowRef, column: Option<ColumnId>) -> Option<&Hold> {
        let overlaps =
            |cover: &&Cover| cover.column.is_none() || column.is_none() || cover.column == column;
        let cover = self.covered.get(row).and_then(|covers| covers.iter().find(overlaps));
        cover.map(|cover| &self.holds[cover.hold]).or_else(|| self.lost_in(row.table))
    }

    pub fn has_subjects(&self) -> bool {
        self.holds.iter().any(|hold| hold.scope == Scope::Subject)
    }

    pub fn lost_in(&self, table: TableId) -> Option<&Hold> {
        Some(&self.holds[*self.lost.get(&table)?])
    }

    /// The rows of which any part is held.
    pub fn keys_by_table(&self) -> BTreeMap<TableId, Vec<Key>> {
        let mut tables = BTreeMap::<TableId, Vec<Key>>::new();
        for row in self.covered.keys() {
            tables.entry(row.table).or_default().push(row.key.clone());
        }
        for keys in tables.values_mut() {
            keys.sort();
        }
        tables
    }

    /// Changes when a hold is added or released.
    pub fn ids(&self) -> Vec<uuid::Uuid> {
        self.holds.iter().map(|hold| hold.id).collect()
    }
}
