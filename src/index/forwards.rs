//! Where rows went when their keys changed, so that waiting requests and holds can follow them.

use serde::{Deserialize, Serialize};

use super::encoding::encode;
use super::layout::Layout;
use super::pending::Pending;
use super::{Index, RowId, RowRecord};
use crate::catalog::Key;
use crate::error::Result;
use crate::ids::Oid;
use crate::stamp::Moment;

fn prefix(from: &RowId) -> Vec<u8> {
    [b"f", &(from.bytes().len() as u32).to_be_bytes()[..], from.bytes()].concat()
}

/// Identifies and orders changes more finely than a commit does, since one transaction can shift
/// or swap keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ChangeId {
    pub commit: Moment,
    /// Rises within the transaction.
    pub order: u64,
}

/// A row's newest key, and the commit that gave it.
pub struct Moved {
    pub key: Key,
    pub at: Moment,
}

/// As stored. It begins with the commit, so that this can be read alone.
#[derive(Serialize, Deserialize)]
pub(super) struct Forward<'a> {
    pub change: ChangeId,
    /// The bytes of a [`RowId`].
    pub to: &'a [u8],
}

pub(super) fn key(from: &RowId, change: ChangeId) -> Vec<u8> {
    [
        &prefix(from)[..],
        &change.commit.epoch.to_be_bytes(),
        &change.commit.position.to_be_bytes(),
        &change.order.to_be_bytes(),
    ]
    .concat()
}

/// No key begins with this, as it is not UTF-8.
const UNDER_WAY: &[u8] = b"\xffunder way";

/// Where a row is between the halves of a key change that arrive apart. They share their place in
/// the log, so each can write its own forward, in any order and with a restart between them.
fn under_way(table: Oid, change: ChangeId) -> RowId {
    RowId::new(table, [UNDER_WAY, change.order.to_string().as_bytes()])
}

fn is_under_way(id: &RowId) -> bool {
    id.parts().is_some_and(|parts| parts.first().is_some_and(|part| part == UNDER_WAY))
}

impl Pending {
    /// The half of a key change that shows the old key.
    pub fn forward_departure(&mut self, from: &RowId, change: ChangeId) {
        self.forward(from, &under_way(from.table(), change), change);
    }

    /// The half that shows the new one.
    pub fn forward_arrival(&mut self, to: &RowId, change: ChangeId) {
        self.forward(&under_way(to.table(), change), to, change);
    }

    /// Notes that a row's id has changed, if that is its key.
    pub fn forward_id(&mut self, layout: &Layout, from: &RowId, to: &RowId, change: ChangeId) {
        if layout.separate_key.is_empty() {
            self.forward(from, to, change);
        }
    }

    /// Gives `row` the key that a change shows, where that is not its id.
    pub fn forward_key(&mut self, row: &mut RowRecord, key: Option<RowId>, change: ChangeId) {
        let Some(key) = key else { return };
        if let Some(former) = &row.key {
            self.forward(former, &key, change);
        }
        row.key = Some(key);
    }

    fn forward(&mut self, from: &RowId, to: &RowId, change: ChangeId) {
        if from != to {
            self.put(key(from, change), encode(&Forward { change, to: to.bytes() }));
        }
    }
}

impl Index {
    /// Where the row went that had `former_key` before the first change that `is_later` accepts.
    pub fn follow_key(
        &self,
        table: Oid,
        former_key: &Key,
        is_later: impl Fn(ChangeId) -> bool,
    ) -> Result<Option<Moved>> {
        let mut id = RowId::new(table, former_key.iter());
        let mut after = prefix(&id);
        let mut last: Option<ChangeId> = None;
        while let Some(entry) = self.store.page(&prefix(&id), &after, 1)?.pop() {
            let forward: Forward = self.store.decode(&entry.value)?;
            if last.is_some() || is_later(forward.change) {
                let Some(to) = self.destination(&forward)? else { break };
                id = to;
                last = Some(forward.change);
            }
            after = key(&id, forward.change);
        }
        let Some(last) = last else { return Ok(None) };
        // A key that is not UTF-8 cannot be looked up, so that row is as good as gone.
        Ok(id.locator().map(|key| Moved { key, at: last.commit }))
    }

    /// `None` while the second half of the key change has not arrived.
    fn destination(&self, forward: &Forward) -> Result<Option<RowId>> {
        let to = RowId::from_bytes(forward.to).ok_or_else(|| self.store.damaged())?;
        if !is_under_way(&to) {
            return Ok(Some(to));
        }
        match self.store.page(&prefix(&to), &prefix(&to), 1)?.pop() {
            Some(entry) => self.destination(&self.store.decode(&entry.value)?),
            None => Ok(None),
        }
    }

    pub(super) fn forget_forwards_in(&self, table: Oid) -> Result<()> {
        self.store.remove_where(b"f", |value| {
            let forward = postcard::from_bytes::<Forward>(value).ok();
            forward
                .and_then(|forward| RowId::from_bytes(forward.to))
                .is_some_and(|to| to.table() == table)
        })
    }

    pub fn forget_forwards_before(&self, moment: Moment) -> Result<()> {
        self.store.remove_where(b"f", |value| {
            postcard::from_bytes(value).is_ok_and(|made: Moment| made < moment)
        })
    }
}
