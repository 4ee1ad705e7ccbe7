//! The stores, each set up as its own documentation advises, with durable commits and the same cache.

#[cfg(feature = "fjall")]
mod fjall;
#[cfg(feature = "lmdb")]
mod lmdb;
mod mendb;
#[cfg(feature = "redb")]
mod redb;
#[cfg(feature = "rocksdb")]
mod rocksdb;
#[cfg(feature = "sqlite")]
mod sqlite;

use std::path::Path;

use anyhow::Result;

pub(super) use self::mendb::Mendb;
use crate::BadInput;
use crate::data::{Key, Row, belongs};

/// The reading methods give the number of rows whose value belongs to their key. Dropping it closes the store.
pub(super) trait Engine: Sync {
    /// One transaction, durable on return.
    fn commit(&self, rows: &[Row]) -> Result<()>;
    /// Moves what commits have left in a log or in memory to its lasting place.
    fn write_back(&self) -> Result<()>;
    /// Under one snapshot.
    fn get(&self, keys: &[Key]) -> Result<u64>;
    fn scan(&self, from: &Key, limit: usize) -> Result<u64>;
}

#[derive(Clone, Copy)]
pub(super) struct Kind {
    pub name: &'static str,
    /// Opens or makes the store in a folder, with that many bytes of cache.
    pub open: fn(&Path, u64) -> Result<Box<dyn Engine>>,
    /// If not, a store that is opened again is in the very state that its load left.
    pub works_in_background: bool,
}

const ALL: &[Kind] = &[
    Kind {
        name: "mendb",
        open: |dir, cache| Ok(Box::new(Mendb::open(dir, cache)?)),
        works_in_background: true,
    },
    #[cfg(feature = "lmdb")]
    Kind { name: "lmdb", open: lmdb::open, works_in_background: false },
    #[cfg(feature = "redb")]
    Kind { name: "redb", open: redb::open, works_in_background: false },
    #[cfg(feature = "fjall")]
    Kind { name: "fjall", open: fjall::open, works_in_background: true },
    #[cfg(feature = "sqlite")]
    Kind { name: "sqlite", open: sqlite::open, works_in_background: false },
    #[cfg(feature = "rocksdb")]
    Kind { name: "rocksdb", open: rocksdb::open, works_in_background: true },
];

/// The engines of these names, or without any all that were built.
pub(super) fn choose(names: &[String]) -> Result<Vec<Kind>, BadInput> {
    if names.is_empty() {
        return Ok(ALL.into());
    }
    let find = |name: &String| {
        ALL.iter().copied().find(|kind| kind.name == name).ok_or_else(|| {
            BadInput(format!("there is no engine {name:?} in this build; the peers need `--features peers`"))
        })
    };
    names.iter().map(find).collect()
}

/// 1 if `value` is there and belongs to `key`, and else 0.
#[inline]
pub(super) fn right(key: &[u8], value: Option<&[u8]>) -> u64 {
    value.is_some_and(|value| belongs(key, value)).into()
}
