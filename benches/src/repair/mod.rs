//! `repair`: how long a reader waits for a failed page, and what the protection costs.

mod failing;
mod media;
mod recovery;
mod sources;
mod stalls;
mod subject;
mod sweeps;
mod timeline;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use mendb::fault::Fault;
use mendb::{Options, Source};
use serde_json::{Value, json};

use self::stalls::{Errors, Stalls, injecting};
use self::subject::Subject;
use crate::results::{Output, io_mode, table};
use crate::timing::Times;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A file or device to format for the main measurements [default: a scratch file]
    store: Option<PathBuf>,
    /// Small stores, which take less than 30 seconds
    #[arg(long)]
    quick: bool,
    /// Repairs of each kind of fault, and from each source
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(20..=100_000))]
    repairs: u32,
    /// Destroy whatever STORE holds
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    output: Output,
}

const KINDS: [Fault; 5] = [Fault::BitFlip, Fault::Zeroed, Fault::Torn, Fault::LostWrite, Fault::Misdirected];

pub(crate) fn run(args: Args) -> Result<()> {
    args.output.prepare()?;
    let (scratch, repairs) = (tempfile::tempdir()?, args.repairs as usize);
    let rows = (repairs as u64 * if args.quick { 15 } else { 200 }).max(5000);
    let path = args.store.clone().unwrap_or_else(|| scratch.path().join("main"));
    let sources = sources::run(&path, Options::new().force(args.force), rows, repairs)?;
    // What the path holds now is ours.
    let mut subject = Subject::create(&path, Options::new().force(true), rows)?;
    let io = subject.db.health().io;
    let costs = recovery::costs(&subject)?;

    let mut faults = Vec::new();
    let mut healthy = Times::default();
    for fault in KINDS {
        let stalls = subject.stalls(repairs, &injecting(fault))?;
        healthy.0 += &stalls.healthy.0;
        faults.push((fault.name(), stalls));
    }
    let eio = failing::read_errors(&scratch.path().join("eio"), rows.min(repairs as u64 * 50), repairs)?;
    faults.push(("read_eio", eio.stalls));

    let at_once = sweeps::pages_at_once(&mut subject, if args.quick { 3 } else { 15 })?;
    let timeline = timeline::run(&subject, args.quick)?;
    let in_sweeps = if args.quick { repairs.div_ceil(4) } else { repairs };
    let mut larger = Subject::create(&scratch.path().join("larger"), Options::new(), rows * 10)?;
    let mut sizes = Vec::new();
    for subject in [&mut subject, &mut larger] {
        sizes.push(
            subject.stalls(in_sweeps, &injecting(Fault::Zeroed))?.row(&format!("{} rows", subject.rows)),
        );
    }
    let limits = sweeps::backup_limits(scratch.path(), rows / 4, in_sweeps.div_ceil(4))?;
    let mut errors = sources.errors;
    for more in limits.iter().map(|limit| limit.errors).chain([eio.errors, subject.errors, larger.errors]) {
        errors += more;
    }
    let Errors { aborted, wrong } = errors;

    let by_source = Vec::from_iter(sources.stalls.iter().map(|(source, stalls)| (source.name(), stalls)));
    let by_fault = Vec::from_iter(faults.iter().map(|(name, stalls)| (*name, stalls)));
    let rows_of = |all: &[(&str, &Stalls)]| Vec::from_iter(all.iter().map(|(name, stalls)| stalls.row(name)));
    let json_of =
        |all: &[(&str, &Stalls)]| Value::from_iter(all.iter().map(|(name, stalls)| (*name, stalls.json())));
    let columns = |first| [&[first], &Stalls::COLUMNS[..]].concat();
    let media = media::run(&larger, scratch.path(), args.quick)?;
    let tables = [
        table("A get on a failed leaf, by the source of its repair", &columns("source"), rows_of(&by_source)),
        table("By the fault", &columns("fault"), rows_of(&by_fault)),
        table("By the size of the store", &columns("store"), sizes),
        sweeps::by_chain_length(sources.stalls.values()),
        sweeps::by_backup_limit(&limits),
        at_once,
        recovery::failure_classes([subject, larger], &sources.stalls[&Source::BackupPage], media.classes)?,
        media.bandwidth,
        costs,
    ];
    let results = json!({
        "healthy": healthy.json(),
        "faults": json_of(&by_fault),
        "sources": json_of(&by_source),
        "stripe_width": sources.width,
        "aborted": aborted,
        "wrong": wrong,
        "rows": rows,
        "io": io_mode(io.backend, io.direct),
        "timeline": timeline,
        "tables": tables,
        "notes": [
            format!(
                "By source: garbage lands on a page where the workload left it, in groups of {} data blocks, with no \
                 background threads. backup_page is the page's earlier image with its chain.",
                sources.width
            ),
            "By fault: `inject` first writes the page to a group of its own, in a store with the default stripes.",
            eio.note,
            media.note,
            "The scrub is off and no log is kept in memory, so every repair is the reader's own and reads its chain from the device.",
            format!("{aborted} reads failed, and {wrong} gave a wrong value."),
        ],
    });
    let histograms: Vec<_> = by_fault
        .iter()
        .chain(&by_source)
        .map(|(name, stalls)| ((*name).into(), stalls.failed.clone()))
        .chain([("healthy".into(), healthy)])
        .collect();
    args.output.finish("repair", results, &histograms)?;
    ensure!(aborted + wrong == 0, "a read failed or was wrong");
    Ok(())
}
