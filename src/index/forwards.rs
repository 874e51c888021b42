//! Where rows went when their keys changed, so that waiting requests and holds can follow them.

use super::pending::Pending;
use super::store::encode;
use super::{Index, RowId};
use crate::catalog::Key;
use crate::error::Result;
use crate::stamp::Moment;

fn prefix(from: &RowId) -> Vec<u8> {
    [b"f", &(from.bytes().len() as u32).to_be_bytes()[..], from.bytes()].concat()
}

/// A commit, and a number that rises within it: one transaction can shift or swap keys.
pub type Place = (Moment, u64);

fn key(from: &RowId, (moment, order): Place) -> Vec<u8> {
    [
        &prefix(from)[..],
        &moment.epoch.to_be_bytes(),
        &moment.position.to_be_bytes(),
        &order.to_be_bytes(),
    ]
    .concat()
}

impl Pending {
    pub fn forward(&mut self, from: &RowId, to: &RowId, place: Place) {
        if from != to {
            self.put(key(from, place), encode(&(place, to.bytes())));
        }
    }
}

impl Index {
    /// The locator of the row that had `locator` at `then`.
    pub fn follow_key(&self, table: u32, locator: &Key, then: Moment) -> Result<Key> {
        let (mut id, mut after) = (RowId::new(table, locator.iter()), (then, u64::MAX));
        while let Some((_, value)) = self.store.page(&prefix(&id), &key(&id, after), 1)?.pop() {
            let (place, to): (Place, &[u8]) = self.store.decode(&value)?;
            (id, after) = (RowId::from_bytes(to).ok_or_else(|| self.store.damaged())?, place);
        }
        id.locator().ok_or_else(|| self.store.damaged())
    }

    pub fn forget_forwards_before(&self, moment: Moment) -> Result<()> {
        self.store.remove_where(b"f", |value| {
            postcard::from_bytes(value).is_ok_and(|made: Moment| made < moment)
        })
    }
}
