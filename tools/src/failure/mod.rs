//! How a command fails: an exit code, the cause, and the next step.

use std::fmt::Display;
use std::io::{self, ErrorKind};

use mendb::Error;

use crate::console;
use crate::rows::WriteError;
use crate::text::escape::quoted;
use crate::text::units::size;

pub(crate) type Result<T = (), E = Failure> = std::result::Result<T, E>;

/// The exit codes. Scripts depend on them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    Done = 0,
    /// No such key, or `check` found damage that can be mended.
    Negative = 1,
    /// Usage or bad input.
    BadInput = 2,
    /// Data that cannot be recovered.
    DataLoss = 3,
    /// Anything else: busy, full, I/O, not a store.
    Other = 4,
    /// A signal asked the command to stop, and it did so in good order.
    Interrupted = 130,
}

#[derive(Debug)]
pub(crate) struct Failure {
    pub(crate) exit: Exit,
    /// `None` ends the command quietly.
    cause: Option<String>,
    notes: Vec<String>,
}

impl Failure {
    pub(crate) fn new(exit: Exit, cause: impl Display) -> Self {
        Self { exit, cause: Some(cause.to_string()), notes: Vec::new() }
    }

    pub(crate) fn quiet(exit: Exit) -> Self {
        Self { exit, cause: None, notes: Vec::new() }
    }

    pub(crate) fn bad_input(cause: impl Display) -> Self {
        Self::new(Exit::BadInput, cause)
    }

    pub(crate) fn with_exit(self, exit: Exit) -> Self {
        Self { exit, ..self }
    }

    /// Adds a line below the cause: the next step, or what became of the data.
    pub(crate) fn note(mut self, note: impl Display) -> Self {
        self.notes.push(note.to_string());
        self
    }

    /// Puts the file that the failure is about before its cause.
    pub(crate) fn about(mut self, subject: impl Display) -> Self {
        self.cause = self.cause.map(|cause| format!("{subject}: {cause}"));
        self
    }

    /// Tells the user, on standard error.
    pub(crate) fn report(&self) {
        if let Some(cause) = &self.cause {
            console::say(format_args!("mendb: {cause}"));
            self.notes.iter().for_each(|note| console::say(format_args!("  {note}")));
        }
    }
}

/// An error in writing output. Errors in reading are given their file's name where they arise.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::BrokenPipe => Self::quiet(Exit::Done),
            _ => Self::new(Exit::Other, format_args!("cannot write the output: {error}")),
        }
    }
}

impl From<WriteError> for Failure {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::Io(error) => error.into(),
            refusal => Self::bad_input(refusal),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let exit = match &error {
            error if error.is_data_loss() => Exit::DataLoss,
            Error::InvalidOption { .. }
            | Error::KeyTooLong { .. }
            | Error::ValueTooLong { .. }
            | Error::InvalidTableName { .. }
            | Error::NoSuchPage { .. }
            | Error::ReadOnly => Exit::BadInput,
            Error::NoSuchTable { .. } => Exit::Negative,
            _ => Exit::Other,
        };
        Self::new(exit, &error).note_each(next_step(&error))
    }
}

impl Failure {
    fn note_each(self, notes: Option<String>) -> Self {
        notes.into_iter().fold(self, Self::note)
    }
}

fn next_step(error: &Error) -> Option<String> {
    let step = match error {
        Error::Missing { .. } => "Check the path. `mendb format` makes a store in a folder that exists.",
        Error::Busy { .. } => "Close the program that has it open, or unmount it, and try again.",
        Error::TooSmall { min, .. } => return Some(format!("Give it at least {}.", size(*min))),
        Error::NotAStore { .. } => {
            "Check the path. `mendb format` makes a store, and destroys what is there."
        }
        Error::HoldsData { .. } => {
            "Check the path. To destroy what is there, give --force to the command that makes it."
        }
        Error::NewerFormat { .. } | Error::UnknownFeatures { .. } => "Use a newer release of mendb.",
        Error::Truncated { .. } => "If this is a copy, copy it again in full.",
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
        Error::KeyTooLong { .. } => "Use a shorter key, such as a hash of this one.",
        Error::ValueTooLong { .. } => "Split the value over several keys.",
        Error::NoSuchTable { .. } => "`mendb tables` lists the tables.",
        Error::NoSuchPage { .. } => "`mendb inspect --key` names the page that holds a key.",
        Error::TransactionTooLarge { .. } => "Change fewer rows at once, or format with a larger --log-size.",
        Error::ReadOnly => "Leave out --read-only.",
        Error::Full | Error::LogFull => "Delete rows, free space on the file system, or run `mendb grow`.",
        Error::NoSpares { .. } | Error::FlushFailed => {
            "The device is failing: copy the store off it with `mendb backup --read-only`."
        }
        Error::Lost { table, from, to, .. } => {
            let to = to.as_ref().map(|to| format!(" --to {}", hex::encode(to))).unwrap_or_default();
            return Some(format!(
                "The other keys still work. To give these up and use them again, run `mendb delete-range \
                 STORE --table {} --hex --from={}{to}`.",
                quoted(table.as_bytes()),
                hex::encode(from),
            ));
        }
        Error::LogDamaged { .. } => "Run `mendb restore` from a backup, or `mendb salvage`.",
        Error::LabelsDamaged => "Run `mendb restore` from a backup.",
        Error::Io { source, .. } if source.kind() == ErrorKind::PermissionDenied => {
            "Check its permissions. `get`, `scan` and `dump` need only read access with --read-only."
        }
        _ => return None,
    };
    Some(step.to_owned())
}
