//! Tests of all formats. Every input is read twice, whole and a byte at a time, with the same result.

mod csv;
mod jsonl;
mod mdb;
mod streams;

use std::io::{self, Cursor, Read};

use clap::Parser;

use super::*;

const LIMITS: Limits = Limits { key: 512, value: 1 << 20 };

type Rows = Vec<(Vec<u8>, Vec<u8>)>;

#[derive(Parser)]
struct Flags<T: clap::Args> {
    #[command(flatten)]
    options: T,
}

fn flags<T: clap::Args>(flags: &str) -> T {
    Flags::parse_from(["test"].into_iter().chain(flags.split_whitespace())).options
}

fn reader(format: Format, options: &str, input: impl Read + 'static) -> Reader {
    Reader::new(Box::new(input), format, &flags(options), LIMITS)
}

/// Gives one byte for each read, as a slow pipe may.
struct Trickle<R>(R);

impl<R: Read> Read for Trickle<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(&mut buffer[..1])
    }
}

fn drain(mut reader: Reader) -> Result<Rows, String> {
    let (mut rows, mut row) = (Rows::new(), Row::default());
    while let Some(item) = reader.next(&mut row).map_err(|error| error.to_string())? {
        if item == Item::Row {
            rows.push((row.key.clone(), row.value.clone()));
        }
    }
    Ok(rows)
}

fn read(format: Format, options: &str, input: impl AsRef<[u8]>) -> Result<Rows, String> {
    let input = Cursor::new(input.as_ref().to_vec());
    let whole = drain(reader(format, options, input.clone()));
    let trickled = drain(reader(format, options, Trickle(input)));
    let line_only =
        |result: &Result<Rows, String>| result.clone().map_err(|e| e.split(':').next().map(String::from));
    assert_eq!(line_only(&whole), line_only(&trickled));
    whole
}

fn write(format: Format, options: &str, rows: &Rows) -> Result<Vec<u8>, WriteError> {
    let (mut out, mut writer) = (Vec::new(), writer(format, &flags(options), LIMITS, 0));
    writer.begin(&mut out, None, None)?;
    for (key, value) in rows {
        writer.row(&mut out, key, value)?;
    }
    writer.end(&mut out)?;
    Ok(out)
}

fn rows(pairs: &[(&str, &str)]) -> Rows {
    pairs.iter().map(|&(key, value)| (key.into(), value.into())).collect()
}

#[track_caller]
fn assert_refused(result: Result<Rows, String>, line: u64, advice: &str) {
    let message = result.expect_err("the input should be refused");
    assert!(message.starts_with(&format!("line {line}: ")) && message.contains(advice), "{message}");
}

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}
