//! The rarer states of format 2, as [fixtures](crate::frozen): wide stripes, times, unfinished work and losses.

use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mendb::inspect::list_archive;
use mendb::{Compression, Db, Error, Options, Restore, Source, testing};
use mendb_blockdev::sim::Simulator;

use crate::fixtures;
use crate::frozen::{compare_and_repair, rows, save, save_device, unpack, write_round};
use crate::harm::{destroy, outlive_chains};
use crate::rig::{MIB, Rig, Rows, assert_clean, key, read_all};

/// Each store's name, and the zones of its stripes.
const WIDTHS: [(&str, usize); 2] = [("zones-3", 3), ("zones-9", 9)];
/// In the table `damaged`: a key whose leaf is lost, and one whose loss has been accepted.
const LOST: u32 = 100;
const ACCEPTED: u32 = 1200;

pub(crate) fn write(dir: &Path) {
    write_stripes(dir);
    write_timed(&dir.join("timed"));
    write_unsettled(dir);
    write_half_upgraded(dir);
    write_half_filled(dir);
    write_long_backup(dir);
}

pub(crate) fn read(folder: &Path) {
    read_stripes(folder);
    read_timed(&folder.join("timed"));
    read_unsettled(folder);
    read_half_upgraded(folder);
    read_half_filled(folder);
    read_long_backup(folder);
}

fn seeded() -> Options {
    testing::seeded(Options::new(), 1)
}

fn long_rows(count: u32) -> Rows {
    (0..count).map(|i| (key(i), format!("{i:04}").repeat(250).into_bytes())).collect()
}

/// Two runs of several groups. The log has none of their pages, so only parity can repair them.
fn write_stripes(dir: &Path) {
    for (name, zones) in WIDTHS {
        let options = testing::stripe_zones(Options::new().compression(Compression::None), zones);
        let rig = Rig::on(Simulator::file(1), options);
        for table in ["t", "u"] {
            rig.db.bulk_load(&rig.db.table(table).unwrap(), long_rows(600)).unwrap();
        }
        rig.db.checkpoint().unwrap();
        rig.cut_power();
        save_device(dir, name, &rig.device);
    }
}

fn read_stripes(folder: &Path) {
    for (name, zones) in WIDTHS {
        let dir = unpack(folder, |found| found == name);
        let path = dir.path().join(name);
        let read = || {
            let db = seeded().read_only(true).open(&path).unwrap();
            for table in ["t", "u"] {
                assert!(read_all(&db, &db.table(table).unwrap()).unwrap() == long_rows(600), "{name}");
            }
            let by_parity =
                db.health().repairs.by_source.into_iter().find(|(source, _)| *source == Source::Parity);
            (db.inspect_map().unwrap().stripes, by_parity.map_or(0, |(_, count)| count))
        };
        let (stripes, repairs) = read();
        assert!(repairs == 0 && stripes.iter().all(|stripe| stripe.data_offsets.len() == 2 * zones - 2));

        // Two extents of data, so that both parities are needed as they were written.
        let file = std::fs::OpenOptions::new().write(true).open(&path).unwrap();
        for offset in stripes.iter().flat_map(|stripe| [stripe.data_offsets[0], stripe.data_offsets[2]]) {
            file.write_all_at(&[0x55; MIB as usize], offset).unwrap();
        }
        assert!(read().1 >= 40, "{name}");
    }
}

/// A backup and an archive with the times of their commits. The last commit stores a time from just before itself.
fn write_timed(dir: &Path) {
    std::fs::create_dir(dir).unwrap();
    let (scratch, vault) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let db = Options::new().archive(vault.path()).open(scratch.path().join("store")).unwrap();
    let table = db.table("t").unwrap();
    db.put(&table, "a", "").unwrap();
    db.backup(vault.path().join("backup")).unwrap();
    db.put(&table, "b", "").unwrap();
    std::thread::sleep(Duration::from_millis(2));
    let micros = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_micros() as u64;
    std::thread::sleep(Duration::from_millis(2));
    db.put(&table, "time", micros.to_le_bytes()).unwrap();
    db.close().unwrap();
    for file in vault.path().read_dir().unwrap().map(Result::unwrap) {
        save(dir, file.file_name().to_str().unwrap(), &std::fs::read(file.path()).unwrap());
    }
}

fn read_timed(folder: &Path) {
    let dir = unpack(folder, |_| true);
    let restore = |from: &Restore| {
        let target = tempfile::tempdir().unwrap();
        let time = Options::new().restore(from, target.path().join("store")).unwrap().time.unwrap();
        let db = Db::open(target.path().join("store")).unwrap();
        (read_all(&db, &db.table("t").unwrap()).unwrap(), time)
    };
    let backup = Restore::new(dir.path().join("backup"));
    let (all, last_commit) = restore(&backup.clone().archive(dir.path()));
    let time =
        UNIX_EPOCH + Duration::from_micros(u64::from_le_bytes(all[&b"time"[..]][..].try_into().unwrap()));
    let (before, earlier_commit) = restore(&backup.clone().archive(dir.path()).until_time(time));
    assert_eq!(Vec::from_iter(before.into_keys()), [b"a", b"b"]);

    let hour = Duration::from_secs(3600);
    assert!([time - hour, restore(&backup).1, earlier_commit, time, last_commit, time + hour].is_sorted());
    assert_eq!(list_archive(dir.path()).unwrap()[0].ranges[0].last_commit, Some(last_commit));
}

/// A crashed store and its backup, with a typed table, a fixed size of log, losses, and transactions that were
/// rolled back or left open.
fn write_unsettled(dir: &Path) {
    let rig =
        Rig::on(Simulator::new(1, 64 * MIB), testing::small_thresholds(Options::new().log_size(6 * MIB)));
    write_round(&rig.db, 0);
    let typed = rig.db.typed_table::<(i32, String), u64>("typed").unwrap();
    rig.db.write(|tx| typed.put(tx, (-1, "ada"), 1815)).unwrap();
    let damaged = rig.db.table("damaged").unwrap();
    rig.db.bulk_load(&damaged, rows(0)).unwrap();
    outlive_chains(&rig);
    for row in [LOST, ACCEPTED] {
        destroy(&rig, rig.db.inspect_key(&damaged, key(row)).unwrap().leaf.page);
        assert!(matches!(rig.db.get(&damaged, key(row)), Err(Error::Lost { .. })));
    }

    // It spans a checkpoint, with padding for its undo and with leaves that the log never had.
    let loser = rig.db.begin().unwrap();
    loser.put(&rig.table, key(149), "").and(loser.put(&rig.table, key(8), [8; 30_000])).unwrap();
    let vault = tempfile::tempdir().unwrap();
    rig.db.backup(vault.path().join("backup")).unwrap();
    save(dir, "unsettled-backup", &std::fs::read(vault.path().join("backup")).unwrap());

    let undone = rig.db.begin().unwrap();
    undone.put(&rig.table, key(900), "x").and(undone.put(&rig.table, key(901), [9; 30_000])).unwrap();
    undone.rollback().unwrap();
    let loss = rig.db.health().lost.pop().unwrap();
    rig.db.write(|tx| tx.delete_range(&damaged, loss.bounds())).unwrap();
    rig.cut_power();
    save_device(dir, "unsettled", &rig.device);
}

fn read_unsettled(folder: &Path) {
    let dir = unpack(folder, |name| name.starts_with("unsettled"));
    let [crashed, backup, restored] =
        ["unsettled", "unsettled-backup", "restored"].map(|name| dir.path().join(name));
    assert_eq!(seeded().restore(&Restore::new(backup), &restored).unwrap().lost.len(), 2);
    for (path, is_crashed) in [(crashed, true), (restored, false)] {
        let db = seeded().open(path).unwrap();
        assert_eq!((db.health().log.target, testing::backlog(&db).1), (6 * MIB, usize::from(is_crashed)));
        let typed = db.typed_table::<(i32, String), u64>("typed").unwrap();
        assert_eq!(typed.first(&db.snapshot()).unwrap(), Some(((-1, "ada".into()), 1815)));
        assert!(matches!(db.typed_table::<u32, u64>("typed"), Err(Error::WrongTypes { .. })));
        let damaged = db.table("damaged").unwrap();
        assert!(matches!(db.get(&damaged, key(LOST)), Err(Error::Lost { .. })));
        assert_eq!(matches!(db.get(&damaged, key(ACCEPTED)), Ok(None)), is_crashed);

        db.drop_table("damaged").unwrap();
        while testing::step(&db).unwrap() {}
        assert!(testing::backlog(&db).1 == 0 && read_all(&db, &db.table("t").unwrap()).unwrap() == rows(0));
    }
}

/// A store of format 1 after its first write, with pages still in their old zones.
fn write_half_upgraded(dir: &Path) {
    let device = fixtures::format_1("retired", 1);
    let db = testing::open_on(device.clone(), &seeded()).unwrap();
    write_round(&db, 1);
    db.checkpoint().unwrap();
    testing::kill(&db);
    save_device(dir, "half-upgraded", &device);
}

fn read_half_upgraded(folder: &Path) {
    let dir = unpack(folder, |name| name == "half-upgraded");
    let db = seeded().open(dir.path().join("half-upgraded")).unwrap();
    assert!(db.health().format_version == 2 && testing::cleaning(&db).old_zones > 0);
    assert_clean(&db);
    while testing::step(&db).unwrap() {}
    assert_eq!(testing::cleaning(&db).old_zones, 0);
    compare_and_repair(db, &rows(1));
}

/// A pair that has been written since its replacement began, and whose new device lacks the older stripes.
fn write_half_filled(dir: &Path) {
    let [survivor, old, new] = [1, 2, 3].map(Simulator::file);
    let db = testing::format_pair_on(survivor.clone(), old, &seeded()).unwrap();
    write_round(&db, 0);
    testing::reclaim(&db).unwrap();
    testing::kill(&db);
    let db = testing::replace_on(survivor.clone(), new.clone(), &testing::seeded(Options::new(), 2)).unwrap();
    write_round(&db, 1);
    testing::kill(&db);
    save_device(dir, "half-filled-survivor", &survivor);
    save_device(dir, "half-filled-new", &new);
}

fn read_half_filled(folder: &Path) {
    let dir = unpack(folder, |name| name.starts_with("half-filled"));
    let [survivor, new] = ["half-filled-survivor", "half-filled-new"].map(|name| dir.path().join(name));
    let db = seeded().second(&new).open(&survivor).unwrap();
    assert!(db.health().pair.unwrap().rebuilt.is_some());
    while testing::step(&db).unwrap() {}
    assert_eq!((db.health().pair.unwrap().rebuilt, db.health().repairs.total), (None, 0));
    assert_clean(&db);
    db.close().unwrap();

    std::fs::remove_file(survivor).unwrap();
    let alone = seeded().read_only(true).open(&new).unwrap();
    assert!(read_all(&alone, &alone.table("t").unwrap()).unwrap() == rows(1));
}

/// A chunk of a backup has 1,024 pages at most.
fn write_long_backup(dir: &Path) {
    let (rig, vault) = (Rig::on(Simulator::file(1), Options::new()), tempfile::tempdir().unwrap());
    rig.db.bulk_load(&rig.table, long_rows(7000)).unwrap();
    assert!(rig.db.backup(vault.path().join("backup")).unwrap().pages > 2048);
    save(dir, "long-backup", &std::fs::read(vault.path().join("backup")).unwrap());
}

fn read_long_backup(folder: &Path) {
    let dir = unpack(folder, |name| name == "long-backup");
    seeded().restore(&Restore::new(dir.path().join("long-backup")), dir.path().join("restored")).unwrap();
    let db = seeded().open(dir.path().join("restored")).unwrap();
    assert!(read_all(&db, &db.table("t").unwrap()).unwrap() == long_rows(7000));
    assert_clean(&db);
}
