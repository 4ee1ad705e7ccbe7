//! What is said on the socket.
//!
//! ```text
//! | length (32 bits) | one message, in the form of `wire` |
//! ```
//!
//! The listener speaks first: its [`VERSION`], and a [`Greeting`] or why it refuses. Then each [`Request`] gets any
//! number of replies, the last of which is `Done` or `Failed`. A client ends a request early by hanging up.

use std::io::{self, ErrorKind, Read};
use std::ops::Bound;
use std::path::PathBuf;

use super::address::FileId;
use super::wire::{Wire, wire_enum, wire_struct};
use crate::{Error, MAX_VALUE_LEN, Progress};

/// It rises with every change to a message, or to a report that one carries. It stays the first thing that is sent.
pub(super) const VERSION: u32 = 1;

/// Room for a path, or for a table's name and two keys.
pub(super) const MAX_REQUEST_LEN: usize = 16 << 10;
/// Room for the longest row.
pub(super) const MAX_REPLY_LEN: usize = MAX_VALUE_LEN + (1 << 20);

pub(super) struct Greeting {
    /// The file may have been replaced by another since it was opened.
    pub store: FileId,
    pub is_read_only: bool,
}

/// Each is answered with what the method of [`Client`](super::client::Client) that sends it gives.
pub(super) enum Request {
    Health {},
    TableNames {},
    TableTypes {
        table: String,
    },
    Get {
        table: String,
        key: Vec<u8>,
    },
    Scan {
        scan: Scan,
    },
    Check {},
    Scrub {},
    Compact {},
    Backup {},
    /// The client has published the backup.
    NoteBackup {
        path: PathBuf,
    },
}

pub(super) struct Scan {
    pub table: String,
    pub start: Bound<Vec<u8>>,
    pub end: Bound<Vec<u8>>,
    pub reverse: bool,
    pub limit: u64,
}

pub(super) enum Reply {
    /// `repairs` is how many the store has made meanwhile.
    Done {
        result: Vec<u8>,
        repairs: u64,
    },
    Failed {
        error: Error,
    },
    Progress {
        progress: Progress,
    },
    Row {
        key: Vec<u8>,
        value: Vec<u8>,
    },
    /// The scan goes on behind them.
    LostRows {
        error: Error,
    },
    // What to do with the file of a backup.
    ResizeFile {
        len: u64,
    },
    WriteFile {
        offset: u64,
        bytes: Vec<u8>,
    },
    FlushFile {},
    PublishFile {},
}

wire_struct!(FileId { device, inode });
wire_struct!(Greeting { store, is_read_only });
wire_struct!(Scan { table, start, end, reverse, limit });
wire_enum!(Request {
    0 Health {},
    1 TableNames {},
    2 TableTypes { table },
    3 Get { table, key },
    4 Scan { scan },
    5 Check {},
    6 Scrub {},
    7 Compact {},
    8 Backup {},
    9 NoteBackup { path },
});
wire_enum!(Reply {
    0 Done { result, repairs },
    1 Failed { error },
    2 Progress { progress },
    3 Row { key, value },
    4 LostRows { error },
    5 ResizeFile { len },
    6 WriteFile { offset, bytes },
    7 FlushFile {},
    8 PublishFile {},
});

pub(super) fn put_frame(message: &impl Wire, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend([0; 4]);
    message.put(out);
    let len = u32::try_from(out.len() - start - 4).expect("no message nears 4 GiB");
    out[start..start + 4].copy_from_slice(&len.to_le_bytes());
}

/// `InvalidData` if the frame is longer than `max_len`, in which case it is not read, or holds no `T`.
pub(super) fn read_frame<T: Wire>(input: &mut impl Read, max_len: usize) -> io::Result<T> {
    let mut len = [0; 4];
    input.read_exact(&mut len)?;
    let len = u32::from_le_bytes(len) as usize;
    if len > max_len {
        let refusal = format!("a message of {len} bytes is past the limit of {max_len}");
        return Err(io::Error::new(ErrorKind::InvalidData, refusal));
    }
    let mut bytes = vec![0; len];
    input.read_exact(&mut bytes)?;
    T::from_bytes(&bytes).ok_or_else(malformed)
}

pub(super) fn malformed() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "a message makes no sense")
}
