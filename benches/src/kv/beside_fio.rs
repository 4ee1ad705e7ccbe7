//! Cold reads and a restore, over what fio gets from the same device. The two take turns, since machines change speed.

use std::path::Path;

use anyhow::Result;
use mendb::{Options, Restore};
use serde_json::{Value, json};

use super::engines::{Mendb, right};
use super::{ROUNDS, Setup, verified, verify_all};
use crate::io::{fio_random_reads, fio_sequential_reads, fio_sequential_writes};
use crate::timing::{median, median_if_any, rate, timed, timed_with_processor};
use crate::usage::allocated;

const MIB: f64 = (1 << 20) as f64;

/// Medians over the rounds.
struct Compared {
    rate: f64,
    /// `None` without fio.
    over_fio: Option<f64>,
}

fn in_turns(mut ours: impl FnMut() -> Result<f64>, fio: impl Fn() -> Result<f64>) -> Result<Compared> {
    let (mut rates, mut ratios) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let rate = ours()?;
        rates.push(rate);
        ratios.extend(fio().ok().map(|fio| rate / fio));
    }
    Ok(Compared { rate: median(rates), over_fio: median_if_any(ratios) })
}

/// fio writes a new file of the backup's size.
pub(super) fn restore(setup: &Setup<'_>, store: &Mendb) -> Result<[Value; 2]> {
    let folder = setup.folder()?;
    let backup = folder.path().join("backup");
    let bytes = store.db.backup(&backup)?.bytes;
    let restore = || {
        let target = setup.folder()?;
        let (_, time) =
            timed(|| Options::new().restore(&Restore::new(&backup), target.path().join("store")))?;
        verify_all(&Mendb::open(target.path(), setup.cache)?, setup.rows)?;
        Ok(bytes as f64 / MIB / time.as_secs_f64())
    };
    let restored = in_turns(restore, || fio_sequential_writes(&setup.folder()?.path().join("fio"), bytes))?;
    Ok([
        json!(["restore, MiB of backup per second", restored.rate]),
        json!(["the same over fio's sequential writes", restored.over_fio]),
    ])
}

/// Gets, a compaction and then scans, on the loaded store in `dir`.
pub(super) fn cold_reads(setup: &Setup<'_>, dir: &Path, cache: u64) -> Result<Vec<Value>> {
    let fio_folder = setup.folder()?;
    let fio_file = fio_folder.path().join("fio");
    let store = Mendb::open(dir, cache)?;
    let gets = cold_gets(setup, &store, &fio_file)?;
    let (_, time) = timed(|| store.db.compact())?;
    drop(store);
    let mut rows = scans(setup, dir, cache, &fio_file)?;
    rows.push(json!([
        "space after compact, per byte of user data",
        allocated(dir) as f64 / setup.user_bytes() as f64
    ]));
    rows.push(json!(["time to compact, s", time.as_secs_f64()]));
    rows.extend(gets);
    Ok(rows)
}

fn cold_gets(setup: &Setup<'_>, store: &Mendb, fio_file: &Path) -> Result<Vec<Value>> {
    let get_many = |count: usize| {
        rate(1, setup.round, |random| {
            let keys = setup.keys(count, random);
            let values = store.db.snapshot().get_many(&store.table, &keys)?;
            let right = keys.iter().zip(values).map(|(key, value)| right(key, value.as_deref())).sum();
            verified(right, count as u64)
        })
    };
    // The cache fills before anything counts.
    for _ in 0..2 {
        get_many(128)?;
    }
    let mut rows = Vec::new();
    let mut measure = |name: &str, depth: usize, gets: &dyn Fn() -> Result<f64>| {
        let Compared { rate, over_fio } = in_turns(gets, || fio_random_reads(fio_file, depth, setup.round))?;
        rows.push(json!([format!("cold gets by {name}, per second"), rate]));
        rows.push(json!([format!("cold gets by {name}, over fio at depth {depth}"), over_fio]));
        anyhow::Ok(())
    };
    measure("get_many of 32", 32, &|| get_many(32))?;
    measure("get_many of 128", 128, &|| get_many(128))?;
    measure("32 threads", 32, &|| setup.gets(store, 32, 100))?;
    Ok(rows)
}

/// Each cold scan comes just after an open.
fn scans(setup: &Setup<'_>, dir: &Path, cache: u64, fio_file: &Path) -> Result<Vec<Value>> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from) as f64;
    // Not the bytes read, so that reading something twice is no merit.
    let mib = Mendb::open(dir, cache)?.db.health().stored_bytes as f64 / MIB;
    let scan = |store: &Mendb| timed_with_processor(|| verify_all(store, setup.rows)).map(|(_, took)| took);
    let fio = || fio_sequential_reads(fio_file, setup.round);

    let mut limits = Vec::new();
    let cold_scan = || {
        let took = scan(&Mendb::open(dir, cache)?)?;
        limits.push(mib * cores / took.processor.as_secs_f64());
        Ok(mib / took.time.as_secs_f64())
    };
    let cold = in_turns(cold_scan, fio)?;
    let store = Mendb::open(dir, setup.cache)?;
    scan(&store)?;
    let warm = in_turns(|| Ok(mib / scan(&store)?.time.as_secs_f64()), fio)?;
    Ok(vec![
        json!(["cold scan after compact, MiB read per second", cold.rate]),
        json!(["the same over fio's sequential reads", cold.over_fio]),
        json!(["the most that its processor time allows, with every core busy", median(limits)]),
        json!(["a scan of the same rows in the cache, over fio's sequential reads", warm.over_fio]),
    ])
}
