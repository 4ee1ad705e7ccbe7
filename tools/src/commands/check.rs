//! `check` and `scrub`.

use std::path::PathBuf;

use clap::Args;
use mendb::{LostRange, Problem};
use serde_json::{Value, json};

use crate::console;
use crate::failure::{Exit, Failure, Result, advice};
use crate::store::{Globals, Use};
use crate::text::units::count;
use crate::text::{self, json as to_json};

const MAX_PROBLEMS_SHOWN: usize = 50;

#[derive(Args)]
pub(crate) struct Check {
    store: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub(crate) struct Scrub {
    store: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn fail_if_lost(lost: &[LostRange]) -> Result {
    if lost.is_empty() {
        return Ok(());
    }
    let failure = Failure::new(
        Exit::DataLoss,
        format_args!("{} of keys cannot be recovered", count(lost.len() as u64, "range")),
    );
    Err(failure.note(advice::for_lost_keys("mendb delete-range")))
}

fn problem_line(problem: &Problem) -> String {
    let page = problem.page.map(|page| format!(" {page}")).unwrap_or_default();
    let device = if problem.on_second { " of the second device" } else { "" };
    let cause = problem.cause.map(|cause| format!(" ({cause})")).unwrap_or_default();
    format!("{}: {}{page} at byte {}{device}{cause}", problem.kind, problem.structure, problem.offset)
}

fn problem_json(problem: &Problem) -> Value {
    json!({
        "kind": problem.kind.name(),
        "structure": problem.structure.name(),
        "page": problem.page,
        "offset": problem.offset,
        "on_second": problem.on_second,
        "cause": problem.cause.map(|cause| cause.name()),
    })
}

impl Check {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let mut store = globals.access_with(&self.store, Use::Look, globals.cancellable_options())?;
        let report = store.check()?;
        let writes_stopped = store.health()?.writes_stopped;
        drop(store);
        if self.json {
            let problems = Value::from_iter(report.problems.iter().map(problem_json));
            console::print_json(&json!({
                "clean": report.is_clean(),
                "pages": report.pages,
                "problem_count": report.problem_count,
                "problems": problems,
                "lost": to_json::lost(&report.lost),
            }))?;
        } else {
            let summary = format!(
                "checked {}: {}",
                count(report.pages, "page"),
                count(report.problem_count, "problem")
            );
            let problems = report.problems.iter().take(MAX_PROBLEMS_SHOWN).map(problem_line);
            console::print(
                Vec::from_iter(problems.chain(text::lost_lines(&report.lost)).chain([summary])).join("\n"),
            )?;
        }
        fail_if_lost(&report.lost)?;
        if let Some(alone @ mendb::Error::Alone { .. }) = writes_stopped {
            return Err(Failure::from(alone).with_exit(Exit::Negative));
        }
        if !report.is_clean() {
            return Err(Failure::new(Exit::Negative, "there is damage, and no row is lost")
                .note("`mendb scrub` mends it."));
        }
        Ok(())
    }
}

impl Scrub {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let mut store = globals.access_with(&self.store, Use::Write, globals.cancellable_options())?;
        let report = store.scrub()?;
        // Opening the store mends its labels and the end of its log, which belongs to this scrub too.
        let repaired = store.repairs();
        store.close_after_commit();
        if self.json {
            console::print_json(&json!({
                "pages": report.pages,
                "repaired": repaired,
                "freed_pages": report.freed_pages,
                "lost": to_json::lost(&report.lost),
            }))?;
        } else {
            let summary = format!(
                "scrubbed {}: {}, {} freed",
                count(report.pages, "page"),
                count(repaired, "repair"),
                count(report.freed_pages, "page")
            );
            console::print(Vec::from_iter(text::lost_lines(&report.lost).chain([summary])).join("\n"))?;
        }
        fail_if_lost(&report.lost)
    }
}
