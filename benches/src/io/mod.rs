//! `io`: fio's jobs on the block layer, with seals verified and the remap table in the path.

mod fio;
mod job;
mod target;
mod worker;

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Result, bail};
use serde_json::{Value, json};

pub(crate) use self::fio::{random_reads as fio_random_reads, sequential_writes as fio_sequential_writes};
use self::job::{Job, Section};
use self::target::Target;
use self::worker::Outcome;
use crate::BadInput;
use crate::results::{self, Output, table};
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

Example: mendb-bench io --name=reads --filename=scratch --size=256m --rw=randread --iodepth=32 --compare-fio")]
pub(crate) struct Args {
    /// A job file, and fio's options as --name=value
    #[arg(allow_hyphen_values = true, value_name = "JOB.fio | OPTION")]
    words: Vec<String>,
}

struct Plan {
    jobs: Vec<Job>,
    compare: bool,
    force: bool,
    output: Output,
}

impl Plan {
    fn parse(words: Vec<String>) -> Result<Plan, String> {
        const FLAGS: [&str; 10] = [
            "compare-fio",
            "force",
            "json",
            "time_based",
            "stonewall",
            "group_reporting",
            "norandommap",
            "thread",
            "fixedbufs",
            "registerfiles",
        ];
        let mut plan = Plan {
            jobs: Vec::new(),
            compare: false,
            force: false,
            output: Output { json: false, out: None },
        };
        let (mut words, mut flags, mut file) = (words.into_iter().peekable(), Section::new(), Section::new());
        while let Some(word) = words.next() {
            let Some(option) = word.strip_prefix("--") else {
                let bytes = std::fs::read(&word).map_err(|error| format!("{word}: {error}"))?;
                file.extend(
                    job::read_file(&String::from_utf8_lossy(&bytes))
                        .map_err(|problem| format!("{word}: {problem}"))?,
                );
                continue;
            };
            let (name, value) = match option.split_once('=') {
                Some((name, value)) => (name, value.to_owned()),
                None => (
                    option,
                    words
                        .next_if(|next| !next.starts_with("--") && !FLAGS.contains(&option))
                        .unwrap_or_default(),
                ),
            };
            match (name, value.as_str()) {
                ("compare-fio", _) => plan.compare = true,
                ("force", _) => plan.force = true,
                ("json", _) | ("output-format", "json" | "normal") => plan.output.json = value != "normal",
                ("output-format", _) => {
                    return Err(format!("output-format={value}: expected json or normal"));
                }
                ("out", _) => plan.output.out = Some(value.into()),
                _ => flags.push((name.into(), value)),
            }
        }
        // Flags before the first --name are for every job, and win over the file.
        let own = flags.split_off(flags.iter().position(|(name, _)| name == "name").unwrap_or(flags.len()));
        let mut sections = job::sections(file);
        sections.iter_mut().for_each(|section| section.extend(flags.clone()));
        let unnamed = (own.is_empty() && sections.is_empty() && !flags.is_empty())
            .then(|| ("name".into(), "job".into()));
        sections.extend(job::sections(flags.into_iter().chain(own).chain(unnamed).collect()));
        plan.jobs = sections.into_iter().map(Job::new).collect::<Result<_, _>>()?;
        if plan.jobs.is_empty() {
            Err("there is no job; give a job file, or options such as --filename and --size".into())
        } else {
            Ok(plan)
        }
    }
}

/// Jobs that run at the same time, with their targets.
struct Group<'a> {
    /// Each with its size.
    jobs: Vec<(&'a Job, u64)>,
    targets: BTreeMap<PathBuf, Target>,
}

impl<'a> Group<'a> {
    fn open(jobs: &'a [Job], force: bool) -> Result<Group<'a>> {
        let mut group = Group { jobs: Vec::new(), targets: BTreeMap::new() };
        for job in jobs {
            let sharers = || jobs.iter().filter(|other| other.filename == job.filename);
            if sharers().any(|other| (other.bs, other.backend) != (job.bs, job.backend)) {
                bail!(BadInput("jobs that share a file at the same time need the same bs and ioengine, since each page has one seal; add stonewall".into()));
            }
            if !group.targets.contains_key(&job.filename) {
                let end = sharers().filter_map(|other| Some(other.offset + other.size?)).max();
                group
                    .targets
                    .insert(job.filename.clone(), Target::open(&job.filename, job.backend, end, force)?);
            }
            let size = job.size.unwrap_or(group.targets[&job.filename].capacity().saturating_sub(job.offset))
                / job.bs
                * job.bs;
            if size == 0 {
                bail!(BadInput(format!("job {}: the offset lies beyond the end", job.name)));
            }
            group.jobs.push((job, size));
        }
        Ok(group)
    }

    /// For each job, the outcome of each of its threads.
    fn run(&mut self) -> Result<Vec<Vec<Outcome>>> {
        for (path, target) in &mut self.targets {
            let jobs: Vec<_> = self.jobs.iter().filter(|(job, _)| job.filename == *path).collect();
            let end = jobs.iter().map(|(job, size)| job.offset + size).max().unwrap_or(0);
            target.lay_out(jobs[0].0.bs, end, jobs.iter().any(|(job, _)| job.reads > 0))?;
        }
        std::thread::scope(|threads| {
            let start = |(job, size): &(&'a Job, u64)| {
                let (job, size, target) = (*job, *size, &self.targets[&job.filename]);
                Vec::from_iter(
                    (0..job.numjobs)
                        .map(|_| threads.spawn(move || worker::run(job, target, size, fastrand::u64(..)))),
                )
            };
            let started: Vec<_> = self.jobs.iter().map(start).collect();
            started
                .into_iter()
                .map(|job| job.into_iter().map(|thread| thread.join().expect("a job panicked")).collect())
                .collect()
        })
    }

    fn run_fio(&mut self) -> Result<f64> {
        let iops = fio::run_group(&self.jobs);
        if self.jobs.iter().any(|(job, _)| job.reads < 100) {
            self.targets.values_mut().try_for_each(Target::spoiled)?;
        }
        iops
    }
}

pub(crate) fn run(args: Args) -> Result<()> {
    let plan = Plan::parse(args.words).map_err(BadInput)?;
    plan.output.prepare()?;
    let (mut reports, mut comparison, mut rates, mut io) = (Vec::new(), Vec::new(), Vec::new(), Value::Null);
    for (number, jobs) in plan.jobs.chunk_by(|_, next| !next.stonewall).enumerate() {
        let mut group = Group::open(jobs, plan.force)?;
        io = group
            .targets
            .values()
            .map(|target| target.volume.io_mode())
            .next()
            .map_or(Value::Null, |mode| results::io_mode(mode.backend, mode.direct));
        let (mut outcomes, mut ours, mut theirs) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..if plan.compare { ROUNDS } else { 1 } {
            outcomes = group.run()?;
            ours.push(outcomes.iter().flatten().map(|outcome| outcome.iops(0) + outcome.iops(1)).sum());
            theirs.extend(plan.compare.then(|| group.run_fio()).transpose()?);
        }
        let mut each: Vec<(&Job, Outcome)> = jobs
            .iter()
            .zip(outcomes)
            .flat_map(|(job, outcomes)| outcomes.into_iter().map(move |outcome| (job, outcome)))
            .collect();
        if jobs[0].group_reporting {
            each.dedup_by(|next, first| (next.0.bs == first.0.bs).then(|| first.1.add(&next.1)).is_some());
        }
        for (job, outcome) in &each {
            reports.push(fio::json_of(job, number, outcome));
            if !plan.output.json {
                results::print(&fio::text_of(job, number, outcome))?;
            }
        }
        let (name, ours, theirs) = (&jobs[0].name, median(ours), plan.compare.then(|| median(theirs)));
        comparison.extend(theirs.map(|theirs| json!({ "job": name, "unit": "iops", "mendb": ours, "fio": theirs, "ratio": ours / theirs })));
        rates.push(json!([name, ours, theirs, theirs.map(|theirs| ours / theirs)]));
    }
    let tables = [table("The block layer, I/Os per second", &["job", "mendb", "fio", "ratio"], rates)];
    plan.output.finish(
        "io",
        json!({ "jobs": reports, "comparison": comparison, "io": io, "tables": tables }),
        &[],
    )
}
