//! The one place that reads input: it unpacks gzip, decodes to UTF-8, buffers, and counts lines.
//!
//! - It waits for input only when the bytes at hand cannot answer the call.
//! - Nothing is ever replaced by U+FFFD: the text before a malformed sequence is served, and then an error.
//! - UTF-8 passes through unchecked; each format checks the parts that it uses.
//! - LF, CRLF and a lone CR each end a line.

use std::io::{self, Cursor, ErrorKind, Read};
use std::mem;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};

use super::{Problem, ReadError, gzip};

const CHUNK: usize = 64 << 10;

const BYTE_ORDER_MARKS: [&[u8]; 3] = [b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff"];
/// Files that people mistake for text: the signature, what it is, and what to do.
const NOT_TEXT: [(&[u8], &str, &str); 6] = [
    (b"\xff\xfe\0\0", "UTF-32", "convert it with iconv -f utf-32 -t utf-8"),
    (b"\0\0\xfe\xff", "UTF-32", "convert it with iconv -f utf-32 -t utf-8"),
    (gzip::MAGIC, "a gzip file inside another", "pipe it through zcat, and name its --format"),
    (b"mendbBAK", "a mendb backup", "`mendb restore` makes a store of it"),
    (b"\x28\xb5\x2f\xfd", "a zstd file", "pipe it through zstdcat, and name its --format"),
    (b"PK\x03\x04", "a zip archive or a workbook", "unpack it, or save the sheet as CSV"),
];

enum Decoding {
    /// Nothing has been read; holds the encoding that the user named.
    Undecided(Option<&'static Encoding>),
    Utf8,
    Other(Decoder),
    /// The next bytes are malformed in this encoding.
    Failed(&'static Encoding),
}

pub(super) struct Source {
    input: Box<dyn Read>,
    decoding: Decoding,
    ended: bool,
    /// Read, and not yet decoded.
    raw: Vec<u8>,
    /// Decoded. The bytes at hand are those from `consumed` on.
    text: Vec<u8>,
    consumed: usize,
    line: u64,
    /// The last byte consumed was a CR, so an LF that follows ends no further line.
    after_cr: bool,
}

impl Source {
    pub(super) fn new(input: Box<dyn Read>, encoding: Option<&'static Encoding>) -> Self {
        Self {
            input,
            decoding: Decoding::Undecided(encoding),
            ended: false,
            raw: Vec::new(),
            text: Vec::new(),
            consumed: 0,
            line: 1,
            after_cr: false,
        }
    }

    /// The line of the next byte, from 1.
    pub(super) fn line(&self) -> u64 {
        self.line
    }

    /// The bytes at hand: at least `wanted` of them, unless the input ends first.
    pub(super) fn peek(&mut self, wanted: usize) -> Result<&[u8], ReadError> {
        while self.text.len() - self.consumed < wanted && self.fill()? {}
        Ok(&self.text[self.consumed..])
    }

    /// Moves past `len` of the bytes at hand.
    pub(super) fn consume(&mut self, len: usize) {
        let bytes = &self.text[self.consumed..self.consumed + len];
        for at in memchr::memchr2_iter(b'\n', b'\r', bytes) {
            let after_cr = if at == 0 { self.after_cr } else { bytes[at - 1] == b'\r' };
            if bytes[at] == b'\r' || !after_cr {
                self.line += 1;
            }
        }
        self.after_cr = bytes.last().map_or(self.after_cr, |&last| last == b'\r');
        self.consumed += len;
    }

    /// Moves past the bytes that `skip` accepts, and returns the first other one without consuming it.
    pub(super) fn skip_while(&mut self, skip: impl Fn(u8) -> bool) -> Result<Option<u8>, ReadError> {
        loop {
            let bytes = self.peek(1)?;
            let len = bytes.iter().position(|&byte| !skip(byte)).unwrap_or(bytes.len());
            let next = bytes.get(len).copied();
            self.consume(len);
            if next.is_some() || len == 0 {
                return Ok(next);
            }
        }
    }

    /// Replaces `line` with the rest of the line, less its end. Returns false at the end of the input.
    pub(super) fn read_line(&mut self, line: &mut Vec<u8>, limit: usize) -> Result<bool, ReadError> {
        line.clear();
        if self.after_cr && self.peek(1)?.starts_with(b"\n") {
            self.consume(1);
        }
        loop {
            let bytes = self.peek(1)?;
            if bytes.is_empty() {
                return Ok(!line.is_empty());
            }
            let end = memchr::memchr2(b'\n', b'\r', bytes);
            let len = end.unwrap_or(bytes.len());
            if line.len() + len > limit {
                return Err(Problem::LineTooLong(limit).at(self.line));
            }
            line.extend_from_slice(&bytes[..len]);
            self.consume(len + usize::from(end.is_some()));
            if end.is_some() {
                return Ok(true);
            }
        }
    }

    /// Decodes one more read of the input. Returns false if there is no more.
    fn fill(&mut self) -> Result<bool, ReadError> {
        match self.decoding {
            Decoding::Failed(encoding) => return Err(Problem::NotInEncoding(encoding.name()).at(self.line)),
            _ if self.ended => return Ok(false),
            Decoding::Undecided(named) => self.decide(named)?,
            _ => self.read()?,
        }
        self.text.drain(..self.consumed);
        self.consumed = 0;
        if let Decoding::Other(decoder) = &mut self.decoding {
            let start = self.text.len();
            let room = decoder.max_utf8_buffer_length_without_replacement(self.raw.len());
            self.text.resize(start + room.expect("a chunk is far too small to overflow"), 0);
            let (result, _, written) =
                decoder.decode_to_utf8_without_replacement(&self.raw, &mut self.text[start..], self.ended);
            self.text.truncate(start + written);
            if result != DecoderResult::InputEmpty {
                self.decoding = Decoding::Failed(decoder.encoding());
            }
            self.raw.clear();
        }
        self.text.append(&mut self.raw);
        Ok(true)
    }

    /// Reads enough to know the encoding. A byte-order mark outranks the encoding that was named.
    fn decide(&mut self, named: Option<&'static Encoding>) -> Result<(), ReadError> {
        while !self.ended && self.raw.len() < gzip::MAGIC.len() {
            self.read()?;
        }
        if self.raw.starts_with(gzip::MAGIC) {
            let start = Cursor::new(mem::take(&mut self.raw));
            let rest = mem::replace(&mut self.input, Box::new(io::empty()));
            self.input = Box::new(gzip::unpack(start.chain(rest)));
        }
        let signatures = || BYTE_ORDER_MARKS.into_iter().chain(NOT_TEXT.map(|(signature, ..)| signature));
        let unsure =
            |raw: &[u8]| raw.len() < 2 || signatures().any(|s| s.len() > raw.len() && s.starts_with(raw));
        while !self.ended && unsure(&self.raw) {
            self.read()?;
        }
        if let Some(&(_, what, advice)) =
            NOT_TEXT.iter().find(|(signature, ..)| self.raw.starts_with(signature))
        {
            return Err(Problem::NotText { what, advice }.at(1));
        }
        let encoding = match (Encoding::for_bom(&self.raw), named, self.raw.as_slice()) {
            (Some((marked, len)), ..) => {
                self.raw.drain(..len);
                marked
            }
            (None, Some(named), _) => named,
            (None, None, [1..=255, 0, ..]) => return Err(Problem::UnmarkedUtf16("utf-16le").at(1)),
            (None, None, [0, 1..=255, ..]) => return Err(Problem::UnmarkedUtf16("utf-16be").at(1)),
            (None, None, _) => UTF_8,
        };
        self.decoding = if encoding == UTF_8 {
            Decoding::Utf8
        } else {
            Decoding::Other(encoding.new_decoder_without_bom_handling())
        };
        Ok(())
    }

    /// Appends one read to `raw`.
    fn read(&mut self) -> Result<(), ReadError> {
        let start = self.raw.len();
        self.raw.resize(start + CHUNK, 0);
        let result = loop {
            match self.input.read(&mut self.raw[start..]) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                result => break result,
            }
        };
        self.raw.truncate(start + result.as_ref().map_or(0, |&len| len));
        let len = result.map_err(|error| match gzip::damage(&error) {
            Some(problem) => problem.at(self.line),
            None => error.into(),
        })?;
        self.ended = len == 0;
        Ok(())
    }
}

/// `bytes` as text, or an error that shows them from just before the first bad one.
pub(super) fn utf8(bytes: &[u8]) -> Result<&str, Problem> {
    str::from_utf8(bytes).map_err(|error| {
        let from = error.valid_up_to().saturating_sub(30);
        Problem::NotUtf8(crate::text::escape::quoted(&bytes[from..]))
    })
}
