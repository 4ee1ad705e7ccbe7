//! Turns a row of CSV into a JSON object. Every cell becomes a string, so `007` and `1.50` stay as they are.

use std::collections::HashSet;
use std::io::{self, Write};

use crate::rows::Problem;
use crate::rows::source::utf8;
use crate::text::escape::quoted;

/// The object's fields, one for each column.
pub(super) struct Fields(Vec<Field>);

struct Field {
    name: String,
    /// A column with a blank name is mostly what a separator at the end of each line leaves.
    omit_if_empty: bool,
}

impl Fields {
    /// Named by the header. A column without a name goes by its number.
    pub(super) fn named(header: &[&[u8]]) -> Result<Fields, Problem> {
        let mut fields = Vec::new();
        let mut names = HashSet::new();
        for (index, cell) in header.iter().enumerate() {
            let name = if cell.is_empty() { (index + 1).to_string() } else { utf8(cell)?.to_owned() };
            if !names.insert(name.clone()) {
                return Err(Problem::RepeatedField(quoted(name.as_bytes())));
            }
            fields.push(Field { name, omit_if_empty: cell.is_empty() });
        }
        if header.iter().any(|cell| cell.trim_ascii() != *cell) {
            tracing::warn!("the header has spaces around its names; spaces around names and cells are kept");
        }
        Ok(Fields(fields))
    }

    /// Named "1", "2" and so on, for a file without a header.
    pub(super) fn numbered(columns: usize) -> Fields {
        Fields((1..=columns).map(|number| Field { name: number.to_string(), omit_if_empty: false }).collect())
    }

    /// Replaces `object` with the row as JSON of at most `limit` bytes.
    pub(super) fn write_object<'a>(
        &self,
        cells: impl Iterator<Item = &'a [u8]>,
        object: &mut Vec<u8>,
        limit: usize,
    ) -> Result<(), Problem> {
        let mut entries = Vec::with_capacity(self.0.len());
        for (field, cell) in self.0.iter().zip(cells) {
            if !(field.omit_if_empty && cell.is_empty()) {
                entries.push((&field.name, utf8(cell)?));
            }
        }
        object.clear();
        let mut serializer = serde_json::Serializer::new(Bounded { bytes: object, limit });
        serde::Serializer::collect_map(&mut serializer, entries)
            .map_err(|_| Problem::TooLong { part: "value", limit })
    }
}

/// Escapes can make a row six times as long, so the limit is checked while it is written.
struct Bounded<'a> {
    bytes: &'a mut Vec<u8>,
    limit: usize,
}

impl Write for Bounded<'_> {
    fn write(&mut self, more: &[u8]) -> io::Result<usize> {
        if self.bytes.len() + more.len() > self.limit {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.bytes.write(more)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
