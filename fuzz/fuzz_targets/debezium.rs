#![no_main]

use p2e2_kafka::{Header, Record, debezium, values};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let headers = vec![Header::new("__debezium.oldkey", data)];
    let record = Record { key: Some(data.to_vec()), value: Some(data.to_vec()), headers, ..Record::default() };
    let Ok(Some(event)) = debezium::read(&record) else { return };
    event.source.commit();
    for raw in event.after.values() {
        for oid in [16, 17, 20, 25, 700, 701, 1082, 1083, 1114, 1184, 1700] {
            for modifier in [-1, 3, data.len() as i32] {
                values::key_part(raw, values::Type { oid, modifier, ..Default::default() });
            }
        }
    }
});
