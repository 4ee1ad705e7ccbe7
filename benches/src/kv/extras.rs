//! What else must be good in mendb: cold reads, tail latency, scaling, the fill of leaves, and memory.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use anyhow::Result;
use serde_json::{Value, json};

use super::engines::{Engine, Mendb};
use super::{Setup, counter, verified};
use crate::data::{self, VALUE_LEN};
use crate::results::table;
use crate::timing::{Times, rate, timed};

pub(super) fn run(setup: &Setup<'_>) -> Result<Vec<Value>> {
    let folder = setup.folder()?;
    let store = Mendb::open(folder.path(), setup.cache)?;
    data::load(setup.rows, VALUE_LEN, |rows| store.commit(rows))?;
    store.db.checkpoint()?;
    let live = store.db.health().live_bytes;
    let memory = (counter("/proc/self/status", "VmHWM:") << 10) as f64 - live.min(setup.cache) as f64;
    let mut rows = vec![
        json!(["peak memory beyond the pages in the cache, MiB", memory / f64::from(1 << 20)]),
        json!([
            "warm gets: two threads over one",
            setup.gets(&store, 2, 10_000)? / setup.gets(&store, 1, 10_000)?
        ]),
    ];
    let quiet = commits_during(setup, &store, &|| {
        std::thread::sleep(setup.round);
        Ok(())
    })?;
    rows.push(json!(["commit p99 when quiet, µs", quiet.at(0.99)]));
    type Chore = fn(&mendb::Db) -> mendb::Result<()>;
    let chores: [(&str, Chore); 3] = [
        ("a checkpoint", mendb::Db::checkpoint),
        ("log reclaim", mendb::testing::reclaim),
        ("a scrub at full speed", |db| db.scrub().map(drop)),
    ];
    for (name, chore) in chores {
        (0..setup.rows / 10_000)
            .try_for_each(|_| setup.update(&store, 200, &mut fastrand::Rng::new()).map(drop))?;
        let busy = commits_during(setup, &store, &|| Ok(chore(&store.db)?))?;
        rows.push(json!([
            format!("commit p99.9 during {name}, over the quiet p99"),
            busy.at(0.999) / quiet.at(0.99)
        ]));
    }
    drop(store);

    let store = Mendb::open(folder.path(), live / 10)?;
    let many = |count: usize, random: &mut fastrand::Rng| {
        let keys = setup.keys(count, random);
        let values = store.db.snapshot().get_many(&store.table, &keys)?;
        verified(
            keys.iter()
                .zip(values)
                .filter(|(key, value)| value.as_ref().is_some_and(|value| data::belongs(*key, value)))
                .count() as u64,
            count as u64,
        )
    };
    rate(1, setup.round * 2, |random| many(128, random))?;
    let cold = [
        ("get_many of 32", 32, rate(1, setup.round, |random| many(32, random))?),
        ("get_many of 128", 128, rate(1, setup.round, |random| many(128, random))?),
        ("32 threads", 32, setup.gets(&store, 32, 100)?),
    ];
    let per_byte = |bytes: u64| bytes as f64 / (setup.rows * data::ROW_LEN) as f64;
    let (compacted, time) = timed(|| store.db.compact())?;
    rows.push(json!(["space after compact, per byte of user data", per_byte(compacted.size_after)]));
    rows.push(json!(["time to compact, s", time.as_secs_f64()]));
    drop(store);
    for (name, depth, rate) in cold {
        let fio = crate::io::fio_random_reads(&folder.path().join("fio"), depth, setup.round);
        rows.push(json!([format!("cold gets by {name}, per second"), rate]));
        rows.push(json!([
            format!("cold gets by {name}, over fio at depth {depth}"),
            fio.as_ref().ok().map(|fio| rate / fio)
        ]));
    }
    rows.push(json!(["leaf fill after a sorted load, %", sorted_fill(setup)?]));
    Ok(vec![table("mendb alone", &["measurement", "result"], rows)])
}

fn commits_during(setup: &Setup<'_>, store: &Mendb, work: &(dyn Fn() -> Result<()> + Sync)) -> Result<Times> {
    let (done, mut times, random) = (AtomicBool::new(false), Times::default(), &mut fastrand::Rng::new());
    std::thread::scope(|threads| {
        let worker = threads.spawn(|| (work(), done.store(true, Ordering::Relaxed)).0);
        let started = Instant::now();
        while !done.load(Ordering::Relaxed) || times.0.is_empty() || started.elapsed() < setup.round / 10 {
            times.record(timed(|| setup.update(store, 1, random))?.1);
        }
        worker.join().expect("the worker panicked").map(|()| times)
    })
}

fn sorted_fill(setup: &Setup<'_>) -> Result<f64> {
    let folder = setup.folder()?;
    let store = Mendb::open(folder.path(), setup.cache)?;
    let mut rows: Vec<_> = (0..setup.rows.min(200_000)).map(|row| data::row(row, 0, VALUE_LEN)).collect();
    rows.sort_unstable();
    rows.chunks(1000).try_for_each(|rows| store.commit(rows))?;
    let (mut free, mut all) = (0, 0);
    for page in store.db.inspect_pages()? {
        if let Some(leaf) =
            store.db.inspect_page(page)?.node.filter(|node| node.level == 0 && node.entries > 1)
        {
            (free, all) = (free + leaf.free_bytes, all + store.db.health().page_size);
        }
    }
    Ok(100.0 - 100.0 * free as f64 / all as f64)
}
