//! A store that has lived through an update workload, and timed gets on its leaves.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mendb::fault::Fault;
use mendb::inspect::PageInfo;
use mendb::{Db, Options, Table, testing};

use crate::data::{self, ROW_LEN, VALUE_LEN};
use crate::timing::{Times, timed};

pub(super) struct Subject {
    pub db: Db,
    pub table: Table,
    pub rows: u64,
    pub path: PathBuf,
    /// The device's bytes for each byte of the update workload.
    pub write_cost: f64,
    versions: Vec<u32>,
    pub random: fastrand::Rng,
}

#[derive(Default)]
pub(super) struct Stalls {
    pub healthy: Times,
    pub failed: Times,
    /// Each repair's chain length and time.
    pub chains: Vec<(u32, Duration)>,
    pub aborted: u64,
    pub wrong: u64,
}

pub(super) type Spoil<'a> = dyn Fn(&Subject, &PageInfo) -> Result<()> + 'a;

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

    pub(super) fn injecting(fault: Fault) -> impl Fn(&Subject, &PageInfo) -> Result<()> {
        move |subject, leaf| {
            subject.db.inject(leaf.page, fault, leaf.page)?.map(drop).with_context(|| {
                format!("the fault {fault} could not be made in {} rows: {leaf:?}", subject.rows)
            })
        }
    }

    /// Rows on different leaves, none of which is in the cache. The branches above them are.
    pub(super) fn pick(&mut self, count: usize) -> Result<Vec<(u64, PageInfo)>> {
        let (mut picked, mut pages) = (Vec::new(), BTreeSet::new());
        for _ in 0..count * 100 {
            let row = self.random.u64(..self.rows);
            let leaf = self.db.inspect_key(&self.table, data::key(row))?.leaf;
            testing::evict(&self.db, leaf.page)?;
            picked.extend(pages.insert(leaf.page).then_some((row, leaf)));
            if picked.len() == count {
                return Ok(picked);
            }
        }
        anyhow::bail!("the store has fewer than {count} leaves")
    }

    /// Pushes what has been logged so far out of memory, and waits for the writes.
    pub(super) fn cool(&self) -> Result<()> {
        let filler = self.db.table("filler")?;
        for _ in 0..3 {
            self.db.write(|tx| (0..100u8).try_for_each(|i| tx.put(&filler, [i % 3], [i; 1000])))?;
        }
        Ok(self.db.checkpoint()?)
    }

    pub(super) fn is_right(&self, row: u64, value: Option<&[u8]>) -> bool {
        value == Some(&data::row(row, self.versions[row as usize].into(), VALUE_LEN).1)
    }

    /// Times `count` gets on failed leaves, each after one on a healthy leaf.
    pub(super) fn stalls(&mut self, count: usize, spoil: &Spoil<'_>) -> Result<Stalls> {
        let (mut stalls, mut in_vain) = (Stalls::default(), 0);
        while stalls.chains.len() + (stalls.aborted as usize) < count {
            // Life goes on between rounds. Otherwise reclaim would catch up, and leave only empty chains.
            self.update((self.rows / 8).min(25_000))?;
            let repaired = stalls.chains.len();
            let picked = self.pick(2 * (count - repaired).min(self.rows as usize / 80).clamp(1, 250))?;
            picked.iter().skip(1).step_by(2).try_for_each(|(_, leaf)| spoil(self, leaf))?;
            self.cool()?;
            let snapshot = self.db.snapshot();
            for (i, (row, leaf)) in picked.iter().enumerate() {
                let key = data::key(*row);
                // A checkpoint may have loaded the leaf.
                testing::evict(&self.db, leaf.page)?;
                let before = self.db.health().repairs.total;
                let Ok((value, time)) = timed(|| snapshot.get_ref(&self.table, key)) else {
                    stalls.aborted += 1;
                    continue;
                };
                stalls.wrong += u64::from(!self.is_right(*row, value.as_deref()));
                let mut repairs = self.db.health().repairs;
                match repairs
                    .recent
                    .pop()
                    .filter(|event| repairs.total > before && event.page == Some(leaf.page))
                {
                    Some(event) => {
                        stalls.failed.record(time);
                        stalls.chains.push((event.chain_length, time));
                    }
                    None if i % 2 == 0 => stalls.healthy.record(time),
                    // Log reclaim met the page first.
                    None => {}
                }
            }
            in_vain = if stalls.chains.len() > repaired { 0 } else { in_vain + 1 };
            ensure!(in_vain < 10, "no fault led to a repair");
        }
        Ok(stalls)
    }
}
