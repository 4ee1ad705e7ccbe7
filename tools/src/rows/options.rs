//! The choices that a user has in reading and writing rows, as command-line options.

use std::fmt::{self, Display};
use std::path::Path;

use clap::{Args, ValueEnum};
use encoding_rs::Encoding;

/// A format of rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Format {
    /// One {"key":"...","value":"..."} a line; `load` also reads a JSON array
    Jsonl,
    /// Comma-separated values
    Csv,
    /// Tab-separated values
    Tsv,
    /// The text of LMDB's mdb_dump and mdb_load
    Mdb,
}

impl Format {
    /// The format asked for, else the one that the file's ending names, else JSON Lines. `.gz` is passed over.
    pub(crate) fn choose(asked: Option<Self>, file: Option<&Path>) -> Self {
        let file = file.map(|file| if is_gzip_name(file) { file.with_extension("") } else { file.into() });
        let ending = file.and_then(|file| Some(file.extension()?.to_string_lossy().to_lowercase()));
        asked.unwrap_or(match ending.as_deref() {
            Some("csv") => Self::Csv,
            Some("tsv" | "tab") => Self::Tsv,
            Some("mdb" | "dump" | "mdbdump") => Self::Mdb,
            _ => Self::Jsonl,
        })
    }

    /// Refuses `option` if it was given, unless this is one of the `formats` in which it has a meaning.
    fn allow(self, option: &str, given: bool, formats: &[Self]) -> Result<(), String> {
        if given && !formats.contains(&self) {
            return Err(format!(
                "{option} does not apply to the {self} format; drop it, or add --format {}",
                formats[0]
            ));
        }
        Ok(())
    }
}

pub(crate) fn is_gzip_name(file: &Path) -> bool {
    file.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("gz"))
}

impl Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().expect("no format is hidden").get_name())
    }
}

const TABULAR: &[Format] = &[Format::Csv, Format::Tsv];
const WITH_NAMES: &[Format] = &[Format::Csv, Format::Tsv, Format::Jsonl];

/// The longest key and value, in bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) key: usize,
    pub(crate) value: usize,
}

impl Limits {
    /// The longest line of JSON or row of CSV: a value with every byte doubled, and 1 MiB for the rest.
    pub(super) fn line(self) -> usize {
        2 * self.value + (1 << 20)
    }
}

/// How to read rows.
#[derive(Args, Clone, Debug, Default)]
#[command(next_help_heading = "Reading the input")]
pub(crate) struct ReadOptions {
    /// The column (a name, or a number from 1) or JSON field that holds the key [default: key]
    #[arg(long, value_name = "COLUMN")]
    pub(super) key_column: Option<String>,
    /// The column or JSON field that holds the value [default: value]
    #[arg(long, value_name = "COLUMN")]
    pub(super) value_column: Option<String>,
    /// Store each JSON object as it stands, or each CSV row as a JSON object
    #[arg(long, conflicts_with = "value_column")]
    pub(super) whole_row: bool,
    /// The first row names the columns (assumed if it names the key and value columns)
    #[arg(long, conflicts_with = "no_header")]
    pub(super) header: bool,
    /// The first row is data
    #[arg(long)]
    pub(super) no_header: bool,
    /// The character between columns, or "tab" [default: found from the first row]
    #[arg(long, value_name = "CHAR", value_parser = parse_delimiter)]
    pub(super) delimiter: Option<u8>,
    /// Quotation marks are ordinary characters
    #[arg(long)]
    pub(super) no_quotes: bool,
    /// The encoding of a file with no byte-order mark, such as windows-1252 [default: utf-8]
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    pub(super) encoding: Option<&'static Encoding>,
    /// Pass over this many lines first, such as a title
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub(super) skip_lines: u64,
    /// Take off the apostrophes that `dump --spreadsheet` put before formulas
    #[arg(long)]
    pub(super) spreadsheet: bool,
}

impl ReadOptions {
    /// The longest row of input. One that is stored whole cannot be longer than a value.
    pub(super) fn max_row_len(&self, limits: Limits) -> usize {
        if self.whole_row { limits.value } else { limits.line() }
    }

    /// Refuses options that `format` would ignore.
    pub(crate) fn check(&self, format: Format) -> Result<(), String> {
        format.allow("--key-column", self.key_column.is_some(), WITH_NAMES)?;
        format.allow("--value-column", self.value_column.is_some(), WITH_NAMES)?;
        format.allow("--whole-row", self.whole_row, WITH_NAMES)?;
        format.allow("--header", self.header, TABULAR)?;
        format.allow("--no-header", self.no_header, TABULAR)?;
        format.allow("--delimiter", self.delimiter.is_some(), TABULAR)?;
        format.allow("--no-quotes", self.no_quotes, TABULAR)?;
        format.allow("--spreadsheet", self.spreadsheet, TABULAR)
    }
}

/// How to write rows.
#[derive(Args, Clone, Debug, Default)]
#[command(next_help_heading = "Writing the output")]
pub(crate) struct WriteOptions {
    /// Leave out the row of column names (csv, tsv)
    #[arg(long, conflicts_with = "base64")]
    pub(super) no_header: bool,
    /// The character between columns, or "tab" (csv, tsv)
    #[arg(long, value_name = "CHAR", value_parser = parse_delimiter)]
    pub(super) delimiter: Option<u8>,
    /// Write every key and value in Base64, so that any bytes fit (csv, tsv, jsonl)
    #[arg(long)]
    pub(super) base64: bool,
    /// Keep cells that start with = + - or @ text in a spreadsheet, and mark the file as UTF-8 (csv, tsv)
    #[arg(long)]
    pub(super) spreadsheet: bool,
    /// Spell printable bytes as themselves, like `mdb_dump -p` (mdb)
    #[arg(long)]
    pub(super) printable: bool,
}

impl WriteOptions {
    /// Refuses options that `format` would ignore.
    pub(crate) fn check(&self, format: Format) -> Result<(), String> {
        format.allow("--no-header", self.no_header, TABULAR)?;
        format.allow("--delimiter", self.delimiter.is_some(), TABULAR)?;
        format.allow("--base64", self.base64, WITH_NAMES)?;
        format.allow("--spreadsheet", self.spreadsheet, TABULAR)?;
        format.allow("--printable", self.printable, &[Format::Mdb])
    }
}

fn parse_delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] if !matches!(byte, b'"' | b'\r' | b'\n') && !byte.is_ascii_alphanumeric() => Ok(byte),
        _ => Err("expected \"tab\" or one ASCII punctuation mark, other than a quotation mark"),
    }
}

fn parse_encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    // Windows numbers these code pages; the Encoding Standard knows them only by name.
    let label = match label.to_ascii_lowercase().as_str() {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        _ => label,
    };
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or("expected an encoding such as utf-8, utf-16le, windows-1252, windows-1251, shift_jis or gbk")
}
