//! An image of a page behind a valid checksum, compressed or not.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = mendb::testing::fuzz_image(bytes);
});
