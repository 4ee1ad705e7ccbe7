//! A backup file's list of contents behind a valid checksum.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = mendb::testing::fuzz_backup_contents(bytes);
});
