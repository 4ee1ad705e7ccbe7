//! The page recovery index, and the one routine that brings a page up to date.
//!
//! Invariant: at every moment each allocated page has a backup and an unbroken chain from it, unless its
//! entry says that it is unprotected or lost.

mod analysis;
mod directory;
mod fetch;
mod index;
mod index_load;
mod index_save;
mod rebuild;
mod repairs;
mod staging;
mod zone;

pub(crate) use analysis::Analysis;
pub(crate) use directory::Summary;
pub(crate) use fetch::{Fetch, Fetched, Loss, judge};
pub(crate) use index::{Index, Written};
pub(crate) use index_load::Sought;
pub(crate) use rebuild::{Job, Outcome, rebuild};
pub(crate) use repairs::{Blank, Mended, RepairCallback, Repairs};
