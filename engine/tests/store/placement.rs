//! Where stripes lie, how wide they are, and the holes that a file has between them.

use std::os::unix::fs::MetadataExt;

use mendb::inspect::{Contents, StripeInfo};
use mendb::{Compression, Db, Error, Options, Redundancy, Restore, testing};
use mendb_blockdev::Backend;
use mendb_blockdev::sim::Simulator;

use crate::rig::{MIB, Rig, Rows, assert_clean, bytes, extents, key, read_all};

const WINDOW: u64 = 16 * MIB;
const BLOCK: u64 = 4096;

fn stripes(db: &Db) -> Vec<StripeInfo> {
    db.inspect_map().unwrap().stripes
}

/// Adds or replaces one value of 1 MiB for each key.
fn put_mebibytes(rig: &mut Rig, keys: std::ops::Range<u32>) {
    keys.for_each(|i| rig.put(&key(i), &bytes(i.into(), MIB as usize)));
}

#[test]
fn a_store_of_a_few_rows_stays_small_over_many_short_opens() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("store");
    for i in 0..=200 {
        let db = Db::open(&path).unwrap();
        db.put(&db.table("t").unwrap(), key(i), bytes(i.into(), 100)).unwrap();
        db.close().unwrap();
        let allocated = path.metadata().unwrap().blocks() * 512;
        assert!(allocated <= 8 * MIB, "{allocated} bytes after open {i}");
    }
    let db = Options::new().read_only(true).open(&path).unwrap();
    assert!((1..=2).contains(&stripes(&db).len()), "{:?}", stripes(&db));
    assert_eq!(db.health().allocated, path.metadata().unwrap().blocks() * 512);
    assert_eq!(db.snapshot().count(&db.table("t").unwrap(), ..).unwrap(), 201);
    assert_clean(&db);
}

/// Changes a row, has its leaf written, and gives the stripe that took it.
fn next_stripe(rig: &mut Rig, version: u64) -> StripeInfo {
    rig.fill([7], version);
    rig.db.checkpoint().unwrap();
    let extent = rig.leaf(&key(7)).offset / MIB * MIB;
    stripes(&rig.db).into_iter().find(|stripe| stripe.data_offsets.contains(&extent)).unwrap()
}

#[test]
fn an_open_stripe_is_continued_after_a_clean_close_and_never_after_a_crash() {
    for zones in [1, 3] {
        let mut rig = Rig::on(Simulator::new(1, 128 * MIB), testing::stripe_zones(Options::new(), zones));
        rig.fill(0..1000, 0);
        let first = next_stripe(&mut rig, 1);
        rig.close();
        let closed = rig.fork(2);
        // An open that only reads changes nothing of that.
        rig.open();
        rig.assert_rows();
        rig.reopen();
        let continued = next_stripe(&mut rig, 2);
        assert!(
            continued.data_offsets == first.data_offsets && continued.written_bytes > first.written_bytes
        );
        rig.crash();
        assert_ne!(next_stripe(&mut rig, 3).data_offsets, first.data_offsets);

        // Wherever the first write after a clean close is cut, no block that it reached is written again.
        let blocks = |rig: &Rig| rig.device.peek(first.data_offsets[0], MIB as usize);
        let mut unrecorded_writes = 0;
        for io in 0.. {
            let mut rig = closed.fork(io);
            rig.open();
            let at_close = blocks(&rig);
            rig.device.cut_power_after(io);
            let written = rig.db.put(&rig.table, key(7), "cut").and_then(|()| rig.db.checkpoint());
            rig.crash();
            let at_crash = blocks(&rig);
            let is_recorded = stripes(&rig.db)[0].written_bytes > first.written_bytes;
            let next = next_stripe(&mut rig, 4);
            if at_crash != at_close {
                unrecorded_writes += u32::from(!is_recorded);
                assert!(
                    next.data_offsets != first.data_offsets && blocks(&rig) == at_crash,
                    "after {io} I/Os"
                );
            }
            assert_clean(&rig.db);
            if written.is_ok() {
                break;
            }
        }
        assert!(unrecorded_writes > 0);
    }
}

#[test]
fn a_file_of_a_fixed_size_is_never_punched_and_one_that_grows_is() {
    for is_fixed in [true, false] {
        let options = if is_fixed { Options::new().size(96 * MIB) } else { Options::new() };
        let mut rig = Rig::on(Simulator::file(1), options);
        let steps: [fn(&mut Rig); 5] = [
            |rig| put_mebibytes(rig, 0..10),
            |rig| assert_eq!(rig.db.write(|tx| tx.delete_range(&rig.table, key(1)..)).unwrap(), 9),
            Rig::reopen,
            Rig::crash,
            |rig| assert!(rig.db.compact().unwrap().moves > 0),
        ];
        for step in steps {
            step(&mut rig);
            rig.settle();
            assert!(!is_fixed || rig.device.allocated() == 96 * MIB);
        }
        rig.close();
        let allocated = rig.device.allocated();
        assert!(if is_fixed { allocated == 96 * MIB } else { allocated < 16 * MIB }, "{allocated}");
    }
}

/// Whether no window of the device holds more than `tolerance` of the blocks at one place in these extents of the file.
fn is_spread(device: &Simulator, offsets: &[u64], len: u64, tolerance: usize) -> bool {
    (0..len).step_by(BLOCK as usize).all(|within| {
        let place = |offset: &u64| device.extents(offset + within..offset + within + BLOCK).unwrap().pop();
        let mut places = Vec::from_iter(offsets.iter().filter_map(place).map(|extent| extent.device_offset));
        places.sort_unstable();
        places.windows(tolerance + 1).all(|run| run[tolerance] - run[0] >= WINDOW)
    })
}

/// The extents of stripes, or of the log, that one window of the device could destroy.
fn crowded(rig: &Rig) -> Vec<Vec<u64>> {
    let mut crowded = Vec::new();
    for stripe in stripes(&rig.db) {
        let offsets = [&stripe.data_offsets[..], &stripe.parity_offsets].concat();
        if !is_spread(&rig.device, &offsets, stripe.written_bytes, stripe.parity_offsets.len()) {
            crowded.push(offsets);
        }
    }
    // The two copies of a log segment are the extents with the same first block.
    let mut copies = std::collections::BTreeMap::<Vec<u8>, Vec<u64>>::new();
    for offset in extents(&rig.db, Contents::Log).into_iter().flat_map(|range| range.step_by(MIB as usize)) {
        copies.entry(rig.device.peek(offset + 1024, 2048)).or_default().push(offset);
    }
    let pairs = Vec::from_iter(copies.into_values().filter(|offsets| offsets.len() == 2));
    assert!(!pairs.is_empty());
    crowded.extend(pairs.into_iter().filter(|offsets| !is_spread(&rig.device, offsets, MIB, 1)));
    crowded
}

#[test]
fn refilled_holes_keep_stripes_and_the_log_a_window_apart_on_the_device() {
    for zones in [1, 4] {
        let device = Simulator::file(1);
        device.set_next_fit(true);
        let mut rig = Rig::on(device, testing::stripe_zones(Options::new().cache_size(4 * MIB), zones));
        for round in 0..4 {
            rig.reopen();
            let holes = rig.device.size() - rig.device.allocated();
            assert!(holes > 16 * MIB);
            put_mebibytes(&mut rig, round * 2..round * 2 + 6);
            rig.db.checkpoint().unwrap();
            // This file system always has distant room, so there is nothing to warn of.
            assert_eq!((crowded(&rig), rig.db.health().placement_warning), (vec![], None), "round {round}");
            rig.settle();
        }
        rig.assert_rows();
        assert_clean(&rig.db);
    }
}

#[test]
fn a_file_system_without_distant_room_is_warned_of() {
    let device = Simulator::file(1);
    device.set_next_fit(true);
    let mut rig = Rig::on(device, Options::new());
    rig.fill(0..10, 0);
    rig.close();
    // Another program fills the holes in the worst order: each MiB beside the one that will hold its copy.
    let half = {
        let stripe = stripes(&rig.db).remove(0);
        stripe.parity_offsets[0] - stripe.data_offsets[0]
    };
    for offset in (0..rig.device.size() - half).step_by(MIB as usize) {
        [offset, offset + half].into_iter().for_each(|at| rig.device.allocate(at..at + MIB).unwrap());
    }
    rig.device.set_file_system_full(true);
    rig.open();
    put_mebibytes(&mut rig, 100..108);
    rig.db.checkpoint().unwrap();
    assert!(!crowded(&rig).is_empty() && rig.db.health().placement_warning.is_some());
    rig.assert_rows();
}

#[test]
fn narrow_stripes_are_widened_as_a_store_grows() {
    let mut rig = Rig::on(Simulator::file(1), Options::new().cache_size(4 * MIB));
    let is_mirror = |stripe: &StripeInfo| stripe.data_offsets.len() == 1;
    put_mebibytes(&mut rig, 0..6);
    rig.reopen();
    assert!(stripes(&rig.db).len() >= 6 && stripes(&rig.db).iter().all(is_mirror));
    // The first rows are never written again, so only the cleaner can move them.
    put_mebibytes(&mut rig, 6..70);
    rig.settle();
    rig.reopen();
    assert!(!stripes(&rig.db).iter().any(is_mirror), "{:?}", stripes(&rig.db));
    assert!(rig.device.allocated() < 70 * MIB / 10 * 19, "{}", rig.device.allocated());
    rig.assert_rows();
    assert_clean(&rig.db);
}

/// Writes rows that compress well, and checks that they are stored as the two settings say.
#[track_caller]
fn assert_stores_as(db: &Db, redundancy: Redundancy, compression: Compression, rows: &mut Rows) {
    let (table, before) = (db.table("t").unwrap(), db.health().stored_bytes);
    let first = rows.len() as u32;
    let new = Rows::from_iter((first..first + 2000).map(|i| (key(i), bytes(i.into(), 50).repeat(10))));
    db.write(|tx| tx.put_many(&table, &new)).and_then(|()| db.checkpoint()).unwrap();
    rows.extend(new);
    let health = db.health();
    assert_eq!((health.redundancy, health.compression), (redundancy, compression));
    let added = health.stored_bytes - before;
    assert!(if compression == Compression::Lz4 { added < 250_000 } else { added > 1_000_000 }, "{added}");
    let parities = if redundancy == Redundancy::Mirror { 1 } else { 2 };
    assert!(stripes(db).iter().all(|stripe| stripe.parity_offsets.len() == parities), "{:?}", stripes(db));
    assert!(read_all(db, &table).unwrap() == *rows);
}

#[test]
fn redundancy_and_compression_are_kept_by_a_reopen_and_a_restore() {
    let plain = testing::seeded(Options::new(), 8);
    for redundancy in [Redundancy::Parity, Redundancy::Mirror] {
        for compression in [Compression::Lz4, Compression::None] {
            let (dir, device, rows) =
                (tempfile::tempdir().unwrap(), Simulator::new(1, 256 * MIB), &mut Rows::new());
            let chosen = plain.clone().redundancy(redundancy).compression(compression);
            let db = testing::format_on(device.clone(), &chosen).unwrap();
            assert_stores_as(&db, redundancy, compression, rows);
            db.close().unwrap();

            let db = testing::open_on(device, &plain).unwrap();
            assert_stores_as(&db, redundancy, compression, rows);
            db.backup(dir.path().join("backup")).unwrap();

            let (from, device) = (Restore::new(dir.path().join("backup")), Simulator::new(2, 256 * MIB));
            testing::restore_on(&from, device.clone(), &plain).unwrap();
            assert_stores_as(&testing::open_on(device, &plain).unwrap(), redundancy, compression, rows);
        }
    }
    let parity = plain.redundancy(Redundancy::Parity);
    let refused = testing::format_pair_on(Simulator::file(1), Simulator::file(2), &parity);
    assert!(matches!(refused, Err(Error::InvalidOption { .. })));
}

#[test]
fn a_restore_fits_every_target_that_it_does_not_refuse_untouched() {
    let dir = tempfile::tempdir().unwrap();
    let mut rig = Rig::on(Simulator::new(1, 1 << 40), Options::new());
    let (options, mut written, mut outcomes) = (testing::seeded(Options::new(), 8), 0, Vec::new());
    for mebibytes in [8, 14, 16, 18, 24] {
        put_mebibytes(&mut rig, written..mebibytes);
        written = mebibytes;
        let path = dir.path().join(format!("backup-{mebibytes}"));
        rig.db.backup(&path).unwrap();
        let mut target = Rig::new();
        target.fill(0..10, 0);
        target.close();
        let flushes = target.device.flushes();
        let restored =
            testing::restore_on(&Restore::new(path), target.device.clone(), &options.clone().force(true));
        match &restored {
            Ok(_) => target.rows = rig.rows.clone(),
            Err(Error::TooSmall { size, min }) => assert!(min > size && target.device.flushes() == flushes),
            Err(error) => panic!("{mebibytes} MiB: {error}"),
        }
        target.open();
        target.assert_rows();
        assert_clean(&target.db);
        outcomes.push(restored.is_ok());
    }
    assert!(outcomes[0] && !outcomes[4], "{outcomes:?}");
}

#[test]
fn a_close_does_not_clean_narrow_stripes_into_each_other() {
    for values in [100, 200, 300] {
        let rig = Rig::on(Simulator::file(1), Options::new());
        (0..values).for_each(|i| rig.db.put(&rig.table, key(i), bytes(i.into(), MIB as usize)).unwrap());
        let stripes = rig.db.inspect_map().unwrap().stripes.len() as u64;
        rig.close();
        let cleaned = testing::cleaning(&rig.db).freed;
        assert!((1..=stripes).contains(&cleaned), "{cleaned} cleanings, of {stripes} stripes");
    }
}
