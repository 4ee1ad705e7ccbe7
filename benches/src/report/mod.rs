//! `report`: one self-contained HTML page of whatever results a folder holds.

mod axis;
mod plots;

use std::fmt::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use serde_json::Value;

use crate::BadInput;
use crate::results::{self, cell, items};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A folder that was given to --out. It gets report.html, stalls.svg and sources.svg
    dir: PathBuf,
}

struct Section {
    /// Of its JSON file.
    name: &'static str,
    title: &'static str,
}

const SECTIONS: [Section; 7] = [
    Section { name: "repair", title: "Repair" },
    Section { name: "space", title: "Space" },
    Section { name: "scale", title: "Scale" },
    Section { name: "io", title: "The block layer beside fio" },
    Section { name: "kv", title: "Beside other stores" },
    Section { name: "ycsb", title: "YCSB" },
    Section { name: "floors", title: "Floors" },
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

/// Results hold names from users' files, which must stay text.
fn text(value: &Value) -> String {
    cell(value).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn html_row(tag: &str, cells: &Value) -> String {
    let cells = items(cells).iter().map(|value| format!("<{tag}>{}</{tag}>", text(value)));
    format!("<tr>{}</tr>\n", String::from_iter(cells))
}

fn html_table(table: &Value) -> String {
    let head = html_row("th", &table["columns"]);
    let rows = String::from_iter(items(&table["rows"]).iter().map(|cells| html_row("td", cells)));
    format!("<table><caption>{}</caption>\n{head}{rows}</table>\n", text(&table["title"]))
}

fn html_machine(results: &Value) -> String {
    let [cpu, cores, kernel] = ["cpu", "cores", "kernel"].map(|field| text(&results["machine"][field]));
    let backend = text(&results["io"]["backend"]);
    let direct = if results["io"]["direct"] == true { "O_DIRECT" } else { "buffered" };
    format!("<p>{cpu}, {cores} cores, Linux {kernel}; {backend}, {direct}.</p>")
}

pub(crate) fn run(Args { dir }: Args) -> Result<()> {
    let mut page = String::new();
    for Section { name, title } in SECTIONS {
        let path = dir.join(format!("{name}.json"));
        if !path.exists() {
            continue;
        }
        let results: Value = serde_json::from_slice(&std::fs::read(&path)?)
            .map_err(|error| BadInput(format!("{}: {error}", path.display())))?;
        writeln!(page, "<h2>{title}</h2>\n{}", html_machine(&results))?;
        if name == "repair" {
            // Results of an older release have none.
            if let Some(sources) = results.get("sources") {
                let sources = plots::sources(sources)?;
                std::fs::write(dir.join("sources.svg"), &sources)?;
                page += &sources;
            }
            let stalls = plots::stalls(&results)?;
            std::fs::write(dir.join("stalls.svg"), &stalls)?;
            page += &stalls;
            page += &plots::timeline(&results)?;
        }
        for table in items(&results["tables"]) {
            page += &html_table(table);
        }
        for note in items(&results["notes"]) {
            writeln!(page, "<p>{}</p>", text(note))?;
        }
    }
    if page.is_empty() {
        let dir = dir.display();
        bail!(BadInput(format!("{dir} holds no results; run repair, space, io or kv with --out first")));
    }
    let path = dir.join("report.html");
    std::fs::write(&path, format!("{HEAD}{page}</html>\n")).with_context(|| path.display().to_string())?;
    results::print(&path.display().to_string())
}
