//! Removing keys that no transaction can reach any more: old large values and dropped tables.

use super::merge::Toward;
use super::{Ahead, Horizons, Seek, Trees};
use crate::ids::{TreeId, TxnId};
use crate::page::Change;
use crate::pool::{Guard, Mode, Step};
use crate::{Error, Result};

impl Trees {
    /// The leaf for `key`, latched exclusively, in a tree where a lost page can be replaced by an empty one.
    pub(crate) fn leaf_or_blank(&self, tree: TreeId, key: &[u8], ahead: Ahead) -> Result<Guard<'_>> {
        loop {
            match self.descend(tree, Seek::At(key), Mode::Exclusive, ahead, |_| {}) {
                Err(Error::Lost { .. }) => self.replace_lost(tree, key, TxnId::NONE)?,
                leaf => return leaf,
            }
        }
    }

    /// Removes the keys from `from` up to `to`, and gives back their pages. It stops when it has cut `budget`
    /// leaves, which it counts down. True if it has finished.
    pub(crate) fn purge(
        &self,
        tree: TreeId,
        from: &[u8],
        to: Option<&[u8]>,
        horizon: Horizons,
        budget: &mut usize,
    ) -> Result<bool> {
        let mut key = from.to_vec();
        while *budget > 0 {
            let mut leaf = self.leaf_or_blank(tree, &key, Ahead::Right(self.pool.batch() / 4))?;
            let node = leaf.node();
            let start = node.lower_bound(&key);
            let end = to.map_or(node.len(), |to| node.lower_bound(to));
            let next = node.high().filter(|high| to.is_none_or(|to| *high < to)).map(Vec::from);
            let void = node.void();
            if start < end {
                *budget -= 1;
                self.pool.system([(
                    &mut leaf,
                    Step::Change(Change::Cut { from: start as u16, to: end as u16 }),
                )])?;
            }
            if void != TxnId::NONE {
                self.pool.system([(
                    &mut leaf,
                    Step::Change(Change::Void { txn: TxnId::NONE, low: &[], high: None }),
                )])?;
            }
            drop(leaf);
            self.merge_along(
                tree,
                &key,
                horizon,
                if next.is_some() { Toward::Left } else { Toward::Either },
            )?;
            let Some(next) = next else { return Ok(true) };
            key = next;
        }
        Ok(false)
    }
}
