//! What else must be good in mendb: cold reads, tail latency, scaling, the fill of leaves, and memory.

use std::time::Instant;

use anyhow::Result;
use serde_json::{Value, json};

use super::engines::{Engine, Mendb};
use super::{Setup, beside_fio};
use crate::data;
use crate::results::table;
use crate::timing::{Times, timed};
use crate::usage::peak_memory;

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
    rows.extend(beside_fio::restore(setup, &store)?);
    drop(store);

    rows.extend(beside_fio::cold_reads(setup, folder.path(), live / 10)?);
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
