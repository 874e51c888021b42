#![no_main]

use p2e2_postgres::{copy, pgoutput};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let _ = pgoutput::decode(&bytes::Bytes::copy_from_slice(data));
    let _ = copy::CopyRow::default().read(data).get(1);
});
