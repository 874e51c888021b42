//! The fixtures have few kinds of keys, so these write an index of format 2 by hand.

use std::fs;

use std::sync::Mutex;

use tempfile::TempDir;
use uuid::Uuid;

use super::*;
use crate::index::{ChangeId, DueKind, Fingerprint, Index};
use crate::stamp::{Moment, Stamp};

const TABLE: Oid = 7;
const REQUEST: Uuid = Uuid::from_u128(1);
const UUID: &str = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11";
const CHANGE: ChangeId = ChangeId { commit: Moment::new(1, 50), order: 2 };
const HASH: Fingerprint = Fingerprint::Text([9; 8]);

fn old_id(parts: &[&str]) -> Vec<u8> {
    let mut bytes = RowId::table_prefix(TABLE).to_vec();
    let mut seat = 0;
    for (place, part) in parts.iter().enumerate() {
        match part.parse::<i64>().map(|number| number.cast_unsigned() ^ 1 << 63) {
            Ok(number) if place == parts.len() - 1 => {
                bytes.extend([&[2], &(number >> 5).to_be_bytes()[..]].concat());
                seat = (number % 32) as u8;
            }
            Ok(number) => bytes.extend([&[1], &number.to_be_bytes()[..]].concat()),
            Err(_) => bytes.extend([b"\0", part.as_bytes(), b"\0"].concat()),
        }
    }
    bytes.push(seat);
    bytes
}

fn put_alone_in_bucket(batch: &mut Batch, key: &[u8], value: &[u8]) {
    let (seat, bucket) = key.split_last().unwrap();
    batch.insert(bucket, encode(&vec![(seat, value)]));
}

fn record(position: u64, key: Option<RowId>) -> RowRecord {
    RowRecord { key, ..RowRecord::new(Stamp::at(Moment::new(1, position)), 0) }
}

/// An index that has `stored`, and was killed with `journal` still to write.
fn old_index(stored: Batch, journal: &Batch) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("FORMAT"), "2\n").unwrap();
    let store = Store::open(folder.path(), 1 << 20).unwrap();
    store.fill(stored).unwrap();
    store.flush().unwrap();
    store.close().unwrap();
    journal.write_journal(&folder.path().join("index")).unwrap();
    folder
}

#[test]
fn rows_with_every_kind_of_key_keep_their_stamps_as_do_those_in_the_journal() {
    let mut keys = Vec::new();
    for number in -400..400_i64 {
        let integer = (number * 33).to_string();
        let uuid = Uuid::from_u64_pair(number.cast_unsigned(), 5).to_string();
        let text = format!("name {number}");
        keys.extend([vec![integer.clone()], vec![uuid.clone()], vec![text.clone()]]);
        keys.extend([vec![integer.clone(), uuid], vec![text, integer]]);
    }
    let mut stored = Batch::default();
    let mut journal = Batch::default();
    for (key, position) in keys.iter().zip(0..) {
        let parts: Vec<&str> = key.iter().map(String::as_str).collect();
        let batch = if position % 7 == 0 { &mut journal } else { &mut stored };
        put_alone_in_bucket(batch, &old_id(&parts), &record(position, None).pack());
    }
    let folder = old_index(stored, &journal);

    let reports = Mutex::new(Vec::new());
    let watch = |progress: MigrationProgress| reports.lock().unwrap().push(progress);
    let index = Index::open_watched(folder.path(), 1 << 20, &watch).unwrap();
    let mut ids: Vec<RowId> = keys.iter().map(|key| RowId::new(TABLE, key)).collect();
    let mut expected: Vec<_> = (0..4000).map(|position| Some(record(position, None))).collect();
    for absent in [RowId::new(TABLE, ["1"]), RowId::new(TABLE - 1, ["0"])] {
        ids.push(absent);
        expected.push(None);
    }
    assert!(index.rows(&ids).unwrap() == expected);

    let reports = reports.into_inner().unwrap();
    assert!(reports.len() > 2 && reports.is_sorted_by_key(|progress| progress.share));
    assert_eq!(reports.last().unwrap().rows, 4000);
    assert_eq!(fs::read_to_string(folder.path().join("FORMAT")).unwrap(), "3\n");
}

#[test]
fn ids_within_other_entries_are_spelt_anew() {
    let old = old_id(&[UUID]);
    let old_key = old_id(&["33"]);
    let packed = record(5, RowId::from_bytes(&old_key)).pack();
    let pins = [b"p", &REQUEST.as_bytes()[..]].concat();
    let mut stored = Batch::default();
    put_alone_in_bucket(&mut stored, &old, &packed);
    put_alone_in_bucket(&mut stored, &[b"t", &old[1..]].concat(), b"departed");
    put_alone_in_bucket(&mut stored, &[b"d12345678", &old[..]].concat(), &packed);
    stored.insert([&pins[..], &old].concat(), packed);
    stored.insert([&pins[..], b"f"].concat(), encode(&CHANGE));
    stored.insert([b"q\0\x80\0\0\0\0\0\0\x09\0\x03", &old[..]].concat(), "version");
    stored.insert([b"e\0\x03", &old[..]].concat(), encode(&(1_i64, HASH)));
    let forward = Forward { change: CHANGE, to: &old_key };
    stored.insert(forwards::key(&RowId::from_bytes(&old).unwrap(), CHANGE), encode(&forward));
    let folder = old_index(stored, &Batch::default());

    let index = Index::open(folder.path(), 1 << 20).unwrap();
    let id = RowId::new(TABLE, [UUID]);
    let expected = Some(record(5, Some(RowId::new(TABLE, ["33"]))));
    assert_eq!(index.row(&id).unwrap(), expected);
    assert_eq!(index.pinned(REQUEST, &id).unwrap(), expected);
    assert_eq!(index.filed_at(REQUEST).unwrap(), Some(CHANGE));
    assert_eq!(index.erased_fingerprint(&id, 3).unwrap(), Some(HASH));

    let due = index.due(DueKind::Expiry, 9, 9).unwrap().remove(0);
    assert_eq!((due.time, due.column, &due.row), (9, Some(3), &id));
    let moved = index.follow_key(TABLE, &[UUID.to_owned()].into(), |_| true).unwrap().unwrap();
    assert_eq!(moved.key[..], ["33"]);

    let in_block = |key: &[u8]| index.store.get_in_block(key).unwrap().unwrap();
    assert_eq!(in_block(id.under(b't').bytes()), b"departed");
    assert_eq!(RowRecord::unpack(&in_block(&[b"d12345678", id.bytes()].concat())), expected);
}
