//! The one routine: an older image plus the page's log chain is the current page (§5.2.3). It serves redo after a
//! crash and every repair alike.

use std::ops::Range;

use crate::Result;
use crate::event::Source;
use crate::ids::{Lsn, PageId, Span};
use crate::page::{Change, Node, Record, redo};

/// An older image of the page, verified and unpacked.
pub(super) struct Base {
    pub source: Source,
    pub page: Vec<u8>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Rebuilt {
    pub source: Source,
    /// The records that were applied to it.
    pub chain_length: u32,
}

/// Goes back from `target` along the page's chain, until it meets one of `bases` or a record with a whole image, and
/// then forward again in `buf`. `read` appends a record to a buffer, or says that it is gone. `None` if the chain
/// breaks off first.
pub(super) fn roll_forward(
    page: PageId,
    target: Lsn,
    bases: &[Base],
    buf: &mut [u8],
    mut read: impl FnMut(Lsn, &mut Vec<u8>) -> Result<Option<Span>>,
) -> Result<Option<Rebuilt>> {
    // Newest first: the stack of Figure 10.
    let mut stack: Vec<(Span, Range<usize>)> = Vec::new();
    let mut bytes = Vec::new();
    let mut next = target;
    let rebuilt = loop {
        let chain_length = stack.len() as u32;
        if let Some(base) = bases.iter().find(|base| Node::new(&base.page).lsn() == next) {
            buf.copy_from_slice(&base.page);
            break Rebuilt { source: base.source, chain_length };
        }
        let start = bytes.len();
        let Some(span) = read(next, &mut bytes)? else { return Ok(None) };
        let Some(Record::Page(record)) = Record::decode(&bytes[start..]) else { return Ok(None) };
        if record.page != page || record.prev >= span.lsn {
            return Ok(None);
        }
        stack.push((span, start..bytes.len()));
        match record.change {
            Change::Format(_) => break Rebuilt { source: Source::FormatRecord, chain_length },
            Change::Image(_) => break Rebuilt { source: Source::LogImage, chain_length },
            _ => next = record.prev,
        }
    };
    for (span, range) in stack.into_iter().rev() {
        let Some(Record::Page(record)) = Record::decode(&bytes[range]) else { return Ok(None) };
        if !redo(buf, span, &record) {
            return Ok(None);
        }
    }
    Ok(Some(rebuilt))
}
