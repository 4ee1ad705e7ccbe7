//! A batch of images, made from pages in the cache or from new leaves.

use crate::ids::{Lsn, TreeId};
use crate::layout::Compression;
use crate::page::{ChainBlocks, NewRows, Packed, Rows};
use crate::recovery::{NewImage, Origin};
use crate::stripe::{Codec, ImageBytes, ImageFacts};

/// Images on their way to the device, end to end.
#[derive(Default)]
pub(crate) struct Images {
    pub list: Vec<(NewImage, usize)>,
    pub bytes: Vec<u8>,
    /// Some hold room for an undo.
    pub(super) is_padded: bool,
    pub(super) packed: Packed,
    /// For each new leaf whose values are left out: the bytes of its image that follow them.
    after_values: Vec<Option<usize>>,
    misses: MissesByTree,
}

/// The values of more rows are too short to be worth copying one by one while the device waits for them.
const FEW_ROWS: usize = 8;
/// A vain try to compress takes longer than all the rest of a page's write. So after so many in a row, a tree has only
/// one page in so many tried, until that succeeds.
const MISSES_BEFORE_SKIPPING: u32 = 64;
const TRY_ONE_IN: u32 = 8;
/// And after many more, fewer still.
const MISSES_BEFORE_RARELY: u32 = 1024;
const RARELY_ONE_IN: u32 = 64;

/// The pages in a row that did not compress.
#[derive(Default)]
struct Misses(u32);

impl Misses {
    fn is_try_due(&self) -> bool {
        match self.0 {
            ..MISSES_BEFORE_SKIPPING => true,
            MISSES_BEFORE_SKIPPING..MISSES_BEFORE_RARELY => self.0.is_multiple_of(TRY_ONE_IN),
            MISSES_BEFORE_RARELY.. => self.0.is_multiple_of(RARELY_ONE_IN),
        }
    }

    fn note(&mut self, is_compressed: bool) {
        self.0 = if is_compressed { 0 } else { self.0.wrapping_add(1) };
    }
}

/// Trees share these by their numbers.
#[derive(Default)]
struct MissesByTree([Misses; 16]);

impl MissesByTree {
    fn of(&mut self, tree: TreeId) -> &mut Misses {
        &mut self.0[tree.0.0 as usize % self.0.len()]
    }
}

impl Images {
    pub(crate) fn clear(&mut self) {
        self.list.clear();
        self.bytes.clear();
        self.after_values.clear();
        self.is_padded = false;
    }

    /// Clears it, and takes the memory for `bytes` of images. By growing it might take twice as much.
    pub(crate) fn clear_for(&mut self, bytes: usize) {
        self.clear();
        if self.bytes.capacity() < bytes {
            // The old memory goes first. Some spare room serves the next batch, which may be a little longer.
            self.bytes = Vec::new();
            self.bytes.reserve_exact(bytes + bytes / 16);
        }
    }

    /// Adds the image of a leaf that has no chain, and is not in the cache. Unless that is to be compressed, the values
    /// of a few large rows are left where they are, until [`each_with`](Self::each_with).
    pub(crate) fn add_new<'r>(&mut self, leaf: NewRows<'_, impl Rows<'r>>, codec: &Codec) {
        let origin = Origin::Packed { chain_len: 0, chain_blocks: ChainBlocks::default() };
        let misses = self.misses.of(leaf.shape.tree);
        if leaf.rows.len() > FEW_ROWS || (codec.compresses() && misses.is_try_due()) {
            self.packed.pack_rows(leaf);
            self.after_values.push(None);
            return self.add_packed(origin, codec);
        }
        misses.note(false);
        let start = self.bytes.len();
        self.after_values.push(Some(self.packed.write_outline(leaf, &mut self.bytes)));
        self.list_packed(origin, start);
    }

    /// Whether it would try to compress most of the next leaves of `tree`.
    pub(crate) fn would_compress(&mut self, tree: TreeId, codec: &Codec) -> bool {
        codec.compresses() && self.misses.of(tree).0 < MISSES_BEFORE_SKIPPING
    }

    /// Adds the image of `packed`.
    pub(super) fn add_packed(&mut self, origin: Origin, codec: &Codec) {
        let (start, packed) = (self.bytes.len(), &self.packed);
        self.is_padded |= packed.is_padded();
        let of_branches = &mut Misses::default();
        let misses = packed.tree_of_leaf().map_or(of_branches, |tree| self.misses.of(tree));
        let plain = Codec::new(Compression::None, None);
        misses.note(packed.write_image(if misses.is_try_due() { codec } else { &plain }, &mut self.bytes));
        self.list_packed(origin, start);
    }

    fn list_packed(&mut self, origin: Origin, start: usize) {
        let ImageFacts { page, lsn, needs_cleanup, .. } = self.packed.facts();
        self.list.push((NewImage { page, lsn, needs_cleanup, origin }, self.bytes.len() - start));
    }

    /// Like [`each`](Self::each), for new leaves. `values` has those of each.
    pub(crate) fn each_with<'a>(
        &'a self,
        values: impl Iterator<Item = &'a [&'a [u8]]>,
    ) -> impl Iterator<Item = (NewImage, ImageBytes<'a>)> {
        self.stored().zip(&self.after_values).zip(values).map(|(((image, bytes), after_values), values)| {
            let Some(after_values) = after_values else { return (image, bytes.into()) };
            let (front, back) = bytes.split_at(bytes.len() - after_values);
            (image, ImageBytes::Parts { front, values, back })
        })
    }

    /// Each image, with its bytes.
    pub(crate) fn each(&self) -> Vec<(NewImage, &[u8])> {
        assert!(self.after_values.is_empty(), "new leaves need their values");
        self.stored().collect()
    }

    fn stored(&self) -> impl Iterator<Item = (NewImage, &[u8])> {
        let mut rest = &self.bytes[..];
        self.list
            .iter()
            .map(move |(image, len)| (*image, rest.split_off(..*len).expect("the lengths add up")))
    }

    /// The log must be durable up to here before they are recorded.
    pub(crate) fn log_needed(&self) -> Lsn {
        self.list.iter().map(|(image, _)| Lsn(image.lsn.0 + 1)).max().unwrap_or_default()
    }
}
