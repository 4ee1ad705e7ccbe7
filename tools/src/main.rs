//! The `mendb` command.

mod access;
mod commands;
mod console;
mod failure;
mod rows;
mod sort;
mod store;
mod text;

use std::process::ExitCode;

use clap::Parser;

/// An embedded key-value store that mends its own bad pages while it runs.
#[derive(Parser)]
#[command(name = "mendb", version, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
    #[command(flatten)]
    globals: store::Globals,
}

const AFTER_HELP: &str = "\
Examples:
  mendb demo
  mendb put app.mendb ada 1815
  mendb inject app.mendb --fault zeroed --key ada --yes
  mendb get app.mendb ada

Exit codes: 0 done, repairs included; 1 no such key, or damage that can be mended;
2 usage or bad input; 3 data that cannot be recovered; 4 anything else;
130 interrupted.";

fn main() -> ExitCode {
    let cli = Cli::parse();
    console::show_warnings();
    let exit = match cli.command.run(&cli.globals) {
        Ok(()) => failure::Exit::Done,
        Err(failure) => {
            console::report(&failure);
            failure.exit
        }
    };
    ExitCode::from(exit as u8)
}
