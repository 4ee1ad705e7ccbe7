//! `space`: what mendb's redundancy costs in allocated bytes and in writes, beside the project's targets.

mod records;
mod scenarios;
mod store;

use std::path::PathBuf;

use anyhow::Result;
use clap::builder::PossibleValuesParser;
use serde_json::{Value, json};

use self::scenarios::{Scale, Scenario};
use crate::results::{Output, io_mode, table};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Measure only these rows of the table [default: all]
    #[arg(long, value_name = "ROWS", value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(FIGURES.map(|figure| figure.name)))]
    only: Vec<String>,
    /// Use small stores, to try the command; the targets do not apply to them
    #[arg(long)]
    quick: bool,
    /// Where to make the scratch folder [default: the system's]
    #[arg(long)]
    dir: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

#[derive(Clone, Copy)]
enum Target {
    AtMost(f64),
    AtLeast(f64),
}

/// A row of the table.
#[derive(Clone, Copy)]
struct Figure {
    /// For `--only`, and in the JSON.
    name: &'static str,
    title: &'static str,
    unit: &'static str,
    target: Target,
    scenario: Scenario,
}

/// Multiples of keys plus values.
const TIMES: &str = "times";

const FIGURES: [Figure; 9] = [
    Figure {
        name: "load_closed",
        title: "a load in cache: space after the close",
        unit: TIMES,
        target: Target::AtMost(1.6),
        scenario: Scenario::Load,
    },
    Figure {
        name: "load_peak",
        title: "the same at its peak",
        unit: TIMES,
        target: Target::AtMost(4.0),
        scenario: Scenario::Load,
    },
    Figure {
        name: "load_compacted",
        title: "the same after compact",
        unit: TIMES,
        target: Target::AtMost(1.4),
        scenario: Scenario::Load,
    },
    Figure {
        name: "load_written",
        title: "bytes written by that load, its close included",
        unit: TIMES,
        target: Target::AtMost(7.5),
        scenario: Scenario::Load,
    },
    Figure {
        name: "updates_space",
        title: "steady random updates out of cache: space",
        unit: TIMES,
        target: Target::AtMost(2.5),
        scenario: Scenario::Updates,
    },
    Figure {
        name: "updates_written",
        title: "the same: bytes written",
        unit: TIMES,
        target: Target::AtMost(45.0),
        scenario: Scenario::Updates,
    },
    Figure {
        name: "json_compacted",
        title: "JSON records, after compact",
        unit: TIMES,
        target: Target::AtMost(0.5),
        scenario: Scenario::Json,
    },
    Figure {
        name: "fixed_capacity",
        title: "rows of 500 bytes that a fixed store holds",
        unit: "MiB",
        target: Target::AtLeast(600.0),
        scenario: Scenario::Fixed,
    },
    Figure {
        name: "few_rows",
        title: "a store of a few rows, also after short opens",
        unit: "MiB",
        target: Target::AtMost(8.0),
        scenario: Scenario::FewRows,
    },
];

impl Target {
    fn is_met_by(self, value: f64) -> bool {
        match self {
            Target::AtMost(max) => value <= max,
            Target::AtLeast(min) => value >= min,
        }
    }

    fn text(self) -> String {
        match self {
            Target::AtMost(max) => format!("at most {max}"),
            Target::AtLeast(min) => format!("at least {min}"),
        }
    }
}

pub(crate) fn run(args: Args) -> Result<()> {
    args.output.prepare()?;
    let scale = if args.quick { Scale::QUICK } else { Scale::FULL };
    let scratch = tempfile::tempdir_in(args.dir.unwrap_or_else(std::env::temp_dir))?;
    let io = mendb::Db::open(scratch.path().join("probe"))?.health().io;
    let is_chosen =
        |figure: &Figure| args.only.is_empty() || args.only.iter().any(|name| name == figure.name);
    let chosen = Vec::from_iter(FIGURES.into_iter().filter(is_chosen));

    let mut figures = json!({});
    let mut details = json!({});
    let mut rows = Vec::new();
    let mut notes = vec!["Space is allocated bytes, and times are multiples of keys plus values.".to_owned()];
    for group in chosen.chunk_by(|figure, next| figure.scenario == next.scenario) {
        let scenario = group[0].scenario;
        eprintln!("measuring {}", scenario.name());
        let folder = tempfile::tempdir_in(scratch.path())?;
        let measured = scenario.run(&scale, &folder.path().join("store"))?;
        for figure in group {
            let value = measured.figures[figure.name].as_f64().expect("a scenario gives all its figures");
            let met = if args.quick { None } else { Some(figure.target.is_met_by(value)) };
            let target = figure.target.text();
            figures[figure.name] =
                json!({ "value": value, "unit": figure.unit, "target": target, "met": met });
            let verdict = met.map(|met| if met { "yes" } else { "no" });
            rows.push(json!([figure.title, value, figure.unit, target, verdict]));
        }
        details[scenario.name()] = measured.details;
        notes.push(measured.note);
    }

    let results: Value = json!({
        "quick": args.quick,
        "figures": figures,
        "details": details,
        "io": io_mode(io.backend, io.direct),
        "tables": [table("Space and writes", &["measurement", "result", "unit", "target", "met"], rows)],
        "notes": notes,
    });
    args.output.finish("space", results, &[])
}
