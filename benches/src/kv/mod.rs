//! `kv`: the same work on mendb and on other embedded stores, with every result verified.

mod apart;
mod beside_fio;
mod engines;
mod extras;
mod load;
mod rates;
mod runs;
mod ycsb;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use self::engines::{Engine, Kind};
use self::rates::Rate;
use self::runs::Runs;
use crate::cgroup::MemoryLimit;
use crate::data::{self, Key, MIN_VALUE_LEN, ROWS_PER_COMMIT, VALUE_LEN};
use crate::results::{Output, io_mode, items, table};
use crate::timing::rate;
use crate::usage::memory_limit;

const MAX_VALUE_LEN: i64 = 1 << 20;
/// Of each measurement.
const ROUNDS: u32 = 3;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Of mendb, lmdb, redb, fjall, sqlite and rocksdb [default: all that were built]
    #[arg(long, value_delimiter = ',')]
    engines: Vec<String>,
    /// [default: 2000000, or the workload's recordcount]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=u64::from(u32::MAX)))]
    rows: Option<u64>,
    /// The length of each value, from 8 to 1048576. A YCSB workload sets its own
    #[arg(long, value_name = "BYTES", default_value_t = VALUE_LEN as u32, conflicts_with = "workload")]
    #[arg(value_parser = clap::value_parser!(u32).range(MIN_VALUE_LEN as i64..=MAX_VALUE_LEN))]
    value_size: u32,
    /// Rows in each commit of the load
    #[arg(long, value_name = "N", default_value_t = ROWS_PER_COMMIT as u32, conflicts_with = "workload")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    batch: u32,
    /// Rows in each commit of the updates
    #[arg(long, value_name = "N", default_value_t = 100, conflicts_with = "workload")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    update_batch: u32,
    /// The rates to measure after the load [default: all]
    #[arg(long, value_enum, value_delimiter = ',', conflicts_with = "workload")]
    only: Vec<Rate>,
    /// Also time mendb's bulk load of the same rows, with its sort
    #[arg(long, conflicts_with = "workload")]
    bulk: bool,
    /// Run in a cgroup of so many MiB, which the kernel's page cache counts against
    #[arg(long, value_name = "MIB", value_parser = clap::value_parser!(u32).range(64..))]
    memory_mib: Option<u32>,
    /// Each engine's cache, in MiB
    #[arg(long, value_name = "MIB", default_value_t = 1024)]
    cache_mib: u32,
    /// How long each of the three rounds of a measurement takes
    #[arg(long, value_name = "MS", default_value_t = 1500)]
    round_ms: u32,
    /// Compare the engines so many times, and give medians
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// Run YCSB from this property file instead; may be repeated
    #[arg(long, value_name = "FILE")]
    workload: Vec<PathBuf>,
    /// Also measure mendb's cold reads, tail latency, scaling, fill and memory
    #[arg(long)]
    extras: bool,
    /// Where to make the scratch folder [default: the system's]
    #[arg(long)]
    dir: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

/// What every measurement of one run shares.
#[derive(Clone, Copy)]
struct Setup<'a> {
    dir: &'a Path,
    rows: u64,
    value_len: usize,
    rows_per_commit: usize,
    updates_per_commit: u64,
    cache: u64,
    is_memory_limited: bool,
    round: Duration,
    runs: u32,
}

impl Setup<'_> {
    fn folder(&self) -> Result<tempfile::TempDir> {
        Ok(tempfile::tempdir_in(self.dir)?)
    }

    /// Keys plus values.
    fn user_bytes(&self) -> u64 {
        self.rows * (size_of::<Key>() + self.value_len) as u64
    }

    fn load(&self, engine: &dyn Engine) -> Result<()> {
        data::load_in_batches(self.rows, self.value_len, self.rows_per_commit, |rows| engine.commit(rows))
    }

    fn keys(&self, count: usize, random: &mut fastrand::Rng) -> Vec<Key> {
        (0..count).map(|_| data::key(random.u64(..self.rows))).collect()
    }

    fn gets(&self, engine: &dyn Engine, threads: u64, at_once: usize) -> Result<f64> {
        rate(threads, self.round, |random| verified(engine.get(&self.keys(at_once, random))?, at_once as u64))
    }

    /// Commits `count` random rows anew, and gives that count.
    fn update(&self, engine: &dyn Engine, count: u64, random: &mut fastrand::Rng) -> Result<u64> {
        let row = |_| data::row(random.u64(..self.rows), random.u64(..), self.value_len);
        engine.commit(&Vec::from_iter((0..count).map(row)))?;
        Ok(count)
    }

    fn updates(&self, engine: &dyn Engine, threads: u64, per_commit: u64) -> Result<f64> {
        rate(threads, self.round, |random| self.update(engine, per_commit, random))
    }
}

fn verified(right: u64, expected: u64) -> Result<u64> {
    ensure!(right == expected, "{right} rows were right, of {expected}");
    Ok(right)
}

fn verify_all(engine: &dyn Engine, rows: u64) -> Result<u64> {
    verified(engine.scan(&Key::default(), usize::MAX)?, rows)
}

pub(crate) fn run(args: Args) -> Result<()> {
    let kinds = engines::choose(&args.engines)?;
    let mut workloads = Vec::new();
    for path in &args.workload {
        workloads.push(ycsb::Workload::read(path, args.rows)?);
    }
    args.output.prepare()?;
    let _limit = args.memory_mib.map(|mib| MemoryLimit::enter(u64::from(mib) << 20)).transpose()?;
    let scratch = tempfile::tempdir_in(args.dir.unwrap_or_else(std::env::temp_dir))?;
    let setup = Setup {
        dir: scratch.path(),
        rows: args.rows.unwrap_or(2_000_000),
        value_len: args.value_size as usize,
        rows_per_commit: args.batch as usize,
        updates_per_commit: args.update_batch.into(),
        cache: u64::from(args.cache_mib) << 20,
        is_memory_limited: args.memory_mib.is_some(),
        round: Duration::from_millis(args.round_ms.into()),
        runs: args.runs,
    };
    let io = engines::Mendb::open(setup.folder()?.path(), 0)?.db.health().io;

    // These come first, while the process's memory is mendb's alone.
    let extras = if args.extras { extras::run(&setup)? } else { Vec::new() };
    let mut results = if workloads.is_empty() {
        compare(&setup, &kinds, if args.only.is_empty() { &Rate::ALL } else { &args.only }, args.bulk)?
    } else {
        ycsb::compare(&setup, &kinds, &workloads)?
    };
    results["tables"] = items(&results["tables"]).iter().cloned().chain(extras).collect();
    results["io"] = io_mode(io.backend, io.direct);
    let page_cache = match memory_limit() {
        Some(bytes) => format!("limited to {} MiB with the whole process", bytes >> 20),
        None => "not limited".into(),
    };
    results["notes"] = json!([
        format!(
            "Each engine has {} MiB of cache. The peers also use the kernel's page cache, which is {page_cache}; mendb uses O_DIRECT.",
            args.cache_mib
        ),
        "Every commit is durable. mendb also writes what it needs to repair any page, and verifies every page that it reads.",
    ]);
    args.output.finish(if workloads.is_empty() { "kv" } else { "ycsb" }, results, &[])
}

/// One run. Gives each engine's figures by its name.
fn measure(setup: &Setup<'_>, kinds: &[Kind], rates: &[Rate], with_bulk: bool) -> Result<Value> {
    // Only one store is open at a time, since writes and memory are counted for the whole process.
    let mut engines = json!({});
    for kind in kinds {
        if setup.is_memory_limited {
            engines[kind.name] = apart::measure(setup, *kind, rates)?;
            continue;
        }
        eprintln!("measuring {}", kind.name);
        let folder = setup.folder()?;
        engines[kind.name] = load::measure(setup, *kind, folder.path())?;
        rates::measure(setup, *kind, folder.path(), rates, &mut engines[kind.name])?;
    }
    if with_bulk {
        // The peers' way is their ordinary load.
        for kind in kinds {
            engines[kind.name]["load_bulk"] = engines[kind.name]["load_flushed"].clone();
        }
        engines["mendb"]["load_bulk"] = load::bulk(setup)?.into();
    }
    Ok(engines)
}

fn compare(setup: &Setup<'_>, kinds: &[Kind], rates: &[Rate], with_bulk: bool) -> Result<Value> {
    let runs = Runs::of(setup.runs, || measure(setup, kinds, rates, with_bulk))?;
    let engines = runs.medians();
    let names = Vec::from_iter(rates.iter().map(|rate| rate.name(setup)));
    let mut columns = vec!["load", "load_flushed", "load_settled"];
    columns.extend(names.iter().map(String::as_str));
    if with_bulk {
        columns.push("load_bulk");
    }
    let title = format!("{} rows with values of {} bytes, per second", setup.rows, setup.value_len);
    let tables = [
        runs.ranking(&title, &columns),
        load::cost_table(setup, kinds, engines),
        processor_table(kinds, engines, &names),
    ];
    Ok(json!({ "rows": setup.rows, "value_size": setup.value_len, "engines": engines, "tables": tables }))
}

fn processor_table(kinds: &[Kind], engines: &Value, rates: &[String]) -> Value {
    let columns = Vec::from_iter(["load_flushed"].into_iter().chain(rates.iter().map(String::as_str)));
    let row = |kind: &Kind| {
        let cells = columns.iter().map(|column| engines[kind.name]["processor_us"][column].clone());
        Value::from_iter([json!(kind.name)].into_iter().chain(cells))
    };
    table(
        "Processor time of all threads, µs a row",
        &[&["engine"], &columns[..]].concat(),
        kinds.iter().map(row),
    )
}
