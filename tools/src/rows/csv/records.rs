//! Splits CSV into records of cells, with a bound on their size and a check of their quotes.
//!
//! `csv_core` makes the best of any input: a quote that is never closed would swallow the rows after it
//! without a word. So each quoted cell is compared with the length that it should have had in the file.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use crate::rows::source::Source;
use crate::rows::{Problem, ReadError};

const MAX_COLUMNS: usize = 1 << 16;

pub(super) struct Records {
    splitter: Reader,
    quotes: bool,
    limit: usize,
    /// The cells of the current record, end to end, and then room for more.
    text: Vec<u8>,
    /// Where each cell ends in `text`.
    ends: Vec<usize>,
    line: u64,
}

impl Records {
    pub(super) fn new(separator: u8, quotes: bool, limit: usize) -> Self {
        let mut splitter = ReaderBuilder::new().delimiter(separator).quoting(quotes).build();
        // It would drop a byte-order mark from its first input. The file's own is gone, so that is data.
        splitter.read_field(b"\n", &mut [0]);
        Self { splitter, quotes, limit, text: vec![0; 4096], ends: Vec::new(), line: 0 }
    }

    /// The line on which the current record begins.
    pub(super) fn line(&self) -> u64 {
        self.line
    }

    pub(super) fn len(&self) -> usize {
        self.ends.len()
    }

    pub(super) fn cell(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |previous| self.ends[previous]);
        &self.text[start..self.ends[index]]
    }

    pub(super) fn cells(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|index| self.cell(index))
    }

    /// Moves to the next record. Returns false at the end of the input.
    ///
    /// Lines of spaces or of bare separators, which is how spreadsheets save empty rows, are passed over.
    pub(super) fn next(&mut self, source: &mut Source) -> Result<bool, ReadError> {
        while source.skip_while(|byte| matches!(byte, b'\r' | b'\n'))?.is_some() {
            self.line = source.line();
            self.ends.clear();
            let mut any_quoted = false;
            loop {
                let quoted = self.quotes && source.peek(1)?.starts_with(b"\"");
                any_quoted |= quoted;
                if self.read_cell(source, quoted)? {
                    break;
                }
                if self.len() == MAX_COLUMNS {
                    return Err(Problem::TooManyColumns(MAX_COLUMNS).at(self.line));
                }
            }
            let only_spaces = self.len() == 1 && self.cell(0).trim_ascii().is_empty();
            if any_quoted || !(only_spaces || self.cells().all(<[u8]>::is_empty)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Appends a cell, and returns whether it ends the record.
    fn read_cell(&mut self, source: &mut Source, quoted: bool) -> Result<bool, ReadError> {
        let start = self.ends.last().copied().unwrap_or(0);
        let mut end = start;
        // The cell as the file has it, with its quotes.
        let mut raw_len = 0;
        let mut last = 0;
        let record_end = loop {
            if end > self.limit {
                return Err(Problem::LineTooLong(self.limit).at(self.line));
            }
            if end == self.text.len() {
                self.text.resize((2 * end).min(self.limit + 1), 0);
            }
            let input = source.peek(1)?;
            let (result, read, written) = self.splitter.read_field(input, &mut self.text[end..]);
            let finished = match result {
                ReadFieldResult::InputEmpty | ReadFieldResult::OutputFull => None,
                ReadFieldResult::Field { record_end } => Some(record_end),
                ReadFieldResult::End => Some(true),
            };
            // The byte that finishes a cell is its separator or line end.
            let body = &input[..read.saturating_sub(usize::from(finished.is_some()))];
            raw_len += body.len();
            last = body.last().copied().unwrap_or(last);
            end += written;
            source.consume(read);
            if let Some(record_end) = finished {
                break record_end;
            }
        };
        let cell = &self.text[start..end];
        if quoted && (last != b'"' || raw_len != cell.len() + 2 + memchr::memchr_iter(b'"', cell).count()) {
            return Err(Problem::Quotes.at(self.line));
        }
        self.ends.push(end);
        Ok(record_end)
    }
}
