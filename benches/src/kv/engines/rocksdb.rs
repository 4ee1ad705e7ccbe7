//! RocksDB: a block cache, Bloom filters, and synced writes. The rows are random, so nothing is compressed.

use std::path::Path;

use anyhow::Result;
use rocksdb::{BlockBasedOptions, Cache, DB, DBCompressionType, Options, WriteBatch, WriteOptions};

use super::{Engine, right};
use crate::data::{Key, Row};

struct Rocks(DB);

pub(super) fn open(dir: &Path, cache: u64) -> Result<Box<dyn Engine>> {
    let mut options = Options::default();
    let mut blocks = BlockBasedOptions::default();
    blocks.set_block_cache(&Cache::new_lru_cache(cache as usize));
    blocks.set_bloom_filter(10.0, false);
    options.set_block_based_table_factory(&blocks);
    options.set_compression_type(DBCompressionType::None);
    options.set_level_compaction_dynamic_level_bytes(true);
    options.increase_parallelism(std::thread::available_parallelism()?.get() as i32);
    options.create_if_missing(true);
    Ok(Box::new(Rocks(DB::open(&options, dir)?)))
}

impl Engine for Rocks {
    fn commit(&self, rows: &[Row]) -> Result<()> {
        let mut batch = WriteBatch::default();
        for (key, value) in rows {
            batch.put(key, value);
        }
        let mut options = WriteOptions::default();
        options.set_sync(true);
        Ok(self.0.write_opt(batch, &options)?)
    }

    fn write_back(&self) -> Result<()> {
        Ok(self.0.flush()?)
    }

    fn get(&self, keys: &[Key]) -> Result<u64> {
        let snapshot = self.0.snapshot();
        let mut options = rocksdb::ReadOptions::default();
        options.set_snapshot(&snapshot);
        keys.iter().map(|key| Ok(right(key, self.0.get_pinned_opt(key, &options)?.as_deref()))).sum()
    }

    fn scan(&self, from: &Key, limit: usize) -> Result<u64> {
        let mut cursor = self.0.raw_iterator();
        let mut count = 0;
        cursor.seek(from);
        for _ in 0..limit {
            let Some(key) = cursor.key() else { break };
            count += right(key, cursor.value());
            cursor.next();
        }
        cursor.status()?;
        Ok(count)
    }
}
