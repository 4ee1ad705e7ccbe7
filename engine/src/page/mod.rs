//! Page layouts, log records, and redo as a pure function of a page and a record.
//!
//! Normal running changes a page only through [`redo`], so a page rebuilt from an older image and its
//! chain has the very rows of the lost one.

mod edit;
mod entry;
mod format;
mod node;
mod packed;
mod packed_leaf;
mod record;
mod record_codec;
mod redo;
mod shape;
mod unpack;
mod verify;

pub(crate) use edit::NodeBuilder;
pub(crate) use entry::{Entry, PackedEntry, PackedSlot, PageState, StoredImage, TableSlot};
pub(crate) use format::{CellKind, Stamp, Version, chunk_len, max_inline, row_size};
pub(crate) use node::{Node, RowPlace};
pub(crate) use packed::{NewRows, Packed, Rows, VersionsNeeded, is_same_node};
pub(crate) use packed_leaf::PackedLeaf;
pub(crate) use record::{ChainBlocks, Change, LogImage, Owner, PageRecord, Record, Undo};
pub(crate) use record_codec::{Frame, decode_event, encode_event};
pub(crate) use redo::redo;
pub(crate) use shape::{Fences, Shape};
pub(crate) use unpack::unpack;
pub(crate) use verify::verify;
