//! Cuts the input into the texts of its objects, so that memory holds one and never the whole array.
//!
//! Outside an array an object is one line, so a row that was cut short cannot swallow those after it. The
//! exception is an indented object, whose first line is a lone `{`.

use crate::rows::source::Source;
use crate::rows::{Problem, ReadError};
use crate::text::escape::quoted;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

#[derive(Clone, Copy)]
enum Position {
    Start,
    AfterLine,
    ArrayStart,
    AfterElement,
    AfterComma,
    AfterArray,
}

pub(super) struct Objects {
    position: Position,
    max_len: usize,
}

impl Objects {
    pub(super) fn new(max_len: usize) -> Self {
        Self { position: Position::Start, max_len }
    }

    /// Replaces `text` with the next object, and gives the line on which it begins.
    pub(super) fn next(&mut self, source: &mut Source, text: &mut Vec<u8>) -> Result<Option<u64>, ReadError> {
        use Position::*;
        loop {
            // The first byte tells another format from this one, before a line of any length is read.
            let byte = source.skip_while(|byte| byte.is_ascii_whitespace())?;
            let line = source.line();
            // Files that were joined end to end each bring their byte-order mark.
            if byte == Some(BYTE_ORDER_MARK[0]) && source.peek(3)?.starts_with(BYTE_ORDER_MARK) {
                source.consume(BYTE_ORDER_MARK.len());
                continue;
            }
            self.position = match (self.position, byte) {
                (Start | AfterLine | AfterArray, None) => return Ok(None),
                (Start | AfterLine, Some(b'{')) => {
                    self.position = AfterLine;
                    if matches!(source.peek(2)?, [_, b'\r' | b'\n', ..]) {
                        self.read_to_closing_brace(source, text)?;
                    } else {
                        source.read_line(text, self.max_len)?;
                    }
                    return Ok(Some(line));
                }
                (ArrayStart | AfterComma, Some(b'{')) => {
                    self.position = AfterElement;
                    self.read_to_closing_brace(source, text)?;
                    return Ok(Some(line));
                }
                (Start, Some(b'[')) => ArrayStart,
                (AfterElement, Some(b',')) => AfterComma,
                (ArrayStart | AfterElement, Some(b']')) => AfterArray,
                _ => return Err(self.unexpected(source.peek(1)?).at(line)),
            };
            source.consume(1);
        }
    }

    fn unexpected(&self, rest: &[u8]) -> Problem {
        let found = match rest.split(|byte| b"\r\n".contains(byte)).next() {
            Some(line) if !rest.is_empty() => quoted(line),
            _ => "the end of a file that was cut short".to_owned(),
        };
        let expected = match self.position {
            Position::AfterLine | Position::AfterArray if rest.starts_with(b"[") => {
                return Problem::MisplacedArray;
            }
            Position::Start | Position::AfterLine => return Problem::NotJsonLines(found),
            Position::ArrayStart | Position::AfterComma => "an object",
            Position::AfterElement => "a comma or ]",
            Position::AfterArray => "nothing after the array",
        };
        Problem::BadArray { expected, found }
    }

    /// It also stops at the end of the input. The JSON parser then says what is wrong.
    fn read_to_closing_brace(&self, source: &mut Source, text: &mut Vec<u8>) -> Result<(), ReadError> {
        let line = source.line();
        let mut nesting = Nesting::default();
        text.clear();
        loop {
            let bytes = source.peek(1)?;
            let end = nesting.find_end(bytes);
            let len = end.unwrap_or(bytes.len());
            if text.len() + len > self.max_len {
                return Err(Problem::LineTooLong(self.max_len).at(line));
            }
            text.extend_from_slice(&bytes[..len]);
            source.consume(len);
            if end.is_some() || len == 0 {
                return Ok(());
            }
        }
    }
}

/// Follows the braces of an object that arrives in pieces.
#[derive(Default)]
struct Nesting {
    depth: usize,
    in_string: bool,
    after_backslash: bool,
}

impl Nesting {
    /// The length of `bytes` up to and including the object's last brace, if that is among them.
    fn find_end(&mut self, bytes: &[u8]) -> Option<usize> {
        let mut at = 0;
        while at < bytes.len() {
            if self.after_backslash {
                self.after_backslash = false;
            } else if self.in_string {
                at += memchr::memchr2(b'"', b'\\', &bytes[at..])?;
                self.after_backslash = bytes[at] == b'\\';
                self.in_string = self.after_backslash;
            } else {
                at += memchr::memchr3(b'"', b'{', b'}', &bytes[at..])?;
                match bytes[at] {
                    b'"' => self.in_string = true,
                    b'{' => self.depth += 1,
                    _ if self.depth == 1 => return Some(at + 1),
                    _ => self.depth -= 1,
                }
            }
            at += 1;
        }
        None
    }
}
