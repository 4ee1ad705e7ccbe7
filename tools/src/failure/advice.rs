//! The next step to suggest for each error of the engine. A step that destroys data never comes first.

use std::io::ErrorKind;

use mendb::Error;

use crate::text::escape::shell_word;
use crate::text::timestamp::timestamp;
use crate::text::units::size;

/// The ways to get lost keys back, best first. `give_up` is the command that accepts the loss.
pub(crate) fn for_lost_keys(give_up: &str) -> String {
    format!(
        "The other keys still work. For the lost ones, try in this order:\n\
         1. mendb restore makes a new store from a backup, and from the log archive if there is one.\n\
         2. mendb salvage copies all that can be read to a new store, also rows below a lost branch page.\n\
         3. To accept the loss for good, and use these keys again, run `{give_up}`."
    )
}

pub(super) fn next_step(error: &Error) -> Option<String> {
    let step = match error {
        Error::Missing { .. } => "Check the path. `mendb format` makes a store in a folder that exists.",
        Error::Busy { .. } => "Close the program that has it open, or unmount it, and try again.",
        Error::TooSmall { min, .. } => return Some(format!("Give it at least {}.", size(*min))),
        Error::NotAStore { .. } => {
            "Check the path. `mendb format` makes a store, and destroys what is there."
        }
        // The first device was found empty, so this may be the only copy of the rows.
        Error::HoldsData { on_second: true, found: "a mendb store" } => {
            "Check the paths. If it is the survivor of a pair, `mendb replace SURVIVOR --with PATH` gives it a \
             new partner and keeps its rows."
        }
        Error::HoldsData { .. } => {
            "Check the path. To destroy what is there, give --force to the command that makes it."
        }
        Error::NewerFormat { .. } | Error::UnknownFeatures { .. } => "Use a newer release of mendb.",
        Error::Truncated { .. } => {
            "If this is a copy, copy it again in full. If not, `mendb salvage` saves the rest."
        }
        Error::Unfinished => "Run the restore or salvage again, with --force.",
        Error::Alone { .. } => {
            "Bring it back, name its new path with --second, or run `mendb replace STORE --with PATH`."
        }
        Error::NotPaired => "To get a pair, take a backup, and restore it with --second.",
        Error::PairMismatch { .. } => {
            "Name the right device with --second, or run `mendb replace` on the one that is current."
        }
        Error::BadBackup { .. } => "Check the path, or use another backup.",
        Error::BadArchive { .. } => "Check the path. --until restores to a point before a file that is bad.",
        Error::ArchiveGap { from, .. } => {
            return Some(format!("Find the missing files, or restore with --until {from}."));
        }
        Error::TimeNotCovered { nearest: Some(nearest), .. } => {
            return Some(format!(
                "The nearest time that is known is {}. `mendb archive DIR` lists what there is.\n\
                 For an earlier time use an older backup. For all that the archive has, leave out --until-time;\n\
                 that of a running store lags by up to a minute.",
                timestamp(*nearest)
            ));
        }
        Error::TimeNotCovered { .. } => "Name an LSN with --until; `mendb archive DIR` lists what there is.",
        Error::KeyTooLong { .. } => "Use a shorter key, such as a hash of this one.",
        Error::ValueTooLong { .. } => "Split the value over several keys.",
        Error::NoSuchTable { .. } => "`mendb tables` lists the tables.",
        Error::WrongTypes { .. } => "Load the dump into another store, or drop that table first.",
        Error::NoSuchPage { .. } => "`mendb inspect --key` names the page that holds a key.",
        Error::TransactionTooLarge { .. } => "Change fewer rows at once, or format with a larger --log-size.",
        Error::ReadOnly => "Leave out --read-only.",
        Error::Full | Error::LogFull => "Delete rows, free space on the file system, or run `mendb grow`.",
        Error::NoSpares { .. } | Error::FlushFailed => {
            "The device is failing: copy the store off it with `mendb backup --read-only`."
        }
        Error::Lost { table, from, to, .. } => {
            let to = to.as_ref().map(|to| format!(" --to {}", hex::encode(to))).unwrap_or_default();
            let table = shell_word(table);
            let from = hex::encode(from);
            return Some(for_lost_keys(&format!(
                "mendb delete-range STORE --table={table} --hex --from={from}{to}"
            )));
        }
        Error::LogDamaged { .. } => "Run `mendb restore` from a backup, or `mendb salvage`.",
        Error::LabelsDamaged => "Run `mendb restore` from a backup.",
        Error::Cancelled => "The store is whole. Run the command again to finish it.",
        Error::Panicked { .. } => {
            "This is a bug in mendb; please report it. Run `mendb check`, and then the command again."
        }
        Error::TableNotEmpty { .. } => "Leave out --bulk, or name a new table with --table.",
        Error::Forked => "Open the store in the process that uses it, after the fork.",
        Error::Io { source, .. } if source.kind() == ErrorKind::PermissionDenied => {
            "Check its permissions. `get`, `scan` and `dump` need only read access with --read-only."
        }
        _ => return None,
    };
    Some(step.to_owned())
}
