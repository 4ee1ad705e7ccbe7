//! Restoring to a time, and listing what an archive holds.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use mendb::inspect::list_archive;
use mendb::{Db, Error, Options, Restore, RestoreReport, Result};

use crate::fixtures;
use crate::frozen::unpack;
use crate::rig::{bytes, read_all};

const INSTANT: Duration = Duration::from_micros(1);

fn archived(dir: &Path, name: &str) -> Db {
    Options::new().archive(dir.join("log")).open(dir.join(name)).unwrap()
}

/// The time that the log has for the last commit.
fn last_commit(db: &Db) -> SystemTime {
    let mut last = None;
    db.inspect_log(|record| {
        last = record.time.or(last);
        std::ops::ControlFlow::Continue(())
    })
    .unwrap();
    last.unwrap()
}

fn restore(from: &Restore, time: SystemTime) -> Result<(RestoreReport, Vec<Vec<u8>>)> {
    let dir = tempfile::tempdir().unwrap();
    let report = Options::new().restore(&from.clone().until_time(time), dir.path().join("new"))?;
    let db = Db::open(dir.path().join("new"))?;
    Ok((report, read_all(&db, &db.table("t")?)?.into_keys().collect()))
}

fn pieces(dir: &Path) -> Vec<PathBuf> {
    let mut pieces = Vec::from_iter(dir.read_dir().unwrap().map(|entry| entry.unwrap().path()));
    pieces.sort();
    pieces
}

#[test]
fn a_restore_has_exactly_the_commits_up_to_its_time() {
    let dir = tempfile::tempdir().unwrap();
    let db = archived(dir.path(), "store");
    let table = db.table("t").unwrap();
    db.put(&table, "a", "").unwrap();
    let backup = db.backup(dir.path().join("backup")).unwrap();
    // It counts from its commit, however early it wrote.
    let slow = db.begin().unwrap();
    slow.put(&table, "c", "").unwrap();
    let before = SystemTime::now() - INSTANT;
    db.put(&table, "b", "").unwrap();
    let b = last_commit(&db);
    assert!((before..SystemTime::now()).contains(&b));
    slow.commit().unwrap();
    let c = last_commit(&db);
    db.drop_table("t").unwrap();
    let accident = last_commit(&db);
    db.checkpoint().unwrap();

    let from = Restore::new(dir.path().join("backup")).archive(dir.path().join("log"));
    let cases = [
        (backup.time, backup.time, "a"),
        (b - INSTANT, backup.time, "a"),
        (b, b, "ab"),
        (accident - INSTANT, c, "abc"),
    ];
    for (time, reached, keys) in cases {
        let (report, found) = restore(&from, time).unwrap();
        assert_eq!((report.time, found.concat()), (Some(reached), keys.into()));
    }
    for (time, limit) in [(backup.time - INSTANT, backup.time), (accident, accident)] {
        let refusal = restore(&from, time).unwrap_err();
        assert!(
            matches!(refusal, Error::TimeNotCovered { nearest, .. } if nearest == Some(limit)),
            "{refusal}"
        );
    }
}

#[test]
fn log_of_format_1_is_listed_and_is_not_guessed_at() {
    let dir = unpack(&fixtures::folder(1), |name| name.starts_with("archived") || name.ends_with(".log"));
    let logs = list_archive(dir.path()).unwrap();
    assert_eq!(Vec::from_iter(logs.iter().map(|log| log.store)), [7, 8]);
    assert!(
        logs.iter()
            .all(|log| matches!(&log.ranges[..], [one] if one.commits > 0 && one.last_commit.is_none()))
    );
    let from = Restore::new(dir.path().join("archived-backup")).archive(dir.path());
    assert!(restore(&from, SystemTime::now()).unwrap_err().to_string().contains("format 1"));

    // The same archive goes on after the upgrade, and has times from there.
    let db = Options::new().archive(dir.path()).open(dir.path().join("archived")).unwrap();
    let table = db.table("t").unwrap();
    db.put(&table, "zz first", "").unwrap();
    let first = last_commit(&db);
    db.put(&table, "zz second", "").unwrap();
    db.close().unwrap();
    assert_eq!(restore(&from, first).unwrap().1.last().unwrap(), b"zz first");
    assert!(restore(&from, first - INSTANT).unwrap_err().to_string().contains("format 1"));
}

#[test]
fn the_list_has_each_range_with_its_times_and_each_gap_and_bad_file() {
    let dir = tempfile::tempdir().unwrap();
    let log = dir.path().join("log");
    let db = archived(dir.path(), "store");
    let table = db.table("t").unwrap();
    db.backup(dir.path().join("backup")).unwrap();
    let times = [0, 1, 2].map(|i| {
        // Longer than a piece, so some pieces start inside a record.
        db.put(&table, [i], bytes(i.into(), 9 << 20)).unwrap();
        let time = last_commit(&db);
        db.checkpoint().unwrap();
        time
    });
    let end = db.health().archive.unwrap().lsn;
    let listed = || list_archive(&log).unwrap().remove(0);
    let whole = listed();
    assert!(whole.ranges.len() == 1 && whole.bad_files.is_empty() && whole.ranges[0].lsns.end >= end);
    let range = &whole.ranges[0];
    assert_eq!((range.commits, range.first_commit, range.last_commit), (3, Some(times[0]), Some(times[2])));
    drop(db);

    // A full piece lies within one value, or ends there: this one in the second.
    let is_full = |piece: &PathBuf| piece.metadata().unwrap().len() > 4 << 20;
    let victim = pieces(&log).into_iter().filter(is_full).nth(2).unwrap();
    let mut spoiled = std::fs::read(&victim).unwrap();
    spoiled[1000] ^= 1;
    std::fs::write(&victim, spoiled).unwrap();
    let broken = listed();
    assert!(matches!(&broken.bad_files[..], [Error::BadArchive { path, .. }] if *path == victim));
    let gaps = Vec::from_iter(broken.gaps());
    assert!(
        gaps.len() == 1
            && victim.to_str().unwrap().ends_with(&format!("{:017}-{:017}.log", gaps[0].start, gaps[0].end))
    );
    let spans =
        Vec::from_iter(broken.ranges.iter().map(|range| range.first_commit.zip(range.last_commit).unwrap()));
    assert_eq!(spans, [(times[0], times[0]), (times[1], times[2])]);

    std::fs::remove_file(victim).unwrap();
    let from = Restore::new(dir.path().join("backup")).archive(&log);
    assert!(matches!(restore(&from, times[1]), Err(Error::ArchiveGap { from, .. }) if from == gaps[0].start));
}

#[test]
fn a_closed_store_tells_why_its_archive_failed_until_it_works_again() {
    let dir = tempfile::tempdir().unwrap();
    let db = archived(dir.path(), "store");
    let table = db.table("t").unwrap();
    db.checkpoint().unwrap();
    // The folder is still there and readable, as that of a full disk is.
    let id = list_archive(dir.path().join("log")).unwrap()[0].store;
    let obstacle = dir.path().join(format!("log/{id:032x}.partial"));
    std::fs::create_dir(&obstacle).unwrap();
    db.put(&table, "k", "v").unwrap();
    db.close().unwrap_err();

    let health = || Options::new().read_only(true).open(dir.path().join("store")).unwrap().health();
    assert!(health().archive.unwrap().error.unwrap().to_string().contains("Is a directory"));
    assert!(health().prometheus().contains("\nmendb_archive_failing 1\n"));
    std::fs::remove_dir(obstacle).unwrap();
    Db::open(dir.path().join("store")).unwrap().close().unwrap();
    assert!(health().archive.unwrap().error.is_none());
}
