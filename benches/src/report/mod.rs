//! `report`: one self-contained HTML page of whatever results a folder holds.

mod plots;

use std::fmt::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use serde_json::Value;

use crate::BadInput;
use crate::results::{self, cell, items};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A folder that was given to --out. It gets report.html, and stalls.svg
    dir: PathBuf,
}

const SECTIONS: [(&str, &str); 4] = [
    ("repair", "Repair"),
    ("io", "The block layer beside fio"),
    ("kv", "Beside other stores"),
    ("ycsb", "YCSB"),
];

const HEAD: &str = r#"<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>mendb benchmarks</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem; color: #1c2430; background: #fff }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccd } p { color: #556 } svg { max-width: 100%; height: auto }
table { border-collapse: collapse; margin: 1.5rem 0; font-variant-numeric: tabular-nums }
caption { text-align: left; font-weight: 600; white-space: nowrap }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #e4e6ee } th:first-child, td:first-child { text-align: left; padding-left: 0 }
</style>
<h1>mendb benchmarks</h1>
"#;

fn text(value: &Value) -> String {
    cell(value).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

pub(crate) fn run(Args { dir }: Args) -> Result<()> {
    let mut page = String::new();
    for (name, title) in SECTIONS {
        let path = dir.join(format!("{name}.json"));
        if !path.exists() {
            continue;
        }
        let results: Value = serde_json::from_slice(&std::fs::read(&path)?)
            .map_err(|error| BadInput(format!("{}: {error}", path.display())))?;
        let [cpu, cores, kernel] = ["cpu", "cores", "kernel"].map(|field| text(&results["machine"][field]));
        let direct = if results["io"]["direct"] == true { "O_DIRECT" } else { "buffered" };
        writeln!(
            page,
            "<h2>{title}</h2>\n<p>{cpu}, {cores} cores, Linux {kernel}; {}, {direct}.</p>",
            text(&results["io"]["backend"])
        )?;
        if name == "repair" {
            let stalls = plots::stalls(&results)?;
            std::fs::write(dir.join("stalls.svg"), &stalls)?;
            page += &(stalls + &plots::timeline(&results)?);
        }
        for table in items(&results["tables"]) {
            let row = |tag: &str, cells: &Value| {
                format!(
                    "<tr>{}</tr>\n",
                    String::from_iter(
                        items(cells).iter().map(|value| format!("<{tag}>{}</{tag}>", text(value)))
                    )
                )
            };
            let rows = String::from_iter(items(&table["rows"]).iter().map(|cells| row("td", cells)));
            writeln!(
                page,
                "<table><caption>{}</caption>\n{}{rows}</table>",
                text(&table["title"]),
                row("th", &table["columns"])
            )?;
        }
        items(&results["notes"]).iter().try_for_each(|note| writeln!(page, "<p>{}</p>", text(note)))?;
    }
    if page.is_empty() {
        bail!(BadInput(format!("{} holds no results; run repair, io or kv with --out first", dir.display())));
    }
    let path = dir.join("report.html");
    std::fs::write(&path, format!("{HEAD}{page}</html>\n")).with_context(|| path.display().to_string())?;
    results::print(&path.display().to_string())
}
