//! mendb, with its defaults but for the cache.

use std::path::Path;

use anyhow::Result;
use mendb::{Db, Options, Table};

use super::{Engine, right};
use crate::data::{self, Key, Row};

pub(in crate::kv) struct Mendb {
    pub db: Db,
    pub table: Table,
}

impl Mendb {
    pub(in crate::kv) fn open(dir: &Path, cache: u64) -> Result<Mendb> {
        let db = Options::new().cache_size(cache).open(dir.join("store"))?;
        Ok(Mendb { table: db.table("main")?, db })
    }
}

impl Engine for Mendb {
    fn commit(&self, rows: &[Row]) -> Result<()> {
        data::commit(&self.db, &self.table, rows)
    }

    fn write_back(&self) -> Result<()> {
        Ok(self.db.checkpoint()?)
    }

    fn get(&self, keys: &[Key]) -> Result<u64> {
        let snapshot = self.db.snapshot();
        keys.iter().map(|key| Ok(right(key, snapshot.get_ref(&self.table, key)?.as_deref()))).sum()
    }

    fn scan(&self, from: &Key, limit: usize) -> Result<u64> {
        let snapshot = self.db.snapshot();
        let mut count = 0;
        let mut cursor = snapshot.range(&self.table, from..).cursor();
        for _ in 0..limit {
            let Some((key, value)) = cursor.next()? else { break };
            count += right(key, Some(value));
        }
        Ok(count)
    }
}
