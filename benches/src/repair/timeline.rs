//! Gets at a fixed rate while faults arrive. Each is timed from when it was due, so a stall also counts for
//! the gets that queue up behind it.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use mendb::fault::Fault;
use serde_json::{Value, json};

use super::subject::Subject;
use crate::data;
use crate::timing::Times;

const GETS_A_SECOND: u32 = 4000;
const BETWEEN_FAULTS: Duration = Duration::from_millis(5);
const STEP: Duration = Duration::from_millis(100);

/// Faults arrive during the middle third.
pub(super) fn run(subject: &Subject, quick: bool) -> Result<Value> {
    let third = Duration::from_millis(if quick { 500 } else { 2000 });
    let (db, table, started) = (&subject.db, &subject.table, Instant::now());
    std::thread::scope(|threads| {
        let spoiler = threads.spawn(|| -> Result<()> {
            let random = &mut fastrand::Rng::with_seed(2);
            std::thread::sleep(third);
            while started.elapsed() < 2 * third {
                let leaf = db.inspect_key(table, data::key(random.u64(..subject.rows)))?.leaf;
                db.inject(leaf.page, Fault::Garbage, leaf.page)?;
                std::thread::sleep(BETWEEN_FAULTS);
            }
            Ok(())
        });
        let (random, mut points, mut due) = (&mut fastrand::Rng::with_seed(3), Vec::new(), started);
        while due < started + 3 * third {
            let (begun, before, mut times) = (Instant::now(), db.health().repairs.total, Times::default());
            for _ in 0..(STEP * GETS_A_SECOND).as_secs() {
                due += Duration::from_secs(1) / GETS_A_SECOND;
                while Instant::now() < due {
                    std::thread::yield_now();
                }
                let row = random.u64(..subject.rows);
                let value = db.snapshot().get(table, data::key(row))?;
                times.record(due.elapsed());
                ensure!(subject.is_right(row, value.as_deref()), "a wrong value");
            }
            points.push(json!({
                "seconds": (due - started).as_secs_f64(),
                "gets_per_second": times.0.len() as f64 / begun.elapsed().as_secs_f64(),
                "p50_ns": times.0.value_at_quantile(0.5),
                "p99_ns": times.0.value_at_quantile(0.99),
                "repairs": db.health().repairs.total - before,
            }));
        }
        spoiler.join().expect("the thread that makes faults panicked")?;
        db.scrub()?;
        Ok(points.into())
    })
}
