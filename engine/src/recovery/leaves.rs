//! The leaves of the index that are loaded. Every read and write of a page looks one up, so they lie in arrays.

use std::collections::BTreeMap;

use super::directory::LeafId;
use super::leaf::Leaf;

const ROW: u32 = 128;

#[derive(Default)]
pub(super) struct Leaves {
    rows: BTreeMap<u32, Box<[Option<Leaf>; ROW as usize]>>,
}

impl Leaves {
    #[inline]
    pub(super) fn get(&self, id: LeafId) -> Option<&Leaf> {
        self.rows.get(&(id.0 / ROW))?[(id.0 % ROW) as usize].as_ref()
    }

    #[inline]
    pub(super) fn get_mut(&mut self, id: LeafId) -> Option<&mut Leaf> {
        self.rows.get_mut(&(id.0 / ROW))?[(id.0 % ROW) as usize].as_mut()
    }

    #[inline]
    pub(super) fn contains(&self, id: LeafId) -> bool {
        self.get(id).is_some()
    }

    pub(super) fn insert(&mut self, id: LeafId, leaf: Leaf) {
        let row = self.rows.entry(id.0 / ROW).or_insert_with(|| Box::new([const { None }; ROW as usize]));
        row[(id.0 % ROW) as usize] = Some(leaf);
    }

    /// Those from `first` on, ascending.
    pub(super) fn from(&self, first: LeafId) -> impl Iterator<Item = (LeafId, &Leaf)> {
        self.rows.range(first.0 / ROW..).flat_map(move |(number, row)| {
            let places = (first.0.max(number * ROW)..=number * ROW + (ROW - 1)).map(LeafId);
            places.filter_map(|id| Some((id, row[(id.0 % ROW) as usize].as_ref()?)))
        })
    }
}

impl std::ops::Index<LeafId> for Leaves {
    type Output = Leaf;

    #[inline]
    fn index(&self, id: LeafId) -> &Leaf {
        self.get(id).expect("the leaf is loaded")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leaves_are_found_in_order_across_rows() {
        let ids = [0, ROW - 1, ROW, 5 * ROW + 3, u32::MAX];
        let mut leaves = Leaves::default();
        ids.iter().rev().for_each(|id| leaves.insert(LeafId(*id), Leaf::default()));
        for first in [0, 1, ROW, ROW + 1, 5 * ROW + 3, u32::MAX] {
            let found = leaves.from(LeafId(first)).map(|(id, _)| id.0);
            assert!(found.eq(ids.into_iter().filter(|id| *id >= first)));
            assert_eq!(leaves.contains(LeafId(first)), ids.contains(&first));
        }
    }
}
