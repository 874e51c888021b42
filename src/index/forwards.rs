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

fn key(from: &RowId, moment: Moment) -> Vec<u8> {
    [&prefix(from)[..], &moment.epoch.to_be_bytes(), &moment.position.to_be_bytes()].concat()
}

impl Pending {
    pub fn forward(&mut self, from: &RowId, to: &RowId, moment: Moment) {
        if from != to {
            self.put(key(from, moment), encode(&(moment, to.bytes())));
        }
    }
}

impl Index {
    /// The locator of the row that had `locator` at `then`.
    pub fn follow_key(&self, table: u32, locator: &Key, then: Moment) -> Result<Key> {
        let mut id = RowId::new(table, locator.iter());
        let mut after = key(&id, then);
        // One transaction can change a key twice, and can swap two keys.
        let mut taken = Vec::new();
        while let Some((found, value)) = self
            .store
            .page(&prefix(&id), &after, 2)?
            .into_iter()
            .find(|(key, _)| !taken.contains(key))
        {
            let (moment, to): (Moment, &[u8]) = self.store.decode(&value)?;
            id = RowId::from_bytes(to).ok_or_else(|| self.store.damaged())?;
            after = key(&id, Moment::new(moment.epoch, moment.position.saturating_sub(1)));
            taken.push(found);
        }
        id.locator().ok_or_else(|| self.store.damaged())
    }

    pub fn forget_forwards_before(&self, moment: Moment) -> Result<()> {
        self.store.remove_where(b"f", |value| {
            postcard::from_bytes(value).is_ok_and(|made: Moment| made < moment)
        })
    }
}
