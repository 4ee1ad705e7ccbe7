//! Applying one record to one page.

use std::ops::Range;

use super::edit::{Editor, NodeBuilder, SpareRoom};
use super::format::{CellKind, HEADER, MAX_CHAIN_BLOCKS, Stamp, TRAILER, Version};
use super::record::{ChainBlocks, Change, LogImage, PageRecord};
use super::shape::{Fences, Shape};
use super::unpack::unpack_body;
use super::verify::verify;
use crate::MAX_KEY_LEN;
use crate::ids::{Lsn, PageId, Span, TxnId};

/// Applies `record`, which lies at `span`, to `page`. False if the record does not belong on this image,
/// which is then of no use. A well-formed page stays well-formed whatever the record says.
#[must_use]
#[inline]
pub(crate) fn redo(page: &mut [u8], span: Span, record: &PageRecord<'_>) -> bool {
    let mut page = Editor(page);
    if let Change::Format(image) | Change::Image(image) = record.change {
        if !load(&mut page, image, record.page) {
            return false;
        }
        page.trailer().image.set(span.lsn.0);
    } else {
        let txn = record.owner.map_or(TxnId::NONE, |owner| owner.txn);
        let node = page.node();
        let follows = node.id() == record.page && node.lsn() == record.prev;
        if !follows || !apply(&mut page, Stamp { lsn: span.lsn, txn }, record.change) {
            return false;
        }
        let updates = &mut page.trailer().updates;
        updates.set(updates.get().wrapping_add(1));
    }
    page.header().lsn.set(span.lsn.0);
    let trailer = page.trailer();
    trailer.chain_blocks[trailer.updates.get() as usize % MAX_CHAIN_BLOCKS] = ChainBlocks::mark(span);
    true
}

fn load(page: &mut Editor<'_>, image: LogImage<'_>, id: PageId) -> bool {
    let (front, back) = match image {
        LogImage::Ends { front, back } => (front, back),
        LogImage::Packed(body) => return unpack_body(body, id, Lsn::NONE, page.0),
    };
    let end = page.0.len() - TRAILER;
    if front.len() < HEADER || front.len() + back.len() > end {
        return false;
    }
    page.0.fill(0);
    page.0[..front.len()].copy_from_slice(front);
    page.0[end - back.len()..end].copy_from_slice(back);
    page.header().seal.set(0);
    verify(page.0, id)
}

#[inline]
fn apply(page: &mut Editor<'_>, stamp: Stamp, change: Change<'_>) -> bool {
    match change {
        Change::Write { slot, key, kind, value } => {
            set(page, slot.into(), key, &Version { stamp, kind, value })
        }
        Change::Set { slot, key, version } => set(page, slot.into(), key, &version),
        Change::Cut { from, to } => cut(page, from.into()..to.into()),
        Change::Unload { load } => page.node().is_leaf() && unload(page, load),
        Change::Purge { horizon, settled } => page.node().is_leaf() && purge(page, horizon, settled),
        Change::Split { key, foster } => split(page, key, foster),
        Change::Adopted => {
            page.forget_foster();
            true
        }
        Change::Link { key, child } => link(page, key, child),
        Change::Repoint { slot, child } => repoint(page, slot.into(), child),
        Change::Void { txn, .. } => {
            page.header().void.set(txn.0);
            true
        }
        Change::Format(_) | Change::Image(_) => false,
    }
}

#[inline]
fn set(page: &mut Editor<'_>, slot: usize, key: &[u8], version: &Version<'_>) -> bool {
    let node = page.node();
    if !node.is_leaf() || key.len() > MAX_KEY_LEN || !node.covers(key) {
        return false;
    }
    let place = node.search(key);
    if place.unwrap_or_else(|slot| slot) != slot || !node.fits_row(place, key, version.value.len()) {
        return false;
    }
    if place.is_ok() {
        page.replace_row(slot, version);
    } else {
        page.insert_row(slot, &key[node.prefix().len()..], version, version.value.len());
        page.header().next_insert.set(slot as u16 + 1);
    }
    true
}

fn cut(page: &mut Editor<'_>, slots: Range<usize>) -> bool {
    let node = page.node();
    // A branch keeps its first slot, which holds its low fence.
    let cuts_low_fence = !node.is_leaf() && slots.start == 0 && slots.end > 0;
    if slots.start > slots.end || slots.end > node.len() || cuts_low_fence {
        return false;
    }
    page.remove(slots);
    true
}

fn repoint(page: &mut Editor<'_>, slot: usize, child: PageId) -> bool {
    let node = page.node();
    if node.is_leaf() || slot >= node.len() || child == node.id() {
        return false;
    }
    page.set_child(slot, child);
    true
}

fn link(page: &mut Editor<'_>, key: &[u8], child: PageId) -> bool {
    let node = page.node();
    let valid = !node.is_leaf() && key.len() <= MAX_KEY_LEN && child != node.id() && node.covers(key);
    match node.search(key) {
        Err(slot) if valid && node.fits_child(key) => {
            page.insert_child(slot, &key[node.prefix().len()..], child);
            page.header().next_insert.set(slot as u16 + 1);
            true
        }
        _ => false,
    }
}

fn unload(page: &mut Editor<'_>, load: Lsn) -> bool {
    let node = page.node();
    let mut fresh = NodeBuilder::new(page.0.len(), Shape::of(node));
    let mut others = (0..node.len()).filter(|slot| node.version(*slot).stamp.lsn != load);
    let fits = others.all(|slot| fresh.copy_one(node, slot, SpareRoom::Keep));
    replace(page, fits.then_some(fresh))
}

fn purge(page: &mut Editor<'_>, horizon: Lsn, settled: Lsn) -> bool {
    let node = page.node();
    let mut fresh = NodeBuilder::new(page.0.len(), Shape::of(node));
    for slot in 0..node.len() {
        let version = node.version(slot);
        let first = version.stamp.txn.first_lsn();
        if version.kind == CellKind::Ghost && first < horizon {
            continue;
        }
        let spare = if first < settled { SpareRoom::Trim } else { SpareRoom::Keep };
        if !fresh.copy_one(node, slot, spare) {
            return false;
        }
    }
    page.replace_with(&fresh);
    true
}

fn split(page: &mut Editor<'_>, key: &[u8], foster: PageId) -> bool {
    let node = page.node();
    if key.len() > MAX_KEY_LEN
        || key <= node.low()
        || !node.covers(key)
        || [PageId::NONE, node.id()].contains(&foster)
    {
        return false;
    }
    let fences = Fences { low: node.low(), high: Some(key), foster: Some((foster, node.foster_high())) };
    let mut fresh = NodeBuilder::new(node.bytes().len(), Shape { fences, ..Shape::of(node) });
    let fits = fresh.copy(node, 0..node.lower_bound(key));
    replace(page, fits.then_some(fresh))
}

fn replace(page: &mut Editor<'_>, fresh: Option<NodeBuilder>) -> bool {
    let Some(fresh) = fresh else { return false };
    page.replace_with(&fresh);
    true
}
