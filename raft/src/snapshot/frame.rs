//! The bytes of a snapshot: one `Start` frame, any number of `Rows`, and one `End`.
//!
//! ```text
//! frame   | kind 1 | length 4 | running CRC 4 | header CRC 4 | payload |
//! Start   | format 4 | openraft's SnapshotMeta |
//! Rows    | name's length 1 | table's name | then, for each row: | key's length 2 | value's length 4 | key | value |
//! End     nothing
//! ```
//!
//! Numbers are little-endian. The running CRC covers the payloads of all frames so far, so a frame that is missing,
//! repeated or from another snapshot fails like a damaged one.

use mendb::{MAX_KEY_LEN, MAX_VALUE_LEN};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, Unaligned};

use crate::error::{Error, Result};
use crate::store::FORMAT;

/// A frame takes no more rows once it has this much. The receiver writes each frame in one transaction.
const FULL_PAYLOAD: usize = 256 << 10;
const MAX_PAYLOAD: usize = FULL_PAYLOAD + size_of::<RowHeader>() + MAX_KEY_LEN + MAX_VALUE_LEN;
pub(super) const HEADER_LEN: usize = size_of::<Header>();

const START: u8 = 1;
const ROWS: u8 = 2;
const END: u8 = 3;

#[derive(FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
struct Header {
    kind: u8,
    len: U32,
    running_crc: U32,
    header_crc: U32,
}

impl Header {
    fn expected_crc(&self) -> u32 {
        crc32fast::hash(&self.as_bytes()[..HEADER_LEN - size_of::<U32>()])
    }
}

#[derive(FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
struct RowHeader {
    key_len: U16,
    value_len: U32,
}

/// The CRC of all payloads so far.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct RunningCrc(u32);

impl RunningCrc {
    fn after(self, payload: &[u8]) -> RunningCrc {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.0);
        hasher.update(payload);
        RunningCrc(hasher.finalize())
    }
}

pub(super) struct FrameWriter {
    kind: u8,
    /// Starts with room for the header.
    bytes: Vec<u8>,
}

impl FrameWriter {
    fn new(kind: u8, parts: &[&[u8]]) -> FrameWriter {
        let mut bytes = vec![0; HEADER_LEN];
        bytes.extend(parts.concat());
        FrameWriter { kind, bytes }
    }

    pub(super) fn start(meta: &[u8]) -> FrameWriter {
        FrameWriter::new(START, &[&FORMAT.to_le_bytes(), meta])
    }

    pub(super) fn rows(table: &str) -> FrameWriter {
        let len = u8::try_from(table.len()).expect("mendb limits a table's name to 255 bytes");
        FrameWriter::new(ROWS, &[&[len], table.as_bytes()])
    }

    pub(super) fn end() -> FrameWriter {
        FrameWriter::new(END, &[])
    }

    pub(super) fn add_row(&mut self, key: &[u8], value: &[u8]) {
        assert!(self.kind == ROWS && !self.is_full(), "the receiver refuses a longer frame");
        let header = RowHeader { key_len: (key.len() as u16).into(), value_len: (value.len() as u32).into() };
        for part in [header.as_bytes(), key, value] {
            self.bytes.extend_from_slice(part);
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.bytes.len() >= HEADER_LEN + FULL_PAYLOAD
    }

    pub(super) fn finish(mut self, crc: &mut RunningCrc) -> Vec<u8> {
        let payload = &self.bytes[HEADER_LEN..];
        *crc = crc.after(payload);
        let mut header = Header {
            kind: self.kind,
            len: (payload.len() as u32).into(),
            running_crc: crc.0.into(),
            header_crc: U32::new_zeroed(),
        };
        header.header_crc = header.expected_crc().into();
        self.bytes[..HEADER_LEN].copy_from_slice(header.as_bytes());
        self.bytes
    }
}

pub(super) enum Frame<'a> {
    Start { meta: &'a [u8] },
    Rows { table: &'a str, rows: Vec<(&'a [u8], &'a [u8])> },
    End,
}

pub(super) fn refuse(reason: &'static str) -> Error {
    Error::BadSnapshot { reason }
}

impl<'a> Frame<'a> {
    /// Verifies the first frame of `bytes`, and takes it off them. `None` if only a part of it is there.
    pub(super) fn take(bytes: &mut &'a [u8], crc: &mut RunningCrc) -> Result<Option<Frame<'a>>> {
        let Ok((header, rest)) = Header::read_from_prefix(bytes) else { return Ok(None) };
        if header.as_bytes() == [0; HEADER_LEN] {
            return Err(refuse("it goes on with zeroes, as when its sender has withdrawn it"));
        }
        let len = header.len.get() as usize;
        if header.header_crc.get() != header.expected_crc() || len > MAX_PAYLOAD {
            return Err(refuse("the header of a frame is damaged"));
        }
        let Some((payload, rest)) = rest.split_at_checked(len) else { return Ok(None) };
        *crc = crc.after(payload);
        if crc.0 != header.running_crc.get() {
            return Err(refuse("a frame is damaged or out of place"));
        }
        *bytes = rest;
        let frame = match header.kind {
            START => Frame::parse_start(payload)?,
            ROWS => Frame::parse_rows(payload),
            END => Some(Frame::End),
            _ => None,
        };
        frame.map(Some).ok_or(refuse("a frame is malformed"))
    }

    fn parse_start(payload: &'a [u8]) -> Result<Option<Frame<'a>>> {
        let Ok((version, meta)) = U32::read_from_prefix(payload) else { return Ok(None) };
        if version.get() != FORMAT {
            return Err(Error::UnknownFormat { version: version.get() });
        }
        Ok(Some(Frame::Start { meta }))
    }

    fn parse_rows(mut payload: &'a [u8]) -> Option<Frame<'a>> {
        let name_len = usize::from(*payload.split_off_first()?);
        let table = str::from_utf8(payload.split_off(..name_len)?).ok()?;
        let mut rows = Vec::new();
        while !payload.is_empty() {
            let header = RowHeader::read_from_bytes(payload.split_off(..size_of::<RowHeader>())?).ok()?;
            let key = payload.split_off(..usize::from(header.key_len.get()))?;
            rows.push((key, payload.split_off(..header.value_len.get() as usize)?));
        }
        Some(Frame::Rows { table, rows })
    }
}
