//! What can be wrong with rows. Each message names the cause and the next step.

use std::io;

use thiserror::Error;

/// Why reading stopped.
#[derive(Debug, Error)]
pub(crate) enum ReadError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("line {line}: {problem}")]
    Bad { line: u64, problem: Problem },
}

/// What is wrong with a line. Text taken from the input is already quoted and escaped.
#[derive(Debug, Error)]
pub(crate) enum Problem {
    #[error(
        "the {part} is longer than the limit of {limit} bytes; shorten it, or split it over several rows"
    )]
    TooLong { part: &'static str, limit: usize },
    #[error(
        "the line is longer than the limit of {0} bytes; check --format, and that each row ends its line"
    )]
    LineTooLong(usize),
    #[error("{0} is not UTF-8; name the file's encoding, as in --encoding windows-1252")]
    NotUtf8(String),
    #[error("these bytes are not {0}; name the file's true encoding with --encoding")]
    NotInEncoding(&'static str),
    #[error(
        "this looks like UTF-16 with no byte-order mark; if so add --encoding {0}, else --encoding utf-8"
    )]
    UnmarkedUtf16(&'static str),
    #[error("this is {what}; {advice}")]
    NotText { what: &'static str, advice: &'static str },
    #[error("the gzip data is damaged or cut short ({0}); fetch the file again, and load all of it")]
    Gzip(String),

    #[error(
        "{0} does not start a JSON object; if the file is not JSON Lines, add --format csv, tsv or mdb, and pass over a title with --skip-lines"
    )]
    NotJsonLines(String),
    #[error("this is a JSON array, after other JSON; a file holds either objects, or one array of them")]
    MisplacedArray,
    #[error("expected {expected}, found {found}; the array must hold objects, with commas between them")]
    BadArray { expected: &'static str, found: String },
    #[error("the JSON object is not closed; the file is cut short, or a row is broken across lines")]
    UnfinishedJson,
    #[error("{0}; each row must be one JSON object, like {{\"key\":\"ada\",\"value\":\"1815\"}}")]
    Json(String),
    #[error("the key is {0}; expected a string or a number, so choose another field with --key-column")]
    KeyType(String),
    #[error(
        "the value is {0}; expected a string, so add --whole-row to store the object, or --value-column to store one field's JSON"
    )]
    ValueType(String),
    #[error("the value is null, which has no bytes; add --whole-row to store the object")]
    NullValue,
    #[error("the object has no field {0}; add it, or choose another with --key-column")]
    MissingKey(String),
    #[error("the object has no field {0}; choose another with --value-column, or add --whole-row")]
    MissingValue(String),
    #[error("the {0} is not Base64; use the standard alphabet, with padding")]
    Base64(&'static str),

    #[error(
        "a quoted cell is not closed, or has text after its closing quote; double each quote inside a cell, or add --no-quotes"
    )]
    Quotes,
    #[error("the first row, {0}, can be split in more than one way; choose with --delimiter")]
    AmbiguousDelimiter(String),
    #[error(
        "the first row, {0}, has one column; if it is a title add --skip-lines, else name the separator with --delimiter"
    )]
    OneColumn(String),
    #[error(
        "the first row, {0}, does not name a key and a value column; add --header if it is a header, --no-header if it is data, or --skip-lines if it is a title"
    )]
    AmbiguousHeader(String),
    #[error(
        "the first row, {row}, has {columns} columns; choose two with --key-column and --value-column, or one with --key-column and --whole-row, or add --skip-lines if it is a title"
    )]
    AmbiguousColumns { row: String, columns: usize },
    #[error(
        "the first row, {row}, has no column {name}; give --{part}-column a name from the header or a number from 1, or add --skip-lines if this is a title"
    )]
    NoSuchColumn { part: &'static str, name: String, row: String },
    #[error("several columns are named {name}; give --{part}-column a number")]
    RepeatedColumn { part: &'static str, name: String },
    #[error("several columns are named {0}, and a JSON object cannot hold them all; rename one")]
    RepeatedField(String),
    #[error(
        "expected {expected} columns as in the first row, found {found}; fill in missing cells, and quote those that hold the separator or a line break"
    )]
    ColumnCount { expected: usize, found: usize },
    #[error("the row has more than {0} columns; check --format and --delimiter")]
    TooManyColumns(usize),

    #[error("expected {expected}, found {found}; the input must be the text that mdb_dump prints")]
    NotMdb { expected: &'static str, found: String },
    #[error(
        "this database keeps several values under one key (dupsort), and a table keeps one; make the keys unique, and take that line out of the header"
    )]
    DuplicateKeys,
    #[error("the dump ends before DATA=END, so it was cut short; dump the database again")]
    CutShort,
    #[error("expected pairs of hexadecimal digits, as format=bytevalue says; dump the database again")]
    Hex,
    #[error(
        "a backslash starts no escape, as happens with `mdb_dump -p` of LMDB 0.9.24; dump again without -p"
    )]
    BareBackslash,
}

impl Problem {
    pub(super) fn at(self, line: u64) -> ReadError {
        ReadError::Bad { line, problem: self }
    }
}

/// Why writing stopped.
#[derive(Debug, Error)]
pub(crate) enum WriteError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the row with key {0} is not UTF-8, as CSV and TSV must be; add --base64, or use --format jsonl")]
    NotText(String),
    #[error("the table name {0} has a line break, which LMDB's format cannot hold; use --format jsonl")]
    TableName(String),
}
