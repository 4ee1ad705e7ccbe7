//! A node without its free space and its slot array: the body of an image. Integers are LEB128.
//!
//! ```text
//! | level | flags | tree | foster | void | next insert | low | high | foster high | count | cells | values | their length |
//!
//! leaf cell     | suffix length + 1 | value length, kind, has version | spare room, LSN, transaction | suffix |
//! branch cell   | suffix length | child | suffix |
//! ```
//!
//! The values lie together, since they compress better without keys between them. Their length has two bytes.
//!
//! A zero stands for the first two fields of a leaf cell where they are those of the row before.
//!
//! A row keeps its version, the three fields in the middle, only while something may need it. Unpacking gives a
//! node with the same rows and the same free space, so every later record of the page's chain applies to it.
//!
//! Rows that were loaded together share one version. The first spells it out, and a kind of its own marks the others.

use super::edit::NodeBuilder;
use super::format::{CellKind, HEADER, Stamp, Version, row_size};
use super::node::Node;
use super::shape::Shape;
use crate::codec::Encode;
use crate::ids::{Lsn, TreeId, TxnId};
use crate::stripe::{Codec, Image, ImageFacts};

pub(super) const HAS_VERSION: u64 = 1;
/// In place of a [`CellKind`]: an inline row with the last version that was spelled out, and no spare room.
pub(super) const SAME_VERSION: u64 = 3;
pub(super) const SAME_LENGTHS: usize = 0;

/// The first two fields of a leaf cell.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Lengths {
    pub suffix: usize,
    /// The value's length, the kind, and whether a version follows.
    pub tag: u64,
}

/// What a leaf cell may take over from those before it.
#[derive(Default)]
pub(super) struct RowBefore {
    pub lengths: Option<Lengths>,
    pub stamp: Option<Stamp>,
}

/// Which rows must keep their versions.
#[derive(Clone, Debug, Default)]
pub(crate) struct VersionsNeeded {
    /// Every view sees the transactions that began below this, and their ends are durable before any image is.
    pub horizon: Lsn,
    /// Transactions that were rolled back without reaching all their rows. Salvage must still know those rows.
    pub not_undone: Vec<std::ops::RangeInclusive<TxnId>>,
}

impl VersionsNeeded {
    /// For comparing two nodes by their rows.
    pub(crate) const NONE: VersionsNeeded = VersionsNeeded { horizon: Lsn::MAX, not_undone: Vec::new() };

    #[inline]
    fn includes(&self, txn: TxnId) -> bool {
        txn.first_lsn() >= self.horizon || self.not_undone.iter().any(|txns| txns.contains(&txn))
    }
}

/// Keys with their versions.
pub(crate) trait Rows<'r>: ExactSizeIterator<Item = (&'r [u8], Version<'r>)> + Clone {}

impl<'r, T: ExactSizeIterator<Item = (&'r [u8], Version<'r>)> + Clone> Rows<'r> for T {}

/// All that a new leaf is to hold. Its rows must ascend, and be no ghosts. They keep their versions.
#[derive(Clone)]
pub(crate) struct NewRows<'a, R> {
    pub page_size: usize,
    pub shape: Shape<'a>,
    pub lsn: Lsn,
    pub rows: R,
}

/// One node, packed. Packing needs the node's latch; compressing the result does not.
#[derive(Default, PartialEq, Eq)]
pub(crate) struct Packed {
    facts: ImageFacts,
    /// `None` for a branch.
    tree_of_leaf: Option<TreeId>,
    body: Vec<u8>,
}

impl Packed {
    /// Replaces the contents.
    pub(crate) fn pack(&mut self, node: Node<'_>, needed: &VersionsNeeded) {
        let needs_cleanup = node.is_leaf()
            && (node.ghosts() > 0
                || node.foster().is_some()
                || (node.is_empty() && node.id() != node.tree().0));
        self.start(node, node.len());
        self.facts.needs_cleanup = needs_cleanup;
        if !node.is_leaf() {
            for (i, slot) in node.slots().iter().enumerate() {
                self.body.int(slot.len() as u64);
                self.body.int(node.child(i).0);
                self.body.extend_from_slice(node.suffix(i));
            }
            return self.finish([].into_iter());
        }
        let mut before = RowBefore::default();
        for (i, slot) in node.slots().iter().enumerate() {
            let (suffix, version) = node.row(i);
            let spare_room = usize::from(node.leaf_cell(slot).room.get()) - version.value.len();
            self.push_cell(suffix, &version, spare_room, needed.includes(version.stamp.txn), &mut before);
        }
        self.finish((0..node.len()).map(|slot| node.version(slot).value));
    }

    /// Replaces the contents with a leaf that is never built.
    pub(crate) fn pack_rows<'r>(&mut self, leaf: NewRows<'_, impl Rows<'r>>) {
        let rows = leaf.rows.clone();
        self.pack_cells(leaf);
        self.finish(rows.map(|(_, version)| version.value));
    }

    /// Appends to `out` the [outline](Image::write_outline) of a leaf's image, without its values. Gives how many of
    /// its bytes follow those. The contents are of no use afterwards, but for their facts.
    pub(crate) fn write_outline<'r>(&mut self, leaf: NewRows<'_, impl Rows<'r>>, out: &mut Vec<u8>) -> usize {
        let values_len: usize = leaf.rows.clone().map(|(_, version)| version.value.len()).sum();
        self.pack_cells(leaf);
        self.body.extend((values_len as u16).to_le_bytes());
        Image::write_outline(self.facts, &self.body, values_len, out);
        size_of::<u16>()
    }

    fn pack_cells<'r>(&mut self, NewRows { page_size, shape, lsn, rows }: NewRows<'_, impl Rows<'r>>) {
        let mut room = shape.fences.capacity(page_size);
        let mut without_rows = NodeBuilder::new(page_size - room, shape);
        without_rows.set_lsn(lsn);
        self.start(without_rows.node(), rows.len());
        let prefix_len = without_rows.node().prefix().len();
        let mut before = RowBefore::default();
        for (key, version) in rows {
            let suffix = &key[prefix_len..];
            room = room.checked_sub(row_size(suffix, version.value)).expect("the rows fit in their leaf");
            self.push_cell(suffix, &version, 0, true, &mut before);
        }
    }

    /// With all that comes before the `count` cells.
    fn start(&mut self, node: Node<'_>, count: usize) {
        self.facts = ImageFacts { page: node.id(), lsn: node.lsn(), needs_cleanup: false, padding: 0 };
        self.tree_of_leaf = node.is_leaf().then_some(node.tree());
        let out = &mut self.body;
        out.clear();
        out.reserve(node.bytes().len());
        let header = node.header;
        out.extend([header.level, header.flags]);
        for field in
            [header.tree.get(), header.foster.get(), header.void.get(), header.next_insert.get().into()]
        {
            out.int(field);
        }
        let mut fences = &node.bytes[HEADER..];
        for len in [header.low_len, header.high_len, header.foster_high_len] {
            out.bytes(fences.split_off(..usize::from(len.get())).expect("the fences lie in the page"));
        }
        out.int(count as u64);
    }

    #[inline(always)]
    fn push_cell(
        &mut self,
        suffix: &[u8],
        &Version { stamp, kind, value }: &Version<'_>,
        spare_room: usize,
        is_needed: bool,
        before: &mut RowBefore,
    ) {
        let out = &mut self.body;
        // Redo of a purge decides by the stamps of ghosts and of rows with spare room.
        let has_version = is_needed || kind == CellKind::Ghost || spare_room > 0;
        let len_bits = (value.len() as u64) << 3;
        let tag = if !has_version {
            len_bits | (kind as u64) << 1
        } else if before.stamp == Some(stamp) && kind == CellKind::Inline && spare_room == 0 {
            len_bits | SAME_VERSION << 1
        } else {
            len_bits | (kind as u64) << 1 | HAS_VERSION
        };
        let lengths = Lengths { suffix: suffix.len(), tag };
        if before.lengths.replace(lengths) == Some(lengths) {
            out.int(SAME_LENGTHS as u64);
        } else {
            out.int(suffix.len() as u64 + 1);
            out.int(tag);
        }
        if tag & HAS_VERSION != 0 {
            out.int(spare_room as u64);
            out.int(stamp.lsn.0);
            out.int(stamp.lsn.since(stamp.txn.first_lsn()));
            before.stamp = Some(stamp);
        }
        if is_needed {
            self.facts.padding += spare_room;
        }
        out.extend_from_slice(suffix);
    }

    #[inline(always)]
    fn finish<'v>(&mut self, values: impl Iterator<Item = &'v [u8]>) {
        let cells_end = self.body.len();
        values.for_each(|value| self.body.extend_from_slice(value));
        self.body.extend(((self.body.len() - cells_end) as u16).to_le_bytes());
    }

    /// Appends the page's image to `out`. True if that is compressed.
    pub(crate) fn write_image(&self, codec: &Codec, out: &mut Vec<u8>) -> bool {
        Image::write(self.facts, &self.body, codec, out)
    }

    pub(crate) fn body(&self) -> &[u8] {
        &self.body
    }

    pub(crate) fn is_padded(&self) -> bool {
        self.facts.padding > 0
    }

    pub(crate) fn facts(&self) -> ImageFacts {
        self.facts
    }

    pub(crate) fn tree_of_leaf(&self) -> Option<TreeId> {
        self.tree_of_leaf
    }
}

/// Whether two nodes have the same fences and rows. They may differ in the versions that an image drops.
pub(crate) fn is_same_node(a: Node<'_>, b: Node<'_>) -> bool {
    let [a, b] = [a, b].map(|node| {
        let mut packed = Packed::default();
        packed.pack(node, &VersionsNeeded::NONE);
        packed
    });
    a == b
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::ids::PageId;
    use crate::layout::Compression;
    use crate::page::edit::Editor;
    use crate::page::format::{LEAF_CELL, SLOT};
    use crate::page::{Fences, PackedLeaf, unpack, verify};
    use crate::stripe::ImageBytes;

    const MAX_TXN: u64 = 1000;

    /// A node after random inserts, overwrites and removals, which leave spare room and dead space.
    fn random_node(page_size: usize, random: &mut fastrand::Rng) -> Vec<u8> {
        let prefix = vec![b'p'; random.usize(..300)];
        let [low, high, chain_high] = [1, 200, 201].map(|last| [&prefix[..], &[last]].concat());
        let high = Some(&high[..]).filter(|_| random.bool());
        let foster = (high.is_some() && random.bool()).then_some((PageId(9), Some(&chain_high[..])));
        let fences = Fences { low: &low, high, foster };
        let level = u8::from(random.u8(..4) == 0);
        let void = TxnId(random.u64(..2) * random.u64(..MAX_TXN));
        let shape = Shape { page: PageId(7), tree: TreeId::CATALOG, level, void, fences };
        let mut bytes = NodeBuilder::new(page_size, shape).node().bytes().to_vec();
        let mut editor = Editor(&mut bytes);
        let shared = fences.prefix_len();
        if level > 0 {
            editor.insert_child(0, &low[shared..], PageId(8));
        }
        let (max_len, max_byte) = ([3, 40, 1000][random.usize(..3)], [0, 255][random.usize(..2)]);
        let shared_stamp = Stamp { lsn: Lsn(MAX_TXN), txn: TxnId(random.u64(1..MAX_TXN)) };
        for _ in 0..random.usize(..page_size / 8) {
            let mut key = [&prefix[..], &[random.u8(2..200)]].concat();
            key.extend((0..random.usize(..3)).map(|_| random.u8(..4)));
            let kind =
                [CellKind::Inline, CellKind::Inline, CellKind::Large, CellKind::Ghost][random.usize(..4)];
            let len = if kind == CellKind::Ghost { 0 } else { random.usize(..max_len) };
            let value = Vec::from_iter((0..len).map(|_| random.u8(..=max_byte)));
            let txn = TxnId(random.u64(1..MAX_TXN));
            let stamp = Stamp { lsn: Lsn(txn.0 + random.u64(..1 << 39)), txn };
            let version =
                Version { stamp: if random.bool() { stamp } else { shared_stamp }, kind, value: &value };
            let node = editor.node();
            match node.search(&key) {
                Err(slot) if level > 0 && node.fits_child(&key) => {
                    editor.insert_child(slot, &key[shared..], PageId(random.u64(10..1 << 32)))
                }
                place if level > 0 || !node.fits_row(place, &key, len) => {}
                Ok(slot) if random.u8(..4) == 0 => editor.remove(slot..slot + 1),
                Ok(slot) => editor.replace_row(slot, &version),
                Err(slot) => editor.insert_row(slot, &key[shared..], &version, len),
            }
        }
        editor.header().lsn.set(1 << 40);
        assert!(verify(&bytes, shape.page));
        bytes
    }

    #[test]
    fn rows_pack_to_the_same_bytes_as_the_leaf_that_holds_them() {
        let random = &mut fastrand::Rng::with_seed(1);
        let stamp = Stamp { lsn: Lsn(1 << 40), txn: TxnId(1 << 39) };
        for page_size in [4 << 10, 64 << 10].repeat(50) {
            let fences =
                Fences { low: b"key-a", high: Some(&b"key-z"[..]).filter(|_| random.bool()), foster: None };
            let shape = Shape { page: PageId(7), tree: TreeId::CATALOG, level: 0, void: TxnId::NONE, fences };
            let mut leaf = NodeBuilder::new(page_size, shape);
            leaf.set_lsn(stamp.lsn);
            let max_len = [1, 3, 2000][random.usize(..3)];
            for i in 0..u16::MAX {
                let value = &vec![random.u8(..); random.usize(..max_len)];
                let kind = if random.u8(..8) == 0 { CellKind::Large } else { CellKind::Inline };
                if !leaf.push_row(&[b"key-b", &i.to_be_bytes()[..]].concat(), &Version { stamp, kind, value })
                {
                    break;
                }
            }
            let node = leaf.node();
            let keys = Vec::from_iter((0..node.len()).map(|slot| node.key(slot)));
            let rows = keys.iter().enumerate().map(|(slot, key)| (&key[..], node.version(slot)));
            let (mut of_leaf, mut of_rows) = (Packed::default(), Packed::default());
            of_leaf.pack(node, &VersionsNeeded::default());
            let new_rows = NewRows { page_size, shape, lsn: stamp.lsn, rows };
            of_rows.pack_rows(new_rows.clone());
            assert!(of_rows == of_leaf && node.len() > 1);

            let (mut image, mut outline, mut joined) = (Vec::new(), Vec::new(), Vec::new());
            of_leaf.write_image(&Codec::new(Compression::None, None), &mut image);
            let after_values = of_rows.write_outline(new_rows, &mut outline);
            let (front, back) = outline.split_at(outline.len() - after_values);
            let values = &Vec::from_iter((0..node.len()).map(|slot| node.version(slot).value));
            let parts = ImageBytes::Parts { front, values, back };
            parts.join(&mut joined);
            assert!(joined == image && parts.len() == image.len());
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, failure_persistence: None, ..ProptestConfig::default() })]
        #[test]
        fn unpacking_gives_back_the_rows_the_free_space_and_the_versions_that_are_needed(
            seed: u64,
            page_size in prop::sample::select(vec![4 << 10, 4 << 10, 16 << 10, 64 << 10]),
            compression in prop::sample::select(Compression::ALL),
            horizon in 0..=MAX_TXN,
            not_undone in 0..MAX_TXN,
        ) {
            let bytes = random_node(page_size, &mut fastrand::Rng::with_seed(seed));
            let not_undone = TxnId(not_undone)..=TxnId(not_undone + 50);
            let needed = VersionsNeeded { horizon: Lsn(horizon), not_undone: vec![not_undone.clone()] };
            let (mut packed, mut image, mut unpacked) = (Packed::default(), Vec::new(), vec![1; page_size]);
            packed.pack(Node::new(&bytes), &needed);
            let codec = Codec::new(compression, None);
            packed.write_image(&codec, &mut image);
            prop_assert!(unpack(Image::parse(&image).unwrap(), &codec, &mut unpacked));

            let (old, new) = (Node::new(&bytes), Node::new(&unpacked));
            let mut leaf = PackedLeaf::new(page_size);
            prop_assert_eq!(leaf.read_copy(&codec, &image), old.is_leaf());
            prop_assert!(!old.is_leaf() || leaf.is_same_as(new));
            prop_assert!(image.len() + 8 * old.len() <= page_size - old.free(), "a dirty page is charged no more");
            let facts = |node: Node<'_>| {
                let shape = (node.id(), node.tree(), node.level(), node.void(), format!("{:?}", node.fences()));
                (shape, node.lsn(), node.len(), node.ghosts(), node.free(), node.last_insertion())
            };
            prop_assert_eq!(facts(old), facts(new));
            for slot in 0..old.len() {
                prop_assert_eq!((old.key(slot), old.size_of(slot)), (new.key(slot), new.size_of(slot)));
                if !old.is_leaf() {
                    prop_assert_eq!(old.child(slot), new.child(slot));
                    continue;
                }
                let version = old.version(slot);
                let has_spare_room = old.size_of(slot) > SLOT + LEAF_CELL + old.suffix(slot).len() + version.value.len();
                let txn = version.stamp.txn;
                let is_kept =
                    txn.0 >= horizon || not_undone.contains(&txn) || version.kind == CellKind::Ghost || has_spare_room;
                let stamp = if is_kept { version.stamp } else { Stamp::default() };
                prop_assert_eq!(new.version(slot), Version { stamp, ..version });
            }
        }
    }
}
