//! Starting and killing the children of one store, and judging what they leave.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::child::{EXIT_NO_SPARES, REPORT_PREFIX};
use crate::config::{MIB, Run};
use crate::model::{Model, Steps, WRITERS, Writer};
use crate::verify::{Bounds, assert_no_harm, compare_store};
use crate::watchdog::{self, watched};

const MIN_KILLS: u32 = 2;
/// The rows take about 12 MiB. The rest is for redundancy, the log that snapshots hold, and steps of growth.
const MAX_ALLOCATED: u64 = 512 * MIB;
/// A file that has levelled off may still take one more step of growth.
const GROWTH_STEP: u64 = 128 * MIB;
/// A bad block moves only at its second failure, and one window of moves must find room.
const MIN_WINDOWS_BEFORE_NO_SPARES: u64 = 3;

/// What the children of one store have reported.
#[derive(Default)]
struct Reports {
    committed: Steps,
    durable: Steps,
    windows: u64,
    /// For each job, the turns that counted.
    turns: BTreeMap<String, u64>,
}

impl Reports {
    fn read(&mut self, output: impl Read) {
        for line in BufReader::new(output).lines() {
            let line = line.unwrap();
            let Some(report) = line.strip_prefix(REPORT_PREFIX) else { continue };
            match Vec::from_iter(report.split(' '))[..] {
                [kind @ ("durable" | "relaxed"), writer, steps] => {
                    let writer: usize = writer.parse().unwrap();
                    let steps: u64 = steps.parse().unwrap();
                    self.committed[writer] = self.committed[writer].max(steps);
                    if kind == "durable" {
                        self.durable[writer] = self.durable[writer].max(steps);
                    }
                }
                ["window"] => self.windows += 1,
                ["turn", job] => *self.turns.entry(job.into()).or_default() += 1,
                _ => panic!("a child reports {report:?}"),
            }
        }
    }
}

struct Supervisor<'a> {
    run: &'a Run,
    reports: Reports,
    /// The file's allocated bytes, sampled evenly while a child ran.
    allocated: Vec<u64>,
}

/// Panics if the run fails.
pub(crate) fn supervise(run: &Run) {
    println!("{run}");
    watchdog::start(run);
    watched("format", || format(run)).unwrap();
    let mut supervisor = Supervisor { run, reports: Reports::default(), allocated: Vec::new() };
    let mut random = Rng::with_seed(run.seed);

    let began = Instant::now();
    let mut kills = 0;
    loop {
        // The last child is left to close the store.
        let kill = run.config.kills && (kills < MIN_KILLS || began.elapsed() < run.length * 2 / 3);
        let status = if kill {
            // Some kills fall into the restart after the kill before.
            let max_millis = if random.u8(..4) == 0 { 50 } else { 2500 };
            supervisor.run_child(watchdog::MAX_WAIT, Some(Duration::from_millis(random.u64(..max_millis))))
        } else {
            supervisor.run_child(run.length.saturating_sub(began.elapsed()), None)
        };

        if status.code() == Some(EXIT_NO_SPARES) {
            let windows = supervisor.reports.windows;
            assert!(windows >= MIN_WINDOWS_BEFORE_NO_SPARES, "no spare is left after {windows} windows");
            supervisor.compare();
            println!("  no spare is left after {windows} windows, and every row is right");
            return;
        }
        let as_planned = if kill { status.signal() == Some(libc::SIGKILL) } else { status.success() };
        assert!(as_planned, "the child failed ({status}) with {run}");
        supervisor.compare();
        if !kill {
            break;
        }
        kills += 1;
    }

    supervisor.assert_closed_store_is_clean();
    supervisor.assert_space_levelled_off();
    let Reports { committed, windows, turns, .. } = &supervisor.reports;
    let peak = supervisor.allocated.iter().max().unwrap() / MIB;
    println!("  {kills} kills, {windows} windows, {peak} MiB at most; steps {committed:?}; turns {turns:?}");
}

fn format(run: &Run) -> mendb::Result<()> {
    let mut options = run.options();
    if let Some(size) = run.config.size {
        options = options.size(size);
    }
    let db = options.format(run.store())?;
    db.table("steps")?;
    for writer in WRITERS.into_iter().filter(|writer| !matches!(writer, Writer::Dropper(_))) {
        db.table(&writer.table_name(0))?;
    }
    db.close()
}

impl Supervisor<'_> {
    fn run_child(&mut self, length: Duration, kill_after: Option<Duration>) -> ExitStatus {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([crate::TEST_NAME, "--exact", "--ignored", "--nocapture"]).stdout(Stdio::piped());
        Run { length, ..self.run.clone() }.pass_to(&mut command);
        let mut child = command.spawn().unwrap();
        let output = child.stdout.take().unwrap();
        let began = Instant::now();
        std::thread::scope(|scope| {
            scope.spawn(|| self.reports.read(output));
            loop {
                self.allocated.push(self.run.store().metadata().unwrap().blocks() * 512);
                // A runaway file is stopped before it fills the disk.
                let too_large = self.allocated.last() > Some(&MAX_ALLOCATED);
                if too_large || kill_after.is_some_and(|time| began.elapsed() >= time) {
                    child.kill().unwrap();
                    let status = child.wait().unwrap();
                    assert!(!too_large, "the store has grown past {} MiB", MAX_ALLOCATED / MIB);
                    return status;
                }
                if let Some(status) = child.try_wait().unwrap() {
                    return status;
                }
                std::thread::sleep(Duration::from_millis(10));
            }
        })
    }

    /// Read-only, so that the next child restarts from what the kill left, with all its threads at work.
    fn compare(&mut self) {
        let Supervisor { run, reports, .. } = self;
        let bounds = Bounds { min: reports.durable, max: reports.committed.map(|steps| steps + 1) };
        watched("the comparison after a child", || {
            let db = run.options().read_only(true).open(run.store()).unwrap();
            reports.committed = compare_store(&db, &Model::new(run), bounds).unwrap();
            assert_no_harm(&db, run.config);
        });
    }

    /// The last child has scrubbed after its last window, so nothing may be left to find.
    fn assert_closed_store_is_clean(&self) {
        watched("the last check", || {
            let db = self.run.options().read_only(true).open(self.run.store()).unwrap();
            let report = db.check().unwrap();
            let first = report.problems.first();
            assert!(report.is_clean(), "{} problems are left, such as {first:?}", report.problem_count);
        });
    }

    fn assert_space_levelled_off(&self) {
        let (early, late) = self.allocated.split_at(self.allocated.len() / 2);
        let [early, late] = [early, late].map(|half| half.iter().copied().max().unwrap_or(0));
        assert!(
            late <= early + early / 4 + GROWTH_STEP,
            "the store still grows: to {} MiB in the run's first half, and {} MiB in its second",
            early / MIB,
            late / MIB
        );
    }
}
