//! A leaf of the index, and a page of the stripe table, behind a valid checksum.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| mendb::testing::fuzz_index(bytes));
