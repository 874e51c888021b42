//! The questions that hypergraphs are built from, and their answers. None holds a value.

use std::sync::Arc;

use foldhash::HashMap;

use crate::catalog::{Address, ColumnRef, Exposure, Key};
use crate::ids::{ColumnId, List, ReferenceId, TableId};

/// A question that is asked of many rows at once, by their keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Query {
    /// The row itself.
    Rows(TableId),
    /// The instances of a rule whose cell at that position lies in the row.
    Instances(Exposure),
    /// The rows that refer to the row through this reference.
    Referrers(ReferenceId),
    /// Those of them that this very transaction wrote.
    OwnReferrers(ReferenceId),
    /// The rows that the row refers to through this reference.
    Owners(ReferenceId),
}

/// The matches for each key that was asked about.
pub type Answers = HashMap<Key, Arc<Matches>>;

/// What a query found for one key, in a fixed order.
#[derive(Clone, Default)]
pub struct Matches {
    pub rows: Vec<FoundRow>,
    /// Each with a member for every cell that the rule returns.
    pub instances: Vec<Vec<FoundMember>>,
}

#[derive(Clone, Debug)]
pub struct FoundRow {
    pub address: Address,
    pub cells: List<ColumnId, FoundCell>,
}

/// One cell of an instance.
#[derive(Clone, Debug, PartialEq)]
pub struct FoundMember {
    pub column: ColumnRef,
    pub address: Address,
    pub cell: FoundCell,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FoundCell {
    /// Neither NULL nor its column's replacement.
    pub present: bool,
    /// Only for columns that rules name; other values are not read.
    pub hash: Option<[u8; 8]>,
}

impl Matches {
    pub fn count(&self) -> usize {
        self.rows.len() + self.instances.len()
    }

    /// PostgreSQL returns rows in any order, and equal inputs must give equal plans.
    pub(super) fn put_in_order(&mut self) {
        // Whole rows that repeat stay: they show a key that is not unique, which must be noticed.
        self.rows.sort_by(|one, other| natural(&one.address).cmp(natural(&other.address)));
        self.instances.sort_by(|one, other| {
            let ours = one.iter().flat_map(|member| natural(&member.address));
            ours.cmp(other.iter().flat_map(|member| natural(&member.address)))
        });
        self.instances.dedup();
    }
}

/// Shorter first, so that numbers sort as numbers.
fn natural(address: &Address) -> impl Iterator<Item = (usize, &String)> {
    address.key.iter().map(|part| (part.len(), part))
}
