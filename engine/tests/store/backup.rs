//! Full backups, the log archive, and restore.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use mendb::{Db, Error, Options, Restore, Source, testing};
use mendb_blockdev::sim::Simulator;
use tempfile::TempDir;

use crate::rig::*;

/// A store with an archive, and a folder for its backup.
fn archived(rows: u32) -> (Rig, TempDir) {
    let dir = tempfile::tempdir().unwrap();
    let mut rig =
        Rig::on(Simulator::file(1), Options::new().archive(dir.path().join("log")).log_size(4 * MIB));
    rig.fill(0..rows, 0);
    (rig, dir)
}

fn with_archive(dir: &TempDir) -> Restore {
    Restore::new(dir.path().join("backup")).archive(dir.path().join("log"))
}

fn pieces(dir: &TempDir) -> Vec<PathBuf> {
    let mut pieces: Vec<_> =
        std::fs::read_dir(dir.path().join("log")).unwrap().map(|entry| entry.unwrap().path()).collect();
    pieces.sort();
    pieces
}

fn restored_on(from: &Restore, device: Arc<Simulator>) -> Rows {
    let options = testing::seeded(Options::new(), 8);
    assert!(testing::restore_on(from, device.clone(), &options).unwrap().lost.is_empty());
    let db = testing::open_on(device, &options).unwrap();
    assert_clean(&db);
    assert_eq!(db.health().repairs.total, 0);
    read_all(&db, &db.table("t").unwrap()).unwrap()
}

fn restored(from: &Restore) -> Rows {
    restored_on(from, Simulator::file(2))
}

#[test]
fn a_backup_alone_with_the_archive_and_up_to_an_lsn_gives_each_moment() {
    let (mut rig, dir) = archived(20_000);
    rig.put(b"large", &bytes(1, 50_000));
    let unfinished = rig.db.begin().unwrap();
    (0..500).for_each(|i| unfinished.put(&rig.table, key(i * 7), "never committed").unwrap());
    let report = rig.db.backup(dir.path().join("backup")).unwrap();
    assert_eq!(report.pages, rig.db.inspect_pages().unwrap().len() as u64);
    assert!(report.bytes < report.pages * PAGE as u64 + MIB / 4, "it holds only allocated pages");
    drop(unfinished);

    let mut moments = vec![(report.lsn, rig.rows.clone())];
    for version in 1..4 {
        rig.fill((version..30_000).step_by(2), version.into());
        rig.db.write(|tx| tx.delete_range(&rig.table, key(version * 3000)..key(version * 4000))).unwrap();
        rig.rows.retain(|row, _| !(key(version * 3000)..key(version * 4000)).contains(row));
        moments.push((rig.db.health().log.end_lsn, rig.rows.clone()));
        rig.settle();
        rig.crash();
    }
    rig.put(b"last", b"in the tail");
    rig.close();
    let log = rig.db.health().log;
    assert!(log.end_lsn - log.used_bytes > moments[1].0, "the store has reclaimed what the archive has");

    assert!(restored(&Restore::new(dir.path().join("backup"))) == moments[0].1);
    assert!(restored(&with_archive(&dir)) == rig.rows);
    for (lsn, rows) in &moments {
        assert!(restored(&with_archive(&dir).until(*lsn)) == *rows, "at {lsn}");
    }
    // One byte short of its commit, the delete has not happened.
    assert!(restored(&with_archive(&dir).until(moments[1].0 - 1)).contains_key(&key(3000)));
    for lsn in [report.lsn - 1, log.end_lsn + 1] {
        let refused = Options::new().restore(&with_archive(&dir).until(lsn), dir.path().join("new"));
        assert!(matches!(refused, Err(Error::InvalidOption { .. })) && !dir.path().join("new").exists());
    }
}

#[test]
fn a_backup_under_concurrent_writers_is_a_state_that_a_snapshot_could_see() {
    let dir = tempfile::tempdir().unwrap();
    let db = Options::new().cache_size(MIB).force(true).open(dir.path().join("store")).unwrap();
    let (table, stop) = (db.table("t").unwrap(), AtomicBool::new(false));
    fill(&db, &table, &mut Rows::new(), 0..30_000, 0);
    // Round `n` of a writer puts `n` in its counter, adds row `n` and deletes row `n - 50`, all far apart.
    let row = |writer: u32, n: u32| [key(n * 7919 % 30_000), format!("/{writer}/{n}").into_bytes()].concat();
    let counter = |rows: &Rows, writer| {
        rows.get(&row(writer, 0)).map_or(0, |n| u32::from_le_bytes(n[..].try_into().unwrap()))
    };
    let mut seen = Vec::new();
    std::thread::scope(|threads| {
        for writer in 0..3 {
            let (db, table, stop) = (&db, &table, &stop);
            threads.spawn(move || {
                for n in (1u32..).take_while(|_| !stop.load(Ordering::Relaxed)) {
                    db.write(|tx| {
                        tx.put(table, row(writer, n), bytes(n.into(), 1500))?;
                        (n > 50).then(|| tx.delete(table, row(writer, n - 50))).transpose()?;
                        tx.put(table, row(writer, 0), n.to_le_bytes())
                    })
                    .unwrap();
                }
            });
        }
        let backups = (0..6).try_for_each(|i| {
            let before = counter(&read_all(&db, &table)?, 0);
            db.backup(dir.path().join(format!("backup-{i}"))).map(|_| seen.push(before))
        });
        stop.store(true, Ordering::Relaxed);
        backups.unwrap();
    });
    assert!(seen[5] > seen[0], "the writers ran meanwhile");
    for (i, before) in seen.into_iter().enumerate() {
        let rows = restored(&Restore::new(dir.path().join(format!("backup-{i}"))));
        assert!(counter(&rows, 0) >= before);
        let mut expected = 30_000;
        for (writer, last) in (0..3).map(|writer| (writer, counter(&rows, writer))) {
            assert!(
                (last.saturating_sub(49).max(1)..=last)
                    .all(|n| rows[&row(writer, n)] == bytes(n.into(), 1500))
            );
            expected += last.min(50) + last.min(1);
        }
        assert_eq!(rows.len(), expected as usize);
    }
}

#[test]
fn a_backup_repairs_what_it_reads_also_from_a_crashed_store_opened_read_only() {
    let (mut rig, dir) = archived(5000);
    rig.db.checkpoint().unwrap();
    let leaves = [key(1), key(4000)].map(|key| rig.leaf(&key));
    testing::evict(&rig.db, leaves[0].page).unwrap();
    leaves.iter().for_each(|leaf| rig.spoil_page(leaf.offset));
    rig.db.backup(dir.path().join("backup")).unwrap();
    assert!(rig.db.health().repairs.recent.iter().any(|repair| repair.page == Some(leaves[0].page)));
    // That goes for the page that it could take from the cache too.
    rig.settle();
    assert_clean(&rig.db);
    assert!(restored(&Restore::new(dir.path().join("backup"))) == rig.rows);

    rig.fill(4000..7000, 1);
    let unfinished = rig.db.begin().unwrap();
    unfinished.put(&rig.table, key(1), "never committed").and(rig.db.sync()).unwrap();
    rig.cut_power();
    rig.spoil_page(leaves[0].offset);
    rig.options = rig.options.clone().read_only(true);
    rig.open();
    rig.db.backup(dir.path().join("later")).unwrap();
    assert!(restored(&Restore::new(dir.path().join("later"))) == rig.rows);
}

/// Cuts the power, and destroys the image of the row's leaf with its parity. Gives that page, which alone suffers.
fn destroy_leaf(rig: &Rig, row: u32) -> u64 {
    // A fault that is injected and mended leaves the page in groups of its own.
    rig.db.inject(rig.leaf(&key(row)).page, mendb::fault::Fault::Zeroed, 0).unwrap().unwrap();
    rig.get(&key(row)).unwrap();
    rig.settle();
    rig.db.checkpoint().unwrap();
    let leaf = rig.leaf(&key(row));
    rig.cut_power();
    leaf.parity_offsets.iter().chain([&leaf.offset]).for_each(|offset| rig.spoil_page(*offset));
    leaf.page
}

#[test]
fn a_page_whose_parity_is_gone_too_comes_from_the_full_backup_and_the_archive() {
    let (mut rig, dir) = archived(5000);
    rig.db.backup(dir.path().join("backup")).unwrap();
    rig.fill([1, 2, 3].into_iter().chain(5000..25_000), 1);
    testing::reclaim(&rig.db).unwrap();
    let cases = [(4000, Source::FullBackup, 0), (2, Source::FullBackup, 3), (9000, Source::FormatRecord, 1)];
    for (row, source, least_chain) in cases {
        let page = destroy_leaf(&rig, row);
        rig.open();
        rig.assert_rows();
        let repair = rig.last_repair();
        assert!(
            repair.page == Some(page) && repair.source == source && repair.chain_length >= least_chain,
            "{repair:?}"
        );
        rig.settle();
        assert_clean(&rig.db);
    }

    // Where the file cannot be had, the page is lost, and a restore brings it back.
    destroy_leaf(&rig, 3000);
    std::fs::rename(dir.path().join("backup"), dir.path().join("away")).unwrap();
    pieces(&dir).into_iter().take(1).for_each(|first| std::fs::remove_file(first).unwrap());
    rig.open();
    assert_eq!(rig.db.scrub().unwrap().lost.len(), 1);
    rig.close();
    assert!(restored(&Restore::new(dir.path().join("away")).archive(dir.path().join("log"))) == rig.rows);
}

/// The refusal, which must have changed no byte of an existing store and left no new one.
fn refusal(from: &Restore, dir: &Path) -> Error {
    let (old, new) = (dir.join("precious"), dir.join("new"));
    if !old.exists() {
        drop(Db::open(&old).unwrap());
    }
    let before = std::fs::read(&old).unwrap();
    let errors = [&old, &new].map(|path| Options::new().force(true).restore(from, path).unwrap_err());
    assert!(std::fs::read(&old).unwrap() == before && !new.exists());
    assert_eq!(errors[0].to_string(), errors[1].to_string());
    errors[0].clone()
}

#[test]
fn a_bad_backup_or_archive_is_refused_and_nothing_is_overwritten() {
    let (mut rig, dir) = archived(3000);
    let (path, bad) = (dir.path().join("backup"), dir.path().join("bad"));
    rig.db.backup(&path).unwrap();
    assert!(matches!(rig.db.backup(&path), Err(Error::HoldsData { .. })));
    for version in 1..5 {
        rig.fill(0..300, version);
        rig.reopen();
    }
    rig.close();

    let whole = std::fs::read(&path).unwrap();
    let flipped = |at: usize| [&whole[..at], &[!whole[at]], &whole[at + 1..]].concat();
    let (last, unfinished) = (whole.len() - PAGE, [&whole[..24], &[0; 16], &whole[40..]].concat());
    let cases = [
        flipped(30_000),
        flipped(last + 3),
        flipped(last - PAGE + 20),
        whole[..last].into(),
        whole[..100].into(),
        unfinished,
        bytes(1, 9000),
        vec![],
    ];
    for (case, contents) in cases.into_iter().enumerate() {
        std::fs::write(&bad, contents).unwrap();
        assert!(matches!(refusal(&Restore::new(&bad), dir.path()), Error::BadBackup { .. }), "{case}");
    }
    std::fs::write(&bad, flipped(8)).unwrap();
    assert!(matches!(refusal(&Restore::new(&bad), dir.path()), Error::NewerFormat { version: 253 }));
    std::fs::write(&bad, flipped(16)).unwrap();
    assert!(matches!(refusal(&Restore::new(&bad), dir.path()), Error::UnknownFeatures { flags: 255 }));

    Options::new().force(true).open(dir.path().join("foreign")).unwrap().backup(&bad).unwrap();
    let foreign = Restore::new(&bad).archive(dir.path().join("log"));
    assert!(matches!(refusal(&foreign, dir.path()), Error::BadArchive { .. }));

    let piece = pieces(&dir).remove(2);
    let log = std::fs::read(&piece).unwrap();
    for contents in [&log[..log.len() - 1], &[&log[..50], &[!log[50]], &log[51..]].concat()] {
        std::fs::write(&piece, contents).unwrap();
        assert!(
            matches!(refusal(&with_archive(&dir), dir.path()), Error::BadArchive { path, .. } if path == piece)
        );
    }
    std::fs::remove_file(&piece).unwrap();
    let Error::ArchiveGap { from, .. } = refusal(&with_archive(&dir), dir.path()) else { panic!("a gap") };
    assert_eq!(restored(&with_archive(&dir).until(from))[&key(0)], bytes(1 << 32, 100));
}

#[test]
fn two_copies_of_a_store_that_share_an_archive_are_never_mixed() {
    let (mut rig, dir) = archived(100);
    rig.db.backup(dir.path().join("backup")).unwrap();
    rig.close();
    for (device, value) in [(rig.device.fork(2), "one"), (rig.device.clone(), "two")] {
        rig.device = device;
        rig.open();
        rig.put(b"fork", value.as_bytes());
        rig.close();
    }
    assert!(matches!(refusal(&with_archive(&dir), dir.path()), Error::BadArchive { .. }));

    // A backup of one, at the very point from which the other goes on.
    rig.options = rig.options.clone().force(true).read_only(true);
    rig.open();
    rig.db.backup(dir.path().join("backup")).unwrap();
    assert!(matches!(refusal(&with_archive(&dir), dir.path()), Error::BadArchive { .. }));
}

#[test]
fn reclaim_waits_for_an_archive_that_is_away_and_writers_learn_why() {
    let (mut rig, dir) = archived(1000);
    rig.db.backup(dir.path().join("backup")).unwrap();
    std::fs::rename(dir.path().join("log"), dir.path().join("away")).unwrap();
    let put = |i: u32| rig.db.write(|tx| tx.put(&rig.table, key(i % 50), bytes(i.into(), 1000)));
    let (done, error) = (0..100_000).find_map(|i| Some((i, put(i).err()?))).expect("the log has a limit");
    assert!(
        matches!(error, Error::File { .. }) && rig.db.health().archive.unwrap().error.is_some(),
        "{error}"
    );
    rig.rows.extend((done - 50..done).map(|i| (key(i % 50), bytes(i.into(), 1000))));
    rig.assert_rows();

    std::fs::rename(dir.path().join("away"), dir.path().join("log")).unwrap();
    rig.fill(0..10_000, 1);
    rig.close();
    assert!(restored(&with_archive(&dir)) == rig.rows);
    rig.options = rig.options.clone().no_archive();
    rig.open();
    assert!(rig.db.health().archive.is_none());
}

#[test]
fn a_restore_fits_a_larger_target_and_a_smaller_one_and_refuses_one_too_small() {
    let dir = tempfile::tempdir().unwrap();
    let mut rig = Rig::on(Simulator::file(1), Options::new().page_size(16 << 10));
    let bulk = rig.db.table("bulk").unwrap();
    (0..45).for_each(|i| rig.db.write(|tx| tx.put(&bulk, key(i), bytes(1, MIB as usize))).unwrap());
    rig.fill(0..5000, 0);
    rig.db.backup(dir.path().join("large")).unwrap();
    let device = Simulator::new(2, 64 * MIB);
    let refused = testing::restore_on(&Restore::new(dir.path().join("large")), device.clone(), &rig.options);
    assert!(matches!(refused, Err(Error::TooSmall { .. })) && device.flushes() == 0);

    rig.db.drop_table("bulk").unwrap();
    rig.settle();
    rig.db.backup(dir.path().join("backup")).unwrap();
    for size in [64 * MIB, 1 << 40] {
        assert!(restored_on(&Restore::new(dir.path().join("backup")), Simulator::new(2, size)) == rig.rows);
    }
}

#[test]
fn a_restore_that_is_cut_at_any_io_leaves_no_store_or_the_whole_one() {
    let (mut rig, dir) = archived(2000);
    rig.db.backup(dir.path().join("backup")).unwrap();
    rig.fill(1500..2500, 1);
    let unfinished = rig.db.begin().unwrap();
    (0..100).for_each(|i| unfinished.put(&rig.table, key(i), "never committed").unwrap());
    rig.close();
    let (options, mut outcomes) = (testing::seeded(Options::new(), 8), [0, 0]);
    for io in 0.. {
        let device = Simulator::new(io, 64 * MIB);
        device.cut_power_after(io);
        let finished = testing::restore_on(&with_archive(&dir), device.clone(), &options).is_ok();
        device.restart();
        match testing::open_on(device, &options) {
            Ok(db) => {
                assert!(read_all(&db, &db.table("t").unwrap()).unwrap() == rig.rows);
                assert_clean(&db);
                outcomes[1] += 1;
            }
            Err(Error::NotAStore { .. } | Error::LabelsDamaged | Error::Unfinished) if !finished => {
                outcomes[0] += 1
            }
            Err(error) => panic!("after {io} I/Os: {error}"),
        }
        if finished {
            break;
        }
    }
    assert!(outcomes[0] > 100 && outcomes[1] > 5, "{outcomes:?}");
}

#[test]
fn an_archive_that_uses_the_same_pages_over_and_over_restores() {
    let (mut rig, dir) = archived(100);
    rig.db.backup(dir.path().join("backup")).unwrap();
    // Each round frees a page and formats it again, which the new store must log too.
    for _ in 0..100_000 {
        rig.db.table("passing").unwrap();
        rig.db.drop_table("passing").unwrap();
        rig.settle();
    }
    rig.put(b"last", b"row");
    rig.close();
    assert!(restored(&with_archive(&dir)) == rig.rows);
}

#[test]
fn a_backup_is_not_mixed_with_the_archive_of_a_copy_that_parted_a_few_blocks_before_it() {
    let (mut rig, dir) = archived(100);
    rig.close();
    let mut copy = rig.fork(2);
    copy.options = copy.options.clone().no_archive();
    // The same work follows the difference, so the two logs agree in all that the backup needs.
    let ends = [(&mut rig, "one"), (&mut copy, "two")].map(|(rig, value)| {
        rig.open();
        rig.put(b"last", value.as_bytes());
        rig.fill(0..50, 1);
        rig.close();
        rig.db.health().log.end_lsn
    });
    assert_eq!(ends[0], ends[1]);
    rig.open();
    rig.put(b"later", b"only in the archive");
    rig.close();

    copy.options = copy.options.clone().read_only(true);
    copy.open();
    copy.db.backup(dir.path().join("backup")).unwrap();
    assert!(restored(&Restore::new(dir.path().join("backup"))) == copy.rows);
    assert!(matches!(refusal(&with_archive(&dir), dir.path()), Error::BadArchive { .. }));
}

#[test]
fn after_a_failed_flush_a_backup_is_refused_before_it_copies_a_page() {
    let (dir, has_begun) = (tempfile::tempdir().unwrap(), Arc::new(AtomicBool::new(false)));
    let flag = has_begun.clone();
    let options = Options::new().on_progress(move |_| flag.store(true, Ordering::Relaxed));
    let mut rig = Rig::on(Simulator::new(1, 64 * MIB), options);
    rig.fill(0..1000, 0);
    let tx = rig.db.begin().unwrap();
    tx.put(&rig.table, key(0), "in doubt").unwrap();
    rig.device.fail_next_flush();
    assert!(matches!(tx.commit(), Err(Error::FlushFailed)) && rig.device.faults_hit() == 1);

    assert!(matches!(rig.db.backup(dir.path().join("backup")), Err(Error::FlushFailed)));
    assert!(!has_begun.load(Ordering::Relaxed));
    assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[test]
fn a_whole_backup_under_the_partial_name_gives_way_only_to_force() {
    let (mut rig, dir) = (Rig::with_rows(100), tempfile::tempdir().unwrap());
    let [backup, partial] = ["backup", "backup.partial"].map(|name| dir.path().join(name));
    rig.db.backup(&partial).unwrap();
    assert!(matches!(rig.db.backup(&backup), Err(Error::BadBackup { path, .. }) if path == partial));
    assert!(!backup.exists() && restored(&Restore::new(&partial)) == rig.rows);

    rig.options = rig.options.clone().force(true);
    rig.reopen();
    rig.db.backup(&backup).unwrap();
    assert!(!partial.exists());
}

#[test]
fn a_file_that_appears_under_its_name_during_a_backup_is_not_replaced() {
    let dir = tempfile::tempdir().unwrap();
    let [backup, partial] = ["backup", "backup.partial"].map(|name| dir.path().join(name));
    let path = backup.clone();
    let options = Options::new().on_progress(move |_| std::fs::write(&path, "somebody's notes").unwrap());
    let mut rig = Rig::on(Simulator::new(1, 64 * MIB), options);
    rig.fill(0..100, 0);
    assert!(!backup.exists());
    assert!(matches!(rig.db.backup(&backup), Err(Error::HoldsData { .. })));
    assert!(std::fs::read(&backup).unwrap() == b"somebody's notes" && !partial.exists());
}

#[test]
fn a_backup_at_the_very_start_of_the_log_does_not_expire() {
    let (mut rig, dir) = (Rig::with_rows(100), tempfile::tempdir().unwrap());
    rig.options = testing::recent_log(rig.options.clone(), MIB);
    rig.reopen();
    let start = |db: &Db| db.health().log.end_lsn - db.health().log.used_bytes;
    let first_start = start(&rig.db);
    while start(&rig.db) == first_start {
        rig.put(b"filler", &bytes(rig.db.health().log.end_lsn, 4000));
        testing::reclaim(&rig.db).unwrap();
    }
    let backup = dir.path().join("backup");
    rig.db.backup(&backup).unwrap();
    assert!(restored(&Restore::new(&backup)) == rig.rows);
}
