//! What else must be good in mendb: cold reads, tail latency, scaling, the fill of leaves, and memory.

use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use mendb::{Options, Restore};
use serde_json::{Value, json};

use super::engines::{Engine, Mendb, right};
use super::{Setup, verified, verify_all};
use crate::data;
use crate::io::{fio_random_reads, fio_sequential_reads, fio_sequential_writes};
use crate::results::table;
use crate::timing::{Times, median, rate, timed};
use crate::usage::{allocated, peak_memory, processor_time};

/// Maintenance beside which commits are timed.
struct Task {
    name: &'static str,
    run: fn(&mendb::Db) -> mendb::Result<()>,
}

const TASKS: [Task; 3] = [
    Task { name: "a checkpoint", run: mendb::Db::checkpoint },
    Task { name: "log reclaim", run: mendb::testing::reclaim },
    Task { name: "a scrub at full speed", run: |db| db.scrub().map(drop) },
];

/// A rate of gets that miss the cache, with the queue depth at which fio does the same.
struct ColdGets {
    name: &'static str,
    depth: usize,
    rate: f64,
}

pub(super) fn run(setup: &Setup<'_>) -> Result<Vec<Value>> {
    let folder = setup.folder()?;
    let store = Mendb::open(folder.path(), setup.cache)?;
    setup.load(&store)?;
    store.db.checkpoint()?;
    let live = store.db.health().live_bytes;
    let memory = peak_memory() as f64 - live.min(setup.cache) as f64;
    let scaling = setup.gets(&store, 2, 10_000)? / setup.gets(&store, 1, 10_000)?;
    let mut rows = vec![
        json!(["peak memory beyond the pages in the cache, MiB", memory / f64::from(1 << 20)]),
        json!(["warm gets: two threads over one", scaling]),
    ];
    rows.extend(tail_latency(setup, &store)?);
    rows.extend(restore(setup, &store)?);
    drop(store);

    rows.extend(out_of_cache(setup, folder.path(), live / 10)?);
    rows.push(json!(["leaf fill after a sorted load, %", sorted_fill(setup)?]));
    Ok(vec![table("mendb alone", &["measurement", "result"], rows)])
}

fn tail_latency(setup: &Setup<'_>, store: &Mendb) -> Result<Vec<Value>> {
    let quiet = commits_during(setup, store, || {
        std::thread::sleep(setup.round);
        Ok(())
    })?;
    let mut rows = vec![json!(["commit p99 when quiet, µs", quiet.at(0.99)])];
    for Task { name, run } in TASKS {
        // Gives the task changed pages to work on.
        for _ in 0..setup.rows / 10_000 {
            setup.update(store, 200, &mut fastrand::Rng::new())?;
        }
        let busy = commits_during(setup, store, || Ok(run(&store.db)?))?;
        let label = format!("commit p99.9 during {name}, over the quiet p99");
        rows.push(json!([label, busy.at(0.999) / quiet.at(0.99)]));
    }
    Ok(rows)
}

/// Beside fio writing a new file of the backup's size. The two take turns.
fn restore(setup: &Setup<'_>, store: &Mendb) -> Result<[Value; 2]> {
    let folder = setup.folder()?;
    let backup = folder.path().join("backup");
    let bytes = store.db.backup(&backup)?.bytes;
    let (mut rates, mut fio_rates) = (Vec::new(), Vec::new());
    for _ in 0..3 {
        let target = setup.folder()?;
        let (_, time) =
            timed(|| Options::new().restore(&Restore::new(&backup), target.path().join("store")))?;
        rates.push(bytes as f64 / f64::from(1 << 20) / time.as_secs_f64());
        verify_all(&Mendb::open(target.path(), setup.cache)?, setup.rows)?;
        drop(target);
        fio_rates.extend(fio_sequential_writes(&setup.folder()?.path().join("fio"), bytes).ok());
    }
    let rate = median(rates);
    let ratio = (!fio_rates.is_empty()).then(|| rate / median(fio_rates));
    Ok([
        json!(["restore, MiB of backup per second", rate]),
        json!(["the same over fio's sequential writes", ratio]),
    ])
}

fn commits_during(
    setup: &Setup<'_>,
    store: &Mendb,
    work: impl FnOnce() -> Result<()> + Send,
) -> Result<Times> {
    let mut times = Times::default();
    let random = &mut fastrand::Rng::new();
    std::thread::scope(|scope| {
        let worker = scope.spawn(work);
        let started = Instant::now();
        while !worker.is_finished() || times.0.is_empty() || started.elapsed() < setup.round / 10 {
            let (_, time) = timed(|| setup.update(store, 1, random))?;
            times.record(time);
        }
        worker.join().expect("the worker panicked")?;
        Ok(times)
    })
}

/// Cold gets beside fio, and a compaction, on the loaded store in `dir`.
fn out_of_cache(setup: &Setup<'_>, dir: &Path, cache: u64) -> Result<Vec<Value>> {
    let store = Mendb::open(dir, cache)?;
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
    let cold = [
        ColdGets { name: "get_many of 32", depth: 32, rate: get_many(32)? },
        ColdGets { name: "get_many of 128", depth: 128, rate: get_many(128)? },
        ColdGets { name: "32 threads", depth: 32, rate: setup.gets(&store, 32, 100)? },
    ];
    let (_, time) = timed(|| store.db.compact())?;
    drop(store);
    let ColdScan { rate: scan, with_all_cores } = cold_scan(setup, dir, cache)?;
    let fio_scan = fio_sequential_reads(&dir.join("fio-scan"), setup.round).ok();
    drop(std::fs::remove_file(dir.join("fio-scan")));

    let mut rows = vec![
        json!(["cold scan after compact, MiB read per second", scan]),
        json!(["the same over fio's sequential reads", fio_scan.map(|fio| scan / fio)]),
        json!(["the most that its processor time allows, with every core busy", with_all_cores]),
        json!([
            "space after compact, per byte of user data",
            allocated(dir) as f64 / setup.user_bytes() as f64
        ]),
        json!(["time to compact, s", time.as_secs_f64()]),
    ];
    for ColdGets { name, depth, rate } in cold {
        // Without fio the ratio stays empty.
        let ratio = fio_random_reads(&dir.join("fio"), depth, setup.round).ok().map(|fio| rate / fio);
        rows.push(json!([format!("cold gets by {name}, per second"), rate]));
        rows.push(json!([format!("cold gets by {name}, over fio at depth {depth}"), ratio]));
    }
    Ok(rows)
}

/// MiB a second that a scan of all rows reads from the device, just after an open.
struct ColdScan {
    rate: f64,
    /// If its work were spread evenly over the cores, and never waited for the device.
    with_all_cores: f64,
}

fn cold_scan(setup: &Setup<'_>, dir: &Path, cache: u64) -> Result<ColdScan> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from) as f64;
    let (mut rates, mut limits) = (Vec::new(), Vec::new());
    for _ in 0..3 {
        let store = Mendb::open(dir, cache)?;
        let before = processor_time();
        let (_, time) = timed(|| verify_all(&store, setup.rows))?;
        let busy = processor_time() - before;
        // Not the bytes read, so that reading something twice is no merit.
        let mib = store.db.health().stored_bytes as f64 / f64::from(1 << 20);
        rates.push(mib / time.as_secs_f64());
        limits.push(mib * cores / busy.as_secs_f64());
    }
    Ok(ColdScan { rate: median(rates), with_all_cores: median(limits) })
}

fn sorted_fill(setup: &Setup<'_>) -> Result<f64> {
    let folder = setup.folder()?;
    let store = Mendb::open(folder.path(), setup.cache)?;
    let mut numbers = Vec::from_iter(0..setup.rows.min(200_000));
    numbers.sort_by_cached_key(|number| data::key(*number));
    for batch in numbers.chunks(data::ROWS_PER_COMMIT) {
        store.commit(&Vec::from_iter(batch.iter().map(|number| data::row(*number, 0, setup.value_len))))?;
    }

    let mut free_bytes = 0;
    let mut leaves = 0;
    for page in store.db.inspect_pages()? {
        // The catalog's leaves have one entry at most.
        if let Some(node) = store.db.inspect_page(page)?.node
            && node.level == 0
            && node.entries > 1
        {
            free_bytes += node.free_bytes;
            leaves += 1;
        }
    }
    Ok(100.0 - 100.0 * free_bytes as f64 / (leaves * store.db.health().page_size) as f64)
}
