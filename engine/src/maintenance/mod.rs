//! An open store, and the jobs that keep it in order. Each job is a type of its own, which holds what it needs and
//! works in steps that a thread or a test drives. The [`scheduler`] says when each runs, and [`lock`](crate::lock)
//! in which order they may wait for each other.
//!
//! Invariant: the label is the root of all durable state. Nothing that it names is overwritten or given back until a
//! newer label is safe in two places.

mod admission;
mod archive;
mod check;
mod checkpoint;
mod cleaner;
mod cleanup;
mod close;
mod compact;
mod dictionary;
mod format;
mod label;
mod log_size;
mod log_space;
mod mend;
mod open;
mod pacer;
mod refill;
mod room;
mod root;
mod scheduler;
mod scrub;
mod sweep;
mod trim;
mod upgrade;
mod victim;

use std::sync::Arc;

use mendb_blockdev::Volume;

use self::admission::Admission;
use self::archive::Archiver;
use self::check::Checker;
use self::checkpoint::Checkpointer;
pub(crate) use self::checkpoint::Reclaim;
use self::cleaner::Cleaner;
use self::cleanup::Cleanup;
use self::compact::Compactor;
pub(crate) use self::format::{NewVolume, Target, Targets, lasting};
use self::label::Label;
pub(crate) use self::log_size::MIN_LOG;
use self::log_space::LogSpace;
use self::refill::Refill;
pub(crate) use self::root::Root;
pub(crate) use self::scheduler::Workers;
#[cfg(feature = "testing")]
pub(crate) use self::scheduler::{maintain, run_short_jobs};
use self::scrub::Scrubber;
use self::sweep::Sweep;
use self::trim::Trim;
use self::upgrade::Upgrade;
use crate::log::Log;
use crate::options::Options;
use crate::pool::Pool;
use crate::recovery::Index;
use crate::space::Stripes;
use crate::txn::Txns;

/// The layers of an open store, and its jobs.
pub(crate) struct Store {
    pub options: Arc<Options>,
    pub volume: Arc<Volume>,
    pub log: Arc<Log>,
    pub index: Arc<Index>,
    pub stripes: Arc<Stripes>,
    pub pool: Arc<Pool>,
    pub txns: Arc<Txns>,

    pub label: Arc<Label>,
    pub log_space: Arc<LogSpace>,
    pub archiver: Arc<Archiver>,
    pub cleaner: Arc<Cleaner>,
    pub checkpointer: Arc<Checkpointer>,
    pub upgrade: Arc<Upgrade>,
    pub cleanup: Arc<Cleanup>,
    pub admission: Arc<Admission>,
    pub sweep: Arc<Sweep>,
    pub refill: Arc<Refill>,
    pub trim: Arc<Trim>,
    pub scrubber: Scrubber,
    pub checker: Checker,
    pub compactor: Compactor,
}
