//! State folders and backups that released versions wrote must open whole.

use tempfile::TempDir;

use super::*;
use crate::stamp::{Moment, Stamp};
use crate::time::Millis;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data");
const PERSON: Oid = 16528;
const POSTS: Oid = 16535;

fn open_state_folder(scratch: &TempDir, format: u8) -> Index {
    let unpacked = std::process::Command::new("tar")
        .args(["xzf", &format!("{FIXTURES}/format-{format}/state.tar.gz")])
        .current_dir(scratch)
        .status();
    assert!(unpacked.unwrap().success());
    Index::open(&scratch.path().join("p2e2-state"), 1 << 20).unwrap()
}

fn open_backup(scratch: &TempDir, format: u8) -> Index {
    let file = std::fs::File::open(format!("{FIXTURES}/format-{format}/index.bak")).unwrap();
    backup::restore(file, scratch.path()).unwrap();
    Index::open(scratch.path(), 1 << 20).unwrap()
}

/// Makes two tests of each check on the running example: of its state folder, and of its backup.
macro_rules! in_both_fixtures {
    ($($check:ident),* $(,)?) => {$(
        mod $check {
            #[test]
            fn in_a_state_folder_of_format_1() {
                let scratch = tempfile::tempdir().unwrap();
                super::$check(&super::open_state_folder(&scratch, 1));
            }

            #[test]
            fn in_a_backup_of_format_1() {
                let scratch = tempfile::tempdir().unwrap();
                super::$check(&super::open_backup(&scratch, 1));
            }
        }
    )*};
}

in_both_fixtures!(
    metadata_is_read,
    rows_are_read,
    forwards_are_read,
    due_times_are_read,
    erased_fingerprints_are_read,
    pins_are_read,
);

fn row(index: &Index, table: Oid, key: &str) -> RowRecord {
    index.row(&RowId::new(table, [key])).unwrap().unwrap()
}

fn metadata_is_read(index: &Index) {
    let meta = index.meta().unwrap();
    assert!(meta.loaded);
    assert_eq!(meta.tables.len(), 4);
    assert_eq!(meta.server.database, "social");
    assert_eq!(index.checkpoint().unwrap().epoch, 1);
}

fn rows_are_read(index: &Index) {
    let old_post = row(index, POSTS, "1");
    let new_post = row(index, POSTS, "4");
    let bob = row(index, PERSON, "101");
    assert_eq!(old_post.cell(5).stamp, Stamp::BEFORE_FIRST_START);
    assert_eq!(new_post.cell(4).fingerprint, Fingerprint::Null);
    assert!(Moment::FIRST_START < new_post.cell(5).stamp.earliest);
    assert!(new_post.cell(5).stamp.latest < bob.cell(3).stamp.earliest);
}

fn forwards_are_read(index: &Index) {
    let key = index.follow_key(POSTS, &["2".to_owned()].into(), |_| true).unwrap().unwrap().key;
    assert_eq!(key[..], ["20"]);
}

fn due_times_are_read(index: &Index) {
    assert_eq!(index.due(DueKind::Expiry, Millis::MAX, 99).unwrap().len(), 2);
    assert_eq!(index.due(DueKind::Rebuild, Millis::MAX, 99).unwrap().len(), 6);
}

fn erased_fingerprints_are_read(index: &Index) {
    assert!(index.erased_fingerprint(&RowId::new(POSTS, ["4"]), 4).unwrap().is_some());
}

fn pins_are_read(index: &Index) {
    let id = RowId::new(POSTS, ["4"]);
    let current = row(index, POSTS, "4");
    let requests = index.pinning_requests().unwrap();
    let mut pins = requests.into_iter().filter_map(|request| index.pinned(request, &id).unwrap());
    assert!(pins.any(|pinned| pinned.cell(5) == current.cell(5)));
}

/// Another hash would make every stored value look changed.
#[test]
fn fingerprints_are_those_of_format_1() {
    assert_eq!(
        Fingerprinter::new(Uuid::from_u128(1)).hash(7, 5, b"NY"),
        [227, 14, 87, 102, 117, 56, 60, 162]
    );
}

/// Format 2 has a person whom the log knows by email, and an event in a detached partition.
fn what_format_2_added_is_read(index: Index) {
    const PERSON: Oid = 16384;
    const EVENT: Oid = 16393;
    let fingerprinter = Fingerprinter::new("b6c718b2-6215-4732-a011-6b6f1303e3f0".parse().unwrap());
    let by_email = RowId::new(PERSON, ["ann@example.org"]);
    let concealed = Concealment::new([true].into_iter()).apply(fingerprinter, by_email);
    let ann = index.row(&concealed).unwrap().unwrap();
    assert_eq!(ann.key, Some(RowId::new(PERSON, ["1"])));
    assert!(ann.born.latest < ann.cell(3).stamp.earliest, "her name was written again");

    let stayed = row(&index, EVENT, "11");
    let mut pending = pending::Pending::new(index.into(), 0);
    let packed = pending.packed(RowId::new(EVENT, ["1"]).under(b't').bytes()).unwrap().unwrap();
    let departed: departed::Departed = postcard::from_bytes(packed).unwrap();
    assert_eq!(departed.inserted_at, stayed.inserted_at);
}

#[test]
fn a_state_folder_of_format_2_opens_whole() {
    let scratch = tempfile::tempdir().unwrap();
    what_format_2_added_is_read(open_state_folder(&scratch, 2));
}

#[test]
fn a_backup_of_format_2_opens_whole() {
    let scratch = tempfile::tempdir().unwrap();
    what_format_2_added_is_read(open_backup(&scratch, 2));
}

/// Format 3 has 200 notes with uuid keys, which fill several blocks, and a tag whose key changed.
fn what_format_3_added_is_read(index: &Index) {
    const REWRITTEN: &str = "c4ca4238-a0b9-2382-0dcc-509a6f75849b";
    const ERASED: &str = "c81e728d-9d4c-2f63-6f06-7f89cc14862c";
    let tables = Vec::from_iter(index.meta().unwrap().tables.into_keys());
    let [note, tag] = tables[..] else { panic!("{tables:?}") };

    let dues = index.due(DueKind::Expiry, Millis::MAX, 999).unwrap();
    let ids: Vec<RowId> = dues.into_iter().map(|due| due.row).collect();
    assert_eq!(index.rows(&ids).unwrap().iter().flatten().count(), 200);

    let rewritten = row(index, note, REWRITTEN);
    assert!(rewritten.born.latest < rewritten.cell(2).stamp.earliest);
    let id = RowId::new(note, [REWRITTEN]);
    let requests = index.pinning_requests().unwrap();
    let mut pins = requests.into_iter().filter_map(|request| index.pinned(request, &id).unwrap());
    assert_eq!(pins.next(), Some(rewritten));
    assert!(index.erased_fingerprint(&RowId::new(note, [ERASED]), 2).unwrap().is_some());

    let former = ["red", "1"].map(String::from).into();
    let moved = index.follow_key(tag, &former, |_| true).unwrap().unwrap();
    assert_eq!(moved.key[..], ["red", "2"]);
    assert!(index.row(&RowId::new(tag, ["red", "2"])).unwrap().is_some());
}

#[test]
fn a_state_folder_of_format_3_opens_whole() {
    let scratch = tempfile::tempdir().unwrap();
    what_format_3_added_is_read(&open_state_folder(&scratch, 3));
}

#[test]
fn a_backup_of_format_3_opens_whole() {
    let scratch = tempfile::tempdir().unwrap();
    what_format_3_added_is_read(&open_backup(&scratch, 3));
}
