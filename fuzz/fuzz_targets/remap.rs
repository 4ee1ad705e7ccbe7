//! A remap table.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| mendb_blockdev::fuzz::remap(bytes));
