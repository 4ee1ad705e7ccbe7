//! CSV and TSV, quoted as RFC 4180 and spreadsheets do it.
//!
//! The first row settles the separator and the columns. Every later row must have as many cells.

mod columns;
mod formula;
mod records;
mod whole_row;
mod writer;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use columns::{Column, Columns, ValueSource};
use records::Records;
pub(super) use writer::Writer;

use super::source::{Source, utf8};
use super::{Format, Item, Limits, Problem, ReadError, ReadOptions, Row};
use crate::text::escape::quoted;

/// The separators that are found without being named.
const SEPARATORS: [u8; 3] = *b",;\t";

pub(super) struct Parser {
    format: Format,
    options: ReadOptions,
    limits: Limits,
    /// Known once the first row has been read.
    layout: Option<Layout>,
}

struct Layout {
    records: Records,
    columns: Columns,
}

impl Parser {
    pub(super) fn new(format: Format, options: &ReadOptions, limits: Limits) -> Self {
        Self { format, options: options.clone(), limits, layout: None }
    }

    /// Reads the first record that is not blank, and works out the layout from it.
    fn start(&self, source: &mut Source) -> Result<Option<Layout>, ReadError> {
        let Some(separator) = self.find_separator(source)? else { return Ok(None) };
        let mut records =
            Records::new(separator, !self.options.no_quotes, self.options.max_row_len(self.limits));
        if !records.next(source)? {
            return Ok(None);
        }
        let first: Vec<_> = records.cells().collect();
        let columns = Columns::choose(&first, separator, &self.options).map_err(|p| p.at(records.line()))?;
        Ok(Some(Layout { records, columns }))
    }

    /// Returns `None` if the input is blank.
    fn find_separator(&self, source: &mut Source) -> Result<Option<u8>, ReadError> {
        let line = loop {
            if source.skip_while(|byte| matches!(byte, b'\r' | b'\n'))?.is_none() {
                return Ok(None);
            }
            let line = peek_record(source, !self.options.no_quotes)?;
            if !line.trim_ascii().is_empty() {
                break line;
            }
            source.consume(line.len());
        };
        // Excel's way to name the separator.
        if let &[b's', b'e', b'p', b'=', separator] = line.as_slice() {
            source.consume(line.len());
            return Ok(Some(self.options.delimiter.unwrap_or(separator)));
        }
        if let Some(separator) = self.options.delimiter {
            return Ok(Some(separator));
        }
        if self.format == Format::Tsv {
            return Ok(Some(b'\t'));
        }
        let unquoted = |separator: &u8| {
            if self.options.no_quotes {
                return line.contains(separator);
            }
            // Every second run between quotation marks lies outside them.
            line.split(|&byte| byte == b'"').step_by(2).any(|run| run.contains(separator))
        };
        let mut candidates: Vec<u8> = SEPARATORS.into_iter().filter(unquoted).collect();
        if candidates.len() < 2 {
            return Ok(Some(candidates.pop().unwrap_or(b',')));
        }
        candidates.retain(|separator| {
            let cells: Vec<_> = line.split(|byte| byte == separator).map(strip_quotes).collect();
            Columns::are_named(&cells, &self.options)
        });
        match candidates[..] {
            [separator] => Ok(Some(separator)),
            _ => Err(Problem::AmbiguousDelimiter(quoted(&line)).at(source.line())),
        }
    }
}

impl super::Parser for Parser {
    fn next(&mut self, source: &mut Source, row: &mut Row) -> Result<Option<Item>, ReadError> {
        let is_first = self.layout.is_none();
        if is_first {
            self.layout = self.start(source)?;
        }
        let Some(Layout { records, columns }) = &mut self.layout else { return Ok(None) };
        // `start` has read the first record, which is a row unless it is the header.
        let is_at_row = is_first && !columns.header;
        if !is_at_row && !records.next(source)? {
            return Ok(None);
        }
        row.line = records.line();
        if records.len() != columns.count {
            return Err(Problem::ColumnCount { expected: columns.count, found: records.len() }.at(row.line));
        }
        let cell = |index: usize| {
            let cell = records.cell(index);
            if self.options.spreadsheet { formula::unprotect(cell) } else { cell }
        };
        let key = columns.key;
        decode("key", key, cell(key.index), &mut row.key).map_err(|problem| problem.at(row.line))?;
        let value = match &columns.value {
            ValueSource::Column(column) => decode("value", *column, cell(column.index), &mut row.value),
            ValueSource::WholeRow(fields) => {
                fields.write_object((0..columns.count).map(cell), &mut row.value, self.limits.value)
            }
        };
        value.map_err(|problem| problem.at(row.line))?;
        Ok(Some(Item::Row))
    }
}

fn decode(part: &'static str, column: Column, cell: &[u8], bytes: &mut Vec<u8>) -> Result<(), Problem> {
    bytes.clear();
    if column.base64 {
        return BASE64_STANDARD.decode_vec(cell, bytes).map_err(|_| Problem::Base64(part));
    }
    bytes.extend_from_slice(utf8(cell)?.as_bytes());
    Ok(())
}

/// The text of the next record, or its first 64 KiB, without consuming it.
fn peek_record(source: &mut Source, quotes: bool) -> Result<Vec<u8>, ReadError> {
    let mut record = Vec::new();
    let mut quoted_cell = false;
    let mut inside = false;
    while record.len() < 64 << 10 {
        let Some(&byte) = source.peek(record.len() + 1)?.get(record.len()) else { break };
        if !inside && record.last().is_none_or(|last| SEPARATORS.contains(last)) {
            quoted_cell = quotes && byte == b'"';
        }
        match byte {
            b'"' if quoted_cell => inside = !inside,
            b'\r' | b'\n' if !inside => break,
            _ => {}
        }
        record.push(byte);
    }
    Ok(record)
}

fn strip_quotes(cell: &[u8]) -> &[u8] {
    cell.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(cell)
}
