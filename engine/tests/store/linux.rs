//! What the store assumes of Linux: its errors, its signals, and its file systems.

use std::fs::File;
use std::os::unix::fs::FileExt;

use mendb::{Db, Error, Options, testing};
use mendb_blockdev::sim::Simulator;
use mendb_faultdisk::{LoopDevice, Mount};

use crate::rig::*;

fn options() -> Options {
    Options::new().cache_size(8 * MIB).scrub_rate(0)
}

fn rows_of(db: &Db) -> Rows {
    read_all(db, &db.table("t").unwrap()).unwrap()
}

fn load(db: Db, count: u32) -> Rows {
    let mut rows = Rows::new();
    fill(&db, &db.table("t").unwrap(), &mut rows, 0..count, 0);
    db.close().unwrap();
    rows
}

#[test]
fn a_block_that_times_out_is_mended_and_a_device_out_of_reach_loses_nothing() {
    for (errno, is_bad_block) in [(libc::ETIMEDOUT, true), (libc::EUCLEAN, true), (libc::ENOLINK, false)] {
        let mut rig = Rig::with_rows(3000);
        rig.reopen();
        let leaf = rig.leaf(&key(1500)).offset;
        rig.reopen();
        rig.device.fail_with(errno);
        rig.device.fail_reads_once(leaf..leaf + 1);
        rig.assert_rows();
        assert_eq!((rig.device.faults_hit(), rig.repairs()), (1, 0));

        rig.reopen();
        rig.device.fail_reads(leaf..leaf + 1);
        match rig.get(&key(1500)) {
            Ok(value) => assert!(is_bad_block && value.as_ref() == rig.rows.get(&key(1500))),
            Err(error) => assert!(!is_bad_block && matches!(error, Error::Io { .. }), "{error}"),
        }
        rig.device.heal();
        rig.assert_rows();
    }
}

#[test]
fn a_pair_reads_on_whatever_errno_either_device_gives() {
    let options = testing::seeded(options(), 1);
    for errno in [libc::ENOLINK, libc::EREMOTEIO, libc::ENOTCONN, libc::ESTALE] {
        for failing in 0..2 {
            let devices = [Simulator::new(1, 64 * MIB), Simulator::new(2, 64 * MIB)];
            let rows = load(
                testing::format_pair_on(devices[0].clone(), devices[1].clone(), &options).unwrap(),
                3000,
            );
            let db = testing::open_pair_on(devices[0].clone(), devices[1].clone(), &options).unwrap();
            devices[failing].fail_with(errno);
            devices[failing].fail_reads(0..64 * MIB);
            assert!(rows_of(&db) == rows);
            assert!(db.check().unwrap().lost.is_empty() && devices[failing].faults_hit() > 0);
        }
    }
}

#[test]
fn a_lost_tail_is_mended_within_a_window_and_salvaged_beyond() {
    let dir = tempfile::tempdir().unwrap();
    for lost in [1, 4096, 16 * MIB, 17 * MIB, 40 * MIB, 64 * MIB - 4096] {
        let path = dir.path().join(format!("cut-{lost}"));
        let rows = load(options().size(64 * MIB).open(&path).unwrap(), 20_000);
        File::options().write(true).open(&path).unwrap().set_len(64 * MIB - lost).unwrap();
        let len = || path.metadata().unwrap().len();
        if lost <= 16 * MIB {
            assert!(rows_of(&options().read_only(true).open(&path).unwrap()) == rows);
            assert_eq!(len(), 64 * MIB - lost);
            let db = options().open(&path).unwrap();
            assert!(len() == 64 * MIB && db.scrub().unwrap().lost.is_empty() && rows_of(&db) == rows);
            assert_clean(&db);
            continue;
        }
        assert!(matches!(options().open(&path), Err(Error::Truncated { .. })));
        let rest = path.with_extension("rest");
        let report = options().salvage(&path, &rest).unwrap();
        let salvaged = rows_of(&options().open(&rest).unwrap());
        assert!(salvaged.iter().all(|(key, value)| rows[key] == *value) && len() == 64 * MIB - lost);
        assert!(salvaged == rows || !report.missing.is_empty() || report.log_cut_at.is_some());
        assert!(salvaged == rows || lost > 17 * MIB);
    }
}

/// Sleeps in a system call that, unlike most, is not restarted after an interruption.
fn sleep_is_interrupted(milliseconds: i32) -> bool {
    let mut event = libc::epoll_event { events: 0, u64: 0 };
    // SAFETY: the descriptor is ours, and `event` has room for the one event that is asked for.
    unsafe {
        let epoll = libc::epoll_create1(libc::EPOLL_CLOEXEC);
        let result = libc::epoll_wait(epoll, &mut event, 1, milliseconds);
        libc::close(epoll);
        result < 0
    }
}

#[test]
fn the_hosts_system_calls_are_not_interrupted_in_a_large_transaction_or_after_a_close() {
    let dir = tempfile::tempdir().unwrap();
    let db = options().open(dir.path().join("store")).unwrap();
    let table = db.table("t").unwrap();
    let tx = db.begin().unwrap();
    for i in 0..40 {
        tx.put(&table, key(i), bytes(i.into(), 200_000)).unwrap();
        assert!(!sleep_is_interrupted(5), "after put {i}");
    }
    tx.commit().unwrap();
    drop((table, db));
    assert!(!sleep_is_interrupted(300), "after the close");
}

#[test]
#[ignore = "needs root, for a loop device and a mount"]
fn on_btrfs_a_window_of_the_device_around_a_label_loses_nothing() {
    let image = tempfile::NamedTempFile::new().unwrap();
    image.as_file().set_len(1024 * MIB).unwrap();
    let device = LoopDevice::attach(image.path(), 512).unwrap();
    let mount = Mount::create(device.path(), "btrfs", "").unwrap();
    let path = mount.path().join("store");
    let rows = load(options().open(&path).unwrap(), 20_000);

    // The damage goes in through the file, to the blocks that lie near the first label on the device.
    let file = mendb_blockdev::open_target(&path, mendb_blockdev::Access::ReadOnly, Default::default());
    let extents = file.unwrap().extents(0..path.metadata().unwrap().len()).unwrap();
    let window = extents[0].device_offset.saturating_sub(8 * MIB)..extents[0].device_offset + 8 * MIB;
    let file = File::options().write(true).open(&path).unwrap();
    for extent in extents {
        for within in (0..extent.len).step_by(PAGE) {
            if window.contains(&(extent.device_offset + within)) {
                file.write_all_at(&bytes(within, PAGE), extent.offset + within).unwrap();
            }
        }
    }
    file.sync_all().unwrap();
    let db = options().open(&path).unwrap();
    assert!(db.scrub().unwrap().lost.is_empty() && rows_of(&db) == rows);
    assert!(db.health().repairs.total > 0);
}

#[test]
#[ignore = "needs root, for a loop device and a mount"]
fn on_a_full_ext3_rows_can_still_be_deleted() {
    let image = tempfile::NamedTempFile::new().unwrap();
    image.as_file().set_len(200 * MIB).unwrap();
    let device = LoopDevice::attach(image.path(), 512).unwrap();
    let mount = Mount::create(device.path(), "ext3", "").unwrap();
    let path = mount.path().join("store");
    let rows = load(options().open(&path).unwrap(), 20_000);
    let filler = File::create(mount.path().join("filler")).unwrap();
    let written =
        (0..).take_while(|page| filler.write_all_at(&[1; PAGE], page * PAGE as u64).is_ok()).count();
    assert!(written > 0);

    let db = options().open(&path).unwrap();
    let table = db.table("t").unwrap();
    for keys in Vec::from_iter(rows.keys()).chunks(200) {
        db.write(|tx| keys.iter().try_for_each(|key| tx.delete(&table, key).map(drop))).unwrap();
    }
    db.checkpoint().unwrap();
    assert!(rows_of(&db).is_empty());
}
