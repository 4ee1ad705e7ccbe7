//! Streams of rows in JSON, CSV, TSV and LMDB's dump format, plain or in gzip.
//!
//! - Memory is one row, however long the stream. A line is refused once it passes its limit.
//! - A reader hands over a row as soon as its last line has arrived, and never waits for the next.
//! - Keys and values are never trimmed, retyped or patched. What could be read in two ways is an error
//!   that names the option that settles it.
//! - What a writer writes, the reader of its format reads back to the same bytes.

mod csv;
mod error;
mod gzip;
mod jsonl;
mod mdb;
mod options;
mod source;
#[cfg(test)]
mod tests;

use std::io::{Read, Write};

pub(crate) use error::{Problem, ReadError, WriteError};
pub(crate) use options::{Format, Limits, ReadOptions, WriteOptions, is_gzip_name};
use source::Source;

/// One key and its value. Readers fill the same buffers again for each row.
#[derive(Debug, Default)]
pub(crate) struct Row {
    pub(crate) key: Vec<u8>,
    pub(crate) value: Vec<u8>,
    /// The line on which the row begins, from 1.
    pub(crate) line: u64,
}

/// What a reader met.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Item {
    /// A row, now in the caller's buffers.
    Row,
    /// The rows that follow belong to this table. The one without a name is the unnamed database of an LMDB dump.
    Table { name: Option<String>, types: Option<String> },
}

/// The part of reading that differs between formats.
trait Parser {
    fn next(&mut self, source: &mut Source, row: &mut Row) -> Result<Option<Item>, ReadError>;
}

/// Reads rows of any format.
pub(crate) struct Reader {
    source: Source,
    parser: Box<dyn Parser>,
    limits: Limits,
    lines_to_skip: u64,
}

impl Reader {
    /// Reads nothing until the first call of [`Self::next`].
    pub(crate) fn new(input: Box<dyn Read>, format: Format, options: &ReadOptions, limits: Limits) -> Self {
        let parser: Box<dyn Parser> = match format {
            Format::Jsonl => Box::new(jsonl::Parser::new(options, limits)),
            Format::Csv | Format::Tsv => Box::new(csv::Parser::new(format, options, limits)),
            Format::Mdb => Box::new(mdb::Parser::new(limits)),
        };
        Self {
            source: Source::new(input, options.encoding),
            parser,
            limits,
            lines_to_skip: options.skip_lines,
        }
    }

    /// The next item, or `None` at the end of the input. After a table, `row` must be passed again unchanged.
    pub(crate) fn next(&mut self, row: &mut Row) -> Result<Option<Item>, ReadError> {
        while self.lines_to_skip > 0 && self.source.read_line(&mut row.value, self.limits.line())? {
            self.lines_to_skip -= 1;
        }
        let item = self.parser.next(&mut self.source, row)?;
        if item == Some(Item::Row) {
            for (part, bytes, limit) in
                [("key", &row.key, self.limits.key), ("value", &row.value, self.limits.value)]
            {
                if bytes.len() > limit {
                    return Err(Problem::TooLong { part, limit }.at(row.line));
                }
            }
        }
        Ok(item)
    }
}

/// Writes rows of one format. Each table's rows go between `begin` and `end`.
pub(crate) trait Writer {
    /// JSON Lines and LMDB's format record the name, if one is given. JSON Lines records the types with it.
    fn begin(
        &mut self,
        _out: &mut dyn Write,
        _table: Option<&str>,
        _types: Option<&str>,
    ) -> Result<(), WriteError> {
        Ok(())
    }

    /// Writes a whole row, or nothing of it if the format cannot hold it.
    fn row(&mut self, out: &mut dyn Write, key: &[u8], value: &[u8]) -> Result<(), WriteError>;

    fn end(&mut self, _out: &mut dyn Write) -> Result<(), WriteError> {
        Ok(())
    }
}

/// A writer of `format`. `data_bytes` bounds the size of the rows to come, which `mdb_load` must be told.
pub(crate) fn writer(
    format: Format,
    options: &WriteOptions,
    limits: Limits,
    data_bytes: u64,
) -> Box<dyn Writer> {
    match format {
        Format::Jsonl => Box::new(jsonl::Writer::new(options, limits)),
        Format::Csv | Format::Tsv => Box::new(csv::Writer::new(format, options)),
        Format::Mdb => Box::new(mdb::Writer::new(options, data_bytes)),
    }
}
