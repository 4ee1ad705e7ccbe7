//! The bytes of a stretch of log outside the store: a header, then the records as the log had them. Stretches
//! start and end anywhere, also inside a record.

use zerocopy::little_endian::{U32, U64, U128};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::ids::Lsn;
use crate::layout::Format;

/// The most log in one piece.
pub(crate) const MAX_PIECE: u64 = 4 << 20;
pub(super) const HEADER: usize = size_of::<Header>();
const MAGIC: [u8; 8] = *b"mendbLOG";
const CHECKED_FROM: usize = 16;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    version: U32,
    /// Of all that follows it.
    crc: U32,
    store: U128,
    from: U64,
}

pub(super) fn encode(format: Format, store: u128, from: Lsn, log: &[u8]) -> Vec<u8> {
    let header = Header {
        magic: MAGIC,
        version: (format as u32).into(),
        crc: 0.into(),
        store: store.into(),
        from: from.0.into(),
    };
    let mut bytes = [header.as_bytes(), log].concat();
    let crc = crc32fast::hash(&bytes[CHECKED_FROM..]);
    bytes[CHECKED_FROM - 4..CHECKED_FROM].copy_from_slice(&crc.to_le_bytes());
    bytes
}

/// The log in `bytes`, if it is the stretch asked for, or why it is not.
pub(super) fn decode(bytes: &[u8], store: u128, from: Lsn, to: Lsn) -> Result<&[u8], &'static str> {
    let (header, log) = Header::ref_from_prefix(bytes).map_err(|_| "it is cut short")?;
    if header.magic == MAGIC && header.version.get() > Format::NEWEST as u32 {
        Err("it has a newer format version than this release reads")
    } else if (log.len() as u64) < to.since(from) {
        Err("it is cut short")
    } else if header.magic != MAGIC || header.crc != crc32fast::hash(&bytes[CHECKED_FROM..]) {
        Err("its log is damaged")
    } else if (header.store.get(), header.from.get(), log.len() as u64) != (store, from.0, to.since(from)) {
        Err("it holds another stretch of log than its name says")
    } else {
        Ok(log)
    }
}
