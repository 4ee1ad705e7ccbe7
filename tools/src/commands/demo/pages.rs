//! The first act: single pages fail in every way, under a writer and a reader.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use mendb::Db;
use mendb::fault::Fault;

use super::rows::{Rows, key};
use super::{Score, chart};
use crate::console::{self, interrupt, progress};
use crate::failure::Result;
use crate::text::units::{count, size};

const ROWS: u32 = 50_000;
const FAULTS: usize = 600;

pub(super) fn run(db: &Db, seed: u64) -> Result<Score> {
    let mut rows = Rows::load(db, ROWS)?;
    console::print(format_args!(
        "\n1. Spoiling single pages of {} ({}) while transactions run",
        count(ROWS.into(), "row"),
        size(db.health().live_bytes)
    ))?;
    let (table, done) = (rows.table.clone(), AtomicBool::new(false));
    let (mut healthy, mut failed, mut faults) = (Vec::new(), Vec::new(), 0);
    std::thread::scope(|threads| {
        threads.spawn(|| {
            let random = &mut fastrand::Rng::with_seed(!seed);
            while !done.load(Ordering::Relaxed) && rows.aborted < 10 {
                rows.update(db, random);
                std::thread::sleep(Duration::from_millis(2));
            }
        });
        let (random, bar) = (&mut fastrand::Rng::with_seed(seed), progress::bar("spoiling", FAULTS as u64));
        let timed_get = |row| {
            let (snapshot, started) = (db.snapshot(), Instant::now());
            snapshot.get(&table, key(row)).map(|_| started.elapsed())
        };
        let result = Fault::ALL.iter().cycle().take(FAULTS).try_for_each(|fault| -> Result {
            let row = random.u32(..ROWS);
            if db.inject(db.inspect_key(&table, key(row))?.leaf.page, *fault, random.u64(..))?.is_some() {
                faults += 1;
                failed.push(timed_get(row)?);
            }
            // Only reads that went to the device are a fair comparison.
            let before = db.health().io_stats.bytes_read;
            let time = timed_get(random.u32(..ROWS))?;
            healthy.extend((db.health().io_stats.bytes_read > before).then_some(time));
            bar.inc(1);
            interrupt::check()
        });
        done.store(true, Ordering::Relaxed);
        result
    })?;
    let kinds = Vec::from_iter(Fault::ALL.iter().map(|fault| fault.name().replace('_', " "))).join(", ");
    console::print(format_args!(
        "   {} during {}\n   kinds: {kinds}\n",
        count(faults, "fault"),
        count(rows.commits, "commit")
    ))?;
    console::print(chart::draw([("healthy read", healthy), ("read with a repair", failed)]))?;
    let wrong = rows.count_wrong(db);
    Ok(Score { faults, repaired: db.health().repairs.total, aborted: rows.aborted, wrong })
}
