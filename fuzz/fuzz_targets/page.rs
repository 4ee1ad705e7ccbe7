//! A page behind a valid checksum, and log records applied to it.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| mendb::testing::fuzz_page(bytes));
