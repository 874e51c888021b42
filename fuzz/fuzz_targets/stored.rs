#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| p2e2::fuzz::stored(data));
