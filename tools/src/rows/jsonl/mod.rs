//! JSON Lines: `{"key":"…","value":"…"}`, with `key_base64` or `value_base64` for bytes that are not UTF-8.
//!
//! Keys and values are JSON strings. A number or a null is refused, since its bytes would be a guess.

use std::fmt;
use std::io::{self, Write};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, Visitor};

use super::source::{Source, utf8};
use super::{Item, Limits, Problem, ReadError, ReadOptions, Row, WriteError, WriteOptions};
use crate::text::escape::quoted;

const PARTS: [&str; 2] = ["key", "value"];

pub(super) struct Parser {
    /// The fields that hold the key and the value.
    names: [String; 2],
    limit: usize,
    line: Vec<u8>,
    warned: bool,
}

impl Parser {
    pub(super) fn new(options: &ReadOptions, limits: Limits) -> Self {
        let name = |chosen: &Option<String>, default: &str| chosen.as_deref().unwrap_or(default).to_owned();
        Self {
            names: [name(&options.key_column, "key"), name(&options.value_column, "value")],
            limit: limits.line(),
            line: Vec::new(),
            // Someone who picks fields knows that there are others.
            warned: options.key_column.is_some() || options.value_column.is_some(),
        }
    }

    fn parse(&mut self, row: &mut Row) -> Result<(), Problem> {
        let mut json = serde_json::Deserializer::from_str(utf8(&self.line)?);
        let object = Object { names: &self.names, parts: [&mut row.key, &mut row.value] };
        let found =
            json.deserialize_map(object).and_then(|found| json.end().map(|()| found)).map_err(explain)?;
        for (index, bytes) in [&mut row.key, &mut row.value].into_iter().enumerate() {
            let part = PARTS[index];
            match found.spellings[index] {
                None => {
                    return Err(Problem::MissingField { part, name: quoted(self.names[index].as_bytes()) });
                }
                Some(Spelling::Text) => {}
                Some(Spelling::Base64) => {
                    *bytes = BASE64_STANDARD.decode(&bytes).map_err(|_| Problem::Base64(part))?
                }
            }
        }
        if found.others && !self.warned {
            self.warned = true;
            tracing::warn!("line {} has fields besides the key and the value; they are not loaded", row.line);
        }
        Ok(())
    }
}

impl super::Parser for Parser {
    fn next(&mut self, source: &mut Source, row: &mut Row) -> Result<Option<Item>, ReadError> {
        loop {
            // The first byte tells another format from this one, before a line of any length is read.
            let problem = match source.skip_while(|byte| byte.is_ascii_whitespace())? {
                None => return Ok(None),
                Some(b'{') => break,
                Some(0xef) if source.peek(3)?.starts_with("\u{feff}".as_bytes()) => {
                    // Files that were joined end to end each bring their byte-order mark.
                    source.consume(3);
                    continue;
                }
                Some(b'[') => Problem::JsonArray,
                Some(_) => {
                    let start = source.peek(1)?.split(|byte| b"\r\n".contains(byte)).next();
                    Problem::NotJsonLines(quoted(start.unwrap_or_default()))
                }
            };
            return Err(problem.at(source.line()));
        }
        row.line = source.line();
        source.read_line(&mut self.line, self.limit)?;
        self.parse(row).map_err(|problem| problem.at(row.line))?;
        Ok(Some(Item::Row))
    }
}

fn explain(error: serde_json::Error) -> Problem {
    if error.is_eof() {
        return Problem::UnfinishedJson;
    }
    // The JSON parser sees one line at a time, so its own line number would mislead.
    Problem::Json(error.to_string().replace(" at line 1 column ", " at column "))
}

#[derive(Clone, Copy)]
enum Spelling {
    Text,
    Base64,
}

/// What one object held.
#[derive(Default)]
struct Found {
    spellings: [Option<Spelling>; 2],
    others: bool,
}

/// Copies the two named fields of an object into `parts`.
struct Object<'a> {
    names: &'a [String; 2],
    parts: [&'a mut Vec<u8>; 2],
}

impl<'de> Visitor<'de> for Object<'_> {
    type Value = Found;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Found, A::Error> {
        let mut found = Found::default();
        let mut field = Vec::new();
        while map.next_key_seed(Text(&mut field))?.is_some() {
            let spellings = self.names.each_ref().map(|name| match field.strip_prefix(name.as_bytes()) {
                Some(b"") if !name.ends_with("_base64") => Some(Spelling::Text),
                Some(b"" | b"_base64") => Some(Spelling::Base64),
                _ => None,
            });
            let Some(first) = spellings.iter().position(Option::is_some) else {
                found.others = true;
                map.next_value::<IgnoredAny>()?;
                continue;
            };
            if found.spellings[first].is_some() {
                return Err(de::Error::custom(format_args!("the {} is given twice", PARTS[first])));
            }
            map.next_value_seed(Text(self.parts[first]))?;
            found.spellings[first] = spellings[first];
            if let [Some(_), both @ Some(_)] = spellings {
                *self.parts[1] = self.parts[0].clone();
                found.spellings[1] = both;
            }
        }
        Ok(found)
    }
}

/// Copies a JSON string into a buffer.
struct Text<'a>(&'a mut Vec<u8>);

impl<'de> DeserializeSeed<'de> for Text<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<(), D::Error> {
        json.deserialize_str(self)
    }
}

impl Visitor<'_> for Text<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string in quotes")
    }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        text.as_bytes().clone_into(self.0);
        Ok(())
    }
}

pub(super) struct Writer {
    always_base64: bool,
    longest_text: usize,
}

impl Writer {
    pub(super) fn new(options: &WriteOptions, limits: Limits) -> Self {
        Self { always_base64: options.base64, longest_text: 2 * limits.value }
    }

    fn field(&self, out: &mut dyn Write, name: &str, bytes: &[u8]) -> io::Result<()> {
        match str::from_utf8(bytes) {
            Ok(text) if !self.always_base64 && self.fits(bytes) => {
                write!(out, "\"{name}\":")?;
                Ok(serde_json::to_writer(out, text)?)
            }
            _ => write!(out, "\"{name}_base64\":\"{}\"", BASE64_STANDARD.encode(bytes)),
        }
    }

    /// JSON spends six bytes on a control character, which could take a line past what `load` reads.
    fn fits(&self, bytes: &[u8]) -> bool {
        let width = |byte: &u8| match byte {
            b'"' | b'\\' | b'\n' | b'\r' | b'\t' => 2,
            ..0x20 => 6,
            _ => 1,
        };
        bytes.len() * 6 <= self.longest_text || bytes.iter().map(width).sum::<usize>() <= self.longest_text
    }
}

impl super::Writer for Writer {
    fn row(&mut self, out: &mut dyn Write, key: &[u8], value: &[u8]) -> Result<(), WriteError> {
        out.write_all(b"{")?;
        self.field(out, "key", key)?;
        out.write_all(b",")?;
        self.field(out, "value", value)?;
        Ok(out.write_all(b"}\n")?)
    }
}
