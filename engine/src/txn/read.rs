//! Reading one key as a view sees it. Older versions come from the log (§5.1.4).

use super::{TableState, Txns, View};
use crate::btree::{Seek, Trees};
use crate::ids::{Lsn, TreeId, TxnId};
use crate::log::LogReader;
use crate::page::{CellKind, Node, PageRecord, Record, Stamp};
use crate::pool::{Mode, Pinned};
use crate::{Error, Result, check_key};

/// A value, in its page where that is possible.
pub(crate) enum Found<'a> {
    InPage(Pinned<'a>, usize),
    Owned(Vec<u8>),
}

impl Found<'_> {
    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        match self {
            Found::InPage(page, slot) => page.node().version(*slot).value,
            Found::Owned(value) => value,
        }
    }

    pub(crate) fn into_vec(self) -> Vec<u8> {
        match self {
            Found::InPage(..) => self.bytes().to_vec(),
            Found::Owned(value) => value,
        }
    }
}

/// A version from the log.
pub(crate) struct Older {
    pub stamp: Stamp,
    pub kind: CellKind,
    pub value: Vec<u8>,
}

#[derive(Clone, Copy)]
pub(crate) struct Reader<'a> {
    pub(super) txns: &'a Txns,
    pub(super) view: &'a View,
    /// A write transaction also sees its own changes, up to the LSN.
    pub(super) own: (TxnId, Lsn),
}

impl<'a> Reader<'a> {
    #[inline]
    pub(crate) fn new(txns: &'a Txns, view: &'a View) -> Reader<'a> {
        Reader { txns, view, own: (TxnId::NONE, Lsn::NONE) }
    }

    #[inline]
    pub(super) fn sees(&self, stamp: Stamp) -> bool {
        self.view.sees(stamp.txn) || (stamp.txn == self.own.0 && stamp.lsn < self.own.1)
    }

    #[inline]
    pub(super) fn check_void(&self, leaf: Node<'_>) -> Result<()> {
        if self.view.sees(leaf.void()) || leaf.void() == self.own.0 {
            Ok(())
        } else {
            Err(Trees::lost_keys(leaf))
        }
    }

    /// Ends a read: an expired view explains any result, and other errors get the table's name.
    #[inline]
    pub(super) fn conclude<T>(&self, table: &TableState, result: Result<T>) -> Result<T> {
        self.txns.check_view(self.view)?;
        result.map_err(|error| self.txns.explain(error, table))
    }

    #[inline]
    pub(super) fn begin(&self, table: &TableState) -> Result<()> {
        self.txns.check_view(self.view)?;
        self.txns.check_table(table, self.view)
    }

    #[inline]
    pub(crate) fn get(&self, table: &TableState, key: &[u8]) -> Result<Option<Found<'a>>> {
        check_key(key)?;
        self.begin(table)?;
        let found = self.cell(table.tree, key).and_then(|cell| match cell {
            Some((CellKind::Large, reference)) => {
                Ok(Some(Found::Owned(self.txns.read_large(table.tree, key, reference.bytes())?)))
            }
            cell => Ok(cell.map(|(_, value)| value)),
        });
        self.conclude(table, found)
    }

    /// The row as it is stored, unless it is absent or deleted.
    #[inline]
    pub(super) fn cell(&self, tree: TreeId, key: &[u8]) -> Result<Option<(CellKind, Found<'a>)>> {
        let mut missed = None;
        loop {
            let leaf = self.txns.trees.leaf(tree, Seek::At(key), Mode::Shared)?;
            let node = leaf.node();
            self.check_void(node)?;
            let Ok(slot) = node.search(key) else { return Ok(None) };
            let (stamp, kind) = (node.version(slot).stamp, node.version(slot).kind);
            if self.sees(stamp) {
                return Ok((kind != CellKind::Ghost).then(|| (kind, Found::InPage(leaf.pin(), slot))));
            }
            drop(leaf);
            match self.txns.older(stamp, |stamp| self.sees(stamp)) {
                // The writer was rolled back by force, and its log reclaimed, since we saw its stamp.
                Err(Error::LogDamaged { .. }) if missed.replace(stamp) != Some(stamp) => {}
                older => {
                    return Ok(older?
                        .filter(|older| older.kind != CellKind::Ghost)
                        .map(|older| (older.kind, Found::Owned(older.value))));
                }
            }
        }
    }

    /// Like [`get`](Self::get), without following a reference to a large value.
    pub(crate) fn stored(&self, table: &TableState, key: &[u8]) -> Result<Option<(CellKind, Found<'a>)>> {
        self.begin(table)?;
        self.conclude(table, self.cell(table.tree, key))
    }

    pub(crate) fn get_many<K: AsRef<[u8]>>(
        &self,
        table: &TableState,
        keys: &[K],
    ) -> Result<Vec<Option<Vec<u8>>>> {
        let mut values = Vec::with_capacity(keys.len());
        while values.len() < keys.len() {
            let rest = &keys[values.len()..];
            for key in &rest[..self.load_for(table, rest)?] {
                values.push(self.get(table, key.as_ref())?.map(Found::into_vec));
            }
        }
        Ok(values)
    }

    /// Loads the leaves of `keys` together, level by level. Gives how many keys it has covered.
    fn load_for<K: AsRef<[u8]>>(&self, table: &TableState, keys: &[K]) -> Result<usize> {
        self.begin(table)?;
        let trees = &self.txns.trees;
        let keys = &keys[..keys.len().min(trees.pool.batch())];
        let mut waiting: Vec<&[u8]> = keys.iter().map(AsRef::as_ref).collect();
        // Whatever is still absent after a few levels, the gets load or report by themselves.
        for _ in 0..6 {
            let mut pages = Vec::with_capacity(waiting.len());
            waiting.retain(|key| {
                trees
                    .first_absent(table.tree, key)
                    .inspect(|(page, _)| pages.push(*page))
                    .is_some_and(|(_, more)| more)
            });
            if pages.is_empty() {
                break;
            }
            pages.sort_unstable();
            pages.dedup();
            trees.pool.load(&pages)?;
        }
        Ok(keys.len())
    }
}

impl Txns {
    /// The newest version before the change `stamp` that `accept` takes. `None` if the row did not exist.
    pub(crate) fn older(&self, mut stamp: Stamp, accept: impl Fn(Stamp) -> bool) -> Result<Option<Older>> {
        let (mut reader, mut bytes) = (LogReader::new(&self.log), Vec::new());
        loop {
            let damaged = Error::LogDamaged { lsn: stamp.lsn.0 };
            let (_, Record::Page(PageRecord { owner: Some(owner), undo: Some(undo), .. })) =
                reader.read(stamp.lsn, &mut bytes)?
            else {
                return Err(damaged);
            };
            match undo.before {
                _ if owner.txn != stamp.txn => return Err(damaged),
                None => return Ok(None),
                Some(before) if before.stamp.lsn >= stamp.lsn => return Err(damaged),
                Some(before) if accept(before.stamp) => {
                    return Ok(Some(Older {
                        stamp: before.stamp,
                        kind: before.kind,
                        value: before.value.to_vec(),
                    }));
                }
                Some(before) => stamp = before.stamp,
            }
        }
    }
}
