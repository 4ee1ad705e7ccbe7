//! The dictionary that a compaction gives a store of similar records.

use mendb::{Compression, Db, Options, Restore, Source, testing};
use mendb_blockdev::sim::Simulator;

use crate::harm::{destroy, outlive_chains, sources};
use crate::rig::*;

const SECRET: &[u8] = b"4111-7391-0564-2208";

fn with_records(options: Options, count: u32) -> Rig {
    let mut rig = Rig::on(Simulator::file(1), options);
    rig.rows = (0..count).map(|i| (key(i), record(i))).collect();
    rig.db.bulk_load(&rig.table, &rig.rows).unwrap();
    rig
}

fn stored_bytes(db: &Db) -> u64 {
    db.checkpoint().unwrap();
    db.health().stored_bytes
}

#[test]
fn similar_records_shrink_by_a_third_and_stay_so_when_they_are_rewritten() {
    let mut rig = with_records(Options::new(), 25_000);
    let before = stored_bytes(&rig.db);
    rig.db.compact().unwrap();
    let after = stored_bytes(&rig.db);
    assert!(testing::has_dictionary(&rig.db) && after < before / 3 * 2, "{before} bytes became {after}");

    rig.crash();
    (0..25_000).step_by(20).for_each(|i| rig.put(&key(i), &record(i + 100_000)));
    assert!(stored_bytes(&rig.db) < after + after / 10);
    rig.reopen();
    rig.assert_rows();
    assert_clean(&rig.db);
}

#[test]
fn a_backup_brings_its_dictionary_to_a_restore_and_to_a_repair() {
    let dir = tempfile::tempdir().unwrap();
    let rig = with_records(Options::new(), 25_000);
    rig.db.compact().and(rig.db.backup(dir.path().join("backup"))).unwrap();
    assert!(testing::has_dictionary(&rig.db));

    for compression in Compression::ALL {
        let (device, options) = (Simulator::file(2), rig.options.clone().compression(*compression));
        testing::restore_on(&Restore::new(dir.path().join("backup")), device.clone(), &options).unwrap();
        let db = testing::open_on(device, &options).unwrap();
        assert!(read_all(&db, &db.table("t").unwrap()).unwrap() == rig.rows);
    }

    destroy(&rig, rig.leaf(&key(777)).page);
    rig.assert_rows();
    assert!(sources(&rig).contains(&(Source::FullBackup, 1)));
}

#[test]
fn what_only_a_few_rows_have_stays_out_of_it() {
    let mut rig = with_records(testing::small_thresholds(Options::new()), 250);
    [20, 120, 220].into_iter().for_each(|i| rig.put(&key(i), &[&record(i), SECRET].concat()));
    rig.db.compact().unwrap();
    // The label also has the end of the log.
    outlive_chains(&rig);
    rig.close();
    let label = rig.device.peek(0, MIB as usize);
    let has = |phrase: &[u8]| label.windows(phrase.len()).any(|window| window == phrase);
    assert!(testing::has_dictionary(&rig.db) && has(b"\"favourite_colour\":"));
    assert!(!SECRET.windows(8).any(has));
}

#[test]
fn random_rows_a_small_store_and_one_without_compression_get_none() {
    let uncompressed = with_records(Options::new().compression(Compression::None), 25_000);
    for rig in [Rig::with_rows(25_000), with_records(Options::new(), 2000), uncompressed] {
        rig.db.compact().unwrap();
        assert!(!testing::has_dictionary(&rig.db));
    }
}

#[test]
fn a_cut_at_any_io_of_the_first_compaction_loses_nothing() {
    let base = with_records(testing::small_thresholds(Options::new()), 300);
    base.close();
    let mut with_dictionary = 0;
    for io in 0.. {
        let mut rig = base.fork(io);
        rig.open();
        rig.device.cut_power_after(io);
        let finished = rig.db.compact().is_ok();
        rig.crash();
        rig.assert_rows();
        with_dictionary += u64::from(testing::has_dictionary(&rig.db));
        if finished {
            assert!((10..=io).contains(&with_dictionary), "{with_dictionary} of {io}");
            break;
        }
    }
}
