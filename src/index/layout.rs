//! What the writer needs to know of a table, and how a source's columns map onto it.

use p2e2_change::{Relation, Tuple, Value};
use typed_index_collections::TiSlice;

use super::{Concealment, Doubt, Fingerprint, Fingerprinter, RowId, TableState};
use crate::catalog::{Column, Table};
use crate::ids::{ColumnNumber, List, Oid, index_type};
use crate::time::Period;

index_type! {
    /// One of a table's [`slot_columns`].
    pub SlotId
}

index_type! {
    /// One of the columns by which the log identifies a row.
    pub LocatorPart
}

index_type! {
    /// A place in a source's tuples, which list the columns that the table had at the time.
    TupleField
}

/// What a change shows of one cell.
#[derive(Clone, Copy, PartialEq)]
pub enum CellChange {
    Value(Fingerprint),
    /// The same as before this change, whatever that was.
    Unchanged,
    /// Either that, or NULL now.
    NullOrUnchanged,
    /// The change says nothing about it.
    Unseen,
    /// A part of the key that this change replaced.
    NewKey,
}

/// What a change shows of each cell of a row.
pub type CellChanges = TiSlice<SlotId, CellChange>;

pub struct Layout {
    pub oid: Oid,
    pub slots: List<SlotId, Slot>,
    pub locator: List<LocatorPart, SlotId>,
    pub concealment: Concealment,
    /// The key, unless it is the locator.
    pub separate_key: Vec<SlotId>,
    /// For a partitioned table, the parts of the locator that a move between partitions leaves alone.
    pub stable_locator: Option<Vec<LocatorPart>>,
    /// A deleted row may have gone to a table that is yet to be read, and will need its age there.
    pub may_move_rows_unseen: bool,
    /// An insert may bring back a row that a scan has missed.
    pub awaits_rows: bool,
    /// The same for a row of this table, until that scan has ended.
    pub predecessor: Option<Oid>,
    pub retain: Option<Period>,
    pub expires_by_expression: bool,
    pub enforce: bool,
}

/// A column that the index stamps.
pub struct Slot {
    pub number: ColumnNumber,
    pub in_locator: bool,
    pub stamped_by: Vec<SlotId>,
    pub doubt: Option<Doubt>,
    /// A write may be a copy of its predecessor's value.
    pub awaits_backfill: bool,
    pub retain: Option<Period>,
    pub every: Option<Period>,
    name: String,
    type_oid: Oid,
    type_modifier: i32,
    /// `None` until the source has described a column of this name.
    in_source: Option<SourceColumn>,
}

#[derive(Clone, Copy)]
struct SourceColumn {
    field: TupleField,
    /// It has today's type there, or is part of the locator.
    is_usable: bool,
}

/// The columns that have slots, in order: all but generated ones, which the log does not carry.
pub fn slot_columns(table: &Table) -> impl Iterator<Item = &Column> {
    table.columns.iter().filter(|column| !column.is_generated())
}

fn slot_named(table: &Table, name: &str) -> Option<SlotId> {
    slot_columns(table).position(|column| column.name == name).map(SlotId::from)
}

pub fn locator_slots(table: &Table) -> List<LocatorPart, SlotId> {
    table.locator_parts().iter().filter_map(|part| slot_named(table, &part.name)).collect()
}

pub fn separate_key_slots(table: &Table) -> Vec<SlotId> {
    if table.is_located_by_key() {
        return Vec::new();
    }
    table.key().iter().filter_map(|part| slot_named(table, &part.name)).collect()
}

/// The slots whose changes move `column`'s stamp. A generated column stands for its inputs.
fn stamping_slots(table: &Table, column: &Column) -> Vec<SlotId> {
    let mut slots = Vec::new();
    for &stamper in &column.stamped_by {
        let stamper = &table.columns[stamper];
        let names = match &stamper.generated_from {
            Some(inputs) => inputs.as_slice(),
            None => std::slice::from_ref(&stamper.name),
        };
        slots.extend(names.iter().filter_map(|name| slot_named(table, name)));
    }
    slots
}

impl Slot {
    /// The log describes a table as it was at the time. The values of a column that has since been
    /// renamed or retyped count as unseen; a key is better read as it was.
    fn find_in(&self, relation: &Relation) -> Option<SourceColumn> {
        let field = relation.columns.iter().position(|column| column.name == self.name)?;
        let column = &relation.columns[field];
        let has_same_type =
            column.type_oid == self.type_oid && column.type_modifier == self.type_modifier;
        Some(SourceColumn { field: field.into(), is_usable: has_same_type || self.in_locator })
    }

    fn value<'a>(&self, tuple: &'a Tuple) -> Option<Value<'a>> {
        let column = self.in_source?;
        if column.is_usable { tuple.get(column.field.into()) } else { None }
    }

    fn text<'a>(&self, tuple: &'a Tuple) -> Option<&'a [u8]> {
        match self.value(tuple)? {
            Value::Text(text) => Some(text),
            _ => None,
        }
    }

    pub fn value_of_any_type<'a>(&self, tuple: &'a Tuple) -> Option<Value<'a>> {
        tuple.get(self.in_source?.field.into())
    }
}

impl Layout {
    pub fn new(table: &Table, state: &TableState) -> Self {
        let locator = locator_slots(table);
        let mut slots = List::<SlotId, Slot>::new();
        for column in slot_columns(table) {
            slots.push(Slot {
                number: column.number,
                in_locator: locator.contains(&slots.next_key()),
                stamped_by: stamping_slots(table, column),
                doubt: state.doubt(column.number),
                awaits_backfill: false,
                retain: column.retain,
                every: column.derived.as_ref().and_then(|derived| derived.every),
                name: column.name.clone(),
                type_oid: column.type_oid,
                type_modifier: column.type_modifier,
                in_source: None,
            });
        }
        let is_stable =
            |part: &LocatorPart| !table.facts.partition_key.contains(&slots[locator[*part]].name);
        let stable_locator =
            table.is_partitioned().then(|| locator.keys().filter(is_stable).collect());
        let retains_by_age =
            table.retain.is_some() || slots.iter().any(|slot| slot.retain.is_some());
        Self {
            oid: table.oid,
            slots,
            locator,
            concealment: Concealment::of(table),
            separate_key: separate_key_slots(table),
            stable_locator,
            may_move_rows_unseen: table.is_partitioned() && retains_by_age,
            awaits_rows: false,
            predecessor: None,
            retain: table.retain,
            expires_by_expression: table.expires_at.is_some(),
            enforce: table.enforce,
        }
    }

    /// For a table that has left the model, whose last writes its successor still needs.
    pub fn of_predecessor(oid: Oid, state: &TableState) -> Self {
        let mut slots = List::<SlotId, Slot>::new();
        for (&number, column) in &state.columns {
            slots.push(Slot {
                number,
                in_locator: state.locator.contains(&number),
                stamped_by: Vec::new(),
                doubt: state.doubt(number),
                awaits_backfill: false,
                retain: None,
                every: None,
                name: column.name.clone(),
                type_oid: column.type_oid,
                type_modifier: column.type_modifier,
                in_source: None,
            });
        }
        let slot_of = |number: &ColumnNumber| slots.position(|slot| slot.number == *number);
        let locator = state.locator.iter().filter_map(slot_of).collect();
        let separate_key = state.separate_key.iter().filter_map(slot_of).collect();
        let concealed = state.concealed_columns();
        Self {
            oid,
            slots,
            locator,
            concealment: Concealment::new(
                state.locator.iter().map(|part| concealed.contains(part)),
            ),
            separate_key,
            stable_locator: None,
            may_move_rows_unseen: true,
            awaits_rows: false,
            predecessor: None,
            retain: None,
            expires_by_expression: false,
            enforce: false,
        }
    }

    /// Takes over what the table awaits.
    pub fn set_awaited(&mut self, state: &TableState) {
        self.awaits_rows = state.awaited.has_rows();
        self.predecessor = state.predecessor(self.oid);
        for slot in &mut self.slots {
            slot.awaits_backfill = state.awaits_backfill(self.oid, slot.number);
        }
    }

    /// Reads tuples as `relation` describes them from here on.
    pub fn adopt(&mut self, relation: &Relation) {
        for slot in &mut self.slots {
            slot.in_source = slot.find_in(relation);
        }
    }

    /// The row's id. `fallback` supplies a part that is stored out of line and did not change.
    pub fn row_id(
        &self,
        fingerprinter: Fingerprinter,
        tuple: &Tuple,
        fallback: Option<&Tuple>,
    ) -> Option<RowId> {
        let id = self.id_from(&self.locator.raw, tuple, fallback)?;
        Some(self.concealment.apply(fingerprinter, id))
    }

    /// The row's key, if that is not its id and the tuple shows it.
    pub fn separate_key_in(&self, tuple: &Tuple) -> Option<RowId> {
        if self.separate_key.is_empty() {
            return None;
        }
        self.id_from(&self.separate_key, tuple, None)
    }

    fn id_from(&self, slots: &[SlotId], tuple: &Tuple, fallback: Option<&Tuple>) -> Option<RowId> {
        // The parts go straight into the id, which spares a list for each row.
        let mut is_complete = true;
        let parts = slots.iter().map(|&slot| {
            let slot = &self.slots[slot];
            let text = slot.text(tuple).or_else(|| slot.text(fallback?));
            is_complete &= text.is_some();
            text.unwrap_or_default()
        });
        let id = RowId::new(self.oid, parts);
        is_complete.then_some(id)
    }

    pub fn cell_changes(
        &self,
        fingerprinter: Fingerprinter,
        tuple: &Tuple,
    ) -> List<SlotId, CellChange> {
        self.slots
            .iter()
            .map(|slot| self.cell_change(fingerprinter, slot, slot.value(tuple)))
            .collect()
    }

    pub fn cell_change(
        &self,
        fingerprinter: Fingerprinter,
        slot: &Slot,
        value: Option<Value>,
    ) -> CellChange {
        if slot.in_locator {
            return CellChange::Value(Fingerprint::Key);
        }
        let hash = |value| fingerprinter.hash(self.oid, slot.number, value);
        match value {
            None => CellChange::Unseen,
            Some(Value::Unchanged) => CellChange::Unchanged,
            Some(Value::NullOrUnchanged) => CellChange::NullOrUnchanged,
            Some(Value::Null) => CellChange::Value(Fingerprint::Null),
            Some(Value::Text(text)) => CellChange::Value(Fingerprint::Text(hash(text))),
            Some(Value::Foreign(bytes)) => CellChange::Value(Fingerprint::Foreign(hash(bytes))),
        }
    }

    /// Its retention and rebuild settings, as text that changes with them. `None` if it has none.
    pub fn policy(&self) -> Option<String> {
        let mut timed = Vec::new();
        for slot in &self.slots {
            if slot.retain.is_some() || slot.every.is_some() {
                timed.push((slot.number, slot.retain, slot.every));
            }
        }
        if self.retain.is_none() && !self.expires_by_expression && timed.is_empty() {
            return None;
        }
        Some(serde_json::json!([self.oid, self.retain, timed]).to_string())
    }
}
