//! Reading one key as a view sees it. Older versions come from the log (§5.1.4).

use super::versions::{Older, RowId};
use super::{TableState, Txns, View};
use crate::btree::{Seek, Trees};
use crate::ids::{Lsn, TreeId, TxnId};
use crate::log::LogReader;
use crate::page::{CellKind, Node, Stamp, Version};
use crate::pool::{Mode, Pinned, RowAccess};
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

/// The changes of its own that a write transaction's reader sees: those up to and including `last`.
#[derive(Clone, Copy, Default)]
pub(super) struct OwnChanges {
    pub txn: TxnId,
    pub last: Lsn,
}

#[derive(Clone, Copy)]
pub(crate) struct Reader<'a> {
    pub(super) txns: &'a Txns,
    pub(super) view: &'a View,
    pub(super) own: OwnChanges,
}

impl<'a> Reader<'a> {
    #[inline]
    pub(crate) fn new(txns: &'a Txns, view: &'a View) -> Reader<'a> {
        Reader { txns, view, own: OwnChanges::default() }
    }

    #[inline]
    pub(super) fn sees(&self, stamp: Stamp) -> bool {
        self.view.sees(stamp.txn) || (stamp.txn == self.own.txn && stamp.lsn <= self.own.last)
    }

    /// Whether even the rows of a leaf that is already pinned must no longer be given out.
    #[inline]
    pub(super) fn is_cut_off(&self) -> bool {
        self.txns.process.has_forked() || self.view.failure().is_some()
    }

    /// Fails for a leaf that stands for a lost page, unless the reader sees the delete that accepted the loss.
    #[inline]
    pub(super) fn check_void(&self, leaf: Node<'_>) -> Result<()> {
        if self.view.sees(leaf.void()) || leaf.void() == self.own.txn {
            Ok(())
        } else {
            Err(Trees::lost_keys(leaf))
        }
    }

    /// Ends a read: a view that can no longer be used explains any result, and other errors get the table's name.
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
        self.txns.check_view(self.view)?;
        check_key(key)?;
        self.txns.check_table(table, self.view)?;
        let found = self.cell(table.tree, key, &mut None).and_then(|cell| match cell {
            Some((CellKind::Large, reference)) => {
                Ok(Some(Found::Owned(self.txns.read_large(table.tree, key, reference.bytes())?)))
            }
            cell => Ok(cell.map(|(_, value)| value)),
        });
        self.conclude(table, found)
    }

    pub(crate) fn contains_key(&self, table: &TableState, key: &[u8]) -> Result<bool> {
        self.txns.check_view(self.view)?;
        check_key(key)?;
        Ok(self.stored(table, key)?.is_some())
    }

    /// The row as it is stored, unless it is absent or deleted. `log` is made when it is first needed, and keeps
    /// its blocks for the caller's next row.
    #[inline]
    pub(super) fn cell(
        &self,
        tree: TreeId,
        key: &[u8],
        log: &mut Option<LogReader<'a>>,
    ) -> Result<Option<(CellKind, Found<'a>)>> {
        let mut unreadable = None;
        loop {
            let leaf = self.txns.trees.leaf(tree, Seek::At(key), Mode::Shared)?;
            let node = leaf.node();
            self.check_void(node)?;
            let Ok(slot) = node.search(key) else { return Ok(None) };
            let Version { stamp, kind, .. } = node.version(slot);
            if self.sees(stamp) {
                if kind == CellKind::Ghost {
                    return Ok(None);
                }
                return Ok(Some((kind, Found::InPage(leaf.pin(), slot))));
            }
            drop(leaf);
            let log = log.get_or_insert_with(|| LogReader::new(&self.txns.log));
            match self.seen_before(RowId { tree, key }, stamp, log) {
                Ok(Some(older)) if older.kind != CellKind::Ghost => {
                    return Ok(Some((older.kind, Found::Owned(older.value))));
                }
                Ok(_) => return Ok(None),
                // The writer may have been undone, and its log reclaimed, since we saw its stamp.
                Err(Error::LogDamaged { .. }) if unreadable != Some(stamp) => unreadable = Some(stamp),
                Err(error) => return Err(error),
            }
        }
    }

    /// The newest version before the change `stamp` that this reader sees.
    fn seen_before(
        &self,
        row: RowId<'_>,
        mut stamp: Stamp,
        log: &mut LogReader<'a>,
    ) -> Result<Option<Older>> {
        // Two searches, since a visible change of its own may lie on top of commits that the view does not see.
        if stamp.txn == self.own.txn {
            let is_later_own = |stamp: Stamp| stamp.txn == self.own.txn && stamp.lsn > self.own.last;
            match self.txns.version_before(row, stamp, log, is_later_own)? {
                Some(older) if !self.sees(older.stamp) => stamp = older.stamp,
                older => return Ok(older),
            }
        }
        self.txns.version_before(row, stamp, log, |stamp| !self.view.sees(stamp.txn))
    }

    /// Like [`get`](Self::get), without following a reference to a large value.
    pub(crate) fn stored(&self, table: &TableState, key: &[u8]) -> Result<Option<(CellKind, Found<'a>)>> {
        self.begin(table)?;
        self.conclude(table, self.cell(table.tree, key, &mut None))
    }

    pub(crate) fn get_many<K: AsRef<[u8]>>(
        &self,
        table: &TableState,
        keys: &[K],
    ) -> Result<Vec<Option<Vec<u8>>>> {
        self.txns.check_view(self.view)?;
        let mut values = Vec::with_capacity(keys.len());
        while values.len() < keys.len() {
            self.begin(table)?;
            let (trees, rest) = (&self.txns.trees, &keys[values.len()..]);
            let mut lookahead = trees.look_ahead(table.tree, rest.iter().map(AsRef::as_ref))?;
            let first = values.len();
            while trees.load_next_part(&mut lookahead)? {
                for position in values.len() - first..lookahead.ready() {
                    trees.prefetch(&lookahead, position, RowAccess::Get);
                    values.push(self.get(table, keys[first + position].as_ref())?.map(Found::into_vec));
                }
            }
        }
        Ok(values)
    }
}
