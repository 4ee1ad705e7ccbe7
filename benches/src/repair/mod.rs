//! `repair`: how long a reader waits for a failed page, and what the protection costs.

mod failing;
mod media;
mod recovery;
mod subject;
mod sweeps;
mod timeline;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use mendb::Options;
use mendb::fault::Fault;
use serde_json::{Value, json};

use self::subject::{Stalls, Subject};
use crate::results::{Output, io_mode, table};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A file or device to format for the main measurements [default: a scratch file]
    store: Option<PathBuf>,
    /// Small stores, which take less than 30 seconds
    #[arg(long)]
    quick: bool,
    /// Repairs of each kind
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
    let mut subject = Subject::create(&path, Options::new().force(args.force), rows)?;
    let (io, costs) = (subject.db.health().io, recovery::costs(&subject)?);

    let mut kinds: Vec<(&str, Stalls)> = Vec::new();
    for fault in KINDS {
        kinds.push((fault.name(), subject.stalls(repairs, &Subject::injecting(fault))?));
    }
    let mut healthy = crate::timing::Times::default();
    kinds.iter().for_each(|(_, stalls)| healthy.0 += &stalls.healthy.0);
    let (eio, eio_note) =
        failing::read_errors(&scratch.path().join("eio"), rows.min(repairs as u64 * 50), repairs)?;
    let line = |name: &str, stalls: &Stalls| {
        let (base, failed) = (stalls.healthy.at(0.5), &stalls.failed);
        json!([
            name,
            failed.0.len(),
            base,
            failed.at(0.5),
            failed.at(0.99),
            failed.at(1.0),
            failed.at(0.5) / base,
            failed.at(0.99) / base
        ])
    };
    kinds.push(("read_eio", eio));
    let columns = [
        "fault",
        "repairs",
        "healthy p50 µs",
        "p50 µs",
        "p99 µs",
        "max µs",
        "p50 / healthy",
        "p99 / healthy",
    ];
    let mut tables = vec![table(
        "A get on a failed leaf",
        &columns,
        kinds.iter().map(|(name, stalls)| line(name, stalls)),
    )];

    let at_once = sweeps::pages_at_once(&mut subject)?;
    let timeline = timeline::run(&subject, args.quick)?;
    let in_sweeps = if args.quick { repairs.div_ceil(4) } else { repairs };
    let mut larger = Subject::create(&scratch.path().join("larger"), Options::new(), rows * 10)?;
    let sizes = [&mut subject, &mut larger]
        .map(|subject| Ok((subject.rows, subject.stalls(in_sweeps, &Subject::injecting(Fault::Zeroed))?)));
    let sizes = sizes.into_iter().collect::<Result<Vec<_>>>()?;
    let size_lines = sizes.iter().map(|(rows, stalls)| line(&format!("{rows} rows"), stalls));
    tables.push(table("By the size of the store", &[&["store"], &columns[1..]].concat(), size_lines));
    let limits = sweeps::backup_limits(scratch.path(), rows / 4, in_sweeps.div_ceil(4))?;
    let measured = || {
        kinds
            .iter()
            .map(|(_, stalls)| stalls)
            .chain(sizes.iter().map(|(_, stalls)| stalls))
            .chain(limits.iter().map(|limit| &limit.stalls))
    };
    tables.push(sweeps::by_chain_length(kinds[..KINDS.len()].iter().map(|(_, stalls)| stalls)));
    tables.push(sweeps::by_backup_limit(&limits));
    let media = media::run(&larger, scratch.path(), args.quick)?;
    tables.extend([
        at_once,
        recovery::failure_classes([subject, larger], &kinds[1].1, media.classes)?,
        media.bandwidth,
        costs,
    ]);

    let (aborted, wrong) = (
        measured().map(|stalls| stalls.aborted).sum::<u64>(),
        measured().map(|stalls| stalls.wrong).sum::<u64>(),
    );
    let with_healthy = |stalls: &Stalls| {
        let mut figures = stalls.failed.json();
        figures["healthy"] = stalls.healthy.json();
        figures
    };
    let results = json!({
        "healthy": healthy.json(),
        "faults": Value::from_iter(kinds.iter().map(|(name, stalls)| (*name, with_healthy(stalls)))),
        "aborted": aborted,
        "wrong": wrong,
        "rows": rows,
        "io": io_mode(io.backend, io.direct),
        "timeline": timeline,
        "tables": tables,
        "notes": [
            eio_note,
            media.note,
            "The scrub is off and no log is kept in memory, so every repair is the reader's own and reads its chain from the device.",
            format!("{aborted} reads failed, and {wrong} gave a wrong value."),
        ],
    });
    let histograms: Vec<_> = kinds
        .iter()
        .map(|(name, stalls)| ((*name).into(), stalls.failed.clone()))
        .chain([("healthy".into(), healthy)])
        .collect();
    args.output.finish("repair", results, &histograms)?;
    ensure!(aborted + wrong == 0, "a read failed or was wrong");
    Ok(())
}
