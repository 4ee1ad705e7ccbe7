//! Refusals: a clear error, and no byte changed.

use std::os::unix::fs::FileExt;
use std::path::Path;

use mendb::{Db, Error, MAX_KEY_LEN, MAX_VALUE_LEN, Options};
use mendb_blockdev::sim::Simulator;

use crate::rig::{MIB, Rig, assert_clean, bytes};

fn refused(path: &Path, attempt: impl FnOnce() -> mendb::Result<Db>) -> Error {
    let before = std::fs::read(path).ok();
    let error = attempt().unwrap_err();
    assert!(std::fs::read(path).ok() == before, "{error}: the target changed");
    error
}

#[test]
fn a_bad_target_is_refused_and_left_alone() {
    let dir = tempfile::tempdir().unwrap();
    let path = &dir.path().join("target");
    let options = Options::new;
    assert!(matches!(refused(path, || options().create(false).open(path)), Error::Missing { .. }));
    assert!(matches!(refused(path, || options().read_only(true).open(path)), Error::Missing { .. }));
    assert!(matches!(refused(path, || options().size(MIB).format(path)), Error::TooSmall { .. }));
    assert!(matches!(refused(path, || options().size(1 << 46).format(path)), Error::Full));
    assert!(matches!(
        refused(path, || options().page_size(5000).open(path)),
        Error::InvalidOption { name: "page size", .. }
    ));
    assert!(matches!(
        refused(path, || options().log_size(1).open(path)),
        Error::InvalidOption { name: "log size", .. }
    ));
    assert!(Db::open(dir.path()).unwrap_err().to_string().contains("directory"));

    std::fs::write(path, b"SQLite format 3\0 and so on").unwrap();
    assert!(matches!(
        refused(path, || Db::open(path)),
        Error::NotAStore { found: Some("an SQLite database") }
    ));
    assert!(matches!(refused(path, || options().format(path)), Error::HoldsData { .. }));

    let db = options().force(true).scrub_rate(0).format(path).unwrap();
    db.checkpoint().unwrap();
    assert!(matches!(refused(path, || Db::open(path)), Error::Busy { .. }));
    assert!(matches!(refused(path, || options().force(true).format(path)), Error::Busy { .. }));
    drop(db);
    assert!(matches!(
        refused(path, || options().format(path)),
        Error::HoldsData { found: "a mendb store", .. }
    ));

    let file = std::fs::OpenOptions::new().write(true).open(path).unwrap();
    file.set_len(47 * MIB).unwrap();
    assert!(matches!(refused(path, || Db::open(path)), Error::Truncated { .. }));
    [0, 20, 40, 60].iter().for_each(|mib| file.write_all_at(&9u32.to_le_bytes(), mib * MIB + 8).unwrap());
    assert!(matches!(refused(path, || Db::open(path)), Error::NewerFormat { version: 9 }));
}

#[test]
fn a_key_or_value_past_the_limit_is_refused_and_nothing_is_logged() {
    let mut rig = Rig::new();
    rig.put(&[1; MAX_KEY_LEN], b"the longest key");
    let (before, tx) = (rig.db.health().log.end_lsn, rig.db.begin().unwrap());
    let long_key = [1; MAX_KEY_LEN + 1];
    assert!(matches!(tx.put(&rig.table, long_key, ""), Err(Error::KeyTooLong { len: 513, max: 512 })));
    assert!(matches!(tx.get(&rig.table, long_key), Err(Error::KeyTooLong { .. })));
    assert!(matches!(tx.delete(&rig.table, long_key), Err(Error::KeyTooLong { .. })));
    assert!(matches!(tx.put(&rig.table, "k", vec![0; MAX_VALUE_LEN + 1]), Err(Error::ValueTooLong { .. })));
    assert!(matches!(rig.db.table(""), Err(Error::InvalidTableName { .. })));
    tx.commit().unwrap();
    assert_eq!(rig.db.health().log.end_lsn, before);
    rig.assert_rows();
}

#[test]
fn the_largest_value_fits_with_a_small_cache() {
    let dir = tempfile::tempdir().unwrap();
    let db = Options::new().cache_size(8 * MIB).open(dir.path().join("store")).unwrap();
    let (table, value) = (db.table("t").unwrap(), bytes(1, MAX_VALUE_LEN));
    db.write(|tx| tx.put(&table, "largest", &value)).unwrap();
    assert!(db.snapshot().get(&table, "largest").unwrap() == Some(value));
}

#[test]
fn a_store_of_two_tebibytes_opens_like_a_small_one_and_repairs_far_out() {
    let ios = [64 * MIB, 2 << 40].map(|size| {
        let mut rig = Rig::on(Simulator::new(1, size), Options::new().backup_limit(0));
        rig.fill(0..9000, 0);
        mendb::testing::reclaim(&rig.db).unwrap();
        rig.close();
        let before = rig.device.ops();
        rig.open();
        let ios = rig.device.ops() - before;
        let leaf = rig.leaf(&crate::rig::key(10));
        mendb::testing::evict(&rig.db, leaf.page).unwrap();
        // Only the parity in the far half of the device is left.
        let near = leaf.parity_offsets.iter().filter(|offset| **offset < size / 2);
        near.chain([&leaf.offset]).for_each(|offset| rig.spoil_page(*offset));
        rig.assert_rows();
        assert_eq!(rig.last_repair().source, mendb::Source::Parity);
        rig.settle();
        assert_clean(&rig.db);
        ios
    });
    assert_eq!(ios[0], ios[1]);
}
