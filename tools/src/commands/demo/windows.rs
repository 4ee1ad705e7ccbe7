//! The third act: every byte of a live store is overwritten, 16 MiB at a time.

use std::os::unix::fs::FileExt;
use std::path::Path;

use mendb::Options;

use super::Score;
use super::rows::Rows;
use crate::console::{self, interrupt};
use crate::failure::Result;
use crate::text::units::{count, size};

const SIZE: u64 = 64 << 20;
const WINDOW: u64 = 16 << 20;
const ROWS: u32 = 30_000;

pub(super) fn run(options: &Options, path: &Path, seed: u64) -> Result<Score> {
    console::print(format_args!(
        "\n3. Overwriting every byte of a live store of {}, {} at a time",
        size(SIZE),
        size(WINDOW)
    ))?;
    let db = options.clone().size(SIZE).format(path)?;
    let (mut rows, random) = (Rows::load(&db, ROWS)?, &mut fastrand::Rng::with_seed(seed));
    let file = std::fs::OpenOptions::new().write(true).open(path)?;
    let mut starts: Vec<u64> = (0..SIZE).step_by(WINDOW as usize).collect();
    random.shuffle(&mut starts);

    let (mut garbage, mut wrong) = (vec![0; WINDOW as usize], 0);
    for &start in &starts {
        let before = db.health().repairs.total;
        random.fill(&mut garbage);
        file.write_all_at(&garbage, start).and_then(|()| file.sync_data())?;
        (0..50).for_each(|_| rows.update(&db, random));
        let wrong_now = rows.count_wrong(&db);
        db.scrub()?;
        let repairs = count(db.health().repairs.total - before, "repair");
        console::print(format_args!(
            "   {:>6} to {:>6}: {repairs:>13}, {wrong_now} of {} wrong",
            size(start),
            size(start + WINDOW),
            count(ROWS.into(), "row")
        ))?;
        wrong += wrong_now;
        interrupt::check()?;
    }
    db.close()?;

    let db = rows.reopen(options, path)?;
    wrong += rows.count_wrong(&db);
    console::print(format_args!("   reopened and checked: {}", count(db.check()?.problem_count, "problem")))?;
    Ok(Score {
        faults: starts.len() as u64,
        repaired: db.health().repairs.total,
        aborted: rows.aborted,
        wrong,
    })
}
