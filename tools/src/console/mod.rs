//! The standard streams and signals.
//!
//! - Data goes to standard output; everything else goes to standard error.
//! - Nothing reaches a terminal unescaped, and bytes that go elsewhere are never changed.
//! - No write to a closed stream panics.

pub(crate) mod interrupt;
mod log;
pub(crate) mod progress;

use std::fmt::Display;
use std::io::{self, BufWriter, ErrorKind, IsTerminal, Write};

pub(crate) use log::show_warnings;

use crate::failure::{Exit, Failure, Result};
use crate::text::escape::{EscapingWriter, Multiline};

/// Standard output, buffered, and escaped if it is a terminal. The caller flushes it.
pub(crate) fn output() -> Box<dyn Write> {
    let out = BufWriter::with_capacity(64 << 10, io::stdout());
    if output_is_terminal() { Box::new(EscapingWriter::new(out)) } else { Box::new(out) }
}

pub(crate) fn output_is_terminal() -> bool {
    io::stdout().is_terminal()
}

/// Prints a report and a line end. A closed pipe is no error here, so the exit code still gives the verdict.
pub(crate) fn print(report: impl Display) -> Result {
    let mut out = output();
    match progress::suspend(|| writeln!(out, "{report}").and_then(|()| out.flush())) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub(crate) fn print_json(report: &serde_json::Value) -> Result {
    print(format_args!("{report:#}"))
}

/// Writes a line to standard error.
pub(crate) fn say(line: impl Display) {
    let line = format!("{}\n", Multiline(line.to_string().as_bytes()));
    // With standard error gone there is nowhere left to complain.
    _ = progress::suspend(|| io::stderr().write_all(line.as_bytes()));
}

/// Tells the user of a failure, on standard error.
pub(crate) fn report(failure: &Failure) {
    if let Some(message) = failure.message() {
        say(message);
    }
}

/// Tells of a failure that came after the command's work was durable. The exit code must not deny that work,
/// or a script would do it again.
pub(crate) fn warn_after_commit(result: Result) {
    if let Err(failure) = result {
        report(&failure.about("warning: the work is done and durable, but afterwards"));
    }
}

/// Goes on only if the user gave `--yes` or answers yes on standard input.
pub(crate) fn confirm(yes: bool, question: impl Display) -> Result {
    if yes {
        return Ok(());
    }
    _ = write!(io::stderr(), "{} [y/N] ", Multiline(question.to_string().as_bytes()));
    let mut answer = String::new();
    let answered = io::stdin().read_line(&mut answer).is_ok_and(|len| len > 0);
    // No line end was echoed, so the next message would continue the question.
    if !answered || !io::stdin().is_terminal() {
        say("");
    }
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(Failure::new(Exit::BadInput, "not confirmed, so nothing was changed")
            .note("Answer y, or add --yes to go on without the question.")),
    }
}
