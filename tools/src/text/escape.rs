//! Shows any bytes without letting them command a terminal.
//!
//! Escaped text holds no control character and no mark that reorders a line. [`Escaped`] also doubles
//! backslashes, so two different keys never look the same.

use std::fmt::{self, Display, Write as _};
use std::io::{self, Write};

/// Displays bytes on one line, with `\xNN` for each byte that is not printable UTF-8.
pub(crate) struct Escaped<'a>(pub(crate) &'a [u8]);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        escape(self.0, f, |c| match c {
            '\\' => Some("\\\\"),
            '\n' => Some("\\n"),
            '\r' => Some("\\r"),
            '\t' => Some("\\t"),
            _ => None,
        })
    }
}

/// Like [`Escaped`], but keeps line breaks, tabs and backslashes: for text that has a layout of its own.
pub(crate) struct Multiline<'a>(pub(crate) &'a [u8]);

impl Display for Multiline<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        escape(self.0, f, |c| match c {
            '\n' => Some("\n"),
            '\t' => Some("\t"),
            _ => None,
        })
    }
}

/// The start of `bytes`, escaped and in quotes, for a message.
pub(crate) fn quoted(bytes: &[u8]) -> String {
    const MAX_SHOWN: usize = 60;
    if bytes.len() <= MAX_SHOWN {
        return format!("\"{}\"", Escaped(bytes));
    }
    let starts_character = |&at: &usize| bytes[at] & 0xc0 != 0x80;
    let cut = (MAX_SHOWN - 3..=MAX_SHOWN).rev().find(starts_character).unwrap_or(MAX_SHOWN);
    format!("\"{}\"...", Escaped(&bytes[..cut]))
}

/// `text` as one word of a command that the user may paste into a shell. Nothing in it is expanded or run.
pub(crate) fn shell_word(text: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "_-./:".contains(c);
    if !text.is_empty() && text.chars().all(is_plain) {
        return text.to_owned();
    }
    // A backquote would also end the command in the message that shows it.
    let escaped = Escaped(text.as_bytes()).to_string().replace('\'', r"\x27").replace('`', r"\x60");
    format!("$'{escaped}'")
}

fn escape(bytes: &[u8], f: &mut fmt::Formatter<'_>, spell: fn(char) -> Option<&'static str>) -> fmt::Result {
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match spell(c) {
                Some(spelling) => f.write_str(spelling)?,
                None if is_command(c) => write_hex(c.encode_utf8(&mut [0; 4]).as_bytes(), f)?,
                None => f.write_char(c)?,
            }
        }
        write_hex(chunk.invalid(), f)?;
    }
    Ok(())
}

fn write_hex(bytes: &[u8], f: &mut fmt::Formatter<'_>) -> fmt::Result {
    bytes.iter().try_for_each(|byte| write!(f, "\\x{byte:02x}"))
}

/// Control characters, line separators, and the marks that change the direction of text.
fn is_command(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Passes everything written through [`Multiline`].
pub(crate) struct EscapingWriter<W> {
    inner: W,
    /// The start of a character whose end has not been written yet.
    pending: Vec<u8>,
}

impl<W: Write> EscapingWriter<W> {
    pub(crate) fn new(inner: W) -> Self {
        Self { inner, pending: Vec::new() }
    }

    fn emit(&mut self, len: usize) -> io::Result<()> {
        write!(self.inner, "{}", Multiline(&self.pending[..len]))?;
        self.pending.drain(..len);
        Ok(())
    }
}

impl<W: Write> Write for EscapingWriter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.pending.extend_from_slice(bytes);
        let unfinished = self.pending.utf8_chunks().last().map_or(0, |chunk| chunk.invalid().len());
        self.emit(self.pending.len() - unfinished)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.emit(self.pending.len())?;
        self.inner.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn printable_text_is_shown_as_it_is() {
        assert_eq!(Escaped("Zoë 表 \"x\"".as_bytes()).to_string(), "Zoë 表 \"x\"");
    }

    #[test]
    fn terminal_commands_and_binary_bytes_are_spelled_out() {
        assert_eq!(Escaped(b"\x1b[2J\x00\xff\n\\").to_string(), r"\x1b[2J\x00\xff\n\\");
        assert_eq!(Escaped("\u{9b}\u{202e}".as_bytes()).to_string(), r"\xc2\x9b\xe2\x80\xae");
    }

    #[test]
    fn a_shell_reads_a_word_back_as_it_was() {
        for text in ["users", "", "a b", "$(echo x)", "`echo x`", "it's \\ \"x\"\n\x1b1", "表!*"] {
            let script = format!("printf %s {}", shell_word(text));
            let output = std::process::Command::new("bash").args(["-c", &script]).output().unwrap();
            assert_eq!(String::from_utf8(output.stdout).unwrap(), text);
        }
    }

    #[test]
    fn a_long_quotation_is_cut_between_characters() {
        let text = format!("a{}", "é".repeat(100));
        assert_eq!(quoted(text.as_bytes()), format!("\"a{}\"...", "é".repeat(29)));
    }

    #[test]
    fn the_writer_joins_a_character_that_arrives_in_pieces() {
        let mut shown = Vec::new();
        let mut writer = EscapingWriter::new(&mut shown);
        for byte in "表\x1b\n".bytes().chain([0xe8]) {
            writer.write_all(&[byte]).unwrap();
        }
        writer.flush().unwrap();
        assert_eq!(String::from_utf8(shown).unwrap(), "表\\x1b\n\\xe8");
    }
}
