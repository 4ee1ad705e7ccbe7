//! The log's own failures, and a failed flush.

use mendb::inspect::Contents;
use mendb::{Error, Restore, Structure, measure_work, testing};
use mendb_blockdev::sim::Simulator;

use crate::rig::{MIB, PAGE, Rig, assert_clean, bytes, extents, key, read_all};

/// The two copies of the log block that holds `lsn`, in a store whose log has not wrapped.
fn copies(rig: &Rig, lsn: u64) -> [u64; 2] {
    let log = extents(&rig.db, Contents::Log);
    [0, log.len() / 2].map(|side| log[side].start + (lsn / 4064 - 256) * PAGE as u64)
}

#[test]
fn a_bad_block_in_either_copy_is_mended_at_restart() {
    for side in [0, 1] {
        let mut rig = Rig::with_rows(500);
        let block = copies(&rig, rig.db.health().log.end_lsn)[side];
        rig.fill(500..1000, 0);
        rig.cut_power();
        rig.spoil_page(block);
        rig.open();
        assert_eq!((rig.last_repair().structure, rig.last_repair().offset), (Structure::Log, block));
        rig.assert_rows();
        assert_clean(&rig.db);
    }
}

#[test]
fn both_copies_bad_in_mid_log_is_an_error_and_never_a_cut() {
    for run in [1, 40] {
        let mut rig = Rig::with_rows(500);
        let blocks = copies(&rig, rig.db.health().log.end_lsn);
        rig.fill(500..3000, 0);
        rig.cut_power();
        blocks.iter().for_each(|block| rig.spoil(*block..block + run * PAGE as u64));
        assert!(matches!(testing::open_on(rig.device.clone(), &rig.options), Err(Error::LogDamaged { .. })));
    }
}

#[test]
fn a_torn_tail_is_cut_off_and_what_lay_beyond_it_never_returns() {
    let mut rig = Rig::with_rows(100);
    rig.reopen();
    let (torn, before) = (copies(&rig, rig.db.health().log.end_lsn + 3 * 4064), rig.rows.clone());
    rig.fill(100..300, 1);
    rig.cut_power();
    // As if the power went during that one commit, and all its blocks but one arrived.
    let beyond = rig.device.peek(torn[0] + PAGE as u64, 8 * PAGE);
    torn.iter().for_each(|block| rig.device.poke(*block, &[0; PAGE]));
    rig.rows = before;
    rig.open();
    rig.assert_rows();

    rig.fill(100..300, 2);
    rig.fill(100..300, 3);
    rig.cut_power();
    rig.device.poke(torn[0] + PAGE as u64, &beyond);
    rig.open();
    rig.assert_rows();
    assert_eq!(rig.db.health().repairs.recent[0].cause, mendb::Cause::Stale);
}

/// A store whose last commit has just put the log's last block in its own place.
fn with_last_block_in_place() -> Rig {
    let mut rig = Rig::new();
    let mut put = |i| measure_work(|| rig.put(&key(0), &bytes(i, 300))).last_blocks_in_place;
    assert!((0..200).any(|i| put(i) > 0));
    rig
}

#[test]
fn small_commits_write_their_last_block_behind_the_full_one_and_flush_once() {
    let mut rig = with_last_block_in_place();
    let (flushes, start) = (rig.device.flushes(), rig.db.health().log.end_lsn);
    let work = measure_work(|| (1000..1100).for_each(|i| rig.put(&key(0), &bytes(i, 300))));
    assert_eq!(work.last_blocks_in_place, rig.db.health().log.end_lsn / 4064 - start / 4064);
    assert_eq!((work.last_blocks_moved, rig.device.flushes() - flushes), (0, 100));
}

#[test]
fn a_cut_in_a_commit_that_fills_a_block_in_place_loses_no_earlier_one() {
    let large = Vec::from_iter((1..=6).map(|i| (key(i), bytes(i.into(), 1000))));
    let commit = |rig: &Rig| rig.db.write(|tx| tx.put_many(&rig.table, large.iter().map(|(k, v)| (k, v))));
    let rig = with_last_block_in_place();
    let before = rig.device.ops();
    assert_eq!(measure_work(|| commit(&rig).unwrap()).last_blocks_moved, 1);

    for io in 0..rig.device.ops() - before {
        let base = with_last_block_in_place();
        base.device.cut_power_after(io);
        assert!(commit(&base).is_err());
        testing::kill(&base.db);
        // Each seed keeps, drops and tears other writes.
        for seed in 0..40 {
            let mut rig = base.fork(seed);
            rig.crash();
            if rig.get(&key(1)).unwrap().is_some() {
                rig.rows.extend(large.clone());
            }
            rig.assert_rows();
        }
    }
}

#[test]
fn either_copy_of_a_last_block_in_place_is_enough() {
    for side in [0, 1] {
        let mut rig = with_last_block_in_place();
        let block = copies(&rig, rig.db.health().log.end_lsn)[side];
        rig.cut_power();
        assert_eq!(rig.device.peek(block + 4, 2), b"LG");
        rig.spoil_page(block);
        rig.open();
        rig.assert_rows();
    }
}

#[test]
fn a_last_block_in_place_tells_that_the_blocks_before_it_were_durable() {
    let rig = with_last_block_in_place();
    // Its own flush began in the block before, so a loss of that one is known only from it.
    let before = copies(&rig, rig.db.health().log.end_lsn - 4064);
    let index = extents(&rig.db, Contents::Index);
    rig.cut_power();
    before.iter().for_each(|block| rig.spoil_page(*block));
    index.iter().for_each(|zone| rig.spoil(zone.start + 248 * PAGE as u64..zone.start + MIB));
    assert!(matches!(testing::open_on(rig.device.clone(), &rig.options), Err(Error::LogDamaged { .. })));
}

#[test]
fn small_commits_after_a_large_one_fill_the_rest_of_a_new_segment_once() {
    let mut rig = Rig::on(Simulator::file(1), mendb::Options::new());
    let first_size = rig.db.health().log.size;
    let tx = rig.db.begin().unwrap();
    let mut count = 0;
    while rig.db.health().log.size == first_size || rig.db.health().log.end_lsn < 12 * 256 * 4064 + 20_000 {
        rig.rows.insert(key(count), bytes(count.into(), 1000));
        tx.put(&rig.table, key(count), bytes(count.into(), 1000)).unwrap();
        count += 1;
    }
    tx.commit().unwrap();
    let work = measure_work(|| (0..40).for_each(|i| rig.put(&key(i), &bytes(u64::MAX - u64::from(i), 300))));
    assert_eq!(work.prewrites, 1);
    rig.crash();
    rig.assert_rows();
    assert_clean(&rig.db);
}

#[test]
fn nothing_from_an_earlier_lap_returns_after_two_crashes() {
    let mut rig = Rig::with_rows(2000);
    for version in 1..40 {
        rig.fill(0..2000, version);
        rig.crash();
        rig.put(&key(0), &[version as u8]);
        rig.crash();
        rig.assert_rows();
    }
    let log = rig.db.health().log;
    assert!(log.end_lsn > 3 * log.size, "the log has wrapped");
}

#[test]
fn a_misdirected_log_write_loses_nothing() {
    let mut rig = Rig::with_rows(500);
    let end = rig.db.health().log.end_lsn;
    let (next, earlier) = (copies(&rig, end)[0], copies(&rig, end - 5 * 4064)[0]);
    rig.device.misdirect_next_write(next..next + 1, earlier);
    rig.fill(500..1000, 0);
    rig.crash();
    assert_eq!((rig.device.faults_hit(), rig.repairs()), (1, 2));
    rig.assert_rows();
    assert_clean(&rig.db);
}

#[test]
fn a_log_block_that_cannot_be_written_is_retired() {
    let mut rig = Rig::with_rows(100);
    let next = copies(&rig, rig.db.health().log.end_lsn)[1];
    rig.device.fail_writes(next..next + 3 * PAGE as u64);
    rig.fill(100..1000, 0);
    rig.crash();
    assert_eq!(rig.db.health().retired_blocks, 3);
    rig.assert_rows();
    assert_clean(&rig.db);
}

#[test]
fn after_a_failed_flush_nothing_is_acknowledged_and_reads_go_on() {
    let mut rig = Rig::on(Simulator::new(1, 64 * MIB), mendb::Options::new().cache_size(0));
    rig.fill(0..9000, 0);
    rig.fill((0..9000).step_by(400), 1);
    let log = rig.db.health().log;
    rig.device.fail_next_flush();
    for _ in 0..2 {
        assert!(matches!(rig.db.write(|tx| tx.put(&rig.table, key(0), "dropped")), Err(Error::FlushFailed)));
    }
    assert!(testing::reclaim(&rig.db).is_err() && rig.db.health().log.used_bytes >= log.used_bytes);
    assert!(matches!(rig.db.health().writes_stopped, Some(Error::FlushFailed)));
    rig.assert_rows();
    rig.assert_rows();
    rig.open();
    rig.assert_rows();
    rig.put(&key(0), b"writable again");
    assert_eq!(rig.device.faults_hit(), 1);
}

#[test]
fn an_archive_that_replaces_a_failed_one_starts_where_that_one_stopped() {
    let dir = tempfile::tempdir().unwrap();
    let [failing, kept, new, backup] = ["failing", "kept", "new", "backup"].map(|name| dir.path().join(name));
    let mut rig = Rig::on(Simulator::file(1), mendb::Options::new().archive(&failing).log_size(32 * MIB));
    rig.db.backup(&backup).unwrap();
    // The archive gets far beyond the last checkpoint, so no kept checkpoint lies before its end.
    let archived = |rig: &Rig| rig.db.health().archive.unwrap().lsn;
    let at_the_backup = archived(&rig);
    while archived(&rig) == at_the_backup {
        rig.fill(0..2000, rig.db.health().log.end_lsn);
        rig.settle();
    }
    std::fs::rename(&failing, &kept).and_then(|()| std::fs::write(&failing, "in the way")).unwrap();
    rig.fill(0..2000, 1);
    testing::reclaim(&rig.db).unwrap();
    assert!(rig.db.health().archive.unwrap().error.is_some());
    rig.options = rig.options.clone().archive(&new);
    rig.crash();
    rig.close();

    for piece in std::fs::read_dir(&new).unwrap().map(Result::unwrap) {
        std::fs::rename(piece.path(), kept.join(piece.file_name())).unwrap();
    }
    let (device, options) = (Simulator::file(2), testing::seeded(mendb::Options::new(), 2));
    testing::restore_on(&Restore::new(backup).archive(kept), device.clone(), &options).unwrap();
    let db = testing::open_on(device, &options).unwrap();
    assert!(read_all(&db, &db.table("t").unwrap()).unwrap() == rig.rows);
}
