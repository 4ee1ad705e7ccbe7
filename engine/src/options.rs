//! How a store is made and opened.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::event::RepairEvent;
use crate::recovery::RepairCallback;
use crate::report::{Progress, Task};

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
    pub(crate) force: bool,
    pub(crate) backup_limit: u32,
    pub(crate) scrub_rate: u64,
    pub(crate) conflict_timeout: Duration,
    pub(crate) on_repair: Option<RepairCallback>,
    pub(crate) on_progress: Option<Arc<dyn Fn(Progress) + Send + Sync>>,
    pub(crate) second: Option<PathBuf>,
    /// `None` leaves it as the store has it.
    pub(crate) archive: Option<Option<PathBuf>>,
    /// Bytes of durable log that stay in memory.
    pub(crate) recent_log: u64,
    pub(crate) background: bool,
    /// Fixes the store's id, and keeps clocks out of what is written.
    pub(crate) seed: Option<u64>,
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
            force: false,
            backup_limit: 16,
            scrub_rate: 4 << 20,
            conflict_timeout: Duration::from_secs(30),
            on_repair: None,
            on_progress: None,
            second: None,
            archive: None,
            recent_log: 8 << 20,
            background: true,
            seed: None,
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
    /// whole. Everything is kept twice, so a store holds a little under half its size.
    pub fn size(self, bytes: u64) -> Options {
        Options { size: Some(bytes), ..self }
    }

    /// For a new store: a power of two from 4 KiB, the default, to 64 KiB.
    pub fn page_size(self, bytes: usize) -> Options {
        Options { page_size: bytes, ..self }
    }

    /// For a new store: the target size of each of the log's two copies, from 4 MiB to 8 GiB. The log may grow
    /// to four times that for a large transaction or an old snapshot. By default it scales with the store.
    pub fn log_size(self, bytes: u64) -> Options {
        Options { log_size: Some(bytes), ..self }
    }

    /// For a new store: a second file or device, which gets the backups and one copy of the log, so that either
    /// may fail whole. The store remembers both paths; give this again only after one has changed.
    pub fn second(self, path: impl Into<PathBuf>) -> Options {
        Options { second: Some(path.into()), ..self }
    }

    /// Copies the log to the folder `dir`, which is made if it is missing, before the log is reclaimed. With a
    /// [backup](crate::Db::backup), that restores any later moment. The store remembers it.
    pub fn archive(self, dir: impl Into<PathBuf>) -> Options {
        Options { archive: Some(Some(dir.into())), ..self }
    }

    /// Has the store forget its archive.
    pub fn no_archive(self) -> Options {
        Options { archive: Some(None), ..self }
    }

    /// Lets [`format`](Self::format), [`restore`](Self::restore), [`replace`](Self::replace),
    /// [`salvage`](Self::salvage) and [`Db::backup`](crate::Db::backup) destroy what their target holds. A target
    /// that is mounted or in use is refused all the same.
    pub fn force(self, force: bool) -> Options {
        Options { force, ..self }
    }

    /// The updates to a page after which its next write also takes a new backup; 16 by default. More means
    /// fewer writes and slower repairs.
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

    pub(crate) fn progress(&self, task: Task, done: u64, total: u64) {
        self.on_progress
            .iter()
            .for_each(|callback| callback(Progress { task, done, total: total.max(done) }));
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
