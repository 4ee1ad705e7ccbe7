//! The work behind each figure. Every store has mendb's defaults but for what is named, and is verified at the end.

use std::path::Path;

use anyhow::Result;
use mendb::{Error, Options};
use serde_json::{Value, json};

use super::records::record;
use super::store::{Store, verify};
use crate::data::{Key, ROW_LEN, ROWS_PER_COMMIT, VALUE_LEN, noise};
use crate::usage::{allocated, watch_space};

const MIB: u64 = 1 << 20;
const UPDATES_PER_COMMIT: u64 = 100;
/// A store has levelled off when neither its space nor its writes differ by more from one round to the next.
const MAX_DRIFT: f64 = 0.03;
const MIN_WARM_UP_ROUNDS: usize = 3;
const FEW_ROWS: u64 = 10;
/// With its key.
const FIXED_ROW_LEN: u64 = 500;

pub(super) struct Scale {
    load_rows: u64,
    load_cache: u64,
    updated_rows: u64,
    updates_cache: u64,
    max_warm_up_rounds: usize,
    json_bytes: u64,
    fixed_size: u64,
    short_opens: u64,
}

impl Scale {
    pub(super) const FULL: Scale = Scale {
        load_rows: 2_000_000,
        load_cache: 1024 * MIB,
        updated_rows: 1_000_000,
        updates_cache: 24 * MIB,
        max_warm_up_rounds: 25,
        json_bytes: 200 * MIB,
        fixed_size: 1024 * MIB,
        short_opens: 200,
    };

    pub(super) const QUICK: Scale = Scale {
        load_rows: 20_000,
        load_cache: 16 * MIB,
        updated_rows: 10_000,
        updates_cache: MIB / 4,
        max_warm_up_rounds: 4,
        json_bytes: 2 * MIB,
        fixed_size: 64 * MIB,
        short_opens: 10,
    };
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scenario {
    Load,
    Updates,
    Json,
    Fixed,
    FewRows,
}

pub(super) struct Measured {
    /// By the names of the table's rows.
    pub figures: Value,
    /// The counts behind them, in rows and bytes.
    pub details: Value,
    /// What was done, for a reader of the table.
    pub note: String,
}

impl Scenario {
    pub(super) fn name(self) -> &'static str {
        match self {
            Scenario::Load => "load",
            Scenario::Updates => "updates",
            Scenario::Json => "json",
            Scenario::Fixed => "fixed",
            Scenario::FewRows => "few_rows",
        }
    }

    /// Makes a store at `path`.
    pub(super) fn run(self, scale: &Scale, path: &Path) -> Result<Measured> {
        match self {
            Scenario::Load => load(scale, path),
            Scenario::Updates => updates(scale, path),
            Scenario::Json => json_records(scale, path),
            Scenario::Fixed => fill_fixed_store(scale, path),
            Scenario::FewRows => few_rows(scale, path),
        }
    }
}

fn ratio(bytes: u64, per: u64) -> f64 {
    bytes as f64 / per as f64
}

/// As `mendb compact` does it, on a closed store. Gives the space that is left.
fn compact(options: &Options, path: &Path) -> Result<u64> {
    let store = Store::open(options, path)?;
    store.db.compact()?;
    store.close()?;
    Ok(allocated(path))
}

fn load(scale: &Scale, path: &Path) -> Result<Measured> {
    let rows = scale.load_rows;
    let options = Options::new().cache_size(scale.load_cache);
    let value = |row| noise(row, 0, VALUE_LEN);
    let (written, space) = watch_space(path, || {
        let store = Store::open(&options, path)?;
        store.load(rows, value)?;
        store.close()
    })?;
    let closed = allocated(path);
    let compacted = compact(&options, path)?;
    verify(path, rows, value)?;

    let user_bytes = rows * ROW_LEN;
    Ok(Measured {
        figures: json!({
            "load_closed": ratio(closed, user_bytes),
            "load_peak": ratio(space.peak, user_bytes),
            "load_compacted": ratio(compacted, user_bytes),
            "load_written": ratio(written, user_bytes),
        }),
        details: json!({
            "rows": rows,
            "user_bytes": user_bytes,
            "closed": closed,
            "peak": space.peak,
            "compacted": compacted,
            "written": written,
        }),
        note: format!("The load: {rows} rows, with {} MiB of cache.", scale.load_cache / MIB),
    })
}

fn updates(scale: &Scale, path: &Path) -> Result<Measured> {
    let rows = scale.updated_rows;
    let store = Store::open(&Options::new().cache_size(scale.updates_cache), path)?;
    store.load(rows, |row| noise(row, 0, VALUE_LEN))?;

    let mut versions = vec![0; rows as usize];
    let mut random = fastrand::Rng::with_seed(1);
    let mut update = |store: &Store, count: u64| -> Result<()> {
        for _ in 0..count / UPDATES_PER_COMMIT {
            let batch = Vec::from_iter((0..UPDATES_PER_COMMIT).map(|_| random.u64(..rows)));
            for row in &batch {
                versions[*row as usize] += 1;
            }
            store.commit(&batch, |row| noise(row, versions[row as usize], VALUE_LEN))?;
        }
        Ok(())
    };

    // A leaf has some 25 rows, so a round changes each about five times.
    let round = rows / 5;
    let mut spaces = Vec::new();
    let mut writes = Vec::new();
    let mut levelled = false;
    while !levelled && spaces.len() < scale.max_warm_up_rounds {
        let before = store.bytes_written();
        let ((), space) = watch_space(path, || update(&store, round))?;
        spaces.push(space.mean);
        writes.push(store.bytes_written() - before);
        levelled = has_levelled_off(&spaces) && has_levelled_off(&writes);
    }

    let measured_updates = 2 * round;
    let before = store.bytes_written();
    let ((), space) = watch_space(path, || update(&store, measured_updates))?;
    let written = store.close()? - before;
    let closed = allocated(path);
    verify(path, rows, |row| noise(row, versions[row as usize], VALUE_LEN))?;

    let user_bytes = rows * ROW_LEN;
    let warm_up = spaces.len() as u64 * round;
    Ok(Measured {
        figures: json!({
            "updates_space": ratio(space.peak, user_bytes),
            "updates_written": ratio(written, measured_updates * ROW_LEN),
        }),
        details: json!({
            "rows": rows,
            "user_bytes": user_bytes,
            "levelled": levelled,
            "warm_up_mean_space": spaces,
            "warm_up_written": writes,
            "updates": measured_updates,
            "peak": space.peak,
            "mean": space.mean,
            "closed": closed,
            "written": written,
        }),
        note: format!(
            "The updates: {rows} rows, with {} KiB of cache. The store had {} after {warm_up}. Over {measured_updates} more, space is the peak; the mean is {:.2}.",
            scale.updates_cache >> 10,
            if levelled { "levelled off" } else { "NOT levelled off" },
            ratio(space.mean, user_bytes)
        ),
    })
}

/// Of one figure for each round so far.
fn has_levelled_off(rounds: &[u64]) -> bool {
    let Some(last) = rounds.last_chunk::<MIN_WARM_UP_ROUNDS>() else { return false };
    last.windows(2).all(|pair| ratio(pair[0].abs_diff(pair[1]), pair[1]) <= MAX_DRIFT)
}

fn json_records(scale: &Scale, path: &Path) -> Result<Measured> {
    let mut rows = 0;
    let mut user_bytes = 0;
    while user_bytes < scale.json_bytes {
        user_bytes += (size_of::<Key>() + record(rows).len()) as u64;
        rows += 1;
    }
    let store = Store::open(&Options::new(), path)?;
    store.load(rows, record)?;
    store.close()?;
    let closed = allocated(path);
    let compacted = compact(&Options::new(), path)?;
    verify(path, rows, record)?;
    Ok(Measured {
        figures: json!({ "json_compacted": ratio(compacted, user_bytes) }),
        details: json!({
            "rows": rows,
            "user_bytes": user_bytes,
            "closed": closed,
            "compacted": compacted,
            "example": String::from_utf8(record(0))?,
        }),
        note: format!(
            "The JSON: {} MiB, in rows of {} bytes on average.",
            user_bytes / MIB,
            user_bytes / rows
        ),
    })
}

fn fill_fixed_store(scale: &Scale, path: &Path) -> Result<Measured> {
    let value = |row| noise(row, 0, FIXED_ROW_LEN as usize - size_of::<Key>());
    let store = Store::open(&Options::new().size(scale.fixed_size), path)?;
    let mut rows = 0;
    loop {
        match store.commit(&Vec::from_iter((rows..).take(ROWS_PER_COMMIT)), value) {
            Ok(()) => rows += ROWS_PER_COMMIT as u64,
            Err(Error::Full) => break,
            Err(error) => return Err(error.into()),
        }
    }
    store.close()?;
    verify(path, rows, value)?;
    Ok(Measured {
        figures: json!({ "fixed_capacity": ratio(rows * FIXED_ROW_LEN, MIB) }),
        details: json!({ "rows": rows, "user_bytes": rows * FIXED_ROW_LEN, "size": scale.fixed_size }),
        note: format!(
            "The fixed store: {} MiB, loaded until it first said that it is full.",
            scale.fixed_size / MIB
        ),
    })
}

fn few_rows(scale: &Scale, path: &Path) -> Result<Measured> {
    let mut versions = [0; FEW_ROWS as usize];
    let store = Store::open(&Options::new(), path)?;
    store.load(FEW_ROWS, |row| noise(row, 0, VALUE_LEN))?;
    store.close()?;
    let first = allocated(path);

    let mut max = first;
    for open in 1..=scale.short_opens {
        let row = open % FEW_ROWS;
        versions[row as usize] = open;
        let store = Store::open(&Options::new(), path)?;
        store.commit(&[row], |row| noise(row, open, VALUE_LEN))?;
        store.close()?;
        max = max.max(allocated(path));
    }
    verify(path, FEW_ROWS, |row| noise(row, versions[row as usize], VALUE_LEN))?;
    Ok(Measured {
        figures: json!({ "few_rows": ratio(max, MIB) }),
        details: json!({ "rows": FEW_ROWS, "first": first, "last": allocated(path), "max": max }),
        note: format!(
            "The few rows: {FEW_ROWS}, then {} opens that each rewrite one. Space is the most after any close.",
            scale.short_opens
        ),
    })
}

#[cfg(test)]
mod tests {
    use super::has_levelled_off;

    #[test]
    fn a_store_has_levelled_off_only_when_its_last_rounds_agree() {
        assert!(has_levelled_off(&[500, 1000, 1010, 990]));
        assert!(!has_levelled_off(&[1000, 1000]));
        assert!(!has_levelled_off(&[1000, 1050, 1100]));
        assert!(!has_levelled_off(&[2000, 1000, 1000]));
    }
}
