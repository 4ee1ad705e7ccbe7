//! Making a node of a [packed](super::packed) one.

use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::format::{
    BRANCH_CELL, CellKind, HEADER, Header, LEAF_CELL, LeafCell, MAX_TXN_DELTA, SLOT, Slot, Stamp, TRAILER,
    Version,
};
use super::node::{Node, is_below};
use super::packed::{HAS_VERSION, Lengths, RowBefore, SAME_LENGTHS, SAME_VERSION};
use super::verify::verify_laid_out;
use crate::MAX_KEY_LEN;
use crate::bytes::{common_prefix, copy_short};
use crate::codec::Decoder;
use crate::ids::{Lsn, PageId, TxnId};
use crate::stripe::{Codec, Image};

/// Fills `page` from `image`. False if that is not a well-formed node.
#[must_use]
pub(crate) fn unpack(image: Image<'_>, codec: &Codec, page: &mut [u8]) -> bool {
    let mut scratch = Vec::new();
    let body = image.body(codec, page.len(), &mut scratch);
    body.is_some_and(|body| unpack_body(body, image.page(), image.lsn(), page))
}

#[must_use]
pub(super) fn unpack_body(body: &[u8], id: PageId, lsn: Lsn, page: &mut [u8]) -> bool {
    fill(body, page, id, lsn).is_some() && verify_laid_out(page)
}

/// The cells of a packed node that have yet to be read.
pub(super) struct Cells<'a> {
    pub left: usize,
    input: Decoder<'a>,
    values: &'a [u8],
    before: RowBefore,
    max_suffix: usize,
}

pub(super) struct Row<'a> {
    pub suffix: &'a [u8],
    pub version: Version<'a>,
    /// For the value, with any spare room.
    pub room: usize,
}

impl<'a> Cells<'a> {
    /// Of a leaf. `None` if it is malformed.
    #[inline(always)]
    pub(super) fn next_row(&mut self) -> Option<Row<'a>> {
        let Cells { input, before, .. } = self;
        let first: usize = input.int()?;
        if first != SAME_LENGTHS {
            before.lengths = Some(Lengths { suffix: first - 1, tag: input.int()? });
        }
        let Lengths { suffix: suffix_len, tag } = before.lengths?;
        let value_len = usize::from(u16::try_from(tag >> 3).ok()?);
        let (kind, mut stamp) = match tag >> 1 & 3 {
            SAME_VERSION => (CellKind::Inline, before.stamp?),
            code => (CellKind::from_code(code as u8)?, Stamp::default()),
        };
        let mut room = value_len;
        if tag & HAS_VERSION != 0 {
            room += usize::from(input.int::<u16>()?);
            stamp.lsn = input.lsn()?;
            stamp.txn = TxnId(stamp.lsn.0.checked_sub(input.int().filter(|delta| *delta <= MAX_TXN_DELTA)?)?);
            before.stamp = Some(stamp);
        }
        let suffix = self.next_suffix(suffix_len)?;
        Some(Row {
            suffix,
            version: Version { stamp, kind, value: self.values.split_off(..value_len)? },
            room,
        })
    }

    #[inline(always)]
    fn next_suffix(&mut self, len: usize) -> Option<&'a [u8]> {
        self.left -= 1;
        if len <= self.max_suffix { self.input.0.split_off(..len) } else { None }
    }

    /// The rows that come next and differ from the last one only in their bytes, if that is inline and spells out no version.
    /// Most rows are such, and they are quicker to go through together.
    #[inline(always)]
    pub(super) fn next_like_rows(&mut self) -> Option<LikeRows<'a>> {
        let is_plain = |lengths: &Lengths| {
            [(CellKind::Inline as u64) << 1, SAME_VERSION << 1].contains(&(lengths.tag & 7))
        };
        let Lengths { suffix: suffix_len, tag } = self.before.lengths.filter(is_plain)?;
        let value_len = (tag >> 3) as usize;
        let is_like = |cell: &&[u8]| usize::from(cell[0]) == SAME_LENGTHS;
        let count = self.input.0.chunks_exact(1 + suffix_len).take(self.left).take_while(is_like).count();
        if count == 0 {
            return None;
        }
        let values = self.values.split_off(..count * value_len)?;
        let cells = self.input.0.split_off(..count * (1 + suffix_len))?;
        self.left -= count;
        Some(LikeRows { count, cells, suffix_len, values, value_len })
    }

    pub(super) fn is_used_up(&self) -> bool {
        self.input.0.is_empty() && self.values.is_empty()
    }
}

pub(super) struct LikeRows<'a> {
    pub count: usize,
    /// Each has one byte, and a suffix.
    cells: &'a [u8],
    suffix_len: usize,
    values: &'a [u8],
    value_len: usize,
}

impl<'a> LikeRows<'a> {
    /// Whether their suffixes ascend from `before`, which is as long as they are.
    #[inline(always)]
    pub(super) fn ascend_from(&self, mut before: &'a [u8]) -> bool {
        let mut suffixes = self.cells.chunks_exact(1 + self.suffix_len).map(|cell| &cell[1..]);
        suffixes.all(|suffix| is_below(std::mem::replace(&mut before, suffix), suffix))
    }

    /// Each suffix, with its value.
    #[inline(always)]
    fn iter(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        let cells = self.cells.chunks_exact(1 + self.suffix_len).enumerate();
        cells.map(|(i, cell)| (&cell[1..], &self.values[i * self.value_len..][..self.value_len]))
    }
}

/// Makes `page` a node with the header and the fences of `packed`, and without cells. Gives those.
pub(super) fn fill_header<'a>(packed: &'a [u8], page: &mut [u8], id: PageId, lsn: Lsn) -> Option<Cells<'a>> {
    let (packed, values_len) = packed.split_last_chunk()?;
    let (cells, values) = packed.split_at(packed.len().checked_sub(u16::from_le_bytes(*values_len).into())?);
    let mut input = Decoder(cells);
    let (page, trailer) = page.split_at_mut(page.len() - TRAILER);
    trailer.fill(0);
    let heap = page.len();
    let (header, body) = Header::mut_from_prefix(page).ok()?;
    header.zero();
    header.heap.set(heap as u16);
    header.page.set(id.0);
    header.lsn.set(lsn.0);
    [header.level, header.flags] = input.fixed()?;
    header.tree.set(input.int()?);
    header.foster.set(input.int()?);
    header.void.set(input.int()?);
    header.next_insert.set(input.int()?);

    let fences = [input.bytes()?, input.bytes()?, input.bytes()?];
    let mut front = 0;
    for (fence, len) in
        fences.iter().zip([&mut header.low_len, &mut header.high_len, &mut header.foster_high_len])
    {
        if fence.len() > MAX_KEY_LEN {
            return None;
        }
        len.set(fence.len() as u16);
        body[front..][..fence.len()].copy_from_slice(fence);
        front += fence.len();
    }
    let [low, high, _] = fences;
    let prefix_len = common_prefix(low, high);
    header.prefix_len.set(prefix_len as u16);
    let left = input.int::<u16>()?.into();
    Some(Cells { left, input, values, before: RowBefore::default(), max_suffix: MAX_KEY_LEN - prefix_len })
}

fn fill(packed: &[u8], page: &mut [u8], id: PageId, lsn: Lsn) -> Option<()> {
    let mut cells = fill_header(packed, page, id, lsn)?;
    let (front, back) = (Node::new(page).slots_end() - HEADER, Node::new(page).heap() - HEADER);
    let (header, body) = Header::mut_from_prefix(page).ok()?;
    let mut space = Space { body, front, back };
    header.count.set(cells.left as u16);
    while cells.left > 0 {
        if header.level > 0 {
            space.add_child(&mut cells)?;
            continue;
        }
        let row = cells.next_row()?;
        header.ghosts += u16::from(row.version.kind == CellKind::Ghost);
        space.add_row(row)?;
        if let Some(rows) = cells.next_like_rows() {
            space.add_like_rows(rows)?;
        }
    }
    space.body[space.front..space.back].fill(0);
    header.heap.set((HEADER + space.back) as u16);
    cells.is_used_up().then_some(())
}

/// A page that is being unpacked, after its header. Slots grow from the front, and cells from the back.
struct Space<'a> {
    body: &'a mut [u8],
    front: usize,
    back: usize,
}

impl Space<'_> {
    /// Adds a slot and its cell, which starts with `head` and `suffix`. Gives the `room` bytes that follow those.
    #[inline(always)]
    fn add<const N: usize>(
        &mut self,
        head: [u8; N],
        suffix: &[u8],
        kind: CellKind,
        room: usize,
    ) -> Option<&mut [u8]> {
        let len = N + suffix.len() + room;
        self.back = self.back.checked_sub(len)?;
        if self.front + SLOT > self.back {
            return None;
        }
        self.body[self.front..][..SLOT]
            .copy_from_slice(Slot::new(suffix, HEADER + self.back, kind).as_bytes());
        self.front += SLOT;
        let (cell_head, rest) = self.body[self.back..][..len].split_first_chunk_mut::<N>()?;
        let (key, room) = rest.split_at_mut(suffix.len());
        *cell_head = head;
        key.copy_from_slice(suffix);
        Some(room)
    }

    #[inline(always)]
    fn add_row(&mut self, Row { suffix, version, room }: Row<'_>) -> Option<()> {
        let head: [u8; LEAF_CELL] = zerocopy::transmute!(LeafCell::new(&version, room));
        let (used, spare) = self.add(head, suffix, version.kind, room)?.split_at_mut(version.value.len());
        used.copy_from_slice(version.value);
        if !spare.is_empty() {
            spare.fill(0);
        }
        Some(())
    }

    /// They must be like the row that was added last.
    #[inline(never)]
    fn add_like_rows(&mut self, rows: LikeRows<'_>) -> Option<()> {
        let head: [u8; LEAF_CELL] = *self.body[self.back..].first_chunk()?;
        let cell_len = LEAF_CELL + rows.suffix_len + rows.value_len;
        let (front, mut back) = (self.front, self.back);
        self.front += rows.count * SLOT;
        self.back = back.checked_sub(rows.count * cell_len).filter(|back| *back >= self.front)?;
        let (slots, cells) = self.body[..back].split_at_mut(self.back);
        let slots = slots[front..].as_chunks_mut::<SLOT>().0;
        for (((suffix, value), slot), cell) in rows.iter().zip(slots).zip(cells.rchunks_exact_mut(cell_len)) {
            back -= cell_len;
            *slot = zerocopy::transmute!(Slot::new(suffix, HEADER + back, CellKind::Inline));
            let (cell_head, rest) = cell.split_first_chunk_mut()?;
            let (cell_suffix, cell_value) = rest.split_at_mut(suffix.len());
            *cell_head = head;
            copy_short(cell_suffix, suffix);
            copy_short(cell_value, value);
        }
        Some(())
    }

    fn add_child(&mut self, cells: &mut Cells<'_>) -> Option<()> {
        let suffix_len: usize = cells.input.int()?;
        let head: [u8; BRANCH_CELL] = cells.input.page()?.0.to_le_bytes();
        self.add(head, cells.next_suffix(suffix_len)?, CellKind::Inline, 0).map(drop)
    }
}
