//! fjall, with its journal synced by each commit.

use std::path::Path;

use anyhow::Result;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode, Readable};

use super::{Engine, right};
use crate::data::{Key, Row};

struct Fjall(Keyspace, Database);

pub(super) fn open(dir: &Path, cache: u64) -> Result<Box<dyn Engine>> {
    let db = Database::builder(dir).cache_size(cache).open()?;
    Ok(Box::new(Fjall(db.keyspace("main", KeyspaceCreateOptions::default)?, db)))
}

impl Engine for Fjall {
    fn commit(&self, rows: &[Row]) -> Result<()> {
        let mut batch = self.1.batch().durability(Some(PersistMode::SyncData));
        rows.iter().for_each(|(key, value)| batch.insert(&self.0, &key[..], &value[..]));
        Ok(batch.commit()?)
    }

    fn get(&self, keys: &[Key]) -> Result<u64> {
        let snapshot = self.1.snapshot();
        keys.iter().map(|key| Ok(right(key, snapshot.get(&self.0, key)?.as_deref()))).sum()
    }

    fn scan(&self, from: &Key, limit: usize) -> Result<u64> {
        self.0
            .range(&from[..]..)
            .take(limit)
            .map(|row| Ok(row.into_inner().map(|(key, value)| right(&key, Some(&value)))?))
            .sum()
    }
}
