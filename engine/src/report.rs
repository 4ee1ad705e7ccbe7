//! What long operations tell.

use std::time::SystemTime;

use crate::event::{Cause, Structure, named};
use crate::lost::LostRange;

/// How far a long operation has got. See [`Options::on_progress`](crate::Options::on_progress).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The operation.
    pub task: Task,
    /// Steps done, which are pages for most.
    pub done: u64,
    /// Steps in all, which may change on the way.
    pub total: u64,
}

named! {
    /// The long operations.
    Task {
        /// [`Db::check`](crate::Db::check).
        Check = "check",
        /// [`Db::scrub`](crate::Db::scrub).
        Scrub = "scrub",
        /// [`Db::backup`](crate::Db::backup).
        Backup = "backup",
        /// [`Options::restore`](crate::Options::restore), while it writes pages.
        Restore = "restore",
        /// The same, while it applies the log; the steps are bytes.
        Replay = "replay",
        /// Filling a new device after [`Options::replace`](crate::Options::replace); the steps are stripes.
        Rebuild = "rebuild",
        /// [`Options::salvage`](crate::Options::salvage).
        Copy = "copy",
        /// [`Db::compact`](crate::Db::compact).
        Compact = "compact",
    }
}

/// The result of [`Db::check`](crate::Db::check).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CheckReport {
    /// Allocated pages that were verified, with the parity that guards them.
    pub pages: u64,
    /// The first 10,000 problems, in device order.
    pub problems: Vec<Problem>,
    /// All problems, listed or not.
    pub problem_count: u64,
    /// Keys that cannot be recovered. Where there are none, a scrub mends every problem.
    pub lost: Vec<LostRange>,
}

impl CheckReport {
    /// Whether nothing at all is wrong.
    pub fn is_clean(&self) -> bool {
        self.problem_count == 0 && self.lost.is_empty()
    }
}

/// One thing that a check found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Problem {
    /// What kind of thing it is in.
    pub structure: Structure,
    /// The page, where it is a page or its backup.
    pub page: Option<u64>,
    /// The byte offset on the device.
    pub offset: u64,
    /// Whether that is the second device of a pair.
    pub on_second: bool,
    /// What it means.
    pub kind: ProblemKind,
    /// How it showed, where something failed a test.
    pub cause: Option<Cause>,
}

named! {
    /// What a [`Problem`] means.
    ProblemKind {
        /// It is bad, and can be mended from another source.
        Damaged = "damaged",
        /// The data is whole, and could not be rebuilt if it failed.
        Unprotected = "unprotected",
        /// The page cannot be rebuilt.
        Lost = "lost",
        /// The page is allocated, and nothing points to it.
        Leaked = "leaked",
        /// The page is not what a pointer to it expects.
        Inconsistent = "inconsistent",
    }
}

/// The result of [`Db::scrub`](crate::Db::scrub).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ScrubReport {
    /// Allocated pages that were verified, with the parity that guards them.
    pub pages: u64,
    /// Repairs of any structure while it ran.
    pub repaired: u64,
    /// Pages that nothing pointed to, and that are now free.
    pub freed_pages: u64,
    /// Keys that cannot be recovered.
    pub lost: Vec<LostRange>,
}

/// The result of [`Db::backup`](crate::Db::backup).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BackupReport {
    /// Pages in the file.
    pub pages: u64,
    /// The file's size.
    pub bytes: u64,
    /// The point in the log that the backup alone restores to.
    pub lsn: u64,
    /// The time of that point. With the archive, the backup restores this moment and every later one.
    pub time: SystemTime,
    /// Keys that were lost already, and so are lost in the backup.
    pub lost: Vec<LostRange>,
}

/// The result of [`Options::restore`](crate::Options::restore).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RestoreReport {
    /// The new store has the commits below this point in the old one's log.
    pub lsn: u64,
    /// When the last of those commits was made, or the backup if none came after it. Format 1 noted no times.
    pub time: Option<SystemTime>,
    /// Keys that were lost in the old store too.
    pub lost: Vec<LostRange>,
}

/// The result of [`Options::salvage`](crate::Options::salvage).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SalvageReport {
    /// Rows in the new store.
    pub rows: u64,
    /// Its tables. One whose name was lost is called `lost+found-N`.
    pub tables: Vec<String>,
    /// Exactly the keys that could not be read. The new store has no row in these ranges.
    pub missing: Vec<LostRange>,
    /// Where both copies of the log were damaged, if they were. Later commits are missing as well.
    pub log_cut_at: Option<u64>,
}

/// The result of [`Db::compact`](crate::Db::compact).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct CompactReport {
    /// Pages that were written anew, in key order.
    pub moves: u64,
    /// The store's size before, in bytes.
    pub size_before: u64,
    /// And after.
    pub size_after: u64,
}
