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
use crate::data::{Key, Row, belongs};

/// The reading methods give the number of rows whose value belongs to their key.
pub(super) trait Engine: Sync {
    /// One transaction, durable on return.
    fn commit(&self, rows: &[Row]) -> Result<()>;
    /// Under one snapshot.
    fn get(&self, keys: &[Key]) -> Result<u64>;
    fn scan(&self, from: &Key, limit: usize) -> Result<u64>;
}

/// From a folder and the bytes of cache.
pub(super) type Open = fn(&Path, u64) -> Result<Box<dyn Engine>>;

pub(super) const ALL: &[(&str, Open)] = &[
    ("mendb", |dir, cache| Ok(Box::new(Mendb::open(dir, cache)?))),
    #[cfg(feature = "lmdb")]
    ("lmdb", lmdb::open),
    #[cfg(feature = "redb")]
    ("redb", redb::open),
    #[cfg(feature = "fjall")]
    ("fjall", fjall::open),
    #[cfg(feature = "sqlite")]
    ("sqlite", sqlite::open),
    #[cfg(feature = "rocksdb")]
    ("rocksdb", rocksdb::open),
];

#[inline]
fn right(key: &[u8], value: Option<&[u8]>) -> u64 {
    value.is_some_and(|value| belongs(key, value)).into()
}
