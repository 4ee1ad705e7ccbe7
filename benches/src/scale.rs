//! `scale`: the times of an open and of a repair, and memory, in one store and in one of ten times its size.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use mendb::fault::Fault;
use mendb::{Db, Options, Table, testing};
use serde_json::{Value, json};

use crate::data::{self, VALUE_LEN};
use crate::results::{Output, io_mode, table};
use crate::timing::{Times, median, timed};
use crate::usage::{allocated, peak_memory, reset_peak_memory};

const CACHE: u64 = 32 << 20;
const OPENS: usize = 5;
const REPAIRS: usize = 300;
/// Random rows that are read, and rewritten before the kill, for every row of the smaller store.
const READS_PER_ROW: f64 = 0.1;
const UPDATES_PER_ROW: f64 = 0.005;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Of the larger store
    #[arg(long, value_name = "N", default_value_t = 20_000_000, value_parser = clap::value_parser!(u64).range(100_000..))]
    rows: u64,
    /// Where to make the scratch folder [default: the system's]
    #[arg(long)]
    dir: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

/// The JSON's fields, and their titles.
const FIGURES: [(&str, &str); 6] = [
    ("store_mib", "the store, MiB"),
    ("open_ms", "open and first get after a close, ms"),
    ("restart_ms", "open and first commit after a kill, ms"),
    ("cold_get_us", "a cold get, p50, µs"),
    ("repair_us", "a get with a repair, p50, µs"),
    ("memory_mib", "peak memory of the process, MiB"),
];

pub(crate) fn run(args: Args) -> Result<()> {
    args.output.prepare()?;
    let scratch = tempfile::tempdir_in(args.dir.unwrap_or_else(std::env::temp_dir))?;
    let io = Db::open(scratch.path().join("probe"))?.health().io;
    let sizes = [args.rows / 10, args.rows];
    let mut stores = Vec::new();
    for rows in sizes {
        eprintln!("measuring {rows} rows");
        stores.push(measure(tempfile::tempdir_in(scratch.path())?.path(), rows, sizes[0])?);
    }
    let columns = sizes.map(|rows| format!("{rows} rows"));
    let rows = FIGURES.map(|(name, title)| json!([title, stores[0][name], stores[1][name]]));
    let results = json!({
        "stores": stores,
        "io": io_mode(io.backend, io.direct),
        "tables": [table("As the store grows", &["measurement", &columns[0], &columns[1]], rows)],
        "notes": [format!("Both stores are bulk-loaded, have {} MiB of cache, and then get the same work.", CACHE >> 20)],
    });
    args.output.finish("scale", results, &[])
}

struct Store {
    db: Db,
    table: Table,
}

impl Store {
    fn open(path: &Path) -> Result<Store> {
        let db = Options::new().cache_size(CACHE).scrub_rate(0).open(path)?;
        Ok(Store { table: db.table("main")?, db })
    }

    fn get(&self, row: u64) -> Result<()> {
        let key = data::key(row);
        ensure!(
            self.db.get(&self.table, key)?.is_some_and(|value| data::belongs(&key, &value)),
            "row {row} is wrong"
        );
        Ok(())
    }
}

fn measure(dir: &Path, rows: u64, smaller_rows: u64) -> Result<Value> {
    let path = dir.join("store");
    let store = Store::open(&path)?;
    data::bulk_load(&store.db, &store.table, rows, VALUE_LEN, dir)?;
    drop(store);
    let store_mib = allocated(&path) >> 20;
    reset_peak_memory();
    let random = &mut fastrand::Rng::with_seed(1);
    let work = |per_row: f64| (smaller_rows as f64 * per_row) as usize;

    let mut opens = Vec::new();
    let mut restarts = Vec::new();
    for version in 1..=OPENS as u64 {
        let (store, time) = timed(|| Store::open(&path).and_then(|store| store.get(0).map(|()| store)))?;
        opens.push(time.as_secs_f64() * 1e3);
        let updates = (0..work(UPDATES_PER_ROW)).map(|_| data::row(random.u64(..rows), version, VALUE_LEN));
        for batch in Vec::from_iter(updates).chunks(100) {
            data::commit(&store.db, &store.table, batch)?;
        }
        testing::kill(&store.db);
        drop(store);
        let (_store, time) = timed(|| {
            let store = Store::open(&path)?;
            data::commit(&store.db, &store.table, &[data::row(0, version, VALUE_LEN)]).map(|()| store)
        })?;
        restarts.push(time.as_secs_f64() * 1e3);
    }

    let store = Store::open(&path)?;
    (0..work(READS_PER_ROW)).try_for_each(|_| store.get(random.u64(..rows)))?;
    let (mut cold, mut repaired) = (Times::default(), Times::default());
    for _ in 0..REPAIRS {
        let row = random.u64(..rows);
        let page = store.db.inspect_key(&store.table, data::key(row))?.leaf.page;
        testing::evict(&store.db, page)?;
        cold.record(timed(|| store.get(row))?.1);
        let before = store.db.health().repairs.total;
        store.db.inject(page, Fault::Garbage, row)?.context("no one else writes")?;
        repaired.record(timed(|| store.get(row))?.1);
        ensure!(store.db.health().repairs.total > before, "a fault led to no repair");
    }
    Ok(json!({
        "rows": rows,
        "store_mib": store_mib,
        "open_ms": median(opens),
        "restart_ms": median(restarts),
        "cold_get_us": cold.at(0.5),
        "repair_us": repaired.at(0.5),
        "memory_mib": peak_memory() >> 20,
    }))
}
