//! What runs in the background, and in which order.
//!
//! Two threads each go through a list of jobs, round after round. In a round every job that has something to do takes
//! one bounded step, the most urgent first. So no job starves another, and none waits longer than one round.
//!
//! - [`SHORT_JOBS`] are writes that a reader or a commit may soon wait for.
//! - [`LONG_JOBS`] are all the others.
//!
//! Two more only [read ahead](crate::pool::Pool::read_ahead) for scans and batches.
//!
//! Writers do not depend on these threads. One who lacks room does the step that it needs itself:
//! [`admission`](super::admission) says when.
//!
//! An error holds up only the job that met it, which is tried again a second later. A panic stops all writes with
//! [`Error::Panicked`]; the locks that the job held are released, so no one hangs, and reads go on.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::Store;
use super::victim::Goal;
use crate::external::MAX_PIECE;
use crate::ids::Lsn;
use crate::log::Claim;
use crate::log::Wait;
use crate::pool::Which;
use crate::signal::Signal;
use crate::{Error, Result};

/// The longest that a relaxed commit or a bad block waits for its write.
const TICK: Duration = Duration::from_millis(50);
const AFTER_ERROR: Duration = Duration::from_secs(1);
/// Unflushed log that is flushed without waiting for the tick.
const FLUSH_BEHIND: u64 = 2 << 20;
/// Records that one step of undo takes back.
const UNDO_STEP: usize = 1024;

/// One waits for the device while the other verifies.
const READ_THREADS: usize = 2;

struct Job {
    name: &'static str,
    /// True if there may be more to do at once.
    step: fn(&Store) -> Result<bool>,
}

const SHORT_JOBS: &[Job] = &[
    Job { name: "writing the log", step: write_log },
    Job {
        name: "growing the log",
        step: |store| store.log_space.grow_ahead(store.txns.small_commits()).map(|()| false),
    },
    Job { name: "mending", step: mend },
    Job { name: "write-back", step: write_back },
];

const LONG_JOBS: &[Job] = &[
    Job { name: "the checkpoint", step: |store| store.checkpointer.run_if_due() },
    Job { name: "the cleaner", step: clean },
    Job { name: "undo", step: undo },
    Job { name: "clean-up", step: |store| store.cleanup.step(super::cleanup::STEP) },
    Job { name: "archiving", step: |store| store.archiver.run(MAX_PIECE).map(|()| false) },
    Job { name: "filling the new device", step: |store| store.refill.step() },
    Job { name: "the scrub", step: |store| store.scrubber.step() },
    Job { name: "giving space back", step: |store| store.trim.step() },
];

fn write_log(store: &Store) -> Result<bool> {
    // For relaxed commits, and to bound the log in memory. Between those, a flush would only be in the way.
    let unflushed = store.log.end().since(store.log.durable());
    if !store.options.background || unflushed > FLUSH_BEHIND || store.log.since_flush() >= TICK / 2 {
        store.log.flush()?;
    }
    store.log.write_ahead(super::admission::SEND_AHEAD, Wait::IfNeeded).map(|_| false)
}

/// Puts right on the device what readers have had repaired.
fn mend(store: &Store) -> Result<bool> {
    store.log_space.mend_suspects()?;
    // The cleaner and the scrub may hold the stripes for long, and they do this too.
    if store.index.repairs.next_queued().is_some()
        && let Some(held) = store.cleaner.try_hold()
    {
        held.mend_queued()?;
    }
    let pages = store.pool.take_rewrite_queue();
    for pages in pages.chunks(store.pool.write_batch_len()) {
        // Those that find no room stay dirty, and the next checkpoint has the cleaner make some.
        let _written = store.pool.write_pages(pages, Which::Changed)?;
    }
    Ok(false)
}

fn write_back(store: &Store) -> Result<bool> {
    store.pool.populate_ahead();
    Ok(store.pool.clean_ahead(store.pool.write_batch_len()))
}

/// A stripe that would not survive a window, else one that is worth it, else a zone of format 1.
fn clean(store: &Store) -> Result<bool> {
    store.upgrade.run()?;
    let cleaner = &store.cleaner;
    let step = || {
        Ok(cleaner.clean_unsound()?
            || cleaner.clean(Goal::Worthwhile, Claim::Ordinary)?
            || cleaner.clean(Goal::OldZone(Lsn::MAX), Claim::Ordinary)?)
    };
    match step() {
        Err(Error::LogFull) => store.checkpointer.find_log_room_for_images().map(|()| true),
        cleaned => cleaned,
    }
}

fn undo(store: &Store) -> Result<bool> {
    let Some(loser) = store.txns.losers().first().copied() else { return Ok(false) };
    store.txns.undo_some(loser, UNDO_STEP).map(|()| true)
}

/// One round of `jobs`, less those that `skip` names by their place. `failed` is told of each error.
fn round(
    store: &Store,
    jobs: &[Job],
    skip: impl Fn(usize) -> bool,
    mut failed: impl FnMut(usize, Error),
) -> bool {
    let mut has_more = false;
    // A store of format 1 stays as it is until a user writes.
    for (i, job) in jobs.iter().enumerate().filter(|(i, _)| !skip(*i) && store.log.takes_records()) {
        match (job.step)(store) {
            Ok(more) => has_more |= more,
            Err(error) => failed(i, error),
        }
    }
    has_more
}

/// One round, for a caller without threads. Gives the first error, unless another job has more to do.
#[cfg(feature = "testing")]
fn round_for_caller(store: &Store, jobs: &[Job]) -> Result<bool> {
    store.log.writable()?;
    let mut first_error = None;
    let has_more = round(store, jobs, |_| false, |_, error| first_error = first_error.take().or(Some(error)));
    store.log.writable()?;
    match first_error {
        Some(error) if !has_more => Err(error),
        _ => Ok(has_more),
    }
}

#[cfg(feature = "testing")]
pub(crate) fn run_short_jobs(store: &Store) -> Result<bool> {
    round_for_caller(store, SHORT_JOBS)
}

#[cfg(feature = "testing")]
pub(crate) fn maintain(store: &Store) -> Result<bool> {
    round_for_caller(store, LONG_JOBS)
}

/// The threads. Dropping this stops them.
pub(crate) struct Workers {
    store: Arc<Store>,
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    pub(crate) fn start(store: &Arc<Store>) -> Result<Workers> {
        let mut workers = Workers { store: store.clone(), stop: Arc::default(), threads: Vec::new() };
        if store.log.writable().is_ok() {
            workers.spawn("mendb-write", |store, stop| work(store, SHORT_JOBS, &store.pool.work, stop))?;
            workers.spawn("mendb-maintain", |store, stop| {
                work(store, LONG_JOBS, &store.checkpointer.due, stop)
            })?;
        }
        for _ in 0..READ_THREADS {
            workers.spawn("mendb-read", |store, _| store.pool.serve_read_requests())?;
        }
        Ok(workers)
    }

    fn spawn(&mut self, name: &'static str, body: fn(&Store, &AtomicBool)) -> Result<()> {
        let (store, stop) = (self.store.clone(), self.stop.clone());
        let run = move || {
            if let Err(panic) = std::panic::catch_unwind(AssertUnwindSafe(|| body(&store, &stop))) {
                let message = panic.downcast_ref::<&str>().map(|text| text.to_string());
                let message = message.or_else(|| panic.downcast_ref::<String>().cloned()).unwrap_or_default();
                store.log.halt(&Error::Panicked { message });
            }
        };
        let thread = std::thread::Builder::new().name(name.into()).spawn(run);
        self.threads.push(thread.map_err(|error| Error::io("start a thread", error))?);
        Ok(())
    }
}

fn work(store: &Store, jobs: &[Job], signal: &Signal, stop: &AtomicBool) {
    // For each job: when it last failed, and how, so that the same error is not logged every second.
    let mut failures: Vec<Option<(Instant, String)>> = vec![None; jobs.len()];
    let mut pause = TICK;
    loop {
        signal.wait(pause);
        if stop.load(Ordering::Acquire) || store.log.writable().is_err() {
            return;
        }
        let resting: Vec<bool> = failures
            .iter()
            .map(|failure| failure.as_ref().is_some_and(|(at, _)| at.elapsed() < AFTER_ERROR))
            .collect();
        let skip = |i: usize| resting[i] || stop.load(Ordering::Acquire);
        let has_more = round(store, jobs, skip, |i, error| {
            let message = error.to_string();
            if failures[i].as_ref().is_none_or(|(_, last)| *last != message) {
                tracing::warn!("{} is held up: {message}", jobs[i].name);
            }
            failures[i] = Some((Instant::now(), message));
        });
        pause = if has_more { Duration::ZERO } else { TICK };
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Release);
        self.store.pool.stop_reading_ahead();
        self.store.pool.work.raise();
        self.store.checkpointer.due.raise();
        // The threads catch their own panics.
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
