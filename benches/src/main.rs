//! The `mendb-bench` command.

mod cgroup;
mod data;
mod floors;
mod io;
mod kv;
mod repair;
mod report;
mod results;
mod scale;
// The very sort of `mendb load --bulk`.
#[path = "../../tools/src/sort.rs"]
mod sort;
mod space;
mod timing;
mod usage;
mod zipf;

use std::process::ExitCode;

use clap::Parser;

/// Benchmarks of mendb and its block layer.
#[derive(Parser)]
#[command(name = "mendb-bench", version)]
enum Command {
    /// Run fio's jobs on the block layer
    Io(io::Args),
    /// Measure how long readers wait for repairs
    Repair(repair::Args),
    /// Compare with other embedded stores
    Kv(kv::Args),
    /// Measure the space and the writes that rows take
    Space(space::Args),
    /// Measure opens, repairs and memory at two sizes of a store
    Scale(scale::Args),
    /// Time the I/O of the workloads of `kv` alone
    Floors(floors::Args),
    /// Make one HTML page of the results in a folder
    Report(report::Args),
}

/// Usage or bad input, which has an exit code of its own.
#[derive(Debug)]
struct BadInput(String);

impl std::fmt::Display for BadInput {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for BadInput {}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Io(args) => io::run(args),
        Command::Repair(args) => repair::run(args),
        Command::Kv(args) => kv::run(args),
        Command::Space(args) => space::run(args),
        Command::Scale(args) => scale::run(args),
        Command::Floors(args) => floors::run(args),
        Command::Report(args) => report::run(args),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    eprintln!("mendb-bench: {}", results::plain(&format!("{error:#}")));
    ExitCode::from(if error.is::<BadInput>() { 2 } else { 4 })
}
