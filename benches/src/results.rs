//! Results: as tables for people, as JSON, and as HdrHistogram logs, each with the machine that they are from.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use serde_json::{Value, json};

use crate::timing::Times;

#[derive(clap::Args, Default)]
pub(crate) struct Output {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    /// Also write the results to this folder, for `report`
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
}

/// Rows are JSON arrays of labels and numbers.
pub(crate) fn table(title: &str, columns: &[&str], rows: impl IntoIterator<Item = Value>) -> Value {
    json!({ "title": title, "columns": columns, "rows": Value::from_iter(rows) })
}

/// A cell as people read it, with three digits that matter.
pub(crate) fn cell(value: &Value) -> String {
    match (value.as_f64(), value) {
        (Some(number), _) if number >= 100.0 || value.is_u64() => {
            let digits = format!("{number:.0}").into_bytes();
            Vec::from_iter(digits.rchunks(3).rev().map(String::from_utf8_lossy)).join(",")
        }
        (Some(number), _) => format!("{number:.*}", if number >= 10.0 { 1 } else { 2 }),
        (_, Value::String(text)) => text.clone(),
        _ => "-".into(),
    }
}

/// Keeps a name from a user's file from commanding the terminal.
pub(crate) fn plain(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() && c != '\n' { c.escape_default().to_string() } else { c.into() })
        .collect()
}

pub(crate) fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn text_of(table: &Value) -> String {
    let cells = |row: &Value| Vec::from_iter(items(row).iter().map(cell));
    let mut rows = vec![cells(&table["columns"])];
    rows.extend(items(&table["rows"]).iter().map(cells));
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let mut text = format!("\n{}", cell(&table["title"]));
    for row in &rows {
        text.push('\n');
        for (column, cell) in row.iter().enumerate() {
            let width = width(column);
            text += &if column == 0 { format!("  {cell:<width$}") } else { format!("  {cell:>width$}") };
        }
    }
    text
}

pub(crate) fn io_mode(backend: &str, direct: bool) -> Value {
    json!({ "backend": backend, "direct": direct })
}

/// The value on the first line that starts with `name`, in a file under /proc.
fn proc_field(file: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(file).ok()?;
    let line = text.lines().find(|line| line.starts_with(name))?;
    Some(line.rsplit(':').next()?.trim().to_owned())
}

fn machine() -> Value {
    json!({
        "cpu": proc_field("/proc/cpuinfo", "model name"),
        "cores": std::thread::available_parallelism().map_or(0, usize::from),
        "memory": proc_field("/proc/meminfo", "MemTotal"),
        "kernel": proc_field("/proc/sys/kernel/osrelease", ""),
    })
}

/// A reader that has gone, as `head` does, is no error.
pub(crate) fn print(text: &str) -> Result<()> {
    match writeln!(std::io::stdout(), "{}", plain(text)) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

impl Output {
    /// Fails before a long run, and not after it.
    pub(crate) fn prepare(&self) -> Result<()> {
        if let Some(out) = &self.out {
            fs::create_dir_all(out).with_context(|| format!("cannot make {}", out.display()))?;
        }
        Ok(())
    }

    /// `results` has its `tables` and `notes` beside its own fields.
    pub(crate) fn finish(
        &self,
        name: &str,
        mut results: Value,
        histograms: &[(String, Times)],
    ) -> Result<()> {
        results["machine"] = machine();
        if let Some(out) = &self.out {
            fs::write(out.join(format!("{name}.json")), format!("{results:#}\n"))?;
            write_log(&out.join(format!("{name}.hlog")), histograms)?;
        }
        if self.json {
            return print(&format!("{results:#}"));
        }
        for table in items(&results["tables"]) {
            print(&text_of(table))?;
        }
        print("")?;
        for note in items(&results["notes"]) {
            print(&cell(note))?;
        }
        Ok(())
    }
}

fn write_log(path: &Path, histograms: &[(String, Times)]) -> Result<()> {
    if histograms.is_empty() {
        return Ok(());
    }
    let mut file = fs::File::create(path)?;
    let mut serializer = V2DeflateSerializer::new();
    let mut builder = IntervalLogWriterBuilder::new();
    builder
        .add_comment(&format!("nanoseconds, on {}", machine()))
        .with_start_time(SystemTime::now())
        .with_max_value_divisor(1e6);
    let mut log = builder.begin_log_with(&mut file, &mut serializer)?;
    for (name, times) in histograms {
        // The log's format ends a tag at a comma or white space.
        let tag = name.replace(|c: char| c == ',' || c.is_whitespace(), "_");
        log.write_histogram(&times.0, Duration::ZERO, Duration::from_secs(1), Tag::new(&tag))?;
    }
    Ok(())
}
