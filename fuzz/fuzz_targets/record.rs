//! Log records behind a valid checksum.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| mendb::testing::fuzz_records(bytes));
