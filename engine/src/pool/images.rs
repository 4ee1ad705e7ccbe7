//! A batch of images, made from pages in the cache or from new leaves.

use crate::ids::Lsn;
use crate::layout::Compression;
use crate::page::{ChainBlocks, Node, Packed, VersionsNeeded};
use crate::recovery::{NewImage, Origin};
use crate::stripe::{Codec, ImageFacts};

/// Images on their way to the device, end to end.
#[derive(Default)]
pub(crate) struct Images {
    pub list: Vec<(NewImage, usize)>,
    pub bytes: Vec<u8>,
    /// Some hold room for an undo.
    pub(super) is_padded: bool,
    pub(super) packed: Packed,
    /// For a few trees, by their number: the pages in a row that did not compress.
    misses: [u32; 16],
}

/// A vain try to compress takes longer than all the rest of a page's write. So after so many in a row, a tree has only
/// one page in so many tried, until that succeeds.
const MISSES_BEFORE_SKIPPING: u32 = 64;
const TRY_ONE_IN: u32 = 8;
/// And after many more, fewer still.
const MISSES_BEFORE_RARELY: u32 = 1024;
const RARELY_ONE_IN: u32 = 64;

impl Images {
    pub(crate) fn clear(&mut self) {
        self.list.clear();
        self.bytes.clear();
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

    /// Adds the image of a node that has no chain, and is not in the cache.
    pub(crate) fn add_new(&mut self, node: Node<'_>, codec: &Codec) {
        self.packed.pack(node, &VersionsNeeded::default());
        self.add_packed(Origin::Packed { chain_len: 0, chain_blocks: ChainBlocks::default() }, codec);
    }

    /// Adds the image of `packed`.
    pub(super) fn add_packed(&mut self, origin: Origin, codec: &Codec) {
        let (start, packed) = (self.bytes.len(), &self.packed);
        self.is_padded |= packed.is_padded();
        let mut of_branches = 0;
        let misses = match packed.tree_of_leaf() {
            Some(tree) => &mut self.misses[tree.0.0 as usize % self.misses.len()],
            None => &mut of_branches,
        };
        let is_tried = match *misses {
            ..MISSES_BEFORE_SKIPPING => true,
            MISSES_BEFORE_SKIPPING..MISSES_BEFORE_RARELY => misses.is_multiple_of(TRY_ONE_IN),
            MISSES_BEFORE_RARELY.. => misses.is_multiple_of(RARELY_ONE_IN),
        };
        let plain = Codec::new(Compression::None, None);
        let is_compressed = packed.write_image(if is_tried { codec } else { &plain }, &mut self.bytes);
        *misses = if is_compressed { 0 } else { misses.wrapping_add(1) };
        let ImageFacts { page, lsn, needs_cleanup, .. } = packed.facts();
        self.list.push((NewImage { page, lsn, needs_cleanup, origin }, self.bytes.len() - start));
    }

    /// Each image, with its bytes.
    pub(crate) fn each(&self) -> Vec<(NewImage, &[u8])> {
        let mut rest = &self.bytes[..];
        self.list
            .iter()
            .map(|(image, len)| (*image, rest.split_off(..*len).expect("the lengths add up")))
            .collect()
    }

    /// The log must be durable up to here before they are recorded.
    pub(crate) fn log_needed(&self) -> Lsn {
        self.list.iter().map(|(image, _)| Lsn(image.lsn.0 + 1)).max().unwrap_or_default()
    }
}
