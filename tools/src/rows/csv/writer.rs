//! Writes CSV and TSV that the reader can take in only one way.
//!
//! That needs more quotes than RFC 4180 asks for: around every separator that the reader looks for, and
//! around a key that could pass for a blank row or for a mark at the start of a file.

use std::io::{self, Write};

use base64::prelude::{BASE64_STANDARD, Engine as _};

use super::{SEPARATORS, formula};
use crate::rows::{Format, WriteError, WriteOptions};
use crate::text::escape::quoted;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub(in crate::rows) struct Writer {
    separator: u8,
    reader_guesses_separator: bool,
    options: WriteOptions,
    warned: bool,
}

impl Writer {
    pub(in crate::rows) fn new(format: Format, options: &WriteOptions) -> Self {
        let separator = options.delimiter.unwrap_or(if format == Format::Tsv { b'\t' } else { b',' });
        Self {
            separator,
            reader_guesses_separator: format == Format::Csv,
            options: options.clone(),
            warned: false,
        }
    }

    fn record(&self, out: &mut dyn Write, key: &[u8], value: &[u8]) -> io::Result<()> {
        let misleading =
            key.trim_ascii().is_empty() || key.starts_with(BYTE_ORDER_MARK) || key.starts_with(b"sep=");
        self.cell(out, key, misleading)?;
        out.write_all(&[self.separator])?;
        self.cell(out, value, false)?;
        out.write_all(b"\n")
    }

    fn cell(&self, out: &mut dyn Write, cell: &[u8], must_quote: bool) -> io::Result<()> {
        let protect = self.options.spreadsheet && formula::needs_protection(cell);
        let special = |byte: &u8| {
            *byte == self.separator
                || b"\"\r\n".contains(byte)
                || (self.reader_guesses_separator && SEPARATORS.contains(byte))
        };
        if !(must_quote || protect || cell.iter().any(special)) {
            return out.write_all(cell);
        }
        out.write_all(if protect { b"\"'" } else { b"\"" })?;
        for run in cell.split_inclusive(|&byte| byte == b'"') {
            out.write_all(run)?;
            if run.ends_with(b"\"") {
                out.write_all(b"\"")?;
            }
        }
        out.write_all(b"\"")
    }
}

impl crate::rows::Writer for Writer {
    fn begin(
        &mut self,
        out: &mut dyn Write,
        _table: Option<&str>,
        _types: Option<&str>,
    ) -> Result<(), WriteError> {
        if self.options.spreadsheet {
            out.write_all(BYTE_ORDER_MARK)?;
        }
        if self.options.base64 {
            self.record(out, b"key_base64", b"value_base64")?;
        } else if !self.options.no_header {
            self.record(out, b"key", b"value")?;
        }
        Ok(())
    }

    fn row(&mut self, out: &mut dyn Write, key: &[u8], value: &[u8]) -> Result<(), WriteError> {
        if self.options.base64 {
            let [key, value] = [key, value].map(|bytes| BASE64_STANDARD.encode(bytes));
            return Ok(self.record(out, key.as_bytes(), value.as_bytes())?);
        }
        if str::from_utf8(key).is_err() || str::from_utf8(value).is_err() {
            return Err(WriteError::NotText(quoted(key)));
        }
        if !self.warned && !self.options.spreadsheet && (formula::would_run(key) || formula::would_run(value))
        {
            self.warned = true;
            tracing::warn!(
                "a spreadsheet would run a cell of the row {} as a formula; --spreadsheet keeps it text",
                quoted(key)
            );
        }
        Ok(self.record(out, key, value)?)
    }
}
