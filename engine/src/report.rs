//! What a check and a scrub tell.

use crate::event::{Cause, Structure, named};
use crate::lost::LostRange;

/// How far a long operation has got, in pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Pages dealt with.
    pub done: u64,
    /// Pages in all, which may change on the way.
    pub total: u64,
}

/// The result of [`Db::check`](crate::Db::check).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CheckReport {
    /// Allocated pages that were verified, each with its backup and chain.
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
    /// Allocated pages that were verified, each with its backup and chain.
    pub pages: u64,
    /// Repairs of any structure while it ran.
    pub repaired: u64,
    /// Pages that nothing pointed to, and that are now free.
    pub freed_pages: u64,
    /// Keys that cannot be recovered.
    pub lost: Vec<LostRange>,
}
