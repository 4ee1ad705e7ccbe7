//! The process that works on the store.
//!
//! Invariants:
//! - A commit is reported to the supervisor after it has returned, and before its writer begins the next.
//! - Any panic, and any error that the call's documentation does not allow, ends the process at once.

use std::fmt;
use std::io::Write;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{Builder, sleep};
use std::time::{Duration, Instant};

use fastrand::Rng;
use mendb::{Db, Durability, Error, Result, Table, Transaction};
use parking_lot::Mutex;

use crate::config::{MIB, Run, is_left_out};
use crate::jobs::{JOBS, Job, Turn};
use crate::model::{Model, Steps, WRITERS, Writer, steps_table};
use crate::verify::{Bounds, assert_no_harm, read_steps};
use crate::watchdog::{self, MAX_WAIT, watched};

/// Starts each line for the supervisor, to tell it from the test harness's.
pub(crate) const REPORT_PREFIX: &str = "stress: ";
/// The exit code when bad blocks have left the smallest store no place to move to, as the failure model allows.
pub(crate) const EXIT_NO_SPARES: i32 = 3;

const NOTICE_INTERVAL: Duration = Duration::from_secs(15);
const MAX_QUEUED_STEPS: u64 = 200;
/// A snapshot keeps the log, and all that is replaced or dropped, for as long as it is held. Without a limit on that,
/// the size of a growing file would follow from the speed of the machine.
const MAX_HELD_LOG: u64 = 32 * MIB;
/// Enough for a dropper to drop two tables.
const MIN_STEPS: u64 = 16;

pub(crate) struct Shared {
    pub run: Run,
    pub db: Db,
    pub model: Model,
    /// Held by whoever may shorten the file, or relies on its length.
    pub file_length: Mutex<()>,
    /// Windows that this process has overwritten.
    pub windows: AtomicU64,
    /// Writers wait while this is set.
    is_too_much_held: AtomicBool,
    committed: [AtomicU64; WRITERS.len()],
    /// The threads that have not yet done what a run must cover.
    unproven: Mutex<Vec<String>>,
    stop_jobs: AtomicBool,
    stop_writers: AtomicBool,
}

pub(crate) fn work(run: &Run) -> ! {
    let print_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        print_panic(panic);
        std::process::exit(1);
    }));
    watchdog::start(run);

    let db = watched("open", || run.options().open(run.store())).unwrap();
    let steps = watched("the first read", || read_steps(&db, &db.snapshot())).unwrap();
    let shared = Shared {
        run: run.clone(),
        db,
        model: Model::new(run),
        file_length: Mutex::new(()),
        windows: AtomicU64::new(0),
        is_too_much_held: AtomicBool::new(false),
        committed: steps.map(AtomicU64::new),
        unproven: Mutex::default(),
        stop_jobs: AtomicBool::new(false),
        stop_writers: AtomicBool::new(false),
    };
    // Each child of one store makes other choices.
    shared.run_threads(Rng::with_seed(run.seed ^ steps.iter().sum::<u64>() << 32));

    assert_no_harm(&shared.db, run.config);
    shared.expect("close", watched("close", || shared.db.clone().close()));
    for (writer, steps) in shared.committed().into_iter().enumerate() {
        shared.report(format_args!("durable {writer} {steps}"));
    }
    watched("dropping the store", || drop(shared));
    std::process::exit(0)
}

impl Shared {
    fn run_threads(&self, mut random: Rng) {
        std::thread::scope(|scope| {
            for writer in WRITERS.into_iter().filter(|writer| !is_left_out(writer.name())) {
                let name = format!("{writer:?}");
                let random = random.fork();
                self.unproven.lock().push(name.clone());
                Builder::new().name(name).spawn_scoped(scope, move || self.write(writer, random)).unwrap();
            }
            if self.run.config.size.is_none() {
                scope.spawn(|| self.watch_held_log());
            }
            let mut jobs = Vec::new();
            for job in &JOBS {
                if is_left_out(job.name) || (job.name == "damage" && !self.run.config.damage) {
                    continue;
                }
                let random = random.fork();
                self.unproven.lock().push(job.name.into());
                let thread = Builder::new().name(job.name.into());
                jobs.push(thread.spawn_scoped(scope, move || self.repeat(job, random)).unwrap());
            }

            sleep(self.run.length);
            let overtime = Instant::now();
            let mut next_notice = NOTICE_INTERVAL;
            while !self.unproven.lock().is_empty() {
                // Longer than the watchdog waits, which says more about a call that is stuck.
                assert!(overtime.elapsed() < 2 * MAX_WAIT, "never got through: {:?}", self.unproven.lock());
                if overtime.elapsed() >= next_notice {
                    eprintln!("  going on for {:?}; under way:{}", self.unproven.lock(), watchdog::calls());
                    next_notice += NOTICE_INTERVAL;
                }
                sleep(Duration::from_millis(20));
            }
            // Jobs end first, since each must end under steady writers.
            self.stop_jobs.store(true, SeqCst);
            for job in jobs {
                job.join().unwrap();
            }
            self.stop_writers.store(true, SeqCst);
        });
    }

    /// It outlasts the jobs, whose last turns hold snapshots too.
    fn watch_held_log(&self) {
        while !self.stop_writers.load(SeqCst) {
            let held = self.db.health().oldest_snapshot.map_or(0, |oldest| oldest.log_bytes);
            self.is_too_much_held.store(held > MAX_HELD_LOG, SeqCst);
            sleep(Duration::from_millis(50));
        }
    }

    fn repeat(&self, job: &Job, mut random: Rng) {
        loop {
            let resume = Instant::now() + Duration::from_millis(random.u64(..job.max_pause_millis));
            while Instant::now() < resume && !self.stop_jobs.load(SeqCst) {
                sleep(Duration::from_millis(5));
            }
            if self.stop_jobs.load(SeqCst) {
                return;
            }
            if self.expect(job.name, watched(job.name, || (job.turn)(self, &mut random))) == Turn::Counts {
                self.unproven.lock().retain(|name| name != job.name);
                self.report(format_args!("turn {}", job.name));
            }
        }
    }

    fn write(&self, writer: Writer, mut random: Rng) {
        let committed = &self.committed[writer.index()];
        let first = committed.load(SeqCst);
        while !self.stop_writers.load(SeqCst) {
            if self.is_too_much_held.load(SeqCst) || self.must_wait(writer) {
                sleep(Duration::from_millis(1));
                continue;
            }
            let step = committed.load(SeqCst);
            let durability = if random.bool() { Durability::Immediate } else { Durability::Relaxed };
            let name = format!("step {step} of {writer:?}");
            let result = watched(&name, || {
                let table = self.prepare_table(writer, step, first)?;
                if random.u8(..16) == 0 {
                    self.roll_back(writer, step, &table)?;
                }
                self.db.write(|tx| {
                    tx.set_durability(durability);
                    self.change(writer, step, tx, &table)
                })
            });
            // These are short transactions in a store with room, so no error is allowed.
            self.expect(&name, result);

            committed.store(step + 1, SeqCst);
            let kind = if durability == Durability::Immediate { "durable" } else { "relaxed" };
            self.report(format_args!("{kind} {} {}", writer.index(), step + 1));
            if step + 1 == first + MIN_STEPS {
                self.unproven.lock().retain(|name| *name != format!("{writer:?}"));
            }
        }
    }

    /// Whether the queue is too long for its producer, or empty for its consumer.
    fn must_wait(&self, writer: Writer) -> bool {
        let count = |writer: Writer| self.committed[writer.index()].load(SeqCst);
        match writer {
            Writer::Producer => count(Writer::Producer) >= count(Writer::Consumer) + MAX_QUEUED_STEPS,
            Writer::Consumer => count(Writer::Consumer) >= count(Writer::Producer),
            _ => false,
        }
    }

    /// Makes or drops the step's table. After a drop it gives another, in which the step changes nothing.
    fn prepare_table(&self, writer: Writer, step: u64, first_step: u64) -> Result<Table> {
        let name = writer.table_name(step);
        if !writer.drops_at(step) {
            return self.db.table(&name);
        }
        let was_there = self.db.drop_table(&name)?;
        // The child before this one may have been killed between the drop and its count.
        assert!(was_there || step == first_step, "table {name} was not there to drop");
        Ok(steps_table(&self.db))
    }

    fn change(&self, writer: Writer, step: u64, tx: &Transaction, table: &Table) -> Result<()> {
        self.model.apply(writer, step, tx, table)?;
        tx.put(&steps_table(&self.db), [writer.index() as u8], (step + 1).to_be_bytes())
    }

    /// Makes the step's changes and a row that the model never has, and takes them back.
    fn roll_back(&self, writer: Writer, step: u64, table: &Table) -> Result<()> {
        let tx = self.db.begin()?;
        let stray = (u64::MAX - writer.index() as u64).to_be_bytes();
        match self.change(writer, step, &tx, table).and_then(|()| tx.put(table, stray, "rolled back")) {
            Ok(()) | Err(Error::Conflict { .. }) => tx.rollback(),
            Err(error) => Err(error),
        }
    }

    fn expect<T>(&self, call: &str, result: Result<T>) -> T {
        let config = self.run.config;
        match result {
            Ok(value) => value,
            Err(Error::NoSpares { .. }) if config.damage && config.is_smallest() => {
                std::process::exit(EXIT_NO_SPARES)
            }
            Err(error) => {
                let health = self.db.health();
                let mendb::Health { stored_bytes, free_bytes, log, .. } = health;
                panic!("{call} fails with {error:?}; {stored_bytes} bytes stored, {free_bytes} free, {log:?}")
            }
        }
    }

    pub(crate) fn committed(&self) -> Steps {
        self.committed.each_ref().map(|steps| steps.load(SeqCst))
    }

    /// For a view that was taken between `before` and now. Each writer may have one more step under way.
    pub(crate) fn bounds_since(&self, before: Steps) -> Bounds {
        Bounds { min: before, max: self.committed().map(|steps| steps + 1) }
    }

    /// One write, so that a kill cannot tear the line. It starts a new line, since the harness leaves its own
    /// open. It fails once the supervisor is gone, which ends this process too.
    pub(crate) fn report(&self, line: fmt::Arguments<'_>) {
        std::io::stdout().write_all(format!("\n{REPORT_PREFIX}{line}\n").as_bytes()).unwrap();
    }
}
