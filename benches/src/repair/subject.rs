//! A store that has lived through an update workload.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use mendb::inspect::PageInfo;
use mendb::{Db, Options, Table, testing};

use super::stalls::Errors;
use crate::data::{self, ROW_LEN, VALUE_LEN};

/// The engine keeps the log's last 256 KiB in memory even where it is told to keep none.
const MAX_LOG_IN_MEMORY: u64 = 300 << 10;

pub(super) struct Subject {
    pub db: Db,
    pub table: Table,
    pub rows: u64,
    pub path: PathBuf,
    /// The device's bytes for each byte of the update workload.
    pub write_cost: f64,
    pub errors: Errors,
    versions: Vec<u32>,
    pub random: fastrand::Rng,
}

/// A row, and the leaf that holds it.
pub(super) struct Leaf {
    pub row: u64,
    pub info: PageInfo,
}

impl Subject {
    /// The cache holds about an eighth of the pages.
    pub(super) fn options(options: Options, rows: u64) -> Options {
        testing::recent_log(options.cache_size((rows * 25).max(1 << 20)).scrub_rate(0), 0)
    }

    pub(super) fn create(path: &Path, options: Options, rows: u64) -> Result<Subject> {
        let db = Subject::options(options, rows)
            .format(path)
            .with_context(|| format!("cannot format {} (--force destroys what it holds)", path.display()))?;
        Subject::fill(db, path, rows)
    }

    /// Loads the rows, then updates a quarter of them, up to 400,000, so that chains have the lengths of life.
    pub(super) fn fill(db: Db, path: &Path, rows: u64) -> Result<Subject> {
        let table = db.table("main")?;
        data::load(rows, VALUE_LEN, |batch| data::commit(&db, &table, batch))?;
        let (before, updates) = (db.health().io_stats.bytes_written, (rows / 4).min(400_000));
        let mut subject = Subject {
            db,
            table,
            rows,
            path: path.into(),
            write_cost: 0.0,
            errors: Errors::default(),
            versions: vec![0; rows as usize],
            random: fastrand::Rng::with_seed(1),
        };
        subject.update(updates)?;
        subject.db.checkpoint()?;
        subject.write_cost =
            (subject.db.health().io_stats.bytes_written - before) as f64 / (updates * ROW_LEN) as f64;
        Ok(subject)
    }

    /// Closes the store, unless it has been killed, and opens it by its path.
    pub(super) fn reopen(self) -> Result<Subject> {
        drop(self.db);
        let db = Subject::options(Options::new(), self.rows).open(&self.path)?;
        Ok(Subject { table: db.table("main")?, db, ..self })
    }

    pub(super) fn update(&mut self, count: u64) -> Result<()> {
        for done in (0..count).step_by(250) {
            let mut next = || {
                let row = self.random.u64(..self.rows);
                self.versions[row as usize] += 1;
                data::row(row, self.versions[row as usize].into(), VALUE_LEN)
            };
            let batch: Vec<_> = (done..count.min(done + 250)).map(|_| next()).collect();
            // Only to get there sooner: it brings the leaves in together.
            self.db.snapshot().get_many(&self.table, batch.iter().map(|(key, _)| key))?;
            data::commit(&self.db, &self.table, &batch)?;
        }
        Ok(())
    }

    /// Updates between two rounds of faults. Without them reclaim would catch up, and leave no chains. All pages are
    /// written afterwards, so that they stay where they are.
    pub(super) fn live_on(&mut self) -> Result<()> {
        self.catch_up()?;
        self.update((self.rows / 8).min(25_000))?;
        self.catch_up()?;
        Ok(self.db.checkpoint()?)
    }

    /// Does the work of the background threads, such as mending the blocks that readers have found bad.
    fn catch_up(&self) -> Result<()> {
        while testing::step(&self.db)? {}
        Ok(())
    }

    /// Rows on different leaves, none of which is in the cache. The branches above them are.
    pub(super) fn pick(&mut self, count: usize) -> Result<Vec<Leaf>> {
        let (mut picked, mut pages) = (Vec::new(), BTreeSet::new());
        for _ in 0..count * 100 {
            let row = self.random.u64(..self.rows);
            let info = self.db.inspect_key(&self.table, data::key(row))?.leaf;
            testing::evict(&self.db, info.page)?;
            if pages.insert(info.page) {
                picked.push(Leaf { row, info });
            }
            if picked.len() == count {
                return Ok(picked);
            }
        }
        anyhow::bail!("the store has fewer than {count} leaves")
    }

    /// Pushes the chains, and the records of the pages' writes, out of memory.
    pub(super) fn cool(&self) -> Result<()> {
        self.fill_log(MAX_LOG_IN_MEMORY)
    }

    /// Logs at least `bytes`, and changes no page of the rows.
    pub(super) fn fill_log(&self, bytes: u64) -> Result<()> {
        let filler = self.db.table("filler")?;
        let end = self.db.health().log.end_lsn + bytes;
        for round in (0..=u8::MAX).cycle() {
            if self.db.health().log.end_lsn >= end {
                break;
            }
            self.db.write(|tx| (0..50u8).try_for_each(|i| tx.put(&filler, [i % 3], [i ^ round; 1000])))?;
        }
        Ok(())
    }

    pub(super) fn is_right(&self, row: u64, value: Option<&[u8]>) -> bool {
        value == Some(&data::row(row, self.versions[row as usize].into(), VALUE_LEN).1)
    }
}
