//! Every long operation ends beside steady writers, and can be cancelled.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use mendb::{Db, Error, Options, Restore, Task, testing};
use mendb_blockdev::sim::Simulator;

use crate::rig::{MIB, Rig, Rows, assert_clean, bytes, fill, key, read_all};

const TASKS: [Task; 4] = [Task::Compact, Task::Scrub, Task::Check, Task::Backup];

fn run(db: &Db, task: Task, dir: &tempfile::TempDir) -> mendb::Result<()> {
    match task {
        Task::Compact => db.compact().map(drop),
        Task::Scrub => db.scrub().map(|report| assert!(report.repaired == 0 && report.lost.is_empty())),
        Task::Check => db.check().map(|report| assert!(report.is_clean(), "{:?}", report.problems)),
        _ => db.backup(dir.path().join("backup")).map(drop),
    }
}

#[test]
fn each_ends_beside_steady_writers() {
    const ROWS: u32 = 20_000;
    let dir = tempfile::tempdir().unwrap();
    let db = testing::format_on(Simulator::file(1), &Options::new().cache_size(8 * MIB).force(true)).unwrap();
    let table = db.table("t").unwrap();
    fill(&db, &table, &mut Rows::new(), 0..ROWS, 0);
    let commits = AtomicU64::new(0);
    std::thread::scope(|threads| {
        let jobs = threads.spawn(|| {
            for task in TASKS {
                let before = commits.load(Relaxed);
                while commits.load(Relaxed) < before + 10 {
                    run(&db, task, &dir).unwrap();
                }
            }
        });
        let jobs = Arc::new(jobs);
        for seed in 0..2 {
            let (db, table, commits, jobs) = (&db, &table, &commits, jobs.clone());
            threads.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                while !jobs.is_finished() {
                    db.write(|tx| {
                        for _ in 0..20 {
                            let key = key(random.u32(..ROWS) * 2 + seed as u32);
                            if random.bool() {
                                tx.put(table, key, bytes(1, random.usize(..3000)))?;
                            } else {
                                tx.delete(table, key)?;
                            }
                        }
                        Ok(())
                    })
                    .unwrap();
                    // By then the writers have replaced every row ten times.
                    assert!(commits.fetch_add(1, Relaxed) < u64::from(ROWS), "a job does not end");
                }
            });
        }
    });
    assert_clean(&db);
}

/// Options whose flag is set by the first report of progress in `task`.
struct Canceller {
    options: Options,
    flag: Arc<AtomicBool>,
    /// Reports of that task so far.
    reports: Arc<AtomicU64>,
}

impl Canceller {
    fn new(task: Task) -> Canceller {
        let (flag, reports) = (Arc::<AtomicBool>::default(), Arc::<AtomicU64>::default());
        let options = Options::new().cancel_flag(flag.clone()).on_progress({
            let (flag, reports) = (flag.clone(), reports.clone());
            move |progress| {
                if progress.task == task && reports.fetch_add(1, Relaxed) == 0 {
                    flag.store(true, Relaxed);
                }
            }
        });
        Canceller { options: testing::seeded(options, 3), flag, reports }
    }

    #[track_caller]
    fn assert_stopped_at_once<T: std::fmt::Debug>(&self, result: mendb::Result<T>) {
        assert!(matches!(result, Err(Error::Cancelled)), "{result:?}");
        assert_eq!(self.reports.load(Relaxed), 1);
    }
}

#[test]
fn each_can_be_cancelled_while_transactions_go_on_and_runs_again() {
    for task in TASKS {
        let (dir, canceller) = (tempfile::tempdir().unwrap(), Canceller::new(task));
        let mut rig = Rig::on(Simulator::file(1), canceller.options.clone().cache_size(MIB));
        rig.fill(0..40_000, 0);
        canceller.assert_stopped_at_once(run(&rig.db, task, &dir));
        assert_eq!(dir.path().read_dir().unwrap().count(), 0, "no part of a backup is left");
        rig.fill(0..5000, 1);
        rig.settle();
        rig.crash();
        rig.assert_rows();
        canceller.flag.store(false, Relaxed);
        run(&rig.db, task, &dir).unwrap();
        assert!(canceller.reports.load(Relaxed) > 2, "{task} had more to do");
        assert_clean(&rig.db);
    }
}

#[test]
fn a_cancelled_restore_or_salvage_leaves_nothing_that_passes_for_a_store() {
    let dir = tempfile::tempdir().unwrap();
    let path = |name: &str| dir.path().join(name);
    let (db, mut rows) = (Options::new().archive(path("log")).open(path("old")).unwrap(), Rows::new());
    let table = db.table("t").unwrap();
    fill(&db, &table, &mut rows, 0..5000, 0);
    db.backup(path("backup")).unwrap();
    fill(&db, &table, &mut rows, 0..20_000, 1);
    db.close().unwrap();
    let from = Restore::new(path("backup")).archive(path("log"));

    for task in [Task::Restore, Task::Replay, Task::Copy] {
        let canceller = Canceller::new(task);
        let (options, new) = (&canceller.options, path(task.name()));
        let copy = || match task {
            Task::Copy => options.salvage(path("old"), &new).map(drop),
            _ => options.restore(&from, &new).map(drop),
        };
        canceller.assert_stopped_at_once(copy());
        assert!(!new.exists());
        canceller.flag.store(false, Relaxed);
        copy().unwrap();
        let db = Db::open(&new).unwrap();
        assert!(read_all(&db, &db.table("t").unwrap()).unwrap() == rows);
    }

    // A device cannot be taken away again.
    let (canceller, device) = (Canceller::new(Task::Replay), Simulator::new(1, 64 * MIB));
    canceller.assert_stopped_at_once(testing::restore_on(&from, device.clone(), &canceller.options));
    assert!(matches!(testing::open_on(device, &Options::new()), Err(Error::Unfinished)));
}
