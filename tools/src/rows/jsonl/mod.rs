//! JSON objects, one a line or in one array.
//!
//! ```text
//! {"table":"users"}                              only in a dump of several tables, also for an empty one
//! {"table":"ids","types":"u64 -> String"}        the same, for a typed table
//! {"table":"users","key":"ada","value":"1815"}   `key_base64` or `value_base64` for bytes that are not UTF-8
//! ```
//!
//! A row's `table` counts only after a line like the first. In any other file it is the user's own field.
//! Numbers are copied as they are spelled and never parsed, since a float would merge large ids.

mod fields;
mod objects;
mod writer;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use fields::{Field, Fields, Names};
use objects::Objects;
use serde_json::value::RawValue;
pub(super) use writer::Writer;

use super::source::{Source, utf8};
use super::{Item, Limits, Problem, ReadError, ReadOptions, Row};
use crate::text::escape::quoted;

pub(super) struct Parser {
    objects: Objects,
    /// The text of the current object.
    text: Vec<u8>,
    names: Names,
    /// The user chose fields. So the input is no dump of ours, and other fields need no warning.
    fields_chosen: bool,
    /// The user chose the value's field, which may then hold any JSON but null.
    value_chosen: bool,
    /// The table that was last announced.
    table: Option<String>,
    /// A row has changed the table. It waits in the caller's buffers while the table is announced.
    row_pending: bool,
    warned: bool,
}

impl Parser {
    pub(super) fn new(options: &ReadOptions, limits: Limits) -> Self {
        let key = options.key_column.as_deref().unwrap_or("key").to_owned();
        let value = options.value_column.as_deref().unwrap_or("value").to_owned();
        Self {
            objects: Objects::new(options.max_row_len(limits)),
            text: Vec::new(),
            names: Names { key, value: if options.whole_row { None } else { Some(value) } },
            fields_chosen: options.key_column.is_some()
                || options.value_column.is_some()
                || options.whole_row,
            value_chosen: options.value_column.is_some(),
            table: None,
            row_pending: false,
            warned: false,
        }
    }

    fn parse(&mut self, row: &mut Row) -> Result<Item, ReadError> {
        let line = row.line;
        let at_line = |problem: Problem| problem.at(line);
        let text = utf8(self.text.trim_ascii_end()).map_err(at_line)?;
        let fields = Fields::parse(text, &self.names).map_err(|error| explain(&error, line))?;

        let is_announcement = fields.key.is_none() && fields.value.is_none() && !fields.has_others;
        let may_name_table = !self.fields_chosen && (is_announcement || self.table.is_some());
        let table = match fields.table {
            Some(json) if may_name_table => Some(string(json).map_err(at_line)?),
            _ => None,
        };
        if is_announcement && table.is_some() {
            self.table = table;
            let types = fields.types.map(string).transpose().map_err(at_line)?;
            return Ok(Item::Table { name: self.table.clone(), types });
        }

        row.key = self.key(fields.key).map_err(at_line)?;
        row.value = match &self.names.value {
            Some(name) => self.value(fields.value, name).map_err(at_line)?,
            None => text.into(),
        };
        let leaves_fields_out =
            fields.has_others || fields.types.is_some() || (fields.table.is_some() && table.is_none());
        if leaves_fields_out && !self.fields_chosen && !self.warned {
            self.warned = true;
            tracing::warn!("line {line} has fields besides the key and the value; they are not loaded");
        }
        if table.is_some() && table != self.table {
            self.table = table;
            self.row_pending = true;
            return Ok(Item::Table { name: self.table.clone(), types: None });
        }
        Ok(Item::Row)
    }

    fn key(&self, field: Option<Field<'_>>) -> Result<Vec<u8>, Problem> {
        let field = field.ok_or_else(|| Problem::MissingKey(quoted(self.names.key.as_bytes())))?;
        match field.json.get().as_bytes() {
            [b'"', ..] => string_bytes("key", field),
            number @ [b'-' | b'0'..=b'9', ..] if !field.base64 => Ok(number.into()),
            other => Err(Problem::KeyType(quoted(other))),
        }
    }

    fn value(&self, field: Option<Field<'_>>, name: &str) -> Result<Vec<u8>, Problem> {
        let field = field.ok_or_else(|| Problem::MissingValue(quoted(name.as_bytes())))?;
        match field.json.get().as_bytes() {
            [b'"', ..] => string_bytes("value", field),
            _ if field.base64 => Err(Problem::Base64("value")),
            b"null" if self.value_chosen => Err(Problem::NullValue),
            json if self.value_chosen => Ok(json.into()),
            other => Err(Problem::ValueType(quoted(other))),
        }
    }
}

impl super::Parser for Parser {
    fn next(&mut self, source: &mut Source, row: &mut Row) -> Result<Option<Item>, ReadError> {
        if self.row_pending {
            self.row_pending = false;
            return Ok(Some(Item::Row));
        }
        let Some(line) = self.objects.next(source, &mut self.text)? else { return Ok(None) };
        row.line = line;
        self.parse(row).map(Some)
    }
}

fn string(json: &RawValue) -> Result<String, Problem> {
    serde_json::from_str(json.get()).map_err(|error| {
        Problem::Json(format!(
            "{} at column {} of {}",
            cause(&error),
            error.column(),
            quoted(json.get().as_bytes())
        ))
    })
}

fn string_bytes(part: &'static str, field: Field<'_>) -> Result<Vec<u8>, Problem> {
    let text = string(field.json)?;
    if field.base64 {
        return BASE64_STANDARD.decode(text).map_err(|_| Problem::Base64(part));
    }
    Ok(text.into_bytes())
}

/// The JSON parser sees one object at a time, so it counts lines from the object's `first_line`.
fn explain(error: &serde_json::Error, first_line: u64) -> ReadError {
    if error.is_eof() {
        return Problem::UnfinishedJson.at(first_line);
    }
    let line = first_line + error.line().saturating_sub(1) as u64;
    Problem::Json(format!("{} at column {}", cause(error), error.column())).at(line)
}

/// The parser's message, without its position.
fn cause(error: &serde_json::Error) -> String {
    let message = error.to_string();
    message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause).to_owned()
}
