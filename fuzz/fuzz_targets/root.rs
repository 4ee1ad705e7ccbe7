//! The engine's part of the label.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| mendb::testing::fuzz_root(bytes));
