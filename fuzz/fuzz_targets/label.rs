//! A label behind a valid checksum.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| mendb_blockdev::fuzz::label(bytes));
