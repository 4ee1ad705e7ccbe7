//! Page layouts, log records, and redo as a pure function of a page and a record.
//!
//! Normal running changes a page only through [`redo`], so a page rebuilt from an older image and its
//! chain equals the lost one byte for byte.

mod edit;
mod entry;
mod format;
mod node;
mod record;
mod record_codec;
mod redo;
mod shape;
mod verify;

pub(crate) use edit::NodeBuilder;
pub(crate) use entry::{Backup, Entry, PackedEntry};
pub(crate) use format::{CellKind, Stamp, Version, chunk_len, max_inline};
pub(crate) use node::Node;
pub(crate) use record::{Change, Image, Owner, PageRecord, Record, Trail, Undo};
pub(crate) use record_codec::{Frame, decode_event, encode_event};
pub(crate) use redo::redo;
pub(crate) use shape::{Fences, Shape};
pub(crate) use verify::verify;
