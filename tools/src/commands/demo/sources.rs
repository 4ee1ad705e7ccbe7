//! The second act: one repair from a page's chain in the log, and one from the parity of its stripe.

use std::fs::OpenOptions;
use std::os::unix::fs::FileExt;
use std::path::Path;

use mendb::inspect::StripeInfo;
use mendb::{Options, RepairEvent, Source};

use super::Score;
use super::rows::{Rows, key};
use crate::commands::map::EXTENT;
use crate::console::{self, interrupt};
use crate::failure::{Exit, Failure, Result};
use crate::text::units::{count, size, time};

/// A small store has mirrors for stripes. Little of this one is ever written.
const SIZE: u64 = 256 << 20;
const BLOCK: usize = 4096;
const ROWS: u32 = 5_000;
const BACKUP_LIMIT: u32 = 16;
/// How often a page changes before it fails: within the backup limit, and beyond it.
const UPDATES: [u32; 2] = [3, 40];

pub(super) fn run(options: &Options, path: &Path, seed: u64) -> Result<Score> {
    let options = &options.clone().backup_limit(BACKUP_LIMIT);
    console::print(format_args!("\n2. Two ways to rebuild a page, in a store of {}", size(SIZE)))?;
    let db = options.clone().size(SIZE).format(path)?;
    let mut rows = Rows::load(&db, ROWS)?;
    db.close()?;

    let mut random = fastrand::Rng::with_seed(seed);
    let mut score = Score { faults: 0, repaired: 0, aborted: 0, wrong: 0 };
    for updates in UPDATES {
        let row = random.u32(..ROWS);
        let db = rows.reopen(options, path)?;
        (1..=updates).for_each(|version| rows.set(&db, &[row], version));
        db.close()?;

        let db = rows.reopen(&options.clone().read_only(true), path)?;
        let leaf = db.inspect_key(&rows.table, key(row))?.leaf;
        let stripes = db.inspect_map()?.stripes;
        db.close()?;
        let mut garbage = [0; BLOCK];
        random.fill(&mut garbage);
        let file = OpenOptions::new().write(true).open(path)?;
        file.write_all_at(&garbage, leaf.offset).and_then(|()| file.sync_data())?;
        score.faults += 1;
        console::print(format_args!(
            "   page {} changes {updates} times, then garbage lands on it at byte {}",
            leaf.page, leaf.offset
        ))?;

        let db = rows.reopen(options, path)?;
        db.snapshot().get(&rows.table, key(row))?;
        let repair = db.health().repairs.recent.into_iter().rfind(|event| event.offset == leaf.offset);
        let repair = repair.ok_or_else(|| Failure::new(Exit::Other, "the fault led to no repair"))?;
        let stripe =
            stripes.iter().find(|stripe| stripe.data_offsets.contains(&(leaf.offset / EXTENT * EXTENT)));
        console::print(format_args!("     {}", describe(&repair, stripe)))?;
        score.wrong += rows.count_wrong(&db);
        score.repaired = db.health().repairs.total;
        db.close()?;
        interrupt::check()?;
    }
    console::print(format_args!("   {} of {} wrong", score.wrong, count(ROWS.into(), "row")))?;
    std::fs::remove_file(path)?;
    Ok(Score { aborted: rows.aborted, ..score })
}

fn describe(repair: &RepairEvent, stripe: Option<&StripeInfo>) -> String {
    let records = count(repair.chain_length.into(), "log record");
    let how = match (repair.source, stripe) {
        (Source::Parity, Some(stripe)) => format!(
            "decoded from a stripe of {} data + {} parity blocks",
            stripe.data_offsets.len(),
            stripe.parity_offsets.len()
        ),
        (Source::BackupPage, _) => format!("its earlier image and a chain of {records}"),
        _ => format!("with a chain of {records}"),
    };
    format!("from {}: {how}, {}", repair.source, time(repair.stall))
}
