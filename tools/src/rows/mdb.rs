//! The text of LMDB's `mdb_dump` and `mdb_load`.
//!
//! ```text
//! VERSION=3
//! format=bytevalue      or format=print
//! database=users        only for a named database
//! type=btree
//! HEADER=END
//!  616461               a key and a value, each on a line that starts with a space
//!  31383135
//! DATA=END              another database may follow
//! ```
//!
//! A data line counts only with its line end, so a dump that was cut short never yields half a value.

use std::io::{self, Write};

use super::source::{Source, utf8};
use super::{Item, Limits, Problem, ReadError, Row, WriteError, WriteOptions};
use crate::text::escape::quoted;

const MAX_HEADER_LINE: usize = 4096;
/// The lengths of the keys that a stock build of LMDB accepts.
const LMDB_KEY_LENGTHS: std::ops::RangeInclusive<usize> = 1..=511;

#[derive(Clone, Copy)]
enum Spelling {
    Hex,
    Printable,
}

pub(super) struct Parser {
    limits: Limits,
    /// Set between `HEADER=END` and `DATA=END`.
    spelling: Option<Spelling>,
    line: Vec<u8>,
}

impl Parser {
    pub(super) fn new(limits: Limits) -> Self {
        Self { limits, spelling: None, line: Vec::new() }
    }

    fn read_header(&mut self, source: &mut Source) -> Result<Option<Item>, ReadError> {
        match source.skip_while(|byte| byte.is_ascii_whitespace())? {
            None => return Ok(None),
            Some(first) if first.is_ascii_alphabetic() => {}
            Some(_) => {
                let found = quoted(source.peek(1)?);
                return Err(Problem::NotMdb { expected: "VERSION=3", found }.at(source.line()));
            }
        }
        let mut spelling = Spelling::Hex;
        let mut name = None;
        loop {
            let number = self.read_keyword_line(source)?;
            let line = utf8(&self.line).map_err(|problem| problem.at(number))?;
            let unexpected =
                |expected| Err(Problem::NotMdb { expected, found: quoted(&self.line) }.at(number));
            let Some((setting, value)) = line.split_once('=') else {
                return unexpected("a header line such as VERSION=3");
            };
            match (setting, value.trim_end()) {
                ("HEADER", "END") => break,
                ("VERSION", "1" | "2" | "3") | ("type", "btree") => {}
                ("VERSION", _) => return unexpected("VERSION=3"),
                ("type", _) => return unexpected("type=btree"),
                ("format", "bytevalue") => spelling = Spelling::Hex,
                ("format", "print") => spelling = Spelling::Printable,
                ("format", _) => return unexpected("format=bytevalue or format=print"),
                ("database", _) => name = Some(value.to_owned()),
                ("duplicates" | "dupsort", "1") => return Err(Problem::DuplicateKeys.at(number)),
                ("integerkey" | "reversekey", "1") => {
                    tracing::warn!(
                        "line {number}: {setting} is not kept; a table orders its keys byte by byte"
                    );
                }
                // The rest, such as mapsize, describe LMDB's file and not the rows.
                _ => {}
            }
        }
        self.spelling = Some(spelling);
        Ok(Some(Item::Table { name, types: None }))
    }

    /// Reads a line that is not data, and returns its number.
    fn read_keyword_line(&mut self, source: &mut Source) -> Result<u64, ReadError> {
        source.skip_while(|byte| matches!(byte, b'\r' | b'\n'))?;
        let number = source.line();
        if !source.read_line(&mut self.line, MAX_HEADER_LINE)? {
            return Err(Problem::CutShort.at(number));
        }
        Ok(number)
    }

    /// Decodes the next line into `bytes` and returns its number, or `None` if it is no data line.
    fn read_data(
        &mut self,
        source: &mut Source,
        spelling: Spelling,
        part: &'static str,
        limit: usize,
        bytes: &mut Vec<u8>,
    ) -> Result<Option<u64>, ReadError> {
        if source.skip_while(|byte| matches!(byte, b'\r' | b'\n'))? != Some(b' ') {
            return Ok(None);
        }
        source.consume(1);
        let number = source.line();
        let max_len = match spelling {
            Spelling::Hex => 2 * limit,
            Spelling::Printable => 3 * limit,
        };
        source.read_line(&mut self.line, max_len).map_err(|error| match error {
            ReadError::Bad { problem: Problem::LineTooLong(_), .. } => {
                Problem::TooLong { part, limit }.at(number)
            }
            other => other,
        })?;
        if source.line() == number {
            return Err(Problem::CutShort.at(number));
        }
        decode(&self.line, spelling, bytes).map_err(|problem| problem.at(number))?;
        Ok(Some(number))
    }
}

impl super::Parser for Parser {
    fn next(&mut self, source: &mut Source, row: &mut Row) -> Result<Option<Item>, ReadError> {
        let Some(spelling) = self.spelling else { return self.read_header(source) };
        let key_line = self.read_data(source, spelling, "key", self.limits.key, &mut row.key)?;
        if let Some(line) = key_line
            && self.read_data(source, spelling, "value", self.limits.value, &mut row.value)?.is_some()
        {
            row.line = line;
            return Ok(Some(Item::Row));
        }
        let number = self.read_keyword_line(source)?;
        if key_line.is_none() && self.line.trim_ascii_end() == b"DATA=END" {
            self.spelling = None;
            return self.read_header(source);
        }
        let expected =
            if key_line.is_some() { "a space and a value" } else { "a space and a key, or DATA=END" };
        Err(Problem::NotMdb { expected, found: quoted(&self.line) }.at(number))
    }
}

fn decode(mut line: &[u8], spelling: Spelling, bytes: &mut Vec<u8>) -> Result<(), Problem> {
    bytes.clear();
    if let Spelling::Hex = spelling {
        let digits = line.trim_ascii_end();
        bytes.resize(digits.len() / 2, 0);
        return hex::decode_to_slice(digits, bytes).map_err(|_| Problem::Hex);
    }
    while let Some(at) = memchr::memchr(b'\\', line) {
        bytes.extend_from_slice(&line[..at]);
        let mut byte = [b'\\'];
        line = match &line[at + 1..] {
            [b'\\', rest @ ..] => rest,
            [high, low, rest @ ..] if hex::decode_to_slice([*high, *low], &mut byte).is_ok() => rest,
            _ => return Err(Problem::BareBackslash),
        };
        bytes.push(byte[0]);
    }
    bytes.extend_from_slice(line);
    Ok(())
}

pub(super) struct Writer {
    spelling: Spelling,
    map_size: u64,
    warned: bool,
}

impl Writer {
    pub(super) fn new(options: &WriteOptions, data_bytes: u64) -> Self {
        Self {
            spelling: if options.printable { Spelling::Printable } else { Spelling::Hex },
            // `mdb_load` fails once it fills the map, which is only address space: so be generous.
            map_size: data_bytes.saturating_mul(8).max(1 << 30).next_multiple_of(1 << 20),
            warned: false,
        }
    }

    fn data(&self, out: &mut dyn Write, bytes: &[u8]) -> io::Result<()> {
        out.write_all(b" ")?;
        match self.spelling {
            Spelling::Hex => {
                bytes.chunks(64 << 10).try_for_each(|chunk| out.write_all(hex::encode(chunk).as_bytes()))?
            }
            Spelling::Printable => {
                // A backslash is `\5c`: `mdb_load` 0.9.24 garbles a `\\` that follows another escape.
                let needs_escape = |byte: &u8| *byte == b'\\' || !(b' '..=b'~').contains(byte);
                for run in bytes.split_inclusive(needs_escape) {
                    match run.split_last() {
                        Some((last, plain)) if needs_escape(last) => {
                            out.write_all(plain)?;
                            write!(out, "\\{last:02x}")?;
                        }
                        _ => out.write_all(run)?,
                    }
                }
            }
        }
        out.write_all(b"\n")
    }
}

impl super::Writer for Writer {
    fn begin(
        &mut self,
        out: &mut dyn Write,
        table: Option<&str>,
        _types: Option<&str>,
    ) -> Result<(), WriteError> {
        let database = match table {
            Some(name) if name.contains(['\r', '\n']) => {
                return Err(WriteError::TableName(quoted(name.as_bytes())));
            }
            Some(name) => format!("database={name}\n"),
            None => String::new(),
        };
        let format = match self.spelling {
            Spelling::Hex => "bytevalue",
            Spelling::Printable => "print",
        };
        Ok(writeln!(
            out,
            "VERSION=3\nformat={format}\n{database}type=btree\nmapsize={}\nHEADER=END",
            self.map_size
        )?)
    }

    fn row(&mut self, out: &mut dyn Write, key: &[u8], value: &[u8]) -> Result<(), WriteError> {
        if !self.warned && !LMDB_KEY_LENGTHS.contains(&key.len()) {
            self.warned = true;
            tracing::warn!("mdb_load will refuse the key {}: LMDB takes keys of 1 to 511 bytes", quoted(key));
        }
        self.data(out, key)?;
        Ok(self.data(out, value)?)
    }

    fn end(&mut self, out: &mut dyn Write) -> Result<(), WriteError> {
        Ok(out.write_all(b"DATA=END\n")?)
    }
}
