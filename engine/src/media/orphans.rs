//! Finding leaves without the branches above them. Each names its tree and its fences.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::btree::{Ahead, Seek};
use crate::ids::{PageId, TreeId, TxnId};
use crate::maintenance::Store;
use crate::pool::{Mode, Pinned};
use crate::recovery::Sought;
use crate::txn::Bounds;
use crate::{Error, Result};

/// Every leaf that can be read, by its tree and its low fence, with its high fence.
type Leaves = BTreeMap<Start, Leaf>;
type Start = (TreeId, Vec<u8>);
type Leaf = (PageId, Option<Vec<u8>>);

pub(super) struct Finder<'a> {
    store: &'a Store,
    /// Made at the first loss, by reading every page.
    leaves: Option<Leaves>,
}

pub(super) enum Found<'a> {
    Reached(Pinned<'a>),
    /// Beneath a lost branch.
    Orphan(Pinned<'a>),
    /// Nothing, up to this key.
    Missing(Option<Vec<u8>>),
}

impl<'a> Finder<'a> {
    pub(super) fn new(store: &'a Store) -> Finder<'a> {
        Finder { store, leaves: None }
    }

    /// The trees that have a leaf.
    pub(super) fn trees(&mut self) -> Result<Vec<TreeId>> {
        let mut trees: Vec<TreeId> = self.leaves()?.keys().map(|(tree, _)| *tree).collect();
        trees.dedup();
        Ok(trees)
    }

    /// The leaf for `key`. `sees` says whether the loss that a leaf stands in for has been accepted.
    pub(super) fn leaf(
        &mut self,
        tree: TreeId,
        key: &[u8],
        sees: impl Fn(TxnId) -> bool,
    ) -> Result<Found<'a>> {
        let (store, ahead) = (self.store, Ahead::Right(self.store.pool.batch() / 2));
        let lost = match store.txns.trees.descend(tree, Seek::At(key), Mode::Shared, ahead, |_| {}) {
            Ok(leaf) if sees(leaf.node().void()) => return Ok(Found::Reached(leaf.pin())),
            Ok(leaf) => Bounds { from: leaf.node().low().into(), to: leaf.node().high().map(Vec::from) },
            Err(Error::Lost { from, to, .. }) => Bounds { from, to },
            Err(error) => return Err(error),
        };
        let leaves = self.leaves()?;
        let within =
            |((of, low), (_, high)): &(&Start, &Leaf)| *of == tree && lost.contains(low, high.as_deref());
        let before = leaves.range(..=(tree, key.to_vec())).next_back().filter(within);
        if let Some((_, (page, _))) =
            before.filter(|(_, (_, high))| high.as_deref().is_none_or(|high| key < high))
            && let Some(leaf) = store.pool.read(*page)?
        {
            return Ok(Found::Orphan(leaf.pin()));
        }
        let after = leaves.range((tree, Bounds::key(key).to.unwrap_or_default())..).next().filter(within);
        Ok(Found::Missing(after.map(|((_, low), _)| low.clone()).or(lost.to.clone())))
    }

    fn leaves(&mut self) -> Result<&Leaves> {
        if self.leaves.is_none() {
            self.leaves = Some(read_leaves(self.store)?);
        }
        Ok(self.leaves.get_or_insert_default())
    }
}

fn read_leaves(store: &Store) -> Result<Leaves> {
    let mut found = Vec::new();
    store.index.for_each_batch(Sought::Allocated, |entries| {
        // Where the index had lost its entry, a page may be one that was freed long ago.
        let pages =
            entries.into_iter().map(|(page, _)| page).filter(|page| !store.index.may_have_been_freed(*page));
        for pages in Vec::from_iter(pages).chunks(store.pool.batch()) {
            store.pool.load(pages)?;
            for page in pages {
                let Some(guard) = store.pool.read(*page)? else { continue };
                let node = guard.node();
                if node.is_leaf() && node.void() != TxnId::NEVER {
                    let leaf = (*page, node.high().map(Vec::from));
                    found.push((Reverse(node.lsn()), (node.tree(), node.low().to_vec()), leaf));
                }
            }
        }
        Ok(())
    })?;
    // Where two leaves claim a key, the older was cut off by an earlier loss.
    found.sort_unstable();
    let mut leaves = Leaves::new();
    for (_, start, (page, high)) in found {
        let below = |key: &[u8], high: &Option<Vec<u8>>| high.as_deref().is_none_or(|high| key < high);
        let before = leaves
            .range(..=&start)
            .next_back()
            .is_some_and(|((tree, _), (_, end))| *tree == start.0 && below(&start.1, end));
        let after = leaves
            .range(&start..)
            .next()
            .is_some_and(|((tree, low), _)| *tree == start.0 && below(low, &high));
        if !before && !after {
            leaves.insert(start, (page, high));
        }
    }
    Ok(leaves)
}
