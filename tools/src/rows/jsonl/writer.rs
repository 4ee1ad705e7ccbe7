//! Writes JSON Lines.

use std::io::{self, Write};

use base64::prelude::{BASE64_STANDARD, Engine as _};

use crate::rows::{Limits, WriteError, WriteOptions};

pub(in crate::rows) struct Writer {
    always_base64: bool,
    max_text_len: usize,
    /// The name of the table as a JSON string, if it is to be recorded.
    table: Option<String>,
}

impl Writer {
    pub(in crate::rows) fn new(options: &WriteOptions, limits: Limits) -> Self {
        Self { always_base64: options.base64, max_text_len: 2 * limits.value, table: None }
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
        bytes.len() * 6 <= self.max_text_len || bytes.iter().map(width).sum::<usize>() <= self.max_text_len
    }
}

impl crate::rows::Writer for Writer {
    fn begin(
        &mut self,
        out: &mut dyn Write,
        table: Option<&str>,
        types: Option<&str>,
    ) -> Result<(), WriteError> {
        self.table = table.map(|name| serde_json::Value::from(name).to_string());
        if let Some(table) = &self.table {
            let types = types.map(|types| format!(",\"types\":{}", serde_json::Value::from(types)));
            writeln!(out, "{{\"table\":{table}{}}}", types.unwrap_or_default())?;
        }
        Ok(())
    }

    fn row(&mut self, out: &mut dyn Write, key: &[u8], value: &[u8]) -> Result<(), WriteError> {
        out.write_all(b"{")?;
        if let Some(table) = &self.table {
            write!(out, "\"table\":{table},")?;
        }
        self.field(out, "key", key)?;
        out.write_all(b",")?;
        self.field(out, "value", value)?;
        Ok(out.write_all(b"}\n")?)
    }
}
