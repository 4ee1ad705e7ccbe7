//! How a store is made and opened.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::event::RepairEvent;
use crate::job::Job;
use crate::layout::{Compression, Redundancy};
use crate::report::{Progress, Task};
use crate::{Error, Result};

/// How the device is driven.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backend {
    /// io_uring. Where the kernel refuses it, [`Backend::Sync`] is used, and [`Health::io`](crate::Health::io)
    /// and a warning say why.
    #[default]
    Uring,
    /// `pread` and `pwrite`.
    Sync,
}

pub(crate) type RepairCallback = Arc<dyn Fn(&RepairEvent) + Send + Sync>;

/// What an open does with the store's archive.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum ArchiveSetting {
    Keep,
    Off,
    At(PathBuf),
}

/// Settings for [`open`](Self::open) and [`format`](Self::format).
///
/// ```
/// # let dir = tempfile::tempdir().unwrap();
/// # let path = dir.path().join("app.mendb");
/// let db = mendb::Options::new()
///     .cache_size(64 << 20)
///     .on_repair(|event| eprintln!("repaired {} in {:?}", event.structure, event.stall))
///     .open(path)?;
/// # Ok::<(), mendb::Error>(())
/// ```
#[derive(Clone)]
pub struct Options {
    pub(crate) cache_size: u64,
    pub(crate) backend: Backend,
    pub(crate) read_only: bool,
    pub(crate) create: bool,
    pub(crate) size: Option<u64>,
    pub(crate) page_size: usize,
    pub(crate) log_size: Option<u64>,
    pub(crate) redundancy: Option<Redundancy>,
    pub(crate) compression: Option<Compression>,
    pub(crate) force: bool,
    pub(crate) backup_limit: u32,
    pub(crate) scrub_rate: u64,
    pub(crate) conflict_timeout: Duration,
    pub(crate) on_repair: Option<RepairCallback>,
    pub(crate) on_progress: Option<Arc<dyn Fn(Progress) + Send + Sync>>,
    pub(crate) cancel_flag: Option<Arc<AtomicBool>>,
    #[cfg(feature = "listen")]
    pub(crate) listen: bool,
    pub(crate) second: Option<PathBuf>,
    pub(crate) archive: ArchiveSetting,
    /// Bytes of durable log that stay in memory.
    pub(crate) recent_log: u64,
    pub(crate) background: bool,
    /// Fixes the store's id, and keeps clocks out of what is written.
    pub(crate) seed: Option<u64>,
    /// The zones of each stripe, whatever the store's size.
    pub(crate) stripe_zones: Option<usize>,
    /// Has a small store do what is otherwise worth it only in a large one.
    pub(crate) small_thresholds: bool,
    /// Lets a test act in the middle of a long operation.
    pub(crate) between_steps: Option<Arc<dyn Fn() + Send + Sync>>,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            cache_size: 256 << 20,
            backend: Backend::default(),
            read_only: false,
            create: true,
            size: None,
            page_size: 4096,
            log_size: None,
            redundancy: None,
            compression: None,
            force: false,
            backup_limit: 16,
            scrub_rate: 4 << 20,
            conflict_timeout: Duration::from_secs(30),
            on_repair: None,
            on_progress: None,
            cancel_flag: None,
            #[cfg(feature = "listen")]
            listen: false,
            second: None,
            archive: ArchiveSetting::Keep,
            recent_log: 8 << 20,
            background: true,
            seed: None,
            stripe_zones: None,
            small_thresholds: false,
            between_steps: None,
        }
    }
}

impl Options {
    /// The defaults.
    pub fn new() -> Options {
        Options::default()
    }

    /// Bytes of memory for pages: 256 MiB by default, and 32 pages at least. It is used only as it fills.
    pub fn cache_size(self, bytes: u64) -> Options {
        Options { cache_size: bytes, ..self }
    }

    /// How the device is driven.
    pub fn backend(self, backend: Backend) -> Options {
        Options { backend, ..self }
    }

    /// Writes nothing at all: failed pages are rebuilt in memory. Several readers may share a file.
    pub fn read_only(self, read_only: bool) -> Options {
        Options { read_only, ..self }
    }

    /// Whether [`open`](Self::open) makes a store of a missing or empty file. It does by default.
    pub fn create(self, create: bool) -> Options {
        Options { create, ..self }
    }

    /// For a new store: a fixed size in bytes, 64 MiB at least. Without it a file grows, and a device is used
    /// whole. From 512 MiB on, a store holds rows of about two thirds of its size, before compression.
    pub fn size(self, bytes: u64) -> Options {
        Options { size: Some(bytes), ..self }
    }

    /// For a new store: a power of two from 4 KiB, the default, to 64 KiB.
    pub fn page_size(self, bytes: usize) -> Options {
        Options { page_size: bytes, ..self }
    }

    /// For a new store: what guards its pages. [Parity](Redundancy::Parity) is the default on one device, and a pair
    /// is always a [mirror](Redundancy::Mirror). A mirror takes 1.8 times the space, and loses less only where more
    /// than one block in 200 is bad.
    pub fn redundancy(self, redundancy: Redundancy) -> Options {
        Options { redundancy: Some(redundancy), ..self }
    }

    /// For a new store: whether pages are compressed on the device. They are by default.
    pub fn compression(self, compression: Compression) -> Options {
        Options { compression: Some(compression), ..self }
    }

    /// For a new store: the target size of each of the log's two copies, from 4 MiB to 8 GiB. The log may grow
    /// to four times that for a large transaction or an old snapshot. By default it scales with the store.
    pub fn log_size(self, bytes: u64) -> Options {
        Options { log_size: Some(bytes), ..self }
    }

    /// For a new store: a second file or device, which gets a copy of everything, so that either
    /// may fail whole. The store remembers both paths; give this again only after one has changed.
    pub fn second(self, path: impl Into<PathBuf>) -> Options {
        Options { second: Some(path.into()), ..self }
    }

    /// Copies the log to the folder `dir`, which is made if it is missing, before the log is reclaimed. With a
    /// [backup](crate::Db::backup), that restores any later moment. The store remembers it.
    pub fn archive(self, dir: impl Into<PathBuf>) -> Options {
        Options { archive: ArchiveSetting::At(dir.into()), ..self }
    }

    /// Has the store forget its archive.
    pub fn no_archive(self) -> Options {
        Options { archive: ArchiveSetting::Off, ..self }
    }

    /// Lets [`format`](Self::format), [`restore`](Self::restore), [`replace`](Self::replace),
    /// [`salvage`](Self::salvage) and [`Db::backup`](crate::Db::backup) destroy what their target holds. A target
    /// that is mounted or in use is refused all the same.
    pub fn force(self, force: bool) -> Options {
        Options { force, ..self }
    }

    /// The most log records that a repair applies to a page's earlier image, before it prefers to decode the page
    /// from parity; 16 by default.
    pub fn backup_limit(self, updates: u32) -> Options {
        Options { backup_limit: updates, ..self }
    }

    /// Bytes a second for the background scrub, which makes one pass a day; 4 MiB by default. Zero turns it
    /// off, and with it the look around each fresh fault.
    pub fn scrub_rate(self, bytes_per_second: u64) -> Options {
        Options { scrub_rate: bytes_per_second, ..self }
    }

    /// How long one call of [`Db::write`](crate::Db::write) goes on waiting and trying again, before it returns
    /// the conflict; 30 seconds by default.
    pub fn conflict_timeout(self, timeout: Duration) -> Options {
        Options { conflict_timeout: timeout, ..self }
    }

    /// Called after each repair, on the thread that made it. It must not call into the store.
    pub fn on_repair(self, callback: impl Fn(&RepairEvent) + Send + Sync + 'static) -> Options {
        Options { on_repair: Some(Arc::new(callback)), ..self }
    }

    /// Called as each long operation goes on, on any thread. It must not call into the store.
    pub fn on_progress(self, callback: impl Fn(Progress) + Send + Sync + 'static) -> Options {
        Options { on_progress: Some(Arc::new(callback)), ..self }
    }

    /// While `flag` is set, each check, scrub, compaction, backup, restore and salvage ends at its next step, with
    /// [`Error::Cancelled`]. The store stays whole, and transactions go on. Clear the flag to run them again.
    pub fn cancel_flag(self, flag: Arc<AtomicBool>) -> Options {
        Options { cancel_flag: Some(flag), ..self }
    }

    /// Lets the `mendb` command work on the store while this process has it open: `status`, `get`, `scan`, `dump`,
    /// `tables`, `check`, `scrub`, `backup` and `compact`. Off by default; it needs the default feature `listen`.
    ///
    /// They come through a Unix socket, `STORE.sock` beside the file, or in `/run/mendb` for a device. Only this
    /// process's user and root get in. The open fails if the socket cannot be made. Closing the store ends the
    /// commands that are under way, and removes it.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # std::env::set_current_dir(dir.path()).unwrap();
    /// let db = mendb::Options::new().listen(true).open("app.mendb")?;
    /// assert!(std::path::Path::new("app.mendb.sock").exists()); // `mendb status app.mendb` now works
    /// # Ok::<(), mendb::Error>(())
    /// ```
    #[cfg(feature = "listen")]
    pub fn listen(self, listen: bool) -> Options {
        Options { listen, ..self }
    }

    /// The threads that share a long write to the stripes.
    pub(crate) fn write_threads(&self) -> usize {
        if self.background { 2 } else { 1 }
    }

    pub(crate) fn check_cancelled(&self) -> Result<()> {
        if let Some(hook) = &self.between_steps {
            hook();
        }
        let is_set = self.cancel_flag.as_ref().is_some_and(|flag| flag.load(Ordering::Relaxed));
        if is_set || Job::current().is_some_and(|job| job.is_cancelled()) {
            Err(Error::Cancelled)
        } else {
            Ok(())
        }
    }

    pub(crate) fn report(&self, task: Task, done: u64, total: u64) {
        let progress = Progress { task, done, total: total.max(done) };
        if let Some(job) = Job::current() {
            job.report(progress);
        }
        if let Some(callback) = &self.on_progress {
            callback(progress);
        }
    }

    /// Between two steps of a long operation.
    pub(crate) fn progress(&self, task: Task, done: u64, total: u64) -> Result<()> {
        self.report(task, done, total);
        self.check_cancelled()
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("cache_size", &self.cache_size)
            .field("backend", &self.backend)
            .field("read_only", &self.read_only)
            .field("size", &self.size)
            .field("page_size", &self.page_size)
            .field("log_size", &self.log_size)
            .field("backup_limit", &self.backup_limit)
            .field("scrub_rate", &self.scrub_rate)
            .finish_non_exhaustive()
    }
}
