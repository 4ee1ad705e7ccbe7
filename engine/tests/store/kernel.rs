//! Real loop devices, and real errors from the kernel.

use mendb::inspect::PageInfo;
use mendb::{Backend, Cause, Db, Error, Options, Table, testing};
use mendb_faultdisk::{FaultDisk, LoopDevice};

use crate::rig::{MIB, PAGE, Rows, assert_clean, bytes, fill, key, read_all};

struct OnDisk {
    db: Db,
    table: Table,
    rows: Rows,
    disk: FaultDisk,
}

fn options() -> Options {
    Options::new().cache_size(MIB).scrub_rate(0)
}

/// Writes the row again, and its leaf to a block of its own.
fn write_alone(db: &Db, table: &Table, rows: &Rows, key: &[u8]) -> PageInfo {
    db.checkpoint().and(db.put(table, key, &rows[key])).and(db.checkpoint()).unwrap();
    db.inspect_key(table, key).unwrap().leaf
}

impl OnDisk {
    fn new(count: u32) -> OnDisk {
        let disk = FaultDisk::new(64 * MIB, 1).unwrap();
        let db = options().format(disk.path()).unwrap();
        assert!(db.health().io.backend == "uring" && db.health().io.direct);
        let (table, mut rows) = (db.table("t").unwrap(), Rows::new());
        fill(&db, &table, &mut rows, 0..count, 0);
        OnDisk { db, table, rows, disk }
    }

    fn reopen(self, between: impl FnOnce(&FaultDisk)) -> OnDisk {
        let OnDisk { db, rows, disk, .. } = self;
        drop(db);
        between(&disk);
        let db = options().open(disk.path()).unwrap();
        let table = db.table("t").unwrap();
        assert!(read_all(&db, &table).unwrap() == rows);
        OnDisk { db, table, rows, disk }
    }
}

#[test]
#[ignore = "needs root, for FUSE and a loop device"]
fn eio_from_the_kernel_is_repaired_and_the_block_retired() {
    let store = OnDisk::new(5000);
    let leaf = write_alone(&store.db, &store.table, &store.rows, &key(2500));
    let store = store.reopen(|disk| disk.fail_reads(leaf.offset..leaf.offset + PAGE as u64)).reopen(|_| {});
    let health = store.db.health();
    assert_eq!(
        (health.repairs.total, health.repairs.recent[0].cause, health.retired_blocks),
        (1, Cause::ReadError, 1)
    );
    assert!(store.disk.faults_hit() >= 2);
    assert_clean(&store.db);
}

#[test]
#[ignore = "needs root, for FUSE and a loop device"]
fn a_window_of_eio_or_of_dropped_writes_loses_nothing() {
    for (start, errors) in [(0, true), (30 * MIB, true), (MIB, false), (31 * MIB, false)] {
        let mut store = OnDisk::new(5000);
        if errors {
            store.disk.fail_reads(start..start + 16 * MIB);
            store.disk.fail_writes(start..start + 16 * MIB);
        } else {
            store.disk.drop_writes(start..start + 16 * MIB);
        }
        fill(&store.db, &store.table, &mut store.rows, 2000..7000, 1);
        assert!(store.db.scrub().unwrap().lost.is_empty());
        let store = store.reopen(|_| {});
        assert!(store.disk.faults_hit() > 0 && store.db.health().retired_blocks > 0);
    }
}

#[test]
#[ignore = "needs root, for FUSE and a loop device"]
fn a_failed_flush_from_the_kernel_stops_writes_until_a_reopen() {
    let store = OnDisk::new(1000);
    store.db.checkpoint().unwrap();
    // The same value again, since a commit that fails this way may still have arrived.
    let write = || store.db.write(|tx| tx.put(&store.table, key(1), &store.rows[&key(1)]));
    store.disk.fail_next_flush();
    assert!(matches!(write(), Err(Error::FlushFailed)));
    assert!(matches!(write(), Err(Error::FlushFailed)));
    assert!(read_all(&store.db, &store.table).unwrap() == store.rows);
    let store = store.reopen(|_| {});
    store.db.write(|tx| tx.put(&store.table, "k", "v")).unwrap();
}

#[test]
#[ignore = "needs root, for FUSE and a loop device"]
fn power_cuts_beneath_the_kernel_lose_no_commit() {
    let mut store = OnDisk::new(1000);
    for seed in 1..15 {
        fill(&store.db, &store.table, &mut store.rows, (0..9000).step_by(seed + 2), seed as u64);
        let open = store.db.begin().unwrap();
        (0..9000).step_by(9).for_each(|i| open.put(&store.table, key(i), "never committed").unwrap());
        store.disk.cut_power_after(0);
        testing::kill(&store.db);
        drop(open);
        store = store.reopen(|disk| disk.restart());
    }
    assert_clean(&store.db);
}

#[test]
#[ignore = "needs root, for a loop device"]
fn loop_devices_of_either_sector_size_and_of_two_tebibytes_work() {
    for (size, sector, backend) in
        [(64 * MIB, 512, Backend::Uring), (6 << 30, 4096, Backend::Sync), (2 << 40, 4096, Backend::Uring)]
    {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(size).unwrap();
        let device = LoopDevice::attach(file.path(), sector).unwrap();
        assert!(
            matches!(Db::open(device.path()), Err(Error::NotAStore { found: None })),
            "opening never formats a device"
        );
        assert!(matches!(options().force(true).format(file.path()), Err(Error::Busy { .. })));
        let db = options().backend(backend).format(device.path()).unwrap();
        assert!(matches!(options().force(true).format(device.path()), Err(Error::Busy { .. })));
        assert_eq!((db.health().size, db.health().io.sector_size), (size, sector));
        let (table, mut rows) = (db.table("t").unwrap(), Rows::new());
        fill(&db, &table, &mut rows, 0..9000, 0);
        testing::reclaim(&db).unwrap();
        let leaf = write_alone(&db, &table, &rows, &key(10));
        assert!(*leaf.parity_offsets.last().unwrap() > size / 2 - MIB);
        drop(db);

        let raw = std::fs::OpenOptions::new().write(true).open(device.path()).unwrap();
        std::os::unix::fs::FileExt::write_all_at(&raw, &bytes(1, 512), leaf.offset)
            .and_then(|()| raw.sync_all())
            .unwrap();
        let db = options().backend(backend).open(device.path()).unwrap();
        assert!(read_all(&db, &db.table("t").unwrap()).unwrap() == rows);
        assert_eq!(db.health().repairs.total, 1);
        let written = std::os::unix::fs::MetadataExt::blocks(&file.as_file().metadata().unwrap()) * 512;
        assert!(written < 32 * MIB, "formatting wrote only labels");
    }
}

#[test]
#[ignore = "needs root, for a loop device and a mount"]
fn a_mounted_device_and_its_image_are_refused_even_by_force() {
    let dir = tempfile::tempdir().unwrap();
    let (image, mount_point) = (dir.path().join("image"), dir.path().join("mounted"));
    std::fs::File::create(&image)
        .and_then(|file| file.set_len(80 << 20))
        .and(std::fs::create_dir(&mount_point))
        .unwrap();
    let device = LoopDevice::attach(&image, 512).unwrap();
    let run = |program: &str, paths: &[&std::path::Path]| {
        std::process::Command::new(program).args(paths).output().unwrap().status.success()
    };
    assert!(run("mkfs.ext4", &[device.path()]) && run("mount", &[device.path(), &mount_point]));
    let refusals = [device.path(), &image].map(|path| Options::new().force(true).format(path).map(drop));
    assert!(run("umount", &[&mount_point]));
    assert!(refusals.iter().all(|refusal| matches!(refusal, Err(Error::Busy { .. }))), "{refusals:?}");
    assert!(
        matches!(Options::new().format(device.path()), Err(Error::HoldsData { found, .. }) if found.contains("ext4"))
    );
}
