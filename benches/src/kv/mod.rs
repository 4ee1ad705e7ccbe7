//! `kv`: the same work on mendb and on other embedded stores, with every result verified.

mod engines;
mod extras;
mod ycsb;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use self::engines::{Engine, Open};
use crate::BadInput;
use crate::data::{self, Key, ROW_LEN, VALUE_LEN};
use crate::results::{Output, io_mode, table};
use crate::timing::{median, rate, timed};

const ROUNDS: usize = 3;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Of mendb, lmdb, redb, fjall, sqlite and rocksdb [default: all that were built]
    #[arg(long, value_delimiter = ',')]
    engines: Vec<String>,
    /// [default: 2000000, or the workload's recordcount]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=u64::from(u32::MAX)))]
    rows: Option<u64>,
    /// Each engine's cache, in MiB
    #[arg(long, value_name = "MIB", default_value_t = 1024)]
    cache_mib: u32,
    /// How long each of the three rounds of a measurement takes
    #[arg(long, value_name = "MS", default_value_t = 1500)]
    round_ms: u32,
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
struct Setup<'a> {
    dir: &'a Path,
    rows: u64,
    cache: u64,
    round: Duration,
}

impl Setup<'_> {
    fn folder(&self) -> Result<tempfile::TempDir> {
        Ok(tempfile::tempdir_in(self.dir)?)
    }

    fn keys(&self, count: usize, random: &mut fastrand::Rng) -> Vec<Key> {
        (0..count).map(|_| data::key(random.u64(..self.rows))).collect()
    }

    fn gets(&self, engine: &dyn Engine, threads: u64, at_once: usize) -> Result<f64> {
        rate(threads, self.round, |random| verified(engine.get(&self.keys(at_once, random))?, at_once as u64))
    }

    fn update(&self, engine: &dyn Engine, count: u64, random: &mut fastrand::Rng) -> Result<u64> {
        let rows: Vec<_> =
            (0..count).map(|_| data::row(random.u64(..self.rows), random.u64(..), VALUE_LEN)).collect();
        engine.commit(&rows).map(|()| count)
    }

    fn measure(&self, engine: &dyn Engine, workload: &str) -> Result<f64> {
        match workload {
            "get" => self.gets(engine, 1, 10_000),
            "scan" => rate(1, self.round, |_| verified(engine.scan(&[0; 16], usize::MAX)?, self.rows)),
            "commit_1" => rate(1, self.round, |random| self.update(engine, 1, random)),
            "commit_16" => rate(16, self.round, |random| self.update(engine, 1, random)),
            _ => rate(1, self.round, |random| self.update(engine, 100, random)),
        }
    }
}

fn verified(right: u64, expected: u64) -> Result<u64> {
    ensure!(right == expected, "{right} rows were right, of {expected}");
    Ok(right)
}

/// A counter of this process, from a file under /proc.
fn counter(file: &str, name: &str) -> u64 {
    let text = std::fs::read_to_string(file).unwrap_or_default();
    text.lines()
        .find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
        .unwrap_or(0)
}

/// Of this process's cgroup, in either version.
fn memory_limit() -> Option<u64> {
    let limit = |line: &str| {
        let file = match line.split_once(":memory:") {
            Some((_, group)) => format!("/sys/fs/cgroup/memory{group}/memory.limit_in_bytes"),
            None => format!("/sys/fs/cgroup{}/memory.max", line.strip_prefix("0::")?),
        };
        std::fs::read_to_string(file).ok()?.trim().parse().ok()
    };
    let installed = counter("/proc/meminfo", "MemTotal:") << 10;
    std::fs::read_to_string("/proc/self/cgroup")
        .ok()?
        .lines()
        .filter_map(limit)
        .find(|bytes| *bytes < installed)
}

fn space(path: &Path) -> u64 {
    let inside =
        path.read_dir().into_iter().flatten().flatten().map(|entry| space(&entry.path())).sum::<u64>();
    inside + path.metadata().map_or(0, |found| std::os::unix::fs::MetadataExt::blocks(&found) * 512)
}

pub(crate) fn run(args: Args) -> Result<()> {
    let find = |name: &String| {
        let missing = || {
            BadInput(format!("there is no engine {name:?} in this build; the peers need `--features peers`"))
        };
        engines::ALL.iter().find(|(ours, _)| ours == name).copied().ok_or_else(missing)
    };
    let chosen: Vec<(&str, Open)> = if args.engines.is_empty() {
        engines::ALL.into()
    } else {
        args.engines.iter().map(find).collect::<Result<_, _>>()?
    };
    let workloads: Vec<_> =
        args.workload.iter().map(|path| ycsb::Workload::read(path, args.rows)).collect::<Result<_>>()?;
    args.output.prepare()?;
    let scratch = tempfile::tempdir_in(args.dir.unwrap_or_else(std::env::temp_dir))?;
    let (cache, round) = (u64::from(args.cache_mib) << 20, Duration::from_millis(args.round_ms.into()));
    let setup = Setup { dir: scratch.path(), rows: args.rows.unwrap_or(2_000_000), cache, round };
    let io = engines::Mendb::open(setup.folder()?.path(), 0)?.db.health().io;

    // These come first, while the process's memory is mendb's alone.
    let extras = if args.extras { extras::run(&setup)? } else { Vec::new() };
    let mut results = if workloads.is_empty() {
        compare(&setup, &chosen)?
    } else {
        ycsb::compare(&setup, &chosen, &workloads)?
    };
    results["tables"] = crate::results::items(&results["tables"]).iter().cloned().chain(extras).collect();
    results["io"] = io_mode(io.backend, io.direct);
    results["notes"] = json!([
        format!(
            "Each engine has {} MiB of cache. The peers also use the kernel's page cache, which is {}; mendb uses O_DIRECT.",
            args.cache_mib,
            memory_limit().map_or("not limited".into(), |bytes| format!(
                "limited to {} MiB with the whole process",
                bytes >> 20
            ))
        ),
        "Every commit is durable. mendb writes two copies of its log and of its pages, and verifies every page that it reads.",
    ]);
    args.output.finish(if workloads.is_empty() { "kv" } else { "ycsb" }, results, &[])
}

fn compare(setup: &Setup<'_>, chosen: &[(&str, Open)]) -> Result<Value> {
    const WORKLOADS: [&str; 6] = ["load", "get", "scan", "commit_1", "commit_16", "update_100"];
    let (mut stores, mut engines) = (Vec::new(), json!({}));
    for (name, open) in chosen {
        eprintln!("loading {name}");
        let (folder, before) = (setup.folder()?, counter("/proc/self/io", "write_bytes:"));
        let engine = open(folder.path(), setup.cache)?;
        let ((), time) = timed(|| data::load(setup.rows, VALUE_LEN, |rows| engine.commit(rows)))?;
        // Its background work ends here and not in the next engine's time, and its cache is warmed.
        std::thread::sleep(setup.round * 2);
        verified(engine.scan(&[0; 16], usize::MAX)?, setup.rows)?;
        let written = counter("/proc/self/io", "write_bytes:") - before;
        engines[*name] = json!({ "load": setup.rows as f64 / time.as_secs_f64(), "bytes_written": written, "space": space(folder.path()) });
        stores.push((engine, folder));
    }
    for workload in &WORKLOADS[1..] {
        let mut rates = vec![Vec::new(); stores.len()];
        for _ in 0..ROUNDS {
            for ((engine, _), rates) in stores.iter().zip(&mut rates) {
                rates.push(setup.measure(&**engine, workload)?);
            }
        }
        chosen
            .iter()
            .zip(rates)
            .for_each(|((name, _), rates)| engines[*name][*workload] = median(rates).into());
    }
    stores
        .iter()
        .try_for_each(|(engine, _)| verified(engine.scan(&[0; 16], usize::MAX)?, setup.rows).map(drop))?;

    let cost = |(name, _): &(&str, Open)| {
        let per_byte =
            |field: &str| engines[*name][field].as_f64().map(|bytes| bytes / (setup.rows * ROW_LEN) as f64);
        json!([name, per_byte("bytes_written"), per_byte("space")])
    };
    let tables = [
        ranking(&format!("{} rows, per second", setup.rows), &engines, &WORKLOADS),
        table(
            "After the load, per byte of user data",
            &["engine", "bytes written", "space"],
            chosen.iter().map(cost),
        ),
    ];
    Ok(json!({ "rows": setup.rows, "engines": engines, "tables": tables }))
}

/// Each engine's rates, and mendb's over the best peer's.
fn ranking(title: &str, engines: &Value, workloads: &[&str]) -> Value {
    let engines = Vec::from_iter(engines.as_object().into_iter().flatten());
    let line = |name: &str, rate: &dyn Fn(&str) -> Value| {
        Value::from_iter([name.into()].into_iter().chain(workloads.iter().map(|workload| rate(workload))))
    };
    let mut rows: Vec<Value> =
        engines.iter().map(|(name, rates)| line(name, &|workload| rates[workload].clone())).collect();
    let best = |ours: bool, workload: &str| {
        engines
            .iter()
            .filter(|(name, _)| (*name == "mendb") == ours)
            .filter_map(|(_, rates)| rates[workload].as_f64())
            .reduce(f64::max)
    };
    if engines.len() > 1 {
        rows.push(line("mendb / best peer", &|workload| {
            json!(best(true, workload).zip(best(false, workload)).map(|(ours, theirs)| ours / theirs))
        }));
    }
    table(title, &[&["engine"], workloads].concat(), rows)
}
