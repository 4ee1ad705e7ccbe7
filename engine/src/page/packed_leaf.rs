//! Reading the rows of a [packed](super::packed) leaf where they lie. For one pass through them, that is quicker than
//! unpacking.

use super::format::{CellKind, Stamp, Version, row_size};
use super::node::{Node, RowPlace, is_below};
use super::unpack::{self, fill_header};
use super::verify::verify_laid_out;
use crate::stripe::{Codec, Image};

/// It has passed the same tests as a leaf that is unpacked.
pub(crate) struct PackedLeaf {
    /// A node with its header and its fences, and without rows.
    fences: Box<[u8]>,
    /// The image, or its body where that had to be decompressed.
    bytes: Vec<u8>,
    rows: Vec<Row>,
    /// Neighbours mostly share one.
    stamps: Vec<Stamp>,
    scratch: Vec<u8>,
}

#[derive(Clone, Copy)]
struct Row {
    /// Where they start in the leaf's bytes.
    suffix: u16,
    value: u16,
    suffix_len: u16,
    value_len: u16,
    /// Its place in the list of stamps.
    stamp: u16,
    kind: CellKind,
}

impl Row {
    #[inline(always)]
    fn place(self) -> RowPlace {
        let range = |start: u16, len: u16| usize::from(start)..usize::from(start) + usize::from(len);
        RowPlace {
            suffix: range(self.suffix, self.suffix_len),
            value: range(self.value, self.value_len),
            is_inline: self.kind == CellKind::Inline,
        }
    }
}

impl PackedLeaf {
    /// It must be [read](Self::read) before any other use.
    pub(crate) fn new(page_size: usize) -> PackedLeaf {
        PackedLeaf {
            fences: vec![0; page_size].into(),
            bytes: Vec::new(),
            rows: Vec::new(),
            stamps: Vec::new(),
            scratch: Vec::new(),
        }
    }

    /// Replaces the contents with the image that `fetch` puts at the start of a buffer. False, and of no use until the
    /// next read, unless that is a well-formed leaf.
    #[must_use]
    pub(crate) fn read(
        &mut self,
        codec: &Codec,
        fetch: impl FnOnce(&mut Vec<u8>) -> Option<Image<'_>>,
    ) -> bool {
        if self.find_rows(codec, fetch).is_none() {
            return false;
        }
        let ends = self.rows.first().zip(self.rows.last());
        ends.is_none_or(|(first, last)| self.without_rows().spans(self.suffix(first), self.suffix(last)))
    }

    /// Like [`read`](Self::read), from a copy of `bytes`.
    #[cfg(any(test, feature = "testing"))]
    pub(crate) fn read_copy(&mut self, codec: &Codec, bytes: &[u8]) -> bool {
        self.read(codec, |buffer| {
            bytes.clone_into(buffer);
            Image::parse(buffer)
        })
    }

    fn find_rows(
        &mut self,
        codec: &Codec,
        fetch: impl FnOnce(&mut Vec<u8>) -> Option<Image<'_>>,
    ) -> Option<()> {
        let PackedLeaf { fences, bytes, rows, stamps, scratch } = self;
        let image = fetch(bytes)?;
        let is_compressed = image.is_compressed();
        let body = image.body(codec, fences.len(), scratch)?;
        let kept = if is_compressed { body } else { image.bytes() };
        let mut cells = fill_header(body, fences, image.page(), image.lsn())?;
        if !Node::new(fences).is_leaf() || !verify_laid_out(fences) {
            return None;
        }
        let start_of = |part: &[u8]| (part.as_ptr().addr() - kept.as_ptr().addr()) as u16;
        let mut free = Node::new(fences).free();
        rows.clear();
        stamps.clear();
        while cells.left > 0 {
            let unpack::Row { suffix, version, room } = cells.next_row()?;
            let size = row_size(suffix, &[]) + room;
            free = free.checked_sub(size)?;
            if rows.last().is_some_and(|last| !is_below(&kept[last.place().suffix], suffix)) {
                return None;
            }
            let row = Row {
                suffix: start_of(suffix),
                value: start_of(version.value),
                suffix_len: suffix.len() as u16,
                value_len: version.value.len() as u16,
                stamp: stamps.len() as u16,
                kind: version.kind,
            };
            stamps.push(version.stamp);
            rows.push(row);
            let Some(others) = cells.next_like_rows() else { continue };
            free = free.checked_sub(others.count * size)?;
            if !others.ascend_from(suffix) {
                return None;
            }
            rows.extend((1..others.count as u16 + 1).map(move |i| Row {
                suffix: row.suffix + i * (1 + row.suffix_len),
                value: row.value + i * row.value_len,
                ..row
            }));
        }
        if !cells.is_used_up() {
            return None;
        }
        if is_compressed {
            std::mem::swap(bytes, scratch);
        }
        Some(())
    }

    fn suffix(&self, row: &Row) -> &[u8] {
        &self.bytes[row.place().suffix]
    }

    #[inline]
    pub(crate) fn without_rows(&self) -> Node<'_> {
        Node::new(&self.fences)
    }

    pub(crate) fn len(&self) -> usize {
        self.rows.len()
    }

    pub(crate) fn has_live_row(&self) -> bool {
        self.rows.iter().any(|row| row.kind != CellKind::Ghost)
    }

    /// What the [places](Self::place_of_row) of its rows refer to.
    #[inline(always)]
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    #[inline(always)]
    pub(crate) fn place_of_row(&self, slot: usize) -> RowPlace {
        self.rows[slot].place()
    }

    pub(crate) fn version(&self, slot: usize) -> Version<'_> {
        let row = &self.rows[slot];
        Version {
            stamp: self.stamps[usize::from(row.stamp)],
            kind: row.kind,
            value: &self.bytes[row.place().value],
        }
    }

    /// Like [`Node::lower_bound`].
    pub(crate) fn lower_bound(&self, key: &[u8]) -> usize {
        let node = self.without_rows();
        node.lower_bound_outside(key, self.len()).unwrap_or_else(|| {
            self.rows.partition_point(|row| self.suffix(row) < &key[node.prefix().len()..])
        })
    }

    /// Whether `node` has the same header, fences and rows.
    #[cfg(any(test, feature = "testing"))]
    pub(crate) fn is_same_as(&self, node: Node<'_>) -> bool {
        let facts = |node: Node<'_>| {
            format!("{:?}", (node.id(), node.tree(), node.lsn(), node.void(), node.fences()))
        };
        let is_same_row = |slot: usize| {
            (self.suffix(&self.rows[slot]), self.version(slot)) == node.row(slot)
                && self.lower_bound(&node.key(slot)) == slot
        };
        facts(self.without_rows()) == facts(node)
            && self.len() == node.len()
            && (0..self.len()).all(is_same_row)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::{Lsn, PageId, TreeId, TxnId};
    use crate::layout::Compression;
    use crate::page::{Fences, NodeBuilder, Packed, Shape, VersionsNeeded};

    #[test]
    fn it_refuses_the_same_wrong_images_as_unpacking_does() {
        let fences = Fences { low: b"key-b", high: Some(b"key-y"), foster: None };
        let shape = Shape { page: PageId(7), tree: TreeId::CATALOG, level: 0, void: TxnId::NONE, fences };
        let mut node = NodeBuilder::new(4096, shape);
        for key in ["c", "d", "ee", "f-a-long-key-1", "f-a-long-key-2", "g-a-long-key-1", "x"] {
            // The last two have a version, and fill the page.
            let stamp =
                if key > "g" { Stamp { lsn: Lsn(1 << 41), txn: TxnId(3 << 39) } } else { Stamp::default() };
            let len =
                if key > "g" { node.node().free().min(2000) - row_size(key.as_bytes(), &[]) } else { 5 };
            let value = &vec![7; len];
            let version = Version { stamp, kind: CellKind::Inline, value };
            assert!(node.push_row(format!("key-{key}").as_bytes(), &version));
        }
        let mut packed = Packed::default();
        packed.pack(node.node(), &VersionsNeeded { horizon: Lsn(1), not_undone: Vec::new() });
        let codec = Codec::new(Compression::None, None);
        let (mut leaf, mut page) = (PackedLeaf::new(4096), vec![0; 4096]);
        let mut refused = 0;
        for (at, byte) in (0..200).flat_map(|at| (0..=u8::MAX).map(move |byte| (at, byte))) {
            let (mut body, mut bytes) = (packed.body().to_vec(), Vec::new());
            body[at] = byte;
            Image::write(packed.facts(), &body, &codec, &mut bytes);
            let image = Image::parse(&bytes).unwrap();
            let is_leaf = unpack::unpack(image, &codec, &mut page) && Node::new(&page).is_leaf();
            assert_eq!(leaf.read_copy(&codec, &bytes), is_leaf, "with {byte} at {at}");
            assert!(!is_leaf || leaf.is_same_as(Node::new(&page)));
            refused += usize::from(!is_leaf);
        }
        assert!(refused > 5000, "{refused}");
    }
}
