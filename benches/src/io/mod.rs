//! `io`: fio's jobs on the block layer, with seals verified and the remap table in the path.

mod fio;
mod group;
mod job;
mod options;
mod plan;
mod summary;
mod target;
mod worker;

use anyhow::Result;
use serde_json::{Value, json};

pub(crate) use self::fio::{
    random_reads as fio_random_reads, sequential_reads as fio_sequential_reads,
    sequential_writes as fio_sequential_writes,
};
use self::group::Group;
use self::job::Job;
use self::plan::Plan;
use self::summary::Summary;
use self::worker::Outcome;
use crate::BadInput;
use crate::results::{self, table};
use crate::timing::median;

/// Of each program, under `--compare-fio`.
const ROUNDS: usize = 3;

#[derive(clap::Args)]
#[command(after_help = "\
Our own options, which may stand anywhere:
  --compare-fio           Also run the real fio, in alternation, and print the ratios
  --output-format json    Print fio's JSON
  --out DIR               Also write the results to this folder, for `report`
  --force                 Destroy whatever a target holds

Example: mendb-bench io --name=reads --size=256m --rw=randread --ioengine=io_uring --iodepth=32 --compare-fio")]
pub(crate) struct Args {
    /// Job files, and fio's options as --name=value
    #[arg(allow_hyphen_values = true, value_name = "JOB.fio | OPTION")]
    words: Vec<String>,
}

/// A job with the bytes that it covers, which its target decides where it gives no `size`.
struct SizedJob<'a> {
    job: &'a Job,
    size: u64,
}

/// What one group did.
struct Measurement {
    /// Of the last round, for each job.
    outcomes: Vec<Outcome>,
    iops: f64,
    fio_iops: Option<f64>,
}

fn measure(group: &mut Group<'_>, plan: &Plan) -> Result<Measurement> {
    let total_iops = |outcomes: &[Outcome]| outcomes.iter().map(Outcome::total_iops).sum();
    if !plan.compare {
        let outcomes = group.run()?;
        return Ok(Measurement { iops: total_iops(&outcomes), outcomes, fio_iops: None });
    }
    let mut outcomes = Vec::new();
    let mut ours = Vec::new();
    let mut theirs = Vec::new();
    for _ in 0..ROUNDS {
        outcomes = group.run()?;
        ours.push(total_iops(&outcomes));
        theirs.push(group.run_fio()?);
    }
    Ok(Measurement { outcomes, iops: median(ours), fio_iops: Some(median(theirs)) })
}

pub(crate) fn run(args: Args) -> Result<()> {
    let plan = Plan::parse(args.words).map_err(BadInput)?;
    plan.output.prepare()?;
    if plan.jobs.iter().any(|job| job.depth() < job.iodepth) {
        eprintln!("note: psync, the default engine, has a depth of 1; for more, give ioengine=io_uring");
    }

    let mut reports = Vec::new();
    let mut histograms = Vec::new();
    let mut comparison = Vec::new();
    let mut rates = Vec::new();
    let mut io = Value::Null;
    for (group_id, jobs) in plan.jobs.chunk_by(|_, next| !next.stonewall).enumerate() {
        let mut group = Group::open(jobs, plan.force)?;
        let mode = group.io_mode();
        io = results::io_mode(mode.backend, mode.direct);
        let Measurement { outcomes, iops, fio_iops } = measure(&mut group, &plan)?;
        for summary in Summary::of_group(group_id, jobs, outcomes) {
            reports.push(summary.json());
            histograms.extend(summary.histograms());
            if !plan.output.json {
                results::print(&summary.text())?;
            }
        }
        let name = &jobs[0].name;
        let ratio = fio_iops.map(|fio_iops| iops / fio_iops);
        if plan.compare {
            comparison
                .push(json!({ "job": name, "unit": "iops", "mendb": iops, "fio": fio_iops, "ratio": ratio }));
        }
        rates.push(json!([name, iops, fio_iops, ratio]));
    }
    let tables = [table("The block layer, I/Os per second", &["job", "mendb", "fio", "ratio"], rates)];
    let results = json!({ "jobs": reports, "comparison": comparison, "io": io, "tables": tables });
    plan.output.finish("io", results, &histograms)
}
