//! How a command fails: an exit code, the cause, and the next step.

pub(crate) mod advice;

use std::fmt::Display;
use std::io::{self, ErrorKind};

use mendb::Error;

use crate::rows::WriteError;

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

#[derive(Clone, Debug)]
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

    pub(crate) fn interrupted() -> Self {
        Self::new(Exit::Interrupted, "interrupted")
    }

    /// Says what an interrupted command leaves behind. Any other failure stays as it is.
    pub(crate) fn if_interrupted(self, advice: impl Display) -> Self {
        if self.exit == Exit::Interrupted { self.with_advice(advice) } else { self }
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

    /// Replaces the lines below the cause, where the caller knows a better next step.
    pub(crate) fn with_advice(self, advice: impl Display) -> Self {
        Self { notes: vec![advice.to_string()], ..self }
    }

    /// What to tell the user; `None` if the command ends quietly.
    pub(crate) fn message(&self) -> Option<String> {
        let mut message = format!("mendb: {}", self.cause.as_ref()?);
        for line in self.notes.iter().flat_map(|note| note.lines()) {
            message.push_str("\n  ");
            message.push_str(line);
        }
        Some(message)
    }
}

/// An error in writing output. Errors in reading are given their file's name where they arise.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            // The reader has seen enough, as `head` does.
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
            | Error::TimeNotCovered { .. }
            | Error::WrongTypes { .. }
            | Error::TableNotEmpty { .. }
            | Error::ReadOnly => Exit::BadInput,
            Error::NoSuchTable { .. } => Exit::Negative,
            Error::Cancelled => Exit::Interrupted,
            _ => Exit::Other,
        };
        let message = error.to_string();
        let failure = match error {
            // Only a signal cancels anything here.
            Error::Cancelled => Self::interrupted(),
            // The message ends in the library's advice, which the note gives as commands.
            Error::Lost { .. } => {
                Self::new(exit, message.rsplit_once("; ").map_or(&*message, |(cause, _)| cause))
            }
            _ => Self::new(exit, message),
        };
        match advice::next_step(&error) {
            Some(step) => failure.note(step),
            None => failure,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn errors_that_no_input_causes_have_an_exit_code_and_advice() {
        let cases = [
            (Error::Cancelled, Exit::Interrupted, "Run the command again"),
            (Error::Panicked { message: "boom".into() }, Exit::Other, "`mendb check`"),
            (Error::Forked, Exit::Other, "after the fork"),
        ];
        for (error, exit, advice) in cases {
            let failure = Failure::from(error);
            assert_eq!(failure.exit, exit);
            assert!(failure.notes[0].contains(advice), "{failure:?}");
        }
    }
}
