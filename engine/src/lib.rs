//! An embedded transactional key-value store that mends its own bad pages while it runs.
//!
//! ```
//! # let dir = tempfile::tempdir().unwrap();
//! # std::env::set_current_dir(dir.path()).unwrap();
//! let db = mendb::Db::open("app.mendb")?;              // creates a missing file; never formats a device
//! let users = db.table("users")?;
//!
//! db.write(|tx| {                                      // serializable, durable, retried on conflict
//!     tx.put(&users, "ada", "1815")?;
//!     tx.delete(&users, "bob")
//! })?;
//!
//! let snapshot = db.snapshot();
//! let born = snapshot.get(&users, "ada")?;             // a bad page only delays this
//! assert_eq!(born.as_deref(), Some(&b"1815"[..]));
//! for entry in snapshot.range(&users, "a".."b").rev() {
//!     let (key, value) = entry?;
//!     println!("{key:?} {value:?}");
//! }
//! println!("{} pages repaired", db.health().repairs.total);
//! # Ok::<(), mendb::Error>(())
//! ```
//!
//! Start at [`Db`], or at `docs/guide.md` in the repository. Every page that is read is verified, and one that fails is rebuilt from its earlier image and the
//! log, or from parity, as in Graefe and Kuno's "Definition, Detection, and Recovery of Single-Page Failures, a Fourth Class of
//! Database Failures". Section numbers in the source point there.
//!
//! | Feature | Adds |
//! |---|---|
//! | `listen`, on by default | `Options::listen`, so that the `mendb` command works on a store that is open |
//! | `serde` | `Json`, for the values of a [`TypedTable`] |

#![warn(missing_docs)]

// Each layer uses only those listed after it.
mod db;

mod media;

mod maintenance;

mod txn;

mod arena;
mod btree;
mod buffer;

mod parallel;
mod pool;
mod prefetch;

mod space;

mod recovery;

mod external;

mod log;

mod page;

mod stripe;

mod bytes;
mod codec;
mod counters;
mod error;
mod event;
mod fork;
#[cfg(test)]
mod frozen_bytes;
mod holder;
mod ids;
mod job;
mod layout;
mod lock;
mod lost;
mod options;
mod page_set;
mod report;
mod signal;
mod stalls;
mod sync;

#[cfg(feature = "testing")]
#[doc(hidden)]
pub use counters::{WorkDone, measure_work};
#[cfg(feature = "listen")]
#[doc(hidden)]
pub use db::socket::client;
#[cfg(feature = "testing")]
#[doc(hidden)]
pub use db::testing;
#[cfg(feature = "serde")]
pub use db::typed::Json;
pub use db::typed::{self, TypedTable};
pub use db::{
    ArchiveHealth, Cursor, Db, Durability, Health, IoMode, IoStats, KeyRange, LogHealth, OldestSnapshot,
    PairHealth, Range, Repairs, Restore, Savepoint, Snapshot, Table, Transaction, ValueRef, fault, inspect,
};
pub use error::{Error, Result};
pub use event::{Cause, RepairEvent, Source, Structure};
pub use layout::{Compression, Redundancy};
pub use lost::LostRange;
pub use options::{Backend, Options};
pub use report::{
    BackupReport, CheckReport, CompactReport, Problem, ProblemKind, Progress, RestoreReport, SalvageReport,
    ScrubReport, Task,
};
pub use stalls::Stalls;

#[cfg(doctest)]
#[doc = include_str!("../../docs/guide.md")]
struct Guide;

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct Readme;

/// The longest key, in bytes.
pub const MAX_KEY_LEN: usize = 512;
/// The longest value, in bytes: 256 MiB.
pub const MAX_VALUE_LEN: usize = 256 << 20;
/// The longest table name, in bytes.
pub const MAX_TABLE_NAME_LEN: usize = 255;

#[inline]
fn check_key(key: &[u8]) -> Result<()> {
    if key.len() > MAX_KEY_LEN { Err(Error::KeyTooLong { len: key.len(), max: MAX_KEY_LEN }) } else { Ok(()) }
}

#[inline]
fn check_value(value: &[u8]) -> Result<()> {
    if value.len() > MAX_VALUE_LEN {
        Err(Error::ValueTooLong { len: value.len(), max: MAX_VALUE_LEN })
    } else {
        Ok(())
    }
}
