//! The in-page tests (§4.2). A page that passes can be read and changed without a panic.

use super::format::{CHAIN_OPEN, CellKind, HIGH_OPEN, TRAILER, head};
use super::node::Node;
use crate::MAX_KEY_LEN;
use crate::ids::{Lsn, PageId};

/// Whether `bytes` is a well-formed node that calls itself `page`.
pub(crate) fn verify(bytes: &[u8], page: PageId) -> bool {
    let node = Node::new(bytes);
    node.id() == page && header_holds(node) && fences_hold(node) && cells_hold(node) && keys_hold(node)
}

/// The same for a node whose cells and slots we have just laid out ourselves.
pub(super) fn verify_laid_out(bytes: &[u8]) -> bool {
    let node = Node::new(bytes);
    let holds = header_holds(node) && fences_hold(node) && keys_hold(node);
    debug_assert!(!holds || cells_hold(node), "cells that we lay out are well-formed");
    holds
}

fn header_holds(node: Node<'_>) -> bool {
    let header = node.header;
    let heap = usize::from(header.heap.get());
    header.flags & !(HIGH_OPEN | CHAIN_OPEN) == 0
        && node.lsn() <= Lsn::MAX
        && [header.low_len, header.high_len, header.foster_high_len]
            .iter()
            .all(|len| usize::from(len.get()) <= MAX_KEY_LEN)
        && node.slots_end() <= heap
        && heap <= node.bytes.len() - TRAILER
        && node.foster() != Some(node.id())
}

fn fences_hold(node: Node<'_>) -> bool {
    let fences = node.fences();
    let foster_holds = match (fences.foster, fences.high) {
        (None, _) => node.header.foster_high_len == 0,
        (Some((_, foster_high)), Some(high)) => foster_high.is_none_or(|foster_high| high < foster_high),
        (Some(_), None) => false,
    };
    foster_holds
        && fences.high.is_none_or(|high| fences.low < high)
        && usize::from(node.header.prefix_len.get()) == fences.prefix_len()
}

/// Cells lie inside the heap, do not overlap, add up, and have their heads in their slots.
fn cells_hold(node: Node<'_>) -> bool {
    let heap = node.heap();
    let end = node.bytes.len() - TRAILER;
    let mut cells = Vec::with_capacity(node.len());
    let mut used = 0;
    let mut ghosts = 0;
    for slot in node.slots() {
        let offset = usize::from(slot.offset.get());
        if offset < heap
            || offset + node.cell_header_len() > end
            || node.prefix().len() + slot.len() > MAX_KEY_LEN
        {
            return false;
        }
        let kind_holds = match slot.kind() {
            Some(_) if node.is_leaf() => node.leaf_cell(slot).value_len <= node.leaf_cell(slot).room,
            kind => kind == Some(CellKind::Inline),
        };
        let cell = node.cell_range(slot);
        if !kind_holds || cell.end > end || slot.head.get() != head(node.suffix_of(slot)) {
            return false;
        }
        used += cell.len();
        ghosts += usize::from(slot.kind() == Some(CellKind::Ghost));
        // Start and end in one integer, which sorts fast.
        cells.push((cell.start as u32) << 16 | cell.end as u32);
    }
    cells.sort_unstable();
    cells.is_sorted_by(|a, b| a & 0xffff <= b >> 16)
        && used + usize::from(node.header.dead.get()) == end - heap
        && ghosts == node.ghosts()
}

/// Keys ascend between the fences, and a branch starts at its low fence.
fn keys_hold(node: Node<'_>) -> bool {
    let slots = node.slots();
    let (Some(first), Some(last)) = (slots.first(), slots.last()) else { return node.is_leaf() };
    let first = node.suffix_of(first);
    let children_hold = || {
        first == &node.low()[node.prefix().len()..]
            && (0..node.len()).all(|slot| node.child(slot) != node.id())
    };
    node.spans(first, node.suffix_of(last))
        && (node.is_leaf() || children_hold())
        && slots.is_sorted_by(|a, b| a.head.get() < b.head.get() || node.suffix_of(a) < node.suffix_of(b))
}
