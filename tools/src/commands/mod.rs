//! The commands.

mod archive;
mod bulk;
mod check;
mod demo;
mod dump;
mod duplicates;
mod format;
mod inject;
mod inspect;
mod keys;
mod load;
mod map;
mod media;
mod range;
mod status;
mod tables;

use clap::{CommandFactory, Subcommand};

use crate::failure::Result;
use crate::store::Globals;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Spoil real bytes under running transactions, and see every row come back
    #[command(after_help = "Example: mendb demo /dev/loop7")]
    Demo(demo::Demo),
    /// Make a store on a file or a device
    #[command(after_help = "Example: mendb format app.mendb --size 1GiB")]
    Format(format::Format),
    /// Set the value of a key
    #[command(
        after_help = "Examples:\n  mendb put app.mendb ada 1815\n  mendb put app.mendb logo --value-file logo.png"
    )]
    Put(keys::Put),
    /// Print the value of a key
    #[command(after_help = "Example: mendb get app.mendb logo --raw > logo.png")]
    Get(keys::Get),
    /// Delete a key
    Delete(keys::Delete),
    /// Delete a range of keys; this also makes lost keys usable again
    #[command(after_help = "Example: mendb delete-range app.mendb --from a --to b")]
    DeleteRange(range::DeleteRange),
    /// Print the rows of a range
    #[command(after_help = "Example: mendb scan app.mendb --prefix user/ --reverse --limit 10")]
    Scan(dump::Scan),
    /// Read rows from a file or standard input
    #[command(
        after_help = "Examples:\n  mendb load app.mendb people.csv\n  mendb load app.mendb people.json.gz --key-column id --whole-row\n  mdb_dump old | mendb load app.mendb --format mdb"
    )]
    Load(load::Load),
    /// Write the rows of one table or of all, in key order
    #[command(
        after_help = "Examples:\n  mendb dump app.mendb --output people.csv\n  mendb dump app.mendb --all-tables --output app.jsonl.gz"
    )]
    Dump(dump::Dump),
    /// List the tables
    Tables(tables::Tables),
    /// Drop a table with all its rows
    DropTable(tables::DropTable),
    /// Show space, health, repairs and the I/O mode
    Status(status::Status),
    /// Verify everything, and write nothing
    Check(check::Check),
    /// Verify everything, and mend what can be mended
    Scrub(check::Scrub),
    /// Show where a key lies, a page, the device or the log
    #[command(after_help = "Example: mendb inspect app.mendb --key ada --json")]
    Inspect(inspect::Inspect),
    /// Spoil pages on the device, to see them repaired
    #[command(after_help = "Example: mendb inject app.mendb --fault torn --random 20 --yes")]
    Inject(inject::Inject),
    /// Write a full backup to a file
    #[command(after_help = "Example: mendb backup app.mendb /mnt/safe/app.backup --archive /mnt/safe/log")]
    Backup(media::Backup),
    /// List what a log archive can restore: its LSNs, their times, and any gap
    #[command(after_help = "Example: mendb archive /mnt/safe/log")]
    Archive(archive::Archive),
    /// Make a new store from a backup, and from the log archive
    #[command(
        after_help = "Examples:\n  mendb restore app.backup new.mendb --archive /mnt/safe/log\n  mendb restore app.backup new.mendb --archive log --until-time 2026-12-19T10:00:00Z"
    )]
    Restore(media::Restore),
    /// Give a pair a new device in place of one that has failed
    #[command(after_help = "Example: mendb replace app.mendb --with /mnt/other/app.second")]
    Replace(media::Replace),
    /// Copy every row that can still be read to a new store
    #[command(after_help = "Example: mendb salvage damaged.mendb new.mendb")]
    Salvage(media::Salvage),
    /// Put pages in key order, and shrink a file
    Compact(format::Compact),
    /// Make a store larger
    Grow(format::Grow),
    /// Print completions for a shell
    #[command(after_help = "Example: source <(mendb completions bash)")]
    Completions { shell: clap_complete::Shell },
}

impl Command {
    pub(crate) fn run(self, globals: &Globals) -> Result {
        match self {
            Command::Demo(command) => command.run(globals),
            Command::Format(command) => command.run(globals),
            Command::Put(command) => command.run(globals),
            Command::Get(command) => command.run(globals),
            Command::Delete(command) => command.run(globals),
            Command::DeleteRange(command) => command.run(globals),
            Command::Scan(command) => command.run(globals),
            Command::Load(command) => command.run(globals),
            Command::Dump(command) => command.run(globals),
            Command::Tables(command) => command.run(globals),
            Command::DropTable(command) => command.run(globals),
            Command::Status(command) => command.run(globals),
            Command::Check(command) => command.run(globals),
            Command::Scrub(command) => command.run(globals),
            Command::Inspect(command) => command.run(globals),
            Command::Inject(command) => command.run(globals),
            Command::Backup(command) => command.run(globals),
            Command::Archive(command) => command.run(),
            Command::Restore(command) => command.run(globals),
            Command::Replace(command) => command.run(globals),
            Command::Salvage(command) => command.run(globals),
            Command::Compact(command) => command.run(globals),
            Command::Grow(command) => command.run(globals),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut crate::Cli::command(), "mendb", &mut script);
                crate::console::print(String::from_utf8_lossy(&script))
            }
        }
    }
}
