//! fjall, with its journal synced by each commit.

use std::path::Path;

use anyhow::Result;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode, Readable};

use super::{Engine, right};
use crate::data::{Key, Row};

struct Fjall {
    rows: Keyspace,
    db: Database,
}

pub(super) fn open(dir: &Path, cache: u64) -> Result<Box<dyn Engine>> {
    let db = Database::builder(dir).cache_size(cache).open()?;
    Ok(Box::new(Fjall { rows: db.keyspace("main", KeyspaceCreateOptions::default)?, db }))
}

impl Engine for Fjall {
    fn commit(&self, rows: &[Row]) -> Result<()> {
        let mut batch = self.db.batch().durability(Some(PersistMode::SyncData));
        for (key, value) in rows {
            batch.insert(&self.rows, &key[..], &value[..]);
        }
        Ok(batch.commit()?)
    }

    fn write_back(&self) -> Result<()> {
        Ok(self.rows.rotate_memtable_and_wait()?)
    }

    fn get(&self, keys: &[Key]) -> Result<u64> {
        let snapshot = self.db.snapshot();
        keys.iter().map(|key| Ok(right(key, snapshot.get(&self.rows, key)?.as_deref()))).sum()
    }

    fn scan(&self, from: &Key, limit: usize) -> Result<u64> {
        self.rows
            .range(&from[..]..)
            .take(limit)
            .map(|row| Ok(row.into_inner().map(|(key, value)| right(&key, Some(&value)))?))
            .sum()
    }
}
